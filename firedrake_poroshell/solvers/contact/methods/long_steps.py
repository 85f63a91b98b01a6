"""Full Newton steps along the central path of a contact problem, on which pressure × gap is the same everywhere.

A step may leave forces or gaps negative. It is not cut short for that, as a few constraints would then hold back all
the others. Each pair is put back on the path, and the next step is linearised there.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ..complementarity import Complementarity, Iterate

MOST_STEPS = 20
RATE = 0.1
"""By which the product falls in each step. A faster fall costs more steps on a fine mesh."""
SOFTNESS = 0.05
"""The stiffness that weighs a gap against a pressure, over the path's own at the typical pressure. It may be anything
from 0.01 to 0.1. Above that, too many gaps close at once, and are slow to open again."""
FIRST_BARRIER, LAST_BARRIER = 0.1, 1.5e-8
"""The path is joined at the first from cold. At the last, the contact zone is nearly known."""


class Departure(NamedTuple):
    """A guess from which to follow the path.

    Attributes:
        force: For each constraint, of either sign.
        gap: Likewise.
        pressure: A typical one.
        length: The largest motion.
        barrier: The product pressure × gap at which to join the path, over that of these two.
    """

    force: np.ndarray
    gap: np.ndarray
    pressure: float
    length: float
    barrier: float


def typical_pressure(problem: Complementarity, force: np.ndarray) -> float:
    """A mean over the contact zone, which the peaks at its edge hardly change."""
    pressure, area = np.maximum(force, 0) / problem.per_pressure, problem.per_pressure * problem.per_length
    return (problem.sum(area * pressure) / (problem.sum(area * np.sqrt(pressure)) or 1)) ** 2


def on_path(
    problem: Complementarity, force: np.ndarray, gap: np.ndarray, pressure: float, mean: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nearby forces and gaps for which pressure × gap is the `mean`, and the constraints that seem to be closed."""
    product = mean * problem.per_pressure * problem.per_length
    # No mesh is stiffer than its single constraints, whose scaled stiffness is 1.
    stiffness = np.minimum(SOFTNESS * pressure**2 / mean * problem.per_pressure / problem.per_length, 1)
    excess = force - stiffness * gap
    larger = (np.abs(excess) + np.sqrt(excess**2 + 4 * stiffness * product)) / 2
    force = np.where(excess > 0, larger, stiffness * product / larger)
    return force, product / force, excess > 0


def long_steps(
    problem: Complementarity, point: Iterate, departure: Departure
) -> Generator[Iterate, None, tuple[Iterate, np.ndarray]]:
    """The iterates from any point. It returns the last one, and the constraints that seem to be closed in it."""
    force, gap, pressure, length, barrier = departure
    mean = barrier * pressure * length
    for _ in range(MOST_STEPS):
        force, gap, is_closed = on_path(problem, force, gap, pressure, mean)
        if mean < LAST_BARRIER * pressure * length:
            break
        wanted = (1 + RATE) * gap - gap / force * point.force - point.gap
        motion, more_force = problem.step(force / (force + gap), point.unbalanced, wanted)
        yield (point := problem.at(point.motion + motion, point.force + more_force))
        force, gap, mean = point.force, point.gap, RATE * mean
        if problem.rigid.shape[1]:
            # With no supports, the first sizes are guesses, and may be far out.
            pressure, length = typical_pressure(problem, force) or pressure, problem.reach(point)
    return point, is_closed
