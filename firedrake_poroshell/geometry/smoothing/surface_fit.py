"""Small pieces of smooth surface, each fitted to the vertices round one fan of a patch."""

import numpy as np
from scipy.sparse import coo_array, csr_array

from .patch import Patch, dot, summed, tangent_frames

RINGS = 3
POWERS = np.array([(i, degree - i) for degree in range(5) for i in range(degree + 1)])
DEGREES, HAS_Z = np.r_[POWERS.sum(axis=1), 2, 2, 2], np.arange(len(POWERS) + 3) >= len(POWERS)
# How much the terms of each degree are held back: always, so that the cubic and quartic ones take up only what no
# quadric can, and in proportion to the noise.
DAMPING = np.array([1e-14, 1e-14, 1e-13, 1e-6, 1e-5])[DEGREES]
NOISE_DAMPING = np.array([0, 0, 0.03, 0.3, 1])[DEGREES] * ~HAS_Z
EXACT = 1e-9
"""Vertices lie on a quadric if its squared residual is below this share of their squared heights."""
BATCH = 2000


def _terms(local: np.ndarray) -> np.ndarray:
    """Monomials in the tangent coordinates x and y, then xz, yz and z², which make the fit exact on any quadric."""
    powers = np.ones((*local.shape[:-1], 2, 5))
    for k in range(1, 5):
        powers[..., k] = powers[..., k - 1] * local[..., :2]
    return np.concatenate([powers[..., 0, POWERS[:, 0]] * powers[..., 1, POWERS[:, 1]], local * local[..., 2:]], -1)


class SurfaceFits:
    """For each fan, the surface z = terms(x, y, z) that best fits the vertices within `RINGS` edges of it.

    Rings do not cross the cuts between fans. Lengths are relative to the fan's own, so stretched cells do no harm.
    """

    def __init__(self, patch: Patch, fans: np.ndarray) -> None:
        count, triangles = fans.max() + 1, np.arange(len(fans)) // 3
        self._centres = np.zeros((count, 3))
        self._centres[fans] = patch.points[patch.triangles.ravel()]
        self._normals = patch.fan_normals(fans)
        tangents = tangent_frames(self._normals)
        spokes = (self._centres[fans[patch.corners_at_ends]] - self._centres[fans, None]) @ tangents[fans].mT
        spread = summed(fans, spokes.mT @ spokes, count) / np.bincount(fans)[:, None, None]
        squares, axes = np.linalg.eigh(spread)
        lengths = np.sqrt(np.maximum(squares, 1e-12 * squares[:, 1:]))
        self._sizes = lengths.prod(axis=1) ** 0.5
        self._to_local = np.hstack(
            [axes.mT @ tangents / lengths[..., None], (self._normals / self._sizes[:, None])[:, None]]
        )

        incidence = coo_array((np.ones(len(fans), dtype=bool), (fans, triangles))).tocsr()
        near = ring = incidence @ incidence.T
        for _ in range(RINGS - 1):
            near = near @ ring
        self._coefficients = np.zeros((count, len(POWERS) + 3))
        for batch in np.array_split(np.argsort(np.diff(near.indptr)), count // BATCH + 1):
            self._coefficients[batch] = self._fit(batch, near[batch])

    def _fit(self, fans: np.ndarray, near: csr_array) -> np.ndarray:
        counts = np.diff(near.indptr)
        is_used = np.arange(counts.max()) < counts[:, None]
        others = np.repeat(fans[:, None], counts.max(), axis=1)
        others[is_used] = near.indices
        local = (self._centres[others] - self._centres[fans, None]) @ self._to_local[fans].mT
        # Where the surface has turned far, it is no graph over this tangent plane.
        agreement = np.maximum(dot(self._normals[others], self._normals[fans, None]), 0)
        weights = is_used * agreement**2 / (1 + dot(local, local)) ** 2
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        terms, heights = weights[..., None] * _terms(local), weights * local[..., 2]
        gram, moments = terms.mT @ terms, terms.mT @ heights[..., None]
        height_squares = np.maximum((heights**2).sum(axis=1, keepdims=True), 1e-30)

        def solved(damping: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """A fit, and its squared residual relative to the squared heights."""
            fit = np.linalg.solve(gram + (DAMPING + damping)[:, None] * np.eye(len(DAMPING)), moments)[..., 0]
            return fit, ((dot(terms, fit[:, None]) - heights) ** 2).sum(axis=1) / height_squares[:, 0]

        def is_plausible(fit: np.ndarray) -> np.ndarray:
            """On a true quadric the terms in z are about as large as the curvature. Larger ones are fitting noise."""
            return np.abs(fit[:, HAS_Z]).max(axis=1, keepdims=True) < 20 * height_squares**0.5

        # Each fit's residual estimates the noise that damps the next.
        noise = np.full(len(fans), 1e-3)
        for _ in range(3):
            fit, noise = solved(noise[:, None] * (NOISE_DAMPING + height_squares * HAS_Z))
        fit = np.where(is_plausible(fit), fit, solved(noise[:, None] * NOISE_DAMPING + HAS_Z)[0])
        quadric, misfit = solved(np.tile(1e6 * (DEGREES > 2), (len(fans), 1)))
        return np.where((misfit < EXACT)[:, None] & is_plausible(quadric), quadric, fit)

    def heights(self, fans: np.ndarray, points: np.ndarray) -> np.ndarray:
        """About how far each point lies in front of the surface of its fan."""
        local = dot(self._to_local[fans], (points - self._centres[fans])[..., None, :])
        return (local[..., 2] - dot(_terms(local), self._coefficients[fans])) * self._sizes[fans]
