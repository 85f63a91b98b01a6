"""A shell's layers, from the inner face outwards. The strain γ + zχ is linear through all of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np

from ...compiler import monomial
from ...geometry.midsurface import Midsurface
from ..core.data import POSITIVE, Data, Expr
from ..core.materials import Elastic
from ..core.model import Model
from .hyperelastic import Hyperelastic, HyperelasticSheet
from .isotropic import IsotropicSheet
from .orthotropic import Orthotropic, OrthotropicSheet
from .sheet import Sheet

Material: TypeAlias = Elastic | Orthotropic | Hyperelastic
SHEETS = {Elastic: IsotropicSheet, Orthotropic: OrthotropicSheet, Hyperelastic: HyperelasticSheet}


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)


def by_layer(name: str, value: Any, count: int) -> list[Any]:
    """A list with an entry for each layer, or one value for all."""
    if not is_list(value):
        return [value] * count
    if len(value) < count:
        raise ValueError(f"{name} has no entry for layer {len(value) + 1}. The shell's thickness lists {count} layers.")
    if len(value) > count:
        raise ValueError(f"{name} has an entry for layer {count + 1}, but the shell's thickness lists only {count}.")
    return list(value)


def summed(terms: Sequence[Expr]) -> Expr:
    return reduce(add, terms)


@dataclass
class Layer:
    """One of them.

    Attributes:
        label: It starts the names of its data in messages, and `prefix` those of its fields. A lone layer has neither.
        centre: The z of its middle.
        moment: Gives the integral of a power of z through it, up to the second.
    """

    label: str
    prefix: str
    thickness: Expr
    centre: Expr
    moment: Callable[[int], Expr]
    sheet: Sheet

    def z(self, side: int) -> Expr:
        return self.centre + side * self.thickness / 2


class Section:
    """The midsurface halves the whole `thickness`."""

    def __init__(self, model: Model, surface: Midsurface, thickness: Data, material: Any) -> None:
        given = list(thickness) if is_list(thickness) else [thickness]
        if not given:
            raise ValueError("thickness is an empty list. A shell needs at least one layer.")
        self.is_layered = len(given) > 1
        labels = [f"layer {i + 1}'s " * self.is_layered for i in range(len(given))]
        pairs = zip(labels, given, strict=True)
        self._thicknesses = [model.datum(f"{label}thickness", value, bounds=POSITIVE) for label, value in pairs]
        self.thickness, self.layers = summed(self._thicknesses), list[Layer]()
        for i, (label, own) in enumerate(zip(labels, by_layer("material", material, len(given)), strict=True)):
            sheet = next((sheet for kind, sheet in SHEETS.items() if isinstance(own, kind)), None)
            if sheet is None:
                raise TypeError(
                    f"{label}material must be an Elastic or an Orthotropic, or hyperelastic like a NeoHookean, "
                    f"but is a {type(own).__name__}."
                )
            prefix = f"layer_{i + 1}_" * self.is_layered
            self.layers.append(Layer(label, prefix, *self._place(i), sheet(own, model, surface, label)))
        if (kinds := ", ".join(type(layer.sheet.material).__name__ for layer in self.layers)) != "Elastic":
            model.settings["layers"] = kinds
        densities = [layer.sheet.material.density for layer in self.layers]
        lacking = [i + 1 for i, density in enumerate(densities) if density is None]
        if 0 < len(lacking) < len(densities):
            raise ValueError(
                f"The material of layer {lacking[0]} has no density, but another layer's has. Give all one."
            )
        self.densities = None if lacking else densities

    def _place(self, index: int) -> tuple[Expr, Expr, Callable[[int], Expr]]:
        """Constants pick the layer and the power, so that all of them share their kernels."""
        e = self._thicknesses[index]
        if not self.is_layered:
            return e, 0, lambda power: monomial((1, 0, 1 / 12)[power], e, power + 1)
        offsets, thicknesses = index - np.arange(len(self._thicknesses)), fd.as_vector(self._thicknesses)
        own, z = (fd.dot(fd.Constant(row), thicknesses) for row in (1.0 * (offsets == 0), np.sign(offsets) / 2))
        moments = own * fd.as_vector([1, z, z**2 + own**2 / 12])
        return e, z, lambda power: fd.dot(fd.Constant(np.eye(3)[power]), moments)

    def work(self, power: int, a: Expr, b: Expr) -> Expr:
        """The integral of z to a power, times C a : b."""
        return summed([layer.moment(power) * layer.sheet.work(a, b) for layer in self.layers])

    def resultant(self, power: int, membrane: Expr, bending: Expr) -> Expr:
        """The integral of z to the power 0 or 1, times the stress."""
        strains = [(k, strain) for k, strain in enumerate((membrane, bending), power) if k != 1 or self.is_layered]
        return summed([layer.moment(k) * layer.sheet.stress(strain) for layer in self.layers for k, strain in strains])

    def shear_force(self, shear: Expr) -> Expr:
        """Without a shear correction."""
        return summed([layer.thickness * layer.sheet.shear_stress(shear) for layer in self.layers])

    def integral(self, power: int, values: Sequence[Expr]) -> Expr:
        """That of z to a power, times a value for each layer."""
        return summed([layer.moment(power) * value for layer, value in zip(self.layers, values, strict=True)])
