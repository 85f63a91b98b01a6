"""The equations of some fields, with terms of every kind. A linear solve serves if it can, and else Newton's method."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from firedrake.exceptions import ConvergenceError

from ..algebra.assembly import Assembly
from ..algebra.blocks import BlockMatrix, Vector, only, weighted_sum, zeros
from ..algebra.newton import Newton
from .subproblem import Subproblem

Operator: TypeAlias = Callable[[float], BlockMatrix]
LEAST_INCREMENT = 1e-3
CONTINUED_STEPS = 12
"""A run of Newton's method that takes more has started too far off, and a shorter increment is cheaper."""


class Equations:
    """symmetric(step) w + other_forces(x) = loads, where x is w, known + step × w in the `rates`, and else known.

    Args:
        symmetric: Gives the matrix of the symmetric kinds of term, for a step length.
        options: The rest of `Subproblem`'s arguments.

    Attributes:
        linear: The solver of the equations, or of their linearisation.
    """

    def __init__(
        self, assembly: Assembly, fields: Sequence[str], symmetric: Operator, *options: Any, rates: Collection[str] = ()
    ) -> None:
        self.assembly, self._symmetric, self._rates = assembly, symmetric, rates
        self.linear = Subproblem(
            assembly, fields, lambda step: symmetric(step) + assembly.tangent.scaled_in(rates, step), *options
        )
        self._newton = None
        if self.linear.newton_options is not None:
            size = sum(map(len, zeros(self.linear.spaces).values()))
            if assembly.has_strength:
                self.linear.newton_options.suggest({"snes_max_it": CONTINUED_STEPS})
            self._newton = Newton(size, self.linear.newton_options, assembly.model.comm)

    def solve(
        self,
        loads: Sequence[Vector],
        prescribed: Vector,
        known: Vector,
        step: float = 1.0,
        guess: Vector | None = None,
        is_checked: bool = True,
    ) -> Vector:
        """w, with the given values where it is constrained. Newton's method starts from the `guess`, or from zero."""
        if self._newton is None:
            others = weighted_sum((-1, self.assembly.other_forces(known)))
            return self.linear.solve([*loads, others], prescribed, step, is_checked)
        solve_from = partial(self._by_newton, self._newton, loads, prescribed, known, step, is_checked)
        return self._continued(solve_from) if self.assembly.has_strength else solve_from(guess)

    def _continued(self, solve_from: Callable[[Vector | None], Vector]) -> Vector:
        """Bring the quasilinear terms in from nothing, by as few increments as Newton's method can follow."""
        assembly, reached, increment = self.assembly, 0.0, 1.0
        try:
            assembly.strength = 0.0
            w, steps = solve_from(None), self.linear.iterations
            while reached < 1:
                assembly.strength = min(reached + increment, 1.0)
                try:
                    w, increment, reached = solve_from(w), 2 * (assembly.strength - reached), assembly.strength
                    steps = self.linear.iterations or steps
                except ConvergenceError as error:
                    if (increment := (assembly.strength - reached) / 3) < LEAST_INCREMENT:
                        raise ConvergenceError(
                            f"No steady solution was found beyond {reached:.3g} of the convection, or of the change in "
                            f"viscosity. The flow may have none, so try a TimeStepper. {error}"
                        ) from None
        finally:
            assembly.strength = 1.0
        self.linear.iterations = steps
        return w

    def _by_newton(
        self,
        newton: Newton,
        loads: Sequence[Vector],
        prescribed: Vector,
        known: Vector,
        step: float,
        is_checked: bool,
        guess: Vector | None,
    ) -> Vector:
        linear = self.linear
        # With this added, a rate is as large as its displacement, beside which Newton's last step must be small.
        offset = weighted_sum((1 / step, only(known, self._rates)))

        def fields(shifted: Vector) -> Vector:
            return known | {name: values * (step if name in self._rates else 1) for name, values in shifted.items()}

        def parts(shifted: Vector) -> list[Vector]:
            free, matrix = weighted_sum((1, shifted), (-1, offset), (-1, prescribed)), self._symmetric(step)
            resisting = matrix @ prescribed, matrix @ free, self.assembly.other_forces(fields(shifted))
            return [*loads, *(weighted_sum((-1, forces)) for forces in resisting)]

        start = zeros(linear.spaces) | only(guess or {}, linear.spaces)
        start = {name: linear.constraints[name].free_part(values) for name, values in start.items()}
        start = weighted_sum((1, start), (1, prescribed), (1, offset))
        problem, linear.iterations = _Scaled(linear, step, fields, parts, start), 0
        solution = problem.vector(newton.solve(problem, problem.values(start)))
        # The symmetric terms do no work in a null mode, and their rounding would pass for an imbalance.
        *given, _, others = parts(solution)
        linear.balanced([*given, others], is_checked)
        return weighted_sum((1, solution), (-1, offset))


class _Scaled:
    """One nonlinear solve, in the scaled unknowns of its first linearisation, so that units do not matter."""

    def __init__(
        self,
        linear: Subproblem,
        step: float,
        fields: Callable[[Vector], Vector],
        parts: Callable[[Vector], list[Vector]],
        start: Vector,
    ) -> None:
        self._linear, self._step, self._fields, self._parts = linear, step, fields, parts
        self._linearise_at(start)
        self._scale, self._slices = linear.system.scale, linear.system.slices

    def _linearise_at(self, w: Vector) -> None:
        self._linear.assembly.linearise(self._fields(w))
        self._linear.set_up(self._step)

    def vector(self, values: np.ndarray, power: int = 1) -> Vector:
        """Unknowns in the user's units, or with the power −1 forces."""
        return {name: values[part] * self._scale[name] ** power for name, part in self._slices.items()}

    def values(self, vector: Vector, power: int = 1) -> np.ndarray:
        return np.concatenate([vector[name] / self._scale[name] ** power for name in self._slices])

    def _forces(self, parts: Sequence[Vector]) -> np.ndarray:
        """What neither the constraints nor the null modes take up."""
        system, balanced = self._linear.system, self._linear.balanced(parts, is_checked=False)
        return self.values({name: balanced[part] / system.scale[name] for name, part in self._slices.items()}, -1)

    def residual(self, values: np.ndarray) -> np.ndarray:
        return -self._forces(self._parts(self.vector(values)))

    def linearise(self, values: np.ndarray) -> None:
        self._linearise_at(self.vector(values))

    def derivative(self, direction: np.ndarray) -> np.ndarray:
        return self._forces([self._linear.matrix @ self.vector(direction)])

    def correction(self, residual: np.ndarray) -> np.ndarray:
        return self.values(self._linear.solve([self.vector(residual, -1)], {}, self._step, is_checked=False))
