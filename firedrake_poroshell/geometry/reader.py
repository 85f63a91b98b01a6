"""From a mesh file to a distributed Firedrake mesh."""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations

from ..internals import plex_from_cells
from ..mesh_files.contents import unique_rows
from ..mesh_files.loading import load
from ..mesh_files.simplices import Simplices, cell_edges
from ..parallel import errors_on_all_ranks
from ..warning_classes import FileWarning, warn
from .distribution.partition import WALL_WEIGHT, curved, distributed, migrated
from .distribution.saved import header_of, load_saved
from .groups import catalogue, label_name, set_stratum

File = str | os.PathLike[str]


@no_annotations
def read_mesh(
    path: File,
    *,
    comm: MPI.Comm = fd.COMM_WORLD,
    ids: str | Sequence[str] | None = None,
    facets: File | Sequence[File] | None = None,
    wall_weight: int = WALL_WEIGHT,
) -> fd.MeshGeometry:
    """Read a mesh file, or a SimVascular folder, into an ordinary Firedrake mesh. docs/meshes.md lists the formats.

    Tetrahedra, prisms and pyramids give a volume mesh. Triangles and quadrilaterals give a plane mesh if every z is 0,
    and otherwise a surface in space. A second-order file gives quadratic coordinates. The names of the file's groups
    then work wherever this package takes an id. Only rank 0 opens the file, unless `save_mesh` wrote it.

    Args:
        path: The file or folder. Its lengths keep their unit.
        comm: The ranks that share the mesh.
        ids: The name of the cell array that holds the ids, if several could. Cells and facets may each have their own.
        facets: Files that hold the mesh's faces. By default they are sought beside it, and an empty list reads none.
        wall_weight: What a facet on the boundary or in a group counts for in the partition, in tetrahedra, from 0 to
            100. Take 0 if no wall is a shell.

    Raises:
        FileNotFoundError: If a file is missing.
        ValueError: If a file is corrupt or unsupported, a cell is degenerate or inverted, or an option does not fit.
        TypeError: If `ids` are not names.
    """
    path = Path(path)
    arrays = [ids] if isinstance(ids, str) else list(ids or ())
    if not all(isinstance(name, str) for name in arrays):
        raise TypeError(f"ids must be the name of a cell array, or a list of names, but is {ids!r}.")
    files = None if facets is None else list(map(Path, [facets] if isinstance(facets, str | os.PathLike) else facets))
    if not isinstance(wall_weight, Integral) or not 0 <= wall_weight <= 100:
        raise ValueError(f"wall_weight must be a whole number from 0 to 100, but is {wall_weight!r}.")
    if (header := header_of(path, comm)) is not None:
        if arrays or files:
            raise ValueError(f"{path} is a saved mesh, with its groups in it. So it takes no ids and no facets.")
        return load_saved(path, header, comm, wall_weight)
    serial, summary, remarks = None, None, []
    with errors_on_all_ranks(comm):
        if comm.rank == 0:
            serial, contents = load(path, arrays, files)
            summary = serial.dimension, serial.midpoints is not None, contents.names, contents.unused_arrays
            remarks = contents.remarks
            del contents
    dimension, is_curved, names, unused_arrays = comm.bcast(summary)

    cells, vertices = (serial.cells, serial.vertices) if serial else (None, None)
    plex = plex_from_cells(dimension, cells, vertices, comm, name=f"{fd.DEFAULT_MESH_NAME}_topology")
    for codimension in range(3):
        plex.createLabel(label_name(dimension, dimension - codimension))
    midpoints = np.empty((0, plex.getCoordinateDim()))
    with errors_on_all_ranks(comm):
        if serial:
            remarks += _label(plex, serial)
            if serial.midpoints is not None:
                midpoints = _midpoints_by_point(plex, serial, serial.midpoints)
    for remark in comm.bcast(remarks):
        warn(f"{path}: {remark}", FileWarning)

    mesh = distributed(plex, comm, wall_weight)
    if is_curved:
        mesh = curved(mesh, migrated(mesh, midpoints))
    for group_dimension, group, name in names:
        catalogue(mesh, group_dimension).add(name, group)
    for group_dimension, unused in unused_arrays.items():
        catalogue(mesh, group_dimension).unused_arrays = unused
    return mesh


def _label(plex: PETSc.DMPlex, mesh: Simplices) -> list[str]:
    """Mark the groups on the undistributed DMPlex. Returns a remark on each group that had to lose members."""
    remarks = []
    for group, cells in mesh.cell_groups.items():
        set_stratum(plex, "Cell Sets", group, cells)
    first_vertex = plex.getDepthStratum(0)[0]
    for (dimension, group), members in mesh.lower_groups.items():
        start, end = plex.getDepthStratum(dimension)
        attached = members[(members >= 0).all(axis=1) & (np.diff(np.sort(members, axis=1)) > 0).all(axis=1)]
        joins = attached + first_vertex
        if dimension > 0:
            joins = [plex.getFullJoin(vertices) for vertices in joins.tolist()]
        points = np.array([join[0] for join in joins if len(join) == 1 and start <= join[0] < end])
        if len(points):
            set_stratum(plex, label_name(mesh.dimension, dimension), group, points)
        # A physical point off the mesh is commonplace: the centre of an arc, say.
        if len(points) < len(members) and dimension > 0:
            remarks.append(
                f"{len(members) - len(points)} of the {len(members)} elements in group {group} of dimension "
                f"{dimension} are not part of any cell, and are left out."
            )
    return remarks


def _midpoints_by_point(plex: PETSc.DMPlex, mesh: Simplices, midpoints: np.ndarray) -> np.ndarray:
    """The mid-side nodes, in the rows of the undistributed DMPlex's edges."""
    start, end = plex.getDepthStratum(1)
    plex_edges = np.array([plex.getCone(edge) for edge in range(start, end)]) - plex.getDepthStratum(0)[0]
    first, index = unique_rows(np.sort(np.concatenate([plex_edges, cell_edges(mesh).reshape(-1, 2)]), axis=1))
    positions = np.zeros((plex.getChart()[1], midpoints.shape[2]))
    positions[start + first[index[end - start :]]] = midpoints.reshape(-1, midpoints.shape[2])
    return positions
