"""From a path to checked triangles or tetrahedra: finds the reader, and the files that go with the mesh."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path

from .cell_checks import check_cells
from .contents import Block, FileContents, MeshFileError
from .facet_files import PointFinder, name_faces, simvascular_faces, volume_in, xdmf_companions
from .formats import abaqus_file, dolfin_file, exodus_file, gmsh_file, medit_file, netgen_file, stl_file, vtk_file
from .formats.vtk_process import vtk_process
from .formats.xdmf_file import read_xdmf
from .id_arrays import choose_ids
from .simplices import Simplices, to_simplices
from .sources import require_content

READERS: dict[str, Callable[[Path], FileContents]] = {
    suffix: reader
    for suffixes, reader in {
        ".msh .msh2 .msh22 .msh4 .msh41": gmsh_file.read_gmsh,
        ".stl": stl_file.read_stl,
        ".vtu .vtp .pvtu .pvtp .pvd .vtk .obj .ply": vtk_file.read_vtk,
        ".xdmf .xmf": read_xdmf,
        ".xml": dolfin_file.read_dolfin_xml,
        ".h5 .hdf5": dolfin_file.read_dolfin_hdf5,
        ".mesh .meshb": medit_file.read_medit,
        ".vol": netgen_file.read_netgen,
        ".inp": abaqus_file.read_abaqus,
        ".e .exo .ex2 .exii .g .gen": exodus_file.read_exodus,
    }.items()
    for suffix in suffixes.split()
}
GZIPPED = (".msh", ".stl", ".xml", ".mesh", ".meshb", ".vol", ".inp")
GEOMETRIES = (".geo", ".step", ".stp", ".iges", ".igs", ".brep")
IMAGES = (".nii", ".nrrd", ".mha", ".mhd", ".dcm", ".vti")


def load(path: Path, ids: Sequence[str] = (), facets: Sequence[Path] | None = None) -> tuple[Simplices, FileContents]:
    """The checked cells, and what else the files say. With no `facets`, their files are sought beside the mesh."""
    for file in (path, *(facets or ())):
        if not file.is_file() and not (file is path and path.is_dir()):
            raise FileNotFoundError(f"There is no mesh file {file} (the working directory is {Path.cwd()}).")
    try:
        with vtk_process():
            contents = with_facets(volume_in(path) if path.is_dir() else path, path.is_dir(), ids, facets)
        mesh = to_simplices(contents)
        check_cells(mesh)
    except MeshFileError as error:
        raise ValueError(f"Cannot read the mesh {path}: {error}") from None
    return mesh, contents


def _suffix(path: Path) -> str:
    """The suffix that tells the format, before any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _reader(path: Path) -> Callable[[Path], FileContents]:
    require_content(path)
    suffix = _suffix(path)
    if suffix in GEOMETRIES:
        raise MeshFileError(f"it is a geometry. Mesh it first, as with `gmsh -3 {path.name}`.")
    if suffix in IMAGES:
        raise MeshFileError("it is an image. Segment and mesh it first, with SimVascular or VMTK for instance.")
    if suffix not in READERS:
        raise MeshFileError(
            f"its suffix is not one of {', '.join(READERS)}. If meshio knows its format, convert it with "
            f"`meshio convert {path.name} {path.stem}.vtu`, which may lose its ids."
        )
    if path.suffix.lower() == ".gz" and suffix not in GZIPPED:
        raise MeshFileError(f"it is compressed. Unpack it first, with `gunzip {path.name}`.")
    return READERS[suffix]


@contextmanager
def _naming_in_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except MeshFileError as error:
        raise MeshFileError(f"in {path.name}, {error}") from None


def with_facets(path: Path, is_folder: bool, ids: Sequence[str], given: Sequence[Path] | None) -> FileContents:
    with _naming_in_errors(path) if is_folder else nullcontext():
        contents = _reader(path)(path)
    files = _files_beside(path, contents) if given is None else given
    faces: dict[str, list[Block]] = {}
    finder = cache(partial(PointFinder, contents))
    for file in files if contents.blocks else ():
        try:
            with _naming_in_errors(file):
                blocks = _facet_blocks(file, contents, finder())
        except MeshFileError as error:
            if given is not None or is_folder:
                raise
            # The user did not ask for this file, which may be left from another mesh.
            contents.remarks.append(f"the ids in a file beside it are left out: {error}")
            continue
        contents.blocks += blocks
        if _suffix(file) not in (".xdmf", ".xmf", ".xml", ".h5", ".hdf5"):
            faces.setdefault(file.stem, []).extend(b for b in blocks if b.dimension == contents.dimension - 1)
    choose_ids(contents, ids)
    name_faces(contents, {name: blocks for name, blocks in faces.items() if blocks})
    return contents


def _files_beside(path: Path, contents: FileContents) -> list[Path]:
    suffix = _suffix(path)
    if suffix == ".xml":
        return dolfin_file.region_files(path)
    if any(block.groups or block.arrays for block in contents.of_dimension(contents.dimension - 1)):
        return []
    if suffix == ".vtu":
        return simvascular_faces(path)
    found = xdmf_companions(path) if suffix in (".xdmf", ".xmf") else []
    if len(found) > 1:
        contents.remarks.append(
            f"any of {', '.join(file.name for file in found)} could hold its facets, so none was read. Choose one, "
            f"as in read_mesh(path, facets={str(found[0])!r})."
        )
    return found if len(found) == 1 else []


def _facet_blocks(path: Path, mesh: FileContents, finder: PointFinder) -> list[Block]:
    reader = _reader(path)
    if reader is dolfin_file.read_dolfin_xml:
        return dolfin_file.read_marks(path, mesh)
    if reader is vtk_file.read_vtk and mesh.blocks[0].shape[-1].isdigit():
        reader = partial(vtk_file.read_vtk, are_quadratic=True)
    other = reader(path)
    if mesh.dimension == 2 and _suffix(path) == ".vtp" and mesh.blocks[0].shape[-1].isdigit():
        # SimVascular lists a second-order edge as a polygon.
        other.blocks = [Block("line3", b.nodes, arrays=b.arrays) if b.shape == "triangle" else b for b in other.blocks]
    if not other.of_dimension(mesh.dimension - 1):
        raise MeshFileError(f"there are no elements of dimension {mesh.dimension - 1}, which facets would be.")
    blocks = finder.renumbered(other, [block for block in other.blocks if block.dimension < mesh.dimension])
    mesh.names += [entry for entry in other.names if entry[0] < mesh.dimension]
    return blocks
