"""A two-level cycle on a given coarse space, which may hold unknowns that no smoother can treat."""

import numpy as np
from firedrake.petsc import PETSc

from .core.base import Preconditioner
from .core.formats import as_aij
from .core.galerkin import CoarseSpace, galerkin
from .core.inner import DIRECT

ATTRIBUTE = "firedrake_poroshell_two_level"
SMOOTHER = {
    "ksp_type": "chebyshev",
    "ksp_max_it": 2,
    "ksp_norm_type": "none",
    "ksp_convergence_test": "skip",
    "pc_type": "sor",
}


class TwoLevel(Preconditioner):
    """Smooths, corrects on the coarse space, and smooths again.

    Inner solvers:
        two_level_smoother_: Chebyshev's iteration on symmetric Gauss–Seidel sweeps.
        two_level_coarse_: The Galerkin product. A symmetric factorisation by default.

    Raises:
        ValueError: At set-up, if an option is unknown or invalid, or the matrix has no `CoarseSpace`.
    """

    name = "two_level"

    def initialize(self, pc: PETSc.PC) -> None:
        self.inner_solver(pc, "smoother", SMOOTHER)
        self.inner_solver(pc, "coarse", {**DIRECT, "pc_type": "cholesky"}, is_coarse=True)

    def update(self, pc: PETSc.PC) -> None:
        given: CoarseSpace | None = pc.getOperators()[1].getAttr(ATTRIBUTE)
        if given is None:
            raise ValueError("TwoLevel needs a CoarseSpace on its matrix, which the preset 'iterative' supplies.")
        matrix, self.columns, self.rows = as_aij(pc.getOperators()[1]), given.columns, np.flatnonzero(given.smoothed)
        rows = PETSc.IS().createGeneral((matrix.owner_range[0] + self.rows).astype(PETSc.IntType), comm=pc.comm)
        coarse, self.image = galerkin(matrix, self.columns, given.redundant, rows)
        self.solvers["coarse"].set_operators(coarse)
        self.block = matrix if rows.size == matrix.size[0] else matrix.createSubMatrix(rows, rows)
        self.solvers["smoother"].set_operators(self.block)
        (self.u, self.force), (self.correction, self.coarse_load) = self.block.createVecs(), coarse.createVecs()

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        smoother, load = self.solvers["smoother"], x.array_r[self.rows]
        self.force.array_w[:] = load
        smoother.ksp.setInitialGuessNonzero(False)
        self._solve("smoother", self.force, self.u)

        self.columns.multTranspose(x, self.coarse_load)
        self.image.multTranspose(self.u, self.correction)
        self.coarse_load.axpy(-1, self.correction)
        self._solve("coarse", self.coarse_load, self.correction)
        self.columns.mult(self.correction, y)

        self.image.mult(self.correction, self.force)
        self.force.array[:] = load - self.force.array_r
        smoother.ksp.setInitialGuessNonzero(smoother.ksp.getType() != "preonly")
        self._solve("smoother", self.force, self.u)
        y.array[self.rows] += self.u.array_r

    def _solve(self, label: str, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Either level may be empty."""
        if load.size:
            self.solvers[label].solve(load, solution)

    def describe(self) -> list[str]:
        fine, coarse = self.columns.size
        return [f"TwoLevel: {coarse} coarse unknowns out of {fine}"]
