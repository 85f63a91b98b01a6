"""Where an iterative solve starts."""

from collections import deque

import numpy as np

from ...preconditioners.core.arrays import multiply
from ..blocks import Vector
from ..matrices import triangular_factor
from ..scaling import ScaledSystem

KEPT = {"preonly": 0, "richardson": 1}
"""How many solutions a `ksp_type` keeps. A plain iteration, such as fixed stress, is defined to start from the last."""
NOISE = 1e-9
"""Solutions that differ by less than this share differ only by their errors."""


class EarlierSolutions:
    """The last few solutions, in the user's units, so that they outlive a change of the matrix."""

    def __init__(self, ksp_type: str) -> None:
        self._solutions: deque[Vector] = deque(maxlen=KEPT.get(ksp_type, 6))
        self._products: deque[np.ndarray] = deque(maxlen=self._solutions.maxlen)

    def add(self, system: ScaledSystem, solution: np.ndarray) -> None:
        if self._solutions.maxlen:
            if len(self._solutions) == self._solutions.maxlen and self._products:
                self._products.popleft()
            self._solutions.append(system.unknowns(solution))

    def forget_matrix(self) -> None:
        self._products.clear()

    def guess(self, system: ScaledSystem, load: np.ndarray) -> np.ndarray | None:
        """The combination of them that leaves the least residual, in scaled unknowns."""
        solutions = [system.scaled_unknowns(solution) for solution in self._solutions]
        if not solutions or self._solutions.maxlen == 1:
            return solutions[0] if solutions else None
        self._products.extend(multiply(system.matrix, solution) for solution in solutions[len(self._products) :])
        factor = triangular_factor(np.column_stack([*self._products, load]), system.comm)
        sizes = np.linalg.norm(factor[:, :-1], axis=0)
        sizes[sizes == 0] = 1
        weights = np.linalg.lstsq(factor[:, :-1] / sizes, factor[:, -1], rcond=NOISE)[0] / sizes
        return np.asarray(sum(weight * solution for weight, solution in zip(weights, solutions, strict=True)))
