"""A vessel's radius, from rays that cross its lumen."""

from functools import partial

import numpy as np

from ...mesh_files.contents import point_tree
from .locator import Locator
from .surface import Surface, dot, norm, plane_axes, unit

SPREAD = np.tan(np.radians(20))
"""How far the rays fan out from the inward normal."""
FACING = np.cos(np.radians(40))
"""A chord crosses the lumen if it is this close to the normals at both its ends. Others cut a corner or a bump."""
THINNEST = 0.02
"""The least radius, over the typical one. Without it, a spike or a sharp edge would be refined without end."""
MOST_POINTS = 200_000


class Gauge:
    """Measures the ball that touches the wall at a point and on the far side.

    A chord between two points of a sphere is as long as the radius times the difference of their normals. That ratio
    hardly depends on errors in the normals, which curvature would, on a scan.
    """

    def __init__(self, surface: Surface) -> None:
        self._surface, self._locator = surface, Locator(surface.points, surface.triangles)
        self._normals = surface.smooth_normals(3, 60)
        self._widths = 2 * surface.areas / surface.lengths[surface.edge_of].reshape(-1, 3).max(axis=1)

    def _chords(
        self, points: np.ndarray, triangles: np.ndarray, near: np.ndarray, directions: np.ndarray, normals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The radius that each ray gives, from a wall with the normal `near`, and which of `normals` it meets."""
        distances, cells = self._locator.hits(points, directions)
        far = normals[cells]
        crosses = (cells >= 0) & (dot(directions, far) > FACING) & (-dot(directions, near) > FACING)
        # No tube is thinner than its own facets are wide, though a wrinkle is.
        crosses &= distances > 0.8 * np.maximum(self._widths[triangles], self._widths[cells])
        return np.where(crosses, distances / norm(far - near).clip(1), np.inf), far

    def at_facets(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows of a position and a rough radius, by one ray from each triangle and each vertex, and its normal."""
        surface = self._surface
        triangles = np.append(np.arange(len(surface.areas)), np.unique(surface.triangles, return_index=True)[1] // 3)
        points, normals = (
            np.vstack([surface.centres, surface.points]),
            np.vstack([surface.normals, surface.vertex_normals]),
        )
        some = np.flatnonzero(normals.any(axis=1))[:: 1 + len(points) // MOST_POINTS]
        radii = self._chords(points[some], triangles[some], normals[some], -normals[some], surface.normals)[0]
        return np.column_stack([points[some], radii]), normals[some]

    def radii(self, points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """The radius at points that lie in these triangles. It is infinite where no wall faces them."""
        normals, rows = self._normals[triangles], np.arange(len(points))
        shoot = partial(self._chords, points, triangles, normals, normals=self._normals)
        fan = [shoot(unit(side * axis - normals)) for axis in plane_axes(normals) for side in (SPREAD, -SPREAD)]
        found, far = map(np.array, zip(*fan, strict=True))
        # The least may have grazed a bump, and the greatest have gone down a branch.
        second = np.argsort(found, axis=0, kind="stable")[(np.isfinite(found).sum(axis=0) > 1).astype(int), rows]
        guesses, opposite = found[second, rows], far[second, rows]
        radii = np.where(np.isfinite(found).sum(axis=0) > 1, guesses, np.inf)
        # The chord of a ball that touches both walls makes the same angle with each.
        for _ in range(2):
            better, opposite = shoot(unit(opposite - normals))
            radii = np.where((better > guesses / 2) & (better < 1.1 * guesses), better, radii)
        return radii


def sampled_radii(surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    """Points on a surface, about a third of a radius apart whatever its triangles are, and the radius at each."""
    gauge, random = Gauge(surface), np.random.default_rng(0)
    thinnest = THINNEST * 2 * surface.volume / surface.areas.sum()

    def measured(counts: np.ndarray) -> np.ndarray:
        """Rows of a position and a radius, with about these numbers in the triangles."""
        totals = np.cumsum(counts)
        triangles = np.searchsorted(totals, np.linspace(0, totals[-1], min(int(totals[-1]), MOST_POINTS) + 2)[1:-1])
        points = np.einsum("tc,tcx->tx", random.dirichlet(np.ones(3), len(triangles)), surface.corners[triangles])
        rows = np.column_stack([points, gauge.radii(points, triangles).clip(thinnest)])
        return rows[rows[:, 3] < np.inf]

    def near(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        return rows[point_tree(rows[:, :3]).query(points)[1], 3]

    # The first round seeks small branches by their many triangles, and the second by their radius.
    has_area = 1.0 * (surface.areas > 0)
    rows = measured(500 * (surface.areas / surface.areas.sum() + has_area / len(has_area)))
    if len(rows) < 100:
        raise ValueError("it encloses no lumen: hardly any part of it faces another.")
    rows = _medians(np.vstack([rows, measured(8 * surface.areas / near(_medians(rows), surface.centres) ** 2)]))
    # Both may miss a short stenosis. The balls in its throat are smaller than expected, and share their centre.
    dense, normals = gauge.at_facets()
    is_small = (dense[:, 3] < 0.7 * near(rows, dense[:, :3])) & (dense[:, 3] > thinnest)
    if len(dense := dense[is_small]):
        centres = dense[:, :3] - dense[:, 3:] * normals[is_small]
        rows = np.vstack([rows, dense[point_tree(centres).query(centres, 8)[0][:, -1] < dense[:, 3] / 2]])
    return rows[:, :3], rows[:, 3]


def _medians(rows: np.ndarray) -> np.ndarray:
    """The same points, each with the median of the radii round it."""
    points = rows[:, :3]
    return np.column_stack([points, np.median(rows[point_tree(points).query(points, 9)[1], 3], axis=1)])
