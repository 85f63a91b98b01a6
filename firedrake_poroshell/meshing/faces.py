"""The size and the place of a mesh's faces."""

import firedrake as fd
import numpy as np

from ..geometry.names import Where, facet_ids


def area_of(mesh: fd.MeshGeometry, where: Where, weight: object = 1) -> float:
    return fd.assemble(weight * fd.ds(facet_ids(mesh, where), domain=mesh, degree=5))


def radius_and_centre(mesh: fd.MeshGeometry, where: Where) -> tuple[float, np.ndarray]:
    """The radius is that of a disc with the same area."""
    area = area_of(mesh, where)
    return (area / np.pi) ** 0.5, np.array([area_of(mesh, where, x) for x in fd.SpatialCoordinate(mesh)]) / area
