"""A block system in dimensionless unknowns, with its constraints taken out."""

from collections.abc import Mapping
from itertools import combinations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .blocks import BlockMatrix, Vector, block_diagonal, transposed
from .constraints import FieldConstraints


class ScaledSystem:
    """The matrix Tᵀ A T, with ones on the diagonal for constrained values. The unknowns are x = T y + prescribed.

    T drops the constrained values and scales the rest, so that each diagonal entry of A, or for a multiplier that of
    its Schur complement, is about 1. Residual norms and pivots then do not depend on the user's units.

    Attributes:
        matrix: The scaled matrix, laid out like the mixed space of the fields.
        scale: The diagonal of T before any value is dropped.
    """

    def __init__(
        self,
        spaces: Mapping[str, fd.FunctionSpace],
        operator: BlockMatrix,
        constraints: Mapping[str, FieldConstraints],
        mat_type: str = "aij",
    ) -> None:
        self.spaces, self.constraints = spaces, constraints
        self.comm = next(iter(spaces.values())).comm
        blocks = {pair: operator.block(*pair) for pair in combinations(spaces, 2)}
        for name, space in spaces.items():
            diagonal = operator.block(name, name)
            empty = np.zeros((space.dof_dset.size * space.block_size, 1, 1))
            blocks[name, name] = block_diagonal(empty, self.comm) if diagonal is None else diagonal
        blocks = {pair: block for pair, block in blocks.items() if block is not None}
        self.scale = self._choose_scale(blocks)
        ends = np.cumsum([len(self.scale[name]) for name in spaces])
        self.slices = {name: slice(end - len(self.scale[name]), end) for name, end in zip(spaces, ends, strict=True)}

        for (row, column), block in list(blocks.items()):
            blocks[row, column] = self.transform(row, column, block)
            if row != column:
                blocks[column, row] = transposed(blocks[row, column])
        self.diagonal_blocks: dict[str, PETSc.Mat] = {name: blocks[name, name] for name in spaces}
        self._nested = [[blocks.get((row, column)) for column in spaces] for row in spaces]
        self._mat_type = mat_type
        self.matrix = self._join()

    def _join(self) -> PETSc.Mat:
        nest = PETSc.Mat().createNest(self._nested, comm=self.comm)
        if self._mat_type == "nest":
            return nest
        self._nested, self.diagonal_blocks = [], {}
        return nest.convert("aij", PETSc.Mat())

    def _choose_scale(self, blocks: dict[tuple[str, str], PETSc.Mat]) -> Vector:
        size = {name: blocks[name, name].getDiagonal().array_r.copy() for name in self.spaces}
        primal = [name for name in self.spaces if self.comm.allreduce(int((size[name] > 0).sum()))]
        scale = {name: self._nodal_scale(name, size[name]) for name in primal}
        for name in (name for name in self.spaces if name not in primal):
            schur = np.abs(size[name])
            for other in primal:
                if (name, other) in blocks or (other, name) in blocks:
                    block = blocks[name, other].copy() if (name, other) in blocks else transposed(blocks[other, name])
                    weights = block.createVecRight()
                    weights.array_w[:] = scale[other] * self.constraints[other].is_free
                    block.diagonalScale(R=weights)
                    starts, _, values = block.getValuesCSR()
                    schur += np.bincount(np.repeat(np.arange(len(schur)), np.diff(starts)), values**2, len(schur))
                    block.destroy()
            scale[name] = self._nodal_scale(name, schur)
        return scale

    def _nodal_scale(self, name: str, size: np.ndarray) -> np.ndarray:
        """One scale for all components of a node, so that turning the mesh changes nothing."""
        components = self.spaces[name].block_size
        size = np.abs(size).reshape(-1, components).mean(axis=1)
        return np.repeat(1 / np.sqrt(np.where(size > 0, size, 1)), components)

    def transform(self, row: str, column: str, block: PETSc.Mat) -> PETSc.Mat:
        """Tᵀ A T for one block, which is overwritten. A diagonal block gains the ones of the constrained values."""
        left, right = self.constraints[row], self.constraints[column]
        column_scale, row_scale = block.createVecs()
        row_scale.array_w[:] = self.scale[row] * left.is_free
        column_scale.array_w[:] = self.scale[column] * right.is_free
        block.diagonalScale(row_scale, column_scale)
        if right.oblique is not None:
            block = block.matMult(right.oblique)
        if left.oblique is not None:
            block = left.oblique.matMult(block)
        if row == column:
            if left.oblique is None:
                row_scale.array_w[:] = ~left.is_free
                block.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
                block.setDiagonal(row_scale, addv=True)
            else:
                block.axpy(-1, left.oblique, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
                block.shift(1)
        return block

    def add_to_diagonal(self, values: np.ndarray) -> None:
        for block, part in [(b, values[self.slices[n]]) for n, b in self.diagonal_blocks.items()] or [
            (self.matrix, values)
        ]:
            addition = block.createVecLeft()
            addition.array_w[:] = part
            block.setDiagonal(addition, addv=True)

    def _flatten(self, vector: Vector, power: int) -> np.ndarray:
        return np.concatenate(
            [
                vector[name] * self.scale[name] ** power if name in vector else 0 * self.scale[name]
                for name in self.spaces
            ]
        )

    def scaled_load(self, load: Vector) -> np.ndarray:
        """Tᵀ f."""
        return self.free_part(self._flatten(load, 1))

    def scaled_unknowns(self, unknowns: Vector) -> np.ndarray:
        """The unknowns in scaled terms, constrained values included."""
        return self._flatten(unknowns, -1)

    def free_part(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([self.constraints[name].free_part(values[part]) for name, part in self.slices.items()])

    def unknowns(self, values: np.ndarray) -> Vector:
        """T y."""
        values = self.free_part(values)
        return {name: self.scale[name] * values[part] for name, part in self.slices.items()}
