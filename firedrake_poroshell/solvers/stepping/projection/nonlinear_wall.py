"""A nonlinear wall in the correction. Its tangent is renewed only when the iteration that it drives has slowed down."""

from collections.abc import Callable

import numpy as np
from firedrake.exceptions import ConvergenceError

from ....algebra.blocks import BlockMatrix, Vector, norm, only, weighted_sum
from ....algebra.residual import Point, Residual, Step
from ....models.core.residual import Label

WALL = Label.STORED | Label.FOLLOWER | Label.NONLINEAR
SETTLED, FLOOR = 1e-3, 1e-9
"""The error that is left in the wall's motion over a step, as a share of that motion plus one of its displacement."""
SLOW, MOST_STEPS = 0.25, 40
"""The tangent is renewed if a correction is above the first share of the last."""


class NonlinearWall:
    """Attributes: `origin` holds the fields at which the `tangent` was taken. A checkpoint keeps them."""

    def __init__(self, residual: Residual) -> None:
        self._residual, self._moving = residual, residual.model.displacements[0]
        self._fields = [name for name in residual.model.balanced if name not in residual.velocities]
        self.origin: Vector = {}
        self.tangent, self.steps, self.renewals = BlockMatrix(), 0, 0

    def take_origin(self, values: Vector) -> bool:
        """Says whether that is a change."""
        if self.origin and values.get(self._moving) is self.origin[self._moving]:
            return False
        self.origin = only(values, self._fields)
        return True

    def linearise(self, step: float) -> BlockMatrix:
        """The symmetric part of the tangent, in matrices of its own."""
        self._residual.linearise(Point(self.origin))
        self.tangent, self.renewals = self._residual.jacobian(step, WALL).symmetric_part(), self.renewals + 1
        return self.tangent

    def balance(self, rule: Step, w: Vector, solve: Callable[[Vector], Vector], renew: Callable[[], None]) -> Vector:
        """The change in the unknowns w. `solve` gives it under a further load, with the tangent in its matrix."""
        residual, moving, comm = self._residual, self._moving, self._residual.model.comm
        floor = FLOOR * norm(comm, rule.known[moving]) / rule.length
        change: Vector = {name: 0 * w[name] for name in self._fields}
        last, is_fresh = np.inf, False
        for _ in range(MOST_STEPS):
            point = rule.point(only(weighted_sum((1, w), (1, change)), self._fields))
            before, self.steps = change, self.steps + 1
            change = solve(weighted_sum((-1, residual(point, WALL)), (1, self.tangent @ change)))
            size, whole = (norm(comm, other + change[moving]) for other in (-before[moving], w[moving]))
            if size * (SLOW if last == np.inf else min(size / last, 1)) <= SETTLED * whole + floor:
                return change
            if size > SLOW * last and not is_fresh:
                change, size = change if size < last else before, np.inf
                self.take_origin(rule.point(weighted_sum((1, w), (1, change))).values)
                renew()
            last, is_fresh = size, size == np.inf
        raise ConvergenceError(
            "The wall's nonlinear equations did not converge within the scheme 'projection'. It may be buckling. Take "
            "shorter steps, or use 'bdf2'."
        )
