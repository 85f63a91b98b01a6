"""STL files, text and binary. VTK's reader keeps only single precision, and meshio's reads part of a cut file."""

import re
from pathlib import Path

import numpy as np

from ..contents import Block, FileContents, MeshFileError
from ..sources import read_bytes, without_editor_marks
from ..welding import weld_loose_cells

HEADER_BYTES = 84
TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
LOOP = re.compile(rb"outer\s+loop" + 3 * rb"\s+vertex\s+(\S+)\s+(\S+)\s+(\S+)" + rb"\s+endloop")


def read_stl(path: Path) -> FileContents:
    data = read_bytes(path)
    # Binary files may start with "solid" too, so their length tells them apart. Some have a little padding.
    claimed = int.from_bytes(data[HEADER_BYTES - 4 : HEADER_BYTES], "little")
    room = (len(data) - HEADER_BYTES) // TRIANGLE.itemsize
    if claimed == room:
        points = np.frombuffer(data, TRIANGLE, claimed, HEADER_BYTES)["corners"].astype(float).reshape(-1, 3)
    elif b"\0" in (text := without_editor_marks(data)):
        raise MeshFileError(
            f"its header claims {claimed} triangles, but it holds {max(room, 0)}. It is cut or corrupt."
        )
    else:
        points = _text_corners(text.lower())
    return weld_loose_cells(FileContents(points, [Block("triangle", np.arange(len(points)).reshape(-1, 3))]))


def _text_corners(text: bytes) -> np.ndarray:
    if not text.rstrip().rpartition(b"\n")[2].strip().startswith(b"endsolid"):
        raise MeshFileError("it does not end with 'endsolid'. The file was cut short, or is not STL.")
    loops = LOOP.findall(text)
    if len(loops) != len(re.findall(rb"\sendfacet\b", text)):
        raise MeshFileError("it has a facet that is not a loop of three vertices. The file is corrupt.")
    try:
        return np.array([list(map(float, loop)) for loop in loops]).reshape(-1, 3)
    except ValueError as error:
        raise MeshFileError(f"a vertex has a coordinate that is no number ({str(error)[:80]}).") from None
