"""PETSc's linear solver, set up from options the way Firedrake's own solvers are, and made to raise on failure."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from ...preconditioners import surrogate
from ...preconditioners.core.base import UNBOUNDED_MINRES
from ...preconditioners.core.fields import fields_of
from ...preconditioners.core.garbage import collect
from ...preconditioners.core.internals import field_rows, with_context
from ...preconditioners.core.recall import Recall
from ...warning_classes import SolverWarning
from ..blocks import Vector
from .block_methods import BlockMethod
from .default_options import WORKSPACE
from .failures import failure_of, name_of, python_errors
from .guesses import Guess
from .options import SolverOptions, warn_of_unused

DIRECT_RESIDUAL = 1e-2
"""A thin shell can lose twelve digits of its residual to rounding. A singular matrix loses all of them."""
FIELD_SLACK = 10
"""The factor by which a single field's estimated relative error may exceed `ksp_rtol`."""
CHECK_TOLERANCE, MOST_CHECKS = 1e-3, 6
"""How far a solve for the error goes, and how many such solves there may be."""
DOUBTFUL = 1e-3
"""An error that rounding leaves in a field gives a warning up to this share, and raises beyond it."""
ROUNDING = 1e-15
"""No solver leaves a smaller residual than this share of the solution, in scaled unknowns."""
Reason = PETSc.KSP.ConvergedReason


class FieldAccuracy(NamedTuple):
    """What to watch beside the Krylov method's own norm.

    Attributes:
        names: Those of some parts of a vector.
        norms: Gives the size of each.
        harmless: The relative error that each may keep at any `ksp_rtol`.
        can_estimate: Whether the preconditioner alone turns a residual into a fair estimate of the error.
    """

    names: Sequence[str]
    norms: Callable[[np.ndarray], np.ndarray]
    harmless: np.ndarray
    can_estimate: bool


class Solved(NamedTuple):
    """A scaled load and solution, and the values of the constrained unknowns, which both leave out."""

    load: np.ndarray
    solution: np.ndarray
    prescribed: Vector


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

    @property
    def J(self) -> NoReturn:
        raise ValueError(
            "This preconditioner assembles the problem's form again, as firedrake.MassInvPC and AssembledPC do, but "
            "the package's solvers have only matrices. Solve mixed_forms(model) with Firedrake's own solver instead."
        )

    Jp = J

    def split(self, fields: Sequence[Sequence[int]]) -> list["Context"]:
        return [self for _ in fields]


