"""Where an iterative solve starts."""

from collections import deque
from typing import NamedTuple

import numpy as np

from ...preconditioners.core.arrays import multiply
from ..blocks import Vector, norm
from ..matrices import triangular_factor
from ..scaling import ScaledSystem

KEPT = {"preonly": 0, "richardson": 1}
"""How many solutions a `ksp_type` keeps. A plain iteration, such as fixed stress, is defined to start from the last."""
NOISE = 1e-9
"""Solutions that differ by less than this share differ only by their errors."""


class Guess(NamedTuple):
    """Scaled unknowns, and the residual that they leave if that is known."""

    values: np.ndarray
    residual: np.ndarray | None = None


class EarlierSolutions:
    """The last few solutions, in the user's units, so that they outlive a change of the matrix."""

    def __init__(self, ksp_type: str) -> None:
        self._solutions: deque[Vector] = deque(maxlen=KEPT.get(ksp_type, 8))
        self._products: deque[np.ndarray | None] = deque(maxlen=self._solutions.maxlen)

    def add(self, system: ScaledSystem, solution: np.ndarray, product: np.ndarray | None = None) -> None:
        """Args: `product` is the matrix's with the solution, if it is at hand."""
        if self._solutions.maxlen:
            self._solutions.append(system.unknowns(solution))
            self._products.append(product)

    def forget_matrix(self) -> None:
        self._products = deque([None] * len(self._products), self._products.maxlen)

    def guess(self, system: ScaledSystem, load: np.ndarray) -> Guess | None:
        """The combination of them that leaves the least residual."""
        solutions = [system.scaled_unknowns(solution) for solution in self._solutions]
        if not solutions:
            return None
        if self._solutions.maxlen == 1:
            # PETSc takes a start that is far worse than zero for a divergence.
            left = load - multiply(system.matrix, solutions[0])
            return Guess(solutions[0]) if norm(system.comm, left) < norm(system.comm, load) else None
        pairs = zip(self._products, solutions, strict=True)
        products = [multiply(system.matrix, solution) if known is None else known for known, solution in pairs]
        self._products = deque(products, self._products.maxlen)
        columns = np.array([*products, load]).T
        factor = triangular_factor(columns, system.comm)
        sizes = np.linalg.norm(factor[:, :-1], axis=0)
        sizes[sizes == 0] = 1
        weights = np.linalg.lstsq(factor[:, :-1] / sizes, factor[:, -1], rcond=NOISE)[0] / sizes
        values = sum(weight * solution for weight, solution in zip(weights, solutions, strict=True))
        return Guess(np.asarray(values), columns @ np.append(-weights, 1))
