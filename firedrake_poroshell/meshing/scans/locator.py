"""Nearest points and rays, by VTK's spatial index."""

import numpy as np


class Locator:
    """Searches among triangles or line segments. They are scaled to a unit box, as VTK's tolerances are absolute."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
        from vtkmodules.vtkCommonCore import vtkPoints
        from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkGenericCell, vtkPolyData, vtkStaticCellLocator

        self._origin, self._scale = points.min(axis=0), np.ptp(points, axis=0).max()
        positions, connections, data = vtkPoints(), vtkCellArray(), vtkPolyData()
        positions.SetData(numpy_to_vtk(self._scaled(points), deep=True))
        connections.SetData(cells.shape[1], numpy_to_vtkIdTypeArray(cells.astype(np.int64).ravel(), deep=True))
        data.SetPoints(positions)
        (data.SetPolys if cells.shape[1] == 3 else data.SetLines)(connections)
        self._index, self._cell = vtkStaticCellLocator(), vtkGenericCell()
        self._index.SetDataSet(data)
        # A vessel fills little of its box, so the default would put hundreds of triangles in a bin.
        self._index.SetNumberOfCellsPerNode(1)
        if len(cells):
            self._index.BuildLocator()

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return (points - self._origin) / self._scale

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest point to each, and its cell."""
        from vtkmodules.vtkCommonCore import reference

        found, cell, part, square = [0.0] * 3, reference(0), reference(0), reference(0.0)
        rows = np.empty((len(points), 4))
        for row, point in enumerate(self._scaled(points).tolist()):
            self._index.FindClosestPoint(point, found, self._cell, cell, part, square)
            rows[row] = *found, cell.get()
        return self._origin + self._scale * rows[:, :3], rows[:, 3].astype(int)

    def hits(self, starts: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each ray goes from its start on the surface, and the triangle that it meets, or −1."""
        from vtkmodules.vtkCommonCore import reference

        share, found, local, part, cell = reference(0.0), [0.0] * 3, [0.0] * 3, reference(0), reference(0)
        # On a symmetric shape a ray would meet an edge exactly, and could slip between its triangles.
        starts, directions, gap = self._scaled(starts), directions + 1e-7 * np.sqrt([2, 3, 5]), 1e-7
        distances, cells = np.zeros(len(starts)), np.full(len(starts), -1)
        rays = zip((starts + gap * directions).tolist(), (starts + (2 + gap) * directions).tolist(), strict=True)
        for row, (start, end) in enumerate(rays):
            if self._index.IntersectWithLine(start, end, 1e-12, share, found, local, part, cell, self._cell):
                distances[row], cells[row] = gap + 2 * share.get(), cell.get()
        return self._scale * distances, cells
