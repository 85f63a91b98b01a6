"""A file's values, carried to the vertices of a wall."""

import os
from pathlib import Path

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from scipy.spatial import KDTree

from ...geometry import bezier
from ...geometry.entities import cell_corners
from ...geometry.midsurface import Midsurface
from ...geometry.nearest import diameter
from ...internals import local_cell_nodes, local_nodes
from ...mesh_files.contents import format_point
from ...parallel import errors_on_all_ranks
from .point_files import PointValues, read_points

NEIGHBOURS, CANDIDATES = 6, 16
"""How many loose points share in a value, and how many cells are searched for the nearest."""
SAME_POINT = 1e-4
"""As a share of the spacing of the file's points."""
LARGEST_RATIO = 50
"""Of the file's extent to the wall's. Beyond it, their units differ."""


@no_annotations
def read_field(
    path: str | os.PathLike[str],
    surface: Midsurface,
    name: str | None = None,
    scale: float = 1.0,
    *,
    length_scale: float = 1.0,
) -> fd.Function:
    """A datum that varies over a wall: a Function that is linear between the vertices of the `surface`.

    Each vertex takes the value at the nearest point of the file's triangles or tetrahedra. If the file has none, it
    takes a mean of the nearest points by their distances. So the values stay within the file's range.

    Args:
        path: A VTP or VTU file with a point array, or a text table with x, y, z and values in each row.
        name: That of the array or the column, if there are several.
        scale: A factor on the values.
        length_scale: A factor on the file's coordinates, which must give the units of the surface.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged or ambiguous, lacks the name, or does not cover the surface.
    """
    if not isinstance(surface, Midsurface):
        raise TypeError(f"read_field needs a Midsurface, but got a {type(surface).__name__}.")
    if not (np.isfinite(scale) and 0 < length_scale < np.inf):
        raise ValueError(f"scale must be finite and length_scale positive, but they are {scale} and {length_scale}.")
    mesh, size, found = surface.mesh, diameter(surface.mesh), None
    space = fd.FunctionSpace(mesh, "CG", 1)
    vertices = np.zeros((local_nodes(space), 3))
    vertices[local_cell_nodes(space)] = cell_corners(mesh)
    try:
        with errors_on_all_ranks(mesh.comm):
            found = read_points(Path(path), name) if mesh.comm.rank == 0 else None
        given = mesh.comm.bcast(found)
        with errors_on_all_ranks(mesh.comm):
            values = scale * _at(vertices, given._replace(points=length_scale * given.points), size)
    except ValueError as error:
        raise ValueError(f"Cannot read a field from {path}: {error}") from None
    space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=values.shape[1]) if values.ndim > 1 else space
    field = fd.Function(space, name=name or Path(path).stem)
    field.dat.data_wo_with_halos[:] = values
    return field


def _at(vertices: np.ndarray, given: PointValues, size: float) -> np.ndarray:
    advice = "If its points are in other units, give length_scale=."
    if not 0 < (extent := np.linalg.norm(np.ptp(given.points, axis=0))) < LARGEST_RATIO * size:
        raise ValueError(f"its points span {extent:.3g}, but the surface {size:.3g}. {advice}")
    places, firsts = np.unique(given.points, axis=0, return_index=True)
    tree, count = KDTree(places), min(NEIGHBOURS + 1, len(places))
    distances, nearest = tree.query(vertices, count)
    spacing, gaps = tree.query(places[nearest[:, 0]], count)[0][:, -1], distances[:, 0].copy()
    values, apart = given.values[firsts[nearest[:, 0]]], gaps > SAME_POINT * spacing
    if given.cells is not None and apart.any():
        found = _in_cells(vertices[apart], given, given.cells, firsts[nearest[apart, 0]])
        values[apart], gaps[apart], spacing[apart] = found
    elif apart.any():
        # Franke and Little's weights vanish at the furthest neighbour, which makes the field continuous.
        weights = (1 / distances[apart] - 1 / (1.001 * distances[apart, -1:])) ** 2
        weights /= weights.sum(axis=1, keepdims=True)
        values[apart] = np.einsum("vk,vk...->v...", weights, given.values[firsts[nearest[apart]]])
    if (gaps > spacing).any():
        worst = (gaps / spacing).argmax()
        raise ValueError(
            f"it does not cover the surface: {format_point(vertices[worst])} is {gaps[worst]:.3g} away. {advice}"
        )
    return np.asarray(values)


def _in_cells(
    vertices: np.ndarray, given: PointValues, cells: np.ndarray, nearest: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values at the nearest points of some cells, the distances to those, and the sizes of their cells."""
    corners, count = given.points[cells], cells.shape[1]
    cell_of = np.zeros(len(given.points), int)
    cell_of[cells] = np.arange(len(cells))[:, None]
    # Among cells of very unequal sizes, the one at the nearest point may have a distant middle.
    near = KDTree(corners.mean(axis=1)).query(vertices, np.arange(min(CANDIDATES, len(cells))) + 1)[1]
    values, gaps, sizes = given.values[nearest], np.full(len(vertices), np.inf), np.zeros(len(vertices))
    for tried in (cell_of[nearest], *near.T):
        offsets = corners[tried] - vertices[:, None]
        weights = bezier.nearest_to_origin(bezier.exponents(count, 1) @ offsets, 1, count)
        distances = np.linalg.norm(np.einsum("vk,vkx->vx", weights, offsets), axis=1)
        wins = distances < gaps
        gaps[wins], sizes[wins] = distances[wins], np.linalg.norm(np.ptp(offsets[wins], axis=1), axis=1)
        values[wins] = np.einsum("vk,vk...->v...", weights[wins], given.values[cells[tried[wins]]])
    return values, gaps, sizes
