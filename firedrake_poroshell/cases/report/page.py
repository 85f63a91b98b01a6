"""Gathers the report's parts, and fills its template."""

import json
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ...output.files import write_text
from ...output.job import RECORD, TABLE
from ..columns import Column, label
from ..format.tables import dotted, flattened, plain
from ..problem import Problem
from ..ranks import on_first_rank
from ..record import Record
from . import findings
from .outcome import Outcome
from .pictures import Views, curves, histogram
from .quality import cell_measures
from .steps import Steps

REPORT = "report.html"


def write_report(problem: Problem, columns: list[Column], outcome: Outcome, record: Record, folder: Path) -> None:
    """Collective."""
    last, views, cells = outcome.states[-1], Views(problem, outcome), cell_measures(problem.domain.mesh)
    parts = {
        "results": [*findings.results(problem, last, outcome.shown)],
        "balances": [*findings.balances(problem, outcome.states)],
    }

    def write() -> None:
        steps = Steps(folder / TABLE, problem.data.period)
        runs: list[dict] = [{}]
        with suppress(OSError, ValueError):
            runs = json.loads((folder / RECORD).read_bytes())
        pictures = {"views": [*views.fields()], "mesh_pictures": [views.mesh(), histogram(cells["quality"])]}
        heard: dict[tuple, list[int]] = defaultdict(list)
        for number, start in enumerate(record.starts, 1):
            for warning in start["warnings"]:
                heard[tuple(warning)].append(number)
        text = template("page.html").render(
            parts | pictures | _of_steps(problem, columns, steps),
            case=problem.case,
            kind=_kind(problem),
            time=last.time,
            steps=int(steps["step"][-1]),
            unknowns=last.unknowns,
            outcome=outcome,
            warnings=heard,
            starts=record.starts,
            run=runs[-1] | {"started": runs[0].get("started", "")},
            mesh=_of_mesh(problem, cells),
            tuned=_tuned(problem),
            keys=_keys(plain(problem.case, folder)),
        )
        write_text(folder / REPORT, text)

    on_first_rank(write)


def template(name: str) -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["figure"] = figure
    return environment.get_template(name)


def figure(value: float, digits: int = 4) -> str:
    rounded = float(f"{value:.{digits}g}")
    return (f"{rounded:,.10g}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.{digits - 1}e}").replace(
        "-", "−"
    )


def _of_steps(problem: Problem, columns: list[Column], steps: Steps) -> dict[str, Any]:
    groups: dict[str, list[Column]] = defaultdict(list)
    for column in columns:
        groups[column.group].append(column)
    plots = [
        curves(name, group[0].unit, steps["time"], {column.name: steps[column.heading] for column in group})
        for name, group in groups.items()
        if len(steps["time"]) > 1
    ]
    inlets = problem.case.fluid.inlets if problem.case.fluid else []
    inflows = groups.get("Flow", [])[: len(inlets)]
    # Flows are shares of all that enters, and pressures are ratios to that at the first inlet.
    wholes = {"Flow": inflows, "Pressure": groups.get("Pressure", [])[: bool(inlets)]}
    totals = {name: sum(steps.typical(column.heading) for column in group) for name, group in wholes.items()}
    rows = [
        {
            "column": column,
            "values": steps.over(column.heading, steps.window) if steps.window else steps[column.heading][-1:],
            "ratio": steps.typical(column.heading) / totals[name] if totals.get(name) else None,
        }
        for name, group in groups.items()
        for column in group
    ]
    keys = [*wholes["Pressure"], *inflows[:1]]
    keys += [group[-1] for name, group in groups.items() if name in ("Displacement", "Contact force", "Contact area")]
    watched = (wholes["Pressure"] or columns)[0]
    return {
        "plots": plots,
        "rows": rows,
        "headlines": [row for column in keys for row in rows if row["column"] is column][:4],
        "window": steps.window,
        "watched": watched,
        "periods": [steps.over(watched.heading, period) for period in steps.periods],
    }


def _kind(problem: Problem) -> str:
    case, wall = problem.case, problem.case.wall
    body = f"{'a porous' if wall.pores else 'an elastic'} {wall.theory.title()} shell" if wall else "rigid walls"
    if case.fluid:
        flow = "Navier–Stokes" if case.fluid.density else "Stokes"
        body = f"{flow} flow {'on both faces of' if case.outer_fluid else 'in'} {body}"
    text = body + ", against obstacles" * bool(case.obstacles)
    text += f", with {', '.join(solute.name for solute in case.solutes)}" * bool(case.solutes)
    return text[0].upper() + text[1:]


def _of_mesh(problem: Problem, cells: dict[str, np.ndarray]) -> list[tuple[str, str]]:
    unit, quality, is_volume = problem.units.length, cells["quality"], problem.domain.mesh.topological_dimension == 3
    size = cells["size"].sum() / problem.units.one("mL" if is_volume else "mm²")
    return [
        ("Tetrahedra" if is_volume else "Triangles", f"{len(quality):,}"),
        ("Volume" if is_volume else "Area", f"{figure(size)} {'mL' if is_volume else 'mm²'}"),
        ("Edges", f"{figure(cells['shortest'].min(), 3)} to {figure(cells['longest'].max(), 3)} {unit}"),
        ("Median quality", figure(float(np.median(quality)), 2)),
        ("Least quality", figure(quality.min(), 2)),
        ("Cells below 0.2", f"{(quality < 0.2).mean():.1%}"),
    ]


def _tuned(problem: Problem) -> list[tuple]:
    resistance, capacitance = problem.units.one("mmHg s/mL"), problem.units.one("mL/mmHg")
    outlets = problem.case.fluid.outlets if problem.case.fluid else []
    values = np.reshape(problem.tuned, (-1, 3)) / (resistance, capacitance, resistance)
    return [(label(outlet.face), *row) for outlet, row in zip(outlets, values, strict=False)]


def _keys(tables: dict[str, Any]) -> dict[str, list[tuple[str, str]]]:
    """The case's values by their table."""
    found: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for key, value in flattened(tables).items():
        if len(key) > 1:
            text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
            found[dotted(key[:-1])].append((str(key[-1]), text))
    return found
