"""Loads on the boundary of a fluid or a solid."""

import firedrake as fd

from ...geometry.entities import cells_per_facet
from ...geometry.names import Where, select
from ...parallel import anywhere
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
    if anywhere(mesh.comm, (select(mesh, mesh.topological_dimension - 1, where) & (cells_per_facet(mesh) > 1)).any()):
        raise ValueError(f"{where!r} has facets inside the mesh, but only its boundary can serve here.")
