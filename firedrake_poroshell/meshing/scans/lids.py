"""Opens the ends of a vessel that were closed by a flat face.

`find_caps` needs a volume mesh and a crease. On a scan, a lid is rough and its edge is rounded.
"""

import numpy as np
from scipy.spatial import KDTree

from ...mesh_files.contents import point_tree
from .mending import manifold
from .surface import Surface, dot, norm, pieces

LEVEL = np.cos(np.radians(25))
"""The triangles of a lid face the same way, to this cosine."""
FLATNESS = 0.05
"""The most that a lid's points lie off its plane, as a root mean square in radii. A ball's top has 0.064."""
STEEP = 0.3
"""The most that the wall behind a lid faces the lid's way, as a mean cosine."""
LIP = 0.5
"""The rounded edge of a lid ends where the cosine falls below this."""


def opened(surface: Surface) -> Surface:
    # Smoothing would blur the small lids of a coarse, clean surface, so it comes second. An open scan has no rough lid.
    for passes in (0,) if surface.rims else (0, 4, 24):
        normals = surface.smooth_normals(passes, 180)
        lids, tree = np.zeros(len(normals), dtype=bool), point_tree(surface.centres)
        for region in _level_regions(surface, normals):
            if not lids[region].any() and (lid := _lid(surface, normals, region, tree)) is not None:
                lids |= lid
        if lids.any():
            surface = manifold(surface.only(~lids))[0]
            piece = pieces(surface.touching, len(surface.triangles))
            surface = surface.only(piece == np.bincount(piece, surface.areas).argmax())
    return surface


def _level_regions(surface: Surface, normals: np.ndarray) -> list[np.ndarray]:
    """Grow regions of triangles that face as their seed does, from the flattest places first."""
    others = (surface.edge_sides.sum(axis=1)[surface.edge_of] - np.arange(3 * len(normals))).reshape(-1, 3) // 3
    bends = 1 - dot(normals[:, None], normals[others]).min(axis=1)
    for _ in range(3):
        bends = bends + bends[others].mean(axis=1)
    is_taken, regions = [False] * len(normals), []
    neighbours, directions = others.tolist(), normals.tolist()
    for seed in np.argsort(bends, kind="stable").tolist():
        if is_taken[seed]:
            continue
        (x, y, z), region, is_taken[seed] = directions[seed], [seed], True
        for triangle in region:
            for other in neighbours[triangle]:
                u, v, w = directions[other]
                if not is_taken[other] and (x * u + y * v + z * w > LEVEL or not (u or v or w)):
                    is_taken[other] = True
                    region.append(other)
        if len(region) > 1:
            regions.append(np.array(region))
    return sorted(regions, key=lambda region: -surface.areas[region].sum())


def _lid(surface: Surface, normals: np.ndarray, region: np.ndarray, tree: KDTree) -> np.ndarray | None:
    """The triangles of the lid that this region is part of, if it is flat, has no hole, and ends a tube."""
    areas, vector = surface.areas[region], surface.vectors[region].sum(axis=0)
    if not (area := norm(vector)):
        return None
    axis, radius, centre = vector / area, np.sqrt(area / np.pi), areas @ surface.centres[region] / areas.sum()
    offsets = surface.corners[region] - centre
    if (
        areas @ (offsets.mean(axis=1) @ axis) ** 2 > (FLATNESS * radius) ** 2 * areas.sum()
        or norm(offsets).max() > 3 * radius
    ):
        return None
    # The tube starts at the lid's border, and has gone half a radius back within this ball.
    near = np.union1d(tree.query_ball_point(centre, norm(offsets).max() + radius), region).astype(int)
    border = surface.edge_sides[surface.edge_of.reshape(-1, 3)[region].ravel()].ravel() // 3
    border = np.setdiff1d(border, region)
    if not len(border) or np.mean((surface.centres[border] - centre) @ axis > 2 * FLATNESS * radius) > 0.1:
        return None
    near = np.union1d(near, border)
    local = surface.only(near)
    is_region, depths = np.isin(near, region), (centre - local.corners) @ axis
    collar = local.reached(depths.min(axis=1) < radius / 2, is_region)
    lid = local.reached(normals[near] @ axis > LIP, is_region)
    collar &= ~is_region
    facing = local.vectors[collar] @ axis
    if facing.clip(0).sum() > STEEP * local.areas[collar].sum() + 0.5 * area or local.areas[collar].sum() < 0.8 * area:
        return None
    if abs(facing.sum()) > STEEP * 1.5 * local.areas[collar].sum() or depths[collar | lid].min() < -radius / 4:
        return None
    # Rough triangles within the lid go with it.
    result = np.zeros(len(normals), dtype=bool)
    result[near[lid]] = True
    return result
