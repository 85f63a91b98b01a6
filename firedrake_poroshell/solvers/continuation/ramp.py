"""Equations that a known state solves at the factor 0, and that are the wanted ones at the factor 1."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from ...algebra.blocks import Vector, norm, only, weighted_sum, zeros
from ...algebra.residual import Step
from ...models.core.residual import Label
from ..subproblem import Subproblem
from .tangent import Tangent

Linear = TypeVar("Linear", bound=Subproblem)


class Station(NamedTuple):
    """Unknowns with their factor, or a change in both."""

    w: Vector
    factor: float

    def plus(self, amount: float, change: "Station") -> "Station":
        return Station(weighted_sum((1, self.w), (amount, change.w)), self.factor + amount * change.factor)


class Ramp(Generic[Linear]):
    """The loads, the prescribed values and the known fields all change in proportion to the factor.

    What the start leaves unbalanced with no load fades out. For an earlier equilibrium, that is the earlier load.

    Args:
        start: The unknowns at the factor 0, and in a steady solve the known fields.
    """

    def __init__(self, linear: Linear, loads: Sequence[Vector], prescribed: Vector, step: Step, start: Vector) -> None:
        self.linear, self.step, self.loads, self.residual = linear, step, loads, linear.residual
        assert linear.residual.energy is not None
        self.energy = linear.residual.energy
        self.start = Station(zeros(linear.spaces) | only(start, linear.spaces), 0.0)
        free = {name: linear.constraints[name].free_part(values) for name, values in self.start.w.items()}
        self._moves = weighted_sum((1, prescribed), (1, free), (-1, self.start.w))
        is_steady = step.length == math.inf
        self._rise = weighted_sum((1, step.known), (-1, only(start, step.known))) if is_steady else {}
        self._symmetric = self.residual.jacobian(step.length, Label.SYMMETRIC)
        self._earlier: Vector | None = None
        self._whole_factor = self.residual.load_factor

    def _step_at(self, factor: float) -> Step:
        return replace(self.step, known=weighted_sum((1, self.step.known), (factor - 1, self._rise)))

    def values(self, station: Station) -> Vector:
        return self._step_at(station.factor).point(station.w).values

    def unknowns(self, values: Vector) -> Vector:
        """Those that give some displacements."""
        if self.step.length == math.inf:
            return values
        return weighted_sum((1 / self.step.length, values), (-1 / self.step.length, only(self.step.known, values)))

    def held(self, station: Station) -> Station:
        """With the values that are prescribed at its factor."""
        constraints, given = self.linear.constraints, weighted_sum((1, self.start.w), (station.factor, self._moves))
        free = {name: constraints[name].free_part(station.w[name] - values) for name, values in given.items()}
        return Station(weighted_sum((1, given), (1, free)), station.factor)

    def travel(self, w: Vector) -> float:
        """The size of the displacement among some unknowns."""
        return norm(self.linear.krylov.comm, w[self.residual.model.displacements[0]])

    @contextmanager
    def at(self, factor: float) -> Iterator[None]:
        """A block in which the follower loads have a factor."""
        before, self.residual.load_factor = self.residual.load_factor, factor * self._whole_factor
        try:
            yield
        finally:
            self.residual.load_factor = before

    def resistance(self, station: Station) -> list[Vector]:
        """The symmetric linear terms, and the others."""
        with self.at(station.factor):
            others = self.residual(self._step_at(station.factor).point(station.w), Label.GENERAL)
        return [self._symmetric @ station.w, others]

    def rise(self, slope: Station) -> Vector:
        """The change of all the fields with the factor, in a steady solve."""
        return self._rise | slope.w

    def begin(self) -> None:
        """Needed before any factor other than 1."""
        self._earlier = weighted_sum(*((1, part) for part in self.resistance(self.start)))

    def unbalanced(self, station: Station) -> Vector:
        """−F."""
        terms = [(station.factor, load) for load in self.loads] + [(-1.0, part) for part in self.resistance(station)]
        return weighted_sum(*terms, (1 - station.factor, self._earlier or {}))

    def linearise(self, station: Station) -> None:
        self.residual.linearise(self._step_at(station.factor).point(station.w))
        self._linearised = station
        with self.at_the_tangent():
            self.linear.set_up(self.step.length)

    def at_the_tangent(self) -> AbstractContextManager[None]:
        """A block in which the linear solver keeps the matrix of the last `linearise`."""
        return self.at(self._linearised.factor)

    def respond(self, load: Vector, moves: Vector | None = None) -> Vector:
        with self.at_the_tangent():
            return self.linear.solve([load], moves or {}, self.step.length, is_checked=False)

    def slope(self) -> Station:
        """The change of the solution with the factor, at the last `linearise`."""
        station, residual = self._linearised, self.residual
        with self.at(1.0):
            follower = residual(self._step_at(station.factor).point(station.w), Label.FOLLOWER)
        with self.at_the_tangent():
            pushes = residual.jacobian(labels=Label.GENERAL) @ self._rise
        pull = weighted_sum(
            *((1, load) for load in self.loads), (-1, self._earlier or {}), (-1, follower), (-1, pushes)
        )
        return Station(self.respond(pull, self._moves), 1.0)

    def is_stable(self: "Ramp[Tangent]") -> bool:
        with self.at_the_tangent():
            return self.linear.is_stable(self.step.length)

    def unstable_mode(self: "Ramp[Tangent]") -> Vector | None:
        with self.at_the_tangent():
            return self.linear.unstable_mode(self.step.length)

    def largest_changes(self, station: Station, change: Vector) -> tuple[float, float]:
        """The strain and the rotation that a change of the unknowns adds."""
        strain, turn = self.step.per_rate * self.energy.largest_changes(self.values(station), change)
        return float(strain), float(turn)
