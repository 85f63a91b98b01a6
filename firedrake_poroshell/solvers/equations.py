"""The residual's equations for some fields. A linear solve serves if it can, and else Newton's method."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from firedrake.exceptions import ConvergenceError

from ..algebra.blocks import Vector, norm, only, weighted_sum, zeros
from ..algebra.krylov.options import SolverOptions
from ..algebra.newton import Newton
from ..algebra.residual import Point, Residual, Step
from ..models.core.residual import Label
from ..parallel import anywhere
from .presets.recipe import Preconditioning
from .subproblem import Subproblem

LEAST_INCREMENT = 1e-3
MOST_STEPS, CONTINUED_STEPS = 50, 12
"""Under continuation, a run of Newton's method that takes more than the second has started too far off."""


class Equations:
    """F = 0 in the rows of some fields, for the unknowns w of a `Step`.

    Attributes:
        linear: The solver of the equations, or of their linearisation.
    """

    def __init__(
        self,
        residual: Residual,
        fields: Sequence[str],
        options: SolverOptions,
        preconditioning: Preconditioning | None = None,
    ) -> None:
        self.residual, self._newton = residual, None
        if residual.links(fields, fields, nonlinear_only=True):
            size = sum(map(len, only(zeros(residual.model.spaces), fields).values()))
            most_steps = CONTINUED_STEPS if residual.is_continued else MOST_STEPS
            self._newton = Newton(size, options, residual.model.comm, {"max_it": most_steps})
        self.linear = Subproblem(residual, fields, options, preconditioning=preconditioning)

    def solve(
        self,
        loads: Sequence[Vector],
        prescribed: Vector,
        step: Step,
        guess: Vector | None = None,
        is_checked: bool = True,
    ) -> Vector:
        """w, with the given values where it is constrained. Newton's method starts from the `guess`, or from zero.

        Args:
            loads: The model's, and minus the symmetric terms at w = 0. Each is judged apart for its balance.
        """
        if self._newton is None:
            others = weighted_sum((-1, self.residual(Point(step.known), Label.GENERAL)))
            return self.linear.solve([*loads, others], prescribed, step.length, is_checked)
        solve_from = partial(self._by_newton, self._newton, loads, prescribed, step, is_checked)
        if step.length < math.inf:
            return solve_from(guess)
        if guess:
            with suppress(ConvergenceError):
                return solve_from(guess, is_warm=True)
        return self._continued(solve_from) if self.residual.is_continued else solve_from(None)

    def equilibrium(self, load: Vector, known: Vector, guess: Vector | None = None, is_checked: bool = True) -> Vector:
        """The steady solution under a load and the forces of the other fields."""
        return self.solve(self.loads_with(load, known), self.linear.prescribed(), Step(known=known), guess, is_checked)

    def loads_with(self, load: Vector, known: Vector) -> list[Vector]:
        return [load, weighted_sum((-1, self.residual.jacobian(labels=Label.SYMMETRIC) @ known))]

    def _continued(self, solve_from: Callable[[Vector | None], Vector]) -> Vector:
        """Bring the lagged terms in from nothing, by as few increments as Newton's method can follow."""
        residual, reached, increment = self.residual, 0.0, 1.0
        try:
            residual.continuation = 0.0
            w, steps = solve_from(None), self.linear.iterations
            while reached < 1:
                residual.continuation = tried = min(reached + increment, 1.0)
                try:
                    w, increment, reached = solve_from(w), 2 * (tried - reached), tried
                    steps = self.linear.iterations or steps
                except ConvergenceError as error:
                    if (increment := (tried - reached) / 3) < LEAST_INCREMENT:
                        raise ConvergenceError(
                            f"No steady solution was found beyond {reached:.3g} of the convection, or of the change in "
                            f"viscosity. The flow may have none, so try a TimeStepper. {error}"
                        ) from None
        finally:
            residual.continuation = 1.0
        self.linear.iterations = steps
        return w

    def _by_newton(
        self,
        newton: Newton,
        loads: Sequence[Vector],
        prescribed: Vector,
        step: Step,
        is_checked: bool,
        guess: Vector | None,
        is_warm: bool = False,
    ) -> Vector:
        linear, problem = self.linear, _Scaled(self.linear, loads, prescribed, step)
        cold, free = zeros(linear.spaces) | prescribed, only(guess or {}, linear.spaces)
        start = weighted_sum((1, cold), (1, {name: linear.constraints[name].free_part(v) for name, v in free.items()}))
        if not (is_warm and linear.is_set_up(step.length)):
            problem.linearise_at(start)
        problem.scale, linear.iterations = linear.system.scale, 0
        problem.start = start, problem.values(start)
        # A start that solves the equations already has no residual left to reduce.
        size = norm(linear.system.comm, problem.residual(problem.values(cold))) if is_warm else 0.0
        w = problem.unknowns(newton.solve(problem, problem.start[1], size))
        # The symmetric terms do no work in a null mode, and their rounding would pass for an imbalance.
        *given, _, others = problem.parts(w)
        linear.balanced([*given, others], is_checked)
        return w


