"""The picture of a heartbeat. VTK traces the streamlines and Matplotlib draws, so it needs no display or OpenGL."""

import csv

import firedrake as fd
import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from vessel_models import MMHG
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkFiltersFlowPaths
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy

import firedrake_poroshell as ps
from firedrake_poroshell.plotting import gathered, triangles, values_at

SEEDS, PROFILES = 260, 5
CORNERS = np.vstack([np.zeros(3), np.eye(3)])
NODES = np.vstack([CORNERS, (CORNERS[[0, 1, 2, 0, 1, 2]] + CORNERS[[1, 2, 0, 3, 3, 3]]) / 2])
"""Those of VTK's quadratic tetrahedron."""
MOTION = "Wall motion, drawn × 10"
LIGHT = np.array([-0.35, 0.45, 0.82])


class Beat:
    """Keeps, of the newest beat, the state of greatest inflow, and the pore pressure's modes through the wall."""

    def __init__(self, period, inflow, state):
        self.period, self.profiles, self._inflow, self._peaks = period, {}, inflow, {}
        self.add(state)

    def add(self, state):
        beat, inflow = int(np.ceil(state.time / self.period - 1e-6)), self._inflow(state)
        if beat not in self._peaks or inflow > self._peaks[beat][0]:
            self._peaks[beat] = inflow, state
        self._peaks = {k: peak for k, peak in self._peaks.items() if peak[1].time > state.time - self.period}
        self.peak = max(self._peaks.values(), key=lambda peak: peak[0])[1]
        part = int(PROFILES * state.time / self.period + 1e-6)
        if part not in self.profiles and "pore_pressure_modes" in state:
            modes = triangles(state.pore_pressure_modes, 1).mean(axis=1)
            self.profiles[part] = state.time, np.median(modes, axis=0) if is_first(state) else None
        self.profiles.pop(part - PROFILES, None)


def is_first(state):
    return state.model.comm.rank == 0


def draw(beat, last, inlet, units, folder):
    """Call on every rank. The first one draws."""
    (metre, pascal), peak = units, beat.peak
    mesh, wall = (field.function_space().mesh() for field in (peak.velocity, peak.wall_shear_stress))
    nodes, velocity = (gathered(mesh, values_at(field, NODES)) for field in (mesh.coordinates, peak.velocity))
    ds = fd.ds(ps.facet_ids(mesh, inlet), domain=mesh, degree=5)
    section = fd.assemble(1 * ds)
    centre = np.array([fd.assemble(x * ds) for x in fd.SpatialCoordinate(mesh)]) / section

    divisions = int(np.clip((6e4 / wall.comm.allreduce(wall.cell_set.size)) ** 0.5, 1, 6))
    skin, moved = triangles(wall.coordinates, divisions), {}
    surfaces = {"Wall shear stress at the peak": (peak.wall_shear_stress, 1 / pascal, "Pa", "inferno")}
    if "tawss" in last:
        surfaces["Its time average"] = (last.tawss, 1 / pascal, "Pa", "inferno")
        surfaces["Oscillatory shear index"] = (last.osi, 1, "", "YlGnBu")
    if "displacement" in peak:
        surfaces[MOTION] = (peak.displacement, 1e6 / metre, "µm", "viridis")
        moved[MOTION] = skin + 10 * triangles(peak.displacement, divisions)
    sizes = {
        name: np.linalg.norm(triangles(item[0], divisions).mean(axis=1), axis=1) for name, item in surfaces.items()
    }
    if not is_first(last):
        return

    figure, view = Figure(figsize=(13, 7.7), layout="constrained"), view_of(skin, centre)
    top, bottom = figure.subfigures(2, 1, height_ratios=[1.9, 1])
    flow, *panels = top.subplots(1, 1 + len(surfaces))
    lines, speeds = streamlines(nodes, velocity, centre, (section / np.pi) ** 0.5)
    draw_streamlines(flow, skin @ view, lines @ view, speeds / metre)
    for axes, (name, (_, factor, unit, colours)) in zip(panels, surfaces.items(), strict=True):
        draw_wall(axes, moved.get(name, skin) @ view, factor * sizes[name], colours, unit)
        axes.set(title=name, xlim=flow.get_xlim(), ylim=flow.get_ylim())
    draw_curves(bottom.subplots(1, 3 if beat.profiles else 2), folder / "steps.csv", beat, metre, pascal)
    figure.savefig(folder / "vessel.png", dpi=130, bbox_inches="tight")


def view_of(skin, inlet):
    """Columns that point right, up and at the eye. The vessel stands on its inlet, and shows its widest side."""
    points = skin.mean(axis=1)
    eye, up = np.linalg.eigh(np.cov(points.T))[1][:, 0], points.mean(axis=0) - inlet
    eye = eye * np.sign(eye[np.abs(eye).argmax()])
    right = np.cross(up, eye) / np.linalg.norm(np.cross(up, eye))
    return np.column_stack([right, np.cross(eye, right), eye])


