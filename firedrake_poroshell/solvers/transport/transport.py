"""Carries a model's solutes with its flow, and lets their osmotic pressure act back on that."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import or_

import firedrake as fd
import numpy as np

from ...algebra.blocks import Vector, zeros
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Residual
from ...models.core.data import largest
from ...models.solutes.solute import Solute
from ...parallel import anywhere
from ...warning_classes import ResolutionWarning, SolverWarning, WarnOnce
from .advection import FluidAdvection, Past, WallAdvection
from .bounds import Range
from .cakes import with_cakes
from .diagnostics import filling_pores, lost_solute, require_supply, unknown_inflows, unresolved_layers, unsteadiness
from .linear import CONVECTION, POTENTIAL, ScalarProblem
from .osmosis import OsmoticBalance
from .species import Carried, Species

PREFIX = "solute_"
DIRECT_UP_TO = 10_000
"""Vertices of tetrahedra."""


class Transport:
    """It takes the options that start with `solute_`, or on a frozen flow all of them.

    Attributes:
        linear: The solver of the last species.
        is_first_rule: Whether the last step took the first of its `pasts`.
    """

    def __init__(self, residual: Residual, options: SolverOptions) -> None:
        self._residual, self._comm = residual, residual.model.comm
        solutes = [part for part in residual.model.walk() if isinstance(part, Solute)]
        self._medium = medium = solutes[0].medium
        own = options.take(PREFIX)
        if medium.frozen is not None:
            own = options.beside(PREFIX, {"preset": own.preset, **own.given, **options.given})
            options.values = {}
        size = sum(c.space.dim() for c in medium.currents.values() if c.mesh.topological_dimension == 3)
        named = own.preset or options.preset or ("direct" if size <= DIRECT_UP_TO else "iterative")
        own.preset, own.appctx = "direct" if named == "direct" else "iterative", {}
        potential = partial(ScalarProblem, self._comm, own.take("potential_"), POTENTIAL[own.preset])
        self._osmosis_options = own.take("snes_")
        self._wall = None if medium.shell is None else WallAdvection(medium)
        self._advections = {p: FluidAdvection(c, self._wall, potential) for p, c in medium.currents.items()}
        cover = getattr(residual.model, "cover", lambda side: None)
        self.make_linear = linear = partial(ScalarProblem, self._comm, own, CONVECTION[own.preset])
        self._species = [
            Species(solute, self._advections, self._wall, linear(), cover, residual.is_in_time) for solute in solutes
        ]
        self._cakes = [cake for species in self._species for cake in species.cakes]
        self.linear, self._warn, self._solves = self._species[-1].linear, WarnOnce(), 0
        self.linear.krylov.description += ", for a solute" + " on a frozen flow" * (medium.frozen is not None)
        self._frozen: Vector | None = None
        self._steady: Vector = {}
        self.may_thaw = False
        for solute in solutes if not residual.is_in_time else ():
            require_supply(solute)

    def _initial(self) -> Vector:
        model = self._residual.model
        functions = {name: fd.Function(model.spaces[name]) for name in model.carried}
        for species in self._species:
            species.solute.set_start(functions)
        initial = {name: function.dat.data_ro.ravel() for name, function in functions.items()}
        self._residual.require_finite(initial, "initial value")
        return initial

    def _frozen_fields(self) -> Vector:
        return {name: self._medium.frozen[name].dat.data_ro.ravel().copy() for name in self._medium.advecting}

    def _thaw(self) -> None:
        """Take a frozen flow's fields again if they have changed, as they do when a tape is replayed."""
        if self._frozen is not None:
            fields = self._frozen_fields()
            if anywhere(self._comm, not all(np.array_equal(fields[name], kept) for name, kept in self._frozen.items())):
                self._frozen = None

    def _follow(self, flow: Vector, past: Past | None) -> None:
        """Find the advecting fluxes of a flow. A frozen one is balanced only once."""
        if self.may_thaw:
            self._thaw()
        is_frozen, is_known = self._medium.frozen is not None, self._frozen is not None
        if is_frozen:
            flow = self._frozen = self._frozen or self._frozen_fields()
        content = {} if is_frozen else self._residual.content(flow)
        if self._wall is not None:
            self._wall.update(flow, content)
        for advection in self._advections.values():
            advection.restore(flow) if is_known else advection.update(flow, content, past)

    def amounts(self, values: Vector) -> Vector:
        """What the nodes hold at the start of a run."""
        self._follow(values, None)
        for wall in (species.wall for species in self._species if species.wall):
            wall.make_room()
        amounts = {r.name: r.room * values[r.name] for species in self._species for r in species.regions}
        return amounts | {cake.name: 0 * values[cake.name] for cake in self._cakes} | self._rooms()

    def _rooms(self) -> Vector:
        """The vertices' volumes, on meshes that move."""
        return {each.current.room: each.room for each in self._advections.values() if each.current.room is not None}

    def solve(
        self, flow: Callable[[], tuple[Vector, Vector]], pasts: Sequence[Past] = ()
    ) -> tuple[Vector, Vector, Vector]:
        """A steady solve, or a step by the first of the `pasts` whose result keeps its bounds.

        Returns the values and the reactions of all the fields, and the solutes' amounts.

        Args:
            flow: Gives the flow's values and reactions. Under osmosis it is called many times, and the last counts.
            pasts: The last is backward Euler's.
        """
        initial = self._initial()
        last = pasts[-1].values if pasts else initial | self._steady
        rules: list[Past | None] = [*pasts] or [None]

        def carry() -> Carried:
            fields, forces = flow()
            for cake in self._cakes:
                cake.feel(self._residual, fields, forces)
            while True:
                self._follow(fields, rules[0])
                if not pasts:
                    self._warn("inflow", [d for species in self._species for d in unknown_inflows(species)])
                result = reduce(or_, (species.solve(rules[0], initial, last) for species in self._species))
                if result.is_bounded or len(rules) == 1:
                    return Carried(fields, forces) | result
                del rules[0]
                self._forget_marks()

        def balance(start: Vector, is_afresh: bool = True) -> Vector:
            if is_afresh:
                self._forget_marks()
            if self._cakes:
                self._residual.refresh()
            results.append(
                self._with_osmosis(carry, start) if any(s.solute.osmosis for s in self._species) else carry()
            )
            return results[0].values

        results = deque[Carried](maxlen=1)
        if self._cakes:
            assert self._wall is not None
            start = zeros(self._residual.model.spaces) | last
            self._wall.update(start, {})
            with_cakes(self._cakes, balance, start, lambda: rules[0])
        else:
            balance(last)
        result, self.is_first_rule = results[0], len(rules) >= len(pasts)
        self._steady, self._solves = {} if pasts else result.values, self._solves + 1
        for species in self._species:
            self._warn(f"balance of {species.solute.name}", lost_solute(species), SolverWarning)
        # In a run, the flow and the layers take some steps to form.
        if not pasts or self._solves in (1, 3) or self._solves % 20 == 10:
            self._check(result.values)
        return result.values | self._rooms(), result.reactions, result.content | self._rooms()

    def _forget_marks(self) -> None:
        for species in self._species:
            species.forget_marks()

    def _with_osmosis(self, carry: Callable[[], Carried], start: Vector) -> Carried:
        laws = {s.wall.name: s.solute.osmosis for s in self._species if s.wall and s.solute.osmosis}
        ends, results = np.cumsum([len(start[name]) for name in laws])[:-1], deque[Carried](maxlen=1)

        def pressures(values: Vector) -> np.ndarray:
            return np.concatenate([law.pressure(values[name]) for name, law in laws.items()])

        def respond(tried: np.ndarray) -> np.ndarray:
            for law, pressure in zip(laws.values(), np.split(tried, ends), strict=True):
                law.pull_with(pressure)
            results.append(carry())
            return pressures(results[0].values)

        fed = [s.solute.osmosis.pressure(np.array([s.largest_datum])) for s in self._species if s.solute.osmosis]
        scale = float(np.abs(fed).max()) or Range.of(self._comm, pressures(start)).size or 1.0
        balance = OsmoticBalance(respond, self._forget_marks, scale, self._comm)
        balance.solve(pressures(start), self._osmosis_options)
        return results[0]

    def _check(self, values: Vector) -> None:
        for species in self._species:
            if (topic := f"layer of {species.solute.name}") not in self._warn.topics:
                self._warn(topic, unresolved_layers(species, values), ResolutionWarning)
        if self._medium.frozen is not None and self._solves == 1:
            for fluid in self._species[0].fluids:
                diffusivity = largest(fluid.fluid.diffusivity, fluid.advection.current.mesh)
                self._warn("frozen", unsteadiness(fluid.advection, diffusivity))
            if self._wall is not None:
                self._warn("frozen", filling_pores(self._medium, self._wall))
