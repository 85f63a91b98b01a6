"""The smooth surface of a level of a `MeshHierarchy`, whose new vertices lie on the coarser level's flat facets."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from mpi4py import MPI

from ...mesh_files.contents import point_tree
from ...parallel import anywhere
from ..entities import basis_at, cell_corners, cell_entities, cell_values, combine, nothing, scalar_element
from .curving import is_faceted, smooth_surface

CANDIDATES = 32
Surface = tuple[fd.MeshGeometry, fd.Function]
"""Flat facets, and the signs that orient them."""


def smooth_level(
    surface: Surface, whole: fd.MeshGeometry, surface_of: Callable[[fd.MeshGeometry], Surface]
) -> fd.Function | None:
    """As `smooth_surface`, once the vertices are moved onto the smooth surface of any coarser level.

    Args:
        whole: The mesh that the surface is, or bounds.
        surface_of: Gives that of another level.
    """
    (flat, signs), (hierarchy, level) = surface, get_level(whole)
    if not level or not is_faceted(flat):
        return smooth_surface(flat, signs)
    coarser = hierarchy[int(np.ceil(level)) - 1]
    shape = smooth_level(coarse := surface_of(coarser), coarser, surface_of)
    vertices = None if shape is None else _lifted(flat, coarse[0], shape)
    if vertices is None:
        return smooth_surface(flat, signs)
    curved = smooth_surface(fd.Mesh(vertices), signs)
    if curved is None:
        return None
    return fd.Function(fd.FunctionSpace(flat, curved.ufl_element()), val=curved.dat, name=f"{flat.name}_coordinates")


def _lifted(fine: fd.MeshGeometry, coarse: fd.MeshGeometry, shape: fd.Function) -> fd.Function | None:
    """The fine vertices on the coarse `shape`. None if the user has moved them off the coarse facets."""
    corners, points = cell_corners(fine)[: fine.cell_set.size], cell_entities(fine, 0)
    lifted, is_moved = corners, False
    if len(corners):
        cells, places, misses = _located(corners, cell_corners(coarse))
        weights = basis_at(scalar_element(shape.function_space()), places.reshape(-1, 2)).T
        lifted, is_moved = weights.reshape(len(cells), 3, -1) @ cell_values(shape)[cells], bool((misses > 1e-6).any())
    if anywhere(fine.comm, is_moved):
        return None
    at_points = np.full((3, len(nothing(fine))), -np.inf)
    at_points[:, points[: len(corners)].ravel()] = lifted.reshape(-1, 3).T
    at_points = np.column_stack([combine(fine, axis, MPI.MAX) for axis in at_points])
    vertices = fd.Function(fd.VectorFunctionSpace(fine, "CG", 1))
    vertices.dat.data_wo_with_halos[vertices.cell_node_map().values_with_halo] = at_points[points]
    return vertices


def _located(small: np.ndarray, large: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each small triangle, the large one that holds it, its corners' places in that, and how far they lie out."""
    origins, sides = large[:, :1], large[:, 1:] - large[:, :1]
    duals, sizes = np.linalg.pinv(sides), np.linalg.norm(sides, axis=(1, 2))
    near = point_tree(large.mean(axis=1)).query(small.mean(axis=1), range(1, min(CANDIDATES, len(large)) + 1))[1]
    best, least = near[:, 0], np.full(len(small), np.inf)
    for cells in near.T:
        places = (offsets := small - origins[cells]) @ duals[cells]
        off_plane = np.linalg.norm(offsets - places @ sides[cells], axis=2) / sizes[cells, None]
        misses = np.max([off_plane, -places.min(axis=2), places.sum(axis=2) - 1], axis=(0, 2))
        best, least = np.where(misses < least, cells, best), np.minimum(misses, least)
    return best, (small - origins[best]) @ duals[best], least