def streamlines(nodes, velocity, inlet, radius):
    """Short segments, and the speed on each. Most start near the inlet, and the rest in the slowest eddies."""
    points, cells = vtkCommonCore.vtkPoints(), vtkCommonDataModel.vtkCellArray()
    points.SetData(numpy_to_vtk(nodes.reshape(-1, 3), deep=True))
    cells.SetData(len(NODES), numpy_to_vtkIdTypeArray(np.arange(len(nodes) * len(NODES)), deep=True))
    grid = vtkCommonDataModel.vtkUnstructuredGrid()
    grid.SetPoints(points)
    grid.SetCells(vtkCommonDataModel.VTK_QUADRATIC_TETRA, cells)
    vectors = numpy_to_vtk(velocity.reshape(-1, 3), deep=True)
    vectors.SetName("velocity")
    grid.GetPointData().SetVectors(vectors)

    random, centres = np.random.default_rng(0), nodes.mean(axis=1)
    near = KDTree(centres, balanced_tree=False).query_ball_point(inlet, 1.5 * radius) or [0]
    chosen = np.r_[random.choice(near, 3 * SEEDS // 4), random.choice(len(nodes), SEEDS // 4)]
    seeds, starts = vtkCommonDataModel.vtkPolyData(), vtkCommonCore.vtkPoints()
    places = np.einsum("cn,cnx->cx", random.dirichlet([2] * 4, len(chosen)), nodes[chosen, :4])
    starts.SetData(numpy_to_vtk(places, deep=True))
    seeds.SetPoints(starts)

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
    traced = tracer.GetOutput()
    if not traced.GetNumberOfLines():
        return np.zeros((0, 2, 3)), np.zeros(0)
    order, offsets = (
        vtk_to_numpy(a) for a in (traced.GetLines().GetConnectivityArray(), traced.GetLines().GetOffsetsArray())
    )
    pairs = np.delete(np.column_stack([order[:-1], order[1:]]), offsets[1:-1] - 1, axis=0)
    speeds = np.linalg.norm(vtk_to_numpy(traced.GetPointData().GetArray("velocity")), axis=1)
    return vtk_to_numpy(traced.GetPoints().GetData())[pairs], speeds[pairs].mean(axis=1)


def paint(axes, skin, colours):
    """Lit triangles, the farthest first."""
    normals = np.cross(skin[:, 1] - skin[:, 0], skin[:, 2] - skin[:, 0])
    normals *= (np.sign(normals[:, 2]) / np.linalg.norm(normals, axis=1))[:, None]
    facing = np.maximum(normals @ LIGHT, 0)[:, None]
    lit = np.minimum(colours * (0.55 + 0.45 * facing) + 0.12 * facing**40, 1)
    order = np.argsort(skin[..., 2].mean(axis=1))
    axes.add_collection(PolyCollection(skin[order, :, :2], facecolors=lit[order], edgecolors="face", linewidths=0.25))
    axes.set_aspect("equal")
    axes.set_axis_off()


def add_scale(axes, values, colours, unit):
    scale = ScalarMappable(Normalize(0, np.percentile(values, 99) if len(values) else 1), colormaps[colours])
    axes.figure.colorbar(scale, ax=axes, orientation="horizontal", shrink=0.8, pad=0.01, label=unit, extend="max")
    return scale


def draw_wall(axes, skin, values, colours, unit):
    paint(axes, skin, add_scale(axes, values, colours, unit).to_rgba(values)[:, :3])


def draw_streamlines(axes, skin, lines, speeds):
    paint(axes, skin, np.full((len(skin), 3), 1.12))
    order, colours = np.argsort(lines[:, 0, 2]), add_scale(axes, speeds, "turbo", "m/s").to_rgba(speeds)
    axes.add_collection(LineCollection(lines[order, :, :2], colors=colours[order], linewidths=0.6, capstyle="round"))
    axes.margins(0.06, 0.02)
    axes.autoscale_view()
    axes.set_title("Streamlines at the peak")


def draw_curves(panels, table, beat, metre, pascal):
    with table.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    rows = [row for row in rows if float(row["time"]) > float(rows[-1]["time"]) - 1.0001 * beat.period]
    columns = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
    flow, pressure, *pores = panels
    for name in ("inflow", *(name for name in columns if name.startswith("outflow "))):
        flow.plot(columns["time"], columns[name] * 1e6 / metre**3, label=name, color="k" if name == "inflow" else None)
    flow.set(xlabel="time (s)", ylabel="flow (ml/s)", title="Flow over the beat")
    pressure.plot(columns["time"], columns["inlet pressure"] / pascal / MMHG, color="k")
    pressure.set(xlabel="time (s)", ylabel="pressure (mmHg)", title="Pressure at the inlet")
    for axes in (flow, pressure):
        axes.axvline(beat.peak.time, color="0.6", linestyle=":")
    flow.legend(frameon=False, fontsize="small")
    for axes in pores:
        draw_profiles(axes, beat, pascal)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)


def draw_profiles(pores, beat, pascal):
    # The points crowd towards the faces, where a tight wall has its layers.
    zeta = -np.cos(np.linspace(0, np.pi, 161))
    for (time, modes), colour in zip(
        beat.profiles.values(), colormaps["plasma"](np.linspace(0, 0.85, PROFILES)), strict=False
    ):
        profile = np.polynomial.legendre.legval(zeta, modes) / pascal / MMHG
        pores.plot((zeta + 1) / 2, profile, color=colour, label=f"{time:.2f} s")
    pores.set(xlabel="depth, over the thickness", ylabel="pore pressure (mmHg)", title="Through the wall (median)")
    pores.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
