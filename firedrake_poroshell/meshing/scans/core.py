"""Closes a wall with flat caps and fills it with tetrahedra, by Gmsh."""

import numpy as np

from ..gmsh_session import TRIANGLE, gmsh_model
from .surface import Surface, plane_axes

TETRAHEDRON = 4


def filled(wall: Surface) -> tuple[np.ndarray, np.ndarray]:
    """The points, of which the wall's come first, and the tetrahedra. Their sizes follow those of the wall's edges."""
    points, faces = [wall.points], [wall.triangles]
    for rim in wall.rims:
        centre, normal, area = wall.lid(rim)
        axes = np.array(plane_axes(normal))
        inner, triangles = _polygon((wall.points[rim] - centre) @ axes.T / np.sqrt(area))
        faces.append(np.append(rim, sum(map(len, points)) + np.arange(len(inner)))[triangles])
        points.append(centre + np.sqrt(area) * inner @ axes)
    shell = np.vstack(points)
    # Gmsh's tolerances suit a unit box at the origin.
    origin, scale = shell.mean(axis=0), np.ptp(shell, axis=0).max()
    inner, cells = _polyhedron((shell - origin) / scale, np.vstack(faces))
    return np.vstack([shell, origin + scale * inner]), cells


def _polygon(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The new points within a polygon, and triangles whose numbers count the corners first."""
    with gmsh_model():
        import gmsh

        geo = gmsh.model.geo
        tags = [geo.addPoint(x, y, 0) for x, y in corners]
        lines = [geo.addLine(start, end) for start, end in zip(tags, [*tags[1:], tags[0]], strict=True)]
        for line in lines:
            geo.mesh.setTransfiniteCurve(line, 2)
        geo.addPlaneSurface([geo.addCurveLoop(lines)])
        geo.synchronize()
        inner, triangles = _generated(2, TRIANGLE, len(corners))
        return inner[:, :2], triangles


def _polyhedron(points: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with gmsh_model():
        import gmsh

        face = gmsh.model.addDiscreteEntity(2)
        gmsh.model.mesh.addNodes(2, face, 1 + np.arange(len(points)), points.ravel())
        gmsh.model.mesh.addElementsByType(face, TRIANGLE, [], 1 + triangles.ravel())
        gmsh.model.geo.addVolume([gmsh.model.geo.addSurfaceLoop([face])])
        gmsh.model.geo.synchronize()
        gmsh.option.setNumber("Mesh.OptimizeThreshold", 0.4)
        return _generated(3, TETRAHEDRON, len(points))


def _generated(dimension: int, kind: int, given: int) -> tuple[np.ndarray, np.ndarray]:
    import gmsh

    # One thread makes the same mesh every time.
    for option, value in {"General.NumThreads": 1, "Mesh.Renumber": 0, "Mesh.MeshSizeMax": 1e3}.items():
        gmsh.option.setNumber(option, value)
    try:
        gmsh.model.mesh.generate(dimension)
    except Exception as error:  # Gmsh raises no narrower class.
        raise ValueError(f"Gmsh could not fill it: {error}") from None
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], gmsh.model.mesh.getElementsByType(kind)[1])
    return coordinates.reshape(-1, 3)[order[given:]], cells.reshape(-1, dimension + 1)
