"""The primal-dual active set method for contact."""

from collections.abc import Iterator

import numpy as np

from ..complementarity import Complementarity, Iterate
from ..free_motions import FreeMotions
from .patches import Patches

WEAK_SPRING = 1e-8
"""Holds a body that too few gaps hold. A stiffer one slows the method down, and a weaker one lets the body fly off."""


def active_set(
    problem: Complementarity,
    free: FreeMotions,
    first: np.ndarray | None = None,
    motion: np.ndarray | None = None,
    patches: Patches | None = None,
) -> Iterator[Iterate]:
    """Close the gaps that press or penetrate, drop the other forces, and repeat.

    This is Newton's method for min(force, gap) = 0 in the scaled unknowns. It ends on the exact discrete solution,
    but the edge of the contact zone may move by only a cell in each step, and on a shell it need not converge.

    Args:
        first: The gaps to close first. By default they are those that penetrate at rest.
        motion: Where to begin. The nearer that is, the less rounding the first step leaves.
        patches: To predict the gaps to close in the later steps.
    """
    point = problem.at_rest()
    if motion is not None:
        point = problem.at(motion, point.force)
    active = np.zeros(len(point.gap), dtype=bool)
    tried: set[tuple[int, ...]] = set()
    spring = WEAK_SPRING
    while True:
        active, before, first = point.force > point.gap if first is None else first, active, None
        if problem.sum(active != before):
            if (mark := tuple(problem.comm.allgather(hash(active.tobytes())))) in tried:
                # Changing only the worst constraints breaks the cycle.
                offence = np.abs(point.force - point.gap) * (active != before)
                active = np.where(offence >= (1 - 1e-6) * problem.max(offence), active, before)
            tried.add(mark)
            # Two constraints that contradict one another leave huge forces, whose rounding would spoil the next step.
            point = problem.at(point.motion, np.zeros_like(point.force))
            spring = WEAK_SPRING
        elif free.count and not free.are_loaded:
            # A thin shell can be softer than the springs, and would only creep towards its solution.
            spring /= 100
        # While too few gaps are closed to hold the body, springs keep it near where it is.
        held = np.where(active, 1.0, 0.0 if free.are_stopped_by(active) else spring)
        more_motion, more_force = problem.step(held, point.unbalanced, active * -point.gap)
        yield (point := problem.at(point.motion + more_motion, point.force + active * more_force))
        if patches is not None and problem.sum((predicted := patches.predict(point, active)) != active):
            first = predicted
