"""Checks that a file's cells have a size and do not fold over, whichever way each is wound."""

from itertools import product

import numpy as np

from .contents import EDGES, MeshFileError, format_point, unique_rows
from .simplices import Simplices, cell_edges, facets_of

# A cell is degenerate if its area or volume is below this fraction of a square or cube on its longest edge.
DEGENERATE = 1e-12
# A surface is folded where two triangles meet at less than the first angle, or one meets all three at the second.
FOLD_ANGLE, INVERTED_ANGLE = np.radians(1), np.radians(45)


def check_cells(mesh: Simplices) -> None:
    corners = mesh.vertices[mesh.cells]
    sides = corners[:, 1:] - corners[:, :1]
    longest = np.max([np.linalg.norm(sides - sides[:, [i]], axis=2).max(axis=1) for i in range(mesh.dimension)], axis=0)
    longest = np.maximum(longest, np.linalg.norm(sides, axis=2).max(axis=1))
    measures = _oriented_measures(sides)
    noun = "area" if mesh.dimension == 2 else "volume"
    degenerate = np.linalg.norm(measures, axis=1) <= DEGENERATE * longest**mesh.dimension
    _refuse(mesh, degenerate, f"is degenerate: it has no {noun}. Remesh there, or merge coincident nodes")
    folded = _folded_surface(mesh) if mesh.vertices.shape[1] > mesh.dimension else _overlapping(mesh)
    _refuse(mesh, folded, "is inverted or folded: it overlaps a neighbour. Remesh there")
    if mesh.midpoints is not None:
        _refuse(
            mesh,
            _mismatched_midpoints(mesh, mesh.midpoints, longest),
            "and its neighbour have different nodes on their edge",
        )
        problem = "is inverted by its mid-side nodes. Refine there, or set Gmsh's Mesh.HighOrderOptimize to 2"
        _refuse(mesh, _curved_inside_out(corners, mesh.midpoints, measures), problem)


def _refuse(mesh: Simplices, faults: np.ndarray, problem: str) -> None:
    """Name the cell with the most faults."""
    if faults.any():
        centre = mesh.vertices[mesh.cells[faults.argmax()]].mean(axis=0)
        count = np.count_nonzero(faults)
        raise MeshFileError(f"the cell at {format_point(centre)} {problem}. Cells affected: {count} of {len(faults)}.")


def _oriented_measures(tangents: np.ndarray) -> np.ndarray:
    """The determinant of each cell's tangents, as a vector of one entry, or their cross product on a surface."""
    if tangents.shape[1:] == (2, 2):
        return tangents[:, 0, :1] * tangents[:, 1, 1:] - tangents[:, 0, 1:] * tangents[:, 1, :1]
    normals = np.cross(tangents[:, 0], tangents[:, 1])
    return normals if tangents.shape[1] == 2 else (normals * tangents[:, 2]).sum(axis=1, keepdims=True)


def _facets(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cells with their vertices sorted, and the number of the facet opposite each vertex."""
    cells = np.sort(cells, axis=1)
    facets = facets_of(cells)
    return cells, unique_rows(facets.reshape(-1, facets.shape[2]))[1].reshape(cells.shape)


def _overlapping(mesh: Simplices) -> np.ndarray:
    """For each cell of a plane or volume mesh, how many of its facets have another cell on the same side."""
    cells, facets = _facets(mesh.cells)
    positive = _oriented_measures(mesh.vertices[cells[:, 1:]] - mesh.vertices[cells[:, :1]]) > 0
    sides = 2 * facets + (positive ^ (np.arange(cells.shape[1]) % 2 == 1))
    return (np.bincount(sides.ravel())[sides] > 1).sum(axis=1)


def _folded_surface(mesh: Simplices) -> np.ndarray:
    cells, edges = _facets(mesh.cells)
    x = mesh.vertices[cells]
    along, inward = np.roll(x, 1, axis=1) - np.roll(x, -1, axis=1), x - np.roll(x, -1, axis=1)
    inward = np.cross(np.cross(along, inward), along)
    inward /= np.linalg.norm(inward, axis=2, keepdims=True)
    # Two unit vectors at an angle θ add up to a length of 2 cos(θ/2).
    total = np.linalg.norm([np.bincount(edges.ravel(), inward[..., i].ravel()) for i in range(3)], axis=0)
    angles = np.where(np.bincount(edges.ravel()) == 2, 2 * np.arccos(np.minimum(total / 2, 1)), np.pi)[edges]
    return (angles < FOLD_ANGLE).sum(axis=1) + (angles < INVERTED_ANGLE).all(axis=1)


def _mismatched_midpoints(mesh: Simplices, midpoints: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    first, edges = unique_rows(np.sort(cell_edges(mesh), axis=2).reshape(-1, 2))
    shared = midpoints.reshape(len(edges), -1)[first[edges]].reshape(midpoints.shape)
    return np.linalg.norm(midpoints - shared, axis=2).max(axis=1) > 1e-6 * sizes


def _curved_inside_out(corners: np.ndarray, midpoints: np.ndarray, measures: np.ndarray) -> np.ndarray:
    """Whether the Jacobian turns against that of the straight cell, at any point of a lattice."""
    start, end = EDGES[: midpoints.shape[1]].T
    offsets = midpoints - (corners[:, start] + corners[:, end]) / 2
    sides = corners[:, 1:] - corners[:, :1]
    curved = np.abs(offsets).max(axis=(1, 2)) > 1e-10 * np.abs(sides).max(axis=(1, 2))
    offsets, sides, measures = offsets[curved], sides[curved], measures[curved]
    vertices = corners.shape[1]
    gradients = np.vstack([-np.ones(vertices - 1), np.eye(vertices - 1)])
    worst = np.full(len(sides), np.inf)
    for point in (np.array(steps) / 4 for steps in product(range(5), repeat=vertices) if sum(steps) == 4):
        bubble_gradients = 4 * (point[start, None] * gradients[end] + point[end, None] * gradients[start])
        worst = np.minimum(worst, (_oriented_measures(sides + bubble_gradients.T @ offsets) * measures).sum(axis=1))
    inverted = np.zeros(len(corners), dtype=bool)
    inverted[curved] = worst <= DEGENERATE * (measures**2).sum(axis=1)
    return inverted
