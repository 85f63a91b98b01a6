"""The neo-Hookean material."""

from dataclasses import KW_ONLY, dataclass

import firedrake as fd

from ..core.data import POSITIVE, Data, Expr
from .hyperelastic import Hyperelastic


def neo_hookean(shear_modulus: Expr, C: Expr, J: Expr) -> Expr:
    return shear_modulus / 2 * (fd.tr(C) * J ** (-2 / 3) - 3)


@dataclass
class NeoHookean(Hyperelastic):
    """W = μ/2 (Ī₁ − 3), for a shell or one of its layers.

    Args:
        shear_modulus: μ, a pressure.
        bulk_modulus: K in a further K/4 (J² − 1 − 2 ln J). Without it, the material is incompressible.
        density: As for `Elastic`.

    Raises:
        ValueError: If a constant is out of its range, here or when it is changed.
    """

    shear_modulus: Data
    _: KW_ONLY
    bulk_modulus: Data = None
    density: Data = None
    BOUNDS = {"shear_modulus": POSITIVE}  # noqa: RUF012

    def distortion(self, C: Expr, J: Expr) -> Expr:
        return neo_hookean(self.shear_modulus, C, J)

    def moduli(self) -> tuple[Expr, Expr | None]:
        return self.shear_modulus, self.bulk_modulus
