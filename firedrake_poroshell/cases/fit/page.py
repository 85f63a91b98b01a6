"""A fit's report."""

from pathlib import Path
from typing import Any

import numpy as np

from ...output.files import write_text
from ..ranks import on_first_rank
from ..report.page import template
from ..report.pictures import against
from .measured import Measured
from .search import Search, size_of
from .unknowns import Unknowns

REPORT = "fit.html"


def write_report(
    folder: Path,
    result: Any,
    unknowns: Unknowns,
    measured: Measured,
    search: Search,
    scaled: np.ndarray,
    correlations: np.ndarray,
    doubts: list[str],
) -> None:
    """Collective."""
    tables = [np.transpose(search.run_at(at)["table"]) for at in (np.ones_like(scaled), scaled)]
    shown = result, unknowns, measured, search, tables, search.noise(scaled), correlations, doubts
    on_first_rank(lambda: write_text(folder / REPORT, _page(*shown)))


def _page(
    result: Any,
    unknowns: Unknowns,
    measured: Measured,
    search: Search,
    tables: list[np.ndarray],
    noises: np.ndarray,
    correlations: np.ndarray,
    doubts: list[str],
) -> str:
    """The `tables` are the results at the start and at the end, by column."""
    places = np.array(measured.lines) if measured.times is None else measured.times
    axis, experiments = (
        "line of the table" if measured.times is None else "time (s)",
        [*measured.experiments().values()],
    )
    runs = (
        [sorted(rows, key=places.__getitem__) for rows in experiments]
        if measured.times is not None
        else [[*range(len(places))]]
    )
    columns, pictures = [], []
    for series, size, noise, before, after in zip(measured.series, search.sizes, noises, *tables, strict=True):
        misfits = size_of(before - series.values), size_of(after - series.values)
        columns.append((series.name, series.unit, int((~np.isnan(series.values)).sum()), size, *misfits, noise))
        pictures.append(against(series.name, (axis, series.unit), places, runs, series.values, before, after))
    numbers = unknowns.lower, unknowns.first, unknowns.upper, result.values.values(), result.uncertainties.values()
    return template("fit.html").render(
        result=result,
        table=measured.path.name,
        values=[*zip(unknowns.names, unknowns.units, *numbers, strict=True)],
        correlations=correlations.tolist(),
        columns=columns,
        pictures=pictures,
        search=search,
        doubts=doubts,
        infinity=np.inf,
    )
