"""Implicit time schemes that solve for all the fields at once."""

from dataclasses import dataclass
from typing import Any

from .assembly import Assembly
from .blocks import BlockMatrix, Vector, only, weighted_sum
from .preconditioning import Preconditioning
from .presets import SolverParameters
from .subproblem import Subproblem


@dataclass
class Level:
    """The unknowns at one time."""

    time: float
    values: Vector


@dataclass
class Outcome:
    """The unknowns after a step, the forces left on the constrained ones, and the last solve's Krylov steps."""

    values: Vector
    residual: Vector
    iterations: int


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
        fields = list(assembly.model.spaces)
        self.main = Subproblem(
            assembly, fields, self.operator, solver_parameters, options_prefix, appctx, preconditioning
        )

    def operator(self, step: float) -> BlockMatrix:
        """With the displacements' rates as unknowns, the matrix is symmetric."""
        return step * self.assembly.stiffness + self.assembly.damping + (1 / step) * self.assembly.storage

    def advance(self, history: list[Level], step: float) -> Outcome:
        """One step from `history`, which ends with the newest level. The model's data are those of the new time."""
        return self.implicit_step(history[-1].values, step)

    def implicit_step(self, start: Vector, step: float) -> Outcome:
        """Solve the model with every time derivative replaced by (x − start) / step."""
        assembly, moving = self.assembly, self.assembly.model.displacements
        load = assembly.load()
        memory = weighted_sum((-1, assembly.stiffness @ start), (1 / step, assembly.storage @ start))
        prescribed = self.main.prescribed()
        for name in prescribed.keys() & moving:
            held = start[name] - self.main.constraints[name].free_part(start[name])
            prescribed[name] = (prescribed[name] - held) / step
        rates = self.main.solve([load, memory], prescribed, step)
        values = rates | weighted_sum((1, only(start, moving)), (step, only(rates, moving)))
        damping = assembly.damping.times(rates, moving)
        residual = weighted_sum((1, assembly.stiffness @ values), (1, damping), (-1, load))
        return Outcome(values, residual, self.main.krylov.ksp.getIterationNumber())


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
        start = weighted_sum((1 + reach, history[-1].values), (-reach, history[-2].values))
        return self.implicit_step(start, step * (1 + ratio) / (1 + 2 * ratio))
