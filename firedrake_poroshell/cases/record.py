"""What a case's runs leave for the next one and for the report: the case, the warnings, and each stage's time."""

import json
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..output.files import write_text
from ..warning_classes import FileWarning, warn
from .format.schema import Description
from .format.tables import Fault, dotted, flattened, plain
from .ranks import WORLD, on_first_rank, say

RECORD = "case.json"


class Record:
    """Nothing is written until `keep` says that the folder is this run's.

    Attributes:
        starts: For each start, its "case", "warnings", "stages" and "tuned" outlets. This run's is the last.
    """

    def __init__(self, case: Description, folder: Path, resume: bool) -> None:
        self._path, self._is_kept = folder / RECORD, False
        self.now: dict[str, Any] = {"case": plain(case, folder, has_defaults=True), "warnings": [], "stages": {}}
        self.now["tuned"] = []
        earlier = on_first_rank(self._read) if resume else []
        self._is_damaged, self.starts = earlier is None, [*(earlier or []), self.now]

    def _read(self) -> list[dict[str, Any]] | None:
        try:
            starts = json.loads(self._path.read_bytes())
            return [{key: type(empty)(start[key]) for key, empty in self.now.items()} for start in starts]
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def compare(self) -> None:
        """Refuse to resume on another mesh, and warn of any other change to the physics. With none, keep the tuning."""
        if self._is_damaged:
            message = f"{self._path} is missing or damaged, so the warnings of earlier runs are lost."
            warn(message, FileWarning)
        if len(self.starts) < 2:
            return
        before, now = (flattened(start["case"]) for start in self.starts[-2:])
        free = [("title",), ("output",), ("solver",), ("time", "until"), ("time", "tolerance"), ("time", "max_periods")]
        free.append(("fit",))
        changed = [k for k in before | now if before.get(k) != now.get(k) and k[:1] not in free and k not in free]
        for key in changed:
            # The checkpoint vouches for a mesh that is read anew, so such a one may have moved.
            is_made = any(name[:2] == ("mesh", "size") for name in now)
            if (key[0] == "mesh" or key == ("fluid", "cells")) and (is_made or key[1] not in ("file", "facets")):
                raise Fault(key, f"It was {before.get(key)!r} in the run to be resumed. Another mesh needs a new run.")
        if changed:
            changes = "; ".join(f"{dotted(key)} from {before.get(key)!r} to {now.get(key)!r}" for key in changed)
            warn(f"The case has changed since the earlier steps: {changes}.", FileWarning)
        else:
            self.now["tuned"] = self.starts[-2]["tuned"]

    def keep(self) -> None:
        self._is_kept = True
        on_first_rank(self._write)

    def _write(self) -> None:
        if self._is_kept and WORLD.rank == 0:
            write_text(self._path, json.dumps(self.starts, indent=1) + "\n")

    def note(self, kind: str, text: str) -> None:
        """At once, so that a kill loses none. It is not collective."""
        if [kind, text] not in self.now["warnings"]:
            self.now["warnings"].append([kind, text])
            with suppress(OSError):  # The stage's end tells every rank.
                self._write()

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Note each warning, and pass it on. Those that the user's filters hide are not the run's."""
        with warnings.catch_warnings():
            show = warnings.showwarning

            def note(message: Warning | str, category: type[Warning], *others: Any) -> None:
                self.note(category.__name__, str(message))
                show(message, category, *others)

            warnings.showwarning = note  # type: ignore[assignment]
            yield

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Seconds by the clock, and of the first rank's processor with its compilers."""
        began = _seconds()
        try:
            yield
        finally:
            self.now["stages"][name] = seconds = [round(b - a, 2) for a, b in zip(began, _seconds(), strict=True)]
            with suppress(OSError):
                self._write()
        say(f"{name}: {seconds[0]:.1f} s")
        on_first_rank(self._write)


def _seconds() -> tuple[float, float]:
    return time.monotonic(), sum(os.times()[:4])
