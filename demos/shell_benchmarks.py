"""The standard shell benchmarks, against their published values.

scripts/run python demos/shell_benchmarks.py [--cells 16] [--degree 3] [--picture shells.png]
"""

import math
import warnings
from collections import namedtuple
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

# The sides of the unit square, as Firedrake numbers them.
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4
EX, EY, EZ = np.eye(3)


def square(cells, grade=lambda s: s):
    """The unit square, with both coordinates of its nodes moved by a map of [0, 1] onto itself."""
    mesh = fd.UnitSquareMesh(cells, cells)
    mesh.coordinates.dat.data[:] = grade(mesh.coordinates.dat.data_ro)
    return mesh


def scordelis_lo(shell_type, cells, **options):
    """A quarter of a cylindrical roof under its own weight. Returns the shell, a point, and a direction there."""
    half_angle = math.radians(40)
    surface = ps.Midsurface.from_chart(
        square(cells), lambda s, t: (25 * s, 25 * fd.sin(half_angle * t), 25 * fd.cos(half_angle * t))
    )
    bcs = [ps.Symmetry(LEFT, EX), ps.Diaphragm(RIGHT, EX), ps.Symmetry(BOTTOM, EY)]
    shell = shell_type(surface, 0.25, ps.Elastic(4.32e8, 0.0), load=(0, 0, -90), bcs=bcs, **options)
    return shell, (0, 1), -EZ


def pinched_cylinder(shell_type, cells, **options):
    """An eighth of a cylinder between diaphragms, which takes a quarter of one force."""
    surface = ps.Midsurface.from_chart(
        square(cells, lambda s: s**2),
        lambda s, t: (300 * s, 300 * fd.sin(fd.pi / 2 * t), 300 * fd.cos(fd.pi / 2 * t)),
    )
    bcs = [ps.Symmetry(LEFT, EX), ps.Diaphragm(RIGHT, EX), ps.Symmetry(BOTTOM, EY), ps.Symmetry(TOP, EZ)]
    bcs.append(ps.PointForce((0, 0, 300), (0, 0, -0.25)))
    return shell_type(surface, 3.0, ps.Elastic(3e6, 0.3), bcs=bcs, **options), (0, 0), -EZ


def pinched_hemisphere(shell_type, cells, **options):
    """A quarter of a hemisphere with no hole. Nothing holds it along z, and the solver removes that motion."""

    def chart(s, t):
        # The corner s = t = 0 is the pole, and the sides s = 1 and t = 1 make up the equator.
        x, y = s * fd.sqrt(1 - t**2 / 2), t * fd.sqrt(1 - s**2 / 2)
        return tuple(10 * part / (1 + x**2 + y**2) for part in (2 * x, 2 * y, 1 - x**2 - y**2))

    surface = ps.Midsurface.from_chart(square(cells), chart)
    bcs = [ps.Symmetry(LEFT, EX), ps.Symmetry(BOTTOM, EY)]
    bcs += [ps.PointForce((10, 0, 0), (1, 0, 0)), ps.PointForce((0, 10, 0), (0, -1, 0))]
    return shell_type(surface, 0.04, ps.Elastic(6.825e7, 0.3), bcs=bcs, **options), (10, 0, 0), EX


def partly_clamped_hypar(thickness, shell_type, cells, **options):
    """Half of a hyperbolic paraboloid, clamped along one side, under its own weight."""
    surface = ps.Midsurface.from_chart(square(cells), lambda s, t: (s - 0.5, t / 2, (s - 0.5) ** 2 - t**2 / 4))
    bcs = [ps.Clamped(LEFT), ps.Symmetry(BOTTOM, EY)]
    shell = shell_type(surface, thickness, ps.Elastic(2e11, 0.3), load=(0, 0, -8000 * thickness), bcs=bcs, **options)
    return shell, (1, 0), -EZ


def hyperboloid(thickness, shell_type, cells, **options):
    """An eighth of a hyperboloid with free ends, under a pressure that varies round it."""

    def chart(s, t):
        radius = fd.sqrt(1 + s**2)
        return s, radius * fd.sin(fd.pi / 2 * t), radius * fd.cos(fd.pi / 2 * t)

    surface = ps.Midsurface.from_chart(square(cells), chart)
    _, y, z = surface.x
    pressure = fd.Constant(1e4 * thickness**3) * (z**2 - y**2) / (z**2 + y**2)
    bcs = [ps.Symmetry(LEFT, EX), ps.Symmetry(BOTTOM, EY), ps.Symmetry(TOP, EZ)]
    options |= {"pressure": pressure, "shear_factor": 5 / 6, "bcs": bcs}
    return shell_type(surface, thickness, ps.Elastic(2.85e4, 0.3), **options), (0, 0), EZ


