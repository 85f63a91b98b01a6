"""A parser for Gmsh's MSH 2.2 and 4.1, text and binary.

Gmsh's own reader runs a file as a script if it does not look like a mesh. PETSc's and meshio's refuse several forms
that Gmsh writes, and allocate whatever a header claims.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..contents import SHAPES, Block, FileContents, MeshFileError, Names, groups_from_tags, renumber, unsupported
from ..numbers import BinaryNumbers, Numbers, TextNumbers
from ..sources import read_text

SHAPE_OF_TYPE = {
    15: "vertex",
    1: "line",
    8: "line3",
    2: "triangle",
    9: "triangle6",
    3: "quad",
    16: "quad8",
    10: "quad9",
    4: "tetra",
    11: "tetra10",
    6: "wedge",
    7: "pyramid",
}
UNSUPPORTED_TYPES = {
    "hexahedral": (5, 12, 17, 92, 93),
    "second-order prism": (13, 18),
    "second-order pyramid": (14, 19),
    "third- or higher-order": (*range(20, 34), *range(36, 67), *range(71, 76)),
}
NEEDED_SECTIONS = ("PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "ParametricNodes", "Elements")
SECTION_START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
NAME_LINE = re.compile(rb'([0-3])\s+-?(\d{1,10})\s+(?:"(.*)"|([^"]+))')

PhysicalGroups = dict[tuple[int, int], list[int]]
"""The group ids of each entity, by the entity's dimension and tag. A negative one turns the entity over."""
ONE_PART = (
    "it is one part of a partitioned mesh, whose other parts are in other files. Save the mesh again with "
    "Mesh.PartitionSplitMeshFiles = 0, or without partitions: each run shares out the mesh for itself."
)


def read_gmsh(path: Path) -> FileContents:
    sections = _sections(read_text(path))
    version, numbers_in = _format(sections["MeshFormat"])

    def section(name: str) -> Numbers:
        if name not in sections:
            raise MeshFileError(f"it has no ${name} section. It was cut short, or saved before it was meshed.")
        return numbers_in(f"${name}", sections.pop(name))

    if version == 2:
        parametric = "ParametricNodes" in sections
        tags, points = _parametric_nodes_2(section("ParametricNodes")) if parametric else _nodes_2(section("Nodes"))
        blocks, partitions = _elements_2(section("Elements"))
        # A mesh in one partition is whole, and has no gaps among its nodes or files beside it.
        has_twin = path.stem.endswith("_1") and path.with_stem(f"{path.stem[:-1]}2").exists()
        if len(partitions) == 1 and (partitions != {1} or has_twin or tags.max(initial=0) > len(tags)):
            raise MeshFileError(ONE_PART)
    else:
        physical: PhysicalGroups = {}
        owners: dict[tuple[int, int], list[int]] = {}
        for name in ("Entities", "PartitionedEntities"):
            if name in sections:
                physical |= _entities(section(name), owners)
        tags, points = _nodes_4(section("Nodes"))
        by_entity = _elements_4(section("Elements"), physical)
        blocks = [block for _, block in by_entity]
        top = max((block.dimension for block in blocks), default=0)
        listed = {part for (dimension, _), parts in owners.items() if dimension == top for part in parts}
        present = {part for entity, _ in by_entity if entity[0] == top for part in owners.get(entity, [])}
        if len(present) == 1 and len(listed) > 1:
            raise MeshFileError(ONE_PART)
    points = renumber(tags, points, blocks)
    for block in blocks:
        if block.shape == "tetra10":
            block.nodes[:, [8, 9]] = block.nodes[:, [9, 8]]
    contents = FileContents(points, blocks, _names(sections.get("PhysicalNames", b"0")))
    if contents.names and not any(block.groups for block in blocks):
        contents.remarks.append(
            "the file names physical groups, but no element is in one. Gmsh's 'save all' option drops the groups from "
            "a version 2.2 file: save it as version 4.1, or without that option."
        )
    if sections.get("Periodic", b"").strip(b"0\0 \t\r\n"):
        contents.remarks.append("its periodicity is left out, so the points that it pairs stay apart.")
    return contents


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    position = 0
    while start := SECTION_START.search(data, position):
        name = start[1].decode()
        if name.startswith("End"):
            raise MeshFileError(f"it has ${name[:40]} with no ${name[3:40]} before it. The file is corrupt.")
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise MeshFileError(f"it ends inside its ${name[:40]} section. The file was cut short or is corrupt.")
        if name in NEEDED_SECTIONS and name in sections:
            raise MeshFileError(f"it has two ${name} sections. Open it in Gmsh and save it as one mesh.")
        if name in (*NEEDED_SECTIONS, "MeshFormat", "Periodic"):
            sections.setdefault(name, data[start.end() : end])
        position = end + len(b"$End")
    if "MeshFormat" not in sections and data.lstrip().startswith(b"("):
        raise MeshFileError(
            "it is in the format of ANSYS Fluent, which is also what meshio writes for .msh. Convert it, or the file "
            "that it came from, to VTU: `meshio convert mesh.msh mesh.vtu`."
        )
    if "MeshFormat" not in sections:
        raise MeshFileError(
            "it has no $MeshFormat section, so it is not a Gmsh mesh of version 2.2 or 4.1. "
            "A Gmsh script must be meshed first: `gmsh -3 model.geo`."
        )
    return sections


