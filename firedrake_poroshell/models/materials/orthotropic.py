"""A sheet that is stiffer in one direction along the surface than in the other."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import firedrake as fd
import numpy as np

from ...geometry.midsurface import Midsurface
from ..core.data import POSITIVE, Bounds, Data, Expr, checked
from ..core.model import Model
from .directions import unit_tangent
from .sheet import ANY, STABLE, Sheet, Swelling


@dataclass
class Orthotropic:
    """An orthotropic material for a shell, or for one of its layers.

    Axis 1 is the `direction`, axis 2 is across it within the surface, and axis 3 is the normal. A stress along i alone
    gives ε_j = −ν_ij ε_i. Only pores feel E₃, ν₁₃ and ν₂₃.

    Args:
        young: (E₁, E₂, E₃), which are pressures. E₃ may be left out, and is then E₂.
        poisson: (ν₁₂, ν₁₃, ν₂₃), or one value for all.
        shear_modulus: (G₁₂, G₁₃, G₂₃), or one value for all.
        direction: A vector, which may vary. Its part along the surface counts.
        density: As for `Elastic`.

    Raises:
        ValueError: If a constant is out of its range, or the direction is normal to the shell somewhere.
    """

    young: Sequence[Data]
    poisson: Data
    shear_modulus: Data
    direction: Data
    _: KW_ONLY
    density: Data = None

    def __post_init__(self) -> None:
        self.young = _three("young", self.young, POSITIVE, 2)
        self.poisson = _three("poisson", self.poisson, ANY, 1)
        self.shear_modulus = _three("shear_modulus", self.shear_modulus, POSITIVE, 1)
        self.direction = checked("direction", self.direction, shape=(3,))
        if self.density is not None:
            self.density = checked("density", self.density, POSITIVE)


def _three(name: str, given: Data, bounds: Bounds, fewest: int) -> tuple[Expr, ...]:
    """The last of the `fewest` values stands for the rest."""
    values = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    if len(values) not in (fewest, 3):
        raise ValueError(f"An Orthotropic's {name} takes {fewest} or 3 values, but got {len(values)}.")
    values = [checked(name, value, bounds) for value in values]
    return (*values, *values[-1:] * (3 - len(values)))


class OrthotropicSheet(Sheet):
    def __init__(self, material: Orthotropic, model: Model, surface: Midsurface, label: str) -> None:
        def watched(name: str, axes: str, bounds: Bounds) -> list[Expr]:
            pairs = zip(axes.split(), getattr(material, name), strict=True)
            return [model.datum(f"{label}{name} {axis}", value, bounds=bounds) for axis, value in pairs]

        young, ratios = watched("young", "1 2 3", POSITIVE), watched("poisson", "12 13 23", ANY)
        self._shears = watched("shear_modulus", "12 13 23", POSITIVE)
        direction = model.datum(f"{label}direction", material.direction, (3,), ANY)
        density = material.density
        density = None if density is None else model.datum(f"{label}density", density, bounds=POSITIVE)
        self.material = Orthotropic(young, ratios, self._shears, direction, density=density)
        self.young, self.shear_modulus = fd.max_value(*young[:2]), (self._shears[1] + self._shears[2]) / 2
        self._label = label

        along = unit_tangent(model, surface, f"{label or 'the '}direction", direction)
        self._axes = along, fd.cross(surface.normal, along)

        margin = model.datum(f"{label}1 − ν₁₂² E₂/E₁", 1 - ratios[0] ** 2 * young[1] / young[0], bounds=STABLE)
        mixed = ratios[0] * young[1] / margin
        self._moduli = (young[0] / margin, mixed), (mixed, young[1] / margin)
        self._thinning = [ratio / modulus for ratio, modulus in zip(ratios[1:], young, strict=False)]
        self._relief = [row[0] * self._thinning[0] + row[1] * self._thinning[1] for row in self._moduli]

    def _component(self, strain: Expr, i: int, j: int) -> Expr:
        return fd.dot(self._axes[i], strain * self._axes[j])

    def _weighted(self, weights: Sequence[Expr], strain: Expr) -> Expr:
        return sum(weight * self._component(strain, i, i) for i, weight in enumerate(weights))

    def _diagonal(self, values: Sequence[Expr]) -> Expr:
        first, second = (value * fd.outer(axis, axis) for value, axis in zip(values, self._axes, strict=True))
        return first + second

    def stress(self, strain: Expr) -> Expr:
        shear = 4 * self._shears[0] * self._component(strain, 0, 1) * fd.sym(fd.outer(*self._axes))
        return self._diagonal([self._weighted(row, strain) for row in self._moduli]) + shear

    def work(self, a: Expr, b: Expr) -> Expr:
        return fd.inner(self.stress(a), b)

    def shear_stress(self, shear: Expr) -> Expr:
        return self._diagonal(self._shears[1:]) * shear

    def thickening(self, strain: Expr) -> Expr:
        return -self._weighted(self._relief, strain)

    def swelling(self, model: Model, keeps_thickness: bool) -> Swelling:
        young, poisson, thinning, relief = self.material.young, self.material.poisson[0], self._thinning, self._relief
        across = 1 / young[2] - relief[0] * thinning[0] - relief[1] * thinning[1]
        model.datum(f"{self._label or 'The '}compliance across the drained sheet", across, bounds=STABLE)
        shares = [1, 1] if keeps_thickness else [1 - part for part in relief]
        along = (shares[0] ** 2 - 2 * poisson * shares[0] * shares[1]) / young[0] + shares[1] ** 2 / young[1]
        return Swelling(
            lambda strain: self._weighted(shares, strain),
            self._diagonal(shares),
            0 if keeps_thickness else across,
            along,
        )
