"""VTK's formats, and OBJ and PLY, through VTK's own readers. What a header claims is checked first."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree.ElementTree import Element

import numpy as np

from ..containers import xml_tree
from ..contents import NO_ID, FileContents, MeshFileError
from ..sources import expansion_limit, named_file, without_editor_marks
from ..welding import joined, weld_all, weld_loose_cells, weld_pieces
from .ply_length import require_whole_ply
from .vtk_cells import LAGRANGE, contents_of
from .vtk_process import Answer, vtk_process

XML_READERS = {"UnstructuredGrid": "vtkXMLUnstructuredGridReader", "PolyData": "vtkXMLPolyDataReader"}
PLAIN_READERS = {
    ".vtk": "vtkIOLegacy.vtkDataSetReader",
    ".obj": "vtkIOGeometry.vtkOBJReader",
    ".ply": "vtkIOPLY.vtkPLYReader",
}
COUNTED = rb"POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA|POLYGONS|LINES|VERTICES|TRIANGLE_STRIPS|element \w+"


def read_vtk(path: Path, are_quadratic: bool = False) -> FileContents:
    """With `are_quadratic`, a polygon of six points is a second-order triangle, as in SimVascular's faces."""
    suffix = path.suffix.lower()
    if suffix in PLAIN_READERS:
        return _read_plain(path, suffix)
    return joined([_read_xml(file, root, are_quadratic) for file, root in _pieces(path, {path.resolve()})])


def raw_pieces(path: Path) -> list[Answer]:
    """The arrays of each piece of a file in one of VTK's XML formats, unchecked."""
    pieces = _pieces(path, {path.resolve()})
    with vtk_process():
        return [_run_reader(f"vtkIOXML.{XML_READERS[root.get('type', '')]}", file) for file, root in pieces]


def _run_reader(reader: str, path: Path) -> Answer:
    size = path.stat().st_size
    answer = vtk_process.read(reader, str(path.absolute()), 2 * expansion_limit(size), 60 + size // 100_000)
    if "error" in answer:
        raise MeshFileError(
            f"VTK cannot read it as {path.suffix[1:].upper()}: it is cut short, corrupt, or too large for its size "
            f"({answer['error'][:300]})."
        )
    return answer


def _read_plain(path: Path, suffix: str) -> FileContents:
    data = without_editor_marks(as_saved := path.read_bytes())
    for keyword, counts in re.findall(rb"^(%b)((?: +\d{1,30})+)" % COUNTED, data, re.MULTILINE):
        if (claimed := max(map(int, counts.split()))) > len(data):
            raise MeshFileError(f"its {keyword.decode()} line claims {claimed} entries, more than the file can hold.")
    if suffix == ".ply":
        require_whole_ply(data)
    if data == as_saved:
        answer = _run_reader(PLAIN_READERS[suffix], path)
    else:
        # VTK takes an editor's marks for part of the text.
        with TemporaryDirectory() as folder:
            (copy := Path(folder) / path.name).write_bytes(data)
            answer = _run_reader(PLAIN_READERS[suffix], copy)
    if suffix == ".obj":
        answer["arrays"] = {}
    contents = _welded(answer, False)
    if b"Created by Gmsh" in data[:400]:
        _undo_gmsh_signs(contents)
    return contents


def _welded(answer: Answer, are_quadratic: bool) -> FileContents:
    contents = contents_of(answer, are_quadratic)
    # Firedrake computes each cell's copy of a point anew.
    tolerance = 1e-12 * np.isin(answer["types"], LAGRANGE).any()
    # The triangles of one polygon share points even if no two polygons do.
    are_loose = np.bincount(answer["connectivity"].astype(np.int64)).max(initial=0) == 1
    return (weld_all if are_loose else weld_loose_cells)(contents, tolerance)


def _undo_gmsh_signs(contents: FileContents) -> None:
    """A negative id turns an element over. But if Gmsh saves all, as its points then show, −1 means no group."""
    tagged = [(block, block.arrays["CellEntityIds"]) for block in contents.blocks if "CellEntityIds" in block.arrays]
    is_all_saved = any(block.dimension == 0 and (ids == NO_ID).any() for block, ids in tagged)
    for block, ids in tagged:
        is_turned = ids < (NO_ID if is_all_saved else 0)
        block.reverse(is_turned)
        ids[is_turned] *= -1


def _header(path: Path) -> Element:
    data = path.read_bytes()
    if (appended := data.find(b"<AppendedData")) >= 0:
        if b"</VTKFile>" not in data[-200:]:
            raise MeshFileError("it ends inside its appended data. The file was cut short.")
        data = data[:appended] + b"</VTKFile>"
    if b"<!ENTITY" in data:
        raise MeshFileError("it declares XML entities, which VTK's files never do.")
    root = xml_tree(data)
    if root.tag != "VTKFile":
        raise MeshFileError(f"its XML starts with <{root.tag[:40]}>, so it is not a file of VTK's.")
    return root


def _pieces(path: Path, seen: set[Path]) -> list[tuple[Path, Element]]:
    """The files that hold data, with their headers. Of a series, those of the first time."""
    root = _header(path)
    if root.get("type") in XML_READERS:
        return [(path, root)]
    sets = list(root.iter("DataSet"))
    names = [entry.get("file", "") for entry in sets if entry.get("timestep") == sets[0].get("timestep")]
    if root.get("type", "").removeprefix("P") in XML_READERS:
        names = [piece.get("Source", "") for piece in root.iter("Piece")]
    if not names:
        raise MeshFileError(f"it holds a {root.get('type', '')[:40]!r} with no unstructured grid or surface in it.")
    pieces = []
    for file in (named_file(path, name) for name in names):
        if file.resolve() in seen or len(seen) > 100_000:
            raise MeshFileError(f"it names {file.name} more than once.")
        seen.add(file.resolve())
        pieces += _pieces(file, seen)
    return pieces


def _read_xml(path: Path, root: Element, are_quadratic: bool) -> FileContents:
    size = path.stat().st_size
    room = expansion_limit(size) // 8 if root.get("compressor") else size
    counts = [value for item in root.iter() for key, value in item.items() if key.startswith("NumberOf")]
    # Firedrake leaves a scalar's number of components blank.
    for count in filter(None, counts):
        if not re.fullmatch(r"\s*\d{1,18}\s*", count) or int(count) > room:
            raise MeshFileError(f"its header claims {count[:40]} entries, which the file cannot hold. It is corrupt.")
    answer = _run_reader(f"vtkIOXML.{XML_READERS[root.get('type', '')]}", path)
    sizes = [int(piece.get("NumberOfPoints", 0)) for piece in root.iter("Piece")]
    if sum(sizes) != len(answer["points"]):
        raise MeshFileError(
            f"its header claims {sum(sizes)} points, but it holds {len(answer['points'])}. It is corrupt."
        )
    contents = _welded(answer, are_quadratic)
    return weld_pieces(contents, sizes) if len(sizes) > 1 else contents
