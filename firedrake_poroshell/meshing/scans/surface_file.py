"""The triangles of a surface file, or the boundary of a volume mesh."""

from pathlib import Path

import numpy as np

from ...mesh_files.contents import unique_rows
from ...mesh_files.formats.vtk_process import vtk_process
from ...mesh_files.loading import _with_facets, load
from ...mesh_files.simplices import facets_of, to_simplices
from .surface import Surface


def read_surface(path: Path, region: int | str | None, remarks: list[str]) -> Surface:
    if path.is_file():
        # `load` would refuse the degenerate and folded triangles that scans have.
        with vtk_process():
            contents = _with_facets(path, False, (), [])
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
    if mesh.dimension == 3:
        facets = np.sort(facets_of(cells).reshape(-1, 3), axis=1)
        first, numbers = unique_rows(facets)
        cells = facets[first[np.bincount(numbers) == 1]]
    if mesh.vertices.shape[1] < 3:
        raise ValueError("it is a plane mesh, and encloses nothing.")
    return Surface(mesh.vertices, cells).only(np.arange(len(cells)))