class KrylovSolver:
    """A KSP for matrices that are laid out like a mixed space, whose fields `fieldsplit` knows by number.

    Attributes:
        residual: That of the last solve.
        last: That solve, while its matrix stands.
        near_null_spaces: Those of some fields, by number, for algebraic multigrid.
    """

    def __init__(
        self, space: fd.FunctionSpace, options: SolverOptions, method: BlockMethod, appctx: dict[str, Any]
    ) -> None:
        self._space, self._context, self._options, self.method = space, Context(appctx), options, method
        self.prefix, self.parameters = options.prefix, options.values
        self.mat_type = self.parameters.get("mat_type", "aij")
        if self.mat_type not in ("aij", "nest"):
            raise ValueError(f"mat_type must be 'aij' or 'nest', but is {self.mat_type!r}.")
        if self.parameters.get("ksp_type") == "minres":
            options.suggest(UNBOUNDED_MINRES)
        self.ksp = PETSc.KSP().create(comm=space.comm)
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.setDM(space.dm)
        self.ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        self._is_configured = self._has_preconditioner = self._takes_guess = False
        self.near_null_spaces: dict[int, PETSc.NullSpace] = {}
        self.last: Solved | None = None

    @contextmanager
    def _environment(self) -> Iterator[None]:
        hooks = with_context(self._space.dm, self, self._context)
        with self._options.inserted(), hooks, self._near_null_spaces_in_place():
            yield

    @contextmanager
    def _near_null_spaces_in_place(self) -> Iterator[None]:
        """A block gets its own from its index set, which other solvers on the same spaces share."""
        given, marked = self.near_null_spaces, []
        for group in [range(len(self._space)), *self.method.groups] if given else []:
            index_sets = field_rows(fd.MixedFunctionSpace([self._space[field] for field in group]))
            marked += [(rows, given[field]) for field, rows in zip(group, index_sets, strict=True) if field in given]
        for rows, space in marked:
            rows.compose("nearnullspace", space)
        try:
            yield
        finally:
            for rows, _ in marked:
                rows.compose("nearnullspace", None)

    def expect_asymmetry(self) -> None:
        """A symmetric factorisation would read only one triangle."""
        for key in [key for key, value in self.parameters.items() if key.endswith("pc_type") and value == "cholesky"]:
            self._options.overrule(key, "lu")

    def suggest(self, defaults: Mapping[str, Any]) -> None:
        """Add options, unless the user has set them."""
        self._options.suggest(defaults)

    def reset(self) -> None:
        """Drop the matrix and its preconditioner. The KSP keeps its monitors and tolerances."""
        self._context.appctx.pop(surrogate.APPCTX_KEY, None)
        self.last = None
        if self._has_preconditioner:
            self.ksp.pc.reset()
            self._has_preconditioner = False

    def set_operator(self, matrix: PETSc.Mat, approximation: PETSc.Mat | None = None) -> None:
        """Take a new matrix. One that was changed in place needs no call, and keeps its symbolic factorisation."""
        self.reset()
        approximation = matrix if approximation is None else approximation
        for operator in (matrix, approximation):
            operator.setOptionsPrefix(self.prefix)
            # This is how -ksp_view comes to name the fields.
            operator.setName(f"({self.method.fields})")
        self.ksp.setOperators(matrix, approximation)
        if self.method.is_schur:
            fields = fields_of(self._space.dm, self._context.appctx)
            self._context.appctx[surrogate.APPCTX_KEY] = approximation, fields, self.method.groups

    def keep_preconditioner_for(self, matrix: PETSc.Mat) -> None:
        """Take a new matrix that is close to the last one."""
        matrix.setOptionsPrefix(self.prefix)
        self.ksp.setOperators(matrix, self.ksp.getOperators()[1])
        self.last = None

    def solve(self, load: np.ndarray, guess: Guess | None = None, accuracy: FieldAccuracy | None = None) -> np.ndarray:
        """The solution. Given `accuracy`, each field is made accurate relative to itself, however small it is."""
        matrix = self.ksp.getOperators()[0]
        solution, right = matrix.createVecs()
        right.array_w[:] = load
        if guess is not None and guess.residual is not None and (recall := self._recall()) is not None:
            recall.begin()
            self._correct(guess, solution)
        else:
            self._solve_afresh(right, solution, guess)
        self._require_convergence(matrix, right, solution, accuracy)
        residual = _residual(matrix, right, solution)
        # With CONVERGED_ITS, the user has asked for a fixed number of steps.
        if accuracy and self.ksp.getType() != "preonly" and self.ksp.getConvergedReason() != Reason.CONVERGED_ITS:
            self._sharpen(matrix, right, solution, residual, accuracy)
        self._require_small_residual(right, residual, accuracy)
        self.residual = residual.array_r.copy()
        collect(self._space.comm)
        self.last = Solved(load, solution.array_r.copy(), {})
        return self.last.solution

    def _solve_afresh(self, right: PETSc.Vec, solution: PETSc.Vec, guess: Guess | None) -> None:
        for _ in range(4):
            solution.array_w[:] = 0 if guess is None else guess.values
            self._attempt(right, solution, is_zero=guess is None)
            if self.ksp.getConvergedReason() != Reason.DIVERGED_PCSETUP_FAILED or not self._grow():
                break

    def _recall(self) -> Recall | None:
        """That of a preconditioner that is set up, and in whose norm GMRES measures the error."""
        ksp = self.ksp
        if not (self._has_preconditioner and self._takes_guess and ksp.type == "gmres" and ksp.pc.type == "python"):
            return None
        is_error = ksp.norm_type == PETSc.KSP.NormType.PRECONDITIONED
        return getattr(ksp.pc.getPythonContext(), "recall", None) if is_error else None

    def _correct(self, guess: Guess, solution: PETSc.Vec) -> None:
        """PETSc would apply the preconditioner to the load just to learn the solution's size, which the guess tells."""
        ksp, residual, atol = self.ksp, solution.duplicate(), self.ksp.atol
        solution.array_w[:], residual.array_w[:] = guess.values, guess.residual
        ksp.atol = max(atol, ksp.rtol * solution.norm())
        try:
            self._attempt(residual, solution, is_zero=True)
            if ksp.getConvergedReason() == Reason.CONVERGED_ATOL and ksp.atol > atol:
                ksp.setConvergedReason(Reason.CONVERGED_RTOL)
        finally:
            ksp.atol = atol
        solution.array[:] += guess.values

    def precondition(self, values: np.ndarray) -> np.ndarray:
        """Apply the preconditioner of the last solve."""
        if (recall := self._recall()) is not None and (known := recall.take(values)) is not None:
            return known
        source, target = self.ksp.getOperators()[0].createVecs()
        source.array_w[:] = values
        with self._environment():
            self.ksp.pc.apply(source, target)
        return target.array_r.copy()

    def _attempt(self, right: PETSc.Vec, solution: PETSc.Vec, is_zero: bool) -> None:
        with self._environment():
            if not self._is_configured:
                # Each call would add the monitors again, and undo what the user has set on the KSP.
                self.ksp.setFromOptions()
                self._takes_guess = self.ksp.getType() != "preonly" and self.ksp.getInitialGuessNonzero()
            elif not self._has_preconditioner:
                self.ksp.pc.setFromOptions()
            self._is_configured = self._has_preconditioner = True
            # PETSc would apply the preconditioner once more, even to a guess of zero.
            self.ksp.setInitialGuessNonzero(self._takes_guess and not is_zero)
            with python_errors():
                self.ksp.solve(right, solution)
            unused = self._options.take_unused()
        warn_of_unused(unused, self._space.comm)

    def _sharpen(
        self, matrix: PETSc.Mat, right: PETSc.Vec, solution: PETSc.Vec, residual: PETSc.Vec, accuracy: FieldAccuracy
    ) -> None:
        """Estimate each field's error, and solve for it while it is too large. The residual is kept up to date.

        The Krylov method watches one norm, in which a seepage or the flow in a stiff cavity counts for nothing.
        """
        ksp, error, last_size = self.ksp, solution.duplicate(), np.inf
        allowed = np.maximum(FIELD_SLACK * ksp.rtol, accuracy.harmless)

        def excess(settled: float = DOUBTFUL) -> np.ndarray:
            """A field as small as the others' rounding counts only if it has settled to this share of itself."""
            errors, sizes = accuracy.norms(error.array_r), accuracy.norms(solution.array_r)
            sizes = sizes if sizes.any() else errors
            is_above_rounding = (sizes > 1e-13 * sizes.max()) | (errors < settled * sizes)
            return np.where(is_above_rounding, errors / allowed / np.where(is_above_rounding, sizes, 1), 0)

        worst, has_converged = np.inf, True
        for _ in range(MOST_CHECKS):
            size = residual.norm()
            if size <= ROUNDING * solution.norm() and size > last_size / 2:
                return
            last_size, last_worst, tolerance = size, worst, CHECK_TOLERANCE
            if accuracy.can_estimate:
                error.array_w[:] = self.precondition(residual.array_r)
                if (worst := excess().max()) <= 1:
                    return
                if worst > max(last_worst / FIELD_SLACK, FIELD_SLACK):
                    # Only rounding keeps a good preconditioner's correction from working.
                    break
                tolerance = 1 / worst / 1.5
            has_converged = self._solve_for_error(residual, error, tolerance)
            solution.axpy(1, error)
            _residual(matrix, right, solution).copy(residual)
            if not has_converged:
                break
            if not accuracy.can_estimate and excess().max() <= 1:
                return
        if last_size > 100 * ROUNDING * solution.norm():
            left = excess(settled=0)
            field = int(left.argmax())
            share = left[field] * allowed[field]
            problem = f"{accuracy.names[field]!r} may be off by {share:.2g} of itself ({self.method.description})."
            if share <= FIELD_SLACK * allowed[field]:
                return
            if share > DOUBTFUL or not has_converged:
                raise ConvergenceError(
                    f"The linear solve did not converge in every field: {problem} Take a better preconditioner, "
                    "raise ksp_max_it, or try solver_parameters='direct'."
                )
            warnings.warn(
                f"The linear solve could not reach its tolerance in every field: {problem}", SolverWarning, stacklevel=2
            )

    def _solve_for_error(self, residual: PETSc.Vec, error: PETSc.Vec, tolerance: float) -> bool:
        """The KSP then reports the first solve's reason, and the steps of all."""
        ksp = self.ksp
        rtol, atol, steps, reason = ksp.rtol, ksp.atol, ksp.its, ksp.getConvergedReason()
        # An absolute tolerance depends on the units, and may lie above the whole load.
        ksp.rtol, ksp.atol = max(tolerance, rtol), 0.0
        if (recall := self._recall()) is not None:
            recall.begin()
        try:
            self._attempt(residual, error, is_zero=True)
            return bool(ksp.is_converged)
        finally:
            ksp.rtol, ksp.atol, ksp.its = rtol, atol, steps + ksp.its
            ksp.setConvergedReason(reason)

    def _grow(self) -> bool:
        """Give MUMPS more room for delayed pivots, if lack of it is why the set-up failed."""
        keys = [key for key in self.parameters if key.endswith(WORKSPACE)]
        if not keys or not failure_of(self.ksp.pc).needs_workspace:
            return False
        for key in keys:
            self._options.overrule(key, 4 * max(int(self.parameters[key]), 25))
        self.set_operator(*self.ksp.getOperators())
        return True

    def _require_convergence(
        self, matrix: PETSc.Mat, right: PETSc.Vec, solution: PETSc.Vec, accuracy: FieldAccuracy | None
    ) -> None:
        ksp, method = self.ksp, self.method.description
        if (reason := ksp.getConvergedReason()) == Reason.DIVERGED_PCSETUP_FAILED:
            cause = name_of(ksp.pc.getFailedReason(), PETSc.PC.FailedReason)
            advice = failure_of(ksp.pc).advice
            # PETSc would never try the set-up again, even if memory had been freed.
            self.set_operator(*ksp.getOperators())
            raise ConvergenceError(f"The linear solve failed with DIVERGED_PC_FAILED: {cause} ({method}). {advice}")
        if reason < 0:
            name = name_of(reason, Reason).replace("MAX_IT", "ITS")
            place = _place(_residual(matrix, right, solution), accuracy)
            raise ConvergenceError(
                f"The linear solve did not converge: {name} after {ksp.its} iterations ({method}), with residual "
                f"{ksp.getResidualNorm():.3g}{place}. Raise ksp_max_it, or try solver_parameters='direct'."
            )

    def _require_small_residual(self, right: PETSc.Vec, residual: PETSc.Vec, accuracy: FieldAccuracy | None) -> None:
        ksp, error, size = self.ksp, residual.norm(), right.norm()
        allowed = max(DIRECT_RESIDUAL, 10 * ksp.rtol) * size
        if size > 0 and not error <= max(allowed, 0 if ksp.getType() == "preonly" else ksp.atol):
            raise ConvergenceError(
                f"The linear solve did not converge: it left a relative residual of {error / size:.3g}"
                f"{_place(residual, accuracy)} ({self.method.description}). "
                "Either the system is singular, or an inexact pc_type needs a ksp_type such as gmres."
            )


def _place(residual: PETSc.Vec, accuracy: FieldAccuracy | None) -> str:
    if accuracy is None or not np.isfinite(residual.norm()):
        return ""
    return f", most of it in {accuracy.names[int(accuracy.norms(residual.array_r).argmax())]!r}"
