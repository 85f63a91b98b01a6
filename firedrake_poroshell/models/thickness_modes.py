"""Polynomials through a shell's thickness, in ζ = 2z/e."""

import numpy as np
from numpy.polynomial import Legendre

INNER, OUTER = 0, 1
"""The normal flux's first two modes are its values on the faces."""


class ThicknessModes:
    """Legendre modes 0…m for the pressure and the tangential flux, and m + 2 modes for the normal flux.

    Attributes:
        pressure_mass: The means of Pᵢ Pⱼ through the thickness.
        flux_mass: The same for the normal flux's modes.
        mean_flux: The means of the normal flux's modes.
        divergence: The integrals of Pᵢ times the derivative of the normal flux's mode j.
    """

    def __init__(self, degree: int) -> None:
        self.pressure = [Legendre.basis(k) for k in range(degree + 1)]
        bubbles = [Legendre.basis(k) - Legendre.basis(k - 2) for k in range(2, degree + 2)]
        self.flux = [Legendre([0.5, -0.5]), Legendre([0.5, 0.5]), *bubbles]
        self.pressure_mass = _means(self.pressure, self.pressure)
        self.flux_mass = _means(self.flux, self.flux)
        self.mean_flux = _means(self.pressure[:1], self.flux)[0]
        self.divergence = 2 * _means(self.pressure, [mode.deriv() for mode in self.flux])

    def pressure_at(self, zeta: float | np.ndarray) -> np.ndarray:
        return np.array([mode(zeta) for mode in self.pressure])


def _means(rows: list[Legendre], columns: list[Legendre]) -> np.ndarray:
    """Orthogonality leaves the mean of a product in its constant term."""
    return np.array([[(row * column).coef[0] for column in columns] for row in rows])
