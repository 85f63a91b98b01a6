"""Where two fluids meet beyond the edge of their wall, as they do round a leaflet, they are one fluid.

Each keeps its own pressure, which may then jump across the wall. A multiplier, the traction, ties their velocities.
"""

import firedrake as fd
import numpy as np

from ...geometry.names import Where, boundary_facets, facet_nodes, id_of_facets
from ...geometry.shared_facets import shared_facets
from ...geometry.submeshes import boundary_part, same_nodes
from ..core.descriptions import OUTER
from ..core.model import Constraint, Model
from ..fluids.stokes import Stokes
from .interface import GRIP

JOINT = "joint_traction"


def gap_between(inner: Stokes, outer: Stokes, wall: Where) -> tuple[int, fd.MeshGeometry] | None:
    """The id and the mesh of the inner fluid's facets that meet the outer one, with no wall and no condition."""
    mesh, taken = inner.mesh, [wall, *(condition.where for condition in inner.bcs)]
    free = boundary_facets(mesh, [shared_facets(mesh, outer.mesh)[0]]) & ~boundary_facets(mesh, taken)
    group = id_of_facets(mesh, free)
    return None if group is None else (group, boundary_part(mesh, group))


def add_joint(model: Model, where: int, gap: fd.MeshGeometry) -> None:
    """On the edge of a dry wall, the outer fluid is held through the inner one. A second grip would lock the wall."""
    if all(traction.is_enclosed for traction in model.tractions.values()):
        raise ValueError("Two fluids that are joined need an opening between them, to fix their pressure. Give one.")
    model.add_field(JOINT, space := fd.VectorFunctionSpace(gap, "CG", 2), multiplier=True)
    for name, sign in (("velocity", 1), (f"{OUTER}velocity", -1)):
        velocities = model.spaces[name]
        dx = fd.Measure("dx", gap, intersect_measures=(fd.Measure("ds", velocities.mesh()),))(degree=5)
        model.damping[JOINT, name] += fd.Constant(sign) * fd.dot(model.test[JOINT], model.trial[name]) * dx
        held, in_fluid = model.constraints_on(name), same_nodes(space, velocities)
        model.constraints += [Constraint(JOINT, np.flatnonzero(np.isin(in_fluid, c.nodes)), c.directions) for c in held]
    if (grip := OUTER + GRIP) in model.spaces:
        inner = model.spaces["velocity"]
        on_edge = np.isin(same_nodes(model.spaces[grip], inner), facet_nodes(inner, where))
        model.constraints.append(Constraint(grip, np.flatnonzero(on_edge)))
