"""The triangles of a surface file, or the boundary of a volume mesh."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...geometry.distribution.saved import header_of
from ...geometry.entities import cell_corners
from ...geometry.reader import read_mesh
from ...geometry.submeshes import subdomain
from ...mesh_files.contents import unique_rows
from ...mesh_files.formats.vtk_process import vtk_process
from ...mesh_files.loading import _with_facets, load
from ...mesh_files.simplices import facets_of, to_simplices
from .surface import Surface


def read_surface(path: Path, region: int | str | None, remarks: list[str]) -> Surface:
    points, cells = _saved(path, region) if header_of(path, MPI.COMM_SELF) else _foreign(path, region, remarks)
    if points.shape[1] < 3:
        raise ValueError("it is a plane mesh, and encloses nothing.")
    if cells.shape[1] == 4:
        facets = np.sort(facets_of(cells).reshape(-1, 3), axis=1)
        first, numbers = unique_rows(facets)
        cells = facets[first[np.bincount(numbers) == 1]]
    return Surface(points, cells).only(np.arange(len(cells)))


def _saved(path: Path, region: int | str | None) -> tuple[np.ndarray, np.ndarray]:
    mesh = read_mesh(path, comm=MPI.COMM_SELF)
    corners = cell_corners(mesh if region is None else subdomain(mesh, region))
    first, numbers = unique_rows(points := corners.reshape(-1, corners.shape[2]))
    return points[first], numbers.reshape(corners.shape[:2])


def _foreign(path: Path, region: int | str | None, remarks: list[str]) -> tuple[np.ndarray, np.ndarray]:
    if path.is_file():
        # `load` would refuse the degenerate and folded triangles that scans have.
        with vtk_process():
            contents = _with_facets(path, False, (), [])
        mesh = to_simplices(contents)
    else:
        mesh, contents = load(path)
    groups = mesh.cell_groups
    names = {name: group for dimension, group, name in contents.names if dimension == mesh.dimension}
    choices = ", ".join(map(repr, [*names, *groups])) or "none"
    if region is None:
        if mesh.dimension == 3 and len(groups) > 1:
            remarks.append(f"its regions {choices} are all taken as the lumen. Choose one with region=.")
        return mesh.vertices, mesh.cells
    if (group := names.get(region) if isinstance(region, str) else region) not in groups:
        raise ValueError(f"it has no region {region!r}. Its regions are: {choices}.")
    return mesh.vertices, mesh.cells[np.unique(groups[group])]
