"""Layers of prisms under a wall, thinner wherever they would fold or meet."""

import numpy as np

from ...mesh_files.contents import Block, format_point
from ...mesh_files.splitting import split_in_volume
from .crossings import crossing_vertices
from .sizes import Sizes
from .surface import Surface, dot, graded, unit

GROWTH, INNERMOST, DEEPEST = 1.3, 0.4, 0.3
"""Each layer is thicker than the last by the first factor, up to the second share of the size. Together they fill at
most the third share of the radius."""
VISIBLE = 0.1
"""The least cosine between the direction in which a vertex sinks and the inward normals of its triangles."""


def volumes(corners: np.ndarray) -> np.ndarray:
    sides = corners[:, 1:] - corners[:, :1]
    return dot(np.cross(sides[:, 0], sides[:, 1]), sides[:, 2]) / 6


def untangled(wall: Surface, sizes: Sizes) -> tuple[Surface, np.ndarray, np.ndarray]:
    """Smooth away folds, and draw apart walls that touch, by up to about half a cell.

    Also returns where the wall crossed itself at first, and where it still crosses or folds.
    """
    is_inner = np.bincount(wall.edges[wall.sharing == 1].ravel(), minlength=len(wall.points)) == 0
    steps, crosses = sizes(wall.points)[:, None] / 20, crossing_vertices(wall)
    crossings = wall.points[crosses]
    for step in range(11):
        directions, cosines = _inward(wall)
        is_folded = cosines < VISIBLE
        if step == 10 or not (is_folded | crosses).any():
            break
        points = wall.points + crosses[:, None] * steps * directions
        is_smoothed = (is_folded | (wall.neighbours @ is_folded > 0)) & is_inner
        points[is_smoothed] = (points + wall.averaged(points))[is_smoothed] / 2
        wall = wall.moved(points)
        crosses = crossing_vertices(wall)
    return wall, crossings, wall.points[is_folded | crosses]


def _inward(wall: Surface) -> tuple[np.ndarray, np.ndarray]:
    """A direction from each vertex into the lumen, and its least cosine with the normals round it. Rims stay flat."""
    vertices, normals = wall.triangles.ravel(), -np.repeat(wall.normals, 3, axis=0)
    axes = np.zeros_like(wall.points)
    for rim in wall.rims:
        axes[rim] = wall.lid(rim)[1]

    def in_plane(vectors: np.ndarray) -> np.ndarray:
        return unit(vectors - dot(vectors, axes)[:, None] * axes)

    directions = in_plane(-wall.at_vertices(wall.normals))
    directions = in_plane(directions + wall.averaged(directions))
    for step in range(3, 40):
        cosines, least = dot(directions[vertices], normals), np.ones(len(directions))
        np.minimum.at(least, vertices, cosines)
        # Lean towards the triangle that sees least of the direction.
        is_worst = (cosines == least[vertices]) & (cosines < 0.5)
        if not is_worst.any() or step == 39:
            break
        directions[vertices[is_worst]] += normals[is_worst] / step
        directions = in_plane(directions)
    return directions, least


def prism_layers(wall: Surface, layers: int, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """The points of each level, from the wall inwards, and the tetrahedra between them."""
    if not layers:
        return wall.points[None], np.empty((0, 4), dtype=int)
    count, directions = len(wall.points), _inward(wall)[0]
    levels = np.cumsum([0, *GROWTH ** np.arange(1.0 - layers, 1)])
    depths = np.minimum(INNERMOST * levels[-1] * sizes(wall.points), DEEPEST * sizes.radii(wall.points))
    outer = (wall.triangles + count * np.arange(layers)[:, None, None]).reshape(-1, 3)
    cells = split_in_volume(Block("wedge", np.hstack([outer + count, outer]))).nodes
    shares = (levels / levels[-1])[:, None, None]

    def levels_at(depths: np.ndarray) -> np.ndarray:
        return wall.points + shares * depths[:, None] * directions

    for _ in range(30):
        depths = graded(depths, wall.points, wall.edges, 0.3)
        points = levels_at(depths)
        # The volume that each cell would have on a flat wall, with the sign that its corners' order gives it.
        ideal = 1e3 * volumes(levels_at(depths / 1e3).reshape(-1, 3)[cells])
        is_squashed = volumes(points.reshape(-1, 3)[cells]) / ideal < 0.25
        # With a margin, the core has room for cells where two layers come close.
        is_bad = crossing_vertices(wall.moved(points[-1])) | crossing_vertices(wall.moved(levels_at(1.3 * depths)[-1]))
        is_bad[cells[is_squashed] % count] = True
        if not is_bad.any():
            return points, cells
        depths[is_bad] *= 0.7
    raise ValueError(f"there is no room for layers near {format_point(wall.points[is_bad.argmax()])}. Take layers=0.")
