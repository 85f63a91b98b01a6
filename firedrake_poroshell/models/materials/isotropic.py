"""A sheet of an `Elastic`."""

import firedrake as fd

from ...geometry.midsurface import Midsurface
from ..core.data import Expr
from ..core.materials import COMPRESSIBLE, Elastic
from ..core.model import Model
from .sheet import FiniteStrain, Sheet, Swelling


class IsotropicSheet(Sheet):
    """C ε = 2μ ε + λ* tr(ε) P."""

    def __init__(self, material: Elastic, model: Model, surface: Midsurface, label: str) -> None:
        self.material, self._projector, self._label = material.within(model, label), surface.projector, label
        self._elastic, self.young, self.shear_modulus = self.material, self.material.young, self.material.shear_modulus

    def stress(self, strain: Expr) -> Expr:
        return 2 * self.shear_modulus * strain + self._elastic.plane_stress_lame * fd.tr(strain) * self._projector

    def work(self, a: Expr, b: Expr) -> Expr:
        return 2 * self.shear_modulus * fd.inner(a, b) + self._elastic.plane_stress_lame * fd.tr(a) * fd.tr(b)

    def shear_stress(self, shear: Expr) -> Expr:
        return self.shear_modulus * shear

    def thickening(self, strain: Expr) -> Expr:
        return -self._elastic.poisson / (1 - self._elastic.poisson) * fd.tr(strain)

    def _in_own_axes(self, strain: FiniteStrain) -> tuple[Expr, Expr]:
        return strain.along, strain.shear

    def swelling(self, model: Model, keeps_thickness: bool) -> Swelling:
        model.datum(f"{self._label}poisson", self._elastic.poisson, bounds=COMPRESSIBLE)
        across = 0 if keeps_thickness else 1 / (self._elastic.lame + 2 * self.shear_modulus)
        share = 1 if keeps_thickness else 2 * self.shear_modulus * across
        along = share**2 / (self._elastic.plane_stress_lame + self.shear_modulus)
        return Swelling(lambda strain: share * fd.tr(strain), share * self._projector, across, along)
