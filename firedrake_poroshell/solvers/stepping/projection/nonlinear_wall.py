"""A nonlinear wall in the correction, by a modified Newton's method that most steps need take only once.

Its first iterate extrapolates the fields and the elastic forces of the earlier steps alike, and so costs no evaluation.
The tangent is renewed only when the iteration has slowed down.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from firedrake.exceptions import ConvergenceError

from ....algebra.blocks import BlockMatrix, Vector, norm, only, weighted_sum
from ....algebra.residual import Point, Residual, Step
from ....models.core.residual import Label
from ..schemes import TimeLevel

FOLLOWING = Label.FOLLOWER | Label.NONLINEAR
SETTLED, FLOOR = 0.02, 1e-8
"""The force that may stay unbalanced, as a share of the change in the elastic force over the step, plus one of all."""
SLOW, MOST_STEPS = 0.25, 40
"""The tangent is renewed if an iteration leaves over the first share of that force."""


class NonlinearWall:
    """Attributes: `origin` holds the fields at which the `tangent` was taken. A checkpoint keeps them."""

    tolerances = SETTLED, FLOOR

    def __init__(self, residual: Residual) -> None:
        assert residual.energy is not None
        self._residual, self._energy, self._moving = residual, residual.energy, residual.model.displacements
        self._fields = [name for name in residual.model.balanced if name not in residual.velocities]
        self.origin: Vector = {}
        self.tangent, self.steps, self.renewals = BlockMatrix(), 0, 0
        self._gradients: list[tuple[Vector, int, Vector]] = []

    def take_origin(self, values: Vector) -> bool:
        """Says whether that is a change."""
        if self.origin and values.get(self._moving[0]) is self.origin[self._moving[0]]:
            return False
        self.origin = only(values, self._fields)
        return True

    def linearise(self, step: float) -> BlockMatrix:
        """The symmetric part of the tangent, in matrices of its own."""
        self._residual.linearise(Point(self.origin))
        self.tangent = self._residual.jacobian(step, Label.STORED | FOLLOWING).symmetric_part()
        self.renewals, diagonal = self.renewals + 1, self.tangent.diagonal()
        self._scales = {name: np.abs(diagonal[name]) ** -0.5 for name in self._moving}
        return self.tangent

    def begin_step(self, history: Sequence[TimeLevel], step: float, rule: Step) -> None:
        version, kept = self._residual.version, self._gradients
        known = {id(values): gradient for values, then, gradient in kept if then == version}
        self._gradients = [
            (level.values, version, known.get(id(level.values)) or self._energy.gradient(level.values))
            for level in history
        ]
        # A step that is much longer than the last ones would amplify their errors.
        times = np.array([level.time - history[-1].time for level in history])
        times = times if step < 2.4 * np.diff(times).min(initial=math.inf) else times[-1:]
        shares = np.linalg.solve(np.vander(times / step).T, np.ones(len(times)))
        values, _, gradients = zip(*self._gradients[-len(times) :], strict=True)
        ahead = weighted_sum(*((share, only(v, self._fields)) for share, v in zip(shares, values, strict=True)))
        self._rule, self._ahead = rule, rule.unknowns(ahead)
        self._forces = self._residual.stored_forces(weighted_sum(*zip(shares, gradients, strict=True)), rule.length)

    def balance(
        self, w: Vector, solve: Callable[[Vector], Vector], renew: Callable[[], None], free: Callable[[Vector], Vector]
    ) -> Vector:
        """The change in the unknowns w. `solve` gives it under a further load, with the tangent in its matrix."""
        residual, rule, w = self._residual, self._rule, only(w, self._fields)
        settled, floor = self.tolerances

        def size(forces: Vector) -> float:
            return norm(
                residual.model.comm, *(self._scales[n] * f for n, f in free(only(forces, self._moving)).items())
            )

        change = weighted_sum((1, self._ahead), (-1, w))
        forces, last, is_fresh = (
            weighted_sum((1, self._forces), (1, residual(rule.point(self._ahead), FOLLOWING))),
            math.inf,
            False,
        )
        for _ in range(MOST_STEPS):
            defect, self.steps = weighted_sum((1, self.tangent @ change), (-1, forces)), self.steps + 1
            change = solve(defect)
            point = rule.point(found := weighted_sum((1, w), (1, only(change, w))))
            stored = residual(point, Label.STORED)
            forces = weighted_sum((1, stored), (1, residual(point, FOLLOWING)))
            left = size(weighted_sum((1, forces), (1, defect), (-1, self.tangent @ change)))
            if left <= settled * size(weighted_sum((1, stored), (-1, self._gradients[-1][2]))) + floor * size(stored):
                self._ahead, self._forces = found, stored
                return change
            if is_fresh := left > SLOW * last and not is_fresh:
                self.take_origin(point.values)
                renew()
            last = left
        raise ConvergenceError(
            "The wall's nonlinear equations did not converge within the scheme 'projection'. It may be buckling. Take "
            "shorter steps, or use 'bdf2'."
        )
