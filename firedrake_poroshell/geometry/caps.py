"""Finds the flat ends of a vessel, for meshes that do not say which faces are which."""

import firedrake as fd
import numpy as np

from ..parallel import anywhere
from .entities import cell_entities, cells_per_facet, nothing, union_over_ranks
from .groups import Groups
from .orientation import components, sums
from .patch import surrounding_patch
from .submeshes import boundary_part, outward_signs, parent_points

LEVEL, CREASE = np.radians(12), np.radians(35)
"""A cap's facets meet one another at less than the first angle, and the wall at more than the second."""
FLATNESS, CREASED_SHARE = 0.98, 0.8
"""The least that a cap's shadow has of its area, and the least share of its rim that is a crease."""


def find_caps(mesh: fd.MeshGeometry) -> tuple[int | str, list[int | str]]:
    """The wall of a vessel and its caps, largest first. A cap is a flat face with a crease all round it.

    Each is returned as the name or id of the group that has exactly its facets. If there is none, one is made.
    """
    if not isinstance(mesh, fd.MeshGeometry) or mesh.ufl_cell() != fd.tetrahedron:
        raise ValueError("find_caps needs a Firedrake mesh of tetrahedra.")
    skin = boundary_part(mesh, "on_boundary")
    region, caps = _flat_faces(skin)
    facets = parent_points(skin)[skin.cell_closure[: len(region), -1]]
    faces, wall = [], cells_per_facet(mesh) == 1
    for cap in caps:
        faces.append(union_over_ranks(mesh, np.isin(np.arange(len(nothing(mesh))), facets[region == cap])))
        wall &= ~faces[-1]
    if not faces or not anywhere(mesh.comm, wall.any()):
        problem = "every face is flat" if faces else "no flat face has a crease all round it"
        raise ValueError(f"The caps cannot be told from the wall: {problem}. Choose them by id, name or position.")
    groups = Groups(mesh, 2)
    return _group_of(groups, wall), [_group_of(groups, face) for face in faces]


def _flat_faces(skin: fd.MeshGeometry) -> tuple[np.ndarray, list[int]]:
    """The region of each owned cell of a closed surface, and those regions that are caps."""
    patch, owned = surrounding_patch(skin, outward_signs(skin), 1), skin.cell_set.size
    edges = patch.edge_of[: 3 * owned].reshape(-1, 3)
    angles, lengths = patch.angles[edges], np.linalg.norm(patch.chords[edges], axis=2)
    is_level = np.abs(angles) < LEVEL
    cells, local = np.nonzero(is_level)
    region, count = components(skin, owned, cells, cell_entities(skin, 1)[cells, local], np.zeros_like(cells))

    def total(values: np.ndarray) -> np.ndarray:
        return sums(skin.comm, region, count, values)

    vectors = patch.area_vectors[:owned]
    areas, shadows = total(np.linalg.norm(vectors, axis=1)), np.linalg.norm([total(v) for v in vectors.T], axis=0)
    rims, creases = (total((lengths * chosen).sum(axis=1)) for chosen in (~is_level, angles < -CREASE))
    caps = np.flatnonzero((shadows > FLATNESS * areas) & (creases > CREASED_SHARE * rims) & (total(np.ones(owned)) > 3))
    # Caps of one size are ordered by position, so that neither rounding nor the number of ranks decides.
    heights = total(patch.points[patch.triangles[:owned]].mean(axis=1) @ (0.01, 0.1, 1)) / total(np.ones(owned)).clip(1)
    return region, sorted(caps.tolist(), key=lambda cap: (-round(np.log(areas[cap]), 4), heights[cap]))


def _group_of(groups: Groups, facets: np.ndarray) -> int | str:
    for group in groups.public_ids:
        if not anywhere(groups.mesh.comm, (groups.members(group) != facets).any()):
            return next((name for name, ids in groups.catalogue.names.items() if ids == (group,)), group)
    group = groups.next_public_id()
    groups.add(group, facets)
    return group
