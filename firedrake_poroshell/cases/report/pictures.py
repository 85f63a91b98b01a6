"""The report's pictures, as data URLs. No name of the user's is drawn: captions and legends are in the page."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib import rc_context
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...geometry.submeshes import boundary_part
from ...internals import owned_cells
from ...meshing.faces import radius_and_centre
from ...output.pictures.heartbeat import NODES, paint, streamlines
from ...output.sampling import gathered, triangles, values_at
from ...solvers.state import State
from ..columns import openings
from ..problem import Problem
from .outcome import Outcome, when

COLOURS = ["#1f4e79", "#c0392b", "#1e8449", "#d68910", "#7d3c98", "#138d9c", "#7b5c3e", "#c2559c", "#707b7c", "#8a9a1b"]
DASHES = ["solid", "dashed", "dotted"]
STYLE: dict[str, Any] = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "text.parse_math": False}
STYLE |= {"text.usetex": False, "axes.edgecolor": "0.45", "axes.formatter.useoffset": False}
STYLE["axes.formatter.limits"] = (-3, 5)
SLENDER = 12
"""A body that is longer than this many widths is drawn wider."""


@dataclass
class Picture:
    """`legend` has a name, a colour and a dash for each curve."""

    caption: str
    url: str
    legend: list[tuple[str, str, str]] = field(default_factory=list)


def _drawn(draw: Callable[[Any], object], size: tuple[float, float], kind: str = "png") -> str:
    with rc_context(STYLE):
        figure, file = Figure(figsize=size, layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(file, format=kind, dpi=170, metadata={"Date": None} if kind == "svg" else None)
    return f"data:image/{'svg+xml' if kind == 'svg' else kind};base64,{base64.b64encode(file.getvalue()).decode()}"


def curves(caption: str, unit: str, times: np.ndarray, series: dict[str, np.ndarray]) -> Picture:
    legend = [(name, COLOURS[i % len(COLOURS)], DASHES[i // len(COLOURS) % 3]) for i, name in enumerate(series)]

    def draw(axes: Any) -> None:
        for name, colour, dash in legend:
            axes.plot(times, series[name], color=colour, linestyle=dash, linewidth=1.4)
        axes.set(xlabel="time (s)", ylabel=unit)
        axes.grid(color="0.92")
        axes.margins(x=0)

    return Picture(caption, _drawn(draw, (5, 2.7), "svg"), legend)


def against(
    caption: str, labels: tuple[str, str], places: np.ndarray, runs: list[list[int]], *series: np.ndarray
) -> Picture:
    """Measurements, and what the case gave before and after a fit. A line joins the rows of each of the `runs`."""
    measured, *others = series
    legend = [
        ("measured", "#000000", "dotted"),
        ("at the start", COLOURS[8], "dashed"),
        ("fitted", COLOURS[1], "solid"),
    ]

    def draw(axes: Any) -> None:
        for values, (_, colour, dash) in zip(others, legend[1:], strict=True):
            for rows in runs:
                axes.plot(places[rows], values[rows], color=colour, linestyle=dash, marker="_" * (len(rows) < 2))
        axes.plot(places, measured, "k.", markersize=4)
        axes.set(xlabel=labels[0], ylabel=labels[1])
        axes.grid(color="0.92")

    return Picture(caption, _drawn(draw, (5, 2.7), "svg"), legend)


def histogram(quality: np.ndarray) -> Picture:
    def draw(axes: Any) -> None:
        axes.hist(quality.clip(0, 1), np.linspace(0, 1, 41), color=COLOURS[0], rwidth=0.85)
        axes.set(xlabel="mean ratio", ylabel="cells", xlim=(0, 1))

    return Picture("Quality: 1 for a regular cell. Boundary layers are flat by design", _drawn(draw, (5, 2.7), "svg"))


class Views:
    """Fields on a case's wall, all seen from one side. Making it is collective, and the first rank then draws."""

    def __init__(self, problem: Problem, outcome: Outcome) -> None:
        self._units, self._fields, shown = problem.units, list[tuple](), outcome.shown
        surface, fluid = problem.domain.surface, problem.domain.fluids.get("fluid")
        skin = boundary_part(fluid, "on_boundary") if surface is None else surface.mesh
        self._facets = triangles(skin.coordinates, 1)
        self._skin = self._facets if surface is None else triangles(shown.positions(skin), 1)
        for caption, state, function, unit, cmap in _chosen(problem, outcome):
            mesh = function.function_space().mesh()
            divisions = int(np.clip((4e4 / mesh.comm.allreduce(owned_cells(mesh))) ** 0.5, 1, 6))
            points, values = (triangles(f, divisions) for f in (state.positions(mesh), function))
            values = values.mean(axis=1) / (self._units.one(unit) if unit else 1)
            sizes = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
            self._fields.append((caption, points, sizes, unit, cmap))
        self._flow = None
        if fluid is not None and (faces := [face for _, face, _, is_outer in openings(problem) if not is_outer]):
            nodes, velocity = (gathered(fluid, values_at(f, NODES)) for f in (shown.positions(fluid), shown.velocity))
            self._flow = f"Streamlines{when(shown.time)}", nodes, velocity, *radius_and_centre(fluid, faces[0])[::-1]

    def _view(self) -> tuple[np.ndarray, str]:
        """Columns that point right, up and at the eye, so that the body lies along the page. And a remark."""
        points = self._facets.reshape(-1, 3)
        view = np.linalg.eigh(np.cov(points.T))[1][:, ::-1]
        view = view * np.sign(view[np.abs(view).argmax(axis=0), range(3)])
        view[:, 1] = np.cross(view[:, 2], view[:, 0])
        length, width, _ = np.ptp(points @ view, axis=0)
        widening = float(f"{length / width / 5:.1g}") if length > SLENDER * width else 1
        return view * (1, widening, widening), f" (widths × {widening:g})" * (widening != 1)

    def _picture(self, caption: str, draw: Callable[[Any, np.ndarray], object]) -> Picture:
        view, remark = self._view()
        length, width, _ = np.ptp(self._facets.reshape(-1, 3) @ view, axis=0)

        def framed(axes: Any) -> None:
            draw(axes, view)
            axes.margins(0.02)
            axes.autoscale_view()

        return Picture(caption + remark, _drawn(framed, (5, min(1 + 4.8 * width / length, 4.2))))

    def mesh(self) -> Picture:
        def draw(axes: Any, view: np.ndarray) -> None:
            paint(axes, self._facets @ view, np.tile([0.78, 0.86, 0.95], (len(self._facets), 1)))
            axes.collections[0].set(edgecolor="#1f3550", linewidth=min(0.4, 15 / len(self._facets) ** 0.5))

        return self._picture("The wall's facets", draw)

    def fields(self) -> Iterator[Picture]:
        if self._flow:
            yield self._picture(self._flow[0], partial(self._draw_flow, *self._flow[1:]))
        for caption, *rest in self._fields:
            yield self._picture(caption, partial(_draw_field, *rest))

    def _draw_flow(self, nodes: Any, velocity: Any, centre: Any, radius: float, axes: Any, view: np.ndarray) -> None:
        paint(axes, self._skin @ view, np.full((len(self._skin), 3), 1.12))
        lines, speeds = streamlines(nodes, velocity, centre, radius)
        lines, colours = lines @ view, _colours(axes, speeds / self._units.one("m/s"), "turbo", "m/s")
        order = np.argsort(lines[:, 0, 2])
        axes.add_collection(LineCollection(lines[order, :, :2], colors=colours[order], lw=0.5, capstyle="round"))


