"""Sides, pieces and junctions of a distributed surface of triangles. Every function here is collective."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..internals import cell_points, mesh_cache, owned_cells
from ..mesh_files.contents import format_point
from . import entities
from .entities import cell_corners, cell_entities, cell_function, cells_per_facet, combine, point_count

# Firedrake lists a triangle's vertices in one global order, so the loop 0 → 1 → 2 runs against only its edge (0, 2).
RUNS_BACKWARDS = np.array([False, True, False])
# The mean winding if two thirds of the area are wound one way.
CLEAR_MAJORITY = 1 / 3
NEGLIGIBLE = 1e-3


def orient(mesh: fd.MeshGeometry) -> fd.Function:
    """±1 on each cell, such that sign · J[:, 0] × J[:, 1] is continuous wherever exactly two cells meet.

    Junctions cut a surface into sheets. The normal of each sheet follows the first of these rules that decides:

    1. It points out of a closed sheet.
    2. It follows the file's winding, if two thirds of the area are wound one way.
    3. It points away from the centroid of the connected piece, on average.
    4. Its mean points towards +z, or else +y, or else +x.
    """
    entities.require_simplices(mesh)
    if (mesh.topological_dimension, mesh.geometric_dimension) != (2, 3):
        raise ValueError("Only a surface of triangles in three dimensions can be oriented.")
    edges = cell_entities(mesh, 1)[: owned_cells(mesh)]
    corners = cell_corners(mesh)[: owned_cells(mesh)]
    joins_two = cells_per_facet(mesh)[edges] == 2
    front, back, count = _sides(mesh, edges, joins_two)
    places = mesh.comm.allreduce(corners[front == back].mean(axis=1)[:1].tolist(), op=MPI.SUM)
    if places:
        raise ValueError(
            f"The surface through {format_point(min(places))} is one-sided, like a Möbius strip, so it has no normal. "
            "Look for triangles that are joined to the wrong neighbours."
        )
    sheet, signs = np.minimum(front, back), np.where(front < back, 1.0, -1.0)

    area_vectors = signs[:, None] * np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = np.linalg.norm(area_vectors, axis=1)
    arms = _from_centroid(mesh, corners.mean(axis=1), areas)

    def total(values: np.ndarray) -> np.ndarray:
        return sums(mesh.comm, sheet, count, values)

    def ratio(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return total(values) / np.maximum(total(scale), np.finfo(float).tiny)

    outward = ratio((arms * area_vectors).sum(axis=1), areas * np.linalg.norm(arms, axis=1))
    winding = ratio(signs * _winding(mesh) * areas, areas)
    rules = [
        (total((~joins_two).sum(axis=1)) == 0, outward),
        (np.abs(winding) > CLEAR_MAJORITY - 1e-9, winding),
        *((np.abs(v) > NEGLIGIBLE, v) for v in [outward, *(ratio(area_vectors[:, i], areas) for i in (2, 1, 0))]),
    ]
    direction = np.select([decides for decides, _ in rules], [sign for _, sign in rules], default=winding)
    return cell_function(mesh, signs * np.where(direction < 0, -1, 1)[sheet], "orientation")


def pieces(mesh: fd.MeshGeometry, by_sheet: bool = False) -> tuple[fd.Function, int]:
    """The index of each cell's piece, and the number of pieces. Cells that share a facet are in one piece.

    Pieces are ordered by the lowest corner of their bounding box. With `by_sheet`, a junction joins nothing.
    """
    entities.require_simplices(mesh)
    piece, count = _pieces(mesh, by_sheet)
    if count == 1:
        return cell_function(mesh, piece, "piece"), count
    corners = cell_corners(mesh)[: owned_cells(mesh)]
    lowest = np.full((count, corners.shape[2]), np.inf)
    np.minimum.at(lowest, piece, corners.min(axis=1))
    mesh.comm.Allreduce(MPI.IN_PLACE, lowest, op=MPI.MIN)
    return cell_function(mesh, np.argsort(np.lexsort(lowest.T[::-1]))[piece], "piece"), count


def junction_nodes(space: fd.FunctionSpace) -> np.ndarray:
    """The local nodes, halo included, on edges where three or more cells meet, and at those edges' ends."""
    mesh = space.mesh()
    return entities.nodes_on(space, entities.closure(mesh, cells_per_facet(mesh) > 2, mesh.topological_dimension - 1))


