"""New, even triangles on a surface, which hold the same volume.

Gmsh remeshes through charts of patches, which keep the scan's short edges on their borders, and need clean input.
"""

import numpy as np

from .edits import LONG, collapse, flip, split
from .locator import Locator
from .sizes import Sizes
from .surface import Surface, dot, graph, norm, pieces, unit

CREASE = np.cos(np.radians(60))
"""Edges that turn by more are kept, if they form a line of some length. A voxel's facets turn by up to 55°."""
SWEEPS = 6


def remeshed(scan: Surface, sizes: Sizes) -> Surface:
    surface = scan = Surface(scan.points, scan.triangles, _lines(scan, sizes))
    target, random, sweeps = _Target(scan), np.random.default_rng(0), 0
    for _ in range(5 * SWEEPS):
        wanted = sizes(surface.points)
        means = wanted[surface.edges].mean(axis=1)
        # Only sweeps at about the right size count.
        sweeps += np.quantile(surface.lengths / means, 0.99) < 2 * LONG
        is_long = surface.lengths > LONG * means
        surface = split(surface, is_long)
        wanted = np.append(wanted, sizes(surface.points[len(wanted) :]))
        while True:
            before = len(wanted)
            surface, wanted = collapse(surface, wanted, random)
            surface = flip(surface, wanted)
            if len(wanted) > 0.99 * before:
                break
        surface = _relaxed(flip(surface, wanted), wanted, target)
        if sweeps == SWEEPS:
            break
    for _ in range(2):
        surface = _relaxed(flip(flip(surface, wanted), wanted), wanted, target)
    return _with_lids_of(scan, _inflated(flip(surface, wanted), wanted, target))


def _lines(scan: Surface, sizes: Sizes) -> np.ndarray:
    """The rims, and the creases that run for a few cells with no branch and no zigzag, unlike those of noise."""
    is_sound = scan.areas > 1e-6 * scan.lengths[scan.edge_of].reshape(-1, 3).max(axis=1) ** 2
    pairs = scan.edge_sides // 3
    is_sharp = (dot(*scan.normals[pairs.T]) < CREASE) & is_sound[pairs].all(axis=1)
    sharp, count = scan.edges[is_sharp], len(scan.points)
    along, bends = unit(scan.points[sharp[:, 1]] - scan.points[sharp[:, 0]]), np.zeros((count, 3))
    np.add.at(bends, sharp, np.stack([along, -along], axis=1))
    is_inner = ((np.bincount(sharp.ravel(), minlength=count) == 2) & (norm(bends) < 0.8))[sharp]
    links = np.column_stack([np.nonzero(is_inner)[0], len(sharp) + sharp[is_inner]])
    chain = pieces(links, len(sharp) + count)[: len(sharp)]
    cells = np.bincount(chain, scan.lengths[is_sharp] / sizes(scan.points[sharp[:, 0]]))
    return np.vstack([scan.edges[scan.sharing == 1], sharp[cells[chain] > 4]])


class _Target:
    """Brings points back to the scan."""

    def __init__(self, scan: Surface) -> None:
        self._faces, self._normals = Locator(scan.points, scan.triangles), scan.smooth_normals(3, 60)
        self.lines = Locator(scan.points, scan.lines)

    def nearest(self, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """A point stays put if the nearest wall faces it, as the other side of a tight crotch does."""
        found, triangles = self._faces.nearest(points)
        return np.where((dot(self._normals[triangles], normals) > 0)[:, None], found, points)


def _relaxed(surface: Surface, sizes: np.ndarray, target: _Target) -> Surface:
    """Slide each vertex towards the middle of its triangles, or along its line."""
    points, normals = surface.points, surface.vertex_normals
    weights = surface.areas / sizes[surface.triangles].mean(axis=1) ** 2 + 1e-12
    steps = surface.at_vertices(weights[:, None] * surface.centres) / surface.at_vertices(weights)[:, None] - points
    steps -= dot(steps, normals)[:, None] * normals
    along = graph(surface.lines, len(points))
    is_free, slides, moved = along.sum(axis=1) == 0, along.sum(axis=1) == 2, points.copy()
    moved[is_free] = target.nearest((points + steps)[is_free], normals[is_free])
    moved[slides] = target.lines.nearest((points / 2 + along @ points / 4)[slides])[0]
    return surface.moved(moved)


def _inflated(surface: Surface, sizes: np.ndarray, target: _Target) -> Surface:
    """Chords cut inside a round wall. So move the vertices out, until the triangles lie on it on average."""
    for _ in range(2):
        normals = surface.vertex_normals.copy()
        for rim in surface.rims:
            axis = surface.lid(rim)[1]
            normals[rim] = unit(normals[rim] - np.outer(normals[rim] @ axis, axis))
        # Over a triangle, the mean of a quadratic is that at the middles of its sides.
        middles, across = surface.points[surface.edges].mean(axis=1), unit(normals[surface.edges].sum(axis=1))
        gaps = (target.nearest(middles, across) - middles)[surface.edge_of].reshape(-1, 3, 3).mean(axis=1)
        steps = surface.at_vertices(dot(gaps, surface.vectors)) / surface.at_vertices(surface.areas)
        surface = surface.moved(surface.points + steps.clip(-sizes / 5, sizes / 5)[:, None] * normals)
    return surface


def _with_lids_of(scan: Surface, surface: Surface) -> Surface:
    """Give each opening the scan's plane and area, so that the caps' order does not depend on the size."""
    lids, points = list(map(scan.lid, scan.rims)), surface.points.copy()
    for rim in surface.rims:
        own_centre, _, own_area = surface.lid(rim)
        centre, normal, area = lids[norm(np.array([lid[0] for lid in lids]) - own_centre).argmin()]
        spokes = points[rim] - own_centre
        points[rim] = centre + np.sqrt(area / own_area) * (spokes - np.outer(spokes @ normal, normal))
    return surface.moved(points)
