"""Tells the creases of a surface of flat triangles from the edges that only sample its curvature."""

import numpy as np
from scipy.sparse import coo_array, triu

from .patch import Patch, dot, summed, tangent_frames, unit

SHARP = np.radians(40)
"""Facets that meet at this angle along a line are a fold, not a sample of a smooth surface."""
VERY_SHARP = np.radians(65)
"""At this angle they are, even along a single edge."""
COPLANAR = 1e-3
"""Facets that meet at less than this, in radians, lie in one plane as far as a file's digits tell."""
SHALLOWEST = np.radians(1)
"""The least by which a crease between curved or rough sheets turns beyond their own curvature."""
ROUGHNESS = 4
"""How many times a crease must exceed the scatter of the angles beside it."""
STRAIGHT = np.cos(np.radians(35))
"""Edges continue one another if the cosine of their turn is above this."""


def flat_panels(patch: Patch) -> np.ndarray:
    """The triangles of plane parts. Cylinders are meshed with strips one cell wide, so those count only in a zigzag."""
    cuts = ~patch.is_hinge | (np.abs(patch.angles) > VERY_SHARP)
    fans, is_coplanar = patch.fans(cuts), ~cuts & (np.abs(patch.angles) < COPLANAR)
    ends = fans[patch.corners_at_ends[patch.facing]]
    is_flat = ~np.isin(np.arange(fans.max() + 1), ends[~cuts & ~is_coplanar])
    is_whole = ~np.isin(np.arange(len(is_flat)), fans[patch.corners_at_ends[cuts[patch.edge_of]]])
    flat = (is_flat & is_whole)[fans].reshape(-1, 3).any(axis=1)
    flat[patch.facing[is_coplanar & is_flat[ends[:, 0]].all(axis=1)] // 3] = True
    neighbours = patch.facing[is_coplanar] // 3
    is_strip = is_coplanar[patch.edge_of].reshape(-1, 3).sum(axis=1) == 2
    turns = is_strip * patch.angles[patch.edge_of].reshape(-1, 3).sum(axis=1)
    is_zigzag = (turns[neighbours].prod(axis=1) < 0) & (np.abs(turns[neighbours]) > SHALLOWEST / 2).all(axis=1)
    flat[neighbours[is_zigzag]] = True
    for _ in range(3):
        flat[neighbours[flat[neighbours].any(axis=1)]] = True
    return flat


def find_creases(patch: Patch, panels: np.ndarray) -> np.ndarray:
    """The edges that no smooth surface should cross: rims, junctions, the borders of flat panels, and folds."""
    turns, in_panel = np.abs(patch.angles), panels[patch.facing // 3].any(axis=1)
    certain = ~patch.is_hinge | (turns > VERY_SHARP) | (in_panel & (turns > SHALLOWEST / 2))
    excess = _excess_angles(patch, certain)
    is_sharp = ~certain & (turns > SHARP)
    likely = ~certain & (is_sharp | (excess != 0))

    # Noise and slivers make single edges stand out. A crease goes on at both ends.
    one, other, vertex, is_straight = _adjacent_edges(patch)
    continues = is_straight & (patch.angles[one] * patch.angles[other] > 0) | (is_sharp[one] & is_sharp[other])
    end = (patch.edges[one, 1] == vertex).astype(int)
    goes_on = np.zeros((len(turns), 2), dtype=bool)
    link = certain[other] | (likely[other] & continues)
    goes_on[one[link], end[link]] = True
    creases = likely & goes_on.all(axis=1) & (is_sharp | np.isin(np.arange(len(turns)), one[likely[other] & continues]))
    creases[one[likely[one] & creases[other] & continues]] = True
    # Near a rim or another crease too few angles are left to judge by, so a crease runs on while its angle holds.
    for _ in range(2):
        holds = np.abs(patch.angles[one] - patch.angles[other]) < np.abs(excess[other]) / 2
        runs_on = creases[other] & is_straight & holds & ~creases[one]
        creases[one[runs_on]] = True
        np.maximum.at(excess, one[runs_on], excess[other[runs_on]])
    return certain | creases


def _adjacent_edges(patch: Patch) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Every ordered pair of edges that share a vertex, that vertex, and whether one goes straight on into the other."""
    vertices = patch.edges.ravel()
    incidence = coo_array((np.ones(len(vertices)), (np.arange(len(vertices)), vertices))).tocsr()
    pairs = triu(incidence @ incidence.T, k=1).tocoo()
    one, other = np.r_[pairs.row, pairs.col], np.r_[pairs.col, pairs.row]
    away = (unit(patch.chords)[:, None] * [[1], [-1]]).reshape(-1, 3)
    return one // 2, other // 2, vertices[one], dot(away[one], away[other]) < -STRAIGHT


def _excess_angles(patch: Patch, cuts: np.ndarray) -> np.ndarray:
    """How far each hinge turns beyond what the curvature on either side explains, or 0 if that could be chance.

    The curvature on a side is the best fit to the angles of the edges that meet at the corner facing the hinge.
    """
    fans, hinges = patch.fans(cuts), np.flatnonzero(~cuts)
    count, normals = fans.max() + 1, patch.fan_normals(fans)
    tensors, angles, frames = _hinge_tensors(patch, hinges), patch.angles[hinges], tangent_frames(normals)
    upright = unit(patch.normals[patch.facing[hinges] // 3].sum(axis=1))[:, None]

    def weights(at: np.ndarray) -> np.ndarray:
        """The weights of the curvature's three components in each hinge's angle, in the frames of two fans."""
        # A reflection carries each frame into the hinge's plane. A projection would shorten it.
        mirror = unit(normals[at] + upright)[:, :, None]
        carried = frames[at] - 2 * dot(frames[at], mirror)[..., None] * mirror
        local = carried @ tensors[:, None] @ carried.mT
        return np.stack([local[..., 0, 0], local[..., 1, 1], np.sqrt(2) * local[..., 0, 1]], axis=2)

    ends, sides = fans[patch.corners_at_ends[patch.facing[hinges, 0]]], fans[patch.facing[hinges]]
    rows = weights(ends)
    gram = summed(ends, rows[..., None] * rows[..., None, :], count)
    moments = summed(ends, rows * angles[:, None, None], count)
    curvature = dot(np.linalg.pinv(gram, 1e-6, hermitian=True), moments[:, None])
    redundancy = np.bincount(ends.ravel(), minlength=count) - 3
    scatter = np.sqrt(
        summed(ends, (dot(rows, curvature[ends]) - angles[:, None]) ** 2, count) / np.maximum(redundancy, 1)
    )

    residuals = angles[:, None] - dot(weights(sides), curvature[sides])
    least = np.abs(residuals).min(axis=1) * (residuals.prod(axis=1) > 0) * (redundancy[sides] > 0).all(axis=1)
    steepest = np.zeros(count)
    np.maximum.at(steepest, ends, np.abs(angles)[:, None])
    # A paraboloid is a poor fit where the surface turns far in one cell.
    uncertainty = (ROUGHNESS * scatter + steepest**2 / 2)[sides].mean(axis=1)
    excess = np.zeros(len(cuts))
    excess[hinges] = np.where(least > SHALLOWEST + uncertainty, least, 0)
    return excess


def _hinge_tensors(patch: Patch, hinges: np.ndarray) -> np.ndarray:
    """M, such that a hinge turns by M : S if its four vertices lie on a paraboloid with the curvature tensor S."""
    along, length = unit(patch.chords[hinges]), np.linalg.norm(patch.chords[hinges], axis=1, keepdims=True)
    arms = patch.points[patch.triangles.ravel()[patch.facing[hinges]]] - patch.points[patch.edges[hinges, :1]]
    feet = dot(arms, along[:, None])
    arms = arms - feet[..., None] * along[:, None]
    heights, across = np.linalg.norm(arms, axis=2), unit(unit(arms[:, 0]) - unit(arms[:, 1]))
    shear = feet[:, 0] - feet[:, 1]
    local = np.array([[(feet * (feet - length) / heights).sum(axis=1), shear], [shear, heights.sum(axis=1)]]) / 2
    basis = np.array([along, across])
    return np.einsum("ijh,ihx,jhy->hxy", local, basis, basis)
