"""Meshes from other tools, through meshio."""

import re
from pathlib import Path

import meshio
import numpy as np

from .file_contents import SHAPES, Block, FileContents, MeshFileError, groups_from_tags, unsupported, weld_loose_cells

# meshio.read ends the process when it fails, so each format's own reader is called.
READERS = {
    ".vtu": meshio.vtu.read,
    ".vtk": meshio.vtk.read,
    ".xdmf": meshio.xdmf.read,
    ".xmf": meshio.xdmf.read,
    ".obj": meshio.obj.read,
}
# The cell arrays in which Gmsh (through meshio), Medit, and VMTK or Gmsh's VTK export keep group ids.
ID_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds")


def read_with_meshio(path: Path) -> FileContents:
    suffix = path.suffix.lower()
    if suffix == ".vtk":
        _require_possible_vtk_counts(path.read_bytes())
    try:
        mesh = READERS[suffix](str(path))
        points = np.asarray(mesh.points, dtype=float)
    except Exception as error:
        # meshio's own errors are often blank, and then the one that led to them says more.
        cause = error if str(error) else error.__context__ or error
        detail = f"{type(cause).__name__}: {cause}"[:200]
        raise MeshFileError(
            f"meshio cannot read it as {suffix[1:].upper()}; is it cut or corrupt? ({detail})"
        ) from None
    if not mesh.cells:
        return FileContents(np.empty((0, 3)), [])
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise MeshFileError("its points do not have two or three coordinates.")
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    ids = next((mesh.cell_data[key] for key in ID_ARRAYS if key in mesh.cell_data), [None] * len(mesh.cells))
    blocks = [_block(cells, tags, len(points)) for cells, tags in zip(mesh.cells, ids, strict=True)]
    return weld_loose_cells(FileContents(points, blocks))


def _block(cells: meshio.CellBlock, tags: np.ndarray | None, point_count: int) -> Block:
    if cells.type not in SHAPES:
        raise unsupported(cells.type)
    nodes = np.asarray(cells.data)
    if nodes.shape[1:] != (SHAPES[cells.type].nodes,) or not ((nodes >= 0) & (nodes < point_count)).all():
        raise MeshFileError(f"a {cells.type} element uses a point that the file does not define.")
    if tags is not None and (np.size(tags) != len(nodes) or not np.isfinite(tags).all()):
        raise MeshFileError("its array of group ids does not have one integer for each element.")
    groups = {} if tags is None else groups_from_tags(np.ravel(tags).astype(np.int64))
    return Block(cells.type, nodes.astype(np.int64), groups)


def _require_possible_vtk_counts(data: bytes) -> None:
    """meshio would allocate whatever a header claims."""
    for keyword, counts in re.findall(rb"^(POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA)((?: +\d{1,30})+)", data, re.M):
        if (claimed := max(map(int, counts.split()))) > len(data):
            raise MeshFileError(f"its {keyword.decode()} line claims {claimed} entries, more than the file can hold.")
