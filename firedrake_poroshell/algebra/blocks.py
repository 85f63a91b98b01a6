"""Vectors and matrices in blocks, one for each field."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..internals import owned_nodes
from ..preconditioners.core.arrays import multiply
from ..preconditioners.core.formats import as_aij
from .matrices import add, transposed

Vector: TypeAlias = dict[str, np.ndarray]
"""The values that this rank owns, flat, by field name. A missing field is zero."""
T = TypeVar("T")


def is_list_of_modes(space: fd.FunctionSpace) -> bool:
    """Whether a node has more components than a vector does. Most pairs of them are then uncoupled."""
    return bool(space.block_size > 3)


def zeros(spaces: Mapping[str, fd.FunctionSpace]) -> Vector:
    return {name: np.zeros(owned_nodes(space) * space.block_size) for name, space in spaces.items()}


def weighted_sum(*terms: tuple[float, Vector]) -> Vector:
    result: Vector = {}
    for weight, vector in terms:
        for name, values in vector.items():
            if name not in result:
                result[name] = weight * values
            else:
                result[name] = result[name] + (values if weight == 1 else weight * values)
    return result


def only(vector: Mapping[str, T], fields: Collection[str]) -> dict[str, T]:
    return {name: values for name, values in vector.items() if name in fields}


def norm(comm: MPI.Comm, *parts: np.ndarray) -> float:
    """The Euclidean norm of some owned values, over all ranks."""
    return math.sqrt(comm.allreduce(sum(float(part @ part) for part in parts)))


def dot(comm: MPI.Comm, first: Vector, second: Vector) -> float:
    return float(comm.allreduce(sum(first[name] @ second[name] for name in first if name in second)))


class Block(NamedTuple):
    """A weighted matrix. If `is_symmetric`, it stands for its transpose too, or on the diagonal it equals it.

    If `is_flipped`, the matrix holds the block's transpose. A symmetric one on the diagonal may have a quicker
    `product` than its matrix's own.
    """

    row: str
    column: str
    weight: float
    block: PETSc.Mat
    is_symmetric: bool = True
    is_flipped: bool = False
    product: Callable[[np.ndarray], np.ndarray] | None = None

    def times(self, values: np.ndarray) -> np.ndarray:
        """Without the weight."""
        return self.product(values) if self.product else multiply(self.block, values, transpose=self.is_flipped)

    def mirrored(self) -> "Block":
        return Block(self.column, self.row, self.weight, self.block, self.is_symmetric, not self.is_flipped)


class BlockMatrix:
    """A sum of terms. It is formed only on request, so that a new time step copies no matrix twice."""

    def __init__(self, terms: list[Block] | None = None) -> None:
        self.terms = terms or []

    def __add__(self, other: "BlockMatrix") -> "BlockMatrix":
        return BlockMatrix(self.terms + other.terms)

    def __rmul__(self, factor: float) -> "BlockMatrix":
        return BlockMatrix([term._replace(weight=factor * term.weight) for term in self.terms])

    def scaled_in(self, columns: Collection[str], factor: float) -> "BlockMatrix":
        """Some columns times a factor, in a matrix that has no symmetric terms."""
        return BlockMatrix([t._replace(weight=factor * t.weight) if t.column in columns else t for t in self.terms])

    def without_columns(self, columns: Collection[str]) -> "BlockMatrix":
        terms = []
        for term in self.terms:
            if term.column not in columns:
                terms.append(term._replace(is_symmetric=term.is_symmetric and term.row not in columns))
            elif term.is_symmetric and term.row not in columns:
                terms.append(term.mirrored()._replace(is_symmetric=False))
        return BlockMatrix(terms)

    def without(self, other: "BlockMatrix") -> "BlockMatrix":
        """The terms that do not come from the other's blocks."""
        dropped = {id(term.block) for term in other.terms}
        return BlockMatrix([term for term in self.terms if id(term.block) not in dropped])

    def among(self, fields: Collection[str]) -> "BlockMatrix":
        return BlockMatrix([term for term in self.terms if term.row in fields and term.column in fields])

    def asymmetric_among(self, fields: Collection[str]) -> "BlockMatrix":
        return BlockMatrix([t for t in self.terms if not t.is_symmetric and t.row in fields and t.column in fields])

    def symmetric_part(self) -> "BlockMatrix":
        """In matrices of its own."""
        terms = []
        for row, column, weight, block, is_symmetric, is_flipped, _ in self.terms:
            own = transposed(block) if is_flipped else as_aij(block).copy()
            if row == column and not is_symmetric:
                add(own, transposed(own))
            terms.append(Block(row, column, weight if is_symmetric else weight / 2, own))
        return BlockMatrix(terms)

    def transposed(self) -> "BlockMatrix":
        """It has the same blocks, so it copies nothing."""
        return BlockMatrix([term if term.is_symmetric else term.mirrored() for term in self.terms])

    def transpose_times(self, vector: Vector) -> Vector:
        return self.transposed().times(vector)

    def _both_triangles(self) -> Iterator[Block]:
        for term in self.terms:
            yield term
            if term.is_symmetric and term.row != term.column:
                yield term.mirrored()

    def __matmul__(self, vector: Vector) -> Vector:
        return self.times(vector)

    def times(self, vector: Vector, rows: Collection[str] | None = None) -> Vector:
        """The product with a vector, or only some fields of it."""
        result: Vector = {}
        for term in self._both_triangles():
            if term.column in vector and (rows is None or term.row in rows):
                values = term.times(vector[term.column])
                if term.weight != 1:
                    values *= term.weight
                result[term.row] = np.add(result[term.row], values, out=values) if term.row in result else values
        return result

    def block(self, row: str, column: str) -> PETSc.Mat | None:
        """A new matrix with the sum of one block's terms, or None if it has none."""
        terms = [(t.weight, t.block, t.is_flipped) for t in self._both_triangles() if t[:2] == (row, column)]
        # A block that is stored by nodes has room for all that its cells couple.
        terms.sort(key=lambda term: "baij" not in term[1].type)
        result, room = None, 0.0
        for weight, block, transpose in terms:
            term = transposed(as_aij(block)) if transpose else as_aij(block)
            size, structures = term.getInfo()["nz_used"], PETSc.Mat.Structure
            if result is None:
                result, room = term.copy() if term is block else term, size * ("baij" in block.type)
                result.scale(weight)
                result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            else:
                is_small = size < room / 4
                result.axpy(weight, term, structures.SUBSET if is_small else structures.UNKNOWN)
        return result

    def diagonal(self) -> Vector:
        terms = [(row, weight, block) for row, column, weight, block, *_ in self.terms if row == column]
        return weighted_sum(*((weight, {row: block.getDiagonal().array_r.copy()}) for row, weight, block in terms))
