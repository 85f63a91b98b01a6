"""PETSc's operations on the values that this rank owns, as NumPy arrays."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from .garbage import OwnedByPETSc

ATTRIBUTE = "firedrake_poroshell_vectors"


class _Vectors(OwnedByPETSc):
    """Vectors kept on a matrix, to wrap arrays in. Making one costs an Allgather, for which every rank must wait."""

    def __init__(self) -> None:
        self.idle: list[list[PETSc.Vec]] = []


def applied(
    operation: Callable[[PETSc.Vec, PETSc.Vec], object], matrix: PETSc.Mat, values: np.ndarray, transpose: bool = False
) -> np.ndarray:
    """The result of `operation(source, target)`, whose vectors are laid out like the matrix's columns and rows."""
    if (vectors := matrix.getAttr(ATTRIBUTE)) is None:
        matrix.setAttr(ATTRIBUTE, vectors := _Vectors())
    # Their own arrays are never touched, and so take no memory.
    fresh = (PETSc.Vec().createWithArray(np.zeros(size[0]), size, comm=matrix.comm) for size in matrix.sizes)
    pair = vectors.idle.pop() if vectors.idle else list(fresh)
    target, source = pair[::-1] if transpose else pair
    result = np.zeros(target.local_size)
    source.placeArray(np.ascontiguousarray(values, dtype=float))
    target.placeArray(result)
    try:
        operation(source, target)
    finally:
        source.resetArray()
        target.resetArray()
    vectors.idle.append(pair)
    return result


def multiply(matrix: PETSc.Mat, values: np.ndarray, *, transpose: bool = False) -> np.ndarray:
    return applied(matrix.multTranspose if transpose else matrix.mult, matrix, values, transpose)
