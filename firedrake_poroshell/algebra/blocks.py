"""Vectors and symmetric matrices in blocks, one for each field."""

from collections.abc import Collection, Iterator, Mapping
from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..preconditioners.core.arrays import multiply
from ..preconditioners.core.blocks import as_aij
from .matrices import transposed

Vector: TypeAlias = dict[str, np.ndarray]
"""The values that this rank owns, flat, by field name. A missing field is zero."""


def is_list_of_modes(space: fd.FunctionSpace) -> bool:
    """Whether a node has more components than a vector does. Most pairs of them are then uncoupled."""
    return bool(space.block_size > 3)


def zeros(spaces: Mapping[str, fd.FunctionSpace]) -> Vector:
    return {name: np.zeros(space.dof_dset.size * space.block_size) for name, space in spaces.items()}


def weighted_sum(*terms: tuple[float, Vector]) -> Vector:
    result: Vector = {}
    for weight, vector in terms:
        for name, values in vector.items():
            result[name] = result.get(name, 0) + weight * values
    return result


def only(vector: Vector, fields: Collection[str]) -> Vector:
    return {name: values for name, values in vector.items() if name in fields}


class BlockMatrix:
    """A weighted sum of blocks, each of which stands for its transpose too unless it is on the diagonal.

    The sum is formed only on request, so that a new time step copies no matrix twice.
    """

    def __init__(self, terms: list[tuple[str, str, float, PETSc.Mat]] | None = None) -> None:
        self.terms = terms or []

    def __add__(self, other: "BlockMatrix") -> "BlockMatrix":
        return BlockMatrix(self.terms + other.terms)

    def __rmul__(self, factor: float) -> "BlockMatrix":
        return BlockMatrix([(row, column, factor * weight, block) for row, column, weight, block in self.terms])

    def without(self, other: "BlockMatrix") -> "BlockMatrix":
        """The terms that do not come from the other's blocks."""
        dropped = {id(block) for *_, block in other.terms}
        return BlockMatrix([term for term in self.terms if id(term[-1]) not in dropped])

    def _both_triangles(self) -> Iterator[tuple[str, str, float, PETSc.Mat, bool]]:
        for row, column, weight, block in self.terms:
            yield row, column, weight, block, False
            if row != column:
                yield column, row, weight, block, True

    def __matmul__(self, vector: Vector) -> Vector:
        return self.times(vector)

    def times(self, vector: Vector, rows: Collection[str] | None = None) -> Vector:
        """The product with a vector, or only some fields of it."""
        return weighted_sum(
            *(
                (weight, {row: multiply(block, vector[column], transpose=transpose)})
                for row, column, weight, block, transpose in self._both_triangles()
                if column in vector and (rows is None or row in rows)
            )
        )

    def block(self, row: str, column: str) -> PETSc.Mat | None:
        """A new matrix with the sum of one block's terms, or None if it has none."""
        result = None
        for term_row, term_column, weight, block, transpose in self._both_triangles():
            if (term_row, term_column) != (row, column):
                continue
            term = transposed(block) if transpose else as_aij(block)
            if result is None:
                result = term.copy() if term is block else term
                result.scale(weight)
            else:
                result.axpy(weight, term, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        return result

    def diagonal(self) -> Vector:
        terms = [(row, weight, block) for row, column, weight, block in self.terms if row == column]
        return weighted_sum(*((weight, {row: block.getDiagonal().array_r.copy()}) for row, weight, block in terms))
