"""The solver of one scalar system of the transport, and the options that it takes."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...algebra.krylov.default_options import FACTORISATION, FACTORISATIONS, GMRES
from ...algebra.krylov.guesses import Guess
from ...algebra.krylov.options import SolverOptions
from ...algebra.krylov.solver import KrylovSolver
from ...algebra.matrices import submatrix
from ...parallel import anywhere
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


class ScalarProblem:
    """Solves for the unknowns that are not prescribed.

    Args:
        defaults: Options, of which only the Krylov method's are kept if the user chooses another preconditioner.

    Attributes:
        imbalance: What the last solve left unbalanced at all the nodes, over what its data supply to them.
    """

    def __init__(self, comm: MPI.Comm, options: SolverOptions, defaults: Mapping[str, Any]) -> None:
        if (pc_type := options.chosen.get("pc_type", defaults["pc_type"])) != defaults["pc_type"]:
            defaults = CONVECTION["direct"] if pc_type in FACTORISATIONS else KRYLOV
        options.suggest(defaults)
        advice = (
            f"Check that the solute can both enter and leave, or factorise with the option {options.prefix}pc_type lu."
        )
        self.krylov, self._comm = KrylovSolver(copy.deepcopy(options), comm, "The solute's transport", advice), comm
        self._matrices: list[PETSc.Mat] = []
        self.iterations, self.setups, self.imbalance = 0, 0, 0.0

    def set_matrix(self, matrix: PETSc.Mat, is_free: np.ndarray) -> None:
        """It takes the matrix over."""
        free = submatrix(matrix, is_free, is_free)
        diagonal = np.abs(free.getDiagonal().array_r)
        # PETSc takes a pivot below a fixed size for zero, and in SI units all of them are.
        self._scale = 1 / self._comm.allreduce(diagonal[diagonal > 0].min(initial=1e100), op=MPI.MIN)
        free.scale(self._scale)
        self.krylov.set_operator(free)
        for old in self._matrices:
            old.destroy()
        self._matrices, self._is_free = [matrix, free], is_free
        self.setups += 1

    def solve(self, load: np.ndarray, start: np.ndarray) -> np.ndarray:
        """`start` has the prescribed values, and a guess of the others."""
        (matrix, free), is_free, result = self._matrices, self._is_free, start.copy()
        if not free.size[0]:
            return result
        right = self._scale * (load - multiply(matrix, start * ~is_free))[is_free]
        result[is_free] = solution = self.krylov.solve(
            right, Guess(start[is_free]) if anywhere(self._comm, right.any()) else None
        )
        # The Krylov method's own norm is relative to the solution, which may be huge in some part.
        missed, supplied = self._comm.allreduce(np.abs([right - multiply(free, solution), right]).sum(axis=1))
        self.iterations, self.imbalance = self.krylov.ksp.its, float(missed / (supplied or 1))
        return result
