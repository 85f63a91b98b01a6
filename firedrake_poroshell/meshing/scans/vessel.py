"""`mesh_vessel`: the stages from a file to a Firedrake mesh."""

import math
import os
import tempfile
from numbers import Integral, Real
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...geometry.reader import read_mesh
from ...mesh_files.contents import format_point, point_tree, unique_rows
from ...mesh_files.simplices import facets_of
from ...parallel import errors_on_all_ranks
from ...warning_classes import FileWarning, warn
from .core import filled
from .ends import extended, with_flat_ends
from .lids import opened
from .mending import listed, mended
from .prisms import prism_layers, untangled, volumes
from .remeshing import remeshed
from .sizes import Size, Sizes
from .surface import Surface
from .surface_file import read_surface


def mesh_vessel(
    path: str | os.PathLike[str],
    *,
    size: Size = None,
    layers: int = 2,
    extensions: float = 0,
    scale: float = 1,
    region: int | str | None = None,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> fd.MeshGeometry:
    """Mesh a vessel's lumen with tetrahedra. Its faces are "wall", and "cap_1", "cap_2", … from the largest.

    The first rank does the work, and the mesh is the same on any number of ranks. Each repair of the surface gives a
    `FileWarning` with its position in the file's unit. docs/meshing.md has the details.

    Args:
        path: A surface, open or closed, or a volume mesh, in any format of `read_mesh`.
        size: The length of the edges, in the unit of the result, or a function that gives it for a local radius. By
            default it is 0.4 radii. It is never over 0.7 radii, so that small branches stay open.
        layers: The number of layers of prisms under the wall. Each prism is split into three tetrahedra.
        extensions: The length of the straight tube that is added to each end, in that end's diameters.
        scale: The factor from the file's unit to that of the result, such as 1e-3 from millimetres to metres.
        region: The id or name of the file's cells to take. By default all are taken.
        comm: The ranks that share the mesh.

    Raises:
        FileNotFoundError: If the file is missing.
        ValueError: If a number is out of range, the file is corrupt, or the surface has a fault that cannot be mended.
            The message gives the fault's position.
        ImportError: If Gmsh does not load.
    """
    if not (size is None or callable(size) or _is_positive(size)):
        raise ValueError(f"size must be a positive length, a function of the radius or None, but is {size!r}.")
    if not isinstance(layers, Integral) or not 0 <= layers <= 20:
        raise ValueError(f"layers must be a whole number from 0 to 20, but is {layers!r}.")
    if not (extensions == 0 or (_is_positive(extensions) and extensions <= 100)):
        raise ValueError(f"extensions must be a number of diameters from 0 to 100, but is {extensions!r}.")
    if not _is_positive(scale):
        raise ValueError(f"scale must be a positive number, but is {scale!r}.")
    remarks: list[str] = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(comm.bcast(folder)) / "vessel.msh"
        with errors_on_all_ranks(comm):
            if comm.rank == 0:
                try:
                    scan = read_surface(Path(path), region, remarks)
                    points, cells, faces = tetrahedra(scan, size, layers, extensions, scale, remarks)
                except ValueError as error:
                    before = "".join(f" Before that: {remark}" for remark in remarks)
                    raise ValueError(f"Cannot mesh {path}: {error}{before}") from error
                _write(file, scale * points, cells, faces)
        for remark in comm.bcast(remarks):
            warn(f"{path}: {remark}", FileWarning)
        return read_mesh(file, comm=comm)


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf


def tetrahedra(
    scan: Surface, size: Size, layers: int, extensions: float, scale: float, remarks: list[str]
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The points, the cells, and the triangles of each face by name."""
    scan = extended(with_flat_ends(opened(mended(scan, remarks), remarks)), extensions)
    if len(scan.rims) < 2:
        remarks.append(f"it has {'only one' if scan.rims else 'no'} open or flat end. Cut rounded ends off by a plane.")
    sizes = Sizes(scan, size, scale)
    wall = _sound_wall(scan, sizes, remarks)
    if abs(change := wall.volume / scan.volume - 1) > 0.01:
        raise ValueError(f"cells of this size would change its volume by {change:.1%}. Take a smaller size.")
    levels, prisms = prism_layers(wall, layers, sizes)
    inner, core = filled(wall.moved(levels[-1]))
    points = np.vstack([*levels[:-1], inner])
    cells = np.vstack([prisms, core + layers * len(wall.points)])
    return points, cells, _faces(wall, points, cells)


def _sound_wall(scan: Surface, sizes: Sizes, remarks: list[str]) -> Surface:
    """Remesh. Noise leaves tunnels and knots smaller than a cell, which are cut out of the scan for another try."""
    cuts = np.empty((0, 3))
    for reach in (0.5, 0.75, 1, 0):
        wall, crossings, faults = untangled(remeshed(scan, sizes), sizes)
        if not len(faults):
            if len(places := np.vstack([cuts, crossings])):
                remarks.append(f"the wall crossed itself or was knotted, and is reshaped near {listed(places)}.")
            return wall
        cuts = np.vstack([cuts, faults])
        distances, nearest = point_tree(faults).query(scan.centres)
        try:
            patched = mended(scan.only(distances >= reach * sizes(faults)[nearest]), [])
        except ValueError:  # The cut has severed the vessel.
            break
        old, new = (np.sort([surface.lid(rim)[2] for rim in surface.rims]) for surface in (scan, patched))
        if len(old) != len(new) or not np.allclose(old, new, rtol=0.1, atol=0):
            break
        scan = with_flat_ends(patched)
    raise ValueError(f"the wall passes through itself, or folds, near {listed(cuts)}.")


def _faces(wall: Surface, points: np.ndarray, cells: np.ndarray) -> dict[str, np.ndarray]:
    """Name the boundary, and check that it is the wall and its caps, and that the cells fill it just once."""
    facets = np.sort(np.vstack([wall.triangles, facets_of(cells).reshape(-1, 3)]), axis=1)
    first, numbers = unique_rows(facets)
    rest = Surface(points, facets[first[np.bincount(numbers) == 1]])
    caps, is_stray = [], np.ones(len(rest.triangles), dtype=bool)
    for rim in wall.rims:
        centre, normal, area = wall.lid(rim)
        is_level = (np.abs((rest.corners - centre) @ normal) < 1e-6 * np.sqrt(area)).all(axis=1)
        is_cap = rest.reached(is_level, is_level & rest.around(rim))
        is_stray &= ~is_cap
        # Caps of one size are ordered by position, as `find_caps` orders them.
        caps.append(((-round(np.log(area), 4), centre @ (0.01, 0.1, 1)), rest.triangles[is_cap]))
    if is_stray.any() or not math.isclose(np.abs(volumes(points[cells])).sum(), wall.volume, rel_tol=1e-6):
        place = f" near {format_point(rest.centres[is_stray][0])}" if is_stray.any() else ""
        raise ValueError(f"Gmsh's cells do not fit the wall{place}. Try another size.")
    caps.sort(key=lambda cap: cap[0])
    return {"wall": wall.triangles} | {f"cap_{number}": cap for number, (_, cap) in enumerate(caps, start=1)}


def _write(file: Path, points: np.ndarray, cells: np.ndarray, faces: dict[str, np.ndarray]) -> None:
    import meshio

    blocks = [("tetra", cells), *(("triangle", triangles) for triangles in faces.values())]
    tags = [np.full(len(rows), max(group, 1)) for group, (_, rows) in enumerate(blocks)]
    names = {"lumen": (1, 3)} | {name: (group, 2) for group, name in enumerate(faces, start=1)}
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.write(file, meshio.Mesh(points, blocks, cell_data=data, field_data=names), "gmsh22", binary=True)
