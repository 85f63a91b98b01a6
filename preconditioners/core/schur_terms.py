"""The inverse of a Schur complement as a sum of terms, each of which solves with a sparse matrix."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from .arrays import applied
from .inner import InnerSolver
from .relaxation import Solve

APPCTX_KEY = "schur_terms"


@dataclass
class SchurTerm:
    """One term. It acts on whole vectors of the system, and may reach beyond the block that it belongs to.

    Attributes:
        name: The label of its solver, unless it is a block's first term.
        field: It belongs to the block that has this field, or with None to the last block.
        options: Its solver's defaults.
        around: `around(solve, load)` applies the term. The sign is the system's, and so negative.
    """

    name: str
    field: int | None
    matrix: PETSc.Mat
    options: Mapping[str, object]
    around: Callable[[Solve, np.ndarray], np.ndarray]
    is_coarse: bool = False


def summed(terms: Sequence[tuple[float, SchurTerm, InnerSolver]], load: np.ndarray) -> np.ndarray:
    """Apply each term to a load, and add the results up with their weights."""
    result = np.zeros_like(load)
    for weight, term, solver in terms:
        if term.matrix.size[0]:
            result += weight * term.around(partial(applied, solver.solve, term.matrix), load)
    return result


def on_rows(rows: np.ndarray, solve: Solve, load: np.ndarray) -> np.ndarray:
    """An `around` for a positive definite matrix on some of the owned rows."""
    result = np.zeros_like(load)
    result[rows] = -solve(load[rows])
    return result
