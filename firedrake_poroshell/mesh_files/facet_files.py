"""Faces that come in files of their own, as SimVascular and FEniCS keep them, or as sets of nodes."""

import re
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from .contents import SHAPES, Block, FileContents, MeshFileError, format_point, point_tree, unique_rows

FACET_WORDS = ("boundary", "boundaries", "facet", "facets", "facet_region", "facet_markers", "facet_tags", "mf")
BOUNDARIES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    "wedge": [(0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)],
    "pyramid": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (0, 4, 3), (0, 3, 2, 1)],
}
"""The corners of each side of a cell, in Exodus's order."""


def sides_of(block: Block) -> list[tuple[int, ...]]:
    return BOUNDARIES.get(block.shape.rstrip("0123456789"), [])


def volume_in(folder: Path) -> Path:
    """The volume mesh of a SimVascular folder."""
    for pattern in ("*.mesh.vtu", "*.vtu", "mesh-complete/*.mesh.vtu"):
        found = _visible(folder, pattern)
        if len(found) > 1:
            raise MeshFileError(f"the folder has several meshes: {', '.join(p.name for p in found[:9])}. Name one.")
        if found:
            return found[0]
    raise MeshFileError("it is a folder, but not one of SimVascular's: it has no .vtu file. Name the mesh file itself.")


def _visible(folder: Path, pattern: str) -> list[Path]:
    """The files that match, without the hidden copy that macOS leaves beside each on other file systems."""
    return sorted(path for path in folder.glob(pattern) if path.is_file() and not path.name.startswith("."))


def simvascular_faces(volume: Path) -> list[Path]:
    faces = [path for suffix in ("vtp", "vtu") for path in _visible(volume.parent, f"mesh-surfaces/*.{suffix}")]
    return faces + _visible(volume.parent, "walls_combined.vtp")


def xdmf_companions(path: Path) -> list[Path]:
    """The files beside this one that are named as FEniCS's users name the facets of a mesh."""
    bases = {path.stem, re.sub(r"[-_.]?(domains?|volume|cells|mesh)$", "", path.stem)}
    stems = {f"{base}{'_' * bool(base)}{word}" for base in bases for word in FACET_WORDS} | {f"facet_{path.stem}"}
    stems, others = {stem.replace("-", "_") for stem in stems}, _visible(path.parent, f"*{path.suffix}")
    return [other for other in others if other.stem.replace("-", "_") in stems and other != path]


class PointFinder:
    """Finds the points of other files among those of a mesh."""

    def __init__(self, mesh: FileContents) -> None:
        self._mesh = mesh
        self._used = np.flatnonzero(np.bincount(np.concatenate([block.nodes.ravel() for block in mesh.blocks])))
        points = mesh.points[self._used]
        if not (np.abs(points) < 1e50).all():
            raise MeshFileError("a node's coordinates are not finite. The file is corrupt.")
        # One of the two files may hold single precision, or six digits.
        self._tolerance = 1e-5 * np.abs(points).max()
        self._order = None if mesh.node_numbers is None else np.argsort(mesh.node_numbers)

    @cached_property
    def _tree(self) -> KDTree:
        return point_tree(self._mesh.points[self._used])

    def rows(self, other: FileContents, wanted: np.ndarray) -> np.ndarray:
        """The mesh's rows for some points of another file: the same rows, or by number, or else by position."""
        mesh, points, guesses = self._mesh, other.points[wanted], []
        if self._order is not None and other.node_numbers is not None and mesh.node_numbers is not None:
            places = np.searchsorted(mesh.node_numbers, other.node_numbers[wanted], sorter=self._order)
            guesses.append(self._order[np.minimum(places, len(self._order) - 1)])
        if len(other.points) == len(mesh.points):
            guesses.append(wanted)
        for rows in guesses:
            if (np.abs(mesh.points[rows] - points) <= self._tolerance).all():
                return np.asarray(rows)
        distances, nearest = self._tree.query(np.nan_to_num(points, nan=1e100).clip(-1e100, 1e100))
        if distances.max() > 2 * self._tolerance:
            raise MeshFileError(
                f"its point {format_point(points[distances.argmax()])} is no node of the mesh. The two files belong to "
                "different meshes, or have different units."
            )
        return np.asarray(self._used[nearest])

    def renumbered(self, other: FileContents, blocks: list[Block]) -> list[Block]:
        """Blocks of another file, with the mesh's points. Facets and edges keep only their corners."""
        moved = []
        for block in blocks:
            shape = block.shape if block.dimension == self._mesh.dimension else block.shape.rstrip("0123456789")
            wanted, places = np.unique(block.nodes[:, : SHAPES[shape].nodes], return_inverse=True)
            nodes = self.rows(other, wanted)[places].reshape(len(block.nodes), -1)
            moved.append(Block(shape, nodes, block.groups, block.arrays))
        return moved


