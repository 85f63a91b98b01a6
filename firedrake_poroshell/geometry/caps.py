"""Finds the flat ends of a vessel, for meshes that do not say which faces are which."""

from itertools import product

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..internals import cell_points, owned_cells
from ..parallel import anywhere
from .entities import cell_entities, cells_per_facet, set_of, union_over_ranks
from .groups import Groups
from .orientation import components, sums
from .smoothing.patch import Patch, surrounding_patch
from .submeshes import boundary_part, outward_signs, parent_points

FEATURE_ANGLES = np.radians([55, 40, 25, 12])
"""A face is a set of cells joined by edges that turn by less than one of these. Rough caps need the first, and slanted
ones the last."""
CREASE, CREASED_SHARE, MEAN_TURN = np.radians(35), 0.8, np.radians(65)
"""The surface turns by over `CREASE` along `CREASED_SHARE` of a cap's rim, and by over `MEAN_TURN` on average."""
FLATNESS = 0.97
"""The least ratio of a cap's projected area to its area."""
BEVEL, ROUNDNESS, COLLAR = np.radians(20), 0.7, 1.6
"""A bevelled rim turns by only `BEVEL`, and the wall beyond it makes up the `MEAN_TURN`. The side of a coarse tube is
much the same, so such a cap must also have `ROUNDNESS` of the area of a disc with as long a rim. The wall that counts
is within `COLLAR` of the cap's radii from its axis, and within one radius behind it."""


def find_caps(mesh: fd.MeshGeometry) -> tuple[int | str, list[int | str]]:
    """The wall of a vessel and its caps, largest first. A cap is a flat face with a crease or a bevel all round it.

    Each is returned as the name or id of the group that has exactly its facets. If there is none, one is made.

    Args:
        mesh: The vessel's volume.

    Raises:
        ValueError: If the mesh is not of tetrahedra, or it has no cap, or every face is flat.
    """
    if not isinstance(mesh, fd.MeshGeometry) or mesh.ufl_cell() != fd.tetrahedron:
        raise ValueError("find_caps needs a Firedrake mesh of tetrahedra.")
    boundary = boundary_part(mesh, "on_boundary")
    patch, owned = surrounding_patch(boundary, outward_signs(boundary), 1), owned_cells(boundary)
    caps, is_taken = [], np.zeros(owned, dtype=bool)
    for is_bevelled, feature_angle in product((False, True), FEATURE_ANGLES):
        for key, cells in _flat_faces(boundary, patch, feature_angle, is_taken, is_bevelled):
            caps.append((key, cells))
            is_taken |= cells
    facets = parent_points(boundary)[cell_points(boundary)[:owned, -1]]
    faces, wall = [], cells_per_facet(mesh) == 1
    for _, cells in sorted(caps, key=lambda cap: cap[0]):
        faces.append(union_over_ranks(mesh, set_of(mesh, facets[cells])))
        wall &= ~faces[-1]
    if not faces or not anywhere(mesh.comm, wall.any()):
        problem = "every face is flat" if faces else "no flat face has a crease all round it"
        raise ValueError(f"The caps cannot be told from the wall: {problem}. Choose them by id, name or position.")
    groups = Groups(mesh, 2)
    return _group_of(groups, wall), [_group_of(groups, face) for face in faces]


def _flat_faces(
    boundary: fd.MeshGeometry, patch: Patch, feature_angle: float, is_taken: np.ndarray, is_bevelled: bool
) -> list[tuple[tuple[float, float], np.ndarray]]:
    """For each new cap of a closed surface: a key to sort it by, and which of the owned cells are in it."""
    owned = len(is_taken)
    edges = patch.edge_of[: 3 * owned].reshape(-1, 3)
    angles, lengths = patch.angles[edges], np.linalg.norm(patch.chords[edges], axis=2)
    is_smooth = np.abs(angles) < feature_angle
    cells, local = np.nonzero(is_smooth)
    region, count = components(boundary, owned, cells, cell_entities(boundary, 1)[cells, local], np.zeros_like(cells))

    def total(values: np.ndarray) -> np.ndarray:
        return sums(boundary.comm, region, count, values)

    vectors, sizes = patch.area_vectors[:owned] / 2, total(np.ones(owned))
    areas, projected = total(np.linalg.norm(vectors, axis=1)), np.linalg.norm([total(v) for v in vectors.T], axis=0)
    crease = BEVEL if is_bevelled else CREASE
    rims, creases, turns = (total((lengths * ~is_smooth * w).sum(axis=1)) for w in (1, angles < -crease, -angles))
    is_new = total(1.0 * is_taken) == 0
    is_cap = is_new & (projected > FLATNESS * areas) & (creases > CREASED_SHARE * rims) & (sizes > 3)
    centres = patch.points[patch.triangles[:owned]].mean(axis=1)
    if is_bevelled:
        rounded = np.flatnonzero(is_cap & (4 * np.pi * areas > ROUNDNESS * rims**2))
        caps = [cap for cap in rounded if _ends_a_tube(boundary.comm, centres, vectors, region == cap, is_taken)]
    else:
        caps = list(np.flatnonzero(is_cap & (turns > MEAN_TURN * rims)))
    # Caps of one size are ordered by position, so that neither rounding nor the number of ranks decides.
    heights = total(centres @ (0.01, 0.1, 1)) / sizes.clip(1)
    return [((-round(np.log(areas[cap]), 4), heights[cap]), region == cap) for cap in caps]


def _ends_a_tube(comm: MPI.Comm, centres: np.ndarray, vectors: np.ndarray, face: np.ndarray, caps: np.ndarray) -> bool:
    """Whether the wall just behind a flat face is about normal to it. `face` and `caps` mark owned cells."""
    areas = np.linalg.norm(vectors, axis=1)
    area, normal = comm.allreduce(areas[face].sum()), comm.allreduce(vectors[face].sum(axis=0))
    normal, radius = normal / np.linalg.norm(normal), np.sqrt(area / np.pi)
    offsets = centres - comm.allreduce(areas[face] @ centres[face]) / area
    depths, distances = -offsets @ normal, np.linalg.norm(np.cross(offsets, normal), axis=1)
    collar = ~face & (depths > 0) & (depths < radius) & (distances < COLLAR * radius)
    turns = np.arccos((vectors[collar] @ normal / areas[collar]).clip(-1, 1))
    return comm.allreduce(areas[collar] @ (turns - MEAN_TURN)) > 0 and not anywhere(comm, (collar & caps).any())


def _group_of(groups: Groups, facets: np.ndarray) -> int | str:
    for group in groups.public_ids:
        if not anywhere(groups.mesh.comm, (groups.members(group) != facets).any()):
            return next((name for name, ids in groups.catalogue.names.items() if ids == (group,)), group)
    group = groups.next_public_id()
    groups.add(group, facets)
    return group
