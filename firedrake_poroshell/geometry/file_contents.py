"""What a mesh file holds, in one form for all formats."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class MeshFileError(ValueError):
    """A fault in a mesh file. `read_mesh` puts the file's name in front of the message."""


class Shape(NamedTuple):
    dimension: int
    corners: int
    nodes: int


# Names and node order are meshio's, which are VTK's.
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
}
# The ends of the edge that each mid-side node lies on. A triangle has the first three.
EDGES = np.array([(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)])


def unsupported(kind: str) -> MeshFileError:
    return MeshFileError(
        f"it has {kind} elements, but only triangles, quadrilaterals and tetrahedra of first or second order are "
        "supported. In Gmsh, set Mesh.ElementOrder to 1 or 2, and do not recombine a volume."
    )


@dataclass
class Block:
    """Elements of one shape.

    Attributes:
        shape: A key of `SHAPES`.
        nodes: For each element, its rows in the file's points.
        groups: For each group id, the elements of this block that are in it.
    """

    shape: str
    nodes: np.ndarray
    groups: dict[int, np.ndarray] = field(default_factory=dict)


@dataclass
class FileContents:
    """Points with three coordinates, elements, and the names of groups as (dimension, id, name)."""

    points: np.ndarray
    blocks: list[Block]
    names: list[tuple[int, int, str]] = field(default_factory=list)


def groups_from_tags(tags: np.ndarray) -> dict[int, np.ndarray]:
    """The groups of elements that carry one id each, where 0 stands for none."""
    order = np.argsort(tags, kind="stable")
    ids, starts = np.unique(tags[order], return_index=True)
    return {int(group): rows for group, rows in zip(ids, np.split(order, starts[1:]), strict=False) if group > 0}
