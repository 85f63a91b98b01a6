"""XDMF. VTK's reader would follow includes to other files and hosts, and meshio's takes only one grid."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ..containers import Hdf5File, hdf5_file, xml_tree
from ..contents import SHAPES, Block, FileContents, MeshFileError, shape_with, unsupported, whole_numbers
from ..facet_files import PointFinder
from ..numbers import TextNumbers
from ..sources import expansion_limit, named_file, too_large
from ..welding import joined, weld_loose_cells

SHAPE_OF_NAME = {
    **{"polyvertex": "vertex", "polyline": "line", "interval": "line", "edge3": "line3"},
    **{"triangle": "triangle", "triangle6": "triangle6", "tri6": "triangle6"},
    **{"quadrilateral": "quad", "quadrilateral8": "quad8", "quad8": "quad8", "quadrilateral9": "quad9"},
    **{"quad9": "quad9", "tetrahedron": "tetra", "tetrahedron10": "tetra10", "tet10": "tetra10"},
    **{"wedge": "wedge", "pyramid": "pyramid"},
}
SHAPE_OF_CODE = {
    **{1: "vertex", 2: "line", 4: "triangle", 5: "quad", 6: "tetra", 7: "pyramid", 8: "wedge"},
    **{34: "line3", 35: "quad9", 36: "triangle6", 37: "quad8", 38: "tetra10"},
}


def read_xdmf(path: Path) -> FileContents:
    with ExitStack() as files:
        document = _Document(path, files)
        grids = [(grid, document.contents(grid)) for grid in _grids(document.root) if grid.find("Topology") is not None]
    if not grids:
        raise MeshFileError("it has no grid with a Topology of its own. Open the file that holds the mesh.")
    spatial = [g for g in document.root.iter("Grid") if _word(g, "GridType") == "collection" and not _is_series(g)]
    in_pieces = {grid for collection in spatial for grid in collection}
    top = max(contents.dimension for _, contents in grids)
    first = next(grid for grid, contents in grids if contents.dimension == top)
    pieces = {grid: contents for grid, contents in grids if grid is first or {grid, first} <= in_pieces}
    mesh = weld_loose_cells(joined(list(pieces.values())))
    others = [(grid, contents) for grid, contents in grids if grid not in pieces]
    finder = PointFinder(mesh) if others and mesh.blocks else None
    for grid, contents in others:
        try:
            mesh.blocks += finder.renumbered(contents, contents.blocks) if finder else []
        except MeshFileError as error:
            raise MeshFileError(f"its grid {grid.get('Name', '')!r} is not part of the first: {error}") from None
    return mesh


def _word(element: Element, *keys: str, default: str = "") -> str:
    """The first of some attributes that an element has, without the case and underscores that writers differ in."""
    return next((element.attrib[key] for key in keys if key in element.attrib), default).lower().replace("_", "")


def _is_series(grid: Element) -> bool:
    return _word(grid, "CollectionType") == "temporal"


def _grids(root: Element) -> Iterator[Element]:
    """The grids, in the file's order. Of a time series, only those of the first time."""
    waiting = [root]
    while waiting:
        element = waiting.pop()
        if element.tag == "Grid":
            yield element
        children = [child for child in element if child.tag in ("Domain", "Grid")]
        waiting += children[:1] if _is_series(element) else children[::-1]


