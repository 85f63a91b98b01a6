"""The porous shell of section 4.3 of Dang's thesis, whose only further unknown is a continuous linear pressure."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl

from ...geometry.names import Where, facet_nodes
from ...internals import owned_nodes
from ..core.boundary_data import require_apart
from ..core.data import Data, Expr, as_expression, moved_to
from ..core.descriptions import PoreBlocks
from ..core.materials import Pores
from ..core.model import Constraint, Interpolant, Mode, Model, as_list
from ..core.pieces import on_each_piece
from ..core.terms import Blocks, Fields, total
from ..shells.shell import Shell
from .closures import closure_named
from .darcy import dang_stabilisation, falling_flux
from .drainage import Drainage, Drained, by_boundary

PRESSURE = "pore_pressure"


class PrimalBiotShell(Model):
    """A shell with sealed faces, whose pore pressure is constant through the thickness and so cannot bend it.

    `BiotShell` with `thickness_degree=0` converges to the same solution, and balances the fluid in each cell.

    Args:
        shell: A `NaghdiShell` or `KoiterShell` with the drained material. The thesis's has `element="dang"`.
        pores: The pore space and its fluid.
        closure: "fixed_thickness" as in the thesis, or "plane_stress".
        edges: `Drained` for the whole boundary, or a dict of such conditions by boundary. Other edges are sealed.
        source: The volume of fluid injected per volume and time.

    Raises:
        ValueError: If a datum is out of its range, or two conditions share an edge.
    """

    def __init__(
        self,
        shell: Shell,
        pores: Pores,
        closure: str = "fixed_thickness",
        *,
        edges: Drainage | Mapping[Where, Drainage] | None = None,
        source: Data = None,
    ) -> None:
        if not isinstance(shell, Shell) or not isinstance(pores, Pores) or pores.permeability.ufl_shape:
            raise TypeError("PrimalBiotShell needs a shell, and Pores with a scalar permeability.")
        if shell.section.is_layered:
            raise ValueError("PrimalBiotShell has one pressure through the thickness, so no layers. Use a BiotShell.")
        if shell.is_nonlinear:
            raise ValueError("PrimalBiotShell is linear, so it takes no nonlinear shell. Use a BiotShell.")
        super().__init__(shell.mesh, shell)
        self.shell, self.surface, self.pores, self.dx = shell, shell.surface, pores.within(self), shell.dx
        self._closure = closure_named(closure, self, shell.section.layers[0].sheet, self.pores)
        self.capacity = self._closure.capacity
        self.settings["closure"] = closure
        self.add_field(PRESSURE, space := fd.FunctionSpace(self.mesh, "CG", 1), multiplier=True)
        p, w, e = self.trial[PRESSURE], self.test[PRESSURE], shell.thickness
        strain = shell.element.membrane_strain(self.trial)
        self.damping.add_coupling(lambda a, b: -e * a * self._closure.uptake(b) * self.dx, {PRESSURE: w}, strain)
        mobility = self.pores.permeability / self.pores.viscosity
        self.damping[PRESSURE, PRESSURE] += -mobility * e * fd.dot(fd.grad(p), fd.grad(w)) * self.dx
        self.storage[PRESSURE, PRESSURE] += -self.capacity * e * p * w * self.dx
        if self.pores.body_force is not None:
            self.loads[PRESSURE] += -e * fd.dot(falling_flux(self.pores), fd.grad(w)) * self.dx
        if source is not None:
            self.loads[PRESSURE] += -self.datum("source", source) * e * w * self.dx
        drained = by_boundary(edges, "edges")
        require_apart(self.mesh, list(drained), "Give each edge one condition on the pore fluid.")
        for where, condition in zip(drained, as_list([*drained.values()], Drained, "PrimalBiotShell"), strict=True):
            value = Interpolant(self.datum(f"The pressure on {where!r}", condition.pressure), space)
            self.constraints.append(Constraint(PRESSURE, facet_nodes(space, where), None, value))

    def own_blocks(self) -> PoreBlocks:
        storage, p, w = self._closure.swelling_storage, self.trial[PRESSURE], self.test[PRESSURE]

        def swelling() -> Blocks:
            return Blocks({(PRESSURE, PRESSURE): -storage * self.shell.thickness * p * w * self.dx})

        drag = dang_stabilisation(self.pores)
        return PoreBlocks(self.mesh, PRESSURE, None, self.capacity, storage, swelling, drag, self.shell.mass)

    def constant_pressures(self) -> list[Mode]:
        return on_each_piece([{PRESSURE: np.ones(owned_nodes(self.spaces[PRESSURE]))}], self.spaces)

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        pressure = as_expression("initial_pressure", pressure)
        fields[PRESSURE].interpolate(moved_to(self.mesh, "initial_pressure", pressure)[0])

    def seepage(self, fields: Fields, where: Where) -> ufl.Form:
        raise TypeError("A PrimalBiotShell has no flux that balances its fluid. Use fluid_content, or a BiotShell.")

    def membrane_force(self, fields: Fields) -> Expr:
        return self.shell.membrane_force(fields) - self.shell.thickness * fields[PRESSURE] * self._closure.coupling

    def fluid_content(self, fields: Fields) -> ufl.Form:
        swelling = self._closure.uptake(total(self.shell.element.membrane_strain(fields)))
        return (self.capacity * fields[PRESSURE] + swelling) * self.shell.thickness * self.dx
