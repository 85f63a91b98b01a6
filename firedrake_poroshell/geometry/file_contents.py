"""What a mesh file holds, in one form for all formats."""

import codecs
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

Names = list[tuple[int, int, str]]
"""The dimension, id and name of each named group."""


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
    """Points with three coordinates, elements, and the names of groups."""

    points: np.ndarray
    blocks: list[Block]
    names: Names = field(default_factory=list)


def groups_from_tags(tags: np.ndarray) -> dict[int, np.ndarray]:
    """The groups of elements that carry one id each, where 0 stands for none."""
    order = np.argsort(tags, kind="stable")
    ids, starts = np.unique(tags[order], return_index=True)
    return {int(group): rows for group, rows in zip(ids, np.split(order, starts[1:]), strict=False) if group > 0}


def weld_loose_cells(contents: FileContents) -> FileContents:
    """Join cells if each has points of its own, as in STL. Other coincident points mark a slit."""
    top = max(SHAPES[block.shape].dimension for block in contents.blocks)
    used = np.concatenate([block.nodes.ravel() for block in contents.blocks if SHAPES[block.shape].dimension == top])
    if len(np.unique(used)) == len(used):
        contents.points, rows = np.unique(contents.points, axis=0, return_inverse=True)
        for block in contents.blocks:
            block.nodes = rows.ravel()[block.nodes]
    return contents


def without_editor_marks(data: bytes) -> bytes:
    """Undo what a text editor may have done to a text file."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data if b"\n" in data[:1024] else data.replace(b"\r", b"\n")
