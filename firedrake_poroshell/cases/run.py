"""A case's run, from its mesh to its report."""

import math
from collections.abc import Callable
from pathlib import Path

import firedrake as fd

from ..geometry.reader import read_mesh
from ..output.job import CHECKPOINT, COLUMNS, LOCK, RECORD, TABLE, Job
from ..output.lock import FolderLock
from ..output.paraview import by_series, files_of, write_vtk
from ..output.records import StepTable, record_run
from ..output.saved_mesh import save_mesh
from ..output.stopping import Signals
from ..solvers.state import SHEAR, State
from ..solvers.stepping.cycles import AVERAGES
from ..warning_classes import ModelWarning, warn
from .columns import Column, columns_of, for_table, openings
from .domain import mesh_of, require_files
from .format.schema import Description
from .format.tables import Fault
from .problem import Problem
from .ranks import WORLD, on_first_rank, say
from .record import Record
from .report.outcome import Outcome
from .report.page import REPORT, write_report
from .report.steps import doubts
from .solving import FRAMES, find_shear, solve_steady, stepper_of, tune

MESH = "case-mesh.h5"


def end_of(case: Description, until: float | None) -> float | None:
    """In seconds. It is None if the case is steady, or is to run until it repeats."""
    if until is not None and not 0 < until < float("inf"):
        raise ValueError(f"until must be a positive number of seconds, but is {until}.")
    if until is not None and not case.time:
        raise Fault(("time",), "The case is steady, so it takes no until. For a run in time, add this table.")
    if until is None and case.time and case.time.until:
        until = case.time.until.to("s")
    if until is None and case.time and not case.time.period:
        raise Fault(("time", "until"), "With no period, the run needs an end. Give it here, or as --until.")
    return until


def run(case: Description, folder: Path, until: float | None, resume: bool, overwrite: bool) -> State:
    if resume and overwrite:
        raise ValueError("Choose either resume or overwrite.")
    until = end_of(case, until)
    signals = Signals(WORLD)  # While this lives, a signal before the first step also gives the status 75.
    require_files(case)
    resume = resume and bool(case.time) and on_first_rank((folder / CHECKPOINT).exists)
    if not (resume or overwrite):
        on_first_rank(lambda: _require_no_results(folder))
    record = Record(case, folder, resume)
    with record.listening():
        record.compare()
        with record.stage("Mesh"):
            # A mesher need not give the same cells twice, as a checkpoint needs.
            is_saved = resume and case.mesh.size and on_first_rank((folder / MESH).exists)
            mesh = read_mesh(folder / MESH) if is_saved else mesh_of(case)
        with record.stage("Model"):
            problem = Problem(case, mesh)
            columns = columns_of(problem)
        if problem.data.shear is not None:
            with record.stage("Shear"):
                find_shear(problem, problem.data.shear)
        if problem.tuned:
            with record.stage("Tuning"):
                problem.build(record.now["tuned"]) if record.now["tuned"] else tune(problem)
                record.now["tuned"] = problem.tuned

        def take_folder() -> None:
            on_first_rank(lambda: _clear(folder))
            if case.mesh.size and not is_saved:
                save_mesh(mesh, folder / MESH, overwrite=True)
            record.keep()

        if case.time:
            outcome = _march(problem, columns, folder, record, take_folder, until, resume, overwrite)
        else:
            outcome = _solve(problem, columns, folder, record, take_folder)
        with record.stage("Report"):
            for doubt in on_first_rank(lambda: doubts(problem, columns, folder)):
                warn(doubt, ModelWarning)
            write_report(problem, columns, outcome, record, folder)
    del signals
    say(f"The report is {folder / REPORT}")
    if outcome.failure:
        raise outcome.failure
    return outcome.states[-1]


def _results(folder: Path) -> list[Path]:
    return [path for name in (CHECKPOINT, TABLE, RECORD) if (path := folder / name).exists()] + files_of(folder)


