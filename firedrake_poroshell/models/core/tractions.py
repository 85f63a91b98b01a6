"""Loads on the boundary of a fluid or a solid."""

import firedrake as fd
import numpy as np

from ...geometry.names import Where
from ...parallel import anywhere
from .boundary_data import facets_of
from .data import Expr
from .flow_conditions import Pressure, Traction
from .model import Model


def pressure_traction(pressure: Expr, mesh: fd.MeshGeometry) -> Expr:
    return -pressure * fd.FacetNormal(mesh)


def traction_of(condition: Pressure | Traction, model: Model) -> Expr:
    where, mesh = condition.where, model.mesh
    require_outside(mesh, where)
    if isinstance(condition, Pressure):
        return pressure_traction(model.datum(f"The pressure on {where!r}", condition.p), mesh)
    return model.datum(f"The traction on {where!r}", condition.traction, (mesh.geometric_dimension,))


def require_outside(mesh: fd.MeshGeometry, where: Where) -> None:
    if anywhere(mesh.comm, np.setdiff1d(facets_of(mesh, where), facets_of(mesh, "on_boundary")).size):
        raise ValueError(f"{where!r} has facets inside the mesh, but only its boundary can serve here.")
