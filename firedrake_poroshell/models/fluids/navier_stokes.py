"""Incompressible flow with convection."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ...geometry.names import boundary_facets, id_of_facets
from ...geometry.quadrature import cell_measure
from ..core.data import NON_NEGATIVE, Data, Expr
from ..core.flow_conditions import FlowRate, NoSlip, Velocity
from ..core.supports import Symmetry
from .stokes import Stokes
from .viscosity import CarreauYasuda


def convection(w: Expr, u: Expr, v: Expr) -> Expr:
    """(w·∇u)·v. The second term vanishes with div w, and makes the work of both a flux through the boundary."""
    return fd.dot(fd.grad(u) * w + fd.div(w) / 2 * u, v)


def crossing_time(w: Expr, diffusivity: Expr, mesh: fd.MeshGeometry) -> Expr:
    """About a quarter of the time in which the flow crosses a cell, or viscosity does if that is sooner."""
    # This metric treats all the corners of a cell alike, so it does not depend on their numbering.
    inverse = ufl.JacobianInverse(mesh)
    metric = inverse.T * fd.as_matrix((np.eye(len(w)) + 1).tolist()) * inverse
    return 1 / fd.sqrt(8 * fd.dot(w, metric * w) + (30 * diffusivity) ** 2 * fd.inner(metric, metric))


def streamline_damping(w: Expr, u: Expr, v: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Diffusion along w, of only the part of the gradient that varies within a cell.

    That is where a mesh that is too coarse puts its wiggles. A flow that is linear along w feels none of it.
    """
    from_centre = ufl.Jacobian(mesh) * (ufl.classes.CellCoordinate(mesh) - fd.as_vector([1 / (len(w) + 1)] * len(w)))

    def along(a: Expr) -> Expr:
        return fd.dot(fd.grad(fd.grad(a)), from_centre) * w

    return fd.dot(along(u), along(v))


def divergence_damping(w: Expr, u: Expr, v: Expr) -> Expr:
    """A linear pressure holds only part of div u. In a fast flow on a coarse mesh, the rest would grow into eddies."""
    return fd.dot(w, w) * fd.div(u) * fd.div(v)


def backflow_work(w: Expr, n: Expr, u: Expr, v: Expr) -> Expr:
    """−min(w·n, 0) u·v. Half of it takes out the kinetic energy that fluid brings in through an open boundary."""
    return -fd.min_value(fd.dot(w, n), 0) * fd.dot(u, v)


class NavierStokes(Stokes):
    """`Stokes` with inertia and convection: ρ (∂ₜu + u·∇u) − div(2μ ε(u) − p I) = body_force.

    Args:
        backflow: β in the traction β ρ min(u·n, 0) u, which is added wherever the velocity is not given. With 1/2,
            the pressure that drives an inflow is the total pressure, p + ρ|u|²/2.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        viscosity: Data | CarreauYasuda,
        bcs: Sequence[object] = (),
        *,
        density: Data,
        body_force: Data = None,
        source: Data = None,
        backflow: Data = 0.5,
    ) -> None:
        if density is None:
            raise TypeError("NavierStokes needs a density. For a flow with no inertia, take Stokes.")
        super().__init__(mesh, viscosity, bcs, body_force=body_force, source=source, density=density)
        w, u, v = self.solution["velocity"], self.trial["velocity"], self.test["velocity"]
        time = crossing_time(w, self.viscosity / self.density, mesh)
        work = convection(w, u, v) + time * streamline_damping(w, u, v, mesh)
        work += time * divergence_damping(w, u, v) if self.source is None else -self.source / 2 * fd.dot(u, v)
        self.quasilinear["velocity", "velocity"] += self.density * work * cell_measure(mesh, 5)

        share = self.datum("backflow", backflow, bounds=NON_NEGATIVE)
        held = [c.where for c in self.bcs if isinstance(c, Velocity | FlowRate | NoSlip | Symmetry)]
        is_open = boundary_facets(mesh, ["on_boundary"]) & ~boundary_facets(mesh, held)
        if (group := id_of_facets(mesh, is_open)) is not None:
            work = share * self.density * backflow_work(w, fd.FacetNormal(mesh), u, v)
            self.quasilinear["velocity", "velocity"] += work * fd.ds(group, domain=mesh, degree=6)
