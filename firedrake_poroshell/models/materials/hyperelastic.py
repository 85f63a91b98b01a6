"""Materials that are given by a strain energy W(C), and the sheet that is made of any of them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Self

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ...geometry.midsurface import Midsurface
from ..core.data import POSITIVE, Bounds, Data, Expr, checked
from ..core.materials import Elastic
from ..core.model import Model
from .directions import found_axis, unit_tangent
from .isotropic import IsotropicSheet
from .sheet import ANY, STABLE, FiniteStrain, Swelling

SAMPLE = np.array([[1.03, 0.01, 0], [0.01, 0.99, 0], [0, 0, 1 / (1.03 * 0.99 - 1e-4)]])
"""A value of C at which energies are compared."""
NO_AXIS = Bounds(
    "zero unless it is given an axis=, since this surface is too unlike a tube for one to be found",
    lambda value: np.abs(value) < 1e-8,
)


class Hyperelastic(ABC):
    """A dataclass of constants. C has its components along the hoop, the axis and the normal."""

    BOUNDS: ClassVar[Mapping[str, Bounds]] = {}
    is_isotropic: ClassVar[bool] = True
    bulk_modulus: Data = None
    density: Data = None
    axis: Data = None

    def __post_init__(self) -> None:
        for name, bounds in self._bounds().items():
            setattr(self, name, checked(f"{type(self).__name__}'s {name}", getattr(self, name), bounds))
        if self.axis is not None:
            self.axis = checked("axis", self.axis, shape=(3,))

    def _bounds(self) -> dict[str, Bounds]:
        return {**self.BOUNDS, **{n: POSITIVE for n in ("bulk_modulus", "density") if getattr(self, n) is not None}}

    def within(self, model: Model, label: str) -> Self:
        """This material on a model's mesh, with its constants kept under watch there."""
        own = copy.copy(self)
        for name, bounds in self._bounds().items():
            setattr(own, name, model.datum(f"{label}{name}", getattr(self, name), bounds=bounds))
        if self.axis is not None:
            own.axis = model.datum(f"{label}axis", self.axis, (3,), ANY)
        return own

    @property
    def is_compressible(self) -> bool:
        return self.bulk_modulus is not None

    def energy(self, C: Expr, J: Expr) -> Expr:
        distortion = self.distortion(C, J)
        if self.bulk_modulus is None:
            return distortion
        return distortion + self.bulk_modulus / 4 * (J**2 - 1 - 2 * fd.ln(J))

    @abstractmethod
    def distortion(self, C: Expr, J: Expr) -> Expr:
        """The energy without the bulk modulus's."""

    @abstractmethod
    def moduli(self) -> tuple[Expr, Expr | None]:
        """The shear modulus and any bulk modulus at small strain, as they act across the sheet."""


@dataclass
class StrainEnergy(Hyperelastic):
    """A hyperelastic material of your own.

    Args:
        function: Takes the right Cauchy–Green tensor C as a 3 × 3 UFL matrix, and returns the energy per unloaded
            volume. C has its components along the hoop, the axis and the normal.
        compressible: Whether the volume may change. Otherwise det C = 1.
        axis: As for `HolzapfelGasserOgden`. An isotropic energy needs none.
        density: As for `Elastic`.

    Raises:
        ValueError: If the energy is no scalar, or does not resist shear.
    """

    function: Callable[[Expr], Expr]
    _: KW_ONLY
    compressible: bool = False
    axis: Data = None
    density: Data = None
    is_isotropic = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"StrainEnergy needs a function of C, but got {self.function!r}.")
        super().__post_init__()

    def within(self, model: Model, label: str) -> Self:
        own, sample = super().within(model, label), fd.Constant(SAMPLE)
        energy = model.datum(f"{label}strain energy", self.function(sample), bounds=ANY)
        own.function = lambda C: ufl.replace(energy, {sample: C})
        return own

    @property
    def is_compressible(self) -> bool:
        return self.compressible

    def distortion(self, C: Expr, J: Expr) -> Expr:
        return self.function(C)

    def moduli(self) -> tuple[Expr, Expr | None]:
        x = ufl.variable(fd.Constant(0.0))

        def stiffness(C: list[list[Expr]]) -> Expr:
            return expand_derivatives(ufl.diff(ufl.diff(self.function(fd.as_matrix(C)), x), x))

        shear = stiffness([[1, 0, x], [0, 1, 0], [x, 0, 1 + x**2]])
        across = stiffness([[1, 0, 0], [0, 1, 0], [0, 0, (1 + x) ** 2]])
        return shear, across - 4 / 3 * shear if self.compressible else None


class HyperelasticSheet(IsotropicSheet):
    """Its linear law only gives scales, and the storage of a pore pressure's finer modes."""

    is_linear = False

    def __init__(self, material: Hyperelastic, model: Model, surface: Midsurface, label: str) -> None:
        self.material = material = material.within(model, label)
        self._projector, self._label, (shear, bulk) = surface.projector, label, material.moduli()
        self.shear_modulus = model.datum(f"{label or 'The '}shear modulus at small strain", shear, bounds=STABLE)
        poisson = 0.5
        if bulk is not None:
            model.datum(f"{label or 'The '}bulk modulus at small strain", bulk, bounds=STABLE)
            poisson = (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear)
        self.young = 2 * shear * (1 + poisson)
        self._elastic = Elastic(self.young, poisson)
        self._axis = None if material.is_isotropic else self._axis_on(model, surface)

    def _axis_on(self, model: Model, surface: Midsurface) -> Expr | None:
        if self.material.axis is not None:
            return unit_tangent(model, surface, f"{self._label or 'the '}axis", self.material.axis)
        if (axis := found_axis(surface)) is None:
            turn = np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]])
            plain, turned = (self.material.energy(fd.Constant(C), 1) for C in (SAMPLE, turn @ SAMPLE @ turn.T))
            model.datum(
                f"{self._label or 'The '}material's anisotropy", (plain - turned) / self.shear_modulus, bounds=NO_AXIS
            )
        return axis

    def swelling(self, model: Model, keeps_thickness: bool) -> Swelling:
        if self.material.is_compressible:
            return super().swelling(model, keeps_thickness)
        return Swelling(lambda strain: 0 * fd.tr(strain), 0 * self._projector, 0, 0)

    def seeks_volume(self, is_porous: bool) -> bool:
        return bool(self.material.is_compressible)

    def energy(self, strain: FiniteStrain, swelling: Swelling | None) -> tuple[Expr, Expr]:
        along, shear, volume = strain.along, strain.shear, 1 if strain.volume is None else strain.volume
        if self._axis is not None:
            axis = strain.frame * self._axis
            turn = fd.as_matrix([[axis[1], -axis[0]], [axis[0], axis[1]]]) / fd.sqrt(fd.dot(axis, axis))
            along, shear = turn * along * turn.T, turn * shear
        a, b, c, (s, t) = 1 + 2 * along[0, 0], 1 + 2 * along[1, 1], 2 * along[0, 1], shear
        normal = (volume**2 + b * s**2 - 2 * c * s * t + a * t**2) / (a * b - c**2)
        return self.material.energy(fd.as_matrix([[a, c, s], [c, b, t], [s, t, normal]]), volume), volume**2
