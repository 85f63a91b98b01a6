"""Viscosity and the penalty answer a predicted divergence with a stress that is really a pressure."""

from functools import partial

import numpy as np

from ....algebra.assembly import Assembly
from ....algebra.constraints import FieldConstraints
from ....preconditioners.core.arrays import multiply
from .components import ComponentSolver
from .fluid import FluidNodes

OPTIONS = {"ksp_type": "cg", "ksp_rtol": 1e-4, "ksp_atol": 0.0, "component_pc_type": "jacobi"}


class RotationalPressure:
    """Its matrix is diagonal, but for the ties of any lone vertices."""

    def __init__(self, assembly: Assembly, nodes: FluidNodes, prefix: str) -> None:
        self._assembly, self._nodes = assembly, nodes
        free = FieldConstraints(assembly.model.spaces["pressure"], [])
        self._solver = ComponentSolver("the rotational pressure", free, 1, f"{prefix}rotational_", OPTIONS)

    def solve(self, residual: np.ndarray, correction: np.ndarray, fluidity: np.ndarray) -> np.ndarray:
        """From the mass equation's residual after the prediction, and the pressure's correction."""
        ties = self._assembly.damping.block("pressure", "pressure")
        if ties is None:
            return -residual / fluidity
        matrix = -ties
        matrix.setDiagonal(self._nodes.vector(fluidity), addv=True)
        self._solver.set_scalar(matrix)
        return self._solver.solve(partial(multiply, matrix), multiply(ties, correction) - residual)
