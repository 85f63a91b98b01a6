"""Scalar matrices that are assembled in every step.

Firedrake searches the matrix for each entry of each cell, which takes three times as long as computing the entry. Here
the same kernels fill an array, and PETSc adds that up by a plan that it makes once.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake import op2
from firedrake.petsc import PETSc
from firedrake.tsfc_interface import KernelInfo, compile_form
from tsfc import kernel_args
from tsfc.ufl_utils import extract_firedrake_constants

from ..compiler import compiling
from ..models.core.data import Watch


class _Integral:
    """One kernel, on all the cells or on one group of exterior facets."""

    def __init__(self, form: ufl.Form, kernel: KernelInfo, group: int | str) -> None:
        space, is_on_facets = form.arguments()[0].function_space(), kernel.integral_type == "exterior_facet"
        mesh = space.mesh()
        whole = mesh.exterior_facets.set if is_on_facets else mesh.cell_set
        entities = mesh.exterior_facets.subset(group) if is_on_facets else whole
        self._owned = entities.owned_indices if is_on_facets else slice(whole.size)

        def nodes_of(item: "fd.Function | fd.FunctionSpace") -> op2.Map:
            return item.exterior_facet_node_map() if is_on_facets else item.cell_node_map()

        self.nodes = space.dof_dset.lgmap.indices[nodes_of(space).values[self._owned]]
        self._matrices = op2.Dat(op2.DataSet(whole, self.nodes.shape[1:] * 2))
        functions = (form.coefficients()[number] for number, _ in kernel.coefficient_numbers)
        constants = (extract_firedrake_constants(form)[number] for number in kernel.constant_numbers)
        self._inputs = [
            {
                kernel_args.CoordinatesKernelArg: lambda: mesh.coordinates,
                kernel_args.CoefficientKernelArg: lambda: next(functions),
                kernel_args.ConstantKernelArg: lambda: next(constants),
                kernel_args.ExteriorFacetKernelArg: lambda: mesh.exterior_facets.local_facet_dat,
            }[type(argument)]()
            for argument in kernel.arguments[1:]
        ]
        self._kernel, self._entities, self._nodes_of = kernel.kernel, entities, nodes_of

    def entries(self) -> np.ndarray:
        self._matrices.data_wo[self._owned] = 0
        inputs = [
            item.dat(op2.READ, self._nodes_of(item))
            if isinstance(item, fd.Function)
            else getattr(item, "dat", item)(op2.READ)
            for item in self._inputs
        ]
        op2.par_loop(self._kernel, self._entities, self._matrices(op2.RW), *inputs)
        return np.asarray(self._matrices.data_ro[self._owned].ravel())


class ElementMatrices:
    """As `CachedForm`, for a bilinear form on one scalar space, over all its cells and over groups of its boundary."""

    @compiling()
    def __init__(self, form: ufl.Form) -> None:
        space = form.arguments()[0].function_space()
        kernels = [split.kinfo for split in compile_form(form, "form")]
        self._integrals = [_Integral(form, kernel, group) for kernel in kernels for group in kernel.subdomain_id]
        nodes = np.concatenate([integral.nodes for integral in self._integrals]).astype(PETSc.IntType)
        self.value = PETSc.Mat().create(space.comm)
        self.value.setSizes([(space.dof_dset.size, None)] * 2)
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
