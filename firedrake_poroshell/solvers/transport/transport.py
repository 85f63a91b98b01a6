"""Carries a model's solutes with its flow, and lets their osmotic pressure act back on that."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from ...algebra.assembly import Assembly
from ...algebra.blocks import Vector
from ...algebra.krylov.options import SolverOptions
from ...models.core.data import largest
from ...models.porous.biot_shell import NORMAL_FLUX, TANGENTIAL_FLUX
from ...models.solutes.solute import Solute
from ...warning_classes import ResolutionWarning, SolverWarning
from ..presets.user_choice import Choice, SolverParameters, full_prefix
from ..voice import Voice
from .bounds import Range
from .carriers import FluidCarrier, Past, WallCarrier
from .doubts import filling_pores, lost_solute, require_supply, unknown_inflows, unresolved_layers, unsteadiness
from .linear import CONVECTION, POTENTIAL, LinearSolver
from .osmosis import FIXED_POINT, OsmoticBalance
from .species import Carried, Species

PREFIX = "solute_"
DIRECT_UP_TO = 10_000
"""Vertices of tetrahedra."""


def without_solute_options(solver_parameters: SolverParameters) -> SolverParameters:
    if not isinstance(solver_parameters, Mapping):
        return solver_parameters
    return {key: value for key, value in solver_parameters.items() if not key.startswith(PREFIX.rstrip("_"))}


def _under(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(prefix): value for key, value in options.items() if key.startswith(prefix)}


class Transport:
    """Its options have the further prefix `solute_`. On a frozen flow, all `solver_parameters` are its own.

    Attributes:
        linear: The solver of the last species.
    """

    def __init__(self, assembly: Assembly, solver_parameters: SolverParameters, options_prefix: str | None) -> None:
        self._assembly, self._comm = assembly, assembly.model.comm
        solutes = [part for part in assembly.model.walk() if isinstance(part, Solute)]
        self._medium = medium = solutes[0].medium
        self._read_options(solver_parameters, full_prefix(options_prefix))
        self._wall = None if medium.shell is None else WallCarrier(medium)
        self._carriers = {p: FluidCarrier(c, self._wall, self._potential_solver) for p, c in medium.currents.items()}
        own = {key: value for key, value in self._options.items() if not key.startswith(("potential_", "snes_"))}
        solvers = [LinearSolver(self._comm, CONVECTION[self.preset], own, self._prefix) for _ in solutes]
        self._species = [
            Species(s, self._carriers, self._wall, lin, assembly.model.cover)
            for s, lin in zip(solutes, solvers, strict=True)
        ]
        self.linear, self._doubts, self._solves = solvers[-1], Voice(), 0
        self._frozen: Vector | None = None
        self._steady: Vector = {}

    def _read_options(self, solver_parameters: SolverParameters, prefix: str) -> None:
        choice, is_frozen = Choice.of(solver_parameters, None), self._medium.frozen is not None
        self._options = _under(PREFIX, choice.overrides)
        if is_frozen:
            self._options |= flatten_parameters(without_solute_options(choice.overrides))
        self._prefix = prefix + PREFIX
        size = sum(c.space.dim() for c in self._medium.currents.values() if c.mesh.topological_dimension == 3)
        named = self._options.pop("preset", choice.preset) or ("direct" if size <= DIRECT_UP_TO else "iterative")
        self.preset = "direct" if Choice.of(named, None).preset == "direct" else "iterative"

    def _potential_solver(self) -> LinearSolver:
        given = _under("potential_", self._options)
        return LinearSolver(self._comm, POTENTIAL[self.preset], given, f"{self._prefix}potential_")

    @property
    def ksp(self) -> PETSc.KSP:
        return self.linear.ksp

    @property
    def setups(self) -> int:
        return self.linear.setups

    @property
    def krylov(self) -> LinearSolver:
        return self.linear

    @property
    def description(self) -> str:
        return "{ksp_type} with {pc_type}, for a solute on a frozen flow".format_map(self.linear.parameters)

    def expect(self, solves: int) -> None:
        """The length of a run does not change its choice of solver."""

    def require_supply(self) -> None:
        for species in self._species:
            require_supply(species.solute)

    def _initial(self) -> Vector:
        model = self._assembly.model
        functions = {name: fd.Function(model.spaces[name]) for name in model.carried}
        for species in self._species:
            species.solute.set_initial(functions)
        initial = {name: function.dat.data_ro.ravel() for name, function in functions.items()}
        self._assembly.require_finite(initial, "initial value")
        return initial

    def _frozen_fields(self) -> Vector:
        names = [f"{prefix}velocity" for prefix in self._carriers]
        names += [NORMAL_FLUX, TANGENTIAL_FLUX] * (self._medium.pores is not None)
        return {name: self._medium.frozen[name].dat.data_ro.ravel().copy() for name in names}

    def _follow(self, flow: Vector, past: Past | None) -> None:
        """Hand a flow to the carriers. A frozen one is balanced only once."""
        is_frozen, is_known = self._medium.frozen is not None, self._frozen is not None
        if is_frozen:
            flow = self._frozen = self._frozen or self._frozen_fields()
        content = {} if is_frozen else self._assembly.content(flow)
        if self._wall is not None:
            self._wall.update(flow, content)
        for carrier in self._carriers.values():
            carrier.restore(flow) if is_known else carrier.update(flow, content, past)

    def amounts(self, values: Vector) -> Vector:
        """What the nodes hold at the start of a run."""
        self._follow(values, None)
        for wall in (species.wall for species in self._species if species.wall):
            wall.make_room()
        return {r.name: r.room * values[r.name] for species in self._species for r in species.regions}

    def solve(
        self, flow: Callable[[], tuple[Vector, Vector]], pasts: Sequence[Past] = ()
    ) -> tuple[Vector, Vector, Vector]:
        """A steady solve, or a step by the first of the `pasts` whose result keeps its bounds.

        Returns the values and the residual of all the fields, and the solutes' amounts.

        Args:
            flow: Gives the flow's values and residual. Under osmosis it is called many times, and the last call counts.
            pasts: The last is backward Euler's.
        """
        initial = self._initial()
        last = pasts[-1].values if pasts else initial | self._steady
        rules: list[Past | None] = [*pasts] or [None]

        def carry() -> Carried:
            fields, forces = flow()
            while True:
                self._follow(fields, rules[0])
                if not pasts:
                    self._doubts.voice("inflow", [d for species in self._species for d in unknown_inflows(species)])
                result = reduce(or_, (species.solve(rules[0], initial, last) for species in self._species))
                if result.is_bounded or len(rules) == 1:
                    return Carried(fields, forces) | result
                del rules[0]
                self._forget_marks()

        self._forget_marks()
        result = self._with_osmosis(carry, last) if any(s.solute.osmosis for s in self._species) else carry()
        self._steady, self._solves = {} if pasts else result.values, self._solves + 1
        for species in self._species:
            self._doubts.voice(f"balance of {species.solute.name}", lost_solute(species), SolverWarning)
        # In a run, the flow and the layers take some steps to form.
        if not pasts or self._solves in (1, 3) or self._solves % 20 == 10:
            self._judge(result.values)
        return result.values, result.residual, result.content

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
        given = {key: value for key, value in self._options.items() if key.startswith("snes_")}
        balance = OsmoticBalance(respond, self._forget_marks, scale, self._comm)
        balance.solve(pressures(start), SolverOptions(FIXED_POINT, given, self._prefix))
        return results[0]

    def _judge(self, values: Vector) -> None:
        for species in self._species:
            if not self._doubts.has_voiced(topic := f"layer of {species.solute.name}"):
                self._doubts.voice(topic, unresolved_layers(species, values), ResolutionWarning)
        if self._medium.frozen is not None and self._solves == 1:
            for fluid in self._species[0].fluids:
                diffusivity = largest(fluid.fluid.diffusivity, fluid.carrier.current.mesh)
                self._doubts.voice("frozen", unsteadiness(fluid.carrier, diffusivity))
            if self._wall is not None:
                self._doubts.voice("frozen", filling_pores(self._medium, self._wall))
