"""Newton's method, by PETSc's SNES, around a linear solver that scales, checks and raises by itself."""

from typing import Protocol

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..preconditioners.core.garbage import OwnedByPETSc
from .krylov.failures import name_of, python_errors
from .krylov.options import SolverOptions, warn_of_unused


class NonlinearProblem(Protocol):
    """Equations on this rank's values. `derivative` and `correction` are those of the last `linearise`."""

    def residual(self, values: np.ndarray) -> np.ndarray: ...

    def linearise(self, values: np.ndarray) -> None: ...

    def derivative(self, direction: np.ndarray) -> np.ndarray: ...

    def correction(self, residual: np.ndarray) -> np.ndarray: ...


class _Callbacks(OwnedByPETSc):
    """The function, the Jacobian and the preconditioner of the SNES. It has a problem only during a solve."""

    problem: NonlinearProblem

    def function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self.problem.residual(x.array_r)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        self.problem.linearise(x.array_r)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.problem.derivative(x.array_r)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.problem.correction(x.array_r)


class Newton:
    """A SNES for a number of values on this rank. Only the options that start with snes_ are its own."""

    def __init__(self, size: int, options: SolverOptions, comm: MPI.Comm) -> None:
        self._options, self._callbacks, self._is_configured = options, _Callbacks(), False
        self._jacobian = PETSc.Mat().createPython([(size, None)] * 2, self._callbacks, comm=comm)
        self._jacobian.setUp()
        self.snes = snes = PETSc.SNES().create(comm=comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setFunction(self._callbacks.function, self._jacobian.createVecLeft())
        snes.setJacobian(self._callbacks.jacobian, self._jacobian)
        snes.ksp.setOptionsPrefix(f"{options.prefix}newton_")
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self._callbacks)

    def solve(self, problem: NonlinearProblem, guess: np.ndarray) -> np.ndarray:
        snes, solution = self.snes, self._jacobian.createVecRight()
        solution.array_w[:], self._callbacks.problem = guess, problem
        try:
            with self._options.inserted(), python_errors():
                if not self._is_configured:
                    snes.setFromOptions()
                    self._is_configured = True
                snes.solve(None, solution)
                unused = [key for key in self._options.take_unused() if key.startswith("snes_")]
        finally:
            del self._callbacks.problem
        warn_of_unused(unused, solution.comm.tompi4py())
        if not snes.is_converged:
            raise ConvergenceError(
                f"The nonlinear solve did not converge: {name_of(snes.getConvergedReason(), snes.ConvergedReason)} "
                f"after {snes.its} steps of Newton's method, with residual {snes.getFunctionNorm():.3g}. "
                "Take shorter time steps or a smaller load. -snes_monitor shows each step."
            )
        return solution.array_r.copy()
