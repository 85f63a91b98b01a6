"""Backward Euler by fixed-stress iteration: flow and skeleton in turn, until they agree."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from ...algebra.assembly import Assembly
from ..presets.fixed_stress_levels import AlternatingSolves, SolidPreconditioning
from ..presets.user_choice import Choice, SolverParameters
from .schemes import BackwardEuler
from .splitting import require_porous


@dataclass
class FixedStress:
    """The settings of the scheme "fixed_stress". `State.iterations` counts its iterations.

    Args:
        tolerance: The last iteration's change, relative to the solution, in scaled unknowns.
        max_iterations: A step that needs more raises an error.
        factor: The flow's extra storage is factor × α²/K. The iteration converges for any factor above 1/2.
    """

    tolerance: float = 1e-8
    max_iterations: int = 500
    factor: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, but is {self.tolerance}.")
        if not isinstance(self.max_iterations, Integral) or self.max_iterations < 1:
            raise ValueError(f"max_iterations must be a whole number of at least 1, but is {self.max_iterations!r}.")
        if not 0 <= self.factor < math.inf:
            raise ValueError(f"factor must be zero or positive, but is {self.factor}.")

    def __call__(
        self,
        assembly: Assembly,
        solver_parameters: SolverParameters,
        options_prefix: str | None,
        appctx: dict[str, Any] | None,
    ) -> BackwardEuler:
        pores, choice = require_porous(assembly, "fixed_stress"), Choice.of(solver_parameters, "direct")
        if "pc_type" in choice.overrides or choice.preset == "uzawa":
            raise ValueError(
                "The scheme 'fixed_stress' is itself the preconditioner, so it takes no pc_type, nor 'uzawa'. "
                "Its two solvers have the prefixes fixed_stress_flow_ and fixed_stress_mechanics_."
            )
        is_plain = choice.preset == "direct"
        options = {
            "preset": "iterative",
            "ksp_type": "richardson" if is_plain else "gmres",
            "ksp_rtol": self.tolerance,
            "ksp_max_it": self.max_iterations,
            **choice.overrides,
        }
        recipe = SolidPreconditioning if pores.fills_a_volume and not is_plain else AlternatingSolves
        preconditioning = recipe(
            assembly, {name: assembly.model.spaces[name] for name in assembly.model.balanced}, pores, self.factor
        )
        return BackwardEuler(assembly, options, options_prefix, appctx, preconditioning)
