"""Fields as small flat triangles on the first rank, for drawing. Nothing on a solve path gathers like this."""

import firedrake as fd
import numpy as np

from ..internals import owned_cell_nodes


def _lattice(divisions: int) -> np.ndarray:
    """The corners of the small triangles that tile the reference triangle."""
    cells = []
    for i in range(divisions):
        for j in range(divisions - i):
            cells.append([(i, j), (i + 1, j), (i, j + 1)])
            if i + j < divisions - 1:
                cells.append([(i + 1, j), (i + 1, j + 1), (i, j + 1)])
    return np.array(cells) / divisions


def values_at(function: fd.Function, points: np.ndarray) -> np.ndarray:
    """A field at the same reference points of every owned cell, indexed by cell, point and component."""
    space = function.function_space()
    if space.finat_element.fiat_equivalent.value_shape():
        element = fd.FiniteElement("DG", space.mesh().ufl_cell(), space.ufl_element().embedded_superdegree)
        space = fd.FunctionSpace(space.mesh(), fd.TensorElement(element, shape=function.ufl_shape))
        function = fd.Function(space).interpolate(function)
    basis = space.finat_element.fiat_equivalent.tabulate(0, points)[(0,) * points.shape[1]]
    nodes = function.dat.data_ro_with_halos.reshape(-1, space.block_size)[owned_cell_nodes(space)]
    return basis.T @ nodes


def gathered(mesh: fd.MeshGeometry, values: np.ndarray) -> np.ndarray:
    """Every rank's values on the first rank, and none on the others."""
    parts = mesh.comm.gather(values)
    return np.concatenate(parts) if parts else values[:0]


def triangles(function: fd.Function, divisions: int = 3) -> np.ndarray:
    """A field on a triangle mesh, indexed by small triangle, corner and component. Collective."""
    values = values_at(function, _lattice(divisions).reshape(-1, 2))
    return gathered(function.function_space().mesh(), values.reshape(-1, 3, values.shape[-1]))
