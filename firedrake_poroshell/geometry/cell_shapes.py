"""The sides and curvature of a triangle mesh's cells, halo included, straight from its coordinates."""

import math

import firedrake as fd
import numpy as np

from ..internals import local_cells, owned_cells
from .entities import cell_corners, cell_entities, cell_values, scalar_element
from .smoothing.creases import SHARP


def sides(mesh: fd.MeshGeometry) -> np.ndarray:
    """The vectors from each local cell's first corner to its others."""
    points = cell_corners(mesh)
    return points[:, 1:] - points[:, :1]


def curvature(mesh: fd.MeshGeometry, is_faceted: bool) -> np.ndarray:
    """The largest principal curvature, in magnitude, at the middle of each cell of a surface."""
    if is_faceted:
        return np.full(local_cells(mesh), _median_curvature(mesh))
    element, nodes = scalar_element(mesh.coordinates.function_space()), cell_values(mesh.coordinates)
    d = {key: (basis.T @ nodes)[:, 0] for key, basis in element.tabulate(2, np.array([[1 / 3, 1 / 3]])).items()}
    basis = np.stack([d[1, 0], d[0, 1]], axis=1)
    normal = np.cross(d[1, 0], d[0, 1])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    second_form = np.einsum("abcx,cx->cab", np.array([[d[2, 0], d[1, 1]], [d[1, 1], d[0, 2]]]), normal)
    shape_operator = np.linalg.solve(basis @ basis.transpose(0, 2, 1), second_form)
    return np.abs(np.linalg.eigvals(shape_operator)).max(axis=1, initial=0)


def _median_curvature(mesh: fd.MeshGeometry) -> float:
    """The median over the cells. At a single edge, flat facets cannot tell curvature from a fold."""
    points = cell_corners(mesh)
    normals = np.cross(points[:, 1] - points[:, 0], points[:, 2] - points[:, 0])
    twice_areas = np.linalg.norm(normals, axis=1, keepdims=True)
    heights = twice_areas / np.linalg.norm(points[:, [1, 2, 0]] - points[:, [2, 0, 1]], axis=2)
    normals /= twice_areas
    edges = cell_entities(mesh, 1).ravel()
    order = np.argsort(edges)
    shared = np.flatnonzero(np.diff(edges[order]) == 0)
    one, other = order[shared], order[shared + 1]
    angles = np.arccos(np.abs((normals[one // 3] * normals[other // 3]).sum(axis=1)).clip(max=1))
    bends = np.where(angles < SHARP, 2 * angles / (heights.ravel()[one] + heights.ravel()[other]), 0)
    by_cell = np.zeros(len(points))
    np.maximum.at(by_cell, np.concatenate([one, other]) // 3, np.tile(bends, 2))
    owned = by_cell[: owned_cells(mesh)]
    # The median of a distributed array, to the width of a bin.
    bins = np.concatenate([[0], np.geomspace(1e-15, 1e15, 3000)])
    counts = mesh.comm.allreduce(np.histogram(owned, bins)[0]).cumsum()
    return float(bins[np.searchsorted(counts, counts[-1] / 2)])


def facet_areas(corners: np.ndarray) -> np.ndarray:
    """For cells that fill their space, each facet's outward normal times its area. Facet i faces corner i."""
    spans = corners[:, 1:] - corners[:, :1]
    gradients = np.linalg.inv(spans).transpose(0, 2, 1)
    scale = np.abs(np.linalg.det(spans)) / math.factorial(spans.shape[1] - 1)
    return np.concatenate([gradients.sum(axis=1, keepdims=True), -gradients], axis=1) * scale[:, None, None]


def volume_of(mesh: fd.MeshGeometry) -> float:
    """The mesh's volume, or a plane mesh's area, as if its cells were flat. Collective."""
    total = mesh.comm.allreduce(np.abs(np.linalg.det(sides(mesh)[: owned_cells(mesh)])).sum())
    return float(total) / math.factorial(mesh.topological_dimension)


def area_of(mesh: fd.MeshGeometry, facets: np.ndarray) -> float:
    """The area of a set of boundary facets, as if they were flat. Collective."""
    top, corners = mesh.topological_dimension, cell_corners(mesh)[: owned_cells(mesh)]
    areas = np.linalg.norm(facet_areas(corners)[facets[cell_entities(mesh, top - 1)[: len(corners)]]], axis=1)
    return float(mesh.comm.allreduce(areas.sum()))
