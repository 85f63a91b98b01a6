"""Implicit time schemes that solve for all the fields at once."""

import math
import warnings
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ...algebra.assembly import Assembly
from ...algebra.blocks import BlockMatrix, Vector, only, weighted_sum
from ..equations import Equations
from ..equilibrium import reactions
from ..presets.recipe import Preconditioning
from ..presets.user_choice import SolverParameters

POOR_GUESS, SETTLED, MOST_REPEATS = 0.2, 0.01, 12
"""A step whose guess was off by the first share is repeated from its result, until that changes by the second."""


@dataclass
class Level:
    """The unknowns at one time.

    Attributes:
        content: The fluid that they held, with the constants of that time.
        rates: Those of the displacements, if the model has inertia.
    """

    time: float
    values: Vector
    content: Vector
    rates: Vector
    version: int = -1

    def unknowns(self, displacements: Collection[str]) -> Vector:
        """Those of an implicit step: the displacements' rates, and the other fields' values."""
        return {name: values for name, values in self.values.items() if name not in displacements} | self.rates

    def surplus(self, assembly: Assembly) -> Vector:
        """The content that the unknowns no longer account for, because a constant has changed since."""
        if self.version == assembly.version or not self.content:
            return {}
        return weighted_sum((1, self.content), (-1, assembly.content(self.values)))


@dataclass
class Outcome:
    """The unknowns after a step, the forces left on the constrained ones, the Krylov steps, and rates."""

    values: Vector
    residual: Vector
    iterations: int
    rates: Vector = field(default_factory=dict)


def implicit_operator(assembly: Assembly, step: float) -> BlockMatrix:
    """With the displacements' rates as unknowns, these terms make a symmetric matrix."""
    return step * assembly.stiffness + assembly.damping + (1 / step) * (assembly.storage + assembly.inertia)


class BackwardEuler:
    """First order. With no forcing, its energy never grows.

    Attributes:
        levels: How many earlier time levels `advance` needs. They are all that a scheme remembers.
        main: The subproblem that takes the user's options.
    """

    levels = 1

    def __init__(
        self,
        assembly: Assembly,
        solver_parameters: SolverParameters,
        options_prefix: str | None,
        appctx: dict[str, Any] | None,
        preconditioning: Preconditioning | None = None,
    ) -> None:
        self.assembly = assembly
        model, options = assembly.model, (solver_parameters, options_prefix, appctx, preconditioning)
        operator = partial(implicit_operator, assembly)
        self._equations = Equations(assembly, list(model.spaces), operator, *options, rates=model.displacements)
        self.main, self._has_warned = self._equations.linear, False

    def advance(self, history: list[Level], step: float) -> Outcome:
        """One step from `history`, which ends with the newest level. The model's data are those of the new time."""
        return self.implicit_step([(1, history[-1])], step, history[-1].values)

    def error(self) -> float:
        """The share by which the displacement is off, beyond the error of the time derivative."""
        return 0.0

    def implicit_step(self, levels: list[tuple[float, Level]], step: float, guess: Vector) -> Outcome:
        """Solve the model with every time derivative replaced by (x − start) / step, for a weighted sum of levels.

        The quasilinear terms take their coefficients from the `guess`, so that one linear solve makes the step.
        """
        assembly, moving = self.assembly, self.assembly.model.displacements
        load, start = assembly.load(), weighted_sum(*((weight, level.values) for weight, level in levels))
        surplus = [(weight / step, level.surplus(assembly)) for weight, level in levels]
        memory = weighted_sum((-1, assembly.stiffness @ start), (1 / step, assembly.storage @ start), *surplus)
        earlier = weighted_sum(*((weight, level.unknowns(moving)) for weight, level in levels))
        assembly.model.begin_step(earlier, step)
        prescribed = self.main.prescribed()
        for name in prescribed.keys() & moving:
            held = start[name] - self.main.constraints[name].free_part(start[name])
            prescribed[name] = (prescribed[name] - held) / step
        momentum = weighted_sum((1 / step, assembly.inertia @ earlier))
        for repeat in range(MOST_REPEATS + 1):
            frozen = assembly.freeze(guess)
            w = self._equations.solve([load, memory, momentum], prescribed, only(start, moving), step, earlier)
            rates = only(w, moving)
            guess = values = w | weighted_sum((1, only(start, moving)), (step, rates))
            if (miss := self._miss(frozen, values)) <= (SETTLED if repeat else POOR_GUESS):
                break
        else:
            self._warn_of_long_steps(miss)
        inertial = weighted_sum((1 / step, assembly.inertia @ w), (-1, momentum))
        residual = reactions(assembly, load, values, rates, inertial)
        return Outcome(values, residual, self.main.iterations, rates if "inertia" in assembly.kinds else {})

    def _miss(self, frozen: Vector, values: Vector) -> float:
        """The largest share by which a frozen field differs from the result."""
        comm, shares = self.assembly.model.comm, [0.0]
        for name in (name for name in frozen if name in values):
            parts = (values[name] - frozen[name], values[name], frozen[name])
            error, *sizes = (math.sqrt(comm.allreduce(float(part @ part))) for part in parts)
            shares.append(error / (max(sizes) or 1))
        return max(shares)

    def _warn_of_long_steps(self, miss: float) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The time step is too long for this flow: after {MOST_REPEATS} repeats of one step, the velocity that "
                f"carries it is still off by {miss:.0%}. Take shorter steps, or use StaticSolver for a steady flow.",
                RuntimeWarning,
                stacklevel=6,
            )


class BDF2(BackwardEuler):
    """Second order and L-stable, with steps of any length. It starts with a backward Euler step."""

    levels = 2

    def advance(self, history: list[Level], step: float) -> Outcome:
        ratio = step / (history[-1].time - history[-2].time) if len(history) > 1 else None
        # Beyond a ratio of 1 + √2 the formula amplifies errors.
        if ratio is None or ratio > 2.4:
            return super().advance(history, step)
        # Rounding in the times must not pass for a new step length, which would cost a new factorisation.
        ratio = 1.0 if abs(ratio - 1) < 1e-8 else ratio
        reach = ratio**2 / (1 + 2 * ratio)
        now, before = history[-1], history[-2]
        guess = weighted_sum((1 + ratio, now.values), (-ratio, before.values))
        return self.implicit_step([(1 + reach, now), (-reach, before)], step * (1 + ratio) / (1 + 2 * ratio), guess)
