"""A linear solve for some or all of a model's fields."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..parallel import anywhere, release_memory
from .assembly import Assembly
from .blocks import BlockMatrix, Vector, only, weighted_sum
from .constraints import FieldConstraints
from .guesses import EarlierSolutions
from .krylov import FieldAccuracy, KrylovSolver
from .null_modes import Candidates, NullModes
from .preconditioner_choice import preconditioning_for
from .preconditioning import Preconditioning
from .presets import Choice, SolverParameters, full_prefix
from .scaling import ScaledSystem

UNSUPPORTED = (
    "There are too few supports for this load: they leave {count} rigid motion(s) free, and the load is unbalanced "
    "({share:.1%} of it is a net force or moment). Add a support, or balance the load."
)
ENCLOSED = (
    "The fluid is enclosed and incompressible, but its inflow and outflow are unbalanced (by {share:.1%}). "
    "Open or drain a boundary, or balance the flow."
)


class Subproblem:
    """Solves `operator @ x = load` for some fields, and keeps its set-up for as long as the matrix stays the same.

    Args:
        operator: Gives the matrix for a step length, from the assembly's present matrices.
    """

    def __init__(
        self,
        assembly: Assembly,
        fields: Sequence[str],
        operator: Callable[[float], BlockMatrix],
        solver_parameters: SolverParameters,
        options_prefix: str | None,
        appctx: dict[str, Any] | None,
        preconditioning: Preconditioning | None = None,
    ) -> None:
        self.assembly, self._operator = assembly, operator
        model = assembly.model
        self.spaces = {name: model.spaces[name] for name in fields}
        self.constraints = {name: FieldConstraints(self.spaces[name], model.constraints_on(name)) for name in fields}
        self._preconditioning = preconditioning or preconditioning_for(assembly, self.spaces)
        choice = Choice.of(solver_parameters, self._preconditioning.default_preset)
        self.preset, self._appctx = choice.preset, dict(appctx or {})
        self._supplied: list[str] = []
        logging.getLogger("firedrake_poroshell").info(
            "Solving for %s with the preset %r.", ", ".join(fields), self.preset
        )
        self.krylov = KrylovSolver(
            fd.MixedFunctionSpace(list(self.spaces.values())),
            choice.parameters(self._preconditioning.options, full_prefix(options_prefix)),
            full_prefix(options_prefix),
            self._appctx,
            list(choice.overrides),
        )
        self._candidates = [
            Candidates(model.rigid_motions(), ("displacement", "velocity"), UNSUPPORTED),
            Candidates(model.constant_pressures(), ("pressure", "pore_pressure", "pore_pressure_modes"), ENCLOSED),
        ]
        self._built_for: tuple[int, float] | None = None
        self._earlier = EarlierSolutions(self.krylov.parameters["ksp_type"])
        self.setups = 0

    def prescribed(self) -> Vector:
        values = {name: item.prescribed() for name, item in self.constraints.items() if item.prescribes_values}
        self.assembly.require_finite(values, "prescribed value")
        return values

    def set_up(self, step: float) -> None:
        if self._built_for == (self.assembly.version, step):
            return
        self._built_for = None
        self._release()
        self.matrix, parameters = self._operator(step), self.krylov.parameters
        is_formed = self.preset != "iterative" or "mat_type" in parameters
        is_formed |= self._preconditioning.needs_entries(parameters)
        mat_type = self.krylov.mat_type if is_formed else None
        self.system = ScaledSystem(self.spaces, self.matrix, self.constraints, mat_type)
        self.assembly.require_finite({name: 1 / scale for name, scale in self.system.scale.items()}, "matrix")
        self.null_modes = [NullModes(self.system, candidates) for candidates in self._candidates]
        if self.preset == "iterative":
            operators = self._preconditioning.operators(self.system, step)
            self._appctx.update(operators)
            self._supplied = list(operators)
        self.krylov.set_operator(self.system.matrix)
        self.assembly.compact()
        release_memory(self.system.comm)
        self._built_for = (self.assembly.version, step)
        self.setups += 1

    def _release(self) -> None:
        """Drop the last set-up, so that it does not stand in memory beside the next."""
        self.krylov.reset()
        self._earlier.forget_matrix()
        for key in self._supplied:
            self._appctx[key] = None
        for name in ("system", "null_modes"):
            vars(self).pop(name, None)
        release_memory(self.assembly.model.comm)

    def solve(self, loads: Sequence[Vector], prescribed: Vector, step: float = 1.0) -> Vector:
        """The solution for the sum of some loads, with the given values where the fields are constrained."""
        self.set_up(step)
        loads = [*loads, weighted_sum((-1, self.matrix @ prescribed))]
        right = self.system.scaled_load(weighted_sum(*((1, only(load, self.spaces)) for load in loads)))
        for modes in self.null_modes:
            right = modes.balanced(right, loads)
        guess = self._earlier.guess(self.system, right) if anywhere(self.system.comm, right.any()) else None
        harmless = self._preconditioning.harmless_error if self.preset == "iterative" else None
        accuracy = None if harmless is None else FieldAccuracy(self._norms, harmless)
        solution = self.krylov.solve(right, guess, accuracy)
        self._earlier.add(self.system, solution)
        return weighted_sum((1, self.system.unknowns(self._without_null_modes(solution))), (1, prescribed))

    def _without_null_modes(self, values: np.ndarray) -> np.ndarray:
        for modes in self.null_modes:
            values = modes.removed(values)
        return values

    def _norms(self, values: np.ndarray) -> np.ndarray:
        values = self._without_null_modes(values)
        squares = np.array([values[part] @ values[part] for part in self.system.slices.values()])
        return np.sqrt(self.system.comm.allreduce(squares))
