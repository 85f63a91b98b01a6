"""The lines of nodes that cross a stack of flat cells. A coarse level needs only the two ends of each."""

import firedrake as fd
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ...geometry.entities import cell_corners
from ...geometry.interpolation import resampled
from ...internals import local_cell_nodes, owned_nodes

ABREAST = 0.2
"""Two nodes of a flat cell lie on one line if they are apart, along the cell, by less than this share of its width."""
DEEPEST = 1.5
"""In cell widths. A deeper stack has smooth motions that are not linear across it."""


def line_interpolation(space: fd.FunctionSpace, flatness: float, is_fixed: np.ndarray) -> scipy.sparse.csr_matrix:
    """For each owned node inside a line, the weights of that line's ends. The other rows are empty.

    A line counts only if it reaches ordinary cells. In a narrow gap, the flow along the gap lies inside the lines.

    Args:
        is_fixed: The owned nodes that must keep their own unknowns.
    """
    count, mesh = owned_nodes(space), space.mesh()
    corners, cell_nodes = cell_corners(mesh), local_cell_nodes(space)
    positions = resampled(mesh.coordinates, space).dat.data_ro_with_halos
    _, extents, axes = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True), full_matrices=False)
    is_flat = extents[:, 0] > flatness * extents[:, -1]
    nodes, widths = cell_nodes[is_flat], extents[is_flat, -2]

    first, second = np.triu_indices(nodes.shape[1], 1)
    apart = np.einsum("cpx,cax->cpa", positions[nodes[:, first]] - positions[nodes[:, second]], axes[is_flat, :-1])
    is_linked = np.linalg.norm(apart, axis=2) < ABREAST * widths[:, None]
    is_linked &= (nodes[:, first] < count) & (nodes[:, second] < count)
    links = nodes[:, first][is_linked], nodes[:, second][is_linked]
    graph = scipy.sparse.coo_matrix((np.ones(len(links[0])), links), shape=(count, count))
    lines, line = connected_components(graph, directed=False)

    def farthest_from(origins: np.ndarray) -> np.ndarray:
        order = np.lexsort((np.linalg.norm(positions[:count] - positions[origins[line]], axis=1), line))
        return order[np.cumsum(np.bincount(line, minlength=lines)) - 1]

    start = farthest_from(np.unique(line, return_index=True)[1])
    end = farthest_from(start)
    span = (positions[end] - positions[start])[line]
    depth, width = np.linalg.norm(span, axis=1), np.zeros(len(positions))
    np.maximum.at(width, nodes, extents[is_flat, :1])
    in_core = np.isin(np.arange(count), cell_nodes[~is_flat])
    is_inside = (np.bincount(line, in_core, lines) > 0)[line] & (depth < DEEPEST * width[:count]) & ~in_core & ~is_fixed
    is_inside[start] = is_inside[end] = False

    inside = np.flatnonzero(is_inside)
    ends = np.array([start[line[inside]], end[line[inside]]])
    share = ((positions[inside] - positions[ends[0]]) * span[inside]).sum(axis=1) / depth[inside] ** 2
    return scipy.sparse.csr_matrix((np.r_[1 - share, share], (np.tile(inside, 2), ends.ravel())), shape=(count, count))
