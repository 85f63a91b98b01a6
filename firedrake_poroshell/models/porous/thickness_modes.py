"""Polynomials through a shell's thickness, in ζ = 2z/e. Each is held as a row of Legendre coefficients."""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ive

INNER, OUTER = 0, 1
"""The normal flux's first two modes are its values on the faces."""
LAYER_DECAYS = {3: (7, 25, 60, 100, 140), 5: (14, 45, 90, 140)}
"""For each default degree, the k of the cosh kζ and sinh kζ that stand for the layers at the faces.

They were chosen for the least error in the response to a step and to a sine, over all layers down to e/300.
"""
LAYER_DEGREE = 40
THINNEST_LAYER = 1 / 400
"""As a share of the thickness. Down to this, the layer modes hold the profile within 3% of the jump at the face."""


class ThicknessModes:
    """The pressure's Legendre modes 0…m, then any layer modes, and one more mode than those for the normal flux.

    The pressure's modes are orthogonal, so the first m + 1 coefficients are Legendre's with or without layers.

    Attributes:
        pressure: The pressure's modes.
        flux: The normal flux's.
        pressure_mass: The means of their products through the thickness.
        flux_mass: The same for the normal flux's modes.
        mean_flux: The means of the normal flux's modes.
        divergence: The integrals of the pressure's mode i times the derivative of the normal flux's mode j.
        remainder: The part of each flux mode's integral in ζ that the pressure's modes cannot hold. By Darcy's law it
            completes the profile, which then meets the conditions on the faces exactly.
    """

    def __init__(self, degree: int, has_layers: bool = False) -> None:
        self.degree, self.has_layers = degree, has_layers
        size = (LAYER_DEGREE if has_layers else degree) + 3
        plain, self._weights = np.eye(size), 1 / (2 * np.arange(size) + 1)
        self._integrals = legendre.legint(plain, lbnd=-1, axis=1)[:, :size]
        layers = self._layers() if has_layers else plain[:0]
        self.pressure = np.vstack([plain[: degree + 1], layers])
        faces, bubbles = (plain[0] + [[-1], [1]] * plain[1]) / 2, plain[2 : degree + 2] - plain[:degree]
        self.flux = flux = np.vstack([faces, bubbles, layers @ self._integrals])
        self.pressure_mass, self.flux_mass = self._means(self.pressure, self.pressure), self._means(flux, flux)
        self.mean_flux = self._means(plain[:1], flux)[0]
        self.divergence = 2 * self._means(self.pressure, np.pad(legendre.legder(flux, axis=1), ((0, 0), (0, 1))))
        rises = flux @ self._integrals
        self.remainder = rises - rises @ self.projection(size).T @ self.pressure

    @property
    def thinnest_layer(self) -> float:
        """The share of the thickness below which a layer at a face is off by more than about 5%."""
        return THINNEST_LAYER if self.has_layers else thinnest_layer(self.degree)

    def projection(self, count: int) -> np.ndarray:
        """The matrix from a profile's first Legendre coefficients to its share in each of the pressure's modes."""
        shares = (self.pressure * self._weights / np.diag(self.pressure_mass)[:, None])[:, :count]
        return np.pad(shares, ((0, 0), (0, count - shares.shape[1])))

    def _means(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """What rounding leaves of a zero is cleared, so that the matrices stay sparse."""
        means = (rows * self._weights) @ columns.T
        sizes = np.outer(*(np.sqrt(modes**2 @ self._weights) for modes in (rows, columns)))
        return np.where(np.abs(means) > 1e-11 * sizes, means, 0)

    def _layers(self) -> np.ndarray:
        """The exponentials less their first Legendre modes, combined so that their integrals are orthogonal too."""
        orders, roots, layers = np.arange(len(self._weights)), np.sqrt(self._weights), []
        exponentials = ive(orders + 0.5, np.array(LAYER_DECAYS[self.degree])[:, None]) / self._weights
        for parity in (0, 1):
            used = np.flatnonzero((orders > self.degree) & (orders <= LAYER_DEGREE) & (orders % 2 == parity))
            modes = np.zeros_like(exponentials)
            modes[:, used] = np.linalg.qr((exponentials * roots)[:, used].T)[0].T / roots[used]
            modes = np.linalg.svd(modes @ self._integrals * roots, full_matrices=False)[0].T @ modes
            # Checkpoints hold coefficients, so the signs must not be left to LAPACK.
            layers.append(modes * np.sign(modes.sum(axis=1, keepdims=True)))
        return np.vstack(layers)


def thinnest_layer(degree: int) -> float:
    """The thinnest layer that Legendre's modes alone resolve. It is a fit to their error in one step."""
    return 3.1 / (degree + 0.8) ** 2
