"""Backward Euler by fixed-stress iteration: flow and skeleton in turn, until they agree."""

import math
from dataclasses import dataclass
from numbers import Integral

from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Residual
from ..presets.fixed_stress_levels import AlternatingSolves, SolidPreconditioning
from .schemes import BackwardEuler
from .splitting import require_porous


@dataclass
class FixedStress:
    """The settings of the scheme "fixed_stress". `State.iterations` counts its iterations.

    Args:
        tolerance: The last iteration's change, relative to the solution, in scaled unknowns.
        max_iterations: A step that needs more raises an error.
        factor: The flow's extra storage is factor × α²/K. The iteration converges for any factor above 1/2.

    Raises:
        ValueError: If a setting is out of range.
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

    def __call__(self, residual: Residual, options: SolverOptions) -> BackwardEuler:
        pores, model = require_porous(residual, "fixed_stress"), residual.model
        if "pc_type" in options.given or options.preset == "uzawa":
            raise ValueError(
                "The scheme 'fixed_stress' is itself the preconditioner, so it takes no pc_type, nor 'uzawa'. "
                "Its two solvers have the prefixes fixed_stress_flow_ and fixed_stress_mechanics_."
            )
        is_plain, options.preset = options.preset != "iterative", "iterative"
        kind = SolidPreconditioning if pores.fills_a_volume and not is_plain else AlternatingSolves
        recipe = kind(residual, {name: model.spaces[name] for name in model.balanced}, pores, self.factor)
        krylov = {"ksp_type": "richardson" if is_plain else "gmres", "ksp_rtol": self.tolerance}
        recipe.options = {**recipe.options, **krylov, "ksp_max_it": self.max_iterations}
        return BackwardEuler(residual, options, recipe)
