"""Newton's method, by PETSc's SNES, around a linear solver that scales, checks and raises by itself."""

from typing import Protocol

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .krylov.failures import name_of
from .krylov.options import SolverOptions
from .krylov.solver import Callbacks

NEWTON = {"type": "newtonls", "rtol": 1e-10, "stol": 1e-9}


class NonlinearProblem(Protocol):
    """Equations on this rank's values. `derivative` and `correction` are those of the last `linearise`."""

    def residual(self, values: np.ndarray) -> np.ndarray: ...

    def linearise(self, values: np.ndarray) -> None: ...

    def derivative(self, direction: np.ndarray) -> np.ndarray: ...

    def correction(self, residual: np.ndarray) -> np.ndarray: ...


class _Callbacks(Callbacks):
    problem: NonlinearProblem

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self.problem.residual(x.array_r)

    def judge(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        return int(self.problem.judge(snes, steps, norms[2]))  # type: ignore[attr-defined]

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        self.problem.linearise(x.array_r)


class Newton:
    """A SNES for a number of values on this rank. It takes those of a solver's options that start with snes_.

    Args:
        is_judged: Whether its problems tell when to stop, by `judge(snes, steps, residual norm)`.
    """

    def __init__(
        self, size: int, options: SolverOptions, comm: MPI.Comm, defaults: dict[str, object], is_judged: bool = False
    ) -> None:
        self._options, self._callbacks, self._is_configured = options.take("snes_"), _Callbacks(), False
        self._options.suggest(NEWTON | defaults)
        self.snes = snes = PETSc.SNES().create(comm=comm)
        snes.setOptionsPrefix(options.prefix)
        snes.ksp.setOptionsPrefix(f"{options.prefix}newton_")
        snes.ksp.setType("preonly")
        self._jacobian = self._callbacks.serve(snes.ksp, size)
        snes.setFunction(self._callbacks.function, self._jacobian.createVecLeft())
        snes.setJacobian(self._callbacks.jacobian, self._jacobian)
        if is_judged:
            snes.setConvergenceTest(self._callbacks.judge)

    def solve(self, problem: NonlinearProblem, guess: np.ndarray, size: float = 0.0) -> np.ndarray:
        """Args: `size` is that of a residual to which `snes_rtol` applies, beside the guess's own."""
        snes, calls, solution = self.snes, self._callbacks, self._jacobian.createVecRight()
        solution.array_w[:] = guess
        calls.problem, calls.times, calls.precondition = problem, problem.derivative, problem.correction
        try:
            with self._options.inserted(solution.comm.tompi4py()):
                if not self._is_configured:
                    snes.setFromOptions()
                    self._is_configured, self._atol = True, snes.atol
                snes.atol = max(self._atol, snes.rtol * size)
                snes.solve(None, solution)
        finally:
            vars(calls).clear()
        if not snes.is_converged:
            raise ConvergenceError(
                f"The nonlinear solve did not converge: {name_of(snes.getConvergedReason(), snes.ConvergedReason)} "
                f"after {snes.its} steps of Newton's method, with residual {snes.getFunctionNorm():.3g}. "
                "Take shorter time steps or a smaller load. -snes_monitor shows each step."
            )
        return solution.array_r.copy()
