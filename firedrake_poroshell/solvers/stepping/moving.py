"""A time scheme on a domain that moves. Each step is solved on the shape that is expected at its end."""

from dataclasses import replace
from typing import Any

from ...algebra.blocks import Vector, only, weighted_sum
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Residual
from ...models.core.descriptions import Shape
from ..motion.domain import ADVICE, MovingDomain
from ..motion.extension import TangledMesh
from .projection.moving import MovingProjection
from .projection.scheme import Projection
from .schemes import Outcome, Scheme, TimeLevel, bdf2_rule

TOLERANCES = 0.01, 1e-4
"""A step whose wall misses its domain by the first share of the fluid's depth is repeated, down to the second."""


class Moving(Scheme):
    """The wall's displacement is extrapolated to second order. Its velocity and its load are implicit."""

    def __init__(self, make_scheme: Any, domain: MovingDomain, residual: Residual, options: SolverOptions) -> None:
        self._domain, self._residual = domain, residual
        self._scheme: Scheme = (MovingProjection if make_scheme is Projection else make_scheme)(residual, options)
        self.linear, self.krylov, self.order = self._scheme.linear, self._scheme.krylov, self._scheme.order
        self.depth = max(self._scheme.depth, 2)

    def advance(self, history: list[TimeLevel], step: float) -> Outcome:
        now, rule, outcomes = history[-1], bdf2_rule(history, step), list[Outcome]()
        wall, earlier, weights = [self._domain.wall or ""], [now.values], [1 / step]
        guess = only(now.values, wall)
        if rule is not None:
            (_, (reach, before)), shortened, ratio = rule
            guess = weighted_sum((1 + ratio, guess), (-ratio, only(before.values, wall)))
            if self.order == 2:
                earlier, weights = [now.values, before.values], [1 / shortened, reach / shortened]

        def solve(shape: Shape) -> Vector:
            self._scheme.move(self._residual, shape, history, step)
            outcomes.append(self._scheme.advance(history, step))
            return outcomes[-1].values

        try:
            values = self._domain.settle(solve, now.values, guess, TOLERANCES, earlier, weights)
        except TangledMesh as error:
            raise TangledMesh(
                f"{error} at t = {now.time + step:.6g}. The last good step is at t = {now.time:.6g}. {ADVICE}"
            ) from None
        return replace(outcomes[-1], values=values, iterations=sum(outcome.iterations for outcome in outcomes))
