"""The smooth surface of a level of a `MeshHierarchy`, whose new vertices lie on the coarser level's flat facets."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from mpi4py import MPI

from ...internals import local_cell_nodes, owned_cells
from ...mesh_files.contents import point_tree
from ...parallel import anywhere
from ..entities import basis_at, cell_corners, cell_entities, cell_values, combine, nothing, scalar_element
from ..submeshes import parent_points
from .curving import is_faceted, smooth_surface

CANDIDATES = 32
LIFTS = "_poroshell_lifts"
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
    flat, signs = surface
    if (at_points := lifted(flat, whole, surface_of)) is None:
        return smooth_surface(flat, signs)
    vertices = fd.Function(fd.VectorFunctionSpace(flat, "CG", 1))
    vertices.dat.data_wo_with_halos[local_cell_nodes(vertices)] = at_points[cell_entities(flat, 0)]
    curved = smooth_surface(fd.Mesh(vertices), signs)
    if curved is None:
        return None
    return fd.Function(fd.FunctionSpace(flat, curved.ufl_element()), val=curved.dat, name=f"{flat.name}_coordinates")


def is_refined(mesh: fd.MeshGeometry) -> bool:
    return bool(get_level(mesh)[1]) or LIFTS in vars(mesh)


def lifted(
    flat: fd.MeshGeometry, whole: fd.MeshGeometry, surface_of: Callable[[fd.MeshGeometry], Surface]
) -> np.ndarray | None:
    """For each point that is a vertex, its place on the smooth surface of a coarser level, if there is one."""
    if not is_refined(whole) or not is_faceted(flat):
        return None
    if LIFTS in vars(whole):
        return _as_saved(whole)[slice(None) if flat is whole else parent_points(flat)]
    hierarchy, level = get_level(whole)
    coarser = hierarchy[int(np.ceil(level)) - 1]
    shape = smooth_level(coarse := surface_of(coarser), coarser, surface_of)
    return None if shape is None else _onto(flat, coarse[0], shape)


def note_lifts(mesh: fd.MeshGeometry, positions: np.ndarray, lifts: np.ndarray) -> None:
    """Those of a refined mesh that was saved without its coarser levels, with a row for each point."""
    vars(mesh)[LIFTS] = positions, lifts


def vertex_positions(mesh: fd.MeshGeometry) -> np.ndarray:
    """With a row for each point."""
    positions = np.zeros((len(nothing(mesh)), mesh.geometric_dimension))
    positions[cell_entities(mesh, 0)] = cell_corners(mesh)
    return positions


def _as_saved(mesh: fd.MeshGeometry) -> np.ndarray:
    """If the user has since scaled or turned the mesh, the lifts follow."""
    (saved, lifts), now, corners = vars(mesh)[LIFTS], vertex_positions(mesh), cell_entities(mesh, 0)
    old, new = ((x[corners[:, 1:]] - x[corners[:, :1]])[: owned_cells(mesh)].reshape(-1, 3) for x in (saved, now))
    change = np.linalg.pinv(mesh.comm.allreduce(old.T @ old)) @ mesh.comm.allreduce(old.T @ new)
    return np.asarray(now + lifts @ change)


def _onto(fine: fd.MeshGeometry, coarse: fd.MeshGeometry, shape: fd.Function) -> np.ndarray | None:
    """The fine vertices on the coarse `shape`. None if the user has moved them off the coarse facets."""
    corners, points = cell_corners(fine)[: owned_cells(fine)], cell_entities(fine, 0)
    lifted, is_moved = corners, False
    if len(corners):
        cells, places, misses = _located(corners, cell_corners(coarse))
        weights = basis_at(scalar_element(shape.function_space()), places.reshape(-1, 2)).T
        lifted, is_moved = weights.reshape(len(cells), 3, -1) @ cell_values(shape)[cells], bool((misses > 1e-6).any())
    if anywhere(fine.comm, is_moved):
        return None
    at_points = np.full((3, len(nothing(fine))), -np.inf)
    at_points[:, points[: len(corners)].ravel()] = lifted.reshape(-1, 3).T
    return np.column_stack([combine(fine, axis, MPI.MAX) for axis in at_points])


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
