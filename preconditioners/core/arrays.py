"""PETSc's operations on the values that this rank owns, as NumPy arrays."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc


def applied(
    operation: Callable[[PETSc.Vec, PETSc.Vec], object], matrix: PETSc.Mat, values: np.ndarray, transpose: bool = False
) -> np.ndarray:
    """The result of `operation(source, target)`, whose vectors are laid out like the matrix's columns and rows."""
    rows, columns = matrix.sizes[::-1] if transpose else matrix.sizes
    result = np.zeros(rows[0])
    source = PETSc.Vec().createWithArray(np.ascontiguousarray(values, dtype=float), columns, comm=matrix.comm)
    target = PETSc.Vec().createWithArray(result, rows, comm=matrix.comm)
    operation(source, target)
    source.destroy()
    target.destroy()
    return result


def multiply(matrix: PETSc.Mat, values: np.ndarray, *, transpose: bool = False) -> np.ndarray:
    return applied(matrix.multTranspose if transpose else matrix.mult, matrix, values, transpose)
