"""Netgen's .vol files."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ..contents import Block, FileContents, MeshFileError, groups_from_tags, shape_with, whole_numbers
from ..numbers import TextNumbers
from ..sources import read_text

KEYWORD = re.compile(rb"^[ \t]*([a-z]\w*|surf1[^\n]*)[ \t\r]*$", re.MULTILINE)
# Of each kind of row: its dimension, and the columns of the id, of the number of nodes if any, and of the first node.
COLUMNS = {
    "volumeelements": (3, 0, 1, 2),
    **dict.fromkeys(("surfaceelements", "surfaceelementsgi", "surfaceelementsuv"), (2, 1, 4, 5)),
    **dict.fromkeys(("edgesegments", "edgesegmentsgi", "edgesegmentsgi2"), (1, 0, None, 2)),
    "edgesegmentsgi3": (1, 6, None, 0),
}
NODE_ORDERS = {
    "triangle6": [0, 1, 2, 5, 3, 4],
    "quad8": [0, 1, 2, 3, 4, 7, 5, 6],
    "tetra10": [0, 1, 2, 3, 4, 7, 5, 6, 8, 9],
}
NAME_LISTS = ("materials", "bcnames", "cd2names")
"""By codimension."""
LEFT_OUT = {
    "curvedelements": "the curvature from Netgen's Curve() is left out. To keep it, call SecondOrder() instead.",
    "identifications": "its identifications, such as periodic faces, are left out, so those points stay apart.",
}


def read_netgen(path: Path) -> FileContents:
    text, end, _ = re.sub(rb"(?m)^[ \t]*#[^\n]*", b"", read_text(path)).partition(b"endmesh")
    _, *parts = KEYWORD.split(text)
    sections = dict(zip((keyword.decode(errors="replace") for keyword in parts[::2]), parts[1::2], strict=True))
    if "mesh3d" not in sections:
        raise MeshFileError("it does not start with 'mesh3d', so it is not a mesh of Netgen's.")
    if not end or "points" not in sections:
        raise MeshFileError("it has no 'points' or no 'endmesh'. The file was cut short.")
    top, numbers = 2 if sections.get("dimension", b"").strip() == b"2" else 3, TextNumbers("points", sections["points"])
    count = numbers.leading_count()
    width = 2 if top == 2 and numbers.room([("double", 1)]) == 2 * count else 3
    (points,) = numbers.records([("double", width)], count, "points")
    numbers.finish()

    names = []
    for codimension, keyword in enumerate(NAME_LISTS):
        for words in (line.split(None, 1) for line in sections.get(keyword, b"").splitlines()):
            if len(words) == 2 and re.fullmatch(rb"\d{1,9}", words[0]):
                names.append((top - codimension, int(words[0]), words[1].strip().decode(errors="surrogateescape")))
    blocks = [block for keyword in COLUMNS if keyword in sections for block in _elements(keyword, sections[keyword])]
    # Netgen numbers every edge of a solid, and those numbers would clash with the faces' on the rim of a wall.
    names = [entry for entry in names if entry[0] > top - 2 or entry[2] != "default"]
    named_edges = {group for dimension, group, _ in names if dimension == 1}
    if any(block.dimension == 3 for block in blocks):
        for block in (block for block in blocks if block.dimension == 1):
            block.groups = {group: rows for group, rows in block.groups.items() if group in named_edges}
    remarks = [remark for keyword, remark in LEFT_OUT.items() if sections.get(keyword, b"").strip() not in (b"", b"0")]
    return FileContents(points, blocks, names, remarks)


def _elements(keyword: str, body: bytes) -> list[Block]:
    dimension, id_column, count_column, first = COLUMNS[keyword]
    claimed, *lines = [line for line in body.splitlines() if line.strip()] or [b""]
    # Some versions give each edge two lines.
    if dimension == 1 and claimed.strip() == b"%d" % (len(lines) / 2) and not len(lines) % 2:
        lines = lines[::2]
    if claimed.strip() != b"%d" % len(lines):
        raise MeshFileError(f"its {keyword} section has {len(lines)} rows, which is not what its count says.")
    by_width, blocks = defaultdict(list), []
    for line in lines:
        by_width[len(line.split())].append(line)
    for width, rows in by_width.items():
        numbers = TextNumbers(keyword, b"\n".join(rows))
        (table,) = numbers.records([("double", width)], len(rows))
        if width <= max(id_column, first + 1):
            raise numbers.fault("has a row that is too short")
        counts = np.full(len(table), 2) if count_column is None else whole_numbers(table[:, count_column], "counts")
        for count in np.unique(counts).tolist():
            shape, chosen = shape_with(dimension, count), table[counts == count]
            if first + count > width:
                raise numbers.fault("has a row that is too short")
            nodes = whole_numbers(chosen[:, first : first + count], "nodes")[:, NODE_ORDERS.get(shape, slice(None))]
            ids = whole_numbers(chosen[:, id_column], "ids") + (keyword == "edgesegmentsgi3")
            blocks.append(Block(shape, nodes - 1, groups_from_tags(ids)))
    return blocks
