"""PETSc's linear solver, set up from options the way Firedrake's own solvers are, and made to raise on failure."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import dmhooks
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from petsctools import OptionsManager

WORKSPACE = "mat_mumps_icntl_14"
DIRECT_RESIDUAL = 1e-2
"""A thin shell can lose twelve digits of its residual to rounding. A singular matrix loses all of them."""
FIELD_SLACK = 10
"""The factor by which a single field's estimated relative error may exceed `ksp_rtol`."""
SOLVER_OPTIONS = ("ksp_", "pc_", "mat_", "fieldsplit_", "mg_", "sub_")


class FieldAccuracy(NamedTuple):
    """A function that gives the size of each field in a vector, and a relative error that any field may keep."""

    norms: Callable[[np.ndarray], np.ndarray]
    harmless: float


def _name_of(reason: int, names: type) -> str:
    return next((name for name, value in vars(names).items() if value == reason and name.isupper()), str(reason))


def _residual(matrix: PETSc.Mat, right: PETSc.Vec, solution: PETSc.Vec) -> PETSc.Vec:
    residual = right.duplicate()
    matrix.mult(solution, residual)
    residual.aypx(-1, right)
    return residual


class Context:
    """Lets a Python preconditioner find `appctx` where Firedrake's `get_appctx` looks for it."""

    transfer_manager = None

    def __init__(self, appctx: dict[str, Any]) -> None:
        self.appctx = appctx

    def split(self, fields: Sequence[Sequence[int]]) -> list["Context"]:
        return [self for _ in fields]


