"""A fit, from its case and its table to the fitted case and the report."""

import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyadjoint import no_annotations
from pydantic import ValidationError

from ...geometry.reader import read_mesh
from ...output.files import write_text
from ...output.lock import FolderLock
from ...output.saved_mesh import save_mesh
from ...output.stopping import Signals
from ...warning_classes import ModelWarning, warn
from ..columns import columns_of
from ..domain import mesh_of, require_files
from ..format import toml_file
from ..format.schema import Description
from ..format.tables import Fault, at, dotted, first_fault
from ..problem import Problem
from ..ranks import WORLD, on_first_rank, say
from ..run import end_of
from .measured import Measured, read_measured
from .page import REPORT, write_report
from .predictions import Predictor
from .runs import RECORD, Runs, fingerprint
from .search import Search, size_of
from .unknowns import Unknowns, with_numbers

FITTED, MESH, LOCK = "fitted.toml", "fit-mesh.h5", "fit.lock"
POOR, DRIFT = 0.1, 0.01
"""There is a warning if a column's misfit is above the first share of its size, or a period's change the second."""


@dataclass
class FitResult:
    """What a fit found. Values are by their keys, in the units that the case gives them.

    Attributes:
        case: The case with the fitted values.
        uncertainties: Standard errors. One is infinite if its value is undetermined, and NaN if the noise is unknown.
        undetermined: Groups of keys that the data cannot tell apart. The data hardly depend on one that is alone.
        misfit: The root mean square of the weighted misfits, over that of the weighted measurements.
        has_settled: False if the fit stopped at `max_steps`.
    """

    case: Any
    values: dict[str, float]
    uncertainties: dict[str, float]
    undetermined: list[list[str]]
    misfit: float
    has_settled: bool


@no_annotations
def fit(case: Description, table: Path, folder: Path, until: float | None, resume: bool, overwrite: bool) -> FitResult:
    if resume and overwrite:
        raise ValueError("Choose either resume or overwrite.")
    if case.fit is None:
        example = 'values = [{key = "wall.material.young", lower = "0.1 MPa", upper = "10 MPa"}]'
        raise Fault(("fit",), f"The case does not say which values to fit. Add a table [fit], with {example}.")
    until, unknowns, signals = end_of(case, until), Unknowns(case), Signals(WORLD)
    require_files(case)
    _require_valid_bounds(case, unknowns)
    earlier = on_first_rank(lambda: [name for name in (RECORD, FITTED, REPORT) if (folder / name).exists()])
    if earlier and not (overwrite or (resume and RECORD in earlier)):
        ways = "resume or overwrite it" if RECORD in earlier else "overwrite it"
        raise FileExistsError(f"{folder} holds an earlier fit ({earlier[0]}). Choose another folder, or {ways}.")
    resume = resume and bool(earlier)
    # A mesher need not give the same cells twice.
    is_saved = resume and case.mesh.size and on_first_rank((folder / MESH).exists)
    with warnings.catch_warnings(record=True) as heard:
        problem = Problem(case, mesh := read_mesh(folder / MESH) if is_saved else mesh_of(case))
        measured = read_measured(table, case, columns_of(problem))
    for warning in heard:
        warnings.warn(warning.message, stacklevel=1)
    if both := [dotted(key) for key in measured.conditions if key in unknowns.keys]:
        raise ValueError(f"{both[0]} is a column of {table}, so it is known, and cannot be fitted too.")
    predict, runs = Predictor(problem, measured, until), Runs(folder, fingerprint(case, measured, until), resume)
    search, lock = Search(case.fit, unknowns, measured, predict, runs), FolderLock(folder / LOCK, WORLD)
    with lock.held():
        lock.take_over()
        for name in (FITTED, REPORT, *[RECORD] * (not resume)):
            on_first_rank(partial((folder / name).unlink, missing_ok=True))
        if case.mesh.size and not is_saved:
            save_mesh(mesh, folder / MESH, overwrite=True)
        if resume:
            say(f"Resuming with the {len(runs.kept['runs'])} runs that {folder} has.")
        if runs.kept["periods"] is None:
            runs.kept["periods"] = predict.count_periods()
        predict.periods = runs.kept["periods"]
        search.check_start()
        result = _finish(case, unknowns, measured, search, [str(warning.message) for warning in heard], folder)
    del signals
    return result


