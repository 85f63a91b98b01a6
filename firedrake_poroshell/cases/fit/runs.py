"""Every run of a fit, kept in a file. The optimiser takes the same way again, so a resumed fit repeats none."""

import json
import time
import warnings
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.exceptions import ConvergenceError

from ...output.files import write_text
from ..format.rules import within
from ..format.schema import Description
from ..format.tables import dotted, flattened, listed, plain
from ..ranks import WORLD, on_first_rank
from .measured import Measured

RECORD = "fit.json"


def fingerprint(case: Description, measured: Measured, until: float | None) -> dict[str, str]:
    """All that a run's results depend on, but for the fitted values."""
    tables = flattened(plain(case, Path("/"), has_defaults=True))
    found = {dotted(key): str(value) for key, value in tables.items() if key[0] not in ("title", "fit")}

    def digests() -> dict[str, str]:
        files = {key: [path for path in listed(value) if isinstance(path, Path)] for key, value in within(case)}
        return {
            dotted(key): " ".join(
                sha256(path.read_bytes()).hexdigest() if path.is_file() else path.name for path in paths
            )
            for key, paths in files.items()
            if paths
        }

    cells = [None if measured.times is None else measured.times.tolist(), len(measured.lines)]
    cells += [(key, values.tolist()) for key, values in measured.conditions.items()]
    cells += [(series.name, series.unit) for series in measured.series]
    found["the table's headings, times or conditions"] = sha256(str(cells).encode()).hexdigest()
    return (
        found
        | on_first_rank(digests)
        | {"until": str(until), "fit.values": str([v.key for v in case.fit.values] if case.fit else [])}
    )


class Runs:
    """Attributes: `kept` has the "case", the "periods", and each of the "runs" by its values."""

    def __init__(self, folder: Path, case: dict[str, str], resume: bool) -> None:
        self._path, self.kept = folder / RECORD, dict[str, Any](case=case, periods=None, runs={})
        if resume:
            self.kept = on_first_rank(self._read)
            before = self.kept["case"]
            if changed := [key for key in before | case if before.get(key) != case.get(key)]:
                raise ValueError(
                    f"The fit in {folder} cannot be resumed, because this has changed since: {', '.join(changed[:5])}. "
                    "Overwrite it, or choose another folder."
                )

    def _read(self) -> dict[str, Any]:
        try:
            kept = json.loads(self._path.read_bytes())
            runs = {
                values: {key: run[key] for key in ("table", "error", "warnings", "drift")}
                for values, run in kept["runs"].items()
            }
            return {"case": dict(kept["case"]), "periods": kept["periods"], "runs": runs}
        except (ValueError, LookupError, TypeError, AttributeError):
            raise ValueError(f"{self._path} is damaged, so the fit cannot be resumed. Overwrite it.") from None

    def write(self) -> None:
        on_first_rank(lambda: write_text(self._path, json.dumps(self.kept) + "\n"))

    def at(
        self, values: np.ndarray, solve: Callable[[], tuple[np.ndarray, float]]
    ) -> tuple[dict[str, Any], float | None]:
        """A run's "table" or else its "error", its "warnings" and its "drift"; and its seconds, if it is new."""
        if (key := " ".join(map(repr, values.tolist()))) in self.kept["runs"]:
            return self.kept["runs"][key], None
        run, began = dict[str, Any](table=None, error="", drift=0.0), time.monotonic()
        with warnings.catch_warnings(record=True) as heard:
            try:
                table, run["drift"] = solve()
                run["table"] = table.tolist()
            except (ConvergenceError, ValueError) as error:
                # The case as it was given must run. The optimiser steps back from other values that do not.
                if not self.kept["runs"]:
                    raise
                run["error"] = " ".join(str(error).split())
        run["warnings"] = [*dict.fromkeys(str(warning.message) for warning in heard)]
        self.kept["runs"][key] = run = WORLD.bcast(run)
        self.write()
        return run, time.monotonic() - began
