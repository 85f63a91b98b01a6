"""Firedrake's VTK files, with every cell the right way out. ParaView integrates an inverted cell as negative."""

from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ...geometry.cell_shapes import sides
from ...geometry.entities import cell_values
from ...internals import FrameWriter, owned_cells, vtk_node_positions
from ...parallel import errors_on_all_ranks
from ..files import naming
from .joined import write_joined


class OrientedVTKFile(FrameWriter):
    """Writes the frames of a series whose index exists, and leaves the index to the caller.

    On a surface, `signs` are those of a `Midsurface`, whose normal the triangles then have. With `pieces`, each rank
    writes a file of its own. A failure to write is raised on every rank.
    """

    def __init__(self, path: str, mesh: fd.MeshGeometry, signs: fd.Function | None, pieces: bool) -> None:
        super().__init__(path, comm=mesh.comm, mode="a")
        self._dimension, self._is_oriented = mesh.topological_dimension, False
        self._is_joined = mesh.comm.size > 1 and not pieces
        self._normals = np.tile([0.0, 0.0, 1.0], (owned_cells(mesh), 1))
        if signs is not None:
            edges = sides(mesh)
            self._normals = (cell_values(signs)[:, 0] * np.cross(edges[:, 0], edges[:, 1]))[: owned_cells(mesh)]

    def write_vtu(self, basename: str, *outputs: Any) -> str:
        (coordinates, *functions), (connectivity, _, types) = map(_in_ascii, outputs), self.cell_arrays()
        if not self._is_oriented and self._dimension > 1 and len(self._normals):
            cells = connectivity.reshape(len(self._normals), -1)
            edges = coordinates.array[cells[:, 1 : self._dimension + 1]] - coordinates.array[cells[:, :1]]
            upward = edges[:, 2] if self._dimension == 3 else self._normals
            is_inverted = np.einsum("cx,cx->c", np.cross(edges[:, 0], edges[:, 1]), upward) < 0
            mirrored = _mirrored(self._dimension, coordinates.function.ufl_element().degree())
            cells[is_inverted], self._is_oriented = cells[is_inverted][:, mirrored], True
        if self._is_joined:
            fields = {output.name: output.array for output in functions}
            space = coordinates.function.function_space()
            write_joined(path := Path(f"{basename}.vtu"), space, coordinates.array, connectivity, types, fields)
            return str(path)
        with errors_on_all_ranks(self.comm), naming(Path(f"{basename}.vtu")):
            return super().write_vtu(basename, coordinates, *functions)

    def write_pvtu(self, basename: str, *outputs: Any) -> str:
        if self._is_joined:
            return f"{basename}.vtu"
        with errors_on_all_ranks(self.comm), naming(path := Path(f"{basename}.pvtu")):
            if self.comm.rank == 0:
                super().write_pvtu(basename, *map(_in_ascii, outputs))
        return str(path)


def _in_ascii(output: Any) -> Any:
    """Firedrake writes only ASCII, in which XML can spell any name."""
    return output._replace(name=output.name.encode("ascii", "xmlcharrefreplace").decode())


def _mirrored(dimension: int, degree: int) -> np.ndarray:
    """The order of a cell's nodes once its first two edges have changed places."""
    nodes = vtk_node_positions(dimension, degree)
    weights = np.linalg.solve((nodes[1 : dimension + 1] - nodes[0]).T, (nodes - nodes[0]).T).T
    images = weights[:, [1, 0, 2][:dimension]]
    return np.linalg.norm(images[:, None] - weights, axis=2).argmin(axis=1)
