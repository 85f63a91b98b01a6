"""The block preconditioners from petsc4py: the constrained least squares (4.22) to (4.24) of Khenfer's thesis.

A piecewise linear curve y is fitted to noisy samples c, and must pass through a few points: minimise ‖c − G y‖ subject
to E y = d. In the order residual r, curve y, multiplier λ, the system is the tridiagonal [I G 0; Gᵀ 0 Eᵀ; 0 E 0].

    python demos/least_squares.py --knots 100 1000 10000

Flags that are not the demo's go to PETSc. The solver's prefix is `fit_`.
"""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.preconditioners import AugmentedLagrangian, BlockDiagonal, BlockTriangular

METHODS = {
    "triangular": (BlockTriangular, "gmres"),
    "diagonal": (BlockDiagonal, "minres"),
    "augmented": (AugmentedLagrangian, "gmres"),
}
SAMPLES_PER_KNOT = 5
PINS = {0.0: 0.0, 0.3141: 1.2, 0.7183: -0.8, 1.0: 0.0}
"""The points (x, y) that the curve must pass through."""


def samples(knots):
    places = (np.arange(count := SAMPLES_PER_KNOT * knots) + 0.5) / count
    return places, np.sin(2 * np.pi * places) + 0.1 * np.random.default_rng(0).normal(size=count)


def evaluation(places, knots):
    """The matrix that takes the curve's values at its knots to those at some places."""
    matrix = PETSc.Mat().createAIJ((len(places), knots), nnz=(2, 2))
    for row in range(*matrix.owner_range):
        position = places[row] * (knots - 1)
        left = min(int(position), knots - 2)
        matrix.setValues(row, [left, left + 1], [left + 1 - position, position - left])
    matrix.assemble()
    return matrix


def fit(knots, method):
    """The curve's values at its knots, as a Vec, and the number of iterations."""
    places, observed = samples(knots)
    sampling, pinning = evaluation(places, knots), evaluation(list(PINS), knots)
    identity = PETSc.Mat().createAIJ((sampling.sizes[0],) * 2, nnz=1)
    identity.assemble()
    identity.shift(1.0)
    sampling_t, pinning_t = (block.transpose(PETSc.Mat()) for block in (sampling, pinning))
    matrix = PETSc.Mat().createNest([[identity, sampling, None], [sampling_t, None, pinning_t], [None, pinning, None]])
    parts = [observed[slice(*sampling.owner_range)], np.zeros(sampling.local_size[1])]
    parts.append(np.array(list(PINS.values()))[slice(*pinning.owner_range)])
    right = PETSc.Vec().createWithArray(np.concatenate(parts), size=matrix.sizes[0])
    solution = right.duplicate()

    preconditioner, krylov = METHODS[method]
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix("fit_")
    ksp.setOperators(matrix)
    ksp.setType(krylov)
    ksp.setTolerances(rtol=1e-10)
    ksp.setErrorIfNotConverged(True)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(preconditioner())
    ksp.setFromOptions()
    ksp.solve(right, solution)
    curve = sampling.createVecRight()
    curve.array_w[:] = solution.array_r[len(parts[0]) :][: len(parts[1])]
    return curve, ksp.getIterationNumber()


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--knots", type=int, nargs="+", default=[100, 1000, 10000])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parse(parser, argv)
    PETSc.Sys.Print(f"| Knots | {' | '.join(arguments.methods)} |\n" + "| --- " * (len(arguments.methods) + 1) + "|")
    for knots in arguments.knots:
        PETSc.Sys.Print(f"| {knots} | " + " | ".join(str(fit(knots, method)[1]) for method in arguments.methods) + " |")


if __name__ == "__main__":
    main()
