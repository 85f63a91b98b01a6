"""The package's one wrapper of PETSc's KSP. It takes `SolverOptions`, works on arrays, and raises on failure."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...internals import reseed_scotch
from ...preconditioners.core.arrays import applied
from ...preconditioners.core.base import UNBOUNDED_MINRES
from ...preconditioners.core.garbage import OwnedByPETSc
from ...preconditioners.core.recall import Recall
from ..blocks import norm
from .default_options import WORKSPACE
from .failures import failure_of, name_of
from .guesses import Guess
from .options import SolverOptions

Reason = PETSc.KSP.ConvergedReason
Operation = Callable[[np.ndarray], np.ndarray]


class Callbacks(OwnedByPETSc):
    """The context of a Python matrix and preconditioner. Give it them only during a solve, or they make a cycle."""

    times: Operation
    precondition: Operation

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.times(x.array_r)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.precondition(x.array_r)

    def serve(self, ksp: PETSc.KSP, size: int) -> PETSc.Mat:
        """Become a KSP's preconditioner, and return the matrix, for so many values on this rank."""
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self)
        return PETSc.Mat().createPython([(size, None)] * 2, self, comm=ksp.comm).setUp()


class KrylovSolver:
    """It reads its options in its first solve.

    Args:
        subject: What to call the solve in an error.
        advice: What to do about that error.

    Attributes:
        description: The method in words.
        environment: Gives whatever else the preconditioner needs while it works.
    """

    def __init__(self, options: SolverOptions, comm: MPI.Comm, subject: str, advice: str) -> None:
        self.options, self.comm, self._subject, self._advice = options, comm, subject, advice
        self.description = "{ksp_type} with {pc_type}".format_map({"pc_type": "its default pc_type"} | options.values)
        self.environment: Callable[[], AbstractContextManager] = nullcontext
        if options.values.get("ksp_type") == "minres":
            options.suggest(UNBOUNDED_MINRES)
        self.ksp = PETSc.KSP().create(comm=comm)
        self.ksp.setOptionsPrefix(options.prefix)
        self._is_configured = self.has_preconditioner = self._takes_guess = False

    @property
    def matrix(self) -> PETSc.Mat:
        return self.ksp.getOperators()[0]

    def reset(self) -> None:
        """Drop the matrix and its preconditioner. The KSP keeps its monitors and tolerances."""
        if self.has_preconditioner:
            self.ksp.pc.reset()
            self.has_preconditioner = False

    def set_operator(self, matrix: PETSc.Mat, approximation: PETSc.Mat | None = None) -> None:
        """Take a new matrix. One that was changed in place needs no call, and keeps its symbolic factorisation."""
        self.reset()
        approximation = matrix if approximation is None else approximation
        for operator in (matrix, approximation):
            operator.setOptionsPrefix(self.options.prefix)
        self.ksp.setOperators(matrix, approximation)
        self._vectors = matrix.createVecs()

    def keep_preconditioner_for(self, matrix: PETSc.Mat) -> None:
        """Take a new matrix that is close to the last one."""
        matrix.setOptionsPrefix(self.options.prefix)
        self.ksp.setOperators(matrix, self.ksp.getOperators()[1])

    def solve(
        self, load: np.ndarray, guess: Guess | None = None, locate: Callable[[np.ndarray], str] | None = None
    ) -> np.ndarray:
        """Args: `locate` says, for an error, where a failed solution leaves its residual."""
        ksp = self.ksp
        if guess is not None and guess.residual is not None and self._recall() is not None:
            solution = guess.values + self._correction(guess.residual, norm(self.comm, guess.values))
        else:
            for is_last in (False, False, False, True):
                solution = self._attempt(load, None if guess is None else guess.values)
                if ksp.getConvergedReason() != Reason.DIVERGED_PCSETUP_FAILED or is_last or not self._grow_workspace():
                    break
        if (reason := ksp.getConvergedReason()) == Reason.DIVERGED_PCSETUP_FAILED:
            cause, advice = name_of(ksp.pc.getFailedReason(), PETSc.PC.FailedReason), failure_of(ksp.pc).advice
            # PETSc would never try the set-up again, even if memory had been freed.
            self.set_operator(*ksp.getOperators())
            raise ConvergenceError(
                f"{self._subject} failed with DIVERGED_PC_FAILED: {cause} ({self.description}). {advice}"
            )
        if reason < 0:
            raise ConvergenceError(
                f"{self._subject} did not converge: {name_of(reason, Reason).replace('MAX_IT', 'ITS')} after {ksp.its} "
                f"iterations ({self.description}), with residual {ksp.getResidualNorm():.3g}"
                f"{locate(solution) if locate else ''}. {self._advice}"
            )
        return solution

    def _recall(self) -> Recall | None:
        """That of a preconditioner that is set up, and in whose norm GMRES measures the error."""
        ksp = self.ksp
        if not (self.has_preconditioner and self._takes_guess and ksp.type == "gmres" and ksp.pc.type == "python"):
            return None
        is_error = ksp.norm_type == PETSc.KSP.NormType.PRECONDITIONED
        return getattr(ksp.pc.getPythonContext(), "recall", None) if is_error else None

    def _correction(self, residual: np.ndarray, size: float) -> np.ndarray:
        """PETSc would apply the preconditioner to the load just to learn the solution's size, which the guess tells."""
        ksp, atol = self.ksp, self.ksp.atol
        correction, reason = self.solve_to(residual, ksp.rtol, wider := max(atol, ksp.rtol * size))
        ksp.setConvergedReason(Reason.CONVERGED_RTOL if reason == Reason.CONVERGED_ATOL and wider > atol else reason)
        return correction

    def solve_to(self, load: np.ndarray, rtol: float, atol: float) -> tuple[np.ndarray, int]:
        """A solution from zero to other tolerances, and PETSc's reason. It does not raise."""
        ksp, kept = self.ksp, (self.ksp.rtol, self.ksp.atol)
        ksp.rtol, ksp.atol = rtol, atol
        if (recall := self._recall()) is not None:
            recall.begin()
        try:
            return self._attempt(load, None), ksp.getConvergedReason()
        finally:
            ksp.rtol, ksp.atol = kept

    def precondition(self, values: np.ndarray) -> np.ndarray:
        """Apply the preconditioner of the last solve."""
        if (recall := self._recall()) is not None and (known := recall.take(values)) is not None:
            return known
        with self.options.inserted(self.comm), self.environment():
            return applied(self.ksp.pc.apply, self.matrix, values)

    def _attempt(self, load: np.ndarray, start: np.ndarray | None) -> np.ndarray:
        solution, right = self._vectors
        solution.array_w[:], right.array_w[:] = 0 if start is None else start, load
        with self.options.inserted(self.comm), self.environment():
            if not self._is_configured:
                # Each call would add the monitors again, and undo what the user has set on the KSP.
                self.ksp.setFromOptions()
                self._takes_guess = self.ksp.getInitialGuessNonzero()
            elif not self.has_preconditioner:
                self.ksp.pc.setFromOptions()
            if not self.has_preconditioner:
                reseed_scotch()
            self._is_configured = self.has_preconditioner = True
            # PETSc would apply the preconditioner once more, even to a guess of zero.
            self.ksp.setInitialGuessNonzero(self._takes_guess and start is not None and self.ksp.type != "preonly")
            self.ksp.solve(right, solution)
        return solution.array_r.copy()

    def _grow_workspace(self) -> bool:
        """Give MUMPS more room for delayed pivots, if lack of it is why the set-up failed."""
        keys = [key for key in self.options.values if key.endswith(WORKSPACE)]
        if not keys or not failure_of(self.ksp.pc).needs_workspace:
            return False
        for key in keys:
            self.options.overrule(key, 4 * max(int(self.options.values[key]), 25))
        self.set_operator(*self.ksp.getOperators())
        return True