def _require_valid_bounds(case: Description, unknowns: Unknowns) -> None:
    """So that one which the key cannot take is found before any run."""
    for number, key in enumerate(unknowns.keys):
        for name, bounds in {"lower": unknowns.lower, "upper": unknowns.upper}.items():
            with at("fit", "values", number, name):
                try:
                    with_numbers(case, {key: bounds[number]})
                except ValidationError as error:
                    raise ValueError(str(first_fault(error))) from None
                except Fault as fault:
                    raise ValueError(str(fault)) from None


def _finish(
    case: Description, unknowns: Unknowns, measured: Measured, search: Search, heard: list[str], folder: Path
) -> FitResult:
    scaled, has_settled = search.best()
    say("Finding the uncertainties.")
    run, uncertainty, values = search.run_at(scaled), search.uncertainty(scaled), unknowns.values(scaled)
    rounded = [float(f"{value:.6g}") for value in values]
    result = FitResult(
        with_numbers(case, dict(zip(unknowns.keys, rounded, strict=True))),
        dict(zip(unknowns.names, rounded, strict=True)),
        dict(zip(unknowns.names, (uncertainty.errors * unknowns.slopes(values)).tolist(), strict=True)),
        [[unknowns.names[number] for number in group] for group in uncertainty.undetermined],
        search.misfit(run),
        has_settled,
    )
    doubts = [*_doubts(result, unknowns, scaled, measured, search, run), *run["warnings"]]
    notes = {
        key: f"fitted; {plus_minus(result.uncertainties[dotted(key)], unit)}"
        for key, unit in zip(unknowns.keys, unknowns.units, strict=True)
    }
    heading = [f"Fitted to {measured.path.name}, with a misfit of {result.misfit:.2%}.", ""]
    on_first_rank(lambda: write_text(folder / FITTED, toml_file.as_text(result.case, folder, heading, notes)))
    remarks = [*dict.fromkeys(doubts + heard)]
    write_report(folder, result, unknowns, measured, search, scaled, uncertainty.correlations, remarks)
    for (name, value), unit in zip(result.values.items(), unknowns.units, strict=True):
        say(f"{name} = {f'{value:.4g} {unit}'.strip()} ({plus_minus(result.uncertainties[name], unit)})")
    for doubt in doubts:
        warn(doubt, ModelWarning)
    say(f"The fitted case is {folder / FITTED}, and the report {folder / REPORT}")
    return result


def plus_minus(error: float, unit: str) -> str:
    return (
        "undetermined"
        if error == np.inf
        else "uncertainty unknown"
        if np.isnan(error)
        else f"± {error:.2g} {unit}".strip()
    )


def _doubts(
    result: FitResult, unknowns: Unknowns, scaled: np.ndarray, measured: Measured, search: Search, run: dict[str, Any]
) -> list[str]:
    found = ["The fit has not settled. Raise fit.max_steps, and resume it."] * (not result.has_settled)
    for first, *others in result.undetermined:
        found.append(
            f"The data cannot tell apart {', '.join([first, *others[:-1]])} and {others[-1]}: other values of them fit "
            "as well. Fit one less, or measure something else too."
            if others
            else f"The data hardly depend on {first}, so its value is not determined."
        )
    for name, value, lower, upper in zip(unknowns.names, scaled, *unknowns.bounds, strict=True):
        if min(value - lower, upper - value) < 2e-3:
            side = "lower" if value - lower < upper - value else "upper"
            found.append(f"{name} is at its {side} bound, so the best fit may lie beyond and its error means little.")
    for series, size, error, own in zip(
        measured.series, search.sizes, search.stated, np.transpose(run["table"]), strict=True
    ):
        if (missed := size_of(own - series.values)) > (POOR * size if np.isnan(error) else 2 * error):
            found.append(
                f'The fit misses "{series.name}" by {missed:.3g} {series.unit}, where it is about {size:.3g}. Check '
                "its unit, its sign and its times, and whether other values must be fitted too."
            )
    if np.isnan([*result.uncertainties.values()]).any():
        found.append("There are no more measurements than values, so the noise is unknown. State it in fit.errors.")
    if run["drift"] > DRIFT:
        found.append(f"The fitted run still changes by {run['drift']:.1%} from period to period. Lower time.tolerance.")
    return found
