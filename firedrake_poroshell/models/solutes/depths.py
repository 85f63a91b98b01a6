"""The depths through a wall's thickness at which a solute has its unknowns."""

from collections.abc import Collection, Iterable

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


class Column:
    """The depths of all the layers. Two layers share the one between them, and a skin adds one outside itself.

    Attributes:
        depths: Those of one layer.
        layers: Where each layer's lie in the column.
    """

    def __init__(self, intervals: int, layers: int, skins: Collection[str]) -> None:
        self.depths, first = Depths(intervals), int("inner" in skins)
        self.layers = [slice(first + i * intervals, first + (i + 1) * intervals + 1) for i in range(layers)]
        self._count = layers * intervals + 1 + len(skins)

    def __len__(self) -> int:
        return self._count

    def placed(self, layer: int, values: np.ndarray) -> np.ndarray:
        """Values at a layer's depths, along the last axis, with zeros at all the others."""
        return np.asarray(values @ np.eye(self._count)[self.layers[layer]])

    def summed(self, values: Iterable[np.ndarray]) -> np.ndarray:
        """The sum of those of all the layers."""
        return np.sum([self.placed(layer, own) for layer, own in enumerate(values)], axis=0)


def _integrals(polynomials: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.diff(legendre.legval(points, legendre.legint(polynomials.T)).T, axis=0) / 2
