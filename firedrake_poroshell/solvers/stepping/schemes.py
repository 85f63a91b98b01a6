"""Implicit time schemes that solve for all the fields at once."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...algebra.blocks import Vector, norm, only, weighted_sum
from ...algebra.constraints import FieldConstraints
from ...algebra.krylov.options import SolverOptions
from ...algebra.krylov.solver import KrylovSolver
from ...algebra.residual import Point, Residual, Step
from ...models.core.descriptions import Shape
from ...models.core.residual import Label
from ...parallel import anywhere
from ...warning_classes import SchemeWarning, WarnOnce
from ..contact.contact_equations import ContactEquations
from ..contact.large_deformation import contact_equations_for
from ..continuation.load_steps import equations_for
from ..presets.recipe import Preconditioning

POOR_GUESS, SETTLED, WORST_MISS = 0.2, 0.01, 0.1
"""A step whose guess was off by the first share is repeated from its result, until that changes by the second. If the
repeats stall above the third, there is a warning."""
STALLED = 0.75
UNFELT = 1e-4
"""A change in the lagged forces that is below this share of the inertial ones is not worth a repeat."""


@dataclass
class TimeLevel:
    """The unknowns at one time.

    Attributes:
        content: The fluid and the solutes that they held, with the constants of that time.
        rates: Those of the displacements, if the model has inertia.
        load: That on the velocity, if the scheme needs it.
        lagged: What the scheme has left for the next step: a force on the velocity, and the fields of a wall's tangent.
        anchor: The fields of the shape of a moving domain on which the scheme keeps its matrices.
        link: Its place on pyadjoint's tape, if it has one.
    """

    time: float
    values: Vector
    content: Vector
    rates: Vector
    version: int = -1
    load: Vector = field(default_factory=dict)
    lagged: Vector = field(default_factory=dict)
    anchor: Vector = field(default_factory=dict)
    link: Any = None

    def unknowns(self, displacements: Collection[str]) -> Vector:
        """Those of an implicit step: the displacements' rates, and the other fields' values."""
        return {name: values for name, values in self.values.items() if name not in displacements} | self.rates

    def surplus(self, residual: Residual) -> Vector:
        """The content that the linear terms do not account for: an energy's, or that of a constant that has changed."""
        if (self.version == residual.version and residual.energy is None) or not self.content:
            return {}
        # An older checkpoint lacks the content of the fluid's pressure, which hardly depends on any constant.
        stored = only(self.content, residual.model.balanced)
        return weighted_sum((1, stored), (-1, only(residual.content(self.values, Label.SYMMETRIC), stored)))


@dataclass
class Outcome:
    """The unknowns after a step, the forces left on the constrained ones, the Krylov steps, rates and solutes."""

    values: Vector
    reactions: Vector
    iterations: int
    rates: Vector = field(default_factory=dict)
    amounts: Vector = field(default_factory=dict)
    history: np.ndarray | None = None
    """That of a contact solve."""
    load: Vector = field(default_factory=dict)
    lagged: Vector = field(default_factory=dict)
    anchor: Vector = field(default_factory=dict)


def bdf2_rule(history: list[TimeLevel], step: float) -> tuple[list[tuple[float, TimeLevel]], float, float] | None:
    """The weighted levels and the step of an implicit step of second order, and the ratio of the last two steps."""
    ratio = step / (history[-1].time - history[-2].time) if len(history) > 1 else None
    # Beyond a ratio of 1 + √2 the formula amplifies errors.
    if ratio is None or ratio > 2.4:
        return None
    # Rounding in the times must not pass for a new step length, which would cost a new factorisation.
    ratio = 1.0 if abs(ratio - 1) < 1e-8 else ratio
    reach = ratio**2 / (1 + 2 * ratio)
    return [(1 + reach, history[-1]), (-reach, history[-2])], step * (1 + ratio) / (1 + 2 * ratio), ratio


def bdf2_guess(
    history: list[TimeLevel], step: float, residual: Residual
) -> tuple[list[tuple[float, TimeLevel]], float, float]:
    """The levels and the step of that rule, or else of backward Euler, and the factor for extrapolating a guess."""
    if (rule := bdf2_rule(history, step)) is None:
        return [(1, history[-1])], step, 0.0
    levels, shortened, ratio = rule
    return levels, shortened, ratio * _trend(history, residual)


def _trend(history: list[TimeLevel], residual: Residual) -> float:
    """How far to extrapolate: fully, unless under two thirds of a step's change went on into the next.

    In a step that is long for its flow, a full extrapolation would feed an oscillation of its own.
    """
    if len(history) < 3 or not residual.velocities:
        return 1.0
    name = residual.velocities[0]
    first, second = ((b.values[name] - a.values[name]) / (b.time - a.time) for a, b in pairwise(history[-3:]))
    shared, size = residual.model.comm.allreduce(np.array([first @ second, first @ first]))
    return float(np.clip(1.5 * shared / size, 0, 1)) if size else 1.0


def posed_step(
    residual: Residual,
    levels: list[tuple[float, TimeLevel]],
    length: float,
    constraints: Mapping[str, FieldConstraints],
) -> tuple[list[Vector], Vector, Step]:
    """The loads, the prescribed unknowns and the `Step` from a weighted sum of time levels.

    The loads are the model's own, that of the earlier displacements and storage, and that of the earlier momentum.
    """
    moving = residual.model.displacements
    load, start = residual.load(), weighted_sum(*((weight, level.values) for weight, level in levels))
    surplus = [(weight / length, level.surplus(residual)) for weight, level in levels]
    memory = weighted_sum(
        (-1, residual.matrix(Label.ELASTIC) @ start), (1 / length, residual.matrix(Label.STORING) @ start), *surplus
    )
    earlier = weighted_sum(*((weight, level.unknowns(moving)) for weight, level in levels))
    residual.model.gathered("begin_step", earlier, length)
    prescribed = {name: item.prescribed() for name, item in constraints.items() if item.prescribes_values}
    residual.require_finite(prescribed, "prescribed value")
    for name in prescribed.keys() & moving:
        held = start[name] - constraints[name].free_part(start[name])
        prescribed[name] = (prescribed[name] - held) / length
    momentum = weighted_sum((1 / length, residual.matrix(Label.INERTIAL) @ earlier))
    return [load, memory, momentum], prescribed, Step(length, only(start, moving), earlier, levels[0][1].values)


