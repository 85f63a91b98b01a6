"""A solute in one free fluid: linear elements in conservation form, with streamline diffusion."""

from collections.abc import Sequence

import firedrake as fd
import ufl

from ...geometry.names import boundary_facets, facet_nodes
from ..core.boundary_data import require_apart
from ..core.data import Expr
from ..core.model import Constraint, Interpolant, Model
from ..core.tractions import require_outside
from ..fluids.navier_stokes import crossing_time
from .conditions import Concentration, Impermeable
from .medium import Current


class InFluid:
    """The terms of ∂c/∂t + div(u c − D ∇c) = source. The wall's own equations supply the flux through it.

    Attributes:
        name: That of the field.
        is_smooth: 1 in each cell, or 0 where a solver has fallen back on a monotone scheme.
        is_galerkin: The same, where it also supplies the convection itself.
        given: The set of the facets with a given concentration.
        passing: That of the facets through which the flow carries the solute.
        mass: The mass matrix of the smooth cells.
    """

    def __init__(
        self,
        model: Model,
        name: str,
        current: Current,
        conditions: Sequence[Concentration | Impermeable],
        diffusivity: Expr,
        source: Expr | None,
        initial: Expr,
    ) -> None:
        self.name, self.current, self.diffusivity, self.initial = name, current, diffusivity, initial
        self.conditions, mesh, space = conditions, current.mesh, current.space
        require_apart(mesh, [c.where for c in conditions], "Give each boundary one condition on the solute.")
        for condition in conditions:
            require_outside(mesh, condition.where)
            if isinstance(condition, Concentration):
                value = model.datum(f"The {name} on {condition.where!r}", condition.value, mesh=mesh)
                nodes = facet_nodes(space, condition.where)
                model.constraints.append(Constraint(name, nodes, None, Interpolant(value, space)))
        self.given = boundary_facets(mesh, [c.where for c in conditions if isinstance(c, Concentration)])
        closed = boundary_facets(mesh, [c.where for c in conditions if isinstance(c, Impermeable)])
        if mesh.comm.allreduce(int((closed & current.wetted).sum())):
            raise ValueError("The wetted wall cannot be Impermeable. Give it reflection=1 and no wall_diffusivity.")
        self.passing = current.unwetted & ~closed
        self.is_smooth = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
        self.is_galerkin = self.is_smooth.copy(deepcopy=True)

        c, v, w, dx = fd.TrialFunction(space), fd.TestFunction(space), current.carrying, current.dx
        upstream = self.is_smooth * 2 * crossing_time(w, diffusivity, mesh) * fd.dot(w, fd.grad(v))
        drift = fd.dot(w, fd.grad(c)) + (0 if current.injection is None else current.injection * c)
        self.operator: ufl.Form = (
            fd.dot(diffusivity * fd.grad(c) - self.is_galerkin * c * w, fd.grad(v)) + drift * upstream
        ) * dx
        if (leaving := current.over(self.passing, current.outflow * c * v)) is not None:
            self.operator += leaving
        self.mass: ufl.Form = c * (self.is_smooth * v + upstream) * dx
        self.loads: list[ufl.Form] = [] if source is None else [source * v * dx, source * upstream * dx]
