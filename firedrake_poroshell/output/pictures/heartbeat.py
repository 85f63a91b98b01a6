"""A vessel over a heartbeat. VTK traces the streamlines and Matplotlib draws, so it needs no OpenGL."""

import csv
from os import PathLike
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from ...geometry.names import Where
from ...internals import owned_cells
from ...meshing.faces import radius_and_centre
from ...parallel import errors_on_all_ranks
from ...solvers.state import State
from ..sampling import gathered, triangles, values_at
from .vessel import ZETA

SEEDS, PROFILES, MMHG = 260, 5, 133.322
CORNERS = np.vstack([np.zeros(3), np.eye(3)])
NODES = np.vstack([CORNERS, (CORNERS[[0, 1, 2, 0, 1, 2]] + CORNERS[[1, 2, 0, 3, 3, 3]]) / 2])
"""Those of VTK's quadratic tetrahedron."""
LIGHT = np.array([-0.35, 0.45, 0.82])


class HeartbeatPicture:
    """Follows a run, and draws its last beat in clinical units: streamlines, shear, wall motion, flows and pressures.

    Args:
        state: The state from which the run starts, of a fluid in a rigid, dry or porous wall. Time is in seconds.
        inlet: The faces by which the flow enters. ValueError if the mesh has none such.
        period: The length of a beat. ValueError unless it is positive, as the next two must be.
        metre, pascal: A metre and a pascal in the model's units, such as 100 and 10 in CGS.
    """

    def __init__(self, state: State, inlet: Where, period: float, *, metre: float = 1.0, pascal: float = 1.0) -> None:
        if not (period > 0 and metre > 0 and pascal > 0):
            raise ValueError(f"period, metre and pascal must be positive, but are {period}, {metre} and {pascal}.")
        self._inlet, self._period, self._metre, self._pascal = inlet, period, metre, pascal
        self._peaks: dict[int, tuple[float, Any]] = {}  # For each beat, its greatest inflow and the state with it.
        self._profiles: dict[int, tuple[float, np.ndarray]] = {}  # For each part of a beat, a time and pore pressures.
        self.add(state)

    def add(self, state: State) -> None:
        """Take note of the state after a step, as a run's `callback`. Collective."""
        self._last, time, inflow = state, state.time or 0.0, -state.flux(self._inlet)
        beat, part = int(np.ceil(time / self._period - 1e-6)), int(PROFILES * time / self._period + 1e-6)
        if beat not in self._peaks or inflow > self._peaks[beat][0]:
            self._peaks[beat] = inflow, state
        self._peaks = {k: peak for k, peak in self._peaks.items() if peak[1].time > time - self._period}
        if part not in self._profiles and "pore_pressure_modes" in state:
            modes = triangles(state.pore_pressure_modes, 1).mean(axis=1)
            self._profiles[part] = time, np.median(modes, axis=0) if len(modes) else modes
        self._profiles.pop(part - PROFILES, None)

    def save(self, path: str | PathLike[str], table: str | PathLike[str]) -> None:
        """Draw into the image file `path`. Collective.

        `table` is a `Job`'s steps.csv, with the columns "inflow", "inlet pressure", and any "outflow 1" and so on.
        Raises KeyError if it lacks one of the first two, and OSError if a file cannot be read or written.
        """
        peak, last = max(self._peaks.values(), key=lambda peak: peak[0])[1], self._last
        mesh, wall = (field.function_space().mesh() for field in (peak.velocity, peak.wall_shear_stress))
        nodes, velocity = (gathered(mesh, values_at(field, NODES)) for field in (peak.positions(mesh), peak.velocity))
        radius, centre = radius_and_centre(mesh, self._inlet)
        divisions = int(np.clip((6e4 / wall.comm.allreduce(owned_cells(wall))) ** 0.5, 1, 6))
        skin = triangles(peak.positions(wall), divisions)
        walls = [("Wall shear stress at the peak", skin, peak.wall_shear_stress, 1 / self._pascal, "inferno", "Pa")]
        if "tawss" in last:
            walls.append(("Its time average", skin, last.tawss, 1 / self._pascal, "inferno", "Pa"))
            walls.append(("Oscillatory shear index", skin, last.osi, 1, "YlGnBu", ""))
        if "displacement" in peak:
            title, moved = "Wall motion", skin
            if not peak.model.moving:
                title, moved = "Wall motion, drawn × 10", skin + 10 * triangles(peak.displacement, divisions)
            walls.append((title, moved, peak.displacement, 1e6 / self._metre, "viridis", "µm"))
        sizes = [factor * np.linalg.norm(triangles(f, divisions).mean(axis=1), axis=1) for _, _, f, factor, *_ in walls]
        with errors_on_all_ranks(mesh.comm):
            if mesh.comm.rank > 0:
                return
            figure, view = Figure(figsize=(13, 7.7), layout="constrained"), _view(skin.mean(axis=1), centre)
            top, bottom = figure.subfigures(2, 1, height_ratios=[1.9, 1])
            flow, *panels = top.subplots(1, 1 + len(walls))
            paint(flow, skin @ view, np.full((len(skin), 3), 1.12))
            lines, speeds = streamlines(nodes, velocity, centre, radius)
            lines, colours = lines @ view, _colours(flow, speeds / self._metre, "turbo", "m/s")
            order = np.argsort(lines[:, 0, 2])
            flow.add_collection(LineCollection(lines[order, :, :2], colors=colours[order], lw=0.6, capstyle="round"))
            flow.margins(0.06, 0.02)
            flow.autoscale_view()
            flow.set_title("Streamlines at the peak")
            for axes, values, (title, points, _, _, cmap, unit) in zip(panels, sizes, walls, strict=True):
                paint(axes, points @ view, _colours(axes, values, cmap, unit)[:, :3])
                axes.set(title=title, xlim=flow.get_xlim(), ylim=flow.get_ylim())
            self._draw_curves(bottom.subplots(1, 3 if self._profiles else 2), table, peak.time)
            figure.savefig(path, dpi=130, bbox_inches="tight")

    def _draw_curves(self, panels: Any, table: str | PathLike[str], peak_time: float) -> None:
        # The table also has the steps from before a restart, which `add` never saw.
        with open(table, encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        rows = [row for row in rows if float(row["time"]) > float(rows[-1]["time"]) - 1.0001 * self._period]
        columns = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
        (flow, pressure, *pores), times, mmhg = panels, columns["time"], MMHG * self._pascal
        for name in ("inflow", *(name for name in columns if name.startswith("outflow "))):
            flow.plot(times, columns[name] * 1e6 / self._metre**3, label=name, color="k" if name == "inflow" else None)
        flow.set(xlabel="time (s)", ylabel="flow (ml/s)", title="Flow over the beat")
        flow.legend(frameon=False, fontsize="small")
        pressure.plot(times, columns["inlet pressure"] / mmhg, color="k")
        pressure.set(xlabel="time (s)", ylabel="pressure (mmHg)", title="Pressure at the inlet")
        for axes in (flow, pressure):
            axes.axvline(peak_time, color="0.6", linestyle=":")
        for axes in pores:
            axes.set_prop_cycle(color=colormaps["plasma"](np.linspace(0, 0.85, PROFILES)))
            for time, modes in list(self._profiles.values())[:PROFILES]:
                axes.plot((ZETA + 1) / 2, np.polynomial.legendre.legval(ZETA, modes) / mmhg, label=f"{time:.2f} s")
            axes.set(xlabel="depth, over the thickness", ylabel="pore pressure (mmHg)")
            axes.set_title("Through the wall (median)")
            axes.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
        for axes in panels:
            axes.spines[["top", "right"]].set_visible(False)


def _view(points: np.ndarray, inlet: np.ndarray) -> np.ndarray:
    """Columns that point right, up and at the eye. The vessel stands on its inlet, and shows its widest side."""
    eye, up = np.linalg.eigh(np.cov(points.T))[1][:, 0], points.mean(axis=0) - inlet
    eye = eye * np.sign(eye[np.abs(eye).argmax()])
    right = np.cross(up, eye) / np.linalg.norm(np.cross(up, eye))
    return np.column_stack([right, np.cross(eye, right), eye])


def streamlines(nodes: np.ndarray, velocity: np.ndarray, inlet: np.ndarray, radius: float) -> tuple:
    """Short segments, and the speed on each. Most start near the inlet, and the rest anywhere, to catch the eddies."""
    from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkFiltersFlowPaths
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy

    random = np.random.default_rng(0)
    near = KDTree(nodes.mean(axis=1), balanced_tree=False).query_ball_point(inlet, 1.5 * radius) or [0]
    chosen = np.r_[random.choice(near, 3 * SEEDS // 4), random.choice(len(nodes), SEEDS // 4)]
    starts = np.einsum("cn,cnx->cx", random.dirichlet([2] * 4, len(chosen)), nodes[chosen, :4])
    grid, seeds = vtkCommonDataModel.vtkUnstructuredGrid(), vtkCommonDataModel.vtkPolyData()
    for data, points in ((grid, nodes), (seeds, starts)):
        data.SetPoints(vtkCommonCore.vtkPoints())
        data.GetPoints().SetData(numpy_to_vtk(points.reshape(-1, 3), deep=True))
    cells, vectors = vtkCommonDataModel.vtkCellArray(), numpy_to_vtk(velocity.reshape(-1, 3), deep=True)
    cells.SetData(len(NODES), numpy_to_vtkIdTypeArray(np.arange(len(nodes) * len(NODES)), deep=True))
    grid.SetCells(vtkCommonDataModel.VTK_QUADRATIC_TETRA, cells)
    vectors.SetName("velocity")
    grid.GetPointData().SetVectors(vectors)

    tracer = vtkFiltersFlowPaths.vtkStreamTracer()
    tracer.SetInputData(grid)
    tracer.SetSourceData(seeds)
    # VTK 9.7 renamed this.
    (getattr(tracer, "SetCellLocatorToStaticCellLocator", None) or tracer.SetInterpolatorTypeToCellLocator)()
    tracer.SetIntegratorTypeToRungeKutta4()
    tracer.SetIntegrationDirectionToBoth()
    tracer.SetComputeVorticity(False)
    tracer.SetInitialIntegrationStep(0.15)
    tracer.SetMaximumPropagation(2 * grid.GetLength())
    tracer.Update()
    traced, lines = tracer.GetOutput(), tracer.GetOutput().GetLines()
    if not traced.GetNumberOfLines():
        return np.zeros((0, 2, 3)), np.zeros(0)
    order, offsets = vtk_to_numpy(lines.GetConnectivityArray()), vtk_to_numpy(lines.GetOffsetsArray())
    pairs = np.delete(np.column_stack([order[:-1], order[1:]]), offsets[1:-1] - 1, axis=0)
    speeds = np.linalg.norm(vtk_to_numpy(traced.GetPointData().GetArray("velocity")), axis=1)
    return vtk_to_numpy(traced.GetPoints().GetData())[pairs], speeds[pairs].mean(axis=1)


def paint(axes: Any, skin: np.ndarray, colours: np.ndarray) -> None:
    """Lit triangles, the farthest first."""
    normals = np.cross(skin[:, 1] - skin[:, 0], skin[:, 2] - skin[:, 0])
    normals *= (np.sign(normals[:, 2]) / np.linalg.norm(normals, axis=1))[:, None]
    facing = np.maximum(normals @ LIGHT, 0)[:, None]
    lit = np.minimum(colours * (0.55 + 0.45 * facing) + 0.12 * facing**40, 1)
    order = np.argsort(skin[..., 2].mean(axis=1))
    axes.add_collection(PolyCollection(skin[order, :, :2], facecolors=lit[order], edgecolors="face", linewidths=0.25))
    axes.set_aspect("equal")
    axes.set_axis_off()


def _colours(axes: Any, values: np.ndarray, cmap: str, unit: str) -> np.ndarray:
    """The colour of each value, on a scale that is drawn under the axes. It leaves out the largest hundredth."""
    scale = ScalarMappable(Normalize(0, np.percentile(values, 99) if len(values) else 1), cmap)
    axes.figure.colorbar(scale, ax=axes, orientation="horizontal", shrink=0.8, pad=0.01, label=unit, extend="max")
    return scale.to_rgba(values)
