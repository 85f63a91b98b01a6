"""Finds the flat ends of a vessel, for meshes that do not say which faces are which."""

import firedrake as fd
import numpy as np

from ..parallel import anywhere
from .entities import cell_entities, cells_per_facet, nothing, union_over_ranks
from .groups import Groups
from .orientation import components, sums
from .smoothing.patch import Patch, surrounding_patch
from .submeshes import boundary_part, outward_signs, parent_points

LEVELS = np.radians([55, 40, 25, 12])
"""A face is what hangs together across edges that turn by less than one of these. Rough caps need the first, and
slanted ones the last."""
CREASE, CREASED_SHARE, MEAN_TURN = np.radians(35), 0.8, np.radians(65)
"""That share of a cap's rim turns by the first angle, and all of it by the second in the mean, as a tube's end does."""
FLATNESS = 0.97
"""The least that a cap's shadow has of its area."""


def find_caps(mesh: fd.MeshGeometry) -> tuple[int | str, list[int | str]]:
    """The wall of a vessel and its caps, largest first. A cap is a flat face with a crease all round it.

    Each is returned as the name or id of the group that has exactly its facets. If there is none, one is made.
    """
    if not isinstance(mesh, fd.MeshGeometry) or mesh.ufl_cell() != fd.tetrahedron:
        raise ValueError("find_caps needs a Firedrake mesh of tetrahedra.")
    skin = boundary_part(mesh, "on_boundary")
    patch, owned = surrounding_patch(skin, outward_signs(skin), 1), skin.cell_set.size
    caps, is_taken = [], np.zeros(owned, dtype=bool)
    for level in LEVELS:
        for key, cells in _flat_faces(skin, patch, level, is_taken):
            caps.append((key, cells))
            is_taken |= cells
    facets = parent_points(skin)[skin.cell_closure[:owned, -1]]
    faces, wall = [], cells_per_facet(mesh) == 1
    for _, cells in sorted(caps, key=lambda cap: cap[0]):
        faces.append(union_over_ranks(mesh, np.isin(np.arange(len(nothing(mesh))), facets[cells])))
        wall &= ~faces[-1]
    if not faces or not anywhere(mesh.comm, wall.any()):
        problem = "every face is flat" if faces else "no flat face has a crease all round it"
        raise ValueError(f"The caps cannot be told from the wall: {problem}. Choose them by id, name or position.")
    groups = Groups(mesh, 2)
    return _group_of(groups, wall), [_group_of(groups, face) for face in faces]


def _flat_faces(
    skin: fd.MeshGeometry, patch: Patch, level: float, is_taken: np.ndarray
) -> list[tuple[tuple[float, float], np.ndarray]]:
    """For each new cap of a closed surface: a key to sort it by, and which of the owned cells are in it."""
    owned = len(is_taken)
    edges = patch.edge_of[: 3 * owned].reshape(-1, 3)
    angles, lengths = patch.angles[edges], np.linalg.norm(patch.chords[edges], axis=2)
    is_level = np.abs(angles) < level
    cells, local = np.nonzero(is_level)
    region, count = components(skin, owned, cells, cell_entities(skin, 1)[cells, local], np.zeros_like(cells))

    def total(values: np.ndarray) -> np.ndarray:
        return sums(skin.comm, region, count, values)

    vectors, sizes = patch.area_vectors[:owned], total(np.ones(owned))
    areas, shadows = total(np.linalg.norm(vectors, axis=1)), np.linalg.norm([total(v) for v in vectors.T], axis=0)
    rims, creases, turns = (total((lengths * ~is_level * w).sum(axis=1)) for w in (1, angles < -CREASE, -angles))
    is_cap = (shadows > FLATNESS * areas) & (creases > CREASED_SHARE * rims) & (turns > MEAN_TURN * rims)
    caps = np.flatnonzero(is_cap & (sizes > 3) & (total(1.0 * is_taken) == 0))
    # Caps of one size are ordered by position, so that neither rounding nor the number of ranks decides.
    heights = total(patch.points[patch.triangles[:owned]].mean(axis=1) @ (0.01, 0.1, 1)) / sizes.clip(1)
    return [((-round(np.log(areas[cap]), 4), heights[cap]), region == cap) for cap in caps]


def _group_of(groups: Groups, facets: np.ndarray) -> int | str:
    for group in groups.public_ids:
        if not anywhere(groups.mesh.comm, (groups.members(group) != facets).any()):
            return next((name for name, ids in groups.catalogue.names.items() if ids == (group,)), group)
    group = groups.next_public_id()
    groups.add(group, facets)
    return group
