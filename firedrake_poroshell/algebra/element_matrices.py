"""Scalar matrices that are assembled in every step.

Firedrake searches the matrix for each entry of each cell, which takes three times as long as computing the entry. Here
the same kernels fill an array, and PETSc adds that up by a plan that it makes once.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..compiler import compiling
from ..internals import element_kernels, owned_nodes
from ..models.core.data import Watch


def for_cell_blocks(space: fd.FunctionSpace, nodes: np.ndarray) -> PETSc.Mat:
    """A matrix whose `setValuesCOO` takes a dense block for each row of some global nodes of a scalar space."""
    matrix, nodes = PETSc.Mat().create(space.comm), nodes.astype(PETSc.IntType)
    matrix.setSizes([(owned_nodes(space), None)] * 2)
    matrix.setType("aij")
    matrix.setPreallocationCOO(np.repeat(nodes, nodes.shape[1]), np.tile(nodes, nodes.shape[1]).ravel())
    return matrix


class ElementMatrices:
    """As `CachedForm`, for a bilinear form on one scalar space, over all its cells and over groups of its boundary."""

    @compiling()
    def __init__(self, form: ufl.Form) -> None:
        space = form.arguments()[0].function_space()
        self._integrals = element_kernels(form)
        self.value = for_cell_blocks(space, np.concatenate([integral.nodes for integral in self._integrals]))
        self._watch = Watch([form], space.comm)

    def refresh(self) -> bool:
        if not self._watch.changed():
            return False
        with compiling():
            entries = np.concatenate([integral.entries() for integral in self._integrals])
        self.value.setValuesCOO(entries, PETSc.InsertMode.INSERT_VALUES)
        self._watch.settle()
        return True
