"""Schur complements: their action, sparse stand-ins for them, and their extreme eigenvalues.

Each has the sign that makes it positive: S_i = sign K_ii + K_ip S_p⁻¹ K_pi, where block p is eliminated first.
"""

from collections.abc import Callable, Mapping

import numpy as np
from firedrake.petsc import PETSc

from .core.blocks import Blocks
from .core.formats import block_diagonal
from .core.garbage import OwnedByPETSc
from .core.inner import InnerSolver

Action = Callable[[PETSc.Vec, PETSc.Vec], None]

SPARSE_STAND_INS = ("identity", "selfp", "user")
STAND_INS = (*SPARSE_STAND_INS, "surrogate", "model")
GAMMA = 1e4

# CG is the Lanczos process. The unpreconditioned norm would depend on the units of each block.
ESTIMATOR = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-10, "ksp_max_it": 40, "pc_type": "mat"}
# Lanczos approaches the largest eigenvalue from below, and too long a step diverges.
UNCONVERGED_MARGIN = 1.05


class _Shell(OwnedByPETSc):
    def __init__(self, action: Action) -> None:
        self.action = action

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.action(x, y)


def shell_matrix(action: Action, like: PETSc.Vec) -> PETSc.Mat:
    """A square matrix known only by its action."""
    matrix = PETSc.Mat().createPython((like.getSizes(),) * 2, _Shell(action), comm=like.comm)
    matrix.setUp()
    return matrix


def signed_diagonal_block(blocks: Blocks, i: int, sign: int) -> PETSc.Mat:
    """sign K_ii, with the fixed rows made positive."""
    signs = blocks.vector(i)
    signs.set(sign)
    signs.array[blocks.fixed[i]] = np.sign(blocks.fixed_diagonal[i])
    matrix = blocks[i, i].copy()
    matrix.diagonalScale(L=signs)
    return matrix


def exact(blocks: Blocks, i: int, sign: int, parent: int, solve_parent: Action) -> PETSc.Mat:
    """S_i as a matrix-free operator."""
    diagonal, lower, upper = signed_diagonal_block(blocks, i, sign), blocks[i, parent], blocks[parent, i]
    load, response = blocks.vector(parent), blocks.vector(parent)

    def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
        upper.mult(x, load)
        solve_parent(load, response)
        diagonal.mult(x, y)
        lower.multAdd(response, y, y)

    return shell_matrix(action, blocks.vector(i))


def stand_in(kind: str, blocks: Blocks, i: int, sign: int, parent: int, parent_matrix: PETSc.Mat) -> PETSc.Mat:
    """One of the `SPARSE_STAND_INS` for S_i. `parent_matrix` is S_p or its stand-in."""
    if kind == "user":
        return _from_user(blocks, i)
    if kind == "identity":
        ones = blocks.vector(i)
        ones.set(1)
        matrix = diagonal_matrix(ones)
    else:
        weights = parent_matrix.getDiagonal()
        # PETSc leaves zeros alone, so the multipliers of a leading saddle point drop out.
        weights.reciprocal()
        upper = blocks[parent, i].copy()
        upper.diagonalScale(L=weights)
        matrix = blocks[i, parent].matMult(upper)
        matrix.axpy(1, signed_diagonal_block(blocks, i, sign), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    blocks.annotate(i, matrix)
    return matrix


def penalty(blocks: Blocks, i: int, kind: str, gamma: float) -> PETSc.Vec:
    """D = diag(C + W/γ) for block i, with one of the `SPARSE_STAND_INS` as W."""
    diagonal = stand_in(kind, blocks, i, -1, 0, blocks[0, 0]).getDiagonal()
    diagonal.aypx(1 / gamma, signed_diagonal_block(blocks, i, -1).getDiagonal())
    return diagonal


def augmented(blocks: Blocks, weights: Mapping[int, PETSc.Vec]) -> PETSc.Mat:
    """A plus BᵀD⁻¹B for some blocks, given each one's D⁻¹."""
    matrix = blocks[0, 0]
    for i, weight in weights.items():
        weighted = blocks[i, 0].copy()
        weighted.diagonalScale(L=weight)
        term = blocks[0, i].matMult(weighted)
        term.axpy(1, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        matrix = term
    blocks.annotate(0, matrix)
    return matrix


def diagonal_matrix(diagonal: PETSc.Vec) -> PETSc.Mat:
    matrix = PETSc.Mat().createAIJ((diagonal.getSizes(),) * 2, nnz=(1, 0), comm=diagonal.comm)
    matrix.setDiagonal(diagonal)
    return matrix


def _from_user(blocks: Blocks, i: int) -> PETSc.Mat:
    operators = [blocks.fields.operator(field) for field in blocks.groups[i]]
    if len(operators) == 1:
        return operators[0]
    matrix = block_diagonal(operators)
    blocks.annotate(i, matrix)
    return matrix


def extreme_eigenvalues(
    estimator: InnerSolver, operator: Action, inverse: Action, start: PETSc.Vec
) -> tuple[float, float]:
    """Estimates of the least and greatest eigenvalue of `inverse` times `operator`, both symmetric and positive."""
    estimator.ksp.setComputeSingularValues(True)
    estimator.set_operators(shell_matrix(operator, start), shell_matrix(inverse, start))
    estimator.solve(start, start.duplicate())
    greatest, least = estimator.ksp.computeExtremeSingularValues()
    return least, greatest * (1 if estimator.ksp.is_converged else UNCONVERGED_MARGIN)
