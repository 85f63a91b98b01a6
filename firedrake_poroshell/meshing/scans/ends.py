"""Makes a vessel's open ends flat, and extends them."""

import numpy as np

from ...mesh_files.contents import format_point
from .edits import split
from .surface import Surface, norm, pieces

FLAT = 0.01
"""A rim that is this close to a plane, in radii, is just pressed into it."""


def with_flat_ends(surface: Surface) -> Surface:
    """Cut off each ragged or warped rim by a plane, and give back the volume as a straight piece."""
    for centre, normal, area in list(map(surface.lid, surface.rims)):
        rim, radius = _rim_at(surface, centre), np.sqrt(area / np.pi)
        heights, points = (surface.points - centre) @ normal, surface.points.copy()
        if np.abs(heights[rim]).max() < FLAT * radius:
            points[rim] -= np.outer(heights[rim], normal)
            surface = surface.moved(points)
            continue
        depth = heights[rim].min() - FLAT * radius
        cut = _cut(surface, rim, heights - depth)
        if len(cut.rims) == len(surface.rims):
            rim = _rim_at(cut, centre + depth * normal)
            if (new_area := cut.lid(rim)[2]) < 3 * area and np.ptp(cut.points[rim] @ normal) < FLAT * radius:
                surface = _extruded(cut, rim, max(FLAT * radius, (surface.volume - cut.volume) / new_area))
                continue
        raise ValueError(f"the end at {format_point(centre)} is too far from flat. Cut it off by a plane.")
    return surface


def extended(surface: Surface, diameters: float) -> Surface:
    for rim in surface.rims if diameters else ():
        surface = _extruded(surface, rim, 2 * diameters * np.sqrt(surface.lid(rim)[2] / np.pi))
    return surface


def _rim_at(surface: Surface, point: np.ndarray) -> np.ndarray:
    return min(surface.rims, key=lambda rim: float(norm(surface.lid(rim)[0] - point)))


def _cut(surface: Surface, rim: np.ndarray, heights: np.ndarray) -> Surface:
    """Remove what is joined to the rim and has a positive height. Other branches may cross the plane too."""
    above = surface.edges[(heights[surface.edges] > 0).all(axis=1)]
    piece = pieces(above, len(heights))
    is_beyond = piece == piece[rim[0]]
    crosses = is_beyond[surface.edges].sum(axis=1) == 1
    start, end = heights[surface.edges[crosses].T]
    surface = split(surface, crosses, start / (start - end))
    return surface.only(~surface.around(np.flatnonzero(is_beyond)))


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
