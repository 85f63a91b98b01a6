"""Values at points, from a point array of VTK's or from a table."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...mesh_files.formats.vtk_file import raw_pieces
from ...mesh_files.formats.vtk_process import Answer
from ..waveforms.tables import NUMBER, numbers_in, read_text, rows_in

VTK_SUFFIXES = (".vtp", ".vtu", ".pvtp", ".pvtu")
BOOKKEEPING = ("GlobalNodeID", "Normals", "vtkOriginalPointIds", "vtkGhostType")
TRIANGLES, TETRAHEDRON = (5, 7), 10
"""VTK's cell types. The second kind of triangle is a polygon."""
AXES = [re.compile(rf"(points?[:_ ]?({i}|{x})|{x})\s*([(\[].*)?", re.IGNORECASE) for i, x in enumerate("xyz")]
"""Headings such as "x", "x (mm)" and ParaView's "Points:0"."""


class PointValues(NamedTuple):
    """The `cells` are triangles or tetrahedra, or None if the points are loose."""

    points: np.ndarray
    values: np.ndarray
    cells: np.ndarray | None


def read_points(path: Path, name: str | None) -> PointValues:
    found = _from_vtk(path, name) if path.suffix.lower() in VTK_SUFFIXES else _from_table(read_text(path), name)
    if len(found.points) < 3 or len(found.points) != len(found.values):
        raise ValueError(f"it has {len(found.values)} values at {len(found.points)} points, but needs three or more.")
    if not (is_finite := np.isfinite(np.column_stack([found.points, found.values])).all(axis=1)).all():
        raise ValueError(f"point {is_finite.argmin()} or its value is not finite.")
    return found


def _chosen(arrays: Mapping[str, np.ndarray], name: str | None, kind: str) -> np.ndarray:
    names = [key for key in arrays if key not in BOOKKEEPING] if name is None else [name]
    if len(names) != 1 or names[0] not in arrays:
        fault = "name= must choose one of its" if name is None else f"{name!r} is not among its"
        raise ValueError(f"{fault} {kind}, which are: {', '.join(map(repr, arrays)) or 'none'}.")
    return arrays[names[0]].astype(float)


def _from_vtk(path: Path, name: str | None) -> PointValues:
    pieces = raw_pieces(path)
    if name in pieces[0]["arrays"] and name not in pieces[0]["point_arrays"]:
        raise ValueError(
            f"{name!r} is a cell array. Make it a point array, as with ParaView's Cell Data to Point Data."
        )
    values = np.concatenate([_chosen(piece["point_arrays"], name, "point arrays") for piece in pieces])
    starts = np.cumsum([0, *(len(piece["points"]) for piece in pieces)])
    cells = [
        own + start for piece, start in zip(pieces, starts, strict=False) if (own := _simplices(piece)) is not None
    ]
    is_joined = len(cells) == len(pieces) and len({own.shape[1] for own in cells}) == 1
    points = np.concatenate([piece["points"] for piece in pieces]).astype(float)
    return PointValues(points, values, np.concatenate(cells) if is_joined else None)


def _simplices(piece: Answer) -> np.ndarray | None:
    """Its tetrahedra or else its triangles, if they reach every point."""
    types, sizes, nodes = piece["types"], piece["sizes"].astype(np.int64), piece["connectivity"].astype(np.int64)
    if len(types) != len(sizes) or (sizes < 0).any() or sizes.sum() != len(nodes):
        raise ValueError("its cells are corrupt.")
    for size, kinds in ((4, TETRAHEDRON), (3, TRIANGLES)):
        cells = nodes[np.repeat(np.isin(types, kinds) & (sizes == size), sizes)].reshape(-1, size)
        if len(cells) and np.array_equal(np.unique(cells), np.arange(len(piece["points"]))):
            return np.asarray(cells)
    return None


def _from_table(text: str, name: str | None) -> PointValues:
    rows = rows_in(text)
    # A row with a slip in it must not pass for a heading.
    are_data = [len(words) > 2 and 2 * sum(map(bool, map(NUMBER.fullmatch, words))) >= len(words) for _, words in rows]
    first = are_data.index(True) if any(are_data) else len(rows)
    if first == len(rows) or (width := len(rows[first][1])) < 4:
        raise ValueError(
            f"it must be one of {', '.join(VTK_SUFFIXES)}, or a table whose rows have x, y, z and a value."
        )
    table, headings = numbers_in(rows[first:], text, width), [f"column {i + 1}" for i in range(width)]
    if first and len(set(rows[first - 1][1])) == width:
        headings = rows[first - 1][1]
    axes = [i for axis in AXES for i, heading in enumerate(headings) if axis.fullmatch(heading)]
    axes = axes if len(axes) == 3 else [0, 1, 2]
    columns = {heading: table[:, i] for i, heading in enumerate(headings) if i not in axes}
    return PointValues(table[:, axes], _chosen(columns, name, "columns"), None)
