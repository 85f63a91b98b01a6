"""A stand-in for a Schur complement: that of a smaller, sparse system, which one factorisation applies.

With A⁻¹ ≈ Z (Zᵀ A Z)⁻¹ Zᵀ + θ diag(A)⁻¹ for a coarse space Z, the Schur complement of [A Bᵀ; B −C] is close to that of

    [Zᵀ A Z    Zᵀ Bᵀ                    ]
    [B Z      −C − θ B diag(A)⁻¹ Bᵀ    ]

on every scale, and whatever the coefficients. A field with no coarse space is kept whole.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from .core.arrays import applied
from .core.base import Preconditioner, supplied
from .core.fields import Fields
from .core.formats import as_aij, block_diagonal
from .core.galerkin import INDEPENDENCE
from .core.inner import InnerSolver
from .core.schur_terms import summed

APPCTX_KEY = "surrogate_split"
COMPLIANCE = 0.7
"""θ. The steps hardly depend on it."""


def surrogate(matrix: PETSc.Mat, fields: Fields, order: Sequence[int]) -> PETSc.Mat:
    """The system on some fields, in that order on each rank. Those with a coarse space are reduced to it."""
    rows, comm = fields.index_set(order), matrix.comm
    whole = matrix.createSubMatrix(rows, rows)
    spaces = [fields.coarse_spaces.get(field) for field in order]
    if not any(spaces):
        return whole
    sizes, columns, others, smoothed, redundant = [fields.index_sets[i].getLocalSize() for i in order], [], [], [], []
    for space, size in zip(spaces, sizes, strict=True):
        columns.append(space.columns if space else _sparse((size, size), size, comm))
        others.append(_sparse(space.columns.local_size, 0, comm) if space else columns[-1])
        smoothed.append(space.smoothed if space else np.zeros(size, dtype=bool))
        redundant.append(space.redundant if space else np.zeros(size, dtype=bool))
    prolongation, is_smoothed = block_diagonal(columns), np.concatenate(smoothed)
    # A product keeps its factors alive, and a copy does not.
    reduced = prolongation.transpose(PETSc.Mat()).matMult(whole.matMult(prolongation)).copy()
    diagonal = reduced.getDiagonal()
    diagonal.array[np.concatenate(redundant)] *= 1 + INDEPENDENCE
    reduced.setDiagonal(diagonal)

    coupling, weights = whole.matMult(block_diagonal(others)), whole.getDiagonal()
    weights.array[:] = is_smoothed / np.sqrt(np.where(is_smoothed, weights.array, 1))
    every = np.arange(*whole.owner_range, dtype=PETSc.IntType)
    coupling.diagonalScale(L=weights)
    coupling = coupling.createSubMatrix(
        PETSc.IS().createGeneral(every[is_smoothed], comm=comm),
        PETSc.IS().createStride(reduced.local_size[0], reduced.owner_range[0], 1, comm=comm),
    )
    correction = coupling.transpose(PETSc.Mat()).matMult(coupling)
    reduced.axpy(-COMPLIANCE, correction, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return reduced


def _sparse(shape: Sequence[int], ones: int, comm: PETSc.Comm) -> PETSc.Mat:
    """The identity if `ones` is its size, and a matrix with no entries if it is 0."""
    starts = np.minimum(np.arange(shape[0] + 1), ones).astype(PETSc.IntType)
    first = comm.tompi4py().scan(shape[1]) - shape[1]
    csr = (starts, np.arange(first, first + ones, dtype=PETSc.IntType), np.ones(ones))
    return PETSc.Mat().createAIJ([(size, None) for size in shape], csr=csr, comm=comm)


def solve_last_rows(solver: InnerSolver, load: np.ndarray) -> np.ndarray:
    """Apply the inverse of the Schur complement on the last of this rank's rows."""
    matrix = solver.ksp.getOperators()[0]
    before = matrix.local_size[0] - len(load)
    return applied(solver.solve, matrix, np.concatenate([np.zeros(before), load]))[before:]


class SurrogateSchur(Preconditioner):
    """The stand-in, for the second split of PETSc's own Schur `fieldsplit`.

    It finds the whole matrix, its `Fields` and the two groups of them in `appctx["surrogate_split"]`.

    Inner solvers:
        surrogate_system_: The smaller system. LU by default.
        surrogate_<name>_: In its place, each of the terms that a model has supplied.

    Raises:
        ValueError: At set-up, if an option is unknown or invalid, or `appctx["surrogate_split"]` is missing.
    """

    name = "surrogate"

    def initialize(self, pc: PETSc.PC) -> None:
        for term in supplied(pc, APPCTX_KEY)[1].terms:
            self.inner_solver(pc, term.name, term.options, is_coarse=term.is_coarse)
        if not self.solvers:
            self.inner_solver(pc, "system")

    def update(self, pc: PETSc.PC) -> None:
        matrix, fields, groups = supplied(pc, APPCTX_KEY)
        self._terms = [(1.0, term, self.solvers[term.name]) for term in fields.terms]
        self._size, self._rows = matrix.local_size[0], fields.index_set(groups[1]).indices - matrix.owner_range[0]
        for _, term, solver in self._terms:
            solver.set_operators(term.matrix)
        if not self._terms:
            self.solvers["system"].set_operators(surrogate(as_aij(matrix), fields, [*groups[0], *groups[1]]))

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._terms:
            load = np.zeros(self._size)
            load[self._rows] = x.array_r
            y.array_w[:] = summed(self._terms, load)[self._rows]
        else:
            y.array_w[:] = solve_last_rows(self.solvers["system"], x.array_r)
