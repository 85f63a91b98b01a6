"""The solver of one scalar system of the transport, and the options that it takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...algebra.krylov.default_options import FACTORISATION, FACTORISATIONS, GMRES
from ...algebra.krylov.failures import name_of, python_errors
from ...algebra.krylov.options import SolverOptions, command_line, warn_of_unused
from ...algebra.matrices import submatrix
from ...preconditioners.core.arrays import multiply

KRYLOV = GMRES | {"ksp_rtol": 1e-12, "ksp_max_it": 1000}
MULTIGRID = {"pc_type": "gamg", "pc_gamg_threshold": 0.02, "pc_gamg_coarse_eq_limit": 500}
CONVECTION = {
    "direct": KRYLOV | FACTORISATION | {"pc_type": "lu"},
    "iterative": KRYLOV
    | MULTIGRID
    | {
        "pc_gamg_agg_nsmooths": 0,
        "pc_gamg_aggressive_coarsening": 0,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_type": "ilu",
    },
}
POTENTIAL = {
    "direct": {"ksp_type": "preonly"} | FACTORISATION,
    "iterative": KRYLOV | MULTIGRID | {"ksp_type": "cg", "ksp_rtol": 1e-10},
}


class LinearSolver:
    """Solves for the unknowns that are not prescribed.

    Args:
        defaults: Options, of which only the Krylov method's are kept if the user chooses another preconditioner.
        given: The user's options.

    Attributes:
        imbalance: What the last solve left unbalanced at all the nodes, over what its data supply to them.
    """

    def __init__(self, comm: MPI.Comm, defaults: Mapping[str, Any], given: Mapping[str, Any], prefix: str) -> None:
        chosen = dict(given) | command_line(prefix)
        pc_type = chosen.get("pc_type", defaults["pc_type"])
        if pc_type != defaults["pc_type"]:
            defaults = CONVECTION["direct"] if pc_type in FACTORISATIONS else KRYLOV
        if chosen.get("ksp_type") == "preonly":
            defaults = {**defaults, "ksp_initial_guess_nonzero": False}
        self.options, self._comm, self.prefix = SolverOptions(defaults, given, prefix), comm, prefix
        self.options.expected = {key for key in self.options.expected if not key.startswith(("potential_", "snes_"))}
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(prefix or None)
        self._matrices: list[PETSc.Mat] = []
        self.iterations = self.setups = 0
        self._has_read_options, self.imbalance = False, 0.0

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.options.values)

    def set_matrix(self, matrix: PETSc.Mat, is_free: np.ndarray) -> None:
        """It takes the matrix over."""
        free = submatrix(matrix, is_free, is_free)
        diagonal = np.abs(free.getDiagonal().array_r)
        # PETSc takes a pivot below a fixed size for zero, and in SI units all of them are.
        self._scale = 1 / self._comm.allreduce(diagonal[diagonal > 0].min(initial=1e100), op=MPI.MIN)
        free.scale(self._scale)
        self.ksp.setOperators(free)
        for old in self._matrices:
            old.destroy()
        self._matrices, self._is_free = [matrix, free], is_free
        self.setups += 1

    def solve(self, load: np.ndarray, start: np.ndarray) -> np.ndarray:
        """`start` has the prescribed values, and a guess of the others."""
        (matrix, free), is_free, result = self._matrices, self._is_free, start.copy()
        if not free.size[0]:
            return result
        x, b = free.createVecs()
        b.array_w[:] = self._scale * (load - multiply(matrix, start * ~is_free))[is_free]
        x.array_w[:] = start[is_free] * (b.norm() > 0)
        with self.options.inserted(), python_errors():
            if not self._has_read_options:
                self.ksp.setFromOptions()
                self._has_read_options = True
            self.ksp.solve(b, x)
            unused = self.options.take_unused()
        warn_of_unused([self.prefix + option for option in unused], self._comm)
        self.iterations = self.ksp.getIterationNumber()
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise ConvergenceError(
                f"The solute's transport did not converge ({name_of(reason, PETSc.KSP.ConvergedReason)} after "
                f"{self.iterations} steps). Check that the solute can both enter and leave, or factorise with the "
                f"option {self.prefix}pc_type lu."
            )
        result[is_free] = x.array_r
        # The Krylov method's own norm is relative to the solution, which may be huge in some part.
        sums = np.abs([b.array_r - multiply(free, x.array_r), b.array_r]).sum(axis=1)
        missed, supplied = self._comm.allreduce(sums)
        self.imbalance = float(missed / (supplied or 1))
        return result
