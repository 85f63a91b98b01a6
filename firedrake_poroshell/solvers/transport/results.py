"""What users report of a solute: its fluxes, its amount, clearance, sieving, and the profile through the wall."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ...algebra.blocks import Vector
from ...geometry.names import Where, boundary_facets
from ...geometry.nearest import evaluate
from ...models.core.data import Expr
from ...models.core.descriptions import MESH_VELOCITY
from ...models.core.fluid_places import fluid_places
from ...models.core.model import Model
from ...models.core.tractions import require_outside
from ...models.porous.pore_layer import TANGENTIAL_FLUX
from ...models.solutes.in_fluid import InFluid
from ...models.solutes.in_wall import FACE_DEPTHS, InWall
from ...models.solutes.solute import Solute
from ...preconditioners.core.arrays import multiply


def solute_names(model: Model) -> list[str]:
    return [part.name for part in model.walk() if isinstance(part, Solute)]


def solute_of(model: Model, species: str | None) -> Solute:
    solutes = {part.name: part for part in model.walk() if isinstance(part, Solute)}
    if not solutes:
        raise TypeError(f"A {type(model).__name__} carries no solute. Put it in a Solute.")
    if species not in solutes and (species is not None or len(solutes) > 1):
        raise ValueError(f"species must be {' or '.join(map(repr, solutes))}, but is {species!r}.")
    return next(iter(solutes.values())) if species is None else solutes[species]


def _total(form: ufl.Form | None) -> float:
    return 0.0 if form is None else float(fd.assemble(form))


def _shares(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(part, whole, out=np.zeros_like(part), where=whole > 0))


@dataclass
class SoluteResults:
    """Fluxes come from the equations' residuals, so that they balance exactly.

    Attributes:
        mean_advected: In a period's mean, that of `advected`.
        as_it_was: It gives an expression the constants of the solve.
    """

    solute: Solute
    fields: Mapping[str, fd.Function]
    reactions: Vector
    content: Vector
    mean_advected: Vector
    as_it_was: Callable[[Expr], Any]

    def _sum(self, values: np.ndarray) -> float:
        return float(self.solute.comm.allreduce(values.sum()))

    def _places(self, where: Where, outer: bool = False) -> list[tuple[InFluid, np.ndarray, Expr]]:
        """Each fluid there, with the set of its facets and its u·n."""
        if not self.solute.fluids:
            raise TypeError("A lone shell has no free fluid.")
        places = []
        for prefix, at in fluid_places(self.solute.medium.flow.tractions, where, outer).items():
            fluid, mesh = self.solute.fluids[prefix], self.solute.fluids[prefix].current.mesh
            require_outside(mesh, at)
            places.append((fluid, boundary_facets(mesh, [at]), self._outflow(fluid)))
        return places

    def _outflow(self, fluid: InFluid) -> Expr:
        current, velocity = fluid.current, self.fields[fluid.current.field]
        if current.room is not None:
            velocity = velocity - self.fields[current.prefix + MESH_VELOCITY]
        return fd.dot(velocity, fd.FacetNormal(current.mesh))

    def _openings(self, fluid: InFluid) -> np.ndarray:
        return np.asarray(fluid.passing & ~self.solute.medium.flow.tractions[fluid.current.prefix].closed_facets)

    def _advected_in(self, fluid: InFluid) -> np.ndarray:
        return fluid.current.moments(self._openings(fluid), self._outflow(fluid) * self.fields[fluid.name])

    def advected(self) -> Vector:
        return {fluid.name: self._advected_in(fluid) for fluid in self.solute.fluids.values()}

    def _carried(self, fluid: InFluid, facets: np.ndarray, outflow: Expr) -> float:
        """The integral of u·n c. In a period's mean, that is more than the product of the means."""
        total = _total(fluid.current.over(facets, outflow * self.fields[fluid.name]))
        if fluid.name in self.mean_advected:
            openings = self._openings(fluid)
            shares = _shares(fluid.current.moments(facets & openings), fluid.current.moments(openings))
            total += self._sum(shares * (self.mean_advected[fluid.name] - self._advected_in(fluid)))
        return total

    def flux(self, where: Where, outer: bool = False) -> float:
        if not self.solute.fluids and not outer:
            return self.seepage(where)
        total = 0.0
        for fluid, facets, outflow in self._places(where, outer):
            current = fluid.current
            total += self._carried(fluid, facets & fluid.passing, outflow)
            given = current.moments(fluid.given)
            speeds = (current.moments(chosen & current.unwetted, abs(outflow)) for chosen in (facets, current.unwetted))
            shares = np.where(given > 0, _shares(current.moments(facets & fluid.given), given), _shares(*speeds))
            total += self._sum(shares * self.reactions.get(fluid.name, 0))
            if (name := self.solute.flux_fields.get(current.side)) in self.reactions:
                shares = _shares(current.moments(facets & current.wetted), current.moments(current.wetted))
                total += self._sum(multiply(current.trace, shares) * self.reactions[name])
        return total

    @property
    def _wall(self) -> InWall:
        if self.solute.wall is None:
            raise TypeError("The solute enters no wall. That takes a BiotShell, or a shell and a wall_diffusivity.")
        return self.solute.wall

    def seepage(self, where: Where) -> float:
        wall = self._wall
        if isinstance(where, str) and where in FACE_DEPTHS:
            flux = self.fields[self.solute.flux_fields[where]]
            return (1 if where == "outer" else -1) * _total(flux * fd.dx(degree=4))
        edges, total = boundary_facets(wall.shell.mesh, [where]), 0.0
        if wall.medium.pores is not None:
            along, means = self.fields[TANGENTIAL_FLUX], fd.Constant(wall.flux_shares)
            form = wall.carried_out(edges & wall.passing, along, means * self.fields[wall.name])
            total = _total(None if form is None else self.as_it_was(form))
        test = fd.TestFunction(wall.medium.wall_space)
        if (chosen := wall.over(edges & wall.given, test)) is not None and wall.name in self.reactions:
            shares = _shares(*(np.array(fd.assemble(f).dat.data_ro) for f in (chosen, wall.over(wall.given, test))))
            total += self._sum(shares[:, None] * self.reactions[wall.name].reshape(-1, len(wall.column)))
        return total

    def amount(self, region: str | None) -> float:
        regions = {fluid.current.side: fluid.name for fluid in self.solute.fluids.values()}
        regions |= {"wall": self.solute.wall.name} if self.solute.wall else {}
        regions |= {cake.name: cake.name for cake in self.solute.cakes}
        if region is not None and region not in regions:
            raise ValueError(f"region must be {' or '.join(map(repr, regions))}, but is {region!r}.")
        return sum(self._sum(self.content[name]) for key, name in regions.items() if region in (key, None))

    def feed(self, inlet: Where) -> float:
        """The mean concentration of what flows in."""
        inflow = carried = 0.0
        for fluid, facets, outflow in self._places(inlet):
            inflow -= _total(fluid.current.over(facets, outflow))
            carried -= self._carried(fluid, facets, outflow)
        if not (inflow > 0 and carried > 0):
            raise ValueError(f"No {'solute' if inflow > 0 else 'fluid'} flows in through {inlet!r}.")
        return carried / inflow

    def clearance(self, inlet: Where, outlet: Where) -> float:
        return -(self.flux(inlet) + self.flux(outlet)) / self.feed(inlet)

    def sieving_coefficient(self, inlet: Where | None, filtration: float) -> float:
        wall, dx = self._wall, fd.dx(domain=self.solute.mesh, degree=4)
        upstream = self.fields[wall.name][0 if filtration > 0 else len(wall.column) - 1]
        feed = _total(upstream * dx) / _total(1 * dx) if inlet is None else self.feed(inlet)
        if filtration * feed == 0:
            raise ValueError("A sieving coefficient needs a seepage through the wall, and a solute ahead of it.")
        return (self.seepage("outer") if filtration > 0 else -self.seepage("inner")) / (filtration * feed)

    def profile(self, point: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        wall = self._wall
        place = wall.shell.place(point)
        space, values = fd.VectorFunctionSpace(wall.shell.mesh, "DG", 2), evaluate(self.fields[wall.name], place)
        distances, concentrations = [], []
        for own, layer, depths in zip(wall.data, wall.shell.section.layers, wall.column.layers, strict=True):
            data = self.as_it_was(fd.as_vector([layer.centre, layer.thickness, own.partition]))
            centre, thickness, partition = evaluate(fd.Function(space).interpolate(data), place)
            distances.append(centre + wall.column.depths.positions * thickness / 2)
            concentrations.append(partition * values[depths])
        return np.concatenate(distances), np.concatenate(concentrations)
