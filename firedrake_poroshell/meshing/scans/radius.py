"""A vessel's radius, from rays that cross its lumen."""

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


class Gauge:
    """Measures the ball that touches the wall at a point and on the far side.

    A chord between two points of a sphere is as long as the radius times the difference of their normals. That ratio
    hardly depends on errors in the normals, which curvature would, on a scan.
    """

    def __init__(self, surface: Surface) -> None:
        self._locator, self._normals = Locator(surface.points, surface.triangles), surface.smooth_normals(3, 60)
        self._widths = 2 * surface.areas / surface.lengths[surface.edge_of].reshape(-1, 3).max(axis=1)

    def radii(self, points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """The radius at points that lie in these triangles. It is infinite where no wall faces them."""
        normals, rows = self._normals[triangles], np.arange(len(points))

        def shoot(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            distances, cells = self._locator.hits(points, directions)
            far = self._normals[cells]
            crosses = (cells >= 0) & (dot(directions, far) > FACING) & (-dot(directions, normals) > FACING)
            # No tube is thinner than its own facets are wide, though a wrinkle is.
            crosses &= distances > 0.8 * np.maximum(self._widths[triangles], self._widths[cells])
            return np.where(crosses, distances / norm(far - normals).clip(1), np.inf), far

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
    points, radii = np.empty((0, 3)), np.empty(0)
    typical = 2 * surface.volume / surface.areas.sum()
    # The first round seeks small branches by their many triangles, and the second by their radius.
    counts = 500 * (surface.areas / surface.areas.sum() + (surface.areas > 0) / len(surface.areas))
    for _ in range(2):
        totals = np.cumsum(counts)
        triangles = np.searchsorted(totals, np.linspace(0, totals[-1], min(int(totals[-1]), 50_000) + 2)[1:-1])
        new = np.einsum("tc,tcx->tx", random.dirichlet(np.ones(3), len(triangles)), surface.corners[triangles])
        found = gauge.radii(new, triangles)
        points, radii = np.vstack([points, new[found < np.inf]]), np.append(radii, found[found < np.inf])
        if len(points) < 100:
            raise ValueError("it encloses no lumen: hardly any part of it faces another.")
        tree = point_tree(points)
        medians = np.median(radii[tree.query(points, 9)[1]], axis=1).clip(THINNEST * typical)
        counts = 8 * surface.areas / medians[tree.query(surface.centres)[1]] ** 2
    return points, medians