def _keys(blocks: list[Block]) -> list[np.ndarray]:
    """For each block, numbers that are equal for elements with the same corners."""
    corners = [np.sort(block.nodes[:, : SHAPES[block.shape].corners], axis=1) for block in blocks]
    width = max(c.shape[1] for c in corners)
    keys = unique_rows(np.concatenate([np.pad(c, ((0, 0), (0, width - c.shape[1])), "edge") for c in corners]))[1]
    return np.split(keys, np.cumsum([len(c) for c in corners])[:-1])


def name_faces(contents: FileContents, faces: dict[str, list[Block]]) -> None:
    """Give each name to the ids that make up exactly its blocks, or else to a new id."""
    dimension = contents.dimension - 1
    blocks = contents.of_dimension(dimension)
    if not blocks:
        return
    keys, members = dict(zip(blocks, _keys(blocks), strict=True)), dict[int, list[np.ndarray]]()
    for block in blocks:
        for group, rows in block.groups.items():
            members.setdefault(group, []).append(keys[block][rows])
    for name, own in faces.items():
        face = np.concatenate([keys[block] for block in own])
        ids = sorted({group for block in own for group in block.groups})
        if not ids or np.setxor1d(face, np.concatenate([part for group in ids for part in members[group]])).size:
            ids = [contents.free_id(dimension)]
            contents.blocks += [block.as_group(ids[0]) for block in own]
        contents.names += [(dimension, group, name) for group in ids]


def outer_sides(cells: list[Block]) -> list[Block]:
    """The sides that belong to only one of some cells."""
    sides, seen = [], np.zeros(0, dtype=int)
    # A cell is listed again for each set that it is in.
    for block, key in zip(cells, _keys(cells), strict=True):
        if len(new := np.flatnonzero(~np.isin(key, seen))):
            sides += [block.subset(new).sides(side) for side in sides_of(block)]
            seen = np.concatenate([seen, key[new]])
    keys = _keys(sides)
    counts = np.bincount(np.concatenate(keys))
    return [side.subset(counts[key] == 1) for side, key in zip(sides, keys, strict=True)]


def among(blocks: list[Block], others: list[Block], *, invert: bool = False) -> list[Block]:
    """Those elements that have the corners of one of the others, or with `invert` the rest."""
    keys = _keys([*blocks, *others]) if blocks else []
    known = np.concatenate([np.zeros(0, dtype=int), *keys[len(blocks) :]])
    found = [block.subset(np.isin(key, known, invert=invert)) for block, key in zip(blocks, keys, strict=False)]
    return [block for block in found if len(block.nodes)]


def add_node_sets(contents: FileContents, node_sets: list[tuple[int | None, str, np.ndarray]]) -> None:
    """A set of nodes stands for the boundary facets whose corners it holds, unless facets have its name already.

    Each set has an id, which it keeps if that is free, a name, which may be blank, and its rows among the points.
    """
    dimension = contents.dimension - 1
    taken = {name.lower() for of, _, name in contents.names if of == dimension}
    node_sets = [entry for entry in node_sets if entry[1].lower() not in taken]
    if not node_sets or dimension < 1:
        return
    outside = outer_sides(contents.of_dimension(dimension + 1))
    for wanted, name, nodes in node_sets:
        used = {group for block in contents.of_dimension(dimension) for group in block.groups}
        group = contents.free_id(dimension) if wanted is None or wanted in used else wanted
        found = [side.subset(np.flatnonzero(np.isin(side.nodes, nodes).all(axis=1))) for side in outside]
        if (name or group == wanted) and any(len(block.nodes) for block in found):
            contents.blocks += [block.as_group(group) for block in found if len(block.nodes)]
            contents.names += [(dimension, group, name)] * bool(name)