class _Scaled:
    """One nonlinear solve, in the scaled unknowns of its first linearisation, so that units do not matter."""

    scale: Vector
    start: tuple[Vector, np.ndarray]

    def __init__(self, linear: Subproblem, loads: Sequence[Vector], prescribed: Vector, step: Step) -> None:
        self._linear, self._loads, self._prescribed, self._step = linear, loads, prescribed, step
        # With this added, a rate is as large as its displacement, beside which Newton's last step must be small.
        self._offset = weighted_sum((1 / step.length, only(step.known, linear.spaces)))

    def _vector(self, values: np.ndarray, power: int = 1) -> Vector:
        """In the user's units: unknowns, or with the power −1 forces."""
        return {name: values[part] * self.scale[name] ** power for name, part in self._linear.system.slices.items()}

    def _flat(self, vector: Vector, power: int = 1) -> np.ndarray:
        return np.concatenate([vector[name] / self.scale[name] ** power for name in self._linear.spaces])

    def unknowns(self, values: np.ndarray) -> Vector:
        # Rounding on the way back would pass for a new iterate, and cost a set-up.
        if not anywhere(self._linear.krylov.comm, (values != self.start[1]).any()):
            return self.start[0]
        return weighted_sum((1, self._vector(values)), (-1, self._offset))

    def values(self, w: Vector) -> np.ndarray:
        return self._flat(weighted_sum((1, w), (1, self._offset)))

    def parts(self, w: Vector) -> list[Vector]:
        """−F: the loads, the symmetric terms in the prescribed and in the free values, and the other terms."""
        residual, held = self._linear.residual, self._prescribed
        matrix = residual.jacobian(self._step.length, Label.SYMMETRIC)
        forces = matrix @ held, matrix @ weighted_sum((1, w), (-1, held)), residual(self._step.point(w), Label.GENERAL)
        return [*self._loads, *(weighted_sum((-1, part)) for part in forces)]

    def _forces(self, parts: Sequence[Vector]) -> np.ndarray:
        """What neither the constraints nor the null modes take up."""
        system, balanced = self._linear.system, self._linear.null.balanced(parts)
        return self._flat({name: balanced[part] / system.scale[name] for name, part in system.slices.items()}, -1)

    def residual(self, values: np.ndarray) -> np.ndarray:
        return -self._forces(self.parts(self.unknowns(values)))

    def linearise_at(self, w: Vector) -> None:
        self._linear.residual.linearise(self._step.point(w))
        self._linear.set_up(self._step.length)

    def linearise(self, values: np.ndarray) -> None:
        self.linearise_at(self.unknowns(values))

    def derivative(self, direction: np.ndarray) -> np.ndarray:
        return self._forces([self._linear.matrix @ self._vector(direction)])

    def correction(self, residual: np.ndarray) -> np.ndarray:
        return self._flat(self._linear.solve([self._vector(residual, -1)], {}, self._step.length, is_checked=False))
