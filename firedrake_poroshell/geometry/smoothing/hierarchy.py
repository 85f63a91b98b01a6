"""The smooth surface of a refined mesh of a `MeshHierarchy`, whose new vertices lie on the coarser mesh's facets."""

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from mpi4py import MPI

from ...internals import local_cell_nodes, owned_cells
from ...mesh_files.contents import point_tree
from ...parallel import anywhere
from ..entities import basis_at, cell_corners, cell_entities, cell_values, combine, point_count, scalar_element
from ..orientation import orient
from ..submeshes import boundary_part, outward_signs, parent_points
from .curving import is_faceted, smooth_surface

CANDIDATES = 32
"""How many of the nearest coarse triangles are searched for the one that holds a fine triangle."""
SAVED_OFFSETS = "_poroshell_vertex_offsets"


def smooth_refined_surface(flat: fd.MeshGeometry, signs: fd.Function, whole: fd.MeshGeometry) -> fd.Function | None:
    """`smooth_surface`, through vertices that are first moved onto the smooth surface of any coarser mesh.

    `whole` is the mesh that the surface `flat` is, or that it bounds.
    """
    if (at_points := _smoothed_vertices(flat, whole)) is None:
        return smooth_surface(flat, signs)
    vertices = fd.Function(fd.VectorFunctionSpace(flat, "CG", 1))
    vertices.dat.data_wo_with_halos[local_cell_nodes(vertices)] = at_points[cell_entities(flat, 0)]
    curved = smooth_surface(fd.Mesh(vertices), signs)
    if curved is None:
        return None
    return fd.Function(fd.FunctionSpace(flat, curved.ufl_element()), val=curved.dat, name=f"{flat.name}_coordinates")


def _is_refined(mesh: fd.MeshGeometry) -> bool:
    return bool(get_level(mesh)[1]) or SAVED_OFFSETS in vars(mesh)


def _surface_of(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    return boundary_part(mesh, "on_boundary") if mesh.topological_dimension == 3 else mesh


def _smoothed_vertices(flat: fd.MeshGeometry, whole: fd.MeshGeometry) -> np.ndarray | None:
    """For each point that is a vertex, its position on the smooth surface of a coarser mesh. None if there is none."""
    if not _is_refined(whole) or not is_faceted(flat):
        return None
    if SAVED_OFFSETS in vars(whole):
        return _from_saved_offsets(whole)[slice(None) if flat is whole else parent_points(flat)]
    hierarchy, level = get_level(whole)
    coarser = hierarchy[int(np.ceil(level)) - 1]
    surface = _surface_of(coarser)
    shape = smooth_refined_surface(surface, orient(surface) if surface is coarser else outward_signs(surface), coarser)
    return None if shape is None else _projected(flat, surface, shape)


def vertex_offsets(mesh: fd.MeshGeometry) -> np.ndarray | None:
    """For each point of a refined mesh, the vector to the coarser meshes' smooth surface. None if there is none."""
    if mesh.geometric_dimension != 3 or not _is_refined(mesh):
        return None
    if (places := _smoothed_vertices(flat := _surface_of(mesh), mesh)) is None:
        return None
    offsets, vertices = np.full((point_count(mesh), 3), -np.inf), np.unique(cell_entities(flat, 0))
    offsets[vertices if flat is mesh else parent_points(flat)[vertices]] = (places - _vertex_positions(flat))[vertices]
    return np.nan_to_num(combine(mesh, offsets, MPI.MAX), neginf=0.0)


def keep_vertex_offsets(mesh: fd.MeshGeometry, positions: np.ndarray, offsets: np.ndarray) -> None:
    """Keep the `vertex_offsets` that a saved mesh had, and its points' positions then. It has no coarser meshes now."""
    vars(mesh)[SAVED_OFFSETS] = positions, offsets


def _vertex_positions(mesh: fd.MeshGeometry) -> np.ndarray:
    """A row for each point, which is zero unless that is a vertex."""
    positions = np.zeros((point_count(mesh), mesh.geometric_dimension))
    positions[cell_entities(mesh, 0)] = cell_corners(mesh)
    return positions


def _from_saved_offsets(mesh: fd.MeshGeometry) -> np.ndarray:
    """The vertices plus their saved offsets, which follow any scaling or rotation of the mesh since it was read."""
    (saved, offsets), now, corners = vars(mesh)[SAVED_OFFSETS], _vertex_positions(mesh), cell_entities(mesh, 0)
    old, new = ((x[corners[:, 1:]] - x[corners[:, :1]])[: owned_cells(mesh)].reshape(-1, 3) for x in (saved, now))
    change = np.linalg.pinv(mesh.comm.allreduce(old.T @ old)) @ mesh.comm.allreduce(old.T @ new)
    return np.asarray(now + offsets @ change)


def _projected(fine: fd.MeshGeometry, coarse: fd.MeshGeometry, shape: fd.Function) -> np.ndarray | None:
    """The fine vertices on the coarse `shape`. None if the user has moved them off the coarse facets."""
    corners, points = cell_corners(fine)[: owned_cells(fine)], cell_entities(fine, 0)
    on_shape, is_moved = corners, False
    if len(corners):
        cells, places, distances = _located(corners, cell_corners(coarse))
        weights = basis_at(scalar_element(shape.function_space()), places.reshape(-1, 2)).T
        on_shape, is_moved = (
            weights.reshape(len(cells), 3, -1) @ cell_values(shape)[cells],
            bool((distances > 1e-6).any()),
        )
    if anywhere(fine.comm, is_moved):
        return None
    at_points = np.full((point_count(fine), 3), -np.inf)
    at_points[points[: len(corners)]] = on_shape
    return combine(fine, at_points, MPI.MAX)


def _located(small: np.ndarray, large: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each small triangle, the large one that holds it, its corners' places in that, and how far they lie out."""
    origins, sides = large[:, :1], large[:, 1:] - large[:, :1]
    duals, sizes = np.linalg.pinv(sides), np.linalg.norm(sides, axis=(1, 2))
    near = point_tree(large.mean(axis=1)).query(small.mean(axis=1), range(1, min(CANDIDATES, len(large)) + 1))[1]
    best, least = near[:, 0], np.full(len(small), np.inf)
    for cells in near.T:
        places = (arms := small - origins[cells]) @ duals[cells]
        off_plane = np.linalg.norm(arms - places @ sides[cells], axis=2) / sizes[cells, None]
        distances = np.max([off_plane, -places.min(axis=2), places.sum(axis=2) - 1], axis=(0, 2))
        best, least = np.where(distances < least, cells, best), np.minimum(distances, least)
    return best, (small - origins[best]) @ duals[best], least
