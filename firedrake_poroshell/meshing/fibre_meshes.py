"""Meshes of prisms for straight hollow fibres."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay

from ..geometry.reader import File
from .gmsh_session import PRISM, QUADRILATERAL, TRIANGLE, gmsh_model, on_first_rank


def layers(first: float, total: float, growth: float = 1.5) -> np.ndarray:
    """The distances of thin layers from a wall, up to `total`, in the units of `first` and `total`.

    The first is at most `first` thick, and each is `growth` times the last. ValueError unless first > 0, growth ≥ 1.
    """
    if not (first > 0 and growth >= 1):
        raise ValueError(f"first must be positive and growth at least 1, but they are {first} and {growth}.")
    depths = [first]
    while depths[-1] < total:
        depths.append(depths[-1] * growth + first)
    return np.array(depths) * total / depths[-1]


def write_fibres(
    path: File,
    stations: ArrayLike,
    radius: float = 1.0,
    *,
    around: int = 16,
    inside: ArrayLike = (),
    outside: ArrayLike = (),
    casing: float | None = None,
    centres: ArrayLike = ((0, 0),),
) -> File:
    """Write a mesh of fibres along z, and return its path. Collective.

    The cells are "lumen", and its faces "wall", "inlet" (at the first station) and "outlet". A casing adds the cells
    "jacket", and the faces "casing", "jacket_outlet" (at the first station) and "jacket_inlet".

    Args:
        path: The .msh file.
        stations: The z of each cross-section, in the mesh's units.
        radius: A fibre's radius, in the mesh's units. The lengths below are in radii.
        around: The number of edges round a fibre.
        inside: The depths of thin layers under its wall, such as `layers` gives.
        outside: The heights of thin layers over it.
        casing: The radius of a round casing, or None for the fibres alone.
        centres: The x and y of each fibre's axis.

    Raises:
        ValueError: If the fibres have no volume, or the casing does not enclose them and their layers.
        ImportError: If Gmsh is missing.
    """
    z, depths, heights, axes = (np.array(values, dtype=float) for values in (stations, inside, outside, centres))
    if len(np.unique(z)) < max(z.size, 2) or not radius > 0 or around < 3 or depths.max(initial=0) >= 1:
        raise ValueError("A fibre needs two or more distinct stations, radius > 0, around ≥ 3, and depths under 1.")
    if casing is not None and casing <= (reach := np.hypot(*axes.T).max() + 1 + heights.max(initial=0)):
        raise ValueError(f"The casing's radius is {casing}, but the fibres and their layers reach {reach:.3g}.")
    points, regions, sides = _section(around, depths, heights, casing, axes)
    on_first_rank(lambda: extrude(path, z, radius * points, regions, sides))
    return path


def _ring(size: float, count: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return size * np.column_stack([np.cos(angles), np.sin(angles)])


def _section(around: int, inside: np.ndarray, outside: np.ndarray, casing: float | None, centres: np.ndarray) -> tuple:
    """Its points, its triangles in and round the fibres, and its edges on the walls and on the casing."""
    spacing, core, sleeve = 2 * np.pi / around, 1 - inside.max(initial=0), 1 + outside.max(initial=0)
    # Numbered column by column, the thin prisms split into tetrahedra that are no slivers.
    sizes = np.r_[1, 1 - inside, 1 + outside]
    fibre = (_ring(1, around)[:, None] * sizes[:, None]).reshape(-1, 2)
    for size in np.linspace(core, 0, max(round(1 / spacing), 1) + 1)[1:]:
        fibre = np.vstack([fibre, _ring(size, max(round(around * size / core), 1))])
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
    regions, sides = {"lumen": triangles[is_lumen]}, {"wall": walls}
    if casing is not None:
        regions["jacket"], sides["casing"] = triangles[~is_lumen], triangulation.convex_hull
    return points, regions, sides


def extrude(path: File, stations: np.ndarray, points: np.ndarray, regions: dict, sides: dict) -> None:
    starts = 1 + len(points) * np.arange(len(stations))
    groups: dict[tuple[int, str], tuple] = {}
    for name, triangles in regions.items():
        groups[3, name] = PRISM, [np.hstack([triangles + a, triangles + b]) for a, b in pairwise(starts)]
        ends = ("inlet", "outlet") if name == "lumen" else ("jacket_outlet", "jacket_inlet")
        groups |= {(2, end): (TRIANGLE, triangles + start) for end, start in zip(ends, starts[[0, -1]], strict=True)}
    for name, edges in sides.items():
        groups[2, name] = QUADRILATERAL, [np.hstack([edges + a, edges[:, ::-1] + b]) for a, b in pairwise(starts)]
    nodes = np.column_stack([np.tile(points, (len(stations), 1)), np.repeat(stations, len(points))])
    with gmsh_model():
        import gmsh

        for number, ((dimension, name), (kind, cells)) in enumerate(groups.items()):
            tag = gmsh.model.addDiscreteEntity(dimension)
            if number == 0:
                gmsh.model.mesh.addNodes(dimension, tag, 1 + np.arange(len(nodes)), nodes.ravel())
            gmsh.model.mesh.addElementsByType(tag, kind, [], np.ravel(cells))
            gmsh.model.addPhysicalGroup(dimension, [tag], name=name)
        gmsh.write(str(path))