def _format(header: bytes) -> tuple[int, Callable[[str, bytes], Numbers]]:
    """The major version, and what reads a section's numbers."""
    line, _, rest = header.lstrip().partition(b"\n")
    words = line.decode(errors="replace").split()
    if len(words) != 3 or words[1] not in ("0", "1") or words[2] not in ("4", "8"):
        raise MeshFileError(f"its $MeshFormat line, {' '.join(words)[:40]!r}, is corrupt.")
    if words[0] not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise MeshFileError(f"it has MSH version {words[0][:40]}. Save it as version 4.1 or 2.2 (`-format msh41`).")
    version = int(words[0][0])
    if words[1] == "0":
        return version, TextNumbers
    byte_order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(rest[:4])
    if byte_order is None:
        raise MeshFileError("it claims to be binary, but its byte-order check is corrupt.")
    return version, lambda name, body: BinaryNumbers(name, body, byte_order, int(words[2]))


def _names(body: bytes) -> Names:
    count, *lines = [line.strip() for line in body.splitlines() if line.strip()] or [b""]
    if count != b"%d" % len(lines):
        raise MeshFileError(f"its $PhysicalNames section has {len(lines)} names, which is not what its count says.")
    names = []
    for line in lines:
        match = NAME_LINE.fullmatch(line)
        if match is None:
            raise MeshFileError(f"its $PhysicalNames section has the corrupt line {line[:80]!r}.")
        if name := match[3] or match[4]:
            names.append((int(match[1]), int(match[2]), name.decode(errors="surrogateescape")))
    return names


def _shape(numbers: Numbers, element_type: int) -> str:
    if element_type in SHAPE_OF_TYPE:
        return SHAPE_OF_TYPE[element_type]
    for kind, types in UNSUPPORTED_TYPES.items():
        if element_type in types:
            raise unsupported(kind)
    raise unsupported(f"unknown (type {element_type} in {numbers.section})")


