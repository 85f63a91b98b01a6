"""A run's table of steps, and the record of its versions and options. Only the first rank uses these."""

import csv
import io
import json
import platform
import sys
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI

from .files import write_text

PACKAGES = ("firedrake-poroshell", "firedrake", "fenics-ufl", "firedrake-fiat", "petsc4py", "mpi4py", "numpy", "scipy")


def _as_text(heading: str) -> str:
    """Spreadsheets run a cell that starts like a formula."""
    return f"'{heading}" if heading.lstrip().startswith(("=", "+", "-", "@")) or heading[:1] in "\t\r" else heading


def _lines(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


class StepTable:
    """A CSV file whose first column is the step number. It keeps the rows that it holds up to `last_step`.

    Attributes:
        last_step: The number of the newest row, or None.
    """

    def __init__(self, path: Path, columns: Sequence[str], last_step: int | None) -> None:
        self._path, headings, rows = path, [_as_text(name) for name in columns], []
        if last_step is not None and path.exists():
            text = path.read_bytes().decode("utf-8")
            # A kill may have cut the last row short.
            found, *rows = csv.reader(io.StringIO(text[: text.rfind("\n") + 1], newline=""))
            if found != headings:
                raise ValueError(f"{path} has the columns {found}, so it cannot carry on with {headings}.")
            rows = [row for row in rows if int(row[0]) <= last_step]
        self.last_step = int(rows[-1][0]) if rows else None
        write_text(path, _lines([headings, *rows]))

    def append(self, row: Sequence[object]) -> None:
        with self._path.open("a", encoding="utf-8", newline="") as file:
            file.write(_lines([row]))


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def record_run(path: Path, details: Mapping[str, Any]) -> None:
    """Add an entry to a JSON list, which has one for each start or restart."""
    entry = {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "command": sys.argv,
        "versions": {
            "python": platform.python_version(),
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "mpi": MPI.Get_library_version().split(",")[0].strip("\0\n"),
            **{package: _version(package) for package in PACKAGES},
        },
        **details,
    }
    earlier = json.loads(path.read_text(encoding="utf-8")) if path.exists() else []
    write_text(path, json.dumps([*earlier, entry], indent=2, default=str) + "\n")
