"""Checks that a PLY file holds what its header claims. VTK reads one as far as it goes, and makes up the rest."""

import re
from typing import Literal

from ..contents import MeshFileError

SIZES = {
    name.encode(): size
    for size, names in {
        1: "char uchar int8 uint8",
        2: "short ushort int16 uint16",
        4: "int uint float int32 uint32 float32",
        8: "double float64",
    }.items()
    for name in names.split()
}


def require_whole_ply(data: bytes) -> None:
    header, _, body = data.partition(b"end_header")
    is_binary = re.search(rb"^format\s+binary", header, re.MULTILINE)
    if _binary_is_cut(header, body.partition(b"\n")[2]) if is_binary else _text_is_cut(header, body):
        raise MeshFileError("it has fewer entries than its header claims. The file was cut short.")


def _text_is_cut(header: bytes, body: bytes) -> bool:
    lines = body.strip().splitlines()
    size, *corners = lines[-1].split() if lines and not body[-1:].isspace() else [b"0"]
    claimed = sum(count for count, _ in _elements(header))
    return len(lines) < claimed or (size.isdigit() and len(corners) < float(size))


def _binary_is_cut(header: bytes, body: bytes) -> bool:
    order: Literal["big", "little"] = "big" if b"binary_big_endian" in header else "little"
    position = 0
    for count, properties in _elements(header):
        if not all(kind in SIZES for kinds in properties for kind in kinds):
            raise MeshFileError("its header has a property of an unknown type. The file is corrupt.")
        sizes = [[SIZES[kind] for kind in kinds] for kinds in properties]
        if all(len(own) == 1 for own in sizes):
            position += count * sum(own[0] for own in sizes)
            continue
        for _ in range(count):
            for first, *item in sizes:
                position += first + (item[0] * int.from_bytes(body[position : position + first], order) if item else 0)
            if position > len(body):
                return True
    return position > len(body)


def _elements(header: bytes) -> list[tuple[int, list[list[bytes]]]]:
    """Each element's count, and its properties' types. A list has two: that of its length, and that of its items."""
    elements: list[tuple[int, list[list[bytes]]]] = []
    for line in header.splitlines():
        if count := re.match(rb"\s*element\s+\S+\s+(\d{1,30})", line):
            elements.append((int(count[1]), []))
        elif elements and len(words := line.split()) > 2 and words[0] == b"property":
            elements[-1][1].append(words[2:4] if words[1] == b"list" else words[1:2])
    return elements
