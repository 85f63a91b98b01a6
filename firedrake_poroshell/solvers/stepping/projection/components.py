"""Krylov solves for a vector field, with one scalar matrix that preconditions each of its components."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from ....algebra.constraints import FieldConstraints
from ....algebra.krylov.options import SolverOptions
from ....algebra.krylov.solver import Callbacks, KrylovSolver, Operation
from ....preconditioners.core.arrays import applied, multiply

ILU = {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
EXACT = 1e-9


def by_component(operation: Operation, values: np.ndarray, dimension: int) -> np.ndarray:
    result = np.empty_like(values)
    for i in range(dimension):
        result[i::dimension] = operation(values[i::dimension])
    return result


def scalar_times(matrix: PETSc.Mat, values: np.ndarray, dimension: int, transpose: bool = False) -> np.ndarray:
    return by_component(partial(multiply, matrix, transpose=transpose), values, dimension)


class ComponentSolver:
    """Solves for the values that some constraints leave free, and gives zero for the rest.

    Args:
        name: The unknown, for messages.
        options: The Krylov method's. The scalar preconditioner takes those that start with `component_`.
    """

    def __init__(
        self,
        name: str,
        constraints: FieldConstraints,
        dimension: int,
        options: SolverOptions,
        defaults: Mapping[str, object],
        scalar_defaults: Mapping[str, object],
    ) -> None:
        self._free, self._dimension, comm = constraints.free_part, dimension, constraints.comm
        self._held = np.flatnonzero(~constraints.is_free.reshape(-1, dimension).any(axis=1)).astype(PETSc.IntType)
        self._options, self._callbacks, self._scalar = options.take("component_"), Callbacks(), PETSc.PC().create(comm)
        self._options.suggest(scalar_defaults)
        self._scalar.setOptionsPrefix(self._options.prefix)
        options.suggest(defaults)
        advice = "Take shorter steps, raise ksp_max_it, or try solver_parameters='direct' or scheme='bdf2'."
        self.krylov = krylov = KrylovSolver(options, comm, f"The solve for {name}", advice)
        method, scalar = options.values["ksp_type"], self._options.values["pc_type"]
        krylov.description = f"projection: {method} with {scalar} on each component of {name}"
        krylov.set_operator(self._callbacks.serve(krylov.ksp, len(constraints.is_free)))

    def set_scalar(self, matrix: PETSc.Mat) -> None:
        """Precondition from this matrix, whose held rows and columns are overwritten."""
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.zeroRowsColumns(matrix.owner_range[0] + self._held)
        self._approximation = matrix
        self._scalar.setOperators(matrix)
        with self._options.inserted(self.krylov.comm):
            if self._scalar.type is None:
                self._scalar.setFromOptions()
            self._scalar.setUp()
            self._scalar.setUpOnBlocks()

    def precondition(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Of free values."""
        scalar = partial(applied, self._scalar.applyTranspose if transpose else self._scalar.apply, self._approximation)
        return self._free(by_component(scalar, values, self._dimension))

    def tighten(self) -> None:
        """From now on, leave an error that a gradient does not notice."""
        for key, value in {"ksp_rtol": EXACT, "ksp_atol": 0.0}.items():
            self.krylov.options.overrule(key, value)
        self.krylov.ksp.setTolerances(rtol=EXACT, atol=0.0)

    def solve(self, times: Operation, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        """With `transpose`, that of the preconditioner is taken."""
        self._callbacks.times = lambda x: self._free(times(x))
        self._callbacks.precondition = partial(self.precondition, transpose=transpose)
        try:
            return self.krylov.solve(self._free(load))
        finally:
            vars(self._callbacks).clear()
