"""From a file's assorted elements to one list of triangles or tetrahedra, each listed once."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from .file_contents import EDGES, SHAPES, Block, FileContents, MeshFileError
from .groups import FIRST_PRIVATE_ID

# A quadrilateral's two halves, cut from corner 0 to 2 or from 1 to 3. Nodes 4 to 7 are mid-side and 8 is the centre.
HALVES = np.array([[(0, 1, 2, 4, 5, 8), (0, 2, 3, 8, 6, 7)], [(1, 2, 3, 5, 6, 8), (1, 3, 0, 8, 7, 4)]])


@dataclass
class Simplices:
    """A mesh, serial and whole.

    Attributes:
        vertices: Positions, with two coordinates for a plane mesh and otherwise three. Each is used by a cell.
        cells: The vertices of each cell, wound as in the file.
        midpoints: For a second-order mesh, the position of each cell's mid-side nodes, in the order of `EDGES`.
        cell_groups: The cells in each group.
        lower_groups: By dimension and id, the vertices of each member, with −1 for a vertex that no cell uses.
    """

    vertices: np.ndarray
    cells: np.ndarray
    midpoints: np.ndarray | None
    cell_groups: dict[int, np.ndarray]
    lower_groups: dict[tuple[int, int], np.ndarray]

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1


def to_simplices(contents: FileContents) -> Simplices:
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dimension = max((SHAPES[block.shape].dimension for block in blocks), default=0)
    if dimension < 2:
        raise MeshFileError(
            "it has no triangles, quadrilaterals or tetrahedra. Once a model has a physical group, Gmsh saves only "
            "the elements in such groups, so put the surface or volume in one too."
        )
    if (largest := max((group for block in blocks for group in block.groups), default=0)) >= FIRST_PRIVATE_ID:
        raise MeshFileError(f"it has the group id {largest}, but ids must be below {FIRST_PRIVATE_ID}.")
    top = [block for block in blocks if SHAPES[block.shape].dimension == dimension]
    points = contents.points
    _require_finite(points, top)
    orders = {SHAPES[block.shape].nodes > SHAPES[block.shape].corners for block in top}
    if len(orders) > 1:
        raise MeshFileError("it mixes first- and second-order cells. Save it with one order throughout.")
    if dimension == 2:
        points, top = _split_quadrilaterals(points, top)

    nodes = np.concatenate([block.nodes for block in top])
    # MSH 2.2 repeats an element for each group that it is in.
    first, cell_of_element = unique_rows(np.sort(nodes[:, : dimension + 1], axis=1))
    order = np.argsort(first)
    nodes, cell_of_element = nodes[first[order]], np.argsort(order)[cell_of_element]
    cell_groups, start = defaultdict(list), 0
    for block in top:
        for group, rows in block.groups.items():
            cell_groups[group].append(cell_of_element[start + rows])
        start += len(block.nodes)

    used = np.unique(nodes[:, : dimension + 1])
    vertex_of_point = np.full(len(points), -1)
    vertex_of_point[used] = np.arange(len(used))
    lower_groups = defaultdict(list)
    for block in blocks:
        shape = SHAPES[block.shape]
        if dimension - 2 <= shape.dimension < dimension:
            for group, rows in block.groups.items():
                if shape.corners > shape.dimension + 1:
                    raise MeshFileError("it has quadrilaterals beside tetrahedra. Mesh the surfaces with triangles.")
                lower_groups[shape.dimension, group].append(vertex_of_point[block.nodes[rows, : shape.corners]])

    if dimension == 2 and np.abs(points[nodes, 2]).max() <= 1e-13 * np.ptp(points[used], axis=0).max():
        points = points[:, :2]
    return Simplices(
        vertices=points[used],
        cells=vertex_of_point[nodes[:, : dimension + 1]],
        midpoints=points[nodes[:, dimension + 1 :]] if orders == {True} else None,
        cell_groups={group: np.concatenate(parts) for group, parts in cell_groups.items()},
        lower_groups={key: np.concatenate(parts) for key, parts in lower_groups.items()},
    )


def cell_edges(mesh: Simplices) -> np.ndarray:
    """The two vertices of each edge of each cell, in the order of its mid-side nodes."""
    return mesh.cells[:, EDGES[: 3 * (mesh.dimension - 1)]]


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first occurrence of each distinct row, and which of these each row equals. Faster than `np.unique`."""
    order = np.lexsort(rows.T)
    is_new = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1)]
    inverse = np.empty(len(rows), dtype=int)
    inverse[order] = np.cumsum(is_new) - 1
    return order[is_new], inverse


def _require_finite(points: np.ndarray, blocks: list[Block]) -> None:
    """Check the points that cells use. The bound keeps products of a few lengths finite."""
    bad = ~(np.abs(points) < 1e50).all(axis=1)
    for block in blocks:
        if len(rows := block.nodes[bad[block.nodes]]):
            raise MeshFileError(f"a node has the coordinates {tuple(points[rows[0]].tolist())}. The file is corrupt.")


def _split_quadrilaterals(points: np.ndarray, blocks: list[Block]) -> tuple[np.ndarray, list[Block]]:
    all_points, count, triangles = [points], len(points), []
    for block in blocks:
        if not block.shape.startswith("quad"):
            triangles.append(block)
            continue
        nodes = block.nodes
        if block.shape == "quad8":
            all_points.append(points[nodes[:, 4:]].sum(axis=1) / 2 - points[nodes[:, :4]].sum(axis=1) / 4)
            nodes = np.column_stack([nodes, count + np.arange(len(nodes))])
            count += len(nodes)
        width = 3 if block.shape == "quad" else 6
        halves = HALVES[_diagonals(points, nodes[:, :4]), :, :width].reshape(len(nodes), -1)
        groups = {group: np.r_[2 * rows, 2 * rows + 1] for group, rows in block.groups.items()}
        shape = "triangle" if width == 3 else "triangle6"
        triangles.append(Block(shape, np.take_along_axis(nodes, halves, axis=1).reshape(-1, width), groups))
    return np.concatenate(all_points), triangles


def _diagonals(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Where to cut: at a re-entrant corner, else along the shorter diagonal, else through the lowest-numbered node."""
    x = points[corners]
    diagonals = x[:, 2:] - x[:, :2]
    lengths = np.linalg.norm(diagonals, axis=2)
    equal = np.abs(lengths[:, 0] - lengths[:, 1]) <= 1e-6 * lengths[:, 0]
    choice = np.where(equal, corners.argmin(axis=1) % 2, lengths.argmin(axis=1))
    normal = np.cross(diagonals[:, 0], diagonals[:, 1])
    turns = np.einsum("cvx,cx->cv", np.cross(np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x), normal)
    return np.where(turns.min(axis=1) <= 1e-6 * turns.max(axis=1), turns.argmin(axis=1) % 2, choice)
