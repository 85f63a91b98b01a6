"""Finds where a surface passes through itself."""

from itertools import chain

import numpy as np

from ...mesh_files.contents import point_tree
from .surface import Surface, dot, norm


def crossing_vertices(surface: Surface) -> np.ndarray:
    """Whether each vertex is on a triangle that an edge pierces, or on such an edge."""
    reach = norm(surface.corners - surface.centres[:, None]).max(axis=1)
    # Of two triangles that meet, the larger finds the other within twice its own reach.
    lists = point_tree(surface.centres).query_ball_point(surface.centres, 2 * reach)
    first, second = np.repeat(np.arange(len(lists)), list(map(len, lists))), np.fromiter(chain(*lists), dtype=int)
    is_near = norm(surface.centres[first] - surface.centres[second]) < reach[first] + reach[second]
    is_near &= (reach[first] >= reach[second]) & (first != second)
    first, second = first[is_near], second[is_near]
    faces, others = np.append(first, second), np.append(second, first)
    ends = surface.triangles[others]
    heights = dot(surface.corners[others] - surface.centres[faces, None], surface.normals[faces, None])
    heights[(ends[:, :, None] == surface.triangles[faces][:, None]).any(axis=2)] = 0
    rows, start = np.nonzero(heights * np.roll(heights, -1, axis=1) < 0)
    faces, edges = faces[rows], np.column_stack([ends[rows, start], ends[rows, (start + 1) % 3]])
    shares = heights[rows, start] / (heights[rows, start] - heights[rows, (start + 1) % 3])
    tail, head = surface.points[edges.T]
    spokes = surface.corners[faces] - (tail + shares[:, None] * (head - tail))[:, None]
    parts = dot(np.cross(spokes, np.roll(spokes, -1, axis=1)), surface.normals[faces, None])
    pierces = parts.min(axis=1) > -1e-6 * surface.areas[faces]
    found = np.append(edges[pierces], surface.triangles[faces[pierces]])
    return np.bincount(found, minlength=len(surface.points)) > 0
