"""Part of a surface of flat triangles as plain arrays: one rank's cells, and some rings of cells round them."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...internals import global_nodes, owned_cell_nodes, owned_cells
from ..entities import cell_corners, cell_values
from ..orientation import graph_components


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors scaled to length 1. Zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), np.finfo(float).tiny)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...x,...x->...", a, b)


def tangent_frames(normals: np.ndarray) -> np.ndarray:
    """Two unit vectors at right angles to each normal and to one another."""
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)]))
    return np.stack([first, np.cross(normals, first)], axis=1)


class Patch:
    """Triangles, and how they meet. Corner 3t + i is corner i of triangle t, and stands for the edge that it faces.

    Args:
        signs: ±1 for each triangle, which turns its normal to the front.

    Attributes:
        edges: The two vertices of each edge.
        edge_of: The edge that each corner faces.
        facing: Two corners that face each edge. At a rim they are one and the same.
        is_hinge: Whether exactly two triangles meet at an edge.
        angles: How far the surface turns at each hinge, towards the front if positive.
    """

    def __init__(self, points: np.ndarray, triangles: np.ndarray, signs: np.ndarray) -> None:
        self.points, self.triangles = points, triangles
        x = points[triangles]
        self.area_vectors = signs[:, None] * np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
        self.normals = unit(self.area_vectors)
        corners = np.arange(triangles.size).reshape(-1, 3)
        ends = np.stack([np.roll(corners, -1, axis=1), np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2)
        self.corners_at_ends = np.take_along_axis(ends, triangles.ravel()[ends].argsort(axis=1), axis=1)
        """For each corner, the other two of its triangle, in the order of the vertices in `edges`."""
        pairs = triangles.ravel()[self.corners_at_ends]
        _, first, self.edge_of, self.counts = np.unique(
            pairs @ (len(points), 1), return_index=True, return_inverse=True, return_counts=True
        )
        last = np.zeros_like(first)
        np.maximum.at(last, self.edge_of, corners.ravel())
        self.edges, self.facing, self.is_hinge = pairs[first], np.column_stack([first, last]), self.counts == 2
        self.chords = points[self.edges[:, 1]] - points[self.edges[:, 0]]
        one, other = self.normals[first // 3], self.normals[last // 3]
        heights = dot(one, points[triangles.ravel()[last]] - points[self.edges[:, 0]])
        turns = np.arctan2(np.linalg.norm(np.cross(one, other), axis=1), dot(one, other))
        self.angles = np.where(self.is_hinge, np.copysign(turns, heights), 0)

    def fans(self, cuts: np.ndarray) -> np.ndarray:
        """For each corner, its fan: the corners round its vertex that no cut, rim or junction parts from it."""
        joined = self.corners_at_ends[self.facing[self.is_hinge & ~cuts]]
        return graph_components(self.triangles.size, joined[:, 0].ravel(), joined[:, 1].ravel())

    def fan_normals(self, fans: np.ndarray) -> np.ndarray:
        """Each fan's mean normal, weighted by the angles of its corners."""
        sides = self.points[self.triangles.ravel()[self.corners_at_ends]] - self.points[self.triangles.reshape(-1, 1)]
        weights = np.arccos(dot(unit(sides[:, 0]), unit(sides[:, 1])).clip(-1, 1))
        return unit(summed(fans, weights[:, None] * np.repeat(self.normals, 3, axis=0), fans.max() + 1))


def summed(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the values that have each index."""
    sums = np.zeros((count, *values.shape[index.ndim :]))
    np.add.at(sums, index, values)
    return sums


def surrounding_patch(mesh: fd.MeshGeometry, signs: fd.Function, rings: int) -> Patch:
    """This rank's own cells, in their order, and then those up to some rings away. Collective.

    The mesh's halo is one ring wide at most, so the cells are fetched from other ranks.
    """
    linear, owned = fd.FunctionSpace(mesh, "CG", 1), owned_cells(mesh)
    cells = np.zeros(owned, [("number", int), ("vertices", int, 3), ("corners", float, (3, 3)), ("sign", float)])
    cells["number"] = np.arange(owned) + (mesh.comm.exscan(owned) or 0)
    cells["vertices"] = global_nodes(linear)[owned_cell_nodes(linear)]
    cells["corners"], cells["sign"] = cell_corners(mesh)[:owned], cell_values(signs)[:owned, 0, 0]
    if mesh.comm.size > 1:
        cells = _with_rings(cells, rings, mesh.comm)
    _, first, triangles = np.unique(cells["vertices"].ravel(), return_index=True, return_inverse=True)
    return Patch(cells["corners"].reshape(-1, 3)[first], triangles.reshape(-1, 3), cells["sign"])


def _with_rings(cells: np.ndarray, rings: int, comm: MPI.Comm) -> np.ndarray:
    """Each vertex has a home rank, which keeps the cells round it and hands them to whoever asks."""
    homes, ranks = cells["vertices"] % comm.size, range(comm.size)
    kept = np.concatenate(comm.alltoall([cells[(homes == rank).any(axis=1)] for rank in ranks]))
    asked = np.zeros(0, dtype=int)
    for _ in range(rings):
        wanted = np.setdiff1d(cells["vertices"], asked)
        asked = np.concatenate([asked, wanted])
        requests = comm.alltoall([wanted[wanted % comm.size == rank] for rank in ranks])
        found = np.concatenate(comm.alltoall([kept[np.isin(kept["vertices"], r).any(axis=1)] for r in requests]))
        found = found[np.unique(found["number"], return_index=True)[1]]
        cells = np.concatenate([cells, found[~np.isin(found["number"], cells["number"])]])
    return cells
