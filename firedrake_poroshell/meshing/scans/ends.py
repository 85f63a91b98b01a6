"""Makes a vessel's open ends flat, and extends them."""

import numpy as np

from ...mesh_files.contents import format_point
from .edits import split
from .mending import main_piece
from .surface import Surface, norm, pieces

FLAT = 0.01
"""A rim that is this close to a plane, in radii, is just pressed into it."""


def with_flat_ends(surface: Surface) -> Surface:
    """Press each rim into its plane, or cut it off if it is ragged or warped."""
    for centre, normal, area in list(map(surface.lid, surface.rims)):
        rim, radius = _rim_at(surface, centre), np.sqrt(area / np.pi)
        heights, points = (surface.points[rim] - centre) @ normal, surface.points.copy()
        if np.abs(heights).max() < FLAT * radius:
            points[rim] -= np.outer(heights, normal)
            surface = surface.moved(points)
        else:
            origin = centre + (heights.min() - FLAT * radius) * normal
            surface = cut_off(surface, points[rim[0]], origin, normal, len(surface.rims))
    return surface


def cut_off(surface: Surface, point: np.ndarray, origin: np.ndarray, normal: np.ndarray, rims: int) -> Surface:
    """Replace what lies beyond a plane, and is joined to a point, by an open straight piece of the same volume.

    Other branches may cross the plane too, and stay. The result must have the given number of rims.
    """
    heights = (surface.points - origin) @ normal
    piece = pieces(surface.edges[(heights[surface.edges] > 0).all(axis=1)], len(heights))
    is_beyond = piece == piece[np.where(heights > 0, norm(surface.points - point), np.inf).argmin()]
    crosses = is_beyond[surface.edges].sum(axis=1) == 1
    start, end = heights[surface.edges[crosses].T]
    cut = split(surface, crosses, start / (start - end))
    # A pit in a rough wall may dip below the plane, and is left loose.
    cut = main_piece(cut.only(~cut.around(np.flatnonzero(is_beyond))), [])
    if len(cut.rims) == rims:
        _, direction, area = cut.lid(rim := _rim_at(cut, origin))
        length = (surface.volume - cut.volume) / area
        if direction @ normal > 1 - 1e-6 and length < 3 * np.sqrt(area):
            return _extruded(cut, rim, length) if length > 0 else cut
    raise ValueError(f"the end at {format_point(origin)} is too far from flat. Cut it off by a plane.")


def extended(surface: Surface, diameters: float) -> Surface:
    for rim in surface.rims if diameters else ():
        surface = _extruded(surface, rim, 2 * diameters * np.sqrt(surface.lid(rim)[2] / np.pi))
    return surface


def _rim_at(surface: Surface, point: np.ndarray) -> np.ndarray:
    return min(surface.rims, key=lambda rim: float(norm(surface.lid(rim)[0] - point)))


def _extruded(surface: Surface, rim: np.ndarray, length: float) -> Surface:
    """Add a straight tube to a flat rim, in rings a radius apart at most."""
    _, normal, area = surface.lid(rim)
    rings = int(np.ceil(length / np.sqrt(area / np.pi)))
    points = surface.points[rim] + np.linspace(0, length, rings + 1)[1:, None, None] * normal
    numbers = np.vstack([rim, len(surface.points) + np.arange(rings * len(rim)).reshape(rings, -1)])
    following = np.roll(numbers, -1, axis=1)
    halves = (numbers[:-1], following[:-1], following[1:]), (numbers[:-1], following[1:], numbers[1:])
    triangles = [np.stack(half, axis=2).reshape(-1, 3) for half in halves]
    return Surface(np.vstack([surface.points, points.reshape(-1, 3)]), np.vstack([surface.triangles, *triangles]))
