"""Matrices of linear elements as arrays with an entry for each edge and each vertex."""

import numpy as np
from firedrake.petsc import PETSc


class Edges:
    """The pattern of the owned rows, which all such matrices on one mesh share.

    Attributes:
        rows: The local row of each entry.
        columns: Its global column.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._starts, self.columns, _ = matrix.getValuesCSR()
        self._sizes, self._comm, self.count = matrix.sizes, matrix.comm, matrix.local_size[0]
        self.rows = np.repeat(np.arange(self.count), np.diff(self._starts))
        self.start, self.total = matrix.owner_range[0], matrix.size[0]
        self.is_diagonal = self.columns == self.rows + self.start

    @staticmethod
    def entries(matrix: PETSc.Mat) -> np.ndarray:
        return np.asarray(matrix.getValuesCSR()[2])

    def matrix(self, entries: np.ndarray) -> PETSc.Mat:
        csr = self._starts, self.columns, np.ascontiguousarray(entries, dtype=float)
        return PETSc.Mat().createAIJ(self._sizes, csr=csr, comm=self._comm)

    def mirrored(self, entries: np.ndarray) -> np.ndarray:
        """Those of the transpose. Collective."""
        matrix = self.matrix(entries).transpose()
        mirrored = self.entries(matrix)
        matrix.destroy()
        return mirrored

    def at_far_ends(self, values: np.ndarray) -> np.ndarray:
        """For each entry, the value at its column's vertex. Collective."""
        return self.mirrored(values[self.rows])

    def row_sums(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, entries, self.count).astype(float)

    def diagonal(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.is_diagonal * values[self.rows])

    def diffusion(self, conductances: np.ndarray) -> np.ndarray:
        """An exchange along the edges. If the conductances are symmetric, it conserves mass and keeps constants."""
        between = conductances * ~self.is_diagonal
        return self.diagonal(self.row_sums(between)) - between
