"""The weights on a field's owned values that give a probe, a mean or a flux: a row for each component."""

import firedrake as fd
import numpy as np
import scipy.sparse

from ..geometry.integrals.parts import pointwise, tabulated
from ..geometry.integrals.regions import region_of
from ..geometry.integrals.sections import Section, area_vectors, cut_of
from ..geometry.names import Where
from ..geometry.nearest import Location, values_in_ties
from ..internals import global_nodes, local_cell_nodes, local_nodes, new_vector
from ..models.core.data import with_values


def _owned(space: fd.FunctionSpace, local: np.ndarray) -> np.ndarray:
    """Rows over the local values, with those of the ghosts added to their owners'."""
    size, rows = space.block_size, []
    numbers = (size * global_nodes(space)[:, None] + np.arange(size)).ravel().astype(fd.PETSc.IntType)
    for row in local.reshape(len(local), len(numbers)):
        (vector := new_vector(space)).zeroEntries()
        vector.setValues(numbers[row != 0], row[row != 0], addv=True)
        vector.assemble()
        rows.append(vector.array_r.copy())
    return np.array(rows)


def probe_weights(space: fd.FunctionSpace, location: Location) -> scipy.sparse.csr_matrix:
    nodes, size = local_cell_nodes(space), space.block_size
    local = np.zeros((int(np.prod(space.value_shape)), local_nodes(space), size))
    shape = fd.Function(space).dat.data_ro.shape[1:]
    for place, unit in enumerate(np.eye(nodes.shape[1] * size)):
        values = values_in_ties(space, location, [unit.reshape(-1, *shape)] * len(location.ties))
        for (cell, _), value in zip(location.ties, values, strict=True):
            local[:, nodes[cell, place // size], place % size] += value.ravel()
    return scipy.sparse.csr_matrix(_owned(space, local) / space.comm.allreduce(len(location.ties)))


def mean_weights(field: fd.Function, where: Where | Section | None) -> scipy.sparse.csr_matrix:
    space = pointwise(field).function_space()
    parts = cut_of(where, space.mesh()) if isinstance(where, Section) else region_of(space.mesh(), where)
    nodal, measure = np.zeros(local_nodes(space)), 0.0
    for cells, weights, basis, edges in tabulated(space, parts):
        if isinstance(where, Section):
            sizes = area_vectors(where, weights, edges) @ where.unit_normal
        else:
            sizes = weights * np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(2, 3))))
        np.add.at(nodal, local_cell_nodes(space)[cells], (sizes[:, None] @ basis)[:, 0])
        measure += sizes.sum()
    rows = _owned(space, np.einsum("n,ij->inj", nodal, np.eye(space.block_size))) / space.comm.allreduce(measure)
    if space != field.function_space():
        test = fd.TestFunction(field.function_space())
        duals = (fd.assemble(fd.interpolate(test, with_values(space.dual(), row))) for row in rows)
        rows = np.array([dual.dat.data_ro.ravel() for dual in duals])
    return scipy.sparse.csr_matrix(rows)


def flux_weights(space: fd.FunctionSpace, section: Section) -> scipy.sparse.csr_matrix:
    local = np.zeros((local_nodes(space), space.block_size))
    for cells, weights, basis, edges in tabulated(space, cut_of(section, space.mesh())):
        np.add.at(local, local_cell_nodes(space)[cells], basis.swapaxes(1, 2) @ area_vectors(section, weights, edges))
    return scipy.sparse.csr_matrix(_owned(space, local[None]))
