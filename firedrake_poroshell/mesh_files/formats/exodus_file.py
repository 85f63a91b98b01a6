"""Exodus II, in netCDF's classic format or in HDF5. Blocks become groups of cells, and side and node sets of facets."""

from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from ..containers import hdf5_file
from ..contents import Block, FileContents, MeshFileError, shape_with, unsupported, whole_numbers
from ..facet_files import add_node_sets, sides_of
from ..numbers import BinaryNumbers

DIMENSIONS = {"TET": 3, "WED": 3, "PYR": 3, "HEX": 3, "TRI": 2, "QUA": 2, "SHE": 2, "BAR": 1, "BEA": 1, "TRU": 1}
NETCDF_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], start=1))


def read_exodus(path: Path) -> FileContents:
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    if is_classic:
        classic = _Classic(path.read_bytes())
        return _Database(classic.variables, classic.read, classic.attribute).contents()
    with hdf5_file(path) as hdf5:
        return _Database(set(hdf5.names), hdf5.read, hdf5.attribute).contents()


class _Classic:
    """The variables of a netCDF file of version 1, 2 or 5. SciPy reads only the first two, and trusts their counts."""

    def __init__(self, data: bytes) -> None:
        if (version := data[3:4]) not in (b"\1", b"\2", b"\5"):
            raise MeshFileError("its version of netCDF is corrupt.")
        self._data = data
        self._header = BinaryNumbers("netCDF", memoryview(data)[4:], ">", 8 if version == b"\5" else 4)
        self._count()
        lengths = [(self._name(), self._count())[1] for _ in self._entries()]
        self._attributes()
        self.variables = {}
        for _ in self._entries():
            name, axes = self._name(), self._header.counted("size")
            if len(axes) > 9 or not all(0 <= axis < len(lengths) for axis in axes):
                raise self._header.fault(f"gives {name[:40]!r} an axis that it does not define")
            attributes, kind, _ = self._attributes(), self._type(), self._count(is_checked=False)
            start = int.from_bytes(self._bytes(4 if version == b"\1" else 8), "big")
            self.variables[name] = [lengths[axis] for axis in axes], kind, start, attributes

    def _count(self, is_checked: bool = True) -> int:
        (count,) = self._header.integers("size", 1)
        if is_checked and not -1 <= count <= len(self._data):
            raise self._header.fault(f"claims {count} entries, more than the file can hold")
        return max(count, 0)

    def _entries(self) -> range:
        self._header.integers("int", 1)
        return range(self._count())

    def _bytes(self, count: int) -> bytes:
        return self._header.array("int", -(-count // 4)).astype(">i4").tobytes()[:count]

    def _name(self) -> str:
        return self._bytes(self._count()).decode(errors="replace")

    def _type(self) -> np.dtype:
        if (code := self._header.integers("int", 1)[0]) not in NETCDF_TYPES:
            raise self._header.fault(f"has the unknown type {code}")
        return np.dtype(NETCDF_TYPES[code])

    def _attributes(self) -> dict[str, bytes]:
        return {self._name(): self._bytes(self._type().itemsize * self._count()) for _ in self._entries()}

    def attribute(self, name: str, key: str) -> object:
        return self.variables[name][3].get(key)

    def read(self, name: str) -> np.ndarray:
        shape, kind, start, _ = self.variables[name]
        if start + np.prod(shape, dtype=float) * kind.itemsize > len(self._data):
            raise MeshFileError(f"its variable {name!r} reaches past the end of the file, which was cut short.")
        return np.frombuffer(self._data, kind, int(np.prod(shape)), start).reshape(shape)


class _Database:
    def __init__(
        self, names: Collection[str], read: Callable[[str], np.ndarray], attribute: Callable[[str, str], object]
    ) -> None:
        self._names, self._read, self._attribute = names, read, attribute

    def _integers(self, name: str) -> np.ndarray:
        if name not in self._names:
            raise MeshFileError(f"it lacks the variable {name!r}. The file is corrupt.")
        return whole_numbers(self._read(name), f"values of {name!r}")

    def _sets(self, kind: str, variable: str) -> list[tuple[int, int, str]]:
        """The number, id and name of each block or set that has members. Some writers give no ids or names."""
        ids = self._integers(f"{kind}_prop1").ravel().tolist() if f"{kind}_prop1" in self._names else []
        rows = np.atleast_2d(self._read(f"{kind}_names")) if f"{kind}_names" in self._names else ()
        names = [row.tobytes().partition(b"\0")[0].strip().decode(errors="surrogateescape") for row in rows]
        endings = [name.removeprefix(variable) for name in self._names if name.startswith(variable)]
        id_of, name_of = dict(enumerate(ids, start=1)), dict(enumerate(names, start=1))
        return [(n, id_of.get(n, n), name_of.get(n, "")) for n in sorted(map(int, filter(str.isdecimal, endings)))]

    def _points(self) -> np.ndarray:
        axes = [self._read(name) for name in ("coordx", "coordy", "coordz") if name in self._names]
        axes = axes or (list(np.atleast_2d(self._read("coord"))) if "coord" in self._names else [])
        if not axes or any(axis.shape != (axes[0].size,) or axis.dtype.kind not in "iuf" for axis in axes):
            raise MeshFileError("it has no coordinates, so it is not a mesh in the Exodus format.")
        with np.errstate(invalid="ignore"):
            return np.column_stack(axes)

    def contents(self) -> FileContents:
        points, blocks, names, counts, are_shells = self._points(), [], [], [0], []
        for number, group, name in self._sets("eb", "connect"):
            nodes, kind = self._integers(f"connect{number}"), self._attribute(f"connect{number}", "elem_type")
            kind = (kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)).upper()
            if nodes.ndim != 2 or (nodes.shape[1] != 1 and kind[:3] not in DIMENSIONS):
                raise unsupported(repr(kind[:40]))
            dimension = 0 if nodes.shape[1] == 1 else DIMENSIONS[kind[:3]]
            blocks.append(Block(shape_with(dimension, nodes.shape[1]), nodes - 1).as_group(group))
            names += [(dimension, group, name)] * bool(name)
            are_shells.append("SHELL" in kind or (kind.startswith("TRI") and points.shape[1] == 3))
            counts.append(counts[-1] + len(nodes))
        sides = []
        for number, group, name in self._sets("ss", "elem_ss"):
            elements, which = (self._integers(f"{kind}_ss{number}").ravel() - 1 for kind in ("elem", "side"))
            if len(elements) != len(which) or not ((elements >= 0) & (elements < counts[-1])).all():
                raise MeshFileError(f"its side set {group} has an element that the file does not define.")
            owners = np.searchsorted(counts, elements, side="right") - 1
            found = []
            for owner, side in np.unique(np.column_stack([owners, which]), axis=0).tolist():
                rows = elements[(owners == owner) & (which == side)] - counts[owner]
                found.append(_side(blocks[owner].subset(rows), side, group, are_shells[owner]))
            names += [(dimension, group, name) for dimension in {block.dimension for block in found} if name]
            sides += found
        contents = FileContents(points, blocks + sides, names)
        node_sets = [(group, name, self._integers(f"node_ns{n}") - 1) for n, group, name in self._sets("ns", "node_ns")]
        add_node_sets(contents, list(node_sets))
        return contents


def _side(block: Block, side: int, group: int, is_shell: bool) -> Block:
    """A shell's first two sides are its front and back."""
    side -= 2 * is_shell
    if is_shell and side in (-2, -1):
        return block.as_group(group)
    if not 0 <= side < len(sides_of(block)):
        raise MeshFileError(f"its side set {group} has a side that a {block.shape} does not. The file is corrupt.")
    return block.sides(sides_of(block)[side]).as_group(group)
