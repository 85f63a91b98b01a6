"""Some components of a field, as a field of their own."""

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ...internals import owned_nodes
from ..core.data import Expr
from ..core.model import Model
from ..core.reconstruction import Reconstruction
from ..core.terms import Fields


class Selection(Reconstruction):
    """Terms in it have small element matrices, and kernels that do not depend on the field's other components."""

    def __init__(self, model: Model, source: str, components: np.ndarray) -> None:
        whole = model.spaces[source]
        space = fd.VectorFunctionSpace(whole.mesh(), whole.ufl_element().sub_elements[0], dim=len(components))
        super().__init__(space, {source: whole}, dict)
        self._source, self._picks = source, np.eye(whole.block_size)[components]

    def matrices(self) -> dict[str, PETSc.Mat]:
        picks, comm = scipy.sparse.csr_matrix(self._picks), self.space.comm
        rows = scipy.sparse.kron(scipy.sparse.identity(owned_nodes(self.space)), picks, format="csr")
        columns = rows.indices + (comm.exscan(rows.shape[1]) or 0)
        csr = rows.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), rows.data
        return {self._source: PETSc.Mat().createAIJ([(size, None) for size in rows.shape], csr=csr, comm=comm)}

    def expression(self, fields: Fields) -> Expr:
        return fd.dot(fd.Constant(self._picks), fields[self._source])
