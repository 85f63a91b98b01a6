"""Firedrake's VTK files, with every cell the right way out. ParaView integrates an inverted cell as negative."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.output.paraview_reordering import vtk_tet_local_to_cart, vtk_triangle_local_to_cart

from ..geometry.cell_shapes import sides
from ..geometry.entities import cell_values


class OrientedVTKFile(fd.VTKFile):
    """Appends to a series. On a surface, `signs` are those of a `Midsurface`, whose normal the triangles then have."""

    def __init__(self, path: str, mesh: fd.MeshGeometry, signs: fd.Function | None) -> None:
        super().__init__(path, comm=mesh.comm, mode="a")
        self._dimension, self._is_oriented = mesh.topological_dimension, False
        self._normals = np.tile([0.0, 0.0, 1.0], (mesh.cell_set.size, 1))
        if signs is not None:
            edges = sides(mesh)
            self._normals = (cell_values(signs)[:, 0] * np.cross(edges[:, 0], edges[:, 1]))[: mesh.cell_set.size]

    def _write_single_vtu(self, basename: str, coordinates: Any, *functions: Any) -> str:
        if not self._is_oriented and self._dimension > 1 and len(self._normals):
            cells = self._topology[0].array.reshape(len(self._normals), -1)
            edges = coordinates.array[cells[:, 1 : self._dimension + 1]] - coordinates.array[cells[:, :1]]
            upward = edges[:, 2] if self._dimension == 3 else self._normals
            is_inverted = np.einsum("cx,cx->c", np.cross(edges[:, 0], edges[:, 1]), upward) < 0
            mirrored = _mirrored(self._dimension, coordinates.function.ufl_element().degree())
            cells[is_inverted], self._is_oriented = cells[is_inverted][:, mirrored], True
        return str(super()._write_single_vtu(basename, coordinates, *functions))


def _mirrored(dimension: int, degree: int) -> np.ndarray:
    """The order of a cell's nodes once its first two edges have changed places."""
    nodes = np.array((vtk_tet_local_to_cart if dimension == 3 else vtk_triangle_local_to_cart)(degree))
    weights = np.linalg.solve((nodes[1 : dimension + 1] - nodes[0]).T, (nodes - nodes[0]).T).T
    images = weights[:, [1, 0, 2][:dimension]]
    return np.linalg.norm(images[:, None] - weights, axis=2).argmin(axis=1)
