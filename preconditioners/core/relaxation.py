"""Unknowns that are solved for roughly, before and after the rest of a symmetric system."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from .arrays import multiply

Solve = Callable[[np.ndarray], np.ndarray]


@dataclass
class Relaxation:
    """Some owned `rows` of a system, which meet only its rows `neighbours`.

    Attributes:
        block: The rows' own block, or None if their solver is exact.
        coupling: Their block with the neighbours.
        extension: The prolongation from the neighbours to these rows, if the rest is solved in a basis that has one.
    """

    rows: np.ndarray
    neighbours: np.ndarray
    block: PETSc.Mat | None
    coupling: PETSc.Mat
    extension: PETSc.Mat | None = None

    def around(self, solve_rows: Solve, solve_rest: Solve, load: np.ndarray) -> np.ndarray:
        """One symmetric block Gauss–Seidel sweep. `solve_rest` takes and gives whole vectors."""
        force, load = load[self.rows], load.copy()
        values = solve_rows(force)
        load[self.neighbours] -= multiply(self.coupling, values, transpose=True)
        if self.extension is not None:
            load[self.neighbours] += multiply(self.extension, force - multiply(self.block, values), transpose=True)
        result = solve_rest(load)
        force -= multiply(self.coupling, result[self.neighbours])
        if self.extension is not None:
            values += multiply(self.extension, result[self.neighbours])
        if self.block is None:
            result[self.rows] = solve_rows(force)
        else:
            result[self.rows] = values + solve_rows(force - multiply(self.block, values))
        return result
