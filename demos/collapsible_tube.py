"""A porous vein that buckles under the pressure round it, and throttles the flow inside, in SI units.

The wall is geometrically exact, and the blood's domain follows it. The liquid outside seeps in through the wall. The
section is slightly oval, so the tube flattens in a known direction, and a quarter of it is enough.
"""

from pathlib import Path

import firedrake as fd
import gmsh
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.plotting import draw_surface, triangles

RADIUS, LENGTH, OVAL, THICKNESS = 4e-3, 48e-3, 0.85, 2e-4
DENSITY, VISCOSITY, DRIVE, SECONDS = 1060.0, 3.5e-3, 2.0, 8.0


def quarter_tube(path, across, along):
    """Its faces are "wall", "inlet", "outlet", and the mirrors "x" and "y"."""
    if fd.COMM_WORLD.rank == 0:
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        section, _ = occ.intersect([(2, occ.addDisk(0, 0, 0, 1, OVAL))], [(2, occ.addRectangle(0, 0, 0, 2, 2))])
        occ.extrude(section, 0, 0, LENGTH / RADIUS, numElements=[along])
        occ.synchronize()
        for _, tag in occ.getEntities(2):
            x, y, z = occ.getCenterOfMass(2, tag)
            end = "inlet" if z < 1e-6 else "outlet" if z > LENGTH / RADIUS - 1e-6 else None
            gmsh.model.addPhysicalGroup(2, [tag], name=end or ("x" if x < 1e-6 else "y" if y < 1e-6 else "wall"))
        gmsh.model.addPhysicalGroup(3, [1], name="blood")
        for name, value in {"MeshSizeMin": 1 / across, "MeshSizeMax": 1 / across, "ScalingFactor": RADIUS}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
        gmsh.finalize()
    fd.COMM_WORLD.barrier()
    return ps.read_mesh(path)


def vein(mesh, outside):
    mirrors = [ps.Symmetry("x", (1, 0, 0)), ps.Symmetry("y", (0, 1, 0))]
    ends = [ps.Pressure("inlet", DRIVE, developed=True), ps.Pressure("outlet", 0, developed=True)]
    blood = ps.NavierStokes(mesh, VISCOSITY, ends + mirrors, density=DENSITY)
    surface, material = ps.Midsurface.from_boundary(mesh, "wall"), ps.Elastic(4e5, 0.45, density=DENSITY)
    supports = [ps.Clamped(["inlet", "outlet"]), *mirrors]
    shell = ps.KoiterShell(surface, THICKNESS, material, pressure=-outside, bcs=supports, nonlinear=True)
    wall = ps.BiotShell(shell, ps.Pores(0.9, 1e-7, 1e-12, VISCOSITY), outer=ps.Drained(outside), thickness_degree=1)
    return ps.FluidShell(blood, wall, moving=True)


def draw(state, history, path):
    wall = state.displacement.function_space().mesh()
    skin = triangles(wall.coordinates) + triangles(state.displacement)
    shear = np.linalg.norm(triangles(state.wall_shear_stress).mean(axis=1), axis=1)
    if wall.comm.rank > 0:
        return
    figure = Figure(figsize=(11, 4), layout="constrained")
    shape, curves = figure.add_subplot(1, 5, (1, 3), projection="3d"), figure.add_subplot(1, 5, (4, 5))
    quarters = np.concatenate([skin * (x, y, 1) for x in (1, -1) for y in (1, -1)])[..., [2, 0, 1]]
    surface = draw_surface(shape, quarters, np.tile(shear, 4), "inferno")
    shape.set_box_aspect(np.ptp(quarters, axis=(0, 1)), zoom=1.75)
    surface.set_clip_on(False)
    shape.view_init(20, -42)
    figure.colorbar(surface, ax=shape, location="bottom", shrink=0.5, label="wall shear stress, Pa")
    pressure, gap, inflow, outflow = history.T
    curves.plot(pressure, gap, label="gap at the middle")
    curves.plot(pressure, np.column_stack([inflow, outflow]), label=["inflow", "outflow"])
    curves.set(xlabel="pressure outside, Pa", ylabel="over that of the open tube", xlim=0)
    curves.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--pressure", type=float, default=25.0, help="outside the tube at the end, in Pa")
    parser.add_argument("--across", type=int, default=4, help="cells on a radius")
    parser.add_argument("--along", type=int, default=32, help="cells along the tube")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--output", type=Path, default=Path("results/collapsible_tube"), help="folder for the files")
    arguments = parse(parser, argv)
    arguments.output.mkdir(parents=True, exist_ok=True)
    mesh, t = quarter_tube(arguments.output / "tube.msh", arguments.across, arguments.along), fd.Constant(0.0)
    model = vein(mesh, arguments.pressure * t / SECONDS)
    start = ps.StaticSolver(model).solve()
    stepper = ps.TimeStepper(model, SECONDS / arguments.steps, t, scheme="bdf2", initial_velocity=start.velocity)
    history = [[0.0, 1.0, 1.0, 1.0]]

    def note(state):
        gap = 1 + state.probe("displacement", (0, OVAL * RADIUS, LENGTH / 2))[1] / (OVAL * RADIUS)
        flows = np.array([-state.flux("inlet"), state.flux("outlet")]) / start.flux("outlet")
        history.append([arguments.pressure * state.time / SECONDS, gap, *flows])
        PETSc.Sys.Print("At {:.1f} Pa: gap {:.3f}, inflow {:.3f}, outflow {:.3f}".format(*history[-1]))

    state = ps.Job(stepper, arguments.output, write_every=5, overwrite=True, progress=False).run(SECONDS, callback=note)
    draw(state, np.array(history), arguments.output / "collapsible_tube.png")
    return start, state, np.array(history)


if __name__ == "__main__":
    main()
