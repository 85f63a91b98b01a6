"""Curved cells as plain arrays, and a surface of their quarters."""

import firedrake as fd
import numpy as np

from ...internals import local_cell_nodes, owned_cells
from ...mesh_files.contents import point_tree
from .edits import split
from .surface import Surface


def quadratic_nodes(mesh: fd.MeshGeometry, position: object) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each owned cell: its corners, the middles of its straight edges, and those of its curved ones."""
    field = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(position)
    nodes = field.dat.data_ro_with_halos[local_cell_nodes(field)[: owned_cells(mesh)]]
    element = field.function_space().finat_element
    dofs, edges = element.entity_dofs(), element.cell.get_topology()[1]
    corners, middles = (nodes[:, [dofs[k][number][0] for number in sorted(dofs[k])]] for k in (0, 1))
    return corners, corners[:, [edges[number] for number in sorted(edges)]].mean(axis=2), middles


def quartered(flat: Surface, straight: np.ndarray, curved: np.ndarray) -> Surface:
    """Split every edge, and move its middle from the straight place to the curved one. The new vertices come last."""
    rows = point_tree(straight.reshape(-1, 3)).query(flat.points[flat.edges].mean(axis=1))[1]
    return split(flat, np.ones(len(rows), dtype=bool)).moved(np.vstack([flat.points, curved.reshape(-1, 3)[rows]]))
