"""The XML and HDF5 files of legacy DOLFIN, which VMTK, VaMPy, VaSP and turtleFSI write."""

from array import array
from itertools import combinations
from pathlib import Path

import numpy as np

from ..containers import hdf5_file, scan_xml
from ..contents import Block, FileContents, MeshFileError, renumber, shape_with, unique_rows, unsupported, whole_numbers
from ..simplices import facets_of
from ..sources import read_bytes

ROWS = {
    "triangle": ("index", "v0", "v1", "v2"),
    "tetrahedron": ("index", "v0", "v1", "v2", "v3"),
    "value": ("cell_index", "local_entity", "value"),
    "entity": ("index", "value"),
}
LISTS = ("vertices", "cells", "mesh_value_collection", "mesh_function", "meshfunction")


class _List:
    """One of the file's lists, which grows by what is there and not by what its size claims."""

    def __init__(self, tag: str, attributes: dict[str, str]) -> None:
        self.tag, self.attributes, self.row = tag, attributes, ""
        self.integers, self.coordinates = array("q"), array("d")

    def table(self) -> np.ndarray:
        table = np.array(self.integers, dtype=np.int64).reshape(-1, len(ROWS.get(self.row, "i")))
        if (claimed := self.attributes.get("size", str(len(table))).strip()) != str(len(table)):
            raise MeshFileError(
                f"its <{self.tag}> claims {claimed[:40]} entries, but holds {len(table)}. It is corrupt."
            )
        return table


def _lists(path: Path) -> list[_List]:
    lists = [_List("", {})]
    roots: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        last = lists[-1]
        try:
            if tag in ROWS and last.row in ("", tag) and last.attributes.get("type") not in ("double", "bool"):
                last.row = tag
                last.integers.extend([(int(attributes[key]) + 2**63) % 2**64 - 2**63 for key in ROWS[tag]])
            elif tag == "vertex" and last.tag == "vertices" and not last.row:
                last.integers.append(int(attributes["index"]))
                last.coordinates.extend((float(attributes["x"]), float(attributes["y"]), float(attributes.get("z", 0))))
            elif tag in LISTS:
                lists.append(_List(tag, attributes))
            elif tag == "mesh" and attributes.get("celltype", "triangle") not in ROWS:
                raise unsupported(repr(attributes["celltype"][:40]))
            elif not roots:
                roots.append(tag)
        except MeshFileError:
            raise
        except (KeyError, ValueError, OverflowError):
            raise MeshFileError(f"it has the corrupt element <{tag} {str(attributes)[1:-1][:200]}>.") from None

    scan_xml(read_bytes(path), start)
    if roots != ["dolfin"]:
        raise MeshFileError("its XML does not start with <dolfin>. Only DOLFIN's meshes are read from .xml files.")
    return lists[1:]


def read_dolfin_xml(path: Path) -> FileContents:
    lists = _lists(path)
    vertices, cells = ([item for item in lists if item.tag == tag] for tag in ("vertices", "cells"))
    if len(vertices) != 1 or len(cells) != 1 or cells[0].row not in ("triangle", "tetrahedron") or vertices[0].row:
        raise MeshFileError(
            "it does not hold one mesh. If it holds marks, read the mesh and pass this file as facets=."
        )
    table = cells[0].table()
    if not np.array_equal(np.sort(table[:, 0]), np.arange(len(table))):
        raise MeshFileError("its cells are not numbered from 0 without gaps. The file is corrupt.")
    block = Block(shape_with(table.shape[1] - 2, table.shape[1] - 1), table[np.argsort(table[:, 0]), 1:])
    points = renumber(vertices[0].table()[:, 0], np.array(vertices[0].coordinates).reshape(-1, 3), [block])
    return FileContents(points, [block, *_marks(lists, block, "domains")])


def region_files(path: Path) -> list[Path]:
    """Where dolfin-convert leaves the ids of a Gmsh mesh."""
    stem = path.name[: path.name.lower().rindex(".xml")]
    names = [f"{stem}_{kind}_region.xml" for kind in ("physical", "facet")]
    found = [[file for end in ("", ".gz") if (file := path.with_name(name + end)).is_file()] for name in names]
    return [files[0] for files in found if files]


def read_marks(path: Path, mesh: FileContents) -> list[Block]:
    """The marks in a file of their own, on a mesh whose first block is all its cells."""
    if mesh.blocks[0].shape not in ("triangle", "tetra"):
        raise MeshFileError("the marks are DOLFIN's, which need a mesh of first-order triangles or tetrahedra.")
    if not (blocks := _marks(_lists(path), mesh.blocks[0], path.name.partition(".")[0])):
        raise MeshFileError("there are no integer marks.")
    return blocks


def _marks(lists: list[_List], cells: Block, default_name: str) -> list[Block]:
    blocks = []
    for marks in (item for item in lists if item.row in ("value", "entity")):
        table, word = marks.table(), marks.attributes.get("dim", "").strip()
        if word not in map(str, range(cells.dimension + 1)):
            raise MeshFileError(f"it has marks of dimension {word[:40]!r} for cells of dimension {cells.dimension}.")
        dimension = int(word)
        interpretations = _interpretations(table, cells.nodes, dimension, marks.row == "value")
        nodes = interpretations[0]
        if dimension == cells.dimension - 1 and not np.array_equal(np.sort(nodes), np.sort(interpretations[1])):
            nodes = _likeliest(interpretations, table[:, -1], cells.nodes, marks.row == "value")
        name = marks.attributes.get("name") or default_name
        blocks.append(Block(shape_with(dimension, dimension + 1), nodes, arrays={name: table[:, -1]}))
    return blocks


