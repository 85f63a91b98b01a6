"""The solvers inside a preconditioner."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from firedrake.petsc import PETSc

from .arrays import applied, multiply
from .formats import as_aij
from .options import default_options, names_under

# Pivoting in a saddle-point matrix outgrows MUMPS's default workspace.
DIRECT: Mapping[str, object] = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
FEWEST_RANKS, UNKNOWNS_A_RANK = 4, 10_000
"""The least ranks for a coarse factorisation, and its unknowns for each rank. More would only pass more messages."""
REDUCTION = "pc_telescope_reduction_factor"


class InnerSolverError(RuntimeError):
    """An inner solve broke down. It is raised on every rank."""


class InnerSolver:
    """A KSP whose defaults give way to the options under its prefix, and whose failure raises."""

    def __init__(self, pc: PETSc.PC, prefix: str, defaults: Mapping[str, object], event: str) -> None:
        self.prefix, self._event = prefix, PETSc.Log.Event(event)
        self.ksp = PETSc.KSP().create(comm=pc.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.incrementTabLevel(1, parent=pc)
        self.ksp.pc.incrementTabLevel(1, parent=pc)
        self._given, self.defaults = dict(defaults), dict(defaults)
        if PETSc.Options(prefix).getString("pc_type", "lu") not in ("lu", "cholesky"):
            # MUMPS has no incomplete factorisations.
            self.defaults.pop("pc_factor_mat_solver_type", None)
        self._configured = False
        self._fresh = True
        self.set_up_within: Callable[[], AbstractContextManager] = nullcontext

    def overrides(self, name: str) -> bool:
        """Whether the user has changed one of the defaults."""
        default = str(self.defaults[name])
        return bool(PETSc.Options(self.prefix).getString(name, default) != default)

    def set_operators(self, matrix: PETSc.Mat, approximation: PETSc.Mat | None = None) -> None:
        """Solve with `matrix` from now on, preconditioned from `approximation` if there is one."""
        self.ksp.setOperators(matrix, matrix if approximation is None else approximation)
        self._fresh = True
        if not self._configured:
            with default_options(self.prefix, self.defaults):
                self.ksp.setFromOptions()
            self._configured = True

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._fresh:
            # Factorisations and multigrid levels read their options only when they are built, in the first solve.
            with self._event, default_options(self.prefix, self.defaults), self.set_up_within():
                self.ksp.solve(b, x)
            self._fresh = False
        else:
            with self._event:
                self.ksp.solve(b, x)
        reason = self.ksp.getConvergedReason()
        # As in PETSc's own nested solvers, a cap on the iterations asks for an inexact solve.
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
            raise InnerSolverError(f"The inner solver -{self.prefix} failed with {name}")

    def improved(self, guess: np.ndarray, load: np.ndarray) -> np.ndarray:
        return improved(self.ksp, guess, load, self.solve)


class CoarseSolver(InnerSolver):
    """A factorisation of a small matrix, which may hold only one triangle. Among many ranks it runs on a few.

    PETSc's telescope does that. The options of the factorisation are handed on to it.
    """

    _needs_aij = False

    def set_operators(self, matrix: PETSc.Mat, approximation: PETSc.Mat | None = None) -> None:
        if not self._configured:
            database, typed = PETSc.Options(self.prefix), names_under(self.prefix)
            reduction = matrix.comm.size // max(FEWEST_RANKS, matrix.size[0] // UNKNOWNS_A_RANK)
            reduction = database.getInt(REDUCTION, reduction)
            is_narrowed = database.getString("pc_type", "telescope" * (reduction > 1)) == "telescope"
            self._needs_aij = is_narrowed or self.overrides("pc_type")
            if is_narrowed:
                own = {key: database.getString(key, "") for key in typed if key.startswith(("pc_factor_", "mat_"))}
                self.defaults = {f"telescope_{key}": value for key, value in (self._given | own).items()}
                self.defaults |= {"ksp_type": "preonly", "pc_type": "telescope", REDUCTION: max(reduction, 1)}
        super().set_operators(as_aij(matrix) if self._needs_aij else matrix, approximation)


def improved(
    ksp: PETSc.KSP, guess: np.ndarray, load: np.ndarray, solve: Callable[[PETSc.Vec, PETSc.Vec], None]
) -> np.ndarray:
    """Apply a smoother from an initial guess. Richardson takes the guess directly, which saves a matrix product."""
    matrix = ksp.getOperators()[0]
    if ksp.getType() != "richardson":
        return guess + applied(solve, matrix, load - multiply(matrix, guess))

    def sweep(source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array_w[:] = guess
        ksp.setInitialGuessNonzero(True)
        try:
            solve(source, target)
        finally:
            ksp.setInitialGuessNonzero(False)

    return applied(sweep, matrix, load)
