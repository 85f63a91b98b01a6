"""A membrane that sags onto a paraboloid: the first test of Khenfer's thesis, against its exact solution.

scripts/run python demos/contact_membrane.py [--levels 2 3 4 5] [--method active_set] [--picture membrane.png]
"""

import math

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from scipy.optimize import brentq

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.plotting import triangles

# Outside the contact zone u = r² − 1 − 4a² ln r, which meets the obstacle 0.3 − r² at r = a with the same slope.
RADIUS = brentq(lambda a: 2 * a**2 - 1.3 - 4 * a**2 * math.log(a), 0.1, 0.9)
PRESSURE = 8.0


def exact(mesh):
    x = fd.SpatialCoordinate(mesh)
    squared = fd.dot(x, x)
    outside = squared - 1 - 2 * RADIUS**2 * fd.ln(fd.max_value(squared, RADIUS**2))
    return fd.conditional(squared < RADIUS**2, 0.3 - squared, outside)


def solver_for(level, element, **options):
    """The mesh is a polygon, so its edge takes the exact values: zero there would limit P2 to the order of P1."""
    mesh = fd.UnitDiskMesh(level)
    bcs = [ps.Clamped("on_boundary", displacement=exact(mesh))]
    membrane = ps.Membrane(mesh, tension=1.0, load=-4.0, bcs=bcs, element=element)
    return ps.ContactSolver(membrane, ps.Obstacle(lambda x, y, z: z - (0.3 - x**2 - y**2)), **options)


def solve(level, element, **options):
    return solver_for(level, element, **options).solve()


def errors_of(state):
    mesh = state.model.mesh
    error, dx = state.displacement - exact(mesh), fd.dx(degree=8)
    return {
        "L2": math.sqrt(fd.assemble(error**2 * dx)),
        "H1": math.sqrt(fd.assemble(fd.grad(error) ** 2 * dx)),
        "force": abs(state.contact_force / (PRESSURE * math.pi * RADIUS**2) - 1),
        "radius": math.sqrt(state.contact_area / math.pi),
        "solves": state.iterations,
    }


def draw(states, path):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for element, state in states.items():
        radii = np.linalg.norm(triangles(state.model.mesh.coordinates, 1), axis=2)
        left.plot(radii.ravel(), triangles(state.displacement, 1).ravel(), ".", markersize=2, label=element)
        pressure = triangles(state.contact_pressure, 1).mean(axis=1)
        right.plot(radii.mean(axis=1), pressure.ravel(), ".", markersize=2, label=element)
    r = np.linspace(0, 0.8)
    left.plot(r, 0.3 - r**2, "k", linewidth=0.7, label="obstacle")
    right.plot([0, RADIUS, RADIUS, 1], [PRESSURE, PRESSURE, 0, 0], "k", linewidth=0.7, label="exact")
    for axes, title in [(left, "Displacement"), (right, "Contact pressure")]:
        axes.set(title=title, xlabel="r")
        axes.legend(markerscale=4)
    if fd.COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=80)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--levels", type=int, nargs="+", default=[2, 3, 4, 5], help="refinements of 8 triangles")
    parser.add_argument("--method", default="interior_point")
    parser.add_argument("--picture", help="draw the finest solutions into this file")
    args = parse(parser, argv)

    results, states = {}, {}
    columns = ["Element", "Triangles", "Solves", "L² error", "H¹ error", "Error in force", "Contact radius"]
    PETSc.Sys.Print("| " + " | ".join(columns) + " |\n" + "| --- " * len(columns) + "|")
    for element in ("P1B-P0", "P2-P1"):
        rows = []
        for level in args.levels:
            states[element] = solve(level, element, method=args.method)
            rows.append(row := errors_of(states[element]))
            PETSc.Sys.Print(
                f"| {element} | {8 * 4**level} | {row['solves']} | {row['L2']:.2e} | {row['H1']:.2e} "
                f"| {row['force']:.1e} | {row['radius']:.4f} |"
            )
        results[element] = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    if len(set(args.levels)) > 1:
        for element, result in results.items():
            for norm in ("L2", "H1"):
                result[f"{norm} rate"] = rate = -np.polyfit(args.levels, np.log2(result[norm]), 1)[0]
                PETSc.Sys.Print(f"{element}: {norm} rate {rate:.2f}")
    if args.picture:
        draw(states, args.picture)
    return results


if __name__ == "__main__":
    main()
