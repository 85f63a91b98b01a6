"""The transpose of a step of backward Euler or BDF2, as it was taken: with its guess, and any repeats."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....adjoint.carriers import Sums
from ....adjoint.terms import on_unknowns
from ....adjoint.works import Gradient
from ....algebra.blocks import Vector, dot, only, weighted_sum
from ....algebra.constraints import FieldConstraints
from ....algebra.residual import Step
from ....models.core.residual import Label
from ...taping.reverse import Reverse, minus, plus, without
from ..schemes import BackwardEuler, TimeLevel, bdf2_guess


@dataclass
class Posed:
    """A step from a history, as `posed_step` makes it, and the pulls on what it was made from.

    Attributes:
        levels: The weight of each level that counts, and its place from the end of the history.
        ahead: The factor for extrapolating the guess.
        pulls: On each level of the history.
    """

    reverse: Reverse
    history: list[TimeLevel]
    levels: list[tuple[float, int]]
    ahead: float
    ratio: float
    step: Step
    pulls: list[Sums]

    @classmethod
    def of(cls, reverse: Reverse, history: list[TimeLevel], length: float, is_second_order: bool) -> "Posed":
        residual, moving = reverse.residual, reverse.residual.model.displacements
        levels, shortened, ahead = bdf2_guess(history if is_second_order else history[-1:], length, residual)
        known = weighted_sum(*((weight, only(level.values, moving)) for weight, level in levels))
        earlier = weighted_sum(*((weight, level.unknowns(moving)) for weight, level in levels))
        residual.model.gathered("begin_step", earlier, shortened)
        ratio = length / (history[-1].time - history[-2].time) if len(levels) > 1 else 0.0
        places = [(weight, -1 - i) for i, (weight, _) in enumerate(levels)]
        return cls(reverse, history, places, ahead, ratio, Step(shortened, known, earlier), [Sums() for _ in history])

    def pull_unknowns(self, place: int, pull: Vector, weight: float = 1.0) -> None:
        """On a level's `unknowns`."""
        moving, pull = self.reverse.residual.model.displacements, weighted_sum((weight, pull))
        self.pulls[place] += Sums.of(values=without(pull, moving), w=only(pull, self.history[place].rates))

    def pull_start(self, known: Vector, earlier: Vector) -> None:
        for weight, place in self.levels:
            self.pulls[place] += Sums.of(values=weighted_sum((weight, known)))
            self.pull_unknowns(place, earlier, weight)

    def pull_equations(self, weights: Vector, reactions: Vector) -> None:
        """On the start, from the weights of F at the last `linearise`."""
        residual, length = self.reverse.residual, self.step.length
        moving, weights = residual.model.displacements, plus(weights, reactions)
        fast = residual.matrix(Label.STORING | Label.INERTIAL) @ weights
        fast = plus(fast, without(residual.rate_tangent().transpose_times(weights), moving))
        known = residual.jacobian().transposed().times(weights, moving)
        if residual.energy is not None:
            known = weighted_sum(
                (1, known), (1 / length, residual.energy.tangent.times(without(weights, moving), moving))
            )
        self.pull_start(known, weighted_sum((-1 / length, fast)))

    def pull_surplus(self, gradient: Gradient, multipliers: Vector) -> None:
        """The fluid that a level held under other data, or by a nonlinear shell's strain."""
        for weight, place in self.levels:
            level, residual = self.history[place], self.reverse.residual
            if level.content and (level.version != residual.version or residual.energy is not None):
                weights = weighted_sum((weight / self.step.length, only(multipliers, level.content)))
                values = self.reverse.of_content(gradient, level.values, weights, Label.SYMMETRIC)
                self.pulls[place] += Sums.of(values=values, content=minus(weights))

    def pull_prescribed(self, gradient: Gradient, constraints: dict[str, FieldConstraints], left: Vector) -> None:
        """A support gives a displacement, but the unknown is its rate."""
        held = {name: item for name, item in constraints.items() if item.prescribes_values and name in left}
        rates = {name: left[name] / self.step.length for name in held if name in self.step.known}
        known = {name: held[name].free_part(values) - values for name, values in rates.items()}
        self.pull_start(known, self.reverse.add_held(gradient, held, left | rates))

    def pull_trend(self, pull: float) -> None:
        """From that on `ahead`, which is cut back where the last steps' changes do not go on."""
        residual, history = self.reverse.residual, self.history
        if len(history) < 3 or not residual.velocities or not 0 < self.ahead < self.ratio * (1 - 1e-8):
            return
        name, (a, b, c) = residual.velocities[0], history[-3:]
        first, second = ((q.values[name] - p.values[name]) / (q.time - p.time) for p, q in ((a, b), (b, c)))
        shared, size = residual.model.comm.allreduce(np.array([first @ second, first @ first]))
        on_first = 1.5 * self.ratio * pull * (second - 2 * shared / size * first) / size / (b.time - a.time)
        on_second = 1.5 * self.ratio * pull * first / size / (c.time - b.time)
        for place, values in ((-3, -on_first), (-2, on_first - on_second), (-1, on_second)):
            self.pulls[place] += Sums.of(values={name: values})


class ReverseImplicit:
    def __init__(self, reverse: Reverse, scheme: BackwardEuler, is_second_order: bool) -> None:
        self._reverse, self._scheme, self.is_second_order = reverse, scheme, is_second_order

    def notes(self) -> Any:
        """Of the step that the scheme has just taken."""
        return self._scheme.solves

    def pull(self, gradient: Gradient, posed: Posed, solves: list[tuple[Vector, Vector]], adjoint: Sums) -> None:
        """Each repeat took its guess from the solve before it."""
        values, rates, reactions = (adjoint.part(part) for part in ("values", "w", "reactions"))
        for guess, w in reversed(solves):
            values, rates, reactions = self._pull_solve(gradient, posed, guess, w, values, rates, reactions), {}, {}
        history, ahead = posed.history, posed.ahead
        posed.pulls[-1] += Sums.of(values=weighted_sum((1 + ahead, values)))
        if ahead and values:
            posed.pulls[-2] += Sums.of(values=weighted_sum((-ahead, values)))
            change = plus(only(history[-1].values, values), minus(only(history[-2].values, values)))
            posed.pull_trend(dot(self._reverse.residual.model.comm, values, change))

    def _pull_solve(
        self,
        gradient: Gradient,
        posed: Posed,
        guess: Vector,
        w: Vector,
        values: Vector,
        rates: Vector,
        reactions: Vector,
    ) -> Vector:
        """Returns the pull on the guess."""
        reverse, residual, linear = self._reverse, self._reverse.residual, self._scheme.linear
        length, point, known = posed.step.length, posed.step.point(w), only(values, posed.step.known)
        residual.freeze(guess)
        residual.linearise(point)
        pull = weighted_sum((1, without(values, known)), (length, known), (1, rates))
        pull = plus(pull, reverse.of_reactions(reactions, length))
        multipliers = reverse.multipliers(linear, pull, length)
        with gradient.also(dict(residual.guess)) as on_guess:
            reverse.add_terms(gradient, point, multipliers, reactions)
        posed.pull_start(known, {})
        posed.pull_equations(multipliers, reactions)
        posed.pull_surplus(gradient, multipliers)
        if held := [name for name, item in linear.constraints.items() if item.prescribes_values]:
            left = plus(pull, residual.jacobian(length).transposed().times(multipliers, held))
            posed.pull_prescribed(gradient, linear.constraints, left)
        return on_unknowns(residual, on_guess)
