"""Midside offsets: the vector from the middle of each edge of a patch to the smooth surface that it samples."""

import numpy as np

from .creases import COPLANAR, find_creases, flat_panels
from .patch import Patch, dot, unit
from .surface_fit import SurfaceFits

LARGEST_OFFSET = 0.15
"""No midside offset exceeds this share of its edge's length, which is that of an arc of 67°."""
CORNER = np.radians(50)
"""A rim or crease that turns by more than this has a corner."""
GRAZING = 0.05
"""Where a rim's plane meets the surface at less than this, in radians, the rim's own vertices place it better."""


def midside_offsets(patch: Patch) -> np.ndarray:
    """The offset of each edge, which is zero in flat panels."""
    panels = flat_panels(patch)
    creases = find_creases(patch, panels)
    is_curved = np.isin(np.arange(len(creases)), patch.edge_of[~np.repeat(panels, 3)])
    is_curved &= creases | ~panels[patch.facing // 3].any(axis=1)
    offsets = np.zeros_like(patch.chords)
    if not is_curved.any():
        return offsets
    lines = np.flatnonzero(creases)
    offsets[lines], planes, is_straight = _along_lines(patch, lines)
    lengths, on_lines = np.linalg.norm(patch.chords, axis=1), np.linalg.norm(offsets, axis=1)

    # Inside a sheet and on its rim, the fitted surface overrides the offset along the line.
    fitted, confined_to = is_curved & (~creases | (patch.counts == 1)), np.zeros_like(offsets)
    fitted[lines[is_straight]], confined_to[lines] = False, planes
    offsets[fitted] = _onto_surface(patch, patch.fans(creases), fitted, offsets[fitted], confined_to[fitted])
    # A surface cannot turn along an edge by much more than its facets do round the edge's ends.
    turns = np.bincount(patch.edges.ravel(), np.repeat(np.abs(patch.angles) * ~creases, 2))[patch.edges].sum(axis=1)
    limits = np.minimum(on_lines + turns / 4 * lengths, LARGEST_OFFSET * lengths)
    return is_curved[:, None] * unit(offsets) * np.minimum(np.linalg.norm(offsets, axis=1), limits)[:, None]


def _along_lines(patch: Patch, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each edge of the rims and creases: its offset, its line's plane or 0 if none, and whether it is straight.

    The offset blends the arcs that pass through the next vertex at each end. It vanishes beside a straight stretch.
    """
    edges, along = patch.edges[lines], unit(patch.chords[lines])[:, None]
    is_joint = np.bincount(edges.ravel())[edges] == 2
    partners = np.bincount(edges.ravel(), edges[:, ::-1].ravel())[edges].astype(int) - edges[:, ::-1]
    beyond = patch.points[np.where(is_joint, partners, edges)]
    near, far = beyond - patch.points[edges], beyond - patch.points[edges[:, ::-1]]
    continues = dot(unit(near), along) * (-1, 1) > np.cos(CORNER)
    aside = near - dot(near, along)[..., None] * along
    is_bent = np.linalg.norm(aside, axis=2) > COPLANAR * np.linalg.norm(near, axis=2)
    subtended = np.arctan2(np.linalg.norm(np.cross(near, far), axis=2), dot(near, far))
    heights = continues * is_bent * np.tan(subtended / 2) * np.linalg.norm(patch.chords[lines], axis=1)[:, None] / 2
    shares = np.where(continues.all(axis=1, keepdims=True), heights[:, ::-1], continues)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    offsets = -((shares * heights)[..., None] * unit(aside)).sum(axis=1)

    # Past a corner the line may lie in another plane.
    counts = is_bent & (continues | ~continues.any(axis=1, keepdims=True))
    normals = counts[..., None] * np.cross(along, unit(near))
    planes = unit(normals[:, 0] + np.where(dot(normals[:, 0], normals[:, 1]) < 0, -1, 1)[:, None] * normals[:, 1])
    is_plane = (counts * np.abs(dot(unit(near), planes[:, None])) < COPLANAR).all(axis=1)
    return offsets, planes * is_plane[:, None], (continues & ~is_bent).any(axis=1)


def _onto_surface(
    patch: Patch, fans: np.ndarray, chosen: np.ndarray, offsets: np.ndarray, planes: np.ndarray
) -> np.ndarray:
    """Move the offsets by Newton's method onto the mean of the fits at each edge's ends, less their error there."""
    fits, at_ends = SurfaceFits(patch, fans), fans[patch.corners_at_ends[patch.facing[chosen, 0]]]
    ends, chords = patch.points[patch.edges[chosen]], patch.chords[chosen]
    middles, along, step = ends.mean(axis=1), unit(chords), 1e-3 * np.linalg.norm(chords, axis=1, keepdims=True)

    def height(points: np.ndarray) -> np.ndarray:
        return fits.heights(at_ends, points[:, None]).mean(axis=1, keepdims=True)

    at_vertices = (height(ends[:, 0]) + height(ends[:, 1])) / 2
    slope = np.hstack([height(middles + step * axis) - height(middles - step * axis) for axis in np.eye(3)]) / 2 / step
    slope -= dot(slope, along)[:, None] * along
    direction = slope - dot(slope, planes)[:, None] * planes
    steepness = dot(direction, direction)[:, None]
    for _ in range(3):
        offsets = offsets - (height(middles + offsets) - at_vertices) * direction * steepness / (
            steepness**2 + GRAZING**4
        )
    return offsets
