"""A long run that writes its results as it goes, and survives being stopped."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path

from ..parallel import anywhere, errors_on_all_ranks
from ..solvers.state import State
from ..solvers.stepping.time_stepper import TimeStepper
from .checkpoint import load_checkpoint, save_checkpoint
from .paraview import Series, by_series, files_of
from .progress import Progress
from .records import StepTable, record_run

CHECKPOINT, TABLE, RECORD = "checkpoint.h5", "steps.csv", "run.json"
COLUMNS = ("step", "time", "iterations", "energy", "seconds")
STOPPED = 75
"""The exit status after a signal: EX_TEMPFAIL, "try again later"."""


@contextmanager
def deferred_signals() -> Iterator[list[str]]:
    """Note the batch system's signals, instead of dying of them."""
    caught: list[str] = []
    numbers = (signal.SIGTERM, signal.SIGUSR1) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, lambda n, _: caught.append(signal.Signals(n).name)) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


class Job:
    """Runs a `TimeStepper`, and keeps ParaView files, a table of steps, a record and a checkpoint in a folder.

    On SIGTERM or SIGUSR1, `run` finishes its step, saves a checkpoint, and exits with status 75.

    Args:
        stepper: The stepper. With `resume` it is moved to the checkpoint at once.
        folder: Where to write. A folder that holds results is refused, unless `resume` or `overwrite` is set.
        fields: The names of the fields for ParaView. The default is the usual ones, and an empty list writes none.
        write_every: The number of steps between ParaView files.
        checkpoint_every: The number of steps between checkpoints. One is also saved at the start, and when `run` ends.
        columns: Further columns of the table, as functions of the state that return a number.
        resume: Carry on from the folder's checkpoint if it has one, dropping any output that came after it.
        overwrite: Delete the folder's earlier results.
        new_materials: With `resume`, carry on although material constants differ from the saved ones.
        progress: Whether to report progress.
    """

    def __init__(
        self,
        stepper: TimeStepper,
        folder: str | os.PathLike[str],
        *,
        fields: Sequence[str] | None = None,
        write_every: int = 1,
        checkpoint_every: int = 100,
        columns: Mapping[str, Callable[[State], float]] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        new_materials: bool = False,
        progress: bool = True,
    ) -> None:
        if resume and overwrite:
            raise ValueError("Choose either resume or overwrite.")
        for name, value in (("write_every", write_every), ("checkpoint_every", checkpoint_every)):
            if not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be a whole number of steps, at least 1, but is {value!r}.")
        self.stepper, self.folder, self._comm = stepper, Path(folder), stepper.model.comm
        self._write_every, self._checkpoint_every = write_every, checkpoint_every
        self._columns, self._reports = dict(columns or {}), progress
        self._saved_step: int | None = None

        # Try the user's names and functions before anything is deleted.
        by_series(stepper.state, fields)
        self._row(stepper.state, 0.0)
        resuming = resume and self._comm.bcast((self.folder / CHECKPOINT).exists())
        if resuming:
            load_checkpoint(stepper, self.folder / CHECKPOINT, new_materials=new_materials)
            self._saved_step = stepper.steps
        else:
            self._clear(overwrite)
            self._save()
        self._resumed_at = stepper.state.time if resuming else None
        with errors_on_all_ranks(self._comm):
            if self._comm.rank == 0:
                self._table = StepTable(
                    self.folder / TABLE, [*COLUMNS, *self._columns], stepper.steps if resuming else None
                )
        self._series, self._fields = Series(self.folder, self._comm), fields
        for remark in self._series.cut(stepper.state.time) if resuming else ():
            warnings.warn(remark, stacklevel=2)
        if self._comm.bcast(self._comm.rank == 0 and self._table.last_step is None):
            self._tabulate(stepper.state, 0.0)
        self._series.write(stepper.state, fields, only_first=True)

    def _clear(self, overwrite: bool) -> None:
        with errors_on_all_ranks(self._comm):
            if self._comm.rank == 0:
                self.folder.mkdir(parents=True, exist_ok=True)
                files = [self.folder / name for name in (CHECKPOINT, TABLE, RECORD)]
                earlier = [path for path in files if path.exists()] + files_of(self.folder)
                if earlier and not overwrite:
                    raise FileExistsError(
                        f"{self.folder} holds earlier results ({earlier[0].name}). "
                        "Choose another folder, or ask to resume from their checkpoint or to overwrite them."
                    )
                for path in earlier:
                    path.unlink()

    def _save(self) -> None:
        if self._saved_step != self.stepper.steps:
            save_checkpoint(self.stepper, self.folder / CHECKPOINT, overwrite=True)
            self._saved_step = self.stepper.steps

    def _row(self, state: State, seconds: float) -> list[float | None]:
        own = [float(column(state)) for column in self._columns.values()]
        return [self.stepper.steps, state.time, state.iterations, state.energy, round(seconds, 4), *own]

    def _tabulate(self, state: State, seconds: float) -> None:
        row = self._row(state, seconds)
        with errors_on_all_ranks(self._comm):
            if self._comm.rank == 0:
                self._table.append(row)

    def run(self, until: float, *, callback: Callable[[State], object] | None = None) -> State:
        """Step up to a time. `callback` is called on every rank with the state after each step."""
        stepper, comm = self.stepper, self._comm
        if self._resumed_at == (now := float(stepper.time)) and until < now - 1e-6 * float(stepper.dt):
            # A script of several stages meets its earlier ones again when it is resumed.
            warnings.warn(f"The job resumed at t = {now:.6g}, so this is that state, not {until:.6g}.", stacklevel=2)
            return stepper.state
        stepper.plan(until)
        progress = Progress(comm, float(stepper.time), until, self._reports)
        details = {"ranks": comm.size, "unknowns": stepper.state.unknowns, "from": stepper.state.time, "until": until}
        with errors_on_all_ranks(comm):
            if comm.rank == 0:
                record_run(self.folder / RECORD, details | stepper.settings)
        progress.say(f"{stepper.state.unknowns} unknowns on {comm.size} rank(s), {stepper.settings['solver']}")
        began = time.monotonic()

        def after_step(state: State) -> None:
            nonlocal began
            self._tabulate(state, time.monotonic() - began)
            if stepper.steps % self._write_every == 0 or state.time == until:
                self._series.write(state, self._fields)
            if callback is not None:
                callback(state)
            progress.update(state, stepper.steps)
            # The checkpoint comes last, so that a restart never starts after output that was not written.
            if stepper.steps % self._checkpoint_every == 0:
                self._save()
            stop_if_signalled()
            began = time.monotonic()

        def stop_if_signalled() -> None:
            """Even after the last step, since the script may have more to run and the warning comes only once."""
            if anywhere(comm, caught):
                self._save()
                now, path = stepper.state.time, self.folder / CHECKPOINT
                progress.say(f"Stopped by a signal at t = {now:.6g}. Resume from {path}.")
                raise SystemExit(STOPPED)

        with deferred_signals() as caught:
            try:
                state = stepper.run(until, callback=after_step)
            finally:
                progress.close()
            self._save()
            stop_if_signalled()
        return state

    def run_until_periodic(
        self, tolerance: float = 0.01, max_periods: int = 20, *, callback: Callable[[State], object] | None = None
    ) -> State:
        """As the stepper's own."""
        for end in self.stepper.period_ends(tolerance, max_periods):
            self.run(end, callback=callback)
        return self.stepper.state
