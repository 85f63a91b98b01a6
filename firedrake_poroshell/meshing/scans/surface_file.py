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
from ...mesh_files.loading import load, with_facets
from ...mesh_files.simplices import cell_edges, facets_of, to_simplices
from .quadratic import quadratic_nodes, quartered
from .surface import Surface

Cells = tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray] | None]
"""Points, cells, and on a curved mesh the middles of the straight and of the curved edges."""


def read_surface(path: Path, region: int | str | None, remarks: list[str]) -> Surface:
    is_saved = header_of(path, MPI.COMM_SELF) is not None
    points, cells, middles = _saved(path, region) if is_saved else _foreign(path, region, remarks)
    if points.shape[1] < 3:
        raise ValueError("it is a plane mesh, and encloses nothing.")
    if cells.shape[1] == 4:
        facets = np.sort(facets_of(cells).reshape(-1, 3), axis=1)
        first, numbers = unique_rows(facets)
        cells = facets[first[np.bincount(numbers) == 1]]
    surface = Surface(points, cells).only(np.arange(len(cells)))
    if middles is None:
        return surface
    # Flat quarters hold only 3/4 of a cell's bulge.
    straight, curved = middles
    return quartered(surface, straight, straight + 4 / 3 * (curved - straight))


def _saved(path: Path, region: int | str | None) -> Cells:
    mesh = read_mesh(path, comm=MPI.COMM_SELF)
    mesh = mesh if region is None else subdomain(mesh, region)
    corners = cell_corners(mesh)
    first, numbers = unique_rows(points := corners.reshape(-1, corners.shape[2]))
    middles = quadratic_nodes(mesh, mesh.coordinates)[1:] if mesh.ufl_coordinate_element().degree() > 1 else None
    return points[first], numbers.reshape(corners.shape[:2]), middles


def _foreign(path: Path, region: int | str | None, remarks: list[str]) -> Cells:
    if path.is_file():
        # `load` would refuse the degenerate and folded triangles that scans have.
        with vtk_process():
            contents = with_facets(path, False, (), [])
        mesh = to_simplices(contents)
    else:
        mesh, contents = load(path)
    cells, groups = mesh.cells, mesh.cell_groups
    names = {name: group for dimension, group, name in contents.names if dimension == mesh.dimension}
    choices = ", ".join(map(repr, [*names, *groups])) or "none"
    if region is not None:
        if (group := names.get(region) if isinstance(region, str) else region) not in groups:
            raise ValueError(f"it has no region {region!r}. Its regions are: {choices}.")
        cells = cells[np.unique(groups[group])]
    elif mesh.dimension == 3 and len(groups) > 1:
        remarks.append(f"its regions {choices} are all taken as the lumen. Choose one with region=.")
    middles = None if mesh.midpoints is None else (mesh.vertices[cell_edges(mesh)].mean(axis=2), mesh.midpoints)
    return mesh.vertices, cells, middles
