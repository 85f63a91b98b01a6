"""A run's table of steps, and the record of its versions and options. Only the first rank uses these."""

import csv
import io
import json
import platform
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from itertools import count, pairwise
from pathlib import Path
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI

from .files import naming, write_text

PACKAGES = ("firedrake-poroshell", "firedrake", "fenics-ufl", "firedrake-fiat", "petsc4py", "mpi4py", "numpy", "scipy")


def _as_text(heading: str) -> str:
    """Quote a heading that starts like a formula, which a spreadsheet would run."""
    return f"'{heading}" if heading.lstrip().startswith(("=", "+", "-", "@")) or heading[:1] in "\t\r" else heading


def _lines(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


def _copy_aside(path: Path) -> Path:
    """Keep a damaged file as it is, before it is written again."""
    names = (path.with_name(f"{path.name}.damaged{f'-{n}' * (n > 1)}") for n in count(1))
    copy = next(name for name in names if not name.exists())
    with naming(copy):
        copy.write_bytes(path.read_bytes())
    return copy


class StepTable:
    """A CSV file whose first column is the step number. It starts with no rows, unless `read` finds some."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._path, self._headings = path, [_as_text(name) for name in columns]
        self._rows: dict[int, str] = {}
        self._size, self._is_damaged = -1, False

    def read(self) -> None:
        """Take in the rows of the file, without changing it."""
        text = self._path.read_bytes().decode("utf-8-sig", errors="replace") if self._path.exists() else ""
        if _lines([self._headings]).startswith(text):
            return
        stream, found = io.StringIO(text, newline=""), []
        with suppress(csv.Error):
            found = next(csv.reader(stream))
        if found != self._headings:
            raise ValueError(f"{self._path} has the columns {found}, so it cannot carry on with {self._headings}.")
        # A row with no line end may have lost digits to a kill.
        for line in (line for line in stream if line.strip(", \t\r\n") and line.endswith(("\r", "\n"))):
            try:
                (row,) = csv.reader([line])
                if len(row) != len(found) or int(row[0]) in self._rows:
                    self._is_damaged = True
                if len(row) == len(found):
                    self._rows[int(row[0])] = _lines([row])
            except (ValueError, csv.Error):
                self._is_damaged = True

    def cut(self, last_step: int) -> list[str]:
        """Drop the rows after a step, whose own row may be still to come. Returns what to warn of."""
        remarks = []
        if self._is_damaged:
            remarks.append(f"{self._path} has damaged or repeated rows, kept only in {_copy_aside(self._path).name}.")
        self._rows = {step: row for step, row in sorted(self._rows.items()) if step <= last_step}
        self._is_damaged = False
        self._write()
        steps = [*(self._rows or [-1]), last_step]
        if gaps := [f"{a + 1}" + f" to {b - 1}" * (b > a + 2) for a, b in pairwise(steps) if b > a + 1]:
            remarks.append(f"{self._path} has no rows for these steps before the checkpoint: {', '.join(gaps)}.")
        return remarks

    def add(self, step: int, values: Sequence[object]) -> None:
        """Write a step's row, unless the table has it. A file that has changed since the last one is written anew."""
        if step not in self._rows:
            if not self._path.exists() or self._path.stat().st_size != self._size:
                self._write()
            line = _lines([[step, *values]])
            with naming(self._path), self._path.open("a", encoding="utf-8", newline="") as file:
                file.write(line)
            self._rows[step] = line
            self._size += len(line.encode())

    def _write(self) -> None:
        write_text(self._path, text := _lines([self._headings]) + "".join(self._rows.values()))
        self._size = len(text.encode())


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def record_run(path: Path, details: Mapping[str, Any]) -> list[str]:
    """Add an entry to a JSON list, which has one for each start or restart. Returns what to warn of."""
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
    earlier, remarks = None if path.exists() else list[object](), []
    with suppress(FileNotFoundError, ValueError):
        earlier = json.loads(path.read_bytes())
    if not isinstance(earlier, list):
        earlier, remarks = [], [f"{path} is damaged, so it starts again. The old one is {_copy_aside(path).name}."]
    write_text(path, json.dumps([*earlier, entry], indent=2, default=str) + "\n")
    return remarks
