"""Krylov solves for a vector field, with one scalar matrix that preconditions each of its components."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from ....algebra.constraints import FieldConstraints
from ....algebra.krylov.failures import name_of, python_errors
from ....preconditioners.core.arrays import applied, multiply
from ....preconditioners.core.garbage import OwnedByPETSc
from ....preconditioners.core.options import default_options

Operation = Callable[[np.ndarray], np.ndarray]


def by_component(operation: Operation, values: np.ndarray, dimension: int) -> np.ndarray:
    result = np.empty_like(values)
    for i in range(dimension):
        result[i::dimension] = operation(values[i::dimension])
    return result


def scalar_times(matrix: PETSc.Mat, values: np.ndarray, dimension: int) -> np.ndarray:
    return by_component(partial(multiply, matrix), values, dimension)


class _Callbacks(OwnedByPETSc):
    """The matrix and the preconditioner of a KSP. It has them only during a solve, so that it is in no cycle."""

    times: Operation
    precondition: Operation

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.times(x.array_r)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.precondition(x.array_r)


class ComponentSolver:
    """Solves for the values that some constraints leave free, and gives zero for the rest.

    Args:
        name: The unknown, for messages.
        prefix: That of the Krylov method's options. The scalar preconditioner's have `component_` after it.
    """

    def __init__(
        self, name: str, constraints: FieldConstraints, dimension: int, prefix: str, defaults: Mapping[str, object]
    ) -> None:
        self._name, self._free, self._dimension, comm = name, constraints.free_part, dimension, constraints.comm
        self._held = np.flatnonzero(~constraints.is_free.reshape(-1, dimension).any(axis=1)).astype(PETSc.IntType)
        self._callbacks, self._options = _Callbacks(), partial(default_options, prefix, defaults)
        self._matrix = PETSc.Mat().createPython([(len(constraints.is_free), None)] * 2, self._callbacks, comm=comm)
        self._matrix.setUp()
        self.ksp, self._scalar = PETSc.KSP().create(comm=comm), PETSc.PC().create(comm=comm)
        self.ksp.setOptionsPrefix(prefix)
        self._scalar.setOptionsPrefix(f"{prefix}component_")
        self.ksp.setOperators(self._matrix)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self._callbacks)
        with self._options():
            self.ksp.setFromOptions()
        self._is_configured = False

    def set_scalar(self, matrix: PETSc.Mat) -> None:
        """Precondition from this matrix, whose held rows and columns are overwritten."""
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.zeroRowsColumns(matrix.owner_range[0] + self._held)
        self._approximation = matrix
        self._scalar.setOperators(matrix)
        with self._options():
            if not self._is_configured:
                self._scalar.setFromOptions()
                self._is_configured = True
            self._scalar.setUp()
            self._scalar.setUpOnBlocks()

    def precondition(self, values: np.ndarray) -> np.ndarray:
        """Of free values."""
        scalar = partial(applied, self._scalar.apply, self._approximation)
        return self._free(by_component(scalar, values, self._dimension))

    def solve(self, times: Operation, load: np.ndarray) -> np.ndarray:
        ksp, callbacks = self.ksp, self._callbacks
        callbacks.times, callbacks.precondition = lambda values: self._free(times(values)), self.precondition
        try:
            with python_errors():
                solution = applied(ksp.solve, self._matrix, self._free(load))
        finally:
            del callbacks.times, callbacks.precondition
        if not ksp.is_converged:
            reason = name_of(ksp.getConvergedReason(), ksp.ConvergedReason).replace("MAX_IT", "ITS")
            raise ConvergenceError(
                f"The solve for {self._name} did not converge: {reason} after {ksp.its} iterations. Take shorter "
                "steps, raise ksp_max_it, or try solver_parameters='direct' or scheme='bdf2'."
            )
        return solution
