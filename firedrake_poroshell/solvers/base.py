"""What the three solvers share."""

from typing import Any

from firedrake.petsc import PETSc

from ..algebra.krylov.options import SolverOptions
from ..algebra.krylov.solver import KrylovSolver


class Solver:
    """`_linear` solves its main system, and `_krylov` takes the options that have no further prefix."""

    _options: SolverOptions
    _krylov: KrylovSolver
    _linear: Any

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc solver of the main system: that of the flow if it is solved for, else of the wall or a solute."""
        return self._krylov.ksp

    @property
    def options(self) -> dict[str, Any]:
        """A copy of the PETSc options that it and its helpers use, by their names on the command line."""
        return self._options.in_full()
