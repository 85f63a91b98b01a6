"""Mooney and Rivlin's rubber."""

from dataclasses import KW_ONLY, dataclass

import firedrake as fd

from ..core.data import NON_NEGATIVE, Data, Expr, checked
from .hyperelastic import Hyperelastic
from .neo_hookean import neo_hookean
from .sheet import ANY, STABLE


@dataclass
class MooneyRivlin(Hyperelastic):
    """W = c₁ (Ī₁ − 3) + c₂ (Ī₂ − 3), for a shell or one of its layers.

    Args:
        c1, c2: Pressures. The shear modulus is twice their sum.
        bulk_modulus, density: As for `NeoHookean`.

    Raises:
        ValueError: If c1 is negative or the sum is not positive, here or when they are changed.
    """

    c1: Data
    c2: Data
    _: KW_ONLY
    bulk_modulus: Data = None
    density: Data = None
    BOUNDS = {"c1": NON_NEGATIVE, "c2": ANY}  # noqa: RUF012

    def __post_init__(self) -> None:
        super().__post_init__()
        checked("MooneyRivlin's c1 + c2", self.c1 + self.c2, STABLE)

    def distortion(self, C: Expr, J: Expr) -> Expr:
        second = (fd.tr(C) ** 2 - fd.inner(C, C)) / 2
        return neo_hookean(2 * self.c1, C, J) + self.c2 * (second * J ** (-4 / 3) - 3)

    def moduli(self) -> tuple[Expr, Expr | None]:
        return 2 * (self.c1 + self.c2), self.bulk_modulus
