"""A matrix cut into blocks by groups of fields."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from .fields import ATTRIBUTE, Fields
from .formats import as_aij


class Blocks:
    """The blocks `blocks[i, j]` of a matrix as it is now, extracted when first needed.

    A row whose only entry is on the diagonal, as a Dirichlet condition leaves it, is *fixed*. Its sign says nothing
    about its block's, so the preconditioners keep such rows out of the Schur complements and solve them exactly.
    """

    def __init__(self, matrix: PETSc.Mat, fields: Fields, groups: Sequence[Sequence[int]]) -> None:
        # A model that supplies the stand-ins need not form its matrix. Its blocks then only multiply.
        self._is_formed = is_formed = not fields.terms or matrix.getType() != "python"
        self.whole = as_aij(matrix) if is_formed else matrix
        self.fields = fields
        self.groups = groups
        self.index_sets = [fields.index_set(group) for group in groups]
        start = self.whole.getOwnershipRange()[0]
        self.rows = [rows.indices - start for rows in self.index_sets]
        self._matrices: dict[tuple[int, int], PETSc.Mat] = {}

        diagonal = _lone_diagonal(self.whole) if is_formed else np.zeros(matrix.local_size[0])
        fixed = diagonal != 0
        # The leading block is solved as it stands.
        fixed[self.rows[0]] = False
        self.fixed = [np.flatnonzero(fixed[rows]) for rows in self.rows]
        self.fixed_diagonal = [diagonal[rows][where] for rows, where in zip(self.rows, self.fixed, strict=True)]

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, position: tuple[int, int]) -> PETSc.Mat:
        if position not in self._matrices:
            i, j = position
            self._matrices[position] = self.whole.createSubMatrix(self.index_sets[i], self.index_sets[j])
            if i == j:
                self.annotate(i, self._matrices[position])
        return self._matrices[position]

    def couples(self, i: int, j: int) -> bool:
        return bool(self[i, j].norm(PETSc.NormType.FROBENIUS) > 0)

    def is_tridiagonal(self) -> bool:
        return self._is_formed and len(self) == 3 and self.couples(2, 1) and not self.couples(2, 0)

    def is_negative(self, i: int) -> bool:
        """Whether block i's diagonal is negative outside the fixed rows, as in the last of Biot's three fields."""
        diagonal = np.delete(self[i, i].getDiagonal().array_r, self.fixed[i])
        below, count = self.whole.comm.tompi4py().allreduce(np.array([(diagonal < 0).sum(), len(diagonal)]))
        return bool(0 < below == count)

    def annotate(self, i: int, matrix: PETSc.Mat) -> None:
        """Give a matrix on block i what its solver may need: its fields, and their null spaces."""
        matrix.setAttr(ATTRIBUTE, self.fields.within(self.groups[i], matrix))
        # Firedrake leaves null spaces on the index sets, where PETSc's fieldsplit looks for them.
        if (space := self.index_sets[i].query("nearnullspace")) is not None:
            matrix.setNearNullSpace(space)
        if (space := self.index_sets[i].query("nullspace")) is not None:
            matrix.setNullSpace(space)

    def vector(self, i: int) -> PETSc.Vec:
        rows = self.index_sets[i]
        vector = PETSc.Vec().create(comm=self.whole.comm)
        vector.setSizes((rows.getLocalSize(), rows.getSize()))
        vector.setUp()
        return vector

    def vectors(self) -> list[PETSc.Vec]:
        return [self.vector(i) for i in range(len(self))]

    def split(self, whole: PETSc.Vec, parts: Sequence[PETSc.Vec]) -> None:
        """Copy a vector into its blocks, with zero in the fixed rows."""
        values = whole.array_r
        for part, rows, fixed in zip(parts, self.rows, self.fixed, strict=True):
            local = values[rows]
            local[fixed] = 0
            part.array_w[:] = local

    def join(self, parts: Sequence[PETSc.Vec], whole: PETSc.Vec) -> None:
        values = whole.array_w
        for part, rows in zip(parts, self.rows, strict=True):
            values[rows] = part.array_r

    def solve_fixed(self, x: PETSc.Vec, y: PETSc.Vec, definite: bool = False) -> None:
        """Overwrite y's fixed rows with their solution, or with that for a positive diagonal if `definite`."""
        given, values = x.array_r, y.array
        for rows, fixed, diagonal in zip(self.rows, self.fixed, self.fixed_diagonal, strict=True):
            values[rows[fixed]] = given[rows[fixed]] / (abs(diagonal) if definite else diagonal)


def _lone_diagonal(matrix: PETSc.Mat) -> np.ndarray:
    """The diagonal in the rows that have no other entry, and zero elsewhere."""
    pointers, _, values = matrix.getValuesCSR()
    entries = np.diff(np.concatenate([[0], np.cumsum(values != 0)])[pointers])
    return np.asarray(matrix.getDiagonal().array * (entries == 1))
