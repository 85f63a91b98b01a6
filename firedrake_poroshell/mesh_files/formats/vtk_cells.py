"""VTK's lists of cells as blocks."""

import numpy as np

from ..contents import EDGES, Block, FileContents, MeshFileError, shape_with, unsupported
from .vtk_process import Answer

SHAPE_OF_TYPE = {
    **{1: "vertex", 3: "line", 21: "line3", 5: "triangle", 22: "triangle6", 9: "quad", 23: "quad8", 28: "quad9"},
    **{10: "tetra", 24: "tetra10", 13: "wedge", 14: "pyramid"},
}
EMPTY, VERTICES, POLYLINE, STRIP, POLYGON, PIXEL = 0, 2, 4, 6, 7, 8
LAGRANGE = (68, 69, 71)
"""Curves, triangles and tetrahedra of any degree."""
UNSUPPORTED_TYPES = {
    "hexahedral": (11, 12, 25, 29, 33, 72),
    "second-order prism": (26, 31, 32, 73),
    "second-order pyramid": (27, 74),
    "polyhedral": (15, 16, 41, 42),
}


def contents_of(answer: Answer, are_quadratic: bool) -> FileContents:
    types, sizes, connectivity = answer["types"], answer["sizes"], answer["connectivity"].astype(np.int64)
    points = FileContents(answer["points"], []).points
    # A sum of integers could overflow to the right number.
    if len(types) != len(sizes) or sizes.min(initial=0) < 0 or sizes.sum(dtype=float) != len(connectivity):
        raise MeshFileError("its cells' types, offsets and points do not agree in number. The file is corrupt.")
    if len(connectivity) and not (connectivity.min() >= 0 and connectivity.max() < len(points)):
        raise MeshFileError("an element uses a point that the file does not define.")
    if any(len(values) != len(types) for values in answer["arrays"].values()):
        raise MeshFileError("one of its cell arrays does not have a value for each cell. The file is corrupt.")
    starts, kinds = np.cumsum(sizes) - sizes, 256 * sizes + types
    order = np.argsort(kinds, kind="stable")
    blocks, extra_points, remarks = [], list[np.ndarray](), set[str]()
    for cells in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1) if len(order) else ():
        kind, nodes = int(types[cells[0]]), connectivity[starts[cells, None] + np.arange(sizes[cells[0]])]
        if kind == EMPTY or not nodes.size:
            continue
        if kind in LAGRANGE:
            dimension = LAGRANGE.index(kind) + 1
            midpoints = _edge_midpoints(points, nodes, dimension, remarks)
            first = len(points) + sum(map(len, extra_points))
            numbers = first + np.arange(midpoints[..., 0].size).reshape(midpoints.shape[:2])
            extra_points.append(midpoints.reshape(-1, 3))
            parts = np.hstack([nodes[:, : dimension + 1], numbers])[:, None]
        else:
            dimension, parts = _parts(kind, points, nodes, are_quadratic)
        arrays = {name: np.repeat(values[cells], parts.shape[1]) for name, values in answer["arrays"].items()}
        shape = SHAPE_OF_TYPE.get(kind) or shape_with(dimension, parts.shape[2])
        blocks.append(Block(shape, parts.reshape(-1, parts.shape[2]), arrays=arrays))
    labels = answer["node_numbers"] if answer["node_numbers"].shape == (len(points),) and not extra_points else None
    contents = FileContents(np.vstack([points, *extra_points]), blocks, remarks=sorted(remarks), node_numbers=labels)
    return _straightened(contents) if extra_points else contents


def _parts(kind: int, points: np.ndarray, nodes: np.ndarray, are_quadratic: bool) -> tuple[int, np.ndarray]:
    """The dimension of the elements that make up each cell, and their nodes. A known shape needs no dimension."""
    size = nodes.shape[1]
    if kind in SHAPE_OF_TYPE:
        return -1, nodes[:, None]
    if kind == VERTICES:
        return 0, nodes[..., None]
    if kind == POLYLINE or (kind == POLYGON and size == 2):
        return 1, nodes[:, None] if are_quadratic and size == 3 else np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2)
    if kind == STRIP and size > 2:
        return 2, nodes[:, [(i + i % 2, i + 1 - i % 2, i + 2) for i in range(size - 2)]]
    if kind == PIXEL and size == 4:
        return 2, nodes[:, None, [0, 1, 3, 2]]
    if kind == POLYGON and size > 2:
        return 2, nodes[:, None] if size < 5 or (are_quadratic and size == 6) else _triangulated(points, nodes)
    if kind in (STRIP, PIXEL, POLYGON):
        raise MeshFileError(f"it has a face with {size} corners. The file is corrupt.")
    raise unsupported(next((name for name, kinds in UNSUPPORTED_TYPES.items() if kind in kinds), f"VTK type {kind}"))


