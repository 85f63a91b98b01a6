"""Viscosity and the penalty answer a predicted divergence with a stress that is really a pressure."""

from functools import partial

import numpy as np

from ....algebra.constraints import FieldConstraints
from ....algebra.krylov.options import SolverOptions
from ....algebra.residual import Residual
from ....models.core.descriptions import PRESSURE
from ....models.core.residual import Label
from ....preconditioners.core.arrays import multiply
from .components import ComponentSolver
from .fluid import FluidNodes

OPTIONS = {"ksp_type": "cg", "ksp_rtol": 1e-4, "ksp_atol": 0.0}


class RotationalPressure:
    """Its matrix is diagonal, but for the ties of any lone vertices."""

    def __init__(self, residual: Residual, nodes: FluidNodes, options: SolverOptions) -> None:
        self._residual, self._nodes = residual, nodes
        free = FieldConstraints(residual.model.spaces[PRESSURE], [])
        self._solver = ComponentSolver("the rotational pressure", free, 1, options, OPTIONS, {"pc_type": "jacobi"})

    def solve(self, excess: np.ndarray, correction: np.ndarray, fluidity: np.ndarray) -> np.ndarray:
        """From the mass equation's residual after the prediction, and the pressure's correction."""
        ties = self._residual.matrix(Label.DISSIPATIVE).block(PRESSURE, PRESSURE)
        if ties is None:
            return -excess / fluidity
        matrix = -ties
        matrix.setDiagonal(self._nodes.vector(fluidity), addv=True)
        self._solver.set_scalar(matrix)
        return self._solver.solve(partial(multiply, matrix), multiply(ties, correction) - excess)