def clamped_hypar(rise, shell_type, cells, **options):
    """The hyperbolic paraboloid of Dang's thesis, over a square that stands on its corner."""
    reach, rise = 50 * math.sqrt(2), fd.Constant(rise / 50**2)

    def chart(s, t):
        x, y = reach * (s - t), reach * (s + t - 1)
        return x, y, rise * (x**2 - y**2)

    surface = ps.Midsurface.from_chart(square(cells, lambda s: (1 - np.cos(np.pi * s)) / 2), chart)
    bcs = [ps.Clamped("on_boundary")]
    shell = shell_type(surface, 0.8, ps.Elastic(2.85e4, 0.4), load=(0, 0, -0.01), bcs=bcs, **options)
    return shell, (0.5, 0.5), -EZ


Case = namedtuple("Case", "build naghdi koiter")  # The last two are the published displacements, if there are any.
CASES = {
    "Scordelis-Lo roof": Case(scordelis_lo, 0.30202, 0.3006),
    "pinched cylinder": Case(pinched_cylinder, None, 1.82488e-5),
    "pinched hemisphere": Case(pinched_hemisphere, 0.0924, 0.0924),
    "partly clamped hypar, e = 1e-2": Case(partial(partly_clamped_hypar, 1e-2), 9.3355e-5, 9.3355e-5),
    "partly clamped hypar, e = 1e-3": Case(partial(partly_clamped_hypar, 1e-3), 6.3941e-3, 6.3941e-3),
    "partly clamped hypar, e = 1e-4": Case(partial(partly_clamped_hypar, 1e-4), 5.2988e-1, 5.2988e-1),
    "hyperboloid, e = 0.1": Case(partial(hyperboloid, 0.1), 0.18954566, 0.1856305),
    "hyperboloid, e = 0.01": Case(partial(hyperboloid, 0.01), 0.15046617, 0.1502913),
    "hyperboloid, e = 0.001": Case(partial(hyperboloid, 0.001), 0.1498902, 0.1498749),
    "clamped hypar": Case(partial(clamped_hypar, 10), 0.00427286, None),
    "clamped hypar, half the rise": Case(partial(clamped_hypar, 5), 0.02483891, None),
}
SHELLS = {"naghdi": ps.NaghdiShell, "koiter": ps.KoiterShell}


def solve(name, theory, cells, **options):
    """A case's state, and the displacement that the literature quotes."""
    shell, point, direction = CASES[name].build(SHELLS[theory], cells, **options)
    with warnings.catch_warnings():
        # The published values are those of the linear theory, however far the shell moves.
        warnings.filterwarnings("ignore", "The displacement is beyond")
        state = ps.StaticSolver(shell).solve()
    return state, float(state.probe("displacement", point) @ direction)


def draw(states, path):
    figure = Figure(figsize=(13, 7), layout="constrained")
    for i, (name, state) in enumerate(states.items()):
        ps.plot_shell(state, "displacement", axes=figure.add_subplot(2, 3, i + 1, projection="3d", title=name, azim=55))
    if fd.COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=80)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cells", type=int, default=16, help="cells along each side of the chart")
    parser.add_argument("--degree", type=int, default=3)
    parser.add_argument("--picture", help="draw the deformed shells into this file")
    args = parse(parser, argv)

    errors, states = {}, {}
    PETSc.Sys.Print("| Case | Shell | Unknowns | Computed | Reference | Error |\n" + "| --- " * 6 + "|")
    for name, case in CASES.items():
        for theory in SHELLS:
            if (reference := getattr(case, theory)) is not None:
                state, value = solve(name, theory, args.cells, degree=args.degree)
                errors[name, theory] = error = value / reference - 1
                states.setdefault(name.split(",")[0], state)
                row = [name, theory.title(), state.unknowns, f"{value:.6g}", reference, f"{error:+.2%}"]
                PETSc.Sys.Print("| " + " | ".join(map(str, row)) + " |")
    if args.picture:
        draw(states, args.picture)
    return errors


if __name__ == "__main__":
    main()
