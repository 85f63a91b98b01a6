"""The depths through a wall's thickness at which a solute has its unknowns."""

import numpy as np
from numpy.polynomial import legendre


class Depths:
    """Depths in ζ = 2z/e that crowd towards the faces. Each stands for the slab up to halfway to its neighbours.

    Polynomials are passed as rows of Legendre coefficients, and results have a column for each.

    Attributes:
        positions: The ζ of each depth, from the inner face to the outer one.
        gaps: The shares of the thickness between neighbours.
        shares: Those of the slabs.
    """

    def __init__(self, layers: int) -> None:
        self.positions = -np.cos(np.pi * np.arange(layers + 1) / layers)
        self._bounds = np.r_[-1, (self.positions[1:] + self.positions[:-1]) / 2, 1]
        self.gaps, self.shares = np.diff(self.positions) / 2, np.diff(self._bounds) / 2

    def __len__(self) -> int:
        return len(self.positions)

    def between_slabs(self, polynomials: np.ndarray) -> np.ndarray:
        """Their values where two slabs meet."""
        return np.asarray(legendre.legval(self._bounds[1:-1], polynomials.T).T)

    def in_slabs(self, polynomials: np.ndarray) -> np.ndarray:
        """Each slab's part of their means through the thickness."""
        return _integrals(polynomials, self._bounds)

    def across_gaps(self, polynomials: np.ndarray) -> np.ndarray:
        """Their means between neighbouring depths."""
        return np.asarray(_integrals(polynomials, self.positions) / self.gaps[:, None])


def _integrals(polynomials: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.diff(legendre.legval(points, legendre.legint(polynomials.T)).T, axis=0) / 2