def _interpretations(table: np.ndarray, cells: np.ndarray, dimension: int, is_by_cell: bool) -> list[np.ndarray]:
    """The vertices of the marked entities, in each of the two ways that they may be numbered."""
    local = np.array(list(combinations(range(cells.shape[1]), dimension + 1)))[:: -1 if dimension else 1]
    if is_by_cell:
        if not ((table[:, :2] >= 0) & (table[:, :2] < (len(cells), len(local)))).all():
            raise MeshFileError("it marks an entity that the mesh does not have.")
        # DOLFIN sorts each cell's vertices once it has read them. Other writers may count in the order they wrote.
        return [order[table[:, :1], local[table[:, 1]]] for order in (np.sort(cells, axis=1), cells)]
    numberings = [cells, cells]
    if len(local) > 1:
        # Later versions number the entities in the order of their vertices, and early ones as they first meet them.
        entities = np.sort(cells, axis=1)[:, local].reshape(-1, dimension + 1)
        first = unique_rows(entities[:, ::-1])[0]
        numberings = [entities[first], entities[np.sort(first)]]
    if len(table) != len(numberings[0]) or not ((table[:, 0] >= 0) & (table[:, 0] < len(table))).all():
        raise MeshFileError(f"it marks {len(table)} entities, but the mesh has {len(numberings[0])}.")
    return [entities[table[:, 0]] for entities in numberings]


def _likeliest(
    interpretations: list[np.ndarray], values: np.ndarray, cells: np.ndarray, is_first_usual: bool
) -> np.ndarray:
    """The numbering in which the marked facets form the fewest rims. The wrong one scatters them through the mesh.

    The usual numbering is given up only if it forms far more, since a few facets may form fewer rims by chance.
    """
    ids, counts = np.unique(values, return_counts=True)
    is_marked = values != ids[counts.argmax()] if len(values) > cells.size / 2 and len(ids) > 1 else slice(None)

    def rims(facets: np.ndarray) -> int:
        edges = facets_of(np.sort(facets[is_marked], axis=1)).reshape(-1, facets.shape[1] - 1)
        return int((np.bincount(unique_rows(edges)[1]) != 2).sum())

    first, second = map(rims, interpretations)
    return interpretations[first > (2 * second + 8 if is_first_usual else second)]


def read_dolfin_hdf5(path: Path) -> FileContents:
    with hdf5_file(path) as file:
        folders = [name.removesuffix("topology") for name in file.names if Path(name).name == "topology"]
        marked = [folder for folder in folders if f"{folder}values" in file.names]
        with_points = [folder for folder in folders if f"{folder}coordinates" in file.names]
        meshes = [folder for folder in with_points if folder not in marked] or with_points
        if not meshes:
            raise MeshFileError(
                "it has no group with 'coordinates' and 'topology', as DOLFIN's HDF5 meshes do. If it holds the data "
                f"of an XDMF file, read that instead: {path.with_suffix('.xdmf').name}, perhaps."
            )
        tables = {folder: whole_numbers(file.read(f"{folder}topology"), "cells' nodes") for folder in folders}
        if any(table.ndim != 2 for table in tables.values()):
            raise MeshFileError("its 'topology' is not a table. The file is corrupt.")
        widest = [folder for folder in meshes if tables[folder].shape[1] == max(tables[f].shape[1] for f in meshes)]
        if len(widest) > 1 and widest[0] not in marked and "mesh/" not in widest:
            raise MeshFileError(f"it holds several meshes ({', '.join(widest)}). Save the one to read as 'mesh'.")
        mesh = "mesh/" if "mesh/" in widest else widest[0]
        points, blocks = file.read(f"{mesh}coordinates"), []
        for folder in dict.fromkeys([mesh, *marked]):
            nodes, arrays = tables[folder], {}
            is_quad = "quadrilateral" in str(file.attribute(f"{folder}topology", "celltype"))
            if folder in marked:
                if f"{folder}coordinates" in file.names and len(file.read(f"{folder}coordinates")) != len(points):
                    continue
                arrays[folder.rstrip("/")] = values = file.read(f"{folder}values").ravel()
                if len(values) != len(nodes) or values.dtype.kind not in "iuf":
                    raise MeshFileError(f"its {folder}values does not have a number for each entity.")
            shape = (
                "quad" if is_quad and nodes.shape[1] == 4 else shape_with(min(nodes.shape[1] - 1, 3), nodes.shape[1])
            )
            if shape in ("wedge", "pyramid", "tetra10"):
                raise unsupported("higher-order")
            blocks.append(Block(shape, nodes, arrays=arrays))
        contents = FileContents(points, blocks)
    for block in contents.blocks:
        if block.shape == "quad":
            block.nodes = _in_cyclic_order(block.nodes, contents.points)
    return contents


def _in_cyclic_order(quads: np.ndarray, points: np.ndarray) -> np.ndarray:
    """DOLFIN's files list corners cyclically, and its arrays row by row. The right order gives the larger area."""

    def area(nodes: np.ndarray) -> float:
        x = np.nan_to_num(points[nodes]).clip(-1e50, 1e50)
        return float(np.linalg.norm(np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1]), axis=1).sum())

    return max(quads, quads[:, [0, 1, 3, 2]], key=area)