def _nodes_2(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    tags, points = numbers.records([("int", 1), ("double", 3)], numbers.leading_count(), "nodes")
    numbers.finish()
    return tags[:, 0], points


def _parametric_nodes_2(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    layout = [("int", 1), ("double", 3), ("int", 2)]
    count = numbers.leading_count()
    numbers.require_room(layout, count, "nodes")
    tags, points = np.empty(count, dtype=np.int64), np.empty((count, 3))
    for i in range(count):
        tag, point, entity = numbers.records(layout, 1)
        tags[i], points[i] = tag[0, 0], point[0]
        if entity[0, 0] in (1, 2):
            numbers.array("double", int(entity[0, 0]))
    numbers.finish()
    return tags, points


def _elements_2(numbers: Numbers) -> tuple[list[Block], set[int]]:
    """The elements, and the partitions that own any of them."""
    remaining = numbers.leading_count()
    numbers.require_room([("int", 2)], remaining, "elements")
    values = numbers.array("int", numbers.room([("int", 1)]))
    numbers.finish()
    binary = isinstance(numbers, BinaryNumbers)
    runs, partitions = defaultdict(list), set()
    while remaining > 0:
        if len(values) < 3:
            raise numbers.fault(f"lacks its last {remaining} elements")
        # A text record is: number, type, tag count, tags, nodes.
        # A binary one is: type, element count, tag count, and then number, tags and nodes for each element.
        header = values[:3].tolist()
        element_type, count, tag_count = header if binary else (header[1], 1, header[2])
        shape = _shape(numbers, element_type)
        width = binary + tag_count + SHAPES[shape].nodes
        if count < 1 or tag_count < 0 or 3 + count * width > len(values):
            raise numbers.fault(f"has a bad or incomplete element, {remaining} before its end")
        records = _records_like_first(values, 3 + count * width, slice(0 if binary else 1, 3))
        elements = records[:, 3:].reshape(-1, width)[:, binary:]
        physical = elements[:, 0] if tag_count else np.zeros(len(elements), dtype=np.int64)
        runs[shape].append(np.column_stack([physical, elements[:, tag_count:]]))
        if tag_count > 3:
            partitions.update(np.unique(elements[elements[:, 2] > 0, 3]).tolist())
        values, remaining = values[records.size :], remaining - len(elements)
    if remaining or len(values):
        raise numbers.fault("holds more than its count says")
    tables = {shape: np.concatenate(parts) for shape, parts in runs.items()}
    blocks = [Block(shape, table[:, 1:], groups_from_tags(np.abs(table[:, 0]))) for shape, table in tables.items()]
    for block, table in zip(blocks, tables.values(), strict=True):
        block.reverse(table[:, 0] < 0)
    # Gmsh gives 0 to every element if it saves no groups.
    if all(set(block.groups) == {0} for block in blocks):
        blocks = [Block(block.shape, block.nodes) for block in blocks]
    return blocks, partitions


def _records_like_first(values: np.ndarray, stride: int, header: slice) -> np.ndarray:
    """The leading records that share a header. The search doubles its reach, so a short run costs little."""
    records = values[: len(values) // stride * stride].reshape(-1, stride)
    count = 1
    while count < len(records):
        different = (records[count : 2 * count, header] != records[0, header]).any(axis=1)
        if different.any():
            return records[: count + different.argmax()]
        count *= 2
    return records


def _entities(numbers: Numbers, owners: dict[tuple[int, int], list[int]]) -> PhysicalGroups:
    """The groups of each entity. The partitions of each are added to `owners`."""
    partitioned = numbers.section == "$PartitionedEntities"
    if partitioned:
        _, ghosts = numbers.integers("size", 2)
        numbers.records([("int", 2)], ghosts, "ghost entities")
    physical = {}
    for dimension, count in enumerate(numbers.integers("size", 4)):
        numbers.require_room([("int", 1), ("double", 3)], count, "entities")
        for _ in range(count):
            (tag,), parent_dimension = numbers.integers("int", 1), dimension
            if partitioned:
                parent_dimension, _ = numbers.integers("int", 2)
                owners[dimension, tag] = numbers.counted("int")
            numbers.array("double", 6 if dimension else 3)
            groups = numbers.counted("int")
            if dimension:
                numbers.counted("int")
            # A cut between partitions carries the ids of the entity that it runs through.
            physical[dimension, tag] = groups if parent_dimension == dimension else []
    numbers.finish()
    return physical


def _nodes_4(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    block_count, total, _, _ = numbers.integers("size", 4)
    numbers.require_room([("size", 1), ("double", 3)], total, "nodes")
    tags, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(block_count):
        (dimension, _, parametric), (count,) = numbers.integers("int", 3), numbers.integers("size", 1)
        if dimension not in range(4) or parametric not in (0, 1):
            raise numbers.fault("has a block with a bad header")
        tags.append(numbers.array("size", count, "nodes in a block"))
        points.append(numbers.records([("double", 3 + dimension * parametric)], count, "nodes in a block")[0][:, :3])
    numbers.finish()
    if sum(map(len, tags)) != total:
        raise numbers.fault(f"claims {total} nodes, but holds {sum(map(len, tags))}")
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: Numbers, physical: PhysicalGroups) -> list[tuple[tuple[int, int], Block]]:
    block_count, total, _, _ = numbers.integers("size", 4)
    numbers.require_room([("size", 2)], total, "elements")
    blocks = []
    for _ in range(block_count):
        (dimension, entity, element_type), (count,) = numbers.integers("int", 3), numbers.integers("size", 1)
        shape = _shape(numbers, element_type)
        if dimension != SHAPES[shape].dimension:
            raise numbers.fault(f"has {shape} elements in an entity of dimension {dimension}")
        _, nodes = numbers.records([("size", 1), ("size", SHAPES[shape].nodes)], count, "elements in a block")
        groups = physical.get((dimension, entity), [])
        block = Block(shape, nodes, dict.fromkeys(map(abs, groups), np.arange(count)))
        # Version 2.2 has a copy for each group, of which the one with the lowest id comes first and decides.
        if min(groups, key=abs, default=0) < 0:
            block.reverse(slice(None))
        blocks.append(((dimension, entity), block))
    numbers.finish()
    if (found := sum(len(block.nodes) for _, block in blocks)) != total:
        raise numbers.fault(f"claims {total} elements, but holds {found}")
    return blocks
