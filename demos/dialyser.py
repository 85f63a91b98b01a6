"""One hollow fibre of a dialyser, in SI units: blood inside, and dialysate in counter-current round it.

Urea diffuses through the wall. Albumin stays in the blood, and its osmotic pressure holds water back. Water filters
out where the blood comes in, and back where the dialysate does. The figures are for a module of 10,000 such fibres.
"""

from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.meshing import layers, write_fibres
from firedrake_poroshell.plotting import gathered, values_at

RADIUS, LENGTH, THICKNESS, FIBRES = 1e-4, 0.2, 2e-5, 10_000
ML_PER_MINUTE = 1e-6 / 60 / FIBRES
ALBUMIN, RT = 0.6, 2578.0
"""In mol/m³, and in J/mol at 37 °C."""


def dialyser(mesh, blood_flow, dialysate_flow):
    lumen, jacket = ps.subdomain(mesh, "lumen"), ps.subdomain(mesh, "jacket")
    blood = ps.Stokes(lumen, 3e-3, [ps.FlowRate("inlet", blood_flow), ps.Pressure("outlet", 1500.0)])
    ports = [ps.FlowRate("jacket_inlet", dialysate_flow), ps.Pressure("jacket_outlet", 0.0)]
    dialysate = ps.Stokes(jacket, 7e-4, [*ports, ps.NoSlip("casing")])
    surface = ps.Midsurface.from_boundary(lumen, "wall")
    # So slender a fibre would sag under the least side load. Its neighbours hold it.
    supports = [ps.Clamped("on_boundary"), ps.Foundation(stiffness=1e10)]
    shell = ps.NaghdiShell(surface, THICKNESS, ps.Elastic(2e8, 0.3), bcs=supports, degree=3)
    wall = ps.BiotShell(shell, ps.Pores(biot=0.9, storage=1e-9, permeability=3e-18, viscosity=7e-4))
    flow = ps.FluidShell(blood, wall, outer=dialysate)

    def feeds(concentration):
        return [ps.Concentration("inlet", concentration), ps.Concentration("jacket_inlet", 0.0)]

    urea = ps.Solute(flow, {"inner": 8e-10, "outer": 1.8e-9}, 3e-10, bcs=feeds(20.0), name="urea")
    return ps.Solute(urea, 9e-11, reflection=1.0, bcs=feeds(ALBUMIN), osmosis=RT, name="albumin")


def round_the_axis(function):
    """The distinct z and radii of the vertices, and a field's mean on each such ring. They are on the first rank."""
    mesh = function.function_space().mesh()
    corners = np.eye(4)[:, 1:]
    points = gathered(mesh, values_at(mesh.coordinates, corners)).reshape(-1, 3)
    values = gathered(mesh, values_at(function, corners)).ravel()
    places = np.column_stack([points[:, 2] / LENGTH, np.hypot(points[:, 0], points[:, 1]) / RADIUS]).round(6)
    rings, ring = np.unique(places, axis=0, return_inverse=True)
    return *rings.T, np.bincount(ring.ravel(), values) / np.bincount(ring.ravel())


def draw(state, path):
    """Call on every rank. The first one draws."""
    stations = np.linspace(0.02, 0.98, 25)
    points = [(RADIUS, 0, z * LENGTH) for z in stations]
    seepage = 1e6 * np.array([state.probe("darcy_flux", point)[0] for point in points])
    profiles = {z: state.wall_profile((RADIUS, 0, z * LENGTH), species="urea") for z in (0.1, 0.5, 0.9)}
    sides = [round_the_axis(state[name]) for name in ("urea", "outer_urea")]
    if state.model.comm.rank > 0:
        return
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplot_mosaic([["urea", "urea"], ["seepage", "wall"]])
    for z, radius, urea in sides:
        filled = axes["urea"].tricontourf(z, radius, urea.clip(0, 20), np.linspace(0, 20.001, 21))
    figure.colorbar(filled, ticks=range(0, 21, 5), label="urea, mol/m³")
    axes["urea"].axhline(1, color="white", linewidth=3)
    axes["urea"].text(0.03, 0.3, "blood →")
    axes["urea"].text(0.97, 1.4, "← dialysate", color="white", ha="right")
    axes["urea"].set(xlabel="z / length", ylabel="r / radius", title="Urea on both sides of the wall")
    for sign, label in ((1, "filtration"), (-1, "back-filtration")):
        axes["seepage"].fill_between(stations, seepage, where=sign * seepage > 0, interpolate=True, label=label)
    axes["seepage"].set(xlabel="z / length", ylabel="outward seepage, µm/s", title="Water through the wall")
    for z, (depths, urea) in profiles.items():
        axes["wall"].plot(1e6 * depths, urea, label=f"z / length = {z}")
    axes["wall"].set(xlabel="µm from the midsurface, outwards", ylabel="urea, mol/m³", title="Urea in the wall")
    for name in ("seepage", "wall"):
        axes[name].legend()
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--blood", type=float, default=300, help="the module's flow of blood, in mL/min")
    parser.add_argument("--dialysate", type=float, default=500, help="that of dialysate")
    parser.add_argument("--around", type=int, default=12, help="cells round the fibre")
    parser.add_argument("--along", type=int, default=16, help="cells along it")
    parser.add_argument("--output", type=Path, default=Path("results/dialyser"), help="folder for the files")
    arguments = parse(parser, argv)
    arguments.output.mkdir(parents=True, exist_ok=True)
    stations = LENGTH * (1 - np.cos(np.linspace(0, np.pi, arguments.along + 1))) / 2
    shape = {"around": arguments.around, "inside": layers(0.06, 0.3), "outside": layers(0.08, 0.3), "casing": 1.7}
    mesh = ps.read_mesh(write_fibres(arguments.output / "fibre.msh", stations, RADIUS, **shape))
    model = dialyser(mesh, arguments.blood * ML_PER_MINUTE, arguments.dialysate * ML_PER_MINUTE)
    state = ps.StaticSolver(model).solve()
    figures = {
        "Urea's clearance, mL/min": state.clearance("inlet", "outlet", species="urea") / ML_PER_MINUTE,
        "Net filtration, mL/min": state.flux("wall") / ML_PER_MINUTE,
        "Transmembrane pressure, Pa": state.transmembrane_pressure,
    }
    for label, value in figures.items():
        PETSc.Sys.Print(f"{label}: {value:.4g}")
    ps.write_vtk(state, arguments.output, overwrite=True)
    draw(state, arguments.output / "dialyser.png")
    PETSc.Sys.Print(f"The ParaView files and dialyser.png are in {arguments.output}.")
    return state


if __name__ == "__main__":
    main()
