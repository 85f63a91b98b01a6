"""Steps along the central path that keep each force and slack positive. They are slow, but converge from anywhere."""

from collections.abc import Iterator

import numpy as np

from ..complementarity import Complementarity, Iterate

TO_BOUNDARY = 0.99
"""The share of the way to a zero force or slack that a step may go."""
STALLED = 1e-10
"""Steps shrink to nothing if the constraints contradict one another."""


def short_steps(problem: Complementarity, point: Iterate, slack: np.ndarray) -> Iterator[Iterate]:
    """From a point with positive forces, and a positive slack for each gap.

    The product pressure × gap is one of fields, not of their coefficients, so the path does not depend on the mesh.
    """
    area = problem.per_pressure * problem.per_length
    share, stride = area / problem.sum(area), 0.5
    while stride > STALLED:
        # Aim nearer the path after a short step, and faster along it as the solution comes near.
        centring = min(0.5, max((1 - stride) ** 2, 0.2 * min(1, 10 * max(problem.residuals(point))) ** 0.25))
        force = point.force
        target = centring * problem.sum(force * slack) * share
        motion, more_force = problem.step(force / (force + slack), point.unbalanced, target / force - point.gap)
        more_slack = point.gap - problem.times(motion, 0.0)[1] - slack
        stride = TO_BOUNDARY / max(problem.max(np.maximum(-more_force / force, -more_slack / slack)), TO_BOUNDARY)
        slack = slack + stride * more_slack
        yield (point := problem.at(point.motion + stride * motion, force + stride * more_force))