class KrylovSolver:
    """A KSP for matrices that are laid out like a mixed space, whose fields `fieldsplit` knows by number.

    Args:
        expected: Options that must be used. A warning lists those that the first solve left unused.
    """

    def __init__(
        self,
        space: fd.FunctionSpace,
        parameters: Mapping[str, Any],
        prefix: str,
        appctx: dict[str, Any],
        expected: Sequence[str] = (),
    ) -> None:
        self._space, self._context = space, Context(appctx)
        self.prefix = prefix
        given = {
            key.removeprefix(self.prefix): value
            for key, value in PETSc.Options().getAll().items()
            if key.startswith(self.prefix or SOLVER_OPTIONS)
        }
        self.parameters = {**parameters, **given}
        self._expected = {*expected, *(key for key in given if not key.startswith("elastic_"))} - {"mat_type"}
        self.mat_type = self.parameters.get("mat_type", "aij")
        if self.mat_type not in ("aij", "nest"):
            raise ValueError(f"mat_type must be 'aij' or 'nest', but is {self.mat_type!r}.")
        self.ksp = PETSc.KSP().create(comm=space.comm)
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.setDM(space.dm)
        self.ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        self._is_configured = self._takes_guess = False

    @contextmanager
    def _environment(self) -> Iterator[None]:
        options = OptionsManager(self.parameters, self.prefix)
        # With no prefix the manager adopts the whole command line, which is in the database already.
        options.parameters = {key: value for key, value in options.parameters.items() if key in options.to_delete}
        with options.inserted_options(), dmhooks.add_hooks(self._space.dm, self, appctx=self._context):
            yield

    def reset(self) -> None:
        """Drop the matrix and its preconditioner."""
        if self._is_configured:
            self.ksp.reset()
            self._is_configured = False

    def set_operator(self, matrix: PETSc.Mat) -> None:
        """Take a new matrix. One that was changed in place needs no call, and keeps its symbolic factorisation."""
        self.reset()
        matrix.setOptionsPrefix(self.prefix)
        self.ksp.setOperators(matrix)

    def solve(
        self, load: np.ndarray, guess: np.ndarray | None = None, accuracy: FieldAccuracy | None = None
    ) -> np.ndarray:
        """The solution. Given `accuracy`, each field is made accurate relative to itself, however small it is."""
        matrix = self.ksp.getOperators()[0]
        solution, right = matrix.createVecs()
        right.array_w[:] = load
        for _ in range(4):
            solution.array_w[:] = 0 if guess is None else guess
            self._attempt(right, solution, is_zero=guess is None)
            if self.ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED or not self._grow():
                break
        if accuracy and self.ksp.getType() != "preonly" and self.ksp.is_converged:
            self._sharpen(matrix, right, solution, accuracy)
        self._require_convergence(matrix, right, solution)
        # In parallel, petsc4py frees what Python has dropped only when asked.
        PETSc.garbage_cleanup(self._space.comm)
        return solution.array_r.copy()

    def _attempt(self, right: PETSc.Vec, solution: PETSc.Vec, is_zero: bool) -> None:
        with self._environment():
            if not self._is_configured:
                self.ksp.setFromOptions()
                self._takes_guess = self.ksp.getType() != "preonly" and self.ksp.getInitialGuessNonzero()
                self._is_configured = True
            # PETSc would apply the preconditioner once more, even to a guess of zero.
            self.ksp.setInitialGuessNonzero(self._takes_guess and not is_zero)
            try:
                self.ksp.solve(right, solution)
            except PETSc.Error as error:
                # An error in a Python preconditioner says more than PETSc's wrapper round it.
                if error.__cause__ is not None:
                    raise error.__cause__ from None
                raise
            database, prefix = PETSc.Options(), self.prefix
            unused = sorted(key for key in self._expected if not database.used(prefix + key))
        if unused and self._space.comm.rank == 0:
            warnings.warn(f"PETSc did not use these solver options: {', '.join(unused)}.", stacklevel=2)
        self._expected = set()

    def _sharpen(self, matrix: PETSc.Mat, right: PETSc.Vec, solution: PETSc.Vec, accuracy: FieldAccuracy) -> None:
        """Estimate each field's error with the preconditioner, and take more steps if one is too large.

        The Krylov method watches one norm, in which a seepage or the flow in a stiff cavity counts for nothing.
        """
        ksp, error, residual = self.ksp, solution.duplicate(), _residual(matrix, right, solution)
        with self._environment():
            ksp.pc.apply(residual, error)
        errors, sizes = accuracy.norms(error.array_r), accuracy.norms(solution.array_r)
        is_above_rounding = sizes > 1e-13 * sizes.max()
        worst = (errors[is_above_rounding] / sizes[is_above_rounding]).max(initial=0)
        rtol, steps = ksp.rtol, ksp.its
        allowed = max(FIELD_SLACK * rtol, accuracy.harmless)
        if worst > allowed and steps < ksp.max_it:
            ksp.rtol = max(allowed / worst / 1.5, rtol)
            try:
                self._attempt(residual, error, is_zero=True)
            finally:
                ksp.rtol, ksp.its = rtol, steps + ksp.its
            solution.axpy(1, error)

    def _grow(self) -> bool:
        """Give MUMPS more room for delayed pivots, if lack of it may be why the set-up failed."""
        if self.ksp.pc.getFailedReason() in (
            PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT,
            PETSc.PC.FailedReason.FACTOR_STRUCT_ZEROPIVOT,
        ):
            return False
        keys = [key for key in self.parameters if key.endswith(WORKSPACE)]
        for key in keys:
            self.parameters[key] = 4 * max(int(self.parameters[key]), 25)
        if keys:
            self.set_operator(self.ksp.getOperators()[0])
        return bool(keys)

    def _require_convergence(self, matrix: PETSc.Mat, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        ksp = self.ksp
        reason, method = ksp.getConvergedReason(), f"ksp_type {ksp.getType()}, pc_type {ksp.pc.getType()}"
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            cause = _name_of(ksp.pc.getFailedReason(), PETSc.PC.FailedReason)
            raise ConvergenceError(
                f"The linear solve failed with DIVERGED_PC_FAILED: {cause} ({method}). "
                "A zero pivot means a singular system: look for a missing boundary condition."
            )
        if reason < 0:
            name = _name_of(reason, PETSc.KSP.ConvergedReason).replace("MAX_IT", "ITS")
            raise ConvergenceError(
                f"The linear solve did not converge: {name} after {ksp.its} iterations ({method}), with residual "
                f"{ksp.getResidualNorm():.3g}. Raise ksp_max_it, or try solver_parameters='direct'."
            )
        error, size = _residual(matrix, right, solution).norm(), right.norm()
        allowed = max(DIRECT_RESIDUAL, 10 * ksp.rtol) * size
        if ksp.getType() != "preonly":
            # The scaled matrix has a norm of about 1, so an error within the tolerance leaves this much.
            allowed = max(allowed, 10 * ksp.rtol * solution.norm(), ksp.atol)
        if size > 0 and not error <= allowed:
            raise ConvergenceError(
                f"The linear solve did not converge: it left a relative residual of {error / size:.3g} ({method}). "
                "Either the system is singular, or an inexact pc_type needs a ksp_type such as gmres."
            )
