"""A block system in dimensionless unknowns, with its constraints taken out."""

import copy
import itertools
from collections.abc import Collection, Mapping, Sequence

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..parallel import anywhere
from ..preconditioners.core.garbage import OwnedByPETSc
from .blocks import BlockMatrix, Vector, is_list_of_modes, zeros
from .constraints import FieldConstraints
from .matrices import add, along_diagonal, block_diagonal, joined, local_matrix, merged, nested, product


class ScaledSystem:
    """The matrix Tᵀ A T, with ones on the diagonal for constrained values. The unknowns are x = T y + prescribed.

    T drops the constrained values and scales the rest, so that each diagonal entry of A, or for a multiplier that of
    its Schur complement, is about 1. Residual norms and pivots then do not depend on the user's units.

    Args:
        mat_type: "aij", "nest", or None for a matrix that only multiplies, and so needs no copy of A.

    Attributes:
        matrix: The scaled matrix, laid out like the mixed space of the fields.
        scale: The diagonal of T before any value is dropped.
        diagonal_blocks: Those of a nest.
        asymmetric: The terms of A that are not symmetric.
    """

    def __init__(
        self,
        spaces: Mapping[str, fd.FunctionSpace],
        operator: BlockMatrix,
        constraints: Mapping[str, FieldConstraints],
        mat_type: str | None = "aij",
    ) -> None:
        self.spaces, self.constraints, self._operator = spaces, constraints, operator
        self.comm = next(iter(spaces.values())).comm
        self.asymmetric = operator.asymmetric_among(spaces)
        self._is_uncoupled: Vector = {}
        self.scale = self._choose_scale()
        ends = np.cumsum([len(self.scale[name]) for name in spaces])
        self.slices = {name: slice(end - len(self.scale[name]), end) for name, end in zip(spaces, ends, strict=True)}
        self.diagonal_blocks: dict[str, PETSc.Mat] = {}
        self._added = np.zeros(ends[-1])
        self.matrix = self._product() if mat_type is None else self.joined(mat_type)

    def _product(self) -> PETSc.Mat:
        # A copy that lacks the matrix, because Python cannot collect a cycle that runs through PETSc.
        system = copy.copy(self)
        vars(system).pop("matrix", None)
        matrix = PETSc.Mat().createPython([(len(self._added), None)] * 2, _Product(system), comm=self.comm)
        matrix.setUp()
        return matrix

    def follow(self, operator: BlockMatrix) -> None:
        """Take a matrix that is close to the last one, in the same scaled unknowns. It only multiplies."""
        self._operator, self.asymmetric = operator, operator.asymmetric_among(self.spaces)
        self.matrix = self._product()

    def joined(self, mat_type: str) -> PETSc.Mat:
        """A new copy of the matrix."""
        mirror = not self.asymmetric.terms
        pairs = (
            itertools.combinations_with_replacement(self.spaces, 2)
            if mirror
            else itertools.product(self.spaces, self.spaces)
        )
        blocks = {pair: block for pair in pairs if (block := self.block(*pair)) is not None}
        if mat_type != "nest":
            return merged(blocks, mirror)
        self.diagonal_blocks = {name: blocks[name, name] for name in self.spaces}
        return nested(blocks, mirror)

    def block(self, row: str, column: str) -> PETSc.Mat | None:
        """A new copy of one scaled block, or None if it lies off the diagonal and has no terms."""
        block = self._operator.block(row, column)
        if row != column:
            return None if block is None else self.transform(row, column, block)
        if block is None:
            block = block_diagonal(np.zeros((len(self.scale[row]), 1, 1)), self.comm)
        block = self.transform(row, column, block)
        _add_to_diagonal(block, self._added[self.slices[row]])
        return block

    def blocks(self, rows: Sequence[str], columns: Sequence[str]) -> PETSc.Mat:
        """The blocks of some fields with some others, as one new matrix."""

        def block(row: str, column: str) -> PETSc.Mat:
            shape = len(self.scale[row]), len(self.scale[column])
            return self.block(row, column) or local_matrix(scipy.sparse.csr_matrix(shape), self.comm)

        parts = [[block(row, column) for column in columns] for row in rows]
        whole = joined(parts)
        for part in (part for row in parts for part in row if part is not whole):
            part.destroy()
        return whole

    def rows(self, fields: Sequence[str]) -> np.ndarray:
        """Where some fields lie among this rank's values."""
        parts = [self.slices[name] for name in fields]
        return np.concatenate([np.zeros(0, dtype=int), *(np.arange(part.start, part.stop) for part in parts)])

    @property
    def local_size(self) -> int:
        return len(self._added)

    def fields_among(self, rows: np.ndarray) -> list[str]:
        """Those that have any of some owned rows, on any rank."""
        counts = self.comm.allreduce(
            np.array([((p.start <= rows) & (rows < p.stop)).sum() for p in self.slices.values()])
        )
        return [name for name, count in zip(self.slices, counts, strict=True) if count]

    def scales(self, fields: Sequence[str]) -> np.ndarray:
        return np.concatenate([self.scale[name] for name in fields])

    def are_free(self, fields: Sequence[str]) -> np.ndarray:
        return np.concatenate([self.constraints[name].is_free for name in fields])

    def oblique(self, fields: Sequence[str]) -> PETSc.Mat | None:
        """The projection of some fields onto their free values, or None if all constraints are along the axes."""
        if all(self.constraints[name].oblique is None for name in fields):
            return None
        units = {name: np.ones((len(self.scale[name]), 1, 1)) for name in fields}
        return along_diagonal([self.constraints[n].oblique or block_diagonal(units[n], self.comm) for n in fields])

    def times(self, values: np.ndarray) -> np.ndarray:
        """The matrix's product with a vector, from the terms of A."""
        forces = self._operator.times(self.unknowns(values), self.spaces)
        return self.scaled_load(forces) + (values - self.free_part(values)) + self._added * values

    def share(self, values: np.ndarray, rows: Collection[str], columns: Collection[str]) -> np.ndarray:
        """The product of only some blocks, in the rows that are free."""
        given = {
            name: self.scale[name] * self.constraints[name].free_part(values[self.slices[name]]) for name in columns
        }
        result = np.zeros(self.local_size)
        for name, forces in self._operator.times(given, rows).items():
            result[self.slices[name]] = self.constraints[name].free_part(self.scale[name] * forces)
        return result

    def without(self, terms: BlockMatrix) -> "ScaledSystem":
        """The other terms, in the same scaled unknowns. Its blocks are its own, but its `matrix` is not."""
        others = copy.copy(self)
        others._operator, others.asymmetric = self._operator.without(terms), self.asymmetric.without(terms)
        return others

    def diagonal(self) -> np.ndarray:
        """The matrix's diagonal, at the nodes that have no constraint."""
        return self._flatten(self._operator.diagonal(), 2) + self._added

    def _choose_scale(self) -> Vector:
        size = zeros(self.spaces) | self._operator.diagonal()
        primal = [name for name in self.spaces if self._is_positive(size[name])]
        scale = {name: self._nodal_scale(name, size[name]) for name in primal}
        for name in (name for name in self.spaces if name not in primal):
            schur = np.abs(size[name])
            for other in primal:
                if (block := self._operator.block(name, other)) is not None:
                    weights = block.createVecRight()
                    weights.array_w[:] = scale[other] * self.constraints[other].is_free
                    block.diagonalScale(R=weights)
                    starts, _, values = block.getValuesCSR()
                    schur += np.bincount(np.repeat(np.arange(len(schur)), np.diff(starts)), values**2, len(schur))
                    block.destroy()
            scale[name] = self._nodal_scale(name, schur)
            self._is_uncoupled[name] = (schur == 0) & self.constraints[name].is_free
        return scale

    def _is_positive(self, diagonal: np.ndarray) -> bool:
        """Whether any entry is, beyond the rounding of a multiplier's negative block."""
        ends = np.array([diagonal.max(initial=0), -diagonal.min(initial=0)])
        self.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return bool(ends[0] > 1e-12 * ends[1])

    def uncoupled_fields(self) -> list[str]:
        """The multipliers of which some value appears in no equation."""
        return [name for name, marks in self._is_uncoupled.items() if anywhere(self.comm, marks.any())]

    def _nodal_scale(self, name: str, size: np.ndarray) -> np.ndarray:
        """One scale for all components of a node, so that turning the mesh changes nothing. Modes do not turn."""
        components = 1 if is_list_of_modes(self.spaces[name]) else self.spaces[name].block_size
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
            block = product(block, right.oblique)
        if left.oblique is not None:
            block = product(left.oblique, block)
        if row == column:
            if left.oblique is None:
                _add_to_diagonal(block, ~left.is_free)
            else:
                block.axpy(-1, left.oblique, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
                block.shift(1)
        return block

    def add_to_diagonal(self, values: np.ndarray) -> None:
        self._added += values
        for name, block in self.diagonal_blocks.items():
            _add_to_diagonal(block, values[self.slices[name]])
        if self.matrix.getType() not in ("nest", "python"):
            _add_to_diagonal(self.matrix, values)

    def _flatten(self, vector: Vector, power: int) -> np.ndarray:
        return np.concatenate(
            [
                vector[name] * self.scale[name] ** power if name in vector else 0 * self.scale[name]
                for name in self.spaces
            ]
        )

    def scaled_load(self, load: Vector) -> np.ndarray:
        """Tᵀ f."""
        return self.free_part(self.scaled_forces(load))

    def scaled_forces(self, load: Vector) -> np.ndarray:
        """The same with the constrained values."""
        return self._flatten(load, 1)

    def scaled_unknowns(self, unknowns: Vector) -> np.ndarray:
        """The unknowns in scaled terms, constrained values included."""
        return self._flatten(unknowns, -1)

    def free_part(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([self.constraints[name].free_part(values[part]) for name, part in self.slices.items()])

    def unknowns(self, values: np.ndarray) -> Vector:
        """T y."""
        values = self.free_part(values)
        return {name: self.scale[name] * values[part] for name, part in self.slices.items()}


class _Product(OwnedByPETSc):
    """The context of a PETSc matrix that multiplies by a system."""

    def __init__(self, system: ScaledSystem) -> None:
        self._system = system

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._system.times(x.array_r)

    def createSubMatrix(self, matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, _: PETSc.Mat | None) -> PETSc.Mat:
        block = _Block(self._system, *(chosen.indices - matrix.owner_range[0] for chosen in (rows, columns)))
        return PETSc.Mat().createPython([rows.sizes, columns.sizes], block, comm=matrix.comm).setUp()


class _Block(OwnedByPETSc):
    """The same for some owned rows and columns."""

    def __init__(self, system: ScaledSystem, rows: np.ndarray, columns: np.ndarray) -> None:
        self._system, self._rows, self._columns = system, rows, columns
        self._row_fields, self._column_fields = map(system.fields_among, (rows, columns))

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = np.zeros(self._system.local_size)
        values[self._columns] = x.array_r
        if set(self._row_fields) & set(self._column_fields):
            y.array_w[:] = self._system.times(values)[self._rows]
        else:
            y.array_w[:] = self._system.share(values, self._row_fields, self._column_fields)[self._rows]


def _add_to_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> None:
    if anywhere(matrix.comm.tompi4py(), ((addition := matrix.getDiagonal()).array_r == 0).any()):
        # Each entry that the pattern lacks would have the whole matrix copied.
        add(matrix, block_diagonal(np.reshape(values, (-1, 1, 1)).astype(float), matrix.comm))
        return
    addition.array_w[:] = values
    matrix.setDiagonal(addition, addv=True)
