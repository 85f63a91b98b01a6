"""The conditions between a free fluid and a porous wall, whether that is a shell or a solid.

With n pointing into the wall, W the wall's velocity, q the Darcy flux and λ a multiplier:

    mass            u·n = W·n + q·n
    normal stress   −n·σ n = λ, which is the pore pressure plus any jump, and loads the wall
    slip            −P σ n = μ α_BJS K_τ^(−1/2) P (u − W)
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import firedrake as fd
import ufl

from ...geometry.interpolation import uniform
from ...geometry.names import Where
from ..core.data import Expr
from ..core.model import Mode, Model
from ..core.pieces import on_each_piece
from ..core.terms import Fields, Linear, combine
from ..fluids.stokes import Stokes

MULTIPLIER = "interface_pressure"


@dataclass
class WettedFace:
    """What a wall shows to a fluid.

    Attributes:
        normal: The unit normal of the fluid's boundary, which points into the wall.
        area_normal: The same, times the area of that boundary per area of the measures.
        uptake: W·n + q·n, in the wall's fields.
        velocity: W, in the wall's fields.
        measure: For terms in the fields of both.
        own_measure: For terms in the wall's fields and data alone.
        friction_measures: Those that should replace `measure` in some blocks of the friction.
    """

    normal: Expr
    area_normal: Expr
    uptake: Callable[[Fields], Linear]
    velocity: Callable[[Fields], Linear]
    permeability: Expr
    measure: ufl.Measure
    own_measure: ufl.Measure
    friction_measures: Mapping[tuple[str, str], ufl.Measure] = field(default_factory=dict)


def slip_friction(viscosity: Expr, slip: Expr, permeability: Expr) -> Expr:
    """The Beavers–Joseph–Saffman traction per slip velocity."""
    return viscosity * slip / fd.sqrt(permeability)


def friction_work(viscosity: Expr, slip: Expr, permeability: Expr, n: Expr, a: Expr, b: Expr) -> Expr:
    """a · μ α_BJS K_τ^(−1/2) b, where K_τ is the permeability within the interface. There is no normal traction."""
    along = fd.Identity(len(n)) - fd.outer(n, n)
    trace = fd.inner(permeability, along) if permeability.ufl_shape else permeability
    if not permeability.ufl_shape or len(n) == 2:
        return slip_friction(viscosity, slip, trace) * (fd.dot(a, b) - fd.dot(a, n) * fd.dot(b, n))
    # The inverse square root of a 2 × 2 tensor, from its trace and determinant.
    root = fd.sqrt(fd.dot(n, fd.cofac(permeability) * n))
    shape = ((trace + root) * along - along * permeability * along) / root
    return slip_friction(viscosity, slip, trace + 2 * root) * fd.dot(a, shape * b)


class FluidAndWall(Model):
    """A fluid and a porous wall, as the two parts of a model on the mesh of their interface."""

    def __init__(self, mesh: fd.MeshGeometry, fluid: Stokes, wall: Model, multipliers: fd.FunctionSpace) -> None:
        super().__init__(mesh, fluid, wall)
        self.fluid, self._wall = fluid, wall
        self.rely_on_shape(fluid.mesh)
        self.add_field(MULTIPLIER, multipliers, multiplier=True)

    def add_conditions(self, face: WettedFace, viscosity: Expr, slip: Expr, jump: Expr | None = None) -> None:
        """The data are on the interface. The `jump` is that by which λ exceeds the pore pressure."""
        trial, test = self.trial, self.test
        outflow = fd.dot(trial["velocity"], face.area_normal)
        self.damping[MULTIPLIER, "velocity"] += test[MULTIPLIER] * outflow * face.measure
        for name, uptake in face.uptake(trial).items():
            self.damping[MULTIPLIER, name] += -test[MULTIPLIER] * uptake * face.own_measure
        if jump is not None:
            self.loads.add(lambda uptake: -jump * uptake * face.own_measure, face.uptake(test))

        tests, trials = (combine((1, {"velocity": f["velocity"]}), (-1, face.velocity(f))) for f in (test, trial))
        for row, column in combinations_with_replacement(sorted(tests), 2):
            work = friction_work(viscosity, slip, face.permeability, face.normal, tests[row], trials[column])
            self.damping[row, column] += work * face.friction_measures.get((row, column), face.measure)

    def constant_pressures(self) -> list[Mode]:
        level = uniform(1, self.spaces[MULTIPLIER])
        return [*super().constant_pressures(), *on_each_piece([{MULTIPLIER: level.dat.data_ro}], self.spaces)]

    def flux(self, fields: Fields, where: Where) -> ufl.Form:
        return self.fluid.flux(fields, where)

    def seepage(self, fields: Fields, where: Where) -> ufl.Form:
        return self._wall.seepage(fields, where)

    def fluid_content(self, fields: Fields) -> ufl.Form:
        return self._wall.fluid_content(fields)
