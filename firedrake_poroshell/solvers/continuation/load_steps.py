"""A stable equilibrium, or a time step, by as few load steps as stay on one branch."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from firedrake.exceptions import ConvergenceError

from ...algebra.blocks import Vector, only, weighted_sum, zeros
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Residual, Step
from ...memory import reusing_memory
from ...models.core.residual import Label
from ...warning_classes import WarnOnce
from ..equations import Equations
from ..presets.recipe import Preconditioning
from .corrector import Aim, Corrected, Corrector
from .ramp import Ramp, Station
from .rigid_start import carried_by_supports
from .snapping import snapped
from .tangent import Tangent

STRAIN, ROTATION = 0.15, 0.8
"""The most that the prediction of a step may add."""
FINEST, OVERLOAD = 2e-3, 0.02
"""A loss of stability is located to the first share of its load. The shell then falls under the second share more."""
MOST_STEPS = 500


def longest_step(ramp: Ramp, station: Station, slope: Station) -> float:
    strain, turn = ramp.largest_changes(station, slope.w)
    return 1 / max(strain / STRAIN, turn / ROTATION, 1e-300)


def growth(found: Corrected, stride: float) -> float:
    """The factor on the next step. A prediction misses in proportion to its length."""
    by_miss, by_steps = 0.6 * stride / max(found.miss, 1e-300), (6 / max(found.steps, 1)) ** 1.5
    return float(np.clip(min(max(by_miss, 1.5 * (found.steps <= 4)), by_steps), 0.5, 4))


class LoadSteps(Equations):
    """The equations of a model that has an `Energy`.

    A step is taken back if the solution lies further from the prediction than that from the last one, or is unstable.

    Attributes:
        is_motion: Whether the unknowns are a motion, which can lose its stability.
    """

    linear: Tangent
    is_motion = True

    def __init__(
        self,
        residual: Residual,
        fields: Sequence[str],
        options: SolverOptions,
        preconditioning: Preconditioning | None = None,
    ) -> None:
        self.residual, self._warn, self._faint = residual, WarnOnce(), 0.0
        self.correct = Corrector(residual, sum(map(len, only(zeros(residual.model.spaces), fields).values())), options)
        self.linear = Tangent(residual, fields, options, preconditioning)

    def solve(
        self,
        loads: Sequence[Vector],
        prescribed: Vector,
        step: Step,
        guess: Vector | None = None,
        is_checked: bool = True,
    ) -> Vector:
        """In a steady solve the `guess` is an earlier equilibrium, with its known fields."""
        linear, first = self.linear, self.correct.steps
        with reusing_memory():
            if step.length == math.inf:
                ramp = Ramp(linear, loads, prescribed, step, carried_by_supports(linear, guess or {}, prescribed))
                is_cold = not any(name in (guess or {}) for name in linear.spaces)
                found = self._climb(ramp, "of the load" if is_cold else "of the change in the load", is_checked)
            else:
                found = self._time_step(loads, prescribed, step, guess or {}, is_checked)
        if not linear.has_fluid:
            linear.iterations = self.correct.steps - first
        return found.w

    def _time_step(
        self, loads: Sequence[Vector], prescribed: Vector, step: Step, guess: Vector, is_checked: bool
    ) -> Station:
        ramp = Ramp(self.linear, loads, prescribed, step, step.unknowns(step.newest))
        with suppress(ConvergenceError):
            predicted = Station(ramp.start.w | only(guess, self.linear.spaces), 1.0)
            # The rates of the rotations are no guide, since their frames may have flipped.
            ahead = ramp.energy.moved(step.newest, ramp.values(predicted)[self.linear.moving], is_near=True)
            predicted.w.update(ramp.unknowns(only(ahead, ramp.energy.fields[1:2])))
            found = self.correct(ramp, Aim(ramp.start, predicted)).station
            change = weighted_sum((1, found.w), (-1, ramp.start.w))
            if longest_step(ramp, ramp.start, Station(change, 1.0)) >= 1 and ramp.is_stable():
                return self._balanced(ramp, found, is_checked)
        return self._climb(ramp, "of the change in this time step", is_checked)

    def _balanced(self, ramp: Ramp, station: Station, is_checked: bool) -> Station:
        if is_checked and (self.linear.null.motions.count or self.linear.null.pressures.count):
            point = ramp.step.point(station.w)
            follower, others = (
                self.residual(point, kinds) for kinds in (Label.FOLLOWER, Label.GENERAL & ~Label.FOLLOWER)
            )
            held = weighted_sum(
                (1, station.w), (-1, {n: c.free_part(station.w[n]) for n, c in self.linear.constraints.items()})
            )
            forces = [follower, others, self.residual.jacobian(ramp.step.length, Label.SYMMETRIC) @ held]
            self.linear.balanced([*ramp.loads, *(weighted_sum((-1, part)) for part in forces)])
        return station

    def _climb(self, ramp: Ramp, words: str, is_checked: bool) -> Station:
        try:
            self.linear.set_drag(self._faint)
            station = self._in_steps(ramp, words)
            return self._balanced(ramp, self._released(ramp, station) if self._faint else station, is_checked)
        finally:
            self.linear.set_drag(0)

    def _released(self, ramp: Ramp, station: Station) -> Station:
        """Without the faint drag, unless that alone holds a buckled shell in its attitude."""
        for _ in range(2):
            station = self.correct(ramp, Aim(station, station)).station
        self.linear.set_drag(0)
        with suppress(ConvergenceError):
            return self.correct(ramp, Aim(station, station, FINEST * ramp.travel(station.w))).station
        self.linear.was_neutral = True
        return station

    def _in_steps(self, ramp: Ramp, words: str) -> Station:
        ramp.begin()
        ramp.linearise(station := ramp.start)
        slope, size, least, failure = ramp.slope(), 1.0, 0.0, ConvergenceError("The steps are too many.")
        for _ in range(MOST_STEPS):
            size, rest = min(size, longest_step(ramp, station, slope)), 1 - station.factor
            size, least = rest if rest < 1.2 * size else size, max(FINEST * station.factor, least or 1e-4 * size)
            predicted, stride = station.plus(size, slope), size * ramp.travel(slope.w)
            stride += 1e-6 * ramp.travel(station.w) + 1e-12 * ramp.linear.size / min(ramp.step.length, 1)
            try:
                if size < least / 4 and size < rest:
                    raise failure
                aim = Aim(
                    station, predicted._replace(factor=1.0) if size == rest else predicted, 2 * stride, size == rest
                )
                found = self.correct(ramp, aim)
                if found.miss > stride:
                    raise ConvergenceError("The solution jumps.")
                if self.is_motion and not ramp.is_stable():
                    raise ConvergenceError("The solution is unstable.")
                station, size = found.station, size * growth(found, stride)
            except ConvergenceError as error:
                if size > least:
                    size, failure = 0.4 * size, error
                    continue
                size = max(OVERLOAD * station.factor, least)
                found = self._fall(ramp, station, slope, min(station.factor + size, 1.0), words, error)
                station = found.station
            if station.factor == 1:
                return station
            if found.is_flipped:
                ramp.linearise(station)
            slope = ramp.slope()
        raise ConvergenceError(f"{MOST_STEPS} load steps reached only {station.factor:.1%} {words}. {failure}")

    def _fall(
        self, ramp: Ramp, station: Station, slope: Station, factor: float, words: str, cause: ConvergenceError
    ) -> Corrected:
        if isinstance(cause, ValueError) or self.linear.has_fluid or not self.is_motion:
            advice = " Take shorter time steps." * (ramp.step.length < math.inf)
            raise type(cause)(f"No solution was found beyond {station.factor:.1%} {words}. {cause}{advice}") from None
        where = self.linear.place_of(slope.w)
        try:
            found, where, self._faint = snapped(ramp, self.correct, station, slope, factor)
        except ConvergenceError as error:
            raise type(error)(
                f"The shell has a limit point at {station.factor:.2%} {words}, and gives way most near {where}. No "
                f"stable equilibrium was found beyond it. {error} StaticSolver.follow_path traces unstable ones."
            ) from None
        message = (
            f"The shell loses its stability at {station.factor:.2%} {words}, and buckles or snaps most near {where}. "
            "The result is the stable equilibrium into which it then creeps. It may have others."
        )
        self._warn(message, [message])
        return found


def equations_for(
    residual: Residual, fields: Sequence[str], options: SolverOptions, preconditioning: Preconditioning | None = None
) -> Equations:
    is_large = residual.energy is not None and residual.model.displacements[0] in fields
    return (LoadSteps if is_large else Equations)(residual, fields, options, preconditioning)
