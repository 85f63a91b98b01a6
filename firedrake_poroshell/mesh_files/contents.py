"""What a mesh file holds, in one form for all formats."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

Names = list[tuple[int, int, str]]
"""The dimension, id and name of each named group."""
# Ids that the package makes lie far above those that people choose, so that a later `mark_entities` does not hit one.
FIRST_PRIVATE_ID = 1_000_000_000
NO_ID = -1
"""PETSc's mark for an entity in no group."""
LARGEST_INTEGERS = {2**bits - 1 for bits in (31, 32, 63, 64)}


class MeshFileError(ValueError):
    """A fault in a mesh file. `read_mesh` puts the file's name in front of the message."""


class Shape(NamedTuple):
    dimension: int
    corners: int
    nodes: int


# Names are meshio's, and the order of nodes is VTK's.
SHAPES = {
    "vertex": Shape(0, 1, 1),
    "line": Shape(1, 2, 2),
    "line3": Shape(1, 2, 3),
    "triangle": Shape(2, 3, 3),
    "triangle6": Shape(2, 3, 6),
    "quad": Shape(2, 4, 4),
    "quad8": Shape(2, 4, 8),
    "quad9": Shape(2, 4, 9),
    "tetra": Shape(3, 4, 4),
    "tetra10": Shape(3, 4, 10),
    "pyramid": Shape(3, 5, 5),
    "wedge": Shape(3, 6, 6),
}
# The ends of the edge that each mid-side node lies on. A triangle has the first three.
EDGES = np.array([(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)])
REVERSED = {3: (0, 2, 1), 6: (0, 2, 1, 5, 4, 3), 4: (0, 3, 2, 1), 8: (0, 3, 2, 1, 7, 6, 5, 4)}
"""By its number of nodes, the order that winds a face the other way."""
REVERSED[9] = (*REVERSED[8], 8)


def unsupported(kind: str) -> MeshFileError:
    return MeshFileError(
        f"it has {kind} elements. Triangles, quadrilaterals and tetrahedra may be of first or second order, and prisms "
        "and pyramids of first order. Mesh it with those: in Gmsh, set Mesh.ElementOrder to 1, and do not recombine a "
        "volume."
    )


def shape_with(dimension: int, nodes: int) -> str:
    for name, shape in SHAPES.items():
        if (shape.dimension, shape.nodes) == (dimension, nodes):
            return name
    raise unsupported("hexahedral" if dimension == 3 and nodes in (8, 20, 27) else f"{nodes}-node")


def format_point(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x + 0.0:.6g}" for x in point) + ")"


@dataclass(eq=False)
class Block:
    """Elements of one shape.

    Attributes:
        shape: A key of `SHAPES`.
        nodes: For each element, its rows in the file's points.
        groups: For each group id, the elements of this block that are in it.
        arrays: Named values, one for each element, any of which may be the ids.
    """

    shape: str
    nodes: np.ndarray
    groups: dict[int, np.ndarray] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape].dimension

    def subset(self, rows: np.ndarray) -> "Block":
        """Some of the elements, in no group."""
        return Block(self.shape, self.nodes[rows])

    def as_group(self, group: int) -> "Block":
        """The same elements, all in one group and in no other."""
        return Block(self.shape, self.nodes, {group: np.arange(len(self.nodes))})

    def sides(self, corners: Sequence[int]) -> "Block":
        """The side of each element that has these of its corners."""
        return Block(shape_with(min(len(corners) - 1, 2), len(corners)), self.nodes[:, list(corners)])

    def reverse(self, rows: np.ndarray | slice) -> None:
        """Wind some faces the other way. The direction of other elements does not matter."""
        if self.dimension == 2:
            self.nodes[rows] = self.nodes[rows][:, REVERSED[self.nodes.shape[1]]]


@dataclass
class FileContents:
    """Points with three coordinates, elements, and the names of groups.

    Attributes:
        remarks: What to warn the user of.
        unused_arrays: By dimension, the arrays that might be ids but were not taken as such.
        node_numbers: Numbers by which other files refer to the points.
    """

    points: np.ndarray
    blocks: list[Block]
    names: Names = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    unused_arrays: dict[int, list[str]] = field(default_factory=dict)
    node_numbers: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.points.ndim != 2 or self.points.shape[1] not in (2, 3):
            raise MeshFileError("its points do not have two or three coordinates.")
        with np.errstate(invalid="ignore"):
            self.points = np.pad(self.points.astype(float), ((0, 0), (0, 3 - self.points.shape[1])))
        self.blocks = [block for block in self.blocks if len(block.nodes)]
        for block in self.blocks:
            if block.nodes.shape[1:] != (SHAPES[block.shape].nodes,):
                raise MeshFileError(f"a {block.shape} element has the wrong number of nodes. The file is corrupt.")
            if not (block.nodes.min() >= 0 and block.nodes.max() < len(self.points)):
                raise MeshFileError(f"a {block.shape} element uses a point that the file does not define.")

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks), default=0)

    def of_dimension(self, dimension: int) -> list[Block]:
        return [block for block in self.blocks if block.dimension == dimension]

    def free_id(self, dimension: int) -> int:
        """The next id after those of a dimension."""
        return 1 + max([0, *(group for block in self.of_dimension(dimension) for group in block.groups)])


def groups_from_tags(tags: np.ndarray) -> dict[int, np.ndarray]:
    """The groups of elements that carry one id each. The largest value of an integer type stands for none too."""
    order = np.argsort(tags, kind="stable")
    ids, starts = np.unique(tags[order], return_index=True)
    groups = zip(ids.tolist(), np.split(order, starts[1:]), strict=False)
    return {int(group): rows for group, rows in groups if group != NO_ID and group not in LARGEST_INTEGERS}


def whole_numbers(values: np.ndarray, what: str) -> np.ndarray:
    if values.dtype.kind not in "iu" and not (values.dtype.kind == "f" and are_whole(values)):
        raise MeshFileError(f"its {what} are not all integers. The file is corrupt.")
    return values.astype(np.int64)


def are_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (np.abs(values) < 2**53).all() and (values == np.floor(values)).all())


def renumber(tags: np.ndarray, points: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """Sort the points by tag, and replace the tags in the blocks by rows. Tags may be sparse and huge."""
    order = np.argsort(tags, kind="stable")
    tags = tags[order]
    if len(repeated := tags[1:][tags[1:] == tags[:-1]]):
        raise MeshFileError(f"it defines node {repeated[0]} twice. The file is corrupt.")
    for block in blocks:
        rows = np.searchsorted(tags, block.nodes)
        known = rows < len(tags)
        known[known] = tags[rows[known]] == block.nodes[known]
        if not known.all():
            raise MeshFileError(f"an element uses node {block.nodes[~known][0]}, which the file does not define.")
        block.nodes = rows
    return np.asarray(points[order])


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first occurrence of each distinct row, and which of these each row equals. Faster than `np.unique`."""
    order = np.lexsort(rows.T)
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    inverse = np.empty(len(rows), dtype=int)
    inverse[order] = np.cumsum(is_new) - 1
    return order[is_new], inverse


def point_tree(points: np.ndarray) -> KDTree:
    """An unbalanced k-d tree. Once a kernel has turned on flush-to-zero, splitting at a median of 0 never ends."""
    return KDTree(points, balanced_tree=False)
