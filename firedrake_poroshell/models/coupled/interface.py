"""The conditions between a free fluid and a wall, whether that is a shell or a solid.

With n pointing into the wall, W the wall's velocity, q the Darcy flux and λ a multiplier:

    mass            u·n = W·n + q·n
    normal stress   −n·σ n = λ, which is the pore pressure plus any jump, and loads the wall
    slip            −P σ n = μ α_BJS K_τ^(−1/2) P (u − W)

Where λ is constant on each facet, the normal stress also varies as the fluid's pressure does: see `NormalStress`.

On a dry wall u = W. Where flat facets stand for a curved wall, they must also pass the growth of the lens between the
two. So there u = W + γ n, with a small flux γ that the condition on the mass determines.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import firedrake as fd
import numpy as np
import ufl

from ...geometry.interpolation import uniform
from ...geometry.names import Where
from ...geometry.submeshes import same_nodes
from ...parallel import anywhere
from ..core.data import Expr
from ..core.materials import Pores
from ..core.model import Constraint, Mode, Model
from ..core.pieces import on_each_piece
from ..core.terms import Fields, Linear, combine
from ..fluids.stokes import Stokes
from ..fluids.traction import BoundaryTraction
from .normal_stress import NORMAL_STRESS, NormalStress, weighted

MULTIPLIER, GRIP, LENS_FLUX = "interface_pressure", "interface_grip", "lens_flux"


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
        prefix: That of the fields of this fluid and of its multipliers.
    """

    normal: Expr
    area_normal: Expr
    uptake: Callable[[Fields], Linear]
    velocity: Callable[[Fields], Linear]
    measure: ufl.Measure
    own_measure: ufl.Measure
    friction_measures: Mapping[tuple[str, str], ufl.Measure] = field(default_factory=dict)
    prefix: str = ""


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


def _sliding(face: WettedFace, fields: Fields) -> Linear:
    """u − W."""
    return combine((1, {(name := f"{face.prefix}velocity"): fields[name]}), (-1, face.velocity(fields)))


class FluidAndWall(Model):
    """A fluid and a wall, as the two parts of a model on the mesh of their interface. All data are on that mesh.

    Args:
        wetted: The part of the fluid's boundary that the wall covers.
        others: Further parts.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        fluid: Stokes,
        wall: Model,
        multipliers: fd.FunctionSpace,
        wetted: Where,
        *others: Model,
    ) -> None:
        super().__init__(mesh, fluid, wall, *others)
        self.fluid = fluid
        self.add_wetting(fluid, multipliers, wetted)

    def add_wetting(self, fluid: Stokes, multipliers: fd.FunctionSpace, wetted: Where, prefix: str = "") -> None:
        self.rely_on_shape(fluid.mesh)
        self.add_field(prefix + MULTIPLIER, multipliers, multiplier=True)
        own_mesh = self.mesh if self.mesh.submesh_parent is fluid.mesh else None
        self.tractions[prefix] = BoundaryTraction(fluid, wetted, own_mesh)

    def add_mass_condition(self, face: WettedFace, permeability: Expr, jump: Expr | None = None) -> None:
        """The `permeability` is that across the wall. The `jump` is that by which λ exceeds the pore pressure."""
        trial, test, multiplier, velocity = self.trial, self.test, face.prefix + MULTIPLIER, f"{face.prefix}velocity"
        stress, outflow = self._normal_stress(face.prefix), fd.dot(trial[velocity], face.area_normal)
        pushes = {multiplier: test[multiplier]}
        if stress != multiplier:
            pushes[stress] = weighted(test[stress], self.mesh, permeability)
        self.damping[stress, velocity] += pushes[stress] * outflow * face.measure
        for name, uptake in face.uptake(trial).items():
            # The seepage is in the space of λ, and feels nothing finer.
            row = stress if name in self.displacements or name in self.reconstructions else multiplier
            measure = face.own_measure if row == multiplier else face.measure
            self.damping[row, name] += -pushes[row] * uptake * measure
        if jump is not None:
            self.loads.add(lambda uptake: -jump * uptake * face.own_measure, face.uptake(test))

    def _normal_stress(self, prefix: str) -> str:
        """The name of the field that pushes the fluid and the wall apart. It is added if λ alone is too coarse."""
        if self.spaces[prefix + MULTIPLIER].ufl_element().degree() > 0:
            return prefix + MULTIPLIER
        name = prefix + NORMAL_STRESS
        self.reconstructions[name] = stress = NormalStress(self, prefix + MULTIPLIER, f"{prefix}pressure")
        self.add_arguments(name, stress.space)
        return name

    def add_slip(self, face: WettedFace, viscosity: Expr, slip: Expr, permeability: Expr) -> None:
        tests, trials = _sliding(face, self.test), _sliding(face, self.trial)
        for row, column in combinations_with_replacement(sorted(tests), 2):
            work = friction_work(viscosity, slip, permeability, face.normal, tests[row], trials[column])
            self.damping[row, column] += work * face.friction_measures.get((row, column), face.measure)

    def free_inlets(self, face: WettedFace, moving: np.ndarray) -> None:
        """At the nodes where the wall can move, an inlet holds only the flow through it, or its friction would drag."""
        for held in (c for c in self.constraints_on(f"{face.prefix}velocity") if c.normal is not None):
            on_rim = np.isin(held.nodes, moving)
            if anywhere(self.comm, on_rim.any()):
                self.released.append(held)
                self.constraints.append(replace(held, nodes=held.nodes[~on_rim]))
                self.constraints.append(replace(held, nodes=held.nodes[on_rim], directions=np.array([held.normal])))

    def add_no_slip(self, face: WettedFace, lens_resistance: Expr) -> None:
        """The lens's resistance only gives its flux a scale, so any that is small beside the wall's will do."""
        grip, lens, velocity = (face.prefix + name for name in (GRIP, LENS_FLUX, "velocity"))
        self.add_field(grip, fd.VectorFunctionSpace(self.mesh, "CG", 2), multiplier=True)
        self.add_field(lens, self.spaces[MULTIPLIER])
        self.auxiliaries.append(lens)
        flux = self.trial[lens]
        sliding = _sliding(face, self.trial) | {lens: -flux * face.normal}
        self.damping.add_coupling(lambda a, b: fd.dot(a, b) * face.measure, {grip: self.test[grip]}, sliding)
        self.damping[lens, lens] += lens_resistance * flux * self.test[lens] * face.own_measure
        # Where the fluid's own conditions hold its velocity, the wall has no grip on it.
        in_fluid = same_nodes(self.spaces[grip], self.spaces[velocity])
        for held in self.constraints_on(velocity):
            self.constraints.append(Constraint(grip, np.flatnonzero(np.isin(in_fluid, held.nodes)), held.directions))

    def weightless_pores(self, pores: Pores) -> list[str]:
        if self.fluid.body_force is None or pores.body_force is not None:
            return []
        return [
            "The free fluid has a body_force, but the pore fluid has none. If that is its weight, it will seep for "
            "ever. Give the Pores the same body_force, or 0 if none is meant."
        ]

    def constant_pressures(self) -> list[Mode]:
        level = uniform(1, self.spaces[MULTIPLIER]).dat.data_ro
        levels = on_each_piece([{prefix + MULTIPLIER: level} for prefix in self.tractions], self.spaces)
        return [*super().constant_pressures(), *levels]
