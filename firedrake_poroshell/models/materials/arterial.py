"""Holzapfel, Gasser and Ogden's arterial tissue."""

from dataclasses import KW_ONLY, dataclass

import firedrake as fd
import numpy as np

from ..core.data import NON_NEGATIVE, POSITIVE, Bounds, Data, Expr
from .hyperelastic import Hyperelastic
from .neo_hookean import neo_hookean

DEGREES = Bounds("between -90 and 90 degrees", lambda value: np.abs(value) <= 90)
DISPERSION = Bounds("between 0 and 1/3", lambda value: (value >= 0) & (value <= 1 / 3 + 1e-12))
SLACK = -1e-14
"""Fibres count from this strain on, so that rounding does not decide the stiffness of an unloaded wall."""


@dataclass
class HolzapfelGasserOgden(Hyperelastic):
    """A neo-Hookean matrix with two families of fibres, which bear only tension.

    Each adds k₁/(2k₂) (exp(k₂E²) − 1) where E = κ I₁ + (1 − 3κ) I₄ − 1 is positive.

    Args:
        shear_modulus: That of the matrix.
        k1, k2: A pressure, and a number.
        fibre_angle: The families lie at plus and minus this angle from the hoop, in degrees, in the unloaded wall.
        dispersion: κ, from 0 for aligned fibres to 1/3 for isotropic ones.
        axis: A vector along the vessel, which may vary. By default it is found from the surface.
        bulk_modulus, density: As for `NeoHookean`.

    Raises:
        ValueError: If a constant is out of its range, or no axis is given for a surface that is unlike a tube.
    """

    shear_modulus: Data
    k1: Data
    k2: Data
    fibre_angle: Data
    dispersion: Data = 0
    _: KW_ONLY
    axis: Data = None
    bulk_modulus: Data = None
    density: Data = None
    BOUNDS = {  # noqa: RUF012
        "shear_modulus": POSITIVE,
        "k1": NON_NEGATIVE,
        "k2": POSITIVE,
        "fibre_angle": DEGREES,
        "dispersion": DISPERSION,
    }
    is_isotropic = False

    def distortion(self, C: Expr, J: Expr) -> Expr:
        # With the isochoric invariants, stiff fibres would slacken by swelling the matrix.
        cos, sin = (f(self.fibre_angle * (np.pi / 180)) for f in (fd.cos, fd.sin))
        common, skew = cos**2 * (C[0, 0] - 1) + sin**2 * (C[1, 1] - 1), 2 * cos * sin * C[0, 1]
        energy = neo_hookean(self.shear_modulus, C, J)
        for aligned in (common + skew, common - skew):
            strain = self.dispersion * (fd.tr(C) - 3) + (1 - 3 * self.dispersion) * aligned
            taut = fd.conditional(strain > SLACK, strain, 0)
            energy += self.k1 / (2 * self.k2) * (fd.exp(self.k2 * taut**2) - 1)
        return energy

    def moduli(self) -> tuple[Expr, Expr | None]:
        return self.shear_modulus, self.bulk_modulus