def _pieces(mesh: fd.MeshGeometry, by_sheet: bool = False) -> tuple[np.ndarray, int]:
    known: dict[bool, tuple[np.ndarray, int]] = mesh_cache(mesh, __name__)
    if by_sheet not in known:
        facets = cell_entities(mesh, mesh.topological_dimension - 1)[: owned_cells(mesh)]
        cells, local = np.nonzero(cells_per_facet(mesh)[facets] < 3 if by_sheet else np.ones_like(facets))
        known[by_sheet] = components(mesh, len(facets), cells, facets[cells, local], np.zeros_like(cells))
    return known[by_sheet]


def _sides(mesh: fd.MeshGeometry, edges: np.ndarray, joins_two: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Number the sides of all sheets. Returns the side at each owned cell's front and back, and their count."""
    size = len(edges)
    cells, local = np.nonzero(joins_two)
    points = edges[cells, local]
    numbers = cells + (mesh.comm.exscan(size) or 0)
    highest = np.full(point_count(mesh), -1)
    np.maximum.at(highest, points, numbers)
    # Fronts meet where two cells run along their edge in opposite directions, so one of the two counts backwards.
    slots = (RUNS_BACKWARDS[local] ^ (combine(mesh, highest, MPI.MAX)[points] == numbers)).astype(int)
    sides, count = components(mesh, 2 * size, np.r_[cells, cells + size], np.tile(points, 2), np.r_[slots, 1 - slots])
    return sides[:size], sides[size:], count


def components(
    mesh: fd.MeshGeometry, size: int, items: np.ndarray, points: np.ndarray, slots: np.ndarray
) -> tuple[np.ndarray, int]:
    """Connected components of `size` items per rank, where items that hold the same slot (0 or 1) of a point join.

    Each rank finds its own components. Only the list of which of them touch is shared.
    """
    labels = graph_components(size + 2 * point_count(mesh), items, size + 2 * points + slots)[:size]
    distinct, labels = np.unique(labels, return_inverse=True)
    counts = mesh.comm.allgather(len(distinct))
    labels += sum(counts[: mesh.comm.rank])
    highest = np.full((point_count(mesh), 2), -1)
    highest[points, slots] = labels[items]
    partners = combine(mesh, highest, MPI.MAX)[points, slots]
    pairs = np.column_stack([labels[items], partners])
    pairs = np.concatenate(mesh.comm.allgather(np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)))
    merged = graph_components(sum(counts), *pairs.T)
    return merged[labels], int(merged.max()) + 1


def graph_components(size: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each vertex of a graph on this rank, given by its edges' two ends, the number of its connected component."""
    graph = coo_array((np.ones(len(starts), dtype=bool), (starts, ends)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def sums(comm: MPI.Comm, index: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """The sum over all ranks of the values that have each index."""
    return comm.allreduce(np.bincount(index, values, minlength=count))


def _from_centroid(mesh: fd.MeshGeometry, centres: np.ndarray, areas: np.ndarray) -> np.ndarray:
    piece, count = _pieces(mesh)
    moments = np.column_stack([sums(mesh.comm, piece, count, areas * x) for x in centres.T])
    return centres - (moments / sums(mesh.comm, piece, count, areas)[:, None])[piece]


def _winding(mesh: fd.MeshGeometry) -> np.ndarray:
    """Whether Firedrake's vertex order keeps (+1) or reverses (−1) the file's, which the DMPlex remembers.

    It is 0 on a surface that was mapped from a plane or cut from a volume, whose winding is an accident.
    """
    plex, owned = mesh.topology_dm, cell_points(mesh)[: owned_cells(mesh)]
    if plex.getCoordinateDim() != 3 or mesh.topology.submesh_ancestors[-1].topology_dm.getDimension() != 2:
        return np.zeros(len(owned))
    # A cone lists the edges in the order of the winding; edges 0, 1, 2 follow one another as vertices 0, 1, 2 do.
    cones = np.array([plex.getCone(cell) for cell in owned[:, -1].tolist()]).reshape(-1, 3)
    first, second = ((cell_entities(mesh, 1)[: len(owned)] == cones[:, [i]]).argmax(axis=1) for i in (0, 1))
    return np.where((second - first) % 3 == 1, 1.0, -1.0)
