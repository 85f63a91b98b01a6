"""The fluids of a coupled model as they move in a quick, small vibration: inviscid, and with no seepage."""

import firedrake as fd
import numpy as np

from ...geometry.entities import closure, nodes_on
from ...geometry.names import boundary_facets
from ...internals import owned_nodes
from ..core.model import Constraint, Extension, Mode, Model
from ..core.pieces import on_each_piece
from .fluid_shell import FluidShell


class PotentialFlow(Extension):
    """It adds a quadratic pressure for each fluid, which is zero wherever the normal velocity is not given.

    Attributes:
        potentials: The names of those fields, by those of the fluids' own pressures.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model, model)
        self.potentials: dict[str, str] = {}
        for side in (side for part in model.walk() if isinstance(part, FluidShell) for side in part.sides):
            mesh, face, inertia = side.fluid.mesh, side.face, side.fluid.own_blocks().inertia
            if inertia is None:
                raise ValueError(
                    f"The {side.name} fluid has no density, so no added mass. Give it one, or pass the wall."
                )
            self.potentials[f"{face.prefix}pressure"] = name = f"{face.prefix}potential"
            self.add_field(name, space := fd.FunctionSpace(mesh, "CG", 2), multiplier=True)
            p, q = self.trial[name], self.test[name]
            self.storage[name, name] += -fd.dot(fd.grad(p), fd.grad(q)) / inertia.density * fd.dx(domain=mesh, degree=5)
            for field, uptake in face.uptake(self.trial).items():
                if field in self.displacements or field in self.reconstructions:
                    self.damping[name, field] += -q * uptake * face.measure
            openings = boundary_facets(mesh, ["on_boundary"]) & ~boundary_facets(mesh, [*inertia.held, side.where])
            self.constraints.append(Constraint(name, nodes_on(space, closure(mesh, openings, 2))))

    def constant_pressures(self) -> list[Mode]:
        return []

    def constant_potentials(self) -> list[Mode]:
        levels = [{name: np.ones(owned_nodes(self.spaces[name]))} for name in self.potentials.values()]
        return [mode for level in levels for mode in on_each_piece([level], self.spaces)]
