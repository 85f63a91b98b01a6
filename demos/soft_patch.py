"""Find a soft patch in an artery's wall from its swelling, with firedrake.adjoint. SI units.

The measurements are made up: the radial displacement of half a tube at 180 points, from a mesh twice as fine, with
noise. The unknown is the logarithm of Young's modulus at every vertex. Each gradient takes one further solve.
"""

from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, minimize, pause_annotation
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

RADIUS, LENGTH, THICKNESS, YOUNG, PULSE = 4e-3, 24e-3, 4e-4, 1e6, 2e3
AROUND = np.pi * RADIUS
CENTRE, WIDTH, LOSS = (14e-3, 5.5e-3), 2.5e-3, 0.5
"""The patch, along and around the tube, and the share of the stiffness that its middle has lost."""


def unrolled(cells):
    return fd.RectangleMesh(2 * cells, cells, LENGTH, AROUND, diagonal="crossed")


def patch(along, around, exp=np.exp):
    return YOUNG * (1 - LOSS * exp(-((along - CENTRE[0]) ** 2 + (around - CENTRE[1]) ** 2) / (2 * WIDTH**2)))


def swelling(plane, young, points):
    surface = ps.Midsurface.from_chart(
        plane, lambda z, s: (RADIUS * fd.sin(s / RADIUS), RADIUS * fd.cos(s / RADIUS), z)
    )
    bcs = [ps.Clamped([1, 2]), ps.Symmetry([3, 4], (1, 0, 0))]
    shell = ps.NaghdiShell(surface, THICKNESS, ps.Elastic(young, 0.45), pressure=PULSE, bcs=bcs, degree=2)
    state = ps.StaticSolver(shell).solve()
    return [state.probe("displacement", (z, s)) @ (np.sin(s / RADIUS), np.cos(s / RADIUS), 0) for z, s in points]


def grid(along, around):
    return np.stack(np.meshgrid(along * LENGTH, around * AROUND), axis=2)


def draw(path, points, measured, places, found):
    axes = (figure := Figure(figsize=(12, 2.9), layout="constrained")).subplots(1, 3, sharey=True)
    dots = axes[0].scatter(*1e3 * points.T, c=1e6 * measured, cmap="magma", s=60)
    figure.colorbar(dots, ax=axes[0], label="µm")
    for own, young in zip(axes[1:], (found, patch(*places.T).T), strict=True):
        filled = own.contourf(*1e3 * places.transpose(2, 0, 1), young / 1e6, np.linspace(0.45, 1.1, 14), extend="both")
    figure.colorbar(filled, ax=axes[1:], label="MPa")
    for own, title in zip(axes, ("Measured swelling", "Young's modulus, found", "Young's modulus, true"), strict=True):
        own.set(title=title, xlabel="along, mm", aspect="equal", xlim=(0, 1e3 * LENGTH), ylim=(0, 1e3 * AROUND))
    axes[0].set_ylabel("around, mm")
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cells", type=int, default=8, help="around the half tube")
    parser.add_argument("--noise", type=float, default=0.02, help="as a share of the mean swelling")
    parser.add_argument("--smoothing", type=float, default=30, help="the weight of the modulus's roughness")
    parser.add_argument("--output", type=Path, default=Path("results/soft_patch"), help="folder for the picture")
    arguments = parse(parser, argv)
    points = grid(np.linspace(0.08, 0.92, 18), np.linspace(0.05, 0.95, 10)).reshape(-1, 2)
    fine = unrolled(2 * arguments.cells)
    exact = np.array(swelling(fine, patch(*fd.SpatialCoordinate(fine), fd.exp), points))
    error = arguments.noise * np.abs(exact).mean()
    measured = exact + error * np.random.default_rng(0).normal(size=len(exact))

    plane = unrolled(arguments.cells)
    logarithm = fd.Function(fd.FunctionSpace(plane, "CG", 1))
    continue_annotation()
    computed = swelling(plane, YOUNG * fd.exp(logarithm), points)
    misfit = sum(((own - given) / error) ** 2 for own, given in zip(computed, measured.tolist(), strict=True))
    roughness = fd.assemble(fd.inner(fd.grad(logarithm), fd.grad(logarithm)) * fd.dx)
    # SciPy needs the gradient in the nodal values, which "l2" gives.
    control = Control(logarithm, riesz_map="l2")
    reduced = ReducedFunctional((misfit + arguments.smoothing * roughness) / len(points), control)
    pause_annotation()
    best = minimize(reduced, method="L-BFGS-B", options={"ftol": 1e-5})

    places = grid(np.linspace(0, 1, 97), np.linspace(0, 1, 51))
    found = YOUNG * np.exp(fd.PointEvaluator(plane, places.reshape(-1, 2)).evaluate(best)).reshape(places.shape[:2])
    softest = places.reshape(-1, 2)[found.argmin()]
    left = np.array(swelling(plane, YOUNG * fd.exp(best), points)) - measured
    PETSc.Sys.Print(
        f"The softest place has {found.min() / 1e6:.2f} MPa, at {1e3 * softest[0]:.1f} mm along and "
        f"{1e3 * softest[1]:.1f} mm around. The truth is {patch(*CENTRE) / 1e6:.2f} MPa, at {1e3 * CENTRE[0]:g} and "
        f"{1e3 * CENTRE[1]:g}.\nThe misfit is {np.sqrt(np.mean(left**2)) / error:.2f} times the noise."
    )
    if plane.comm.rank == 0:
        arguments.output.mkdir(parents=True, exist_ok=True)
        draw(arguments.output / "soft_patch.png", points, measured, places, found)
    return places, found


if __name__ == "__main__":
    main()
