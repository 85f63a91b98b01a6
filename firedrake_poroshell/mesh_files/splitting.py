"""Splits quadrilaterals into triangles, and prisms and pyramids into tetrahedra."""

import numpy as np

from .contents import Block

# A quadrilateral's two halves, cut from corner 0 to 2 or from 1 to 3. Nodes 4 to 7 are mid-side and 8 is the centre.
HALVES = np.array([[(0, 1, 2, 4, 5, 8), (0, 2, 3, 8, 6, 7)], [(1, 2, 3, 5, 6, 8), (1, 3, 0, 8, 7, 4)]])
PYRAMID_HALVES = np.concatenate([HALVES[..., :3], np.full((2, 2, 1), 4)], axis=2)
# The symmetries of a prism that bring each corner to the front, and its thirds for each cut of the face opposite.
PRISM_TURNS = np.array([[(i + k) % 3 + 3 * ((i // 3 + end) % 2) for end in (0, 1) for k in range(3)] for i in range(6)])
PRISM_THIRDS = np.array([[(0, 1, 2, 5), (0, 1, 5, 4), (0, 4, 5, 3)], [(0, 1, 2, 4), (0, 4, 2, 5), (0, 4, 5, 3)]])


def split_in_volume(block: Block) -> Block:
    """Every quadrilateral face is cut through its lowest-numbered node, so that neighbours agree on the cut.

    This is the method of Dompierre, Labbé, Vallet and Camarero, and adds no nodes.
    """
    nodes = block.nodes
    if block.shape == "wedge":
        nodes = np.take_along_axis(nodes, PRISM_TURNS[nodes.argmin(axis=1)], axis=1)
        return _split(block, "tetra", nodes, PRISM_THIRDS[nodes[:, [1, 2, 5, 4]].argmin(axis=1) % 2])
    if block.shape == "pyramid":
        return _split(block, "tetra", nodes, PYRAMID_HALVES[nodes[:, :4].argmin(axis=1) % 2])
    if block.shape.startswith("quad"):
        return _split(block, "triangle", nodes, HALVES[nodes[:, :4].argmin(axis=1) % 2, :, :3])
    return block


def _split(block: Block, shape: str, nodes: np.ndarray, parts: np.ndarray) -> Block:
    """`parts` picks the nodes of each part of each element."""
    _, count, width = parts.shape
    groups = {group: (count * rows[:, None] + np.arange(count)).ravel() for group, rows in block.groups.items()}
    return Block(shape, np.take_along_axis(nodes, parts.reshape(len(nodes), -1), axis=1).reshape(-1, width), groups)


def split_on_surface(points: np.ndarray, blocks: list[Block]) -> tuple[np.ndarray, list[Block]]:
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
        shape, width = ("triangle", 3) if block.shape == "quad" else ("triangle6", 6)
        triangles.append(_split(block, shape, nodes, HALVES[_diagonals(points, nodes[:, :4]), :, :width]))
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
