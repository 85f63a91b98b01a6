"""Medit's format, text and binary, which Mmg, FreeFem++ and LifeV use."""

import re
from collections.abc import Iterator
from pathlib import Path

from ..contents import SHAPES, Block, FileContents, MeshFileError, groups_from_tags, unsupported
from ..numbers import BinaryNumbers, Numbers, TextNumbers
from ..sources import read_bytes, without_editor_marks

SHAPE_OF_KEYWORD = {
    **{"edges": "line", "triangles": "triangle", "quadrilaterals": "quad", "tetrahedra": "tetra"},
    **{"prisms": "wedge", "pentahedra": "wedge", "pyramids": "pyramid"},
    **{"edgesp2": "line3", "trianglesp2": "triangle6", "quadrilateralsq2": "quad9", "tetrahedrap2": "tetra10"},
}
KEYWORD_OF_CODE = {
    **{3: "dimension", 4: "vertices", 5: "edges", 6: "triangles", 7: "quadrilaterals", 8: "tetrahedra", 9: "prisms"},
    **{10: "hexahedra", 24: "trianglesp2", 25: "edgesp2", 27: "quadrilateralsq2", 30: "tetrahedrap2", 49: "pyramids"},
    **{33: "hexahedraq2", 86: "prismsp2", 87: "pyramidsp2"},
}
END = 54
KEYWORD = re.compile(rb"(?<![^\s])[A-Za-z]\w{2,}")
OTHER_CELLS = re.compile(r"(hexahedra|tetrahedra|triangles|quadrilaterals|prisms|pyramids)([pq]\d)?")


def read_medit(path: Path) -> FileContents:
    data = read_bytes(path)
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])
    sections = _text_sections(without_editor_marks(data)) if order is None else _binary_sections(data, order)
    dimension, points, blocks = 3, None, []
    for keyword, numbers, real in sections:
        if keyword == "dimension":
            if (dimension := numbers.integers("int", 1)[0]) not in (2, 3):
                raise numbers.fault(f"says {dimension}")
            continue
        (count,) = numbers.integers("size", 1)
        if keyword == "vertices":
            points = numbers.records([(real, dimension), ("size", 1)], count, "vertices")[0]
        elif keyword in SHAPE_OF_KEYWORD:
            shape = SHAPE_OF_KEYWORD[keyword]
            nodes, ids = numbers.records([("size", SHAPES[shape].nodes), ("size", 1)], count, "elements")
            blocks.append(Block(shape, nodes - 1, groups_from_tags(ids[:, 0])))
        elif count:
            raise unsupported("hexahedral" if keyword.startswith("hexa") else keyword)
        numbers.finish()
    if points is None:
        raise MeshFileError("it has no Vertices. The file was cut short.")
    # Edges with the id 0 are the ridges that a mesher found, and would take that id from a face.
    for block in blocks:
        if block.dimension == 1 and any(other.dimension == 3 for other in blocks):
            block.groups.pop(0, None)
    return FileContents(points, blocks)


def _is_needed(keyword: str) -> bool:
    return keyword in ("dimension", "vertices", *SHAPE_OF_KEYWORD) or bool(OTHER_CELLS.fullmatch(keyword))


def _text_sections(text: bytes) -> Iterator[tuple[str, Numbers, str]]:
    """Each section's keyword, its numbers, and the type of its real ones."""
    text = re.sub(rb"#[^\n]*", b"", text)
    if not text.lstrip().lower().startswith(b"meshversionformatted"):
        raise MeshFileError(
            "it does not start with MeshVersionFormatted, so it is not in Medit's format. MFEM and Netgen's neutral "
            "format use this suffix too: save such a mesh as .vtu or .vol."
        )
    keywords = list(KEYWORD.finditer(text))
    # Some writers leave out the End.
    if b"end" not in (match[0].lower() for match in keywords) and not text[-1:].isspace():
        raise MeshFileError("it ends in the middle of a line. The file was cut short.")
    for match, end in zip(keywords, [*(later.start() for later in keywords[1:]), len(text)], strict=True):
        if (keyword := match[0].decode().lower()) == "end":
            return
        if _is_needed(keyword):
            # Fortran writes its exponents with a D.
            yield keyword, TextNumbers(match[0].decode(), text[match.end() : end].replace(b"D", b"e")), "double"


def _binary_sections(data: bytes, order: str) -> Iterator[tuple[str, Numbers, str]]:
    """Each section starts with its code and the place of the next. Later versions have wider numbers."""
    view, version = memoryview(data), int.from_bytes(data[4:8], "little" if order == "<" else "big")
    if version not in (1, 2, 3, 4):
        raise MeshFileError(f"it has the version {version}, but Medit's are 1 to 4. The file is corrupt.")
    position = 8
    while True:
        header = BinaryNumbers("binary", view[position:], order, 8 if version > 2 else 4)
        if not header.room([("int", 1)]):
            raise MeshFileError("it has no End. The file was cut short.")
        if (code := header.integers("int", 1)[0]) == END:
            return
        (following,), start = header.integers("size", 1), position + header.position
        if not start <= following <= len(data):
            raise MeshFileError("a section reaches past the end of the file. It was cut short, or is corrupt.")
        if keyword := KEYWORD_OF_CODE.get(code):
            numbers = BinaryNumbers(keyword, view[start:following], order, 8 if version == 4 else 4)
            yield keyword, numbers, "float" if version == 1 else "double"
        position = following
