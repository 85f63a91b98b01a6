"""Implicit time schemes that solve for all the fields at once."""

import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ...algebra.assembly import Assembly
from ...algebra.blocks import BlockMatrix, Vector, norm, only, weighted_sum
from ...algebra.constraints import FieldConstraints
from ...parallel import anywhere
from ...warning_classes import SchemeWarning
from ..contact.contact_equations import ContactEquations
from ..equations import Equations
from ..equilibrium import reactions
from ..presets.recipe import Preconditioning
from ..presets.user_choice import SolverParameters

POOR_GUESS, SETTLED, DOUBTFUL = 0.2, 0.01, 0.1
"""A step whose guess was off by the first share is repeated from its result, until that changes by the second. If the
repeats stall above the third, there is a warning."""
STALLED = 0.75
UNFELT = 1e-4
"""A change in the quasilinear forces that is below this share of the inertial ones is not worth a repeat."""


@dataclass
class Level:
    """The unknowns at one time.

    Attributes:
        content: The fluid and the solutes that they held, with the constants of that time.
        rates: Those of the displacements, if the model has inertia.
        load: That on the velocity, if the scheme needs it.
        lagged: A force that the scheme has left for the next step.
    """

    time: float
    values: Vector
    content: Vector
    rates: Vector
    version: int = -1
    load: Vector = field(default_factory=dict)
    lagged: Vector = field(default_factory=dict)

    def unknowns(self, displacements: Collection[str]) -> Vector:
        """Those of an implicit step: the displacements' rates, and the other fields' values."""
        return {name: values for name, values in self.values.items() if name not in displacements} | self.rates

    def surplus(self, assembly: Assembly) -> Vector:
        """The content that the unknowns no longer account for, because a constant has changed since."""
        if self.version == assembly.version or not self.content:
            return {}
        # An older checkpoint lacks the content of the fluid's pressure, which hardly depends on any constant.
        stored = only(self.content, assembly.model.balanced)
        return weighted_sum((1, stored), (-1, only(assembly.content(self.values), stored)))


@dataclass
class Outcome:
    """The unknowns after a step, the forces left on the constrained ones, the Krylov steps, rates, and solutes."""

    values: Vector
    residual: Vector
    iterations: int
    rates: Vector = field(default_factory=dict)
    amounts: Vector = field(default_factory=dict)
    history: np.ndarray | None = None
    """That of a contact solve."""
    load: Vector = field(default_factory=dict)
    lagged: Vector = field(default_factory=dict)


def bdf2_rule(history: list[Level], step: float) -> tuple[list[tuple[float, Level]], float, float] | None:
    """The weighted levels and the step of an implicit step of second order, and the ratio of the last two steps."""
    ratio = step / (history[-1].time - history[-2].time) if len(history) > 1 else None
    # Beyond a ratio of 1 + √2 the formula amplifies errors.
    if ratio is None or ratio > 2.4:
        return None
    # Rounding in the times must not pass for a new step length, which would cost a new factorisation.
    ratio = 1.0 if abs(ratio - 1) < 1e-8 else ratio
    reach = ratio**2 / (1 + 2 * ratio)
    return [(1 + reach, history[-1]), (-reach, history[-2])], step * (1 + ratio) / (1 + 2 * ratio), ratio


def bdf2_guess(history: list[Level], step: float, comm: MPI.Comm) -> tuple[list[tuple[float, Level]], float, float]:
    """The levels and the step of that rule, or else of backward Euler, and how many of the last changes to guess on."""
    if (rule := bdf2_rule(history, step)) is None:
        return [(1, history[-1])], step, 0.0
    levels, shortened, ratio = rule
    return levels, shortened, ratio * _trend(history, comm)


def _trend(history: list[Level], comm: MPI.Comm) -> float:
    """How far to extrapolate: fully, unless under two thirds of a step's change went on into the next.

    In a step that is long for its flow, a full extrapolation would feed an oscillation of its own.
    """
    if len(history) < 3 or "velocity" not in history[-1].values:
        return 1.0
    first, second = (
        (b.values["velocity"] - a.values["velocity"]) / (b.time - a.time) for a, b in pairwise(history[-3:])
    )
    shared, size = comm.allreduce(np.array([first @ second, first @ first]))
    return float(np.clip(1.5 * shared / size, 0, 1)) if size else 1.0


class StepLoads(NamedTuple):
    """What is known in an implicit step.

    Attributes:
        loads: The model's own, that of the earlier displacements and storage, and that of the earlier momentum.
        start: The weighted sum of the levels' values, and `earlier` that of their unknowns.
    """

    loads: list[Vector]
    start: Vector
    earlier: Vector
    prescribed: Vector


def step_loads(
    assembly: Assembly, levels: list[tuple[float, Level]], step: float, constraints: Mapping[str, FieldConstraints]
) -> StepLoads:
    moving = assembly.model.displacements
    load, start = assembly.load(), weighted_sum(*((weight, level.values) for weight, level in levels))
    surplus = [(weight / step, level.surplus(assembly)) for weight, level in levels]
    memory = weighted_sum((-1, assembly.stiffness @ start), (1 / step, assembly.storage @ start), *surplus)
    earlier = weighted_sum(*((weight, level.unknowns(moving)) for weight, level in levels))
    assembly.model.begin_step(earlier, step)
    prescribed = {name: item.prescribed() for name, item in constraints.items() if item.prescribes_values}
    assembly.require_finite(prescribed, "prescribed value")
    for name in prescribed.keys() & moving:
        held = start[name] - constraints[name].free_part(start[name])
        prescribed[name] = (prescribed[name] - held) / step
    return StepLoads([load, memory, weighted_sum((1 / step, assembly.inertia @ earlier))], start, earlier, prescribed)


