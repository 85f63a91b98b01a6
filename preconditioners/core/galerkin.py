"""A matrix restricted to a coarse space."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from .garbage import OwnedByPETSc

INDEPENDENCE = 1e-10
"""Added to a diagonal, relative to it, because dependent columns would make a coarse matrix singular. What they leave
open has no effect on the fine level."""


@dataclass
class CoarseSpace(OwnedByPETSc):
    """The smooth part of some unknowns. `TwoLevel` finds one on its matrix, and a surrogate takes one for a field.

    Attributes:
        columns: They span the smooth vectors, and every unknown that is not smoothed.
        smoothed: For each owned row, whether a smoother acts on it. Those rows' block must be positive definite.
        redundant: For each owned column, whether it might depend on the others.
    """

    columns: PETSc.Mat
    smoothed: np.ndarray
    redundant: np.ndarray


def galerkin(
    matrix: PETSc.Mat, columns: PETSc.Mat, redundant: np.ndarray, rows: PETSc.IS
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Zᵀ A Z for the columns Z, and some rows of A Z, which update a residual without touching A.

    `redundant` marks the owned columns that might depend on the others.
    """
    image, restriction = matrix.matMult(columns), columns.transpose(PETSc.Mat())
    product = restriction.matMult(image)
    # A product keeps its factors alive, and a copy does not.
    coarse = product.copy()
    diagonal = coarse.getDiagonal()
    diagonal.array[redundant] *= 1 + INDEPENDENCE
    coarse.setDiagonal(diagonal)
    every_column = PETSc.IS().createStride(coarse.local_size[1], coarse.owner_range[0], 1, comm=matrix.comm)
    chosen = image.createSubMatrix(rows, every_column)
    for temporary in (product, image, restriction):
        temporary.destroy()
    return coarse, chosen
