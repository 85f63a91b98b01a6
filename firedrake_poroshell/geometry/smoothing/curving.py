"""The smooth surface that a mesh of flat facets samples."""

import firedrake as fd
import numpy as np
from FIAT.reference_element import make_lattice
from mpi4py import MPI

from ...internals import owned_cells
from ...parallel import anywhere
from .. import entities
from .midside_offsets import midside_offsets
from .patch import dot, surrounding_patch

REACH = 14
"""An edge's midside offset depends on no cell more rings away than this, so the ranks agree on it."""
STRAIGHT = 1e-6
"""An edge is straight if its midside offset is less than this share of its length."""


def is_faceted(mesh: fd.MeshGeometry) -> bool:
    """Whether every cell of a surface is flat with straight edges, whatever the degree of its coordinates."""
    coordinates = mesh.coordinates
    if coordinates.ufl_element().degree() == 1:
        return True
    element = entities.scalar_element(coordinates.function_space())
    points = np.array(make_lattice(element.ref_el.get_vertices(), element.degree()))
    corners = entities.cell_corners(mesh)
    flat = np.column_stack([1 - points.sum(axis=1), points]) @ corners
    actual = entities.basis_at(element, points).T @ entities.cell_values(coordinates)
    offsets = np.abs(actual - flat).max(axis=(1, 2), initial=0)
    # Many files hold single precision.
    allowed = STRAIGHT * np.abs(corners - corners[:, :1]).max(axis=(1, 2)) + 2e-7 * np.abs(corners).max(axis=(1, 2))
    return not anywhere(mesh.comm, (offsets > allowed).any())


def smooth_surface(mesh: fd.MeshGeometry, signs: fd.Function) -> fd.Function | None:
    """Quadratic positions through the vertices of flat facets. None if the mesh is curved, or has nothing to curve."""
    if not is_faceted(mesh):
        return None
    corners, edges, owned = entities.cell_corners(mesh), entities.cell_entities(mesh, 1), owned_cells(mesh)
    patch = surrounding_patch(mesh, signs, REACH)
    offsets = np.zeros((entities.point_count(mesh), 3))
    if owned:
        offsets[edges[:owned].ravel()] = midside_offsets(patch)[patch.edge_of[: 3 * owned]]
    # An edge takes the mean over the ranks that own a cell beside it.
    holders = entities.combine(mesh, 1.0 * entities.set_of(mesh, edges[:owned]), MPI.SUM)
    offsets = entities.combine(mesh, offsets, MPI.SUM) / np.maximum(holders, 1)[:, None]
    while anywhere(mesh.comm, (distorted := _distorted(corners, offsets[edges])).any()):
        offsets[entities.union_over_ranks(mesh, entities.set_of(mesh, edges[distorted]))] /= 2

    starts, ends = np.roll(corners, -1, axis=1), np.roll(corners, 1, axis=1)
    is_curved = dot(offsets[edges], offsets[edges]) > STRAIGHT**2 * dot(ends - starts, ends - starts)
    if not anywhere(mesh.comm, is_curved.any()):
        return None
    return entities.quadratic_coordinates(mesh, corners, (starts + ends) / 2 + offsets[edges])


def _distorted(corners: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Whether each cell's midside offsets nearly fold it, as they can a sliver. Offset i is opposite corner i."""
    sides = corners[:, 1:] - corners[:, :1]
    flat, gradients = np.cross(sides[:, 0], sides[:, 1]), np.array([(-1, -1), (1, 0), (0, 1)])
    one, other, distorted = [1, 2, 0], [2, 0, 1], np.zeros(len(corners), dtype=bool)
    for point in np.vstack([np.eye(3), (1 - np.eye(3)) / 2]):
        tangents = sides + 4 * (point[one, None] * gradients[other] + point[other, None] * gradients[one]).T @ offsets
        area = np.cross(tangents[:, 0], tangents[:, 1])
        distorted |= dot(area, flat) < np.maximum(dot(flat, flat) / 3, np.sqrt(dot(area, area) * dot(flat, flat)) / 2)
    return distorted
