"""The default method for contact: along the central path until the zone is nearly known, and then by active sets."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import TypeAlias

import numpy as np
from firedrake.exceptions import ConvergenceError

from ..complementarity import Complementarity, Iterate
from ..free_motions import FreeMotions
from .active_set import active_set
from .long_steps import FIRST_BARRIER, Departure, long_steps, on_path, typical_pressure
from .patches import Patches
from .short_steps import short_steps

Guesser: TypeAlias = Callable[[Complementarity], Departure | None]

CLOSING_STEPS, PATIENCE = 20, 4
"""The active set method is given up after so many steps, and from an earlier zone after so many with no progress."""
NEAR = 30
"""If it stalls within this factor of the tolerance, the path is joined again from there."""
YIELDING = 0.02
"""The share of the tolerance by which a spring gives way under the largest pull."""


def interior_point(
    problem: Complementarity,
    free: FreeMotions,
    patches: Patches | None,
    tolerance: float,
    closed: np.ndarray | None = None,
    guess: Guesser | None = None,
) -> Iterator[Iterate]:
    """Try the quickest start first. Each that does not converge gives way to a safer one.

    Args:
        closed: A guess of the closed constraints.
        guess: Makes one of the forces and gaps, if that is needed.
    """

    def closing(first: np.ndarray, patience: int, motion: np.ndarray | None = None) -> Iterator[Iterate]:
        errors = []
        for trial in islice(active_set(problem, free, first, motion, patches), CLOSING_STEPS):
            yield trial
            errors.append(max(problem.residuals(trial)))
            if errors[-1] <= tolerance:
                yield from islice(_without_pulls(problem, trial, tolerance), PATIENCE)
            if _has_stalled(errors, 1) and min(errors) < NEAR * tolerance:
                yield from islice(_rejoined(problem, trial, errors[-1]), CLOSING_STEPS)
                return
            if _has_stalled(errors, patience):
                return

    def followed(point: Iterate, departure: Departure, patience: int) -> Iterator[Iterate]:
        with suppress(ConvergenceError):
            point, first = yield from long_steps(problem, point, departure)
            yield from closing(patches.predict(point, first) if patches else first, patience, point.motion)

    if closed is not None:
        with suppress(ConvergenceError):
            yield from closing(closed, PATIENCE)
    if guess is not None and (departure := guess(problem)) is not None:
        yield from followed(problem.at_rest(), departure, 2 * PATIENCE)
    if free.count:
        point, (pressure, length) = problem.at_rest(), _guess_without_supports(problem)
        gap = np.maximum(point.gap, length * problem.per_length)
        force = pressure * length * problem.per_pressure * problem.per_length / gap
        departure = Departure(force, gap, pressure, length, 1.0)
    else:
        yield (point := problem.released(problem.at_rest()))
        while not problem.depth(point):
            # Nothing touches, and only an inexact linear solve has left a residual.
            yield (point := problem.released(point))
        yield (point := _pushed_back(problem, point))
        pressure = problem.max(point.force / problem.per_pressure)
        length = max(problem.reach(point), problem.depth(point))
        departure = Departure(point.force, point.gap, pressure, length, FIRST_BARRIER)
    yield from followed(point, departure, CLOSING_STEPS)
    slack = np.maximum(point.gap, length * problem.per_length)
    force = pressure * length * problem.per_pressure * problem.per_length / slack
    yield from short_steps(problem, problem.at(point.motion, force), slack)


def _has_stalled(errors: list[float], steps: int) -> bool:
    return min(errors[-steps:]) > min(errors[:-steps], default=np.inf) / 2


def _rejoined(problem: Complementarity, point: Iterate, error: float) -> Iterator[Iterate]:
    """Where constraints nearly repeat one another, active sets open and close them by turns. A barrier does not."""
    if pressure := typical_pressure(problem, point.force):
        # A barrier no larger than the error leaves the steps too little room.
        mean = 4 * error * pressure * problem.reach(point)
        force, slack, _ = on_path(problem, point.force, point.gap, pressure, mean)
        yield from short_steps(problem, problem.at(point.motion, force), slack)


def _without_pulls(problem: Complementarity, point: Iterate, tolerance: float) -> Iterator[Iterate]:
    """Springs take over some pulls that move the body by less than the tolerance.

    Where constraints nearly repeat one another, rigid ones would only pass such pulls to and fro.
    """
    while pull := problem.max(-point.force / problem.per_length):
        compliance = YIELDING * tolerance * problem.reach(point) / pull
        point = problem.at(point.motion, np.maximum(point.force, 0))
        motion, force = problem.step((point.force > 0) / (1 + compliance), point.unbalanced, 0 * point.gap)
        yield (point := problem.at(point.motion + motion, point.force + force))


def _pushed_back(problem: Complementarity, free: Iterate) -> Iterate:
    """The best pressure in proportion to the penetration. It tells how large the true one is."""
    trial = np.maximum(-free.gap, 0) / problem.per_length * problem.per_pressure
    none = np.zeros_like(trial)
    motion, _ = problem.step(none, -problem.times(0.0, trial)[0], none)
    if not (compliance := problem.sum(-trial * problem.times(motion, 0.0)[1])) > 0:
        raise ValueError("The body is inside an obstacle, and the obstacles and supports leave it no way out.")
    amount = problem.sum(-trial * free.gap) / compliance
    return problem.at(free.motion + amount * motion, amount * trial)


def _guess_without_supports(problem: Complementarity) -> tuple[float, float]:
    """A pressure and a length. A guess that is ten times too large costs about one step."""
    rest, area = problem.at_rest(), problem.per_pressure * problem.per_length
    depth = problem.depth(rest)
    carrying = problem.load_norm / problem.norm(problem.per_pressure)
    denting = 1e-4 * depth * problem.norm(problem.per_length) / problem.norm(problem.per_pressure)
    mean_gap = problem.sum(np.abs(rest.gap) * problem.per_pressure) / problem.sum(area)
    return max(carrying, denting), max(depth, mean_gap, 1e-4 * problem.area**0.5)
