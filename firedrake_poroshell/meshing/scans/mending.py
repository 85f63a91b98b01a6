"""Makes one oriented sheet of a scan's triangles, whose only rims are the vessel's ends."""

import numpy as np

from ...mesh_files.contents import format_point, point_tree, unique_rows
from .surface import Surface, norm, pieces

WELD = 2e-6
"""Points are joined if they are closer than this share of the surface's extent."""
LARGEST_LOOSE = 0.2
"""The share of the area above which a second piece is no debris."""
HOLE = 0.5
"""The wall beside a hole faces the way that its lid would, by a mean cosine of over this. At an end, that is 0."""


def listed(points: np.ndarray) -> str:
    """Positions for a message."""
    places = list(dict.fromkeys(map(format_point, points)))
    return ", ".join(places[:5]) + (f" and {len(places) - 5} more places" if len(places) > 5 else "")


def mended(surface: Surface, remarks: list[str]) -> Surface:
    surface, cuts = manifold(welded(surface))
    if len(cuts):
        remarks.append(f"the surface branches or touches itself at {listed(cuts)}. The triangles there are replaced.")
    return _without_holes(oriented(main_piece(surface, remarks)), remarks)


def welded(surface: Surface) -> Surface:
    """Join copies of a point, and drop the copies of a triangle."""
    first, places = unique_rows(surface.points)
    points = surface.points[first]
    close = point_tree(points).query_pairs(WELD * np.ptp(points, axis=0).max(), output_type="ndarray")
    _, first, piece = np.unique(pieces(close, len(points)), return_index=True, return_inverse=True)
    # Sorted points and triangles make the result independent of the file's numbering and winding.
    triangles = np.sort(piece[places[surface.triangles]], axis=1)
    triangles = triangles[unique_rows(triangles)[0]]
    return Surface(points[first], triangles).only((np.diff(triangles, axis=1) > 0).all(axis=1))


def manifold(surface: Surface) -> tuple[Surface, np.ndarray]:
    """Cut out the triangles at each vertex where they form more than one fan. Returns those places too."""
    cuts = [np.empty((0, 3))]
    while len(surface.triangles):
        first, second = surface.edge_sides[surface.sharing == 2].T
        corners = surface.triangles.ravel()
        starts, ends = np.column_stack([first, second]), np.column_stack([_next(first), _next(second)])
        is_opposed = corners[first] != corners[second]
        starts[is_opposed, 1], ends[is_opposed, 1] = ends[is_opposed, 1], starts[is_opposed, 1]
        fan = pieces(np.vstack([starts, ends]), len(corners))
        leaders = np.unique(fan, return_index=True)[1]
        faults = np.union1d(np.flatnonzero(np.bincount(corners[leaders]) > 1), surface.edges[surface.sharing > 2])
        if not len(faults):
            return surface, np.vstack(cuts[:2])
        cuts.append(surface.points[faults])
        surface = surface.only(~surface.around(faults))
    raise ValueError("its triangles do not form a surface.")


def _next(sides: np.ndarray) -> np.ndarray:
    return sides - sides % 3 + (sides + 1) % 3


def main_piece(surface: Surface, remarks: list[str]) -> Surface:
    piece = pieces(surface.touching, len(surface.triangles))
    shares = np.bincount(piece, surface.areas) / surface.areas.sum()
    main, *loose = np.argsort(-shares, kind="stable")
    if loose:
        places = surface.centres[np.unique(piece, return_index=True)[1][loose]]
        if shares[loose[0]] > LARGEST_LOOSE:
            raise ValueError(
                f"a second piece, at {format_point(places[0])}, has {shares[loose[0]]:.0%} of its area. "
                "Join it to the first, or remove it."
            )
        remarks.append(
            f"loose pieces with {100 * shares[loose].sum():.2g}% of the area are left out, at {listed(places)}."
        )
    return surface.only(piece == main)


def oriented(surface: Surface) -> Surface:
    """Wind each piece so that its normals point away from what it holds."""
    count, sides = len(surface.triangles), surface.edge_sides[surface.sharing == 2]
    # Each triangle has two faces. Those that are joined across edges make up an outside, or else an inside.
    links = sides // 3 + np.outer(np.equal(*surface.sides[sides.T, 0]), (0, count))
    front, back = pieces(np.vstack([links, (links + count) % (2 * count)]), 2 * count).reshape(2, -1)
    if (front == back).any():
        raise ValueError(f"the surface is one-sided near {format_point(surface.centres[front == back][0])}.")
    triangles = np.where((front < back)[:, None], surface.triangles, surface.triangles[:, ::-1])
    for piece in np.unique(np.minimum(front, back)):
        rows = np.minimum(front, back) == piece
        if Surface(surface.points, triangles).only(rows).volume < 0:
            triangles[rows] = triangles[rows, ::-1]
    return Surface(surface.points, triangles)


def _without_holes(surface: Surface, remarks: list[str]) -> Surface:
    centres: list[np.ndarray] = []
    patches, tree = [], point_tree(surface.centres)
    rim_edges = np.flatnonzero(surface.sharing == 1)
    beside = np.zeros(len(surface.points), dtype=int)
    beside[surface.edges[rim_edges, 0]] = surface.edge_sides[rim_edges, 0] // 3
    for rim in surface.rims:
        _, normal, area = surface.lid(rim)
        points = surface.points[rim]
        near = tree.query_ball_point(points, 0.4 * np.sqrt(area / np.pi))
        collar = np.unique(np.concatenate([beside[rim], *near]).astype(int))
        is_slit = area < 0.01 * norm(points - np.roll(points, 1, axis=0)).sum() ** 2 / (4 * np.pi)
        if (
            is_slit
            or len(rim) < 4
            or abs(surface.vectors[collar].sum(axis=0) @ normal) > HOLE * surface.areas[collar].sum()
        ):
            patches.append(
                np.column_stack([rim, np.roll(rim, -1), np.full(len(rim), len(surface.points) + len(centres))])
            )
            centres.append(points.mean(axis=0))
    if not centres:
        return surface
    remarks.append(f"holes in the wall are closed, at {listed(np.array(centres))}.")
    return Surface(np.vstack([surface.points, centres]), np.vstack([surface.triangles, *patches]))
