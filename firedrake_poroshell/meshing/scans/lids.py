"""Opens the ends of a vessel that were closed by a flat face.

`find_caps` does the like for a volume mesh. On a scan, a lid may also be rough, with a rounded edge.
"""

import numpy as np

from ...geometry.caps import CREASE, CREASED_SHARE, MEAN_TURN
from .ends import cut_off
from .locator import Locator
from .mending import listed, main_piece, manifold
from .surface import Surface, dot, norm, pieces, plane_axes

LEVEL = np.cos(np.radians(25))
"""The triangles of a lid face the same way, to this cosine."""
ROUGHNESS, ASPECT = 0.1, 3.5
"""The most that a lid's points lie off its plane, as a root mean square in radii, and that it is longer than wide."""
WIDENING = 1.6
"""The most that the tube behind a lid is wider than it. A ball is over twice as wide as its level top."""
STEP = 0.4
"""The distance between the sections that are tested, in radii. A rounded edge ends before the first."""
ROUGH_TRIANGLES = 20
"""Any few triangles of a coarse wall are flat, so a lid with no crease needs this many."""

Disc = tuple[np.ndarray, np.ndarray, float]
"""A centre, an outward normal and a radius."""


def opened(surface: Surface, remarks: list[str]) -> Surface:
    centres: list[np.ndarray] = []
    is_closed = not surface.rims
    surface = _without_creased_lids(surface)
    # Whoever cut some ends open has cut them all. Each smoothing suits a size of lid, in voxels.
    for passes in (4, 30) if is_closed else ():
        locator, lids = Locator(surface.points, surface.triangles), []
        for region in _level_regions(surface, surface.smooth_normals(passes, 180)):
            disc = _disc(surface, region) if len(region) >= ROUGH_TRIANGLES else None
            is_new = disc and all(norm(disc[0] - centre) > disc[2] for centre in centres)
            if disc and is_new and _ends_a_tube(locator, disc, 4):
                lids.append((disc, surface.centres[region[0]]))
                centres.append(disc[0])
        for (centre, axis, radius), point in lids:
            surface = cut_off(surface, point, centre - STEP * radius * axis, axis, len(surface.rims) + 1)
    if centres:
        remarks.append(f"flat ends with a rounded edge are taken as caps, at {listed(np.array(centres))}.")
    return surface


def _without_creased_lids(surface: Surface) -> Surface:
    is_lid, is_taken = np.zeros(len(surface.triangles), dtype=bool), np.zeros(len(surface.points), dtype=bool)
    is_taken[surface.edges[surface.sharing == 1]] = True
    locator = Locator(surface.points, surface.triangles)
    for region in _level_regions(surface, surface.normals):
        # Ends do not touch, so the sides of a short duct are not ends.
        if not is_taken[surface.triangles[region]].any() and _is_creased(surface, region):
            disc = _disc(surface, region)
            if disc and _ends_a_tube(locator, disc, 1):
                is_lid[region], is_taken[surface.triangles[region]] = True, True
    return main_piece(manifold(surface.only(~is_lid))[0], []) if is_lid.any() else surface


def _level_regions(surface: Surface, normals: np.ndarray) -> list[np.ndarray]:
    """Grow regions of triangles that face as their seed does, from the flattest places first."""
    others = surface.across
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


def _is_creased(surface: Surface, region: np.ndarray) -> bool:
    """Whether a region has one border, along which the surface turns sharply back."""
    # Noise makes spikes with a top of a few triangles, but not with a perfectly flat one.
    if len(region) < 6 and dot(surface.normals[region], surface.normals[region[0]]).min() < 1 - 1e-8:
        return False
    rows, sides = np.nonzero(~np.isin(surface.across[region], region))
    inside, outside = region[rows], surface.across[region[rows], sides]
    lengths, normal = surface.lengths[surface.edge_of[3 * inside + sides]], surface.normals[inside]
    is_convex = dot(surface.centres[outside] - surface.centres[inside], normal) < 0
    turns = is_convex * np.arccos(dot(normal, surface.normals[outside]).clip(-1, 1))
    if lengths @ (turns > CREASE) <= CREASED_SHARE * lengths.sum() or lengths @ (turns - MEAN_TURN) < 0:
        return False
    # A step in a tube's bore is a ring, whose border is in two pieces.
    ends = np.unique(surface.sides[3 * inside + sides], return_inverse=True)[1].reshape(-1, 2)
    return not pieces(ends, ends.max() + 1).any()


def _disc(surface: Surface, region: np.ndarray) -> Disc | None:
    """The disc that a region fits, if it is flat and compact."""
    areas, vector = surface.areas[region], surface.vectors[region].sum(axis=0)
    if not (area := norm(vector)):
        return None
    radius, centre = np.sqrt(area / np.pi), areas @ surface.centres[region] / areas.sum()
    corners = surface.corners[region] - centre
    middles = ((corners + np.roll(corners, 1, axis=1)) / 2).reshape(-1, 3)
    thickness, width, length = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(middles.T, aweights=areas.repeat(3), ddof=0))))
    # A disc's points lie half a radius from its diameter, and a ring's lie further.
    is_disc = thickness < ROUGHNESS * radius and length < ASPECT * width and length * width < 0.32 * radius**2
    return (centre, vector / area, radius) if is_disc else None


def _ends_a_tube(locator: Locator, disc: Disc, sections: int) -> bool:
    """Whether the sections behind a disc are closed and about as wide as it is, and nothing stands in front of it."""
    centre, axis, radius = disc
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    spokes = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane_axes(axis)
    if not 0 < locator.hits((centre - STEP * radius * axis)[None], axis[None])[0][0] < 2 * STEP * radius:
        return False
    for _ in range(sections):
        centre = centre - STEP * radius * axis
        distances, cells = locator.hits(np.tile(centre, (len(spokes), 1)), spokes)
        if (cells < 0).any() or not 0.8 < np.sqrt(np.mean(distances**2)) / radius < WIDENING:
            return False
        # A slanted tube is followed from centroid to centroid.
        centre = centre + 2 / 3 * distances**3 @ spokes / np.sum(distances**2)
    return True
