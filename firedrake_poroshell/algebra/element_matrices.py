"""Scalar matrices that are assembled in every step.

Firedrake searches the matrix for each entry of each cell, which takes three times as long as computing the entry. Here
the same kernels fill an array, and PETSc adds that up by a plan that it makes once.
"""

import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..compiler import compiling
from ..internals import element_kernels, owned_nodes
from ..models.core.data import Watch


class ElementMatrices:
    """As `CachedForm`, for a bilinear form on one scalar space, over all its cells and over groups of its boundary."""

    @compiling()
    def __init__(self, form: ufl.Form) -> None:
        space = form.arguments()[0].function_space()
        self._integrals = element_kernels(form)
        nodes = np.concatenate([integral.nodes for integral in self._integrals]).astype(PETSc.IntType)
        self.value = PETSc.Mat().create(space.comm)
        self.value.setSizes([(owned_nodes(space), None)] * 2)
        self.value.setType("aij")
        self.value.setPreallocationCOO(np.repeat(nodes, nodes.shape[1]), np.tile(nodes, nodes.shape[1]).ravel())
        self._watch = Watch([form], space.comm)

    def refresh(self) -> bool:
        if not self._watch.changed():
            return False
        with compiling():
            entries = np.concatenate([integral.entries() for integral in self._integrals])
        self.value.setValuesCOO(entries, PETSc.InsertMode.INSERT_VALUES)
        self._watch.settle()
        return True