class Scheme:
    """What a `TimeStepper` asks of one.

    Attributes:
        depth: How many earlier time levels `advance` needs. They are all that a scheme remembers.
        linear: The solver whose set-ups are counted.
        krylov: The one that takes the user's options.
    """

    depth, order = 1, 1
    linear: Any
    krylov: KrylovSolver

    def advance(self, history: list[TimeLevel], step: float) -> Outcome:
        """One step from `history`, which ends with the newest level. The model's data are those of the new time."""
        raise NotImplementedError

    def move(self, residual: Residual, shape: Shape, history: list[TimeLevel], step: float) -> None:
        """Take the shape of a moving domain on which to solve the next step."""
        residual.move(shape)

    def error(self) -> float:
        """The share by which the displacement is off, beyond the error of the time derivative."""
        return 0.0


class BackwardEuler(Scheme):
    """First order. With no forcing, its energy never grows.

    Attributes:
        solves: The guess and the unknowns of each solve in the last step.
    """

    solves: list[tuple[Vector, Vector]]

    def __init__(
        self, residual: Residual, options: SolverOptions, preconditioning: Preconditioning | None = None
    ) -> None:
        self.residual, self._warn = residual, WarnOnce()
        kind = contact_equations_for if residual.model.unilateral else equations_for
        self._equations = kind(residual, residual.model.balanced, options, preconditioning)
        self.linear, self.krylov = self._equations.linear, self._equations.linear.krylov

    def advance(self, history: list[TimeLevel], step: float) -> Outcome:
        return self.implicit_step([(1, history[-1])], step, history[-1].values)

    def implicit_step(self, levels: list[tuple[float, TimeLevel]], length: float, guess: Vector) -> Outcome:
        """Solve F = 0 with every time derivative replaced by (x − start) / length, for a weighted sum of levels.

        The lagged terms take their coefficients from the `guess`, so that one linear solve makes the step.
        """
        residual = self.residual
        loads, prescribed, step = posed_step(residual, levels, length, self.linear.constraints)
        last_miss, zone = math.inf, only(levels[0][1].values, residual.model.unilateral)
        self.solves = []
        while True:
            frozen = residual.freeze(guess)
            w = self._equations.solve(loads, prescribed, step, step.earlier | zone)
            point, zone = step.point(w), only(w, zone)
            self.solves.append((only(guess, guess if residual.reconstructions.keys() & frozen else frozen), w))
            miss = self._miss(frozen, point.values)
            if not (POOR_GUESS if last_miss == math.inf else SETTLED) < miss < STALLED * last_miss:
                break
            if last_miss == math.inf and not self._is_felt(guess, point, w, length):
                break
            guess, last_miss = point.values, miss
        if last_miss < math.inf and miss > WORST_MISS:
            message = (
                f"The time step is too long for this flow: the velocity that carries it is off by {miss:.0%}, and "
                "repeating the step does not mend that. The run stays stable, but misses the flow's quick changes. "
                "Take shorter steps, or use StaticSolver for a steady flow."
            )
            self._warn("long", [message], SchemeWarning)
        rates = only(w, step.known) if Label.INERTIAL in residual.labels else {}
        outcome = Outcome(point.values, residual.reactions(point, loads[0]), self.linear.iterations, rates)
        if isinstance(self._equations, ContactEquations):
            outcome.history = self._equations.iteration.history
        return outcome

    def _miss(self, frozen: Vector, values: Vector) -> float:
        """The largest share by which a frozen field differs from the result."""
        size = partial(norm, self.residual.model.comm)
        pairs = [(frozen[name], values[name]) for name in frozen if name in values]
        return max((size(a - b) / (max(size(a), size(b)) or 1) for a, b in pairs), default=0.0)

    def _is_felt(self, guess: Vector, point: Point, w: Vector, step: float) -> bool:
        """In a fluid at rest, the velocity is all rounding, and misses any guess."""
        residual, size = self.residual, partial(norm, self.residual.model.comm)
        before = residual(point, Label.LAGGED)
        residual.freeze(point.values)
        change = weighted_sum((1, residual(point, Label.LAGGED)), (-1, before))
        if size(*change.values()) > UNFELT * size(*residual.matrix(Label.INERTIAL).times(w, change).values()) / step:
            return True
        residual.freeze(guess)
        return False


class BDF2(BackwardEuler):
    """Second order and L-stable, with steps of any length. It takes backward Euler's at the start and at impacts."""

    order = 2

    def __init__(self, residual: Residual, options: SolverOptions) -> None:
        super().__init__(residual, options)
        self._may_strike = bool(residual.model.unilateral) and Label.INERTIAL in residual.labels
        self.depth = 3 if residual.is_frozen or self._may_strike else 2

    def advance(self, history: list[TimeLevel], step: float) -> Outcome:
        if not self._strikes([level.values for level in history]):
            levels, shortened, ahead = bdf2_guess(history, step, self.residual)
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
        return anywhere(self.residual.model.comm, any((after > before).any() for before, after in pairwise(closed)))
