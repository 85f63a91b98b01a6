"""Water injected into a fracture in porous rock, with the boundary conditions of the 2018 Stokes–Biot note.

scripts/run python demos/fracture_injection.py [--size 0.04] [--until 300] [--picture fracture.png]

Units are m, s and kPa.
"""

import tempfile
from pathlib import Path

import firedrake as fd
import gmsh
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.plotting import triangles

REACH, HALF_WIDTH, SPEED, FAR_PRESSURE = 0.7, 0.05, 10.0, 1000.0


def write_mesh(path, size):
    """The rectangle (0, 1) × (−1, 1), which half an ellipse enters from the left."""
    gmsh.initialize(argv=[], readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    corners = [(0, -HALF_WIDTH), (0, -1), (1, -1), (1, 1), (0, 1), (0, HALF_WIDTH)]
    points = [occ.addPoint(x, y, 0, size * (0.4 if abs(y) < 1 else 2)) for x, y in corners]
    tip, centre = occ.addPoint(REACH, 0, 0, size / 8), occ.addPoint(0, 0, 0)
    sides = [occ.addLine(points[i], points[i + 1]) for i in range(5)]
    walls = [occ.addEllipseArc(end, centre, tip, tip) for end in (points[0], points[-1])]
    inlet = occ.addLine(points[0], points[-1])
    rock, water = (occ.addPlaneSurface([occ.addCurveLoop([*rest, *walls[::-1]])]) for rest in (sides, [inlet]))
    occ.synchronize()
    for name, curves in {"inlet": [inlet], "walls": walls, "left": sides[::4], "far": sides[1:4]}.items():
        gmsh.model.addPhysicalGroup(1, curves, name=name)
    gmsh.model.addPhysicalGroup(2, [rock], name="rock")
    gmsh.model.addPhysicalGroup(2, [water], name="fracture")
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


def build(mesh):
    fluid = ps.Stokes(ps.subdomain(mesh, "fracture"), viscosity=1e-6, bcs=[ps.Velocity("inlet", (SPEED, 0))])
    rock = ps.Biot(
        ps.subdomain(mesh, "rock"),
        ps.Elastic(young=1e7, poisson=0.2),
        ps.Pores(biot=1, storage=6.89e-2, permeability=np.diag([200e-12, 50e-12]), viscosity=1e-6),
        bcs=[ps.Roller("far")],
        drainage={"far": ps.Drained(FAR_PRESSURE)},
    )
    return ps.StokesBiot(fluid, rock, slip=1.0)


def draw(state, path):
    def sampled(name):
        field = state[name]
        values = triangles(field, 1).mean(axis=1)
        colours = np.linalg.norm(values, axis=1) if field.ufl_shape else values[:, 0]
        return triangles(field.function_space().mesh().coordinates, 1), colours

    panels = {
        "pressure (kPa)": [sampled("pore_pressure"), sampled("pressure")],
        "|Darcy flux| (m/s)": [sampled("darcy_flux")],
        "|displacement| (m)": [sampled("displacement")],
    }
    if fd.COMM_WORLD.rank == 0:
        figure = Figure(figsize=(9, 4.2), layout="constrained")
        for axes, (title, parts) in zip(figure.subplots(1, 3), panels.items(), strict=True):
            points, colours = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
            cells = axes.add_collection(PolyCollection(points, array=colours, antialiased=False, linewidth=0))
            cells.set_clim(colours.min(), np.percentile(colours, 98))
            axes.set(title=title, xlim=(0, 1), ylim=(-1, 1), aspect=1, xticks=[0, 1], yticks=[-1, 0, 1])
            figure.colorbar(cells, ax=axes, shrink=0.8, extend="max")
        figure.savefig(path, dpi=80)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--size", type=float, default=0.03, help="the size of a typical cell")
    parser.add_argument("--dt", type=float, default=5.0)
    parser.add_argument("--until", type=float, default=300.0)
    parser.add_argument("--picture", help="draw the last state into this file")
    args = parse(parser, argv)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fracture.msh"
        if fd.COMM_WORLD.rank == 0:
            write_mesh(path, args.size)
        mesh = ps.read_mesh(path)
    stepper = ps.TimeStepper(build(mesh), args.dt, initial_pressure=FAR_PRESSURE)
    start, times, outflows = stepper.state, [0.0], []

    def record(state):
        times.append(state.time)
        outflows.append(state.seepage("far"))

    end = stepper.run(until=args.until, callback=record)

    def widening(state):
        rock = state.model.solid
        return -fd.assemble(fd.dot(state.displacement, fd.FacetNormal(rock.mesh)) * rock.skeleton.ds("walls"))

    numbers = {
        "injected": -end.flux("inlet") * args.until,
        "stored in the rock": end.fluid_content - start.fluid_content,
        "stored in the fracture": widening(end) - widening(start),
        "drained": float(np.diff(times) @ outflows),
        "pressure at the inlet": float(end.probe("pressure", (0, 0))),
        "pressure at the tip": float(end.probe("pressure", (REACH, 0))),
    }
    for name, value in numbers.items():
        PETSc.Sys.Print(f"{name:>23}: {value:.6g} {'kPa' if name.startswith('pressure') else 'm²'}")
    if args.picture:
        draw(end, args.picture)
    return numbers


if __name__ == "__main__":
    main()
