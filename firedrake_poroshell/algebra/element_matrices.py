"""Scalar matrices that are assembled in every step.

Firedrake searches the matrix for each entry of each cell, which takes three times as long as computing the entry. Here
the same kernels add into an array, at places that are found once.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..compiler import compiling
from ..internals import SummedKernels, owned_nodes
from ..models.core.data import Watch


def _for_entries(space: fd.FunctionSpace, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes([(owned_nodes(space), None)] * 2)
    matrix.setType("aij")
    return matrix.setPreallocationCOO(rows, columns)


def for_cell_blocks(space: fd.FunctionSpace, nodes: np.ndarray) -> PETSc.Mat:
    """A matrix whose `setValuesCOO` takes a dense block for each row of some global nodes of a scalar space."""
    nodes = nodes.astype(PETSc.IntType)
    return _for_entries(space, np.repeat(nodes, nodes.shape[1]), np.tile(nodes, nodes.shape[1]).ravel())


class ElementMatrices:
    """As `CachedForm`, for a bilinear form on one scalar space, over all its cells and over groups of its boundary."""

    @compiling()
    def __init__(self, form: ufl.Form) -> None:
        space = form.arguments()[0].function_space()
        self._kernels = SummedKernels(form)
        self.value = _for_entries(space, self._kernels.rows, self._kernels.columns)
        self._watch = Watch([form], space.comm)

    def refresh(self) -> bool:
        if not self._watch.changed():
            return False
        with compiling():
            entries = self._kernels.entries()
        self.value.setValuesCOO(entries, PETSc.InsertMode.INSERT_VALUES)
        self._watch.settle()
        return True