class _Document:
    def __init__(self, path: Path, files: ExitStack) -> None:
        self._path, self._files, self._opened = path, files, dict[Path, Hdf5File]()
        self.root, self._room = xml_tree(path.read_bytes()), expansion_limit(path.stat().st_size)
        self._points: dict[Element, np.ndarray] = {}
        if self.root.tag != "Xdmf":
            raise MeshFileError(f"its XML starts with <{self.root.tag[:40]}>, so it is not XDMF.")

    def contents(self, grid: Element) -> FileContents:
        topology = grid.find("Topology")
        assert topology is not None
        parts = self._cells(self._followed(topology))
        count, arrays = sum(len(rows) for _, _, rows in parts), {}
        for attribute in grid.iterfind("Attribute"):
            # The Xdmf3 library writes a blank ItemType, and the type "None" for an array of any shape.
            kind = _word(attribute, "AttributeType", "Type", default="scalar")
            if kind in ("scalar", "none") and _word(attribute, "Center") == "cell" and not attribute.get("ItemType"):
                name, values = attribute.get("Name", ""), self._data(attribute)[0].ravel()
                if len(values) == count:
                    arrays[name] = values
                elif kind == "scalar" or not count or len(values) % count:
                    raise MeshFileError(f"its array {name!r} has {len(values)} values for {count} cells.")
        blocks = [Block(shape, nodes, arrays={k: v[rows] for k, v in arrays.items()}) for shape, nodes, rows in parts]
        return FileContents(self._geometry(grid), blocks)

    def _at(self, pointer: str) -> Element | None:
        """What an XPath within this file leads to."""
        try:
            return self.root.find("." + pointer.strip().removeprefix("/Xdmf")) if len(pointer) < 300 else None
        except (SyntaxError, KeyError, TypeError):
            return None

    def _followed(self, element: Element) -> Element:
        if (reference := element.get("Reference")) is None:
            return element
        pointer = element.text or "" if reference.upper() == "XML" else reference
        if (target := self._at(pointer)) is None or "Reference" in target.attrib:
            raise MeshFileError(f"its reference {pointer.strip()[:80]!r} leads to no data.")
        return target

    def _geometry(self, grid: Element) -> np.ndarray:
        geometry = grid.find("Geometry")
        for include in (child for child in grid if geometry is None and child.tag.endswith("include")):
            if include.get("href", "") not in ("", self._path.name):
                raise MeshFileError(
                    f"it includes {include.attrib['href'][:80]!r}, which is not followed. If that holds the mesh and "
                    "this its facets, save the facets with their points."
                )
            pointer = re.fullmatch(r"xpointer\((.*Geometry.*)\)", include.get("xpointer", ""))
            geometry = pointer and self._at(pointer[1])
        if geometry is None:
            raise MeshFileError(f"its grid {grid.get('Name', '')[:40]!r} has no Geometry.")
        geometry = self._followed(geometry)
        if geometry not in self._points:
            kind, items = _word(geometry, "GeometryType", "Type", default="xyz"), self._data(geometry)
            sizes = {item.size for item in items}
            if kind not in ("xy", "xyz") or len(items) not in (1, len(kind)) or len(sizes) > 1:
                raise MeshFileError(f"its Geometry of type {kind[:40]!r} is not a list of points.")
            if (values := np.column_stack([item.ravel() for item in items])).size % len(kind):
                raise MeshFileError(f"its Geometry does not have {len(kind)} coordinates for each point.")
            self._points[geometry] = values.reshape(-1, len(kind))
        return self._charged(self._points[geometry])

    def _charged(self, values: np.ndarray) -> np.ndarray:
        """Count an array against the limit on expansion, since references can use it any number of times."""
        self._room -= values.nbytes
        if self._room < 0:
            raise too_large("its references")
        return values

    def _cells(self, topology: Element) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """For each shape, the nodes of its elements and their places in the grid."""
        kind = _word(topology, "TopologyType", "Type")
        if kind != "mixed" and kind not in SHAPE_OF_NAME:
            raise unsupported(repr(kind[:40]))
        numbers = whole_numbers(self._data(topology)[0].ravel(), "cells' nodes")
        if kind == "mixed":
            parts = _mixed(numbers)
        else:
            shape = SHAPE_OF_NAME[kind]
            shape = shape_with(1, 3) if kind == "polyline" and topology.get("NodesPerElement") == "3" else shape
            if len(numbers) % SHAPES[shape].nodes:
                raise MeshFileError(f"its Topology does not have {SHAPES[shape].nodes} nodes for each element.")
            nodes = numbers.reshape(-1, SHAPES[shape].nodes)
            parts = [(shape, nodes, np.arange(len(nodes)))]
        base = (_integers(topology, "BaseOffset") or [0])[0]
        return [(shape, nodes - base, rows) for shape, nodes, rows in parts]

    def _data(self, holder: Element) -> list[np.ndarray]:
        items = [self._followed(item) for item in holder.iterfind("DataItem")]
        if not items:
            raise MeshFileError(f"its {holder.tag} has no DataItem.")
        return [self._charged(self._item(item)) for item in items]

    def _item(self, item: Element) -> np.ndarray:
        if (kind := _word(item, "ItemType", default="uniform")) != "uniform":
            raise MeshFileError(f"it has a DataItem of type {kind[:40]!r}. Open it in ParaView, and save it as .vtu.")
        storage, text = _word(item, "Format", default="xml"), (item.text or "").strip()
        number = _word(item, "NumberType", "DataType", default="float")
        if storage == "hdf":
            name, _, dataset = text.rpartition(":")
            if (path := named_file(self._path, name)) not in self._opened:
                self._opened[path] = self._files.enter_context(hdf5_file(path))
                self._room += expansion_limit(path.stat().st_size)
            values = self._opened[path].read(dataset)
        elif storage == "binary":
            values = self._binary(item, number, named_file(self._path, text))
        else:
            values = TextNumbers("DataItem", text.encode()).rest()
            values = values if number == "float" else whole_numbers(values, "integers")
        claimed = np.prod(_integers(item, "Dimensions") or values.size, dtype=float)
        if values.size != claimed or values.dtype.kind not in "iuf":
            raise MeshFileError(f"a DataItem claims {claimed:.0f} numbers, but holds {values.size}. It is corrupt.")
        return values

    def _binary(self, item: Element, number: str, path: Path) -> np.ndarray:
        order = ">" if _word(item, "Endian") == "big" else "<"
        size = 1 if number.endswith("char") else (_integers(item, "Precision") or [4])[0]
        letter = "f" if number == "float" else "u" if number.startswith("u") else "i"
        if size not in ((4, 8) if letter == "f" else (1, 2, 4, 8)):
            raise MeshFileError(f"a DataItem has the precision {size}. The file is corrupt.")
        if path not in self._opened:
            self._room += path.stat().st_size
        data = path.read_bytes()[(_integers(item, "Seek") or [0])[0] :]
        count = min(len(data) // size, int(min(np.prod(_integers(item, "Dimensions"), dtype=float), len(data))))
        return np.frombuffer(data, f"{order}{letter}{size}", count)


def _integers(element: Element, key: str) -> list[int]:
    words = element.get(key, "").split()
    if len(words) > 9 or not all(re.fullmatch(r"[0-9]{1,18}", word) for word in words):
        raise MeshFileError(f"its attribute {key}={element.attrib[key][:40]!r} is corrupt.")
    return list(map(int, words))


def _mixed(numbers: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each element is its code and then its nodes. Points and lines have a count between the two."""
    found: dict[str, list[tuple[int, int]]] = {}
    position = row = 0
    while position < len(numbers):
        if (code := numbers.item(position)) not in SHAPE_OF_CODE:
            raise unsupported("hexahedral" if code in (9, 48, 50) else f"XDMF type {code}")
        shape = SHAPE_OF_CODE[code]
        start = position + 1 + (code <= 2)
        position = start + SHAPES[shape].nodes
        if position > len(numbers) or (code <= 2 and numbers.item(start - 1) != code):
            raise MeshFileError("its mixed Topology ends inside an element, or has a line of several segments.")
        found.setdefault(shape, []).append((start, row))
        row += 1
    tables = {shape: np.array(places) for shape, places in found.items()}
    return [(shape, numbers[t[:, :1] + np.arange(SHAPES[shape].nodes)], t[:, 1]) for shape, t in tables.items()]
