"""From a file's assorted elements to one list of triangles or tetrahedra, each listed once."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from .contents import EDGES, FIRST_PRIVATE_ID, SHAPES, Block, FileContents, MeshFileError, unique_rows
from .splitting import split_in_volume, split_on_surface

ALLOWED_IDS = range(1 - FIRST_PRIVATE_ID, FIRST_PRIVATE_ID)
SEAM_FACETS = 10
"""In a mesh of a few cells, a seam that was marked on purpose may have most of the inner facets."""


@dataclass
class Simplices:
    """A mesh, serial and whole.

    Attributes:
        vertices: Positions, with two coordinates for a plane mesh and otherwise three. Each is used by a cell.
        cells: The vertices of each cell, wound as in the file.
        midpoints: For a second-order mesh, the position of each cell's mid-side nodes, in the order of `EDGES`.
        cell_groups: The cells in each group.
        lower_groups: By dimension and id, the vertices of each member, with −1 for a vertex that no cell uses.
    """

    vertices: np.ndarray
    cells: np.ndarray
    midpoints: np.ndarray | None
    cell_groups: dict[int, np.ndarray]
    lower_groups: dict[tuple[int, int], np.ndarray]

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1


def to_simplices(contents: FileContents) -> Simplices:
    dimension = contents.dimension
    blocks = [split_in_volume(block) if dimension == 3 else block for block in contents.blocks]
    if dimension < 2:
        raise MeshFileError(
            "it has no triangles, quadrilaterals or tetrahedra. Once a model has a physical group, Gmsh saves only "
            "the elements in such groups, so put the surface or volume in one too."
        )
    if (largest := max((g for block in blocks for g in block.groups), key=abs, default=0)) not in ALLOWED_IDS:
        raise MeshFileError(f"it has the group id {largest}, but ids must be below {FIRST_PRIVATE_ID}.")
    top = [block for block in blocks if block.dimension == dimension]
    points = contents.points
    _require_finite(points, top)
    orders = {SHAPES[block.shape].nodes > SHAPES[block.shape].corners for block in top}
    if len(orders) > 1:
        raise MeshFileError("it mixes first- and second-order cells. Save it with one order throughout.")
    if dimension == 2:
        points, top = split_on_surface(points, top)

    nodes = np.concatenate([block.nodes for block in top])
    # MSH 2.2 repeats an element for each group that it is in.
    first, cell_of_element = unique_rows(np.sort(nodes[:, : dimension + 1], axis=1))
    order = np.argsort(first)
    nodes, cell_of_element = nodes[first[order]], np.argsort(order)[cell_of_element]
    cell_groups, start = defaultdict(list), 0
    for block in top:
        for group, rows in block.groups.items():
            cell_groups[group].append(cell_of_element[start + rows])
        start += len(block.nodes)

    used = np.unique(nodes[:, : dimension + 1])
    vertex_of_point = np.full(len(points), -1)
    vertex_of_point[used] = np.arange(len(used))
    lower_groups = defaultdict(list)
    for block in blocks:
        shape = SHAPES[block.shape]
        if dimension - 2 <= shape.dimension < dimension:
            for group, rows in block.groups.items():
                lower_groups[shape.dimension, group].append(vertex_of_point[block.nodes[rows, : shape.corners]])

    if dimension == 2 and np.abs(points[nodes, 2]).max() <= 1e-13 * np.ptp(points[used], axis=0).max():
        points = points[:, :2]
    mesh = Simplices(
        vertices=points[used],
        cells=vertex_of_point[nodes[:, : dimension + 1]],
        midpoints=points[nodes[:, dimension + 1 :]] if orders == {True} else None,
        cell_groups={group: np.concatenate(parts) for group, parts in cell_groups.items()},
        lower_groups={key: np.concatenate(parts) for key, parts in lower_groups.items()},
    )
    _drop_unmarked_facets(mesh, {group for of, group, _ in contents.names if of == dimension - 1})
    return mesh


def cell_edges(mesh: Simplices) -> np.ndarray:
    """The two vertices of each edge of each cell, in the order of its mid-side nodes."""
    return mesh.cells[:, EDGES[: 3 * (mesh.dimension - 1)]]


def facets_of(cells: np.ndarray) -> np.ndarray:
    """The vertices of the facet opposite each vertex of each cell."""
    return np.stack([np.delete(cells, i, axis=1) for i in range(cells.shape[1])], axis=1)


def _drop_unmarked_facets(mesh: Simplices, named: set[int]) -> None:
    """DOLFIN lists every facet, with one id for all that nobody marked. On the boundary, that id is often the wall's.

    There it must not also mean the facets inside a region, or a condition on it would hold throughout the fluid.
    """
    groups = {key: members for key, members in mesh.lower_groups.items() if key[0] == mesh.dimension - 1}
    if sum(map(len, groups.values())) <= mesh.cells.size / 2:
        return
    own = facets_of(np.sort(mesh.cells, axis=1)).reshape(-1, mesh.dimension)
    numbers = unique_rows(np.concatenate([own, *(np.sort(members, axis=1) for members in groups.values())]))[1]
    facets, *lists = np.split(numbers, np.cumsum([len(own), *map(len, groups.values())])[:-1])
    regions = np.zeros(len(mesh.cells), dtype=int)
    for region, cells in enumerate(mesh.cell_groups.values(), start=1):
        regions[cells] = region
    regions, size = np.repeat(regions, mesh.dimension + 1), len(numbers)
    one_side = np.zeros(size, dtype=int)
    one_side[facets] = regions
    is_inside = np.bincount(facets, regions == one_side[facets], size) == 2
    key, listed = max(zip(groups, lists, strict=True), key=lambda entry: is_inside[entry[1]].sum())
    if is_inside[listed].sum() <= is_inside.sum() / 2:
        return
    if not is_inside[listed].all():
        mesh.lower_groups[key] = groups[key][~is_inside[listed]]
    elif key[1] not in named and (key[1] == 0 or len(listed) > SEAM_FACETS):
        del mesh.lower_groups[key]


def _require_finite(points: np.ndarray, blocks: list[Block]) -> None:
    """Check the points that cells use. The bound keeps products of a few lengths finite."""
    bad = ~(np.abs(points) < 1e50).all(axis=1)
    for block in blocks:
        if len(rows := block.nodes[bad[block.nodes]]):
            raise MeshFileError(f"a node has the coordinates {tuple(points[rows[0]].tolist())}. The file is corrupt.")
