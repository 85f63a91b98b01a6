"""Meshes of prisms for straight fibres along z, in a round casing or without one.

The volumes are "lumen" and "jacket". The faces are "wall", "inlet" (z = 0) and "outlet", and round the fibres "casing",
"jacket_outlet" (z = 0) and "jacket_inlet".
"""

from itertools import pairwise

import gmsh
import numpy as np
from scipy.spatial import Delaunay
from vessel_meshes import PRISM, QUADRILATERAL, TRIANGLE, gmsh_model, on_first_rank


def layers(first, total, growth=1.5):
    """Distances from a wall, as shares of the radius, in steps that grow from the first."""
    depths = [first]
    while depths[-1] < total:
        depths.append(depths[-1] * growth + first)
    return np.array(depths) * total / depths[-1]


def write_fibres(path, stations, radius=1.0, *, around=16, inside=(), outside=(), casing=None, centres=((0, 0),)):
    """Lengths across the fibres are in radii.

    Args:
        stations: The z of each cross-section.
        around: The number of edges round a fibre.
        inside: The depths of thin layers under its wall.
        outside: The heights of those over it.
        casing: The casing's radius, or None for the fibres alone.
    """
    section = _section(around, np.array(inside), np.array(outside), casing, np.array(centres, dtype=float))
    on_first_rank(lambda: _write(path, np.array(stations), radius, *section))
    return path


def _ring(size, count):
    angles = 2 * np.pi * np.arange(count) / count
    return size * np.column_stack([np.cos(angles), np.sin(angles)])


def _section(around, inside, outside, casing, centres):
    """Its points, its triangles in and round the fibres, and its edges on the walls and on the casing."""
    spacing, core, sleeve = 2 * np.pi / around, 1 - inside.max(initial=0), 1 + outside.max(initial=0)
    # Numbered column by column, the thin prisms split into tetrahedra that are no slivers.
    sizes = np.r_[1, 1 - inside, 1 + outside]
    fibre = [(_ring(1, around)[:, None] * sizes[:, None]).reshape(-1, 2)]
    for size in np.linspace(core, 0, max(round(1 / spacing), 1) + 1)[1:]:
        fibre.append(_ring(size, max(round(around * size / core), 1)))
    fibre = np.vstack(fibre)
    points = (centres[:, None] + fibre).reshape(-1, 2)
    if casing is not None:
        spacing *= sleeve
        for size in np.linspace(casing, 0, round(casing / spacing) + 1):
            ring = _ring(size, max(round(2 * np.pi * size / spacing), 1))
            is_clear = np.linalg.norm(ring[:, None] - centres, axis=2).min(axis=1) > sleeve + 0.6 * spacing
            points = np.vstack([points, ring[is_clear | (size == casing)]])
    triangulation = Delaunay(points)
    triangles = triangulation.simplices
    distances = np.linalg.norm(points[triangles][:, :, None] - centres, axis=3)
    is_lumen = (distances < 1 + 1e-9).all(axis=1).any(axis=1)
    loop = len(sizes) * np.column_stack([np.arange(around), np.roll(np.arange(around), -1)])
    walls = np.vstack([loop + len(fibre) * i for i in range(len(centres))])
    if casing is None:
        return points, {"lumen": triangles[is_lumen]}, {"wall": walls}
    regions = {"lumen": triangles[is_lumen], "jacket": triangles[~is_lumen]}
    return points, regions, {"wall": walls, "casing": triangulation.convex_hull}


def _write(path, stations, radius, points, regions, sides):
    starts = 1 + len(points) * np.arange(len(stations))
    groups = {}
    for name, triangles in regions.items():
        groups[3, name] = PRISM, [np.hstack([triangles + a, triangles + b]) for a, b in pairwise(starts)]
        ends = ("inlet", "outlet") if name == "lumen" else ("jacket_outlet", "jacket_inlet")
        groups |= {(2, end): (TRIANGLE, triangles + start) for end, start in zip(ends, starts[[0, -1]], strict=True)}
    for name, edges in sides.items():
        groups[2, name] = QUADRILATERAL, [np.hstack([edges + a, edges[:, ::-1] + b]) for a, b in pairwise(starts)]
    nodes = np.column_stack([np.tile(radius * points, (len(stations), 1)), np.repeat(stations, len(points))])
    with gmsh_model():
        for number, ((dimension, name), (kind, cells)) in enumerate(groups.items()):
            tag = gmsh.model.addDiscreteEntity(dimension)
            if number == 0:
                gmsh.model.mesh.addNodes(dimension, tag, 1 + np.arange(len(nodes)), nodes.ravel())
            gmsh.model.mesh.addElementsByType(tag, kind, [], np.ravel(cells))
            gmsh.model.addPhysicalGroup(dimension, [tag], name=name)
        gmsh.write(str(path))