def implicit_operator(assembly: Assembly, step: float) -> BlockMatrix:
    """With the displacements' rates as unknowns, these terms make a symmetric matrix."""
    return step * assembly.stiffness + assembly.damping + (1 / step) * (assembly.storage + assembly.inertia)


class BackwardEuler:
    """First order. With no forcing, its energy never grows.

    Attributes:
        levels: How many earlier time levels `advance` needs. They are all that a scheme remembers.
        main: The subproblem that takes the user's options.
    """

    levels = 1

    def __init__(
        self,
        assembly: Assembly,
        solver_parameters: SolverParameters,
        options_prefix: str | None,
        appctx: dict[str, Any] | None,
        preconditioning: Preconditioning | None = None,
    ) -> None:
        self.assembly = assembly
        model, options = assembly.model, (solver_parameters, options_prefix, appctx, preconditioning)
        operator = partial(implicit_operator, assembly)
        self._equations: Equations
        if model.unilateral:
            self._equations = ContactEquations(assembly, model.balanced, operator, *options[:3], model.displacements)
        else:
            self._equations = Equations(assembly, model.balanced, operator, *options, rates=model.displacements)
        self.main, self._has_warned = self._equations.linear, False

    def advance(self, history: list[Level], step: float) -> Outcome:
        """One step from `history`, which ends with the newest level. The model's data are those of the new time."""
        return self.implicit_step([(1, history[-1])], step, history[-1].values)

    def error(self) -> float:
        """The share by which the displacement is off, beyond the error of the time derivative."""
        return 0.0

    def implicit_step(self, levels: list[tuple[float, Level]], step: float, guess: Vector) -> Outcome:
        """Solve the model with every time derivative replaced by (x − start) / step, for a weighted sum of levels.

        The quasilinear terms take their coefficients from the `guess`, so that one linear solve makes the step.
        """
        assembly, moving = self.assembly, self.assembly.model.displacements
        (load, memory, momentum), start, earlier, prescribed = step_loads(assembly, levels, step, self.main.constraints)
        last_miss, zone = math.inf, only(levels[0][1].values, assembly.model.unilateral)
        while True:
            frozen = assembly.freeze(guess)
            w = self._equations.solve([load, memory, momentum], prescribed, only(start, moving), step, earlier | zone)
            rates, zone = only(w, moving), only(w, zone)
            values = w | weighted_sum((1, only(start, moving)), (step, rates))
            miss = self._miss(frozen, values)
            if not (POOR_GUESS if last_miss == math.inf else SETTLED) < miss < STALLED * last_miss:
                break
            if last_miss == math.inf and not self._is_felt(guess, values, w, step):
                break
            guess, last_miss = values, miss
        if last_miss < math.inf and miss > DOUBTFUL:
            self._warn_of_long_steps(miss)
        inertial = weighted_sum((1 / step, assembly.inertia @ w), (-1, momentum))
        residual = reactions(assembly, load, values, rates, inertial)
        outcome = Outcome(values, residual, self.main.iterations, rates if "inertia" in assembly.kinds else {})
        if isinstance(self._equations, ContactEquations):
            outcome.history = self._equations.iteration.history
        return outcome

    def _miss(self, frozen: Vector, values: Vector) -> float:
        """The largest share by which a frozen field differs from the result."""
        size = partial(norm, self.assembly.model.comm)
        pairs = [(frozen[name], values[name]) for name in frozen if name in values]
        return max((size(a - b) / (max(size(a), size(b)) or 1) for a, b in pairs), default=0.0)

    def _is_felt(self, guess: Vector, values: Vector, w: Vector, step: float) -> bool:
        """In a fluid at rest, the velocity is all rounding, and misses any guess."""
        assembly, size = self.assembly, partial(norm, self.assembly.model.comm)
        before = assembly.other_forces(values)
        assembly.freeze(values)
        change = weighted_sum((1, assembly.other_forces(values)), (-1, before))
        if size(*change.values()) > UNFELT * size(*assembly.inertia.times(w, change).values()) / step:
            return True
        assembly.freeze(guess)
        return False

    def _warn_of_long_steps(self, miss: float) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The time step is too long for this flow: the velocity that carries it is off by {miss:.0%}, and "
                "repeating the step does not mend that. The run stays stable, but misses the flow's quick changes. "
                "Take shorter steps, or use StaticSolver for a steady flow.",
                SchemeWarning,
                stacklevel=6,
            )


class BDF2(BackwardEuler):
    """Second order and L-stable, with steps of any length. It takes backward Euler's at the start and at impacts."""

    def __init__(self, assembly: Assembly, *options: Any) -> None:
        super().__init__(assembly, *options)
        self._may_strike = bool(assembly.model.unilateral) and "inertia" in assembly.kinds
        self.levels = 3 if assembly.has_frozen_terms or self._may_strike else 2

    def advance(self, history: list[Level], step: float) -> Outcome:
        if not self._strikes([level.values for level in history]):
            levels, shortened, ahead = bdf2_guess(history, step, self.assembly.model.comm)
            trend = [(-ahead, level.values) for _, level in levels[1:]]
            outcome = self.implicit_step(levels, shortened, weighted_sum((1 + ahead, history[-1].values), *trend))
            if len(levels) == 1 or not self._strikes([history[-1].values, outcome.values]):
                return outcome
        return super().advance(history, step)

    def _strikes(self, states: list[Vector]) -> bool:
        """Whether a constraint closes among them. BDF2 would turn that kink in the motion into a rebound."""
        if not self._may_strike:
            return False
        assert isinstance(self._equations, ContactEquations)
        closed = [np.concatenate([*self._equations.closed(values).values()]) for values in states]
        return anywhere(self.assembly.model.comm, any((after > before).any() for before, after in pairwise(closed)))
