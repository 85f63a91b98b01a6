"""A long run that writes its results as it goes, and survives being stopped."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import NamedTuple, TypeVar

from ..parallel import errors_on_all_ranks
from ..solvers.motion.extension import TangledMesh
from ..solvers.state import SHEAR, State
from ..solvers.stepping.cycles import AVERAGES
from ..solvers.stepping.time_stepper import TimeStepper
from ..warning_classes import FileWarning, warn
from .checkpoint import load_checkpoint, save_checkpoint
from .lock import FolderLock
from .paraview import Series, by_series, field_names, files_of
from .progress import Progress
from .records import StepTable, record_run
from .stopping import Signals, users_code

CHECKPOINT, TABLE, RECORD, LOCK = "checkpoint.h5", "steps.csv", "run.json", "job.lock"
COLUMNS = ("step", "time", "iterations", "energy", "seconds")
Result = TypeVar("Result")


class Position(NamedTuple):
    """How far a stepper has come."""

    steps: int
    time: float

    def is_before(self, other: "Position") -> bool:
        return self.steps < other.steps or self.time < other.time


class Job:
    """Runs a `TimeStepper`, and keeps ParaView files, a table of steps, a record and a checkpoint in a folder.

    On SIGTERM or SIGUSR1, `run` finishes its step, saves a checkpoint, and exits with status 75. Between runs the job
    exits with that status at once. A folder in which another job is running is refused.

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
        pieces: Whether each rank writes ParaView files of its own, under a .pvtu. By default all write one together.

    Raises:
        OSError: If the folder holds earlier results or another job, or cannot be written.
        ValueError: If its checkpoint is damaged, or is from another model.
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
        pieces: bool = False,
    ) -> None:
        if resume and overwrite:
            raise ValueError("Choose either resume or overwrite.")
        for name, value in (("write_every", write_every), ("checkpoint_every", checkpoint_every)):
            if not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be a whole number of steps, at least 1, but is {value!r}.")
        if columns and not (isinstance(columns, Mapping) and all(map(callable, columns.values()))):
            raise TypeError("columns must map names to functions, as in {'outflow': lambda state: state.flux(2)}.")
        _warn(
            [
                f"{TABLE} has a column {name!r} of its own, and now a second."
                for name in COLUMNS
                if name in (columns or {})
            ]
        )
        self.stepper, self.folder, self._comm = stepper, Path(folder), stepper.model.comm
        self._write_every, self._checkpoint_every = write_every, checkpoint_every
        self._columns, self._reports = dict(columns or {}), progress
        self._fields, self._series = field_names(fields), Series(self.folder, self._comm, pieces)
        self._table = StepTable(self.folder / TABLE, [*COLUMNS, *self._columns])
        self._lock, self._signals = FolderLock(self.folder / LOCK, self._comm), Signals(self._comm)
        self._saved: Position | None = None
        self._resumed_at: float | None = None
        self._unwritten: tuple[Position, float, bool] | None = None
        """A step whose output has failed, with its seconds, and whether ParaView is to get it."""

        with self._signals.deferred():
            # Try the user's names and functions before anything is deleted.
            by_series(stepper.state, self._fields_now())
            self._row(0.0)
            with self._lock.held():
                if resume and self._on_first_rank((self.folder / CHECKPOINT).exists):
                    remarks = self._resume(new_materials)
                else:
                    remarks = self._start(overwrite)
                self._write(0.0, is_frame=False)
                is_due = stepper.steps % write_every == 0
                self._series.write(stepper.state, self._fields_now(), only_first=not is_due)
                _warn(remarks)
                self._stop_if_signalled()

    @property
    def _position(self) -> Position:
        assert self.stepper.state.time is not None
        return Position(self.stepper.steps, self.stepper.state.time)

    def _on_first_rank(self, action: Callable[[], Result]) -> Result:
        """Every rank gets its result, or its error."""
        result = None
        with errors_on_all_ranks(self._comm):
            if self._comm.rank == 0:
                result = action()
        shared: Result = self._comm.bcast(result)
        return shared

    def _start(self, overwrite: bool) -> list[str]:
        def earlier() -> list[Path]:
            files = [self.folder / name for name in (CHECKPOINT, TABLE, RECORD)]
            return [path for path in files if path.exists()] + files_of(self.folder)

        def clear() -> None:
            for path in earlier():
                path.unlink()

        if not overwrite and (found := self._on_first_rank(lambda: earlier()[:1])):
            raise FileExistsError(
                f"{self.folder} holds earlier results ({found[0].name}). "
                "Choose another folder, or ask to resume from their checkpoint or to overwrite them."
            )
        self._lock.take_over()
        self._on_first_rank(clear)
        self._save()
        return []

    def _resume(self, new_materials: bool) -> list[str]:
        self._on_first_rank(self._table.read)
        load_checkpoint(self.stepper, self.folder / CHECKPOINT, new_materials=new_materials)
        self._saved, self._resumed_at = self._position, self._position.time
        self._lock.take_over()
        return self._cut()

    def _cut(self) -> list[str]:
        """Drop the output that is later than the stepper. Returns what to warn of."""
        now = self._position
        remarks = self._on_first_rank(lambda: self._table.cut(now.steps)) + self._series.cut(now.time)
        self._written = now
        return remarks

    def _save(self) -> None:
        if self._saved != self._position:
            self._lock.require_newest()
            save_checkpoint(self.stepper, self.folder / CHECKPOINT, overwrite=True)
            self._saved = self._position

    def _fields_now(self) -> list[str] | None:
        """A period's averages join the files once the first period has passed."""
        state = self.stepper.state
        if self._fields is None or self.stepper.memory.cycles is None or SHEAR not in state:
            return self._fields
        return [name for name in self._fields if name in state or name not in AVERAGES]

    def _row(self, seconds: float) -> list[float | None]:
        state, own = self.stepper.state, []
        if self._columns:
            with users_code(self._comm):
                own = [float(column(state)) for column in self._columns.values()]
        return [state.time, state.iterations, state.energy, round(seconds, 4), *own]

    def _write(self, seconds: float, is_frame: bool) -> None:
        """Write what is still missing of the stepper's present step."""
        self._written = now = self._position
        self._unwritten = now, seconds, is_frame
        row = self._row(seconds)
        self._lock.require_newest()
        self._on_first_rank(lambda: self._table.add(now.steps, row))
        if is_frame:
            self._series.write(self.stepper.state, self._fields_now())
        self._unwritten = None

    def _follow_stepper(self) -> None:
        """Bring the output into line with a stepper that the script has moved itself."""
        now, written, remarks = self._position, self._written, []
        if now == written:
            return
        if self._saved is not None and now.is_before(self._saved):
            raise ValueError(
                f"The stepper has gone back to t = {now.time:.6g}, but {self.folder} holds results up to its "
                f"checkpoint at t = {self._saved.time:.6g}. Make a new Job: in another folder, or with resume=True "
                "to carry on from there, or with overwrite=True."
            )
        self._lock.require_newest()
        if now.is_before(written):
            remarks = self._cut()
        elif now.steps > written.steps + 1 or self._unwritten is not None:
            remarks = [
                f"The stepper went from t = {written.time:.6g} to {now.time:.6g} outside the job, so {self.folder} "
                "lacks the output of the steps before that."
            ]
        self._write(0.0, is_frame=now.steps % self._write_every == 0)
        _warn(remarks)

    def _stop_if_signalled(self, progress: Progress | None = None) -> None:
        """Even after the last step, since the script may have more to run and the warning comes only once."""
        if self._signals.have_come():
            self._save()
            progress = progress or Progress(self._comm, 0.0, 1.0, self._reports)
            progress.say(
                f"Stopped by a signal at t = {self._position.time:.6g}. Resume from {self.folder / CHECKPOINT}."
            )
            self._signals.answer()

    @contextmanager
    def _running(self) -> Iterator[None]:
        with self._signals.deferred(), self._lock.held():
            self._lock.require_newest()
            yield

    def run(self, until: float, *, callback: Callable[[State], object] | None = None) -> State:
        """Step up to the time `until`. `callback` is called on every rank with the state after each step.

        After an error, such as a full disk, another call carries on with the output that failed.
        """
        stepper, comm = self.stepper, self._comm
        if self._resumed_at == (now := float(stepper.time)) and until < now - 1e-6 * float(stepper.dt):
            # A script of several stages meets its earlier ones again when it is resumed.
            warn(f"The job resumed at t = {now:.6g}, so this is that state, not {until:.6g}.", FileWarning)
            return stepper.state
        progress, began = Progress(comm, float(stepper.time), until, self._reports), time.monotonic()

        def finish_step(seconds: float, is_frame: bool) -> None:
            self._write(seconds, is_frame)
            if callback is not None:
                with users_code(comm):
                    callback(stepper.state)
                self._follow_stepper()
            # The checkpoint comes last, so that a restart never starts after output that was not written.
            if stepper.steps % self._checkpoint_every == 0:
                self._save()

        def after_step(state: State) -> None:
            nonlocal began
            steps = stepper.steps
            finish_step(time.monotonic() - began, steps % self._write_every == 0 or state.time == until)
            progress.update(state, steps)
            self._stop_if_signalled(progress)
            began = time.monotonic()

        with self._running():
            if self._unwritten is not None and self._unwritten[0] == self._position:
                finish_step(*self._unwritten[1:])
            self._follow_stepper()
            self._stop_if_signalled()
            stepper.plan(until)
            state = stepper.state
            details = {"ranks": comm.size, "unknowns": state.unknowns, "from": state.time, "until": until}
            _warn(self._on_first_rank(lambda: record_run(self.folder / RECORD, details | stepper.settings)))
            progress.say(f"{state.unknowns} unknowns on {comm.size} rank(s), {stepper.settings['solver']}")
            began = time.monotonic()
            try:
                state = stepper.run(until, callback=after_step)
            except TangledMesh:
                self._series.write(stepper.state, self._fields_now())
                self._save()
                raise
            finally:
                progress.close()
            self._save()
            self._stop_if_signalled()
        return state

    def run_until_periodic(
        self,
        tolerance: float = 0.01,
        max_periods: int = 20,
        *,
        callback: Callable[[State], object] | None = None,
        flow_only: bool = False,
    ) -> State:
        """Run whole periods. `tolerance`, `max_periods`, `callback` and `flow_only` are as for the `TimeStepper`."""
        with self._running():
            for end in self.stepper.period_ends(tolerance, max_periods, flow_only):
                self.run(end, callback=callback)
            if self._unwritten is not None:
                self.run(self._position.time, callback=callback)
        return self.stepper.state


def _warn(remarks: list[str]) -> None:
    for remark in remarks:
        warn(remark, FileWarning)