def _chosen(problem: Problem, outcome: Outcome) -> Iterator[tuple[str, State, fd.Function, str, str]]:
    shown, last = outcome.shown, outcome.states[-1]
    wanted: Sequence[tuple] = [
        (shown, "wall_shear_stress", "Wall shear stress" + when(shown.time), "Pa", "inferno"),
        (last, "tawss", "Its mean over the last period (TAWSS)", "Pa", "inferno"),
        (last, "osi", "Oscillatory shear index (OSI)", "", "YlGnBu"),
        (last, "rrt", "Relative residence time (RRT)", "1/Pa", "YlOrBr"),
        (shown, "displacement", "Displacement" + when(shown.time), "µm", "viridis"),
        (shown, "von_mises", "Von Mises stress" + when(shown.time), "kPa", "magma"),
        (shown, "darcy_flux", "Seepage" + when(shown.time), "µm/s", "cividis"),
        (last, "contact_pressure", "Contact pressure" + when(last.time), "kPa", "plasma"),
        (last, "gap", "Gap" + when(last.time), problem.units.length, "viridis"),
    ]
    for name in (solute.name for solute in problem.case.solutes):
        wanted = [*wanted, (last, f"wall_{name}", f"{name} in the wall{when(last.time)}", "mmol/L", "viridis")]
    yield from ((caption, state, state[name], *rest) for state, name, caption, *rest in wanted if name in state)


def _draw_field(points: np.ndarray, values: np.ndarray, unit: str, cmap: str, axes: Any, view: np.ndarray) -> None:
    paint(axes, points @ view, _colours(axes, values, cmap, unit)[:, :3])


def _colours(axes: Any, values: np.ndarray, cmap: str, unit: str) -> np.ndarray:
    """On a scale from zero that leaves out the largest hundredth of the other values."""
    shown = values[np.isfinite(values) & (values > 0)]
    scale = ScalarMappable(Normalize(0, np.percentile(shown, 99) if len(shown) else 1), cmap)
    layout = {"location": "bottom", "shrink": 0.6, "aspect": 30, "pad": 0.03, "extend": "max"}
    axes.figure.colorbar(scale, ax=axes, label=unit, ticks=MaxNLocator(4), format="%g", **layout)
    return np.asarray(scale.to_rgba(values))
