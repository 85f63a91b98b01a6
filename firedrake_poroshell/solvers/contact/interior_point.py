"""A primal-dual interior point method for contact, with one linear solve in each step."""

from collections.abc import Iterator

import numpy as np

from .complementarity import Complementarity, Iterate
from .free_motions import FreeMotions

TO_BOUNDARY = 0.99
"""The share of the way to a zero force or slack that a step may go."""
STALLED = 1e-10
"""Steps shrink to nothing if the constraints contradict one another."""


def interior_point(problem: Complementarity, free: FreeMotions) -> Iterator[Iterate]:
    """Follow the path on which pressure × gap is the same everywhere, as that product falls to zero.

    The product is one of fields, not of their coefficients, so the path does not depend on the mesh.
    """
    point = problem.at_rest()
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

    area = problem.per_pressure * problem.per_length
    share = area / problem.sum(area)
    slack = np.maximum(point.gap, length * problem.per_length)
    point, stride = problem.at(point.motion, pressure * length * area / slack), 0.5
    while stride > STALLED:
        force = point.force
        # Aim nearer the path after a short step, and faster along it as the solution comes near.
        centring = min(0.5, max((1 - stride) ** 2, 0.2 * min(1, 10 * max(problem.residuals(point))) ** 0.25))
        target = centring * problem.sum(force * slack) * share
        motion, more_force = problem.step(force / (force + slack), point.unbalanced, target / force - point.gap)
        more_slack = point.gap - problem.times(motion, 0.0)[1] - slack
        stride = TO_BOUNDARY / max(problem.max(np.maximum(-more_force / force, -more_slack / slack)), TO_BOUNDARY)
        slack = slack + stride * more_slack
        yield (point := problem.at(point.motion + stride * motion, force + stride * more_force))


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
    return max(carrying, denting), max(depth, mean_gap, 1e-4 * problem.sum(area) ** 0.5)
