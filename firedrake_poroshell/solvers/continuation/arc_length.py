"""The path of equilibria through limit points and bifurcations, by Riks's method."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from firedrake.exceptions import ConvergenceError

from ...algebra.blocks import weighted_sum
from .corrector import Aim, Corrector
from .load_steps import longest_step
from .ramp import Ramp, Station
from .snapping import nudge

TURN = math.cos(math.radians(25))
"""The cosine of the most that the path may turn in a step."""
BISECTIONS, SHORTEST = 6, 1e-6
"""The halvings that locate a critical point, and the share of its longest step at which the path is lost."""


class Reached(NamedTuple):
    """A point of the path. `event` is "limit" or "bifurcation" at a critical one, and otherwise empty."""

    station: Station
    is_stable: bool
    event: str = ""


class ArcLength:
    """Lengths are those of the displacement, and of the factor times the displacement per factor so far."""

    def __init__(self, ramp: Ramp, correct: Corrector, until: float, max_step: float, switches: bool) -> None:
        self._ramp, self._correct, self._until, self._max_step, self._switches = (
            ramp,
            correct,
            until,
            max_step,
            switches,
        )
        self._moving, self._comm, self._stride, self._weight = ramp.linear.moving, ramp.linear.krylov.comm, 0.0, 0.0

    def _dot(self, a: Station, b: Station) -> float:
        return float(
            self._comm.allreduce(a.w[self._moving] @ b.w[self._moving]) + self._weight**2 * a.factor * b.factor
        )

    def _unit(self, change: Station, along: Station | None = None) -> Station:
        scale = math.copysign(self._dot(change, change) ** -0.5, 1 if along is None else self._dot(change, along))
        return Station(weighted_sum((scale, change.w)), scale * change.factor)

    def _longest(self, station: Station, heading: Station) -> float:
        return min(longest_step(self._ramp, station, heading) / 3, self._max_step / (abs(heading.factor) or 1e-300))

    def _advance(self, station: Station, heading: Station, length: float) -> tuple[Station, Station, bool, float]:
        """The next station, the heading there, its stability, and the prediction's miss as a share of the length."""
        ramp, predicted = self._ramp, station.plus(length, heading)
        normal = Station({self._moving: heading.w[self._moving]}, self._weight**2 * heading.factor)
        found = self._correct(ramp, Aim(station, predicted, length, normal=normal))
        miss, chord = found.station.plus(-1, predicted), found.station.plus(-1, station)
        if found.station.factor >= self._until * (1 - 1e-9):
            predicted = station.plus((self._until - station.factor) / chord.factor, chord)._replace(factor=self._until)
            if found.is_flipped:
                predicted.w.update(ramp.energy.moved(station.w, predicted.w[self._moving], is_near=True))
            found = self._correct(ramp, Aim(station, predicted, length))
        ramp.linearise(found.station)
        return found.station, self._unit(ramp.slope(), chord), ramp.is_stable(), self._dot(miss, miss) ** 0.5 / length

    def __iter__(self) -> Iterator[Reached]:
        ramp, station = self._ramp, self._ramp.start
        ramp.begin()
        ramp.linearise(station)
        slope, is_stable, highest = ramp.slope(), ramp.is_stable(), 0.0
        self._weight = ramp.travel(slope.w)
        if not self._weight:
            raise ValueError("The loads do not move the shell, so there is no path to follow.")
        yield Reached(station, is_stable)
        heading = self._unit(slope)
        length, halvings, has_switched = self._longest(station, heading), 0, False
        while station.factor < self._until:
            longest = self._longest(station, heading)
            length = min(length, longest)
            try:
                ahead, onward, stays_stable, miss = self._advance(station, heading, length)
                # An imperfection turns the path as sharply as a bifurcation does.
                if (
                    not has_switched
                    and length > 1e3 * SHORTEST * longest
                    and (miss > 0.3 or self._dot(onward, heading) < TURN)
                ):
                    raise ConvergenceError("The path turns sharply.")
            except ConvergenceError:
                if (length := length / 2.5) < SHORTEST * longest:
                    raise
                continue
            event = "bifurcation" * (is_stable and not stays_stable)
            event = "" if has_switched else "limit" if onward.factor * heading.factor < 0 else event
            if event and halvings < BISECTIONS:
                length, halvings, self._stride = length / 2, halvings + 1, self._stride if halvings else length
                continue
            mode = ramp.unstable_mode() if event == "bifurcation" and self._switches else None
            yield Reached(station := ahead, is_stable := stays_stable, event)
            if abs(station.factor) > highest:
                highest = abs(station.factor)
                self._weight = ramp.travel(station.plus(-1, ramp.start).w) / highest
            heading, has_switched = self._unit(onward), mode is not None
            if mode is not None:
                ramp.linear.set_drag(ramp.linear.faint_drag(mode))
                sideways = Station(nudge(ramp, station, mode), 0.0)
                heading, length, halvings = self._unit(sideways), self._dot(sideways, sideways) ** 0.5, 0
            elif event or halvings >= BISECTIONS + 2:
                length, halvings = self._stride / 2, 0
            elif halvings:
                length, halvings = length / (2 if halvings < BISECTIONS else 1), halvings + 1
            else:
                length *= min(2.0, 0.12 / max(miss, 0.01))
