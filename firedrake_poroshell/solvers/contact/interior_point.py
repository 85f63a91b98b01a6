"""A primal-dual interior point method for contact, with one matrix in each step."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...algebra.blocks import Vector
from .complementarity import Complementarity, Iterate
from .free_motions import FreeMotions

TO_BOUNDARY = 0.99
"""The share of the way to a zero force or slack that a step may go."""
CORRECTORS = 8
NEARNESS = 0.03
"""Pressure × gap at a start from a guess, over the typical pressure times the largest motion."""
STALLED = 1e-10
"""Steps shrink to nothing if the constraints contradict one another."""


class Guess(NamedTuple):
    """For each multiplier, a pressure or a line force and a gap, as a coarser mesh has them."""

    pressures: Vector
    gaps: Vector


def interior_point(
    problem: Complementarity, free: FreeMotions, has_correctors: bool = False, guess: Guess | None = None
) -> Iterator[Iterate]:
    """Follow the path on which pressure × gap is the same everywhere, as that product falls to zero.

    The product is one of fields, not of their coefficients, so the path does not depend on the mesh.

    Args:
        has_correctors: Whether to solve several times with each matrix, so as to need fewer of them.
    """
    area, point = problem.per_pressure * problem.per_length, problem.at_rest()
    if (start := None if guess is None else _near(problem, guess)) is None:
        if free.count:
            pressure, length = _guess_without_supports(problem)
        else:
            yield (point := problem.released(point))
            while not problem.depth(point):
                # Nothing touches, and only an inexact linear solve has left a residual.
                yield (point := problem.released(point))
            yield (point := _pushed_back(problem, point))
            pressure = problem.max(point.force / problem.per_pressure)
            length = max(problem.reach(point), problem.depth(point))
        start = pressure * length, np.maximum(point.gap, length * problem.per_length)

    share, (product, slack) = area / problem.sum(area), start
    point, stride = problem.at(point.motion, product * area / slack), 0.5
    while stride > STALLED:
        towards, total = partial(_direction, problem, point, slack), problem.sum(point.force * slack)
        if has_correctors:
            direction = _corrected(problem, towards, point.force, slack, total * share)
        else:
            # Aim nearer the path after a short step, and faster along it as the solution comes near.
            centring = min(0.5, max((1 - stride) ** 2, 0.2 * min(1, 10 * max(problem.residuals(point))) ** 0.25))
            direction = towards(centring * total * share)
        stride, slack = direction.stride, slack + direction.stride * direction.slack
        yield (point := problem.at(point.motion + stride * direction.motion, point.force + stride * direction.force))


class Direction(NamedTuple):
    """The changes in a step, and the share of them that keeps each force and slack positive."""

    motion: np.ndarray
    force: np.ndarray
    slack: np.ndarray
    stride: float


def _direction(problem: Complementarity, point: Iterate, slack: np.ndarray, target: np.ndarray) -> Direction:
    """Newton's, towards force × slack = target."""
    force = point.force
    motion, more_force = problem.step(force / (force + slack), point.unbalanced, target / force - point.gap)
    more_slack = point.gap - problem.times(motion, 0.0)[1] - slack
    stride = TO_BOUNDARY / max(problem.max(np.maximum(-more_force / force, -more_slack / slack)), TO_BOUNDARY)
    return Direction(motion, more_force, more_slack, stride)


def _corrected(
    problem: Complementarity,
    towards: Callable[[np.ndarray], Direction],
    force: np.ndarray,
    slack: np.ndarray,
    centre: np.ndarray,
) -> Direction:
    """Mehrotra's predictor and corrector, and then Gondzio's correctors. All use the same factors."""

    def products(direction: Direction, stride: float) -> np.ndarray:
        return np.asarray((force + stride * direction.force) * (slack + stride * direction.slack))

    predictor = towards(0 * centre)
    aim = centre * min(problem.sum(products(predictor, predictor.stride)) / problem.sum(centre), 1) ** 3
    target = aim - predictor.force * predictor.slack
    best = towards(target)
    for _ in range(CORRECTORS):
        if best.stride > 0.95:
            break
        # Push the products that would block a longer stride back towards the path.
        reached = products(best, min(1.3 * best.stride + 0.2, 1))
        target = target + np.maximum(np.clip(reached, aim / 10, 10 * aim) - reached, -10 * aim)
        if (trial := towards(target)).stride < 1.01 * best.stride:
            break
        best = trial
    return best


def _near(problem: Complementarity, guess: Guess) -> tuple[float, np.ndarray] | None:
    """The product pressure × gap and the slacks at a point of the path near a guess, unless nothing touches in that."""
    pressure = np.maximum(problem.of_sites(guess.pressures), 0) / problem.widths
    gap, area = problem.of_sites(guess.gaps), problem.per_pressure * problem.per_length
    travel = problem.max(np.abs(gap - problem.initial_gap / problem.per_length))
    if not (force := problem.sum(area * pressure)) * travel > 0:
        return None
    typical = problem.sum(area * pressure**2) / force
    excess = np.maximum(gap, 0) / travel - pressure / typical
    root = np.sqrt(excess**2 + 4 * NEARNESS)
    slack = np.where(excess > 0, (root + excess) / 2, 2 * NEARNESS / (root + np.abs(excess)))
    return NEARNESS * typical * travel, slack * travel * problem.per_length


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
