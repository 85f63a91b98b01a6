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
    """A field at the same reference points of every owned cell, indexed by cell, point and component.

    Args:
        function: The field.
        points: Coordinates in the reference cell, with a row for each point.
    """
    space = function.function_space()
    if space.finat_element.fiat_equivalent.value_shape():
        element = fd.FiniteElement("DG", space.mesh().ufl_cell(), space.ufl_element().embedded_superdegree)
        space = fd.FunctionSpace(space.mesh(), fd.TensorElement(element, shape=function.ufl_shape))
        function = fd.Function(space).interpolate(function)
    basis = space.finat_element.fiat_equivalent.tabulate(0, points)[(0,) * points.shape[1]]
    nodes = function.dat.data_ro_with_halos.reshape(-1, space.block_size)[owned_cell_nodes(space)]
    return basis.T @ nodes


def gathered(mesh: fd.MeshGeometry, values: np.ndarray) -> np.ndarray:
    """Every rank's values, joined on the first rank. The others get an empty array. Collective.

    Args:
        mesh: Its ranks take part.
        values: This rank's array, which is joined along its first axis.
    """
    parts = mesh.comm.gather(values)
    return np.concatenate(parts) if parts else values[:0]


def triangles(function: fd.Function, divisions: int = 3) -> np.ndarray:
    """A field on small flat triangles, indexed by triangle, corner and component, on the first rank. Collective.

    Args:
        function: A field on a mesh of triangles. The mesh's coordinates give the corners' positions.
        divisions: The number of small triangles along each edge of a cell.
    """
    values = values_at(function, _lattice(divisions).reshape(-1, 2))
    return gathered(function.function_space().mesh(), values.reshape(-1, 3, values.shape[-1]))