def _triangulated(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Polygons as triangles, by ear clipping. Each round cuts off the best-shaped corner that covers no other."""
    if nodes.shape[1] > 256 or not (np.abs(points[nodes]) < 1e50).all():
        raise MeshFileError("it has a polygon of over 256 corners, or one that is not finite. Save it as triangles.")
    x = points[nodes] - points[nodes[:, :1]]
    normals, triangles = np.cross(x, np.roll(x, -1, axis=1)).sum(axis=1), []
    while nodes.shape[1] > 2:
        corners = np.stack([np.roll(nodes, shift, axis=1) for shift in (1, 0, -1)], axis=2)
        sides = points[np.roll(corners, -1, axis=2)] - points[corners]
        inward = np.cross(normals[:, None, None], sides)
        quality = (inward[:, :, 0] * sides[:, :, 1]).sum(axis=2) / np.maximum((sides**2).sum(axis=(2, 3)), 1e-300)
        for shift in range(2, nodes.shape[1] - 1):
            other = points[np.roll(nodes, -shift, axis=1)][:, :, None]
            quality[(((other - points[corners]) * inward).sum(axis=3) >= 0).all(axis=2)] = -np.inf
        is_best = np.arange(nodes.shape[1]) == quality.argmax(axis=1)[:, None]
        triangles.append(corners[is_best])
        nodes = nodes[~is_best].reshape(len(nodes), -1)
    return np.stack(triangles, axis=1)


def _edge_midpoints(points: np.ndarray, nodes: np.ndarray, dimension: int, remarks: set[str]) -> np.ndarray:
    """The middle of each edge of Lagrange cells, which list their corners and then each edge's points in turn."""
    counts = [np.prod(degree + np.arange(1, dimension + 1)) // (1, 2, 6)[dimension - 1] for degree in range(1, 11)]
    if nodes.shape[1] not in counts:
        raise unsupported(f"{nodes.shape[1]}-node Lagrange")
    degree, edges = counts.index(nodes.shape[1]) + 1, EDGES[: (1, 3, 6)[dimension - 1]]
    inner = dimension + 1 + np.arange(len(edges) * (degree - 1)).reshape(len(edges), degree - 1)
    x = points[nodes[:, np.column_stack([edges[:, 0], inner, edges[:, 1]])]]
    places = np.linspace(-1, 1, degree + 1)
    powers = np.linalg.inv(np.vander(places, increasing=True)) @ np.nan_to_num(x).clip(-1e100, 1e100)
    if (np.abs(powers[:, :, 3:]).max(axis=(2, 3), initial=0) > 1e-5 * np.abs(powers[:, :, 1]).max(axis=2)).any():
        remarks.add(f"its cells of degree {degree} are read as cells of second order.")
    return np.asarray(powers[:, :, 0])


def _straightened(contents: FileContents) -> FileContents:
    """Make the cells first order if all are flat. Firedrake writes flat cells at the degree of their fields."""
    top = contents.dimension
    simplices = [block for block in contents.blocks if block.shape in ("triangle6", "tetra10")]
    for block in simplices:
        x = contents.points[block.nodes].clip(-1e100, 1e100)
        ends = x[:, EDGES[: x.shape[1] - block.dimension - 1]]
        if not np.abs(x[:, block.dimension + 1 :] - ends.mean(axis=2)).max() <= 1e-12 * np.abs(x).max():
            return contents
    for block in simplices:
        if block.dimension == top:
            block.shape, block.nodes = shape_with(top, top + 1), block.nodes[:, : top + 1]
    return contents
