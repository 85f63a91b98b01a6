"""Saves a mesh once, so that many ranks can read it with none of them holding it all."""

import os
from pathlib import Path

import firedrake as fd

from ..geometry.distribution.saved import write_saved
from ..geometry.entities import is_periodic, require_simplices
from ..geometry.smoothing.hierarchy import vertex_offsets
from ..internals import owned_cells
from .files import refuse_to_overwrite, replacing, reserve_space

BYTES_A_CELL = 400
"""An upper bound on the size of the file, for reserving disk space."""


def save_mesh(mesh: fd.MeshGeometry, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save a mesh for `read_mesh`, which then reads it in parallel on any number of ranks.

    The file has the mesh's present coordinates, its groups and their names. A level of a `MeshHierarchy` keeps the
    smooth wall of the coarsest.

    Args:
        mesh: Triangles or tetrahedra, of the first or second order.
        path: The file, which must end in .h5 or .hdf5.
        overwrite: Whether to replace a file that exists.

    Raises:
        ValueError: If the mesh is of another kind, is periodic or comes from a chart, or the suffix is another.
        OSError: If the file cannot be written, or exists without `overwrite`.
    """
    require_simplices(mesh)
    path, comm = Path(path), mesh.comm
    if is_periodic(mesh) or mesh.ufl_coordinate_element().degree() > 2:
        raise ValueError("save_mesh takes meshes of the first or second order that are not periodic.")
    if mesh.geometric_dimension != mesh.topology_dm.getCoordinateDim():
        raise ValueError("save_mesh cannot take a surface that was made from a chart. Save its plane mesh.")
    if path.suffix.lower() not in (".h5", ".hdf5"):
        raise ValueError(f"read_mesh knows a saved mesh by the suffix .h5 or .hdf5, so it cannot be named {path.name}.")
    if not overwrite:
        refuse_to_overwrite(path, comm)
    offsets, size = vertex_offsets(mesh), BYTES_A_CELL * comm.allreduce(owned_cells(mesh)) + 2**18
    with replacing(path, comm) as scratch:
        reserve_space(scratch, size, "a mesh", comm)
        write_saved(scratch, mesh, offsets)
