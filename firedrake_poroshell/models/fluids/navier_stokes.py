"""Incompressible flow with convection."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from ...geometry.cell_shapes import area_of, volume_of
from ...geometry.entities import cells_per_facet
from ...geometry.names import boundary_facets, id_of_facets
from ...geometry.quadrature import cell_measure
from ..core.data import NON_NEGATIVE, Data, Expr, largest
from ..core.descriptions import Convection
from ..core.residual import terms_of
from ..core.supports import Symmetry
from ..core.terms import Fields
from .stokes import Stokes
from .viscosity import CarreauYasuda

TURBULENT = 4000
"""Of the root mean square speed and the hydraulic diameter. A pipe's flow is turbulent beyond it."""


def convection(w: Expr, u: Expr, v: Expr, relative: Expr | None = None) -> Expr:
    """(w·∇u)·v. The second term vanishes with div w, and makes the work of both a flux through the boundary.

    On a moving mesh, it is the `relative` velocity that carries u from node to node.
    """
    return fd.inner(fd.dot(fd.grad(u), w if relative is None else relative) + fd.div(w) / 2 * u, v)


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
        return fd.dot(fd.dot(fd.grad(fd.grad(a)), from_centre), w)

    return fd.inner(along(u), along(v))


def backflow_work(w: Expr, n: Expr, u: Expr, v: Expr) -> Expr:
    """−min(w·n, 0) u·v. Half of it takes out the kinetic energy that fluid brings in through an open boundary."""
    return -fd.min_value(fd.dot(w, n), 0) * fd.inner(u, v)


class NavierStokes(Stokes):
    """`Stokes` with inertia and convection: ρ (∂ₜu + u·∇u) − div(2μ ε(u) − p I) = body_force.

    Args:
        mesh, viscosity, bcs, body_force, source, motion: As for `Stokes`.
        density: ρ, a mass per volume.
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
        motion: Data = None,
    ) -> None:
        if density is None:
            raise TypeError("NavierStokes needs a density. For a flow with no inertia, take Stokes.")
        super().__init__(mesh, viscosity, bcs, body_force=body_force, source=source, density=density, motion=motion)
        self._backflow = self.datum("backflow", backflow, bounds=NON_NEGATIVE)
        is_open = boundary_facets(mesh, ["on_boundary"]) & ~boundary_facets(
            mesh, [*self._held, *self._developed, *self.joints]
        )
        self._openings = id_of_facets(mesh, is_open)
        w, u, v = self.solution["velocity"], self.trial["velocity"], self.test["velocity"]
        form, penalty = self._carried(w, u, v), self._penalty if self.source is None else None
        if penalty is not None:
            form += penalty(w) * fd.div(u) * fd.div(v) * cell_measure(mesh, 5)
        self.quasilinear["velocity", "velocity"] += form
        self._convection = Convection(form, self._carried, penalty)
        if self._developed:
            # A developed flow that enters must pass unchanged, so only its swirl is held back.
            n = fd.FacetNormal(mesh)
            work = self._backflow * self.density * backflow_work(self._relative(w), n, u - fd.dot(u, n) * n, v)
            self.quasilinear["velocity", "velocity"] += work * self.ds(self._developed)
        self._given["backflow"], self._own_terms = backflow, terms_of(self)

    def check_flow(self, fields: Fields) -> list[str]:
        if self._hydraulic_diameter is None:
            return []
        velocity = fields["velocity"].dat.data_ro
        squares, count = self.comm.allreduce(np.array([np.vdot(velocity, velocity), len(velocity)]))
        reynolds = np.sqrt(squares / count) * self._hydraulic_diameter / self._diffusivity
        if reynolds <= TURBULENT:
            return []
        return [
            f"The Reynolds number is about {reynolds:.2g}, so the flow may be turbulent. There is no model of "
            "turbulence: unless the mesh and the step resolve the eddies, the shear stress and the pressure drop are "
            "too low. Look at the units of the viscosity and the density."
        ]

    @property
    def _diffusivity(self) -> float:
        return largest(self.viscosity / self.density, self.mesh)

    @cached_property
    def _hydraulic_diameter(self) -> float | None:
        """None if the fluid has no boundary but mirrors."""
        mesh, mirrors = self.mesh, [c.where for c in self.bcs if isinstance(c, Symmetry)]
        area = area_of(mesh, (cells_per_facet(mesh) == 1) & ~boundary_facets(mesh, mirrors))
        return 4 * volume_of(mesh) / area if area else None

    def _add_mesh_drift(self) -> None:
        """That is part of the convection."""

    def _relative(self, w: Expr) -> Expr:
        return w if self.mesh_velocity is None else w - self.mesh_velocity

    def _crossing_time(self, w: Expr) -> Expr:
        return crossing_time(w, self.viscosity / self.density, self.mesh)

    def _carried(self, w: Expr, u: Expr, v: Expr) -> ufl.Form:
        """The terms that act on each component alike, for a vector u or for one component."""
        mesh, relative = self.mesh, self._relative(w)
        work = convection(w, u, v, relative) + self._crossing_time(relative) * streamline_damping(relative, u, v, mesh)
        if self.source is not None:
            work -= self.source / 2 * fd.inner(u, v)
        form = self.density * work * cell_measure(mesh, 5)
        if self._openings is not None:
            work = self._backflow * self.density * backflow_work(relative, fd.FacetNormal(mesh), u, v)
            form += work * fd.ds(self._openings, domain=mesh, degree=6)
        return form

    def _penalty(self, w: Expr) -> Expr:
        """A linear pressure holds only part of div u. In a fast flow on a coarse mesh, the rest grows into eddies."""
        w = self._relative(w)
        return self.density * self._crossing_time(w) * fd.dot(w, w)