def _require_no_results(folder: Path) -> None:
    if found := [*_results(folder), *folder.glob(REPORT)]:
        ways = "resume or overwrite them" if found[0].name == CHECKPOINT else "overwrite them"
        raise FileExistsError(f"{folder} holds earlier results ({found[0].name}). Choose another folder, or {ways}.")


def _clear(folder: Path) -> None:
    """These would describe an earlier run, if this one were stopped."""
    for path in (folder / REPORT, *files_of(folder / "averages")):
        path.unlink(missing_ok=True)


def _require_writable(case: Description, state: State) -> None:
    later = AVERAGES if case.time and case.time.period and SHEAR in state else ()
    try:
        by_series(state, [name for name in case.output.fields or () if name not in later])
    except (KeyError, ValueError) as error:
        raise Fault(("output", "fields"), error.args[0]) from None


def _solve(
    problem: Problem, columns: list[Column], folder: Path, record: Record, take_folder: Callable[[], None]
) -> Outcome:
    """A steady case leaves the files of a job with one step."""
    lock, functions = FolderLock(folder / LOCK, WORLD), for_table(problem, columns)
    with lock.held():
        with record.stage("Solve"):
            state, options = solve_steady(problem)
        _require_writable(problem.case, state)
        row = [0.0, state.iterations, state.energy, record.now["stages"]["Solve"][0]]
        row += [function(state) for function in functions.values()]
        details = {"ranks": WORLD.size, "unknowns": state.unknowns, "solver_parameters": options}

        def write() -> None:
            for path in _results(folder):
                path.unlink()
            StepTable(folder / TABLE, [*COLUMNS, *functions]).add(0, row)
            record_run(folder / RECORD, details)

        lock.take_over()
        on_first_rank(write)
        take_folder()
        write_vtk(state, folder, problem.case.output.fields)
    return Outcome([state], state)


def _march(
    problem: Problem,
    columns: list[Column],
    folder: Path,
    record: Record,
    take_folder: Callable[[], None],
    until: float | None,
    resume: bool,
    overwrite: bool,
) -> Outcome:
    time, output, period = problem.case.time, problem.case.output, problem.data.period
    assert time is not None
    with record.stage("Start"):
        stepper = stepper_of(problem)
        _require_writable(problem.case, stepper.state)
        job = Job(
            stepper,
            folder,
            fields=output.fields,
            write_every=output.write_every or max(round((period or until or 0) / float(stepper.dt) / FRAMES), 1),
            checkpoint_every=output.checkpoint_every,
            columns=for_table(problem, columns),
            resume=resume,
            overwrite=overwrite,
        )
        take_folder()
    outcome = Outcome([stepper.state], stepper.state)
    inlets = [face for _, face, sign, is_outer in openings(problem) if sign < 0 and not is_outer]
    peaks: dict[int, tuple[float, State]] = {}

    def follow(state: State) -> None:
        outcome.states = [*outcome.states[-2:], state]
        outcome.shown = state
        if period and inlets and state.time:
            # The pictures are of the greatest inflow in the last period, so each period keeps its own.
            beat, inflow = math.ceil(state.time / period - 1e-6), -state.flux(inlets)
            if inflow > peaks.get(beat, (-math.inf,))[0]:
                peaks[beat] = inflow, state
            peaks.pop(beat - 2, None)
            recent = [peak for peak in peaks.values() if (peak[1].time or 0) > state.time - period]
            outcome.shown = max(recent, key=lambda peak: peak[0])[1]

    try:
        with record.stage("Steps"):
            if until is None:
                job.run_until_periodic(time.tolerance, time.max_periods, callback=follow, flow_only=True)
            else:
                job.run(until, callback=follow)
    except fd.ConvergenceError as error:
        # The steps so far are the best clue to its cause.
        outcome.failure = error
        record.note("Error", str(error))
    if averages := [name for name in AVERAGES if name in stepper.state]:
        write_vtk(stepper.state, folder / "averages", averages, overwrite=True)
    outcome.changes = stepper.memory.cycles.numbers["changes"] if stepper.memory.cycles else []
    return outcome
