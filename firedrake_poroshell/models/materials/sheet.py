"""What a shell needs from the material of one layer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ..core.data import Bounds, Expr
from ..core.model import Model

STABLE = Bounds("positive, or some strain would have a negative energy", lambda value: value > 0)
ANY = Bounds("finite", np.isfinite)
"""Unlike `FINITE`, it marks a material constant, which states and checkpoints keep."""


class Swelling(NamedTuple):
    """How a sheet answers a unit pressure within it.

    Attributes:
        dilatation: Gives the change of volume that a tangential strain makes.
        stress: The tensor whose product with a strain is that.
        across: The change of volume that the pressure makes while the tangential strain is held.
        along: What it adds if the sheet is then let go.
    """

    dilatation: Callable[[Expr], Expr]
    stress: Expr
    across: Expr
    along: Expr


class FiniteStrain(NamedTuple):
    """The strain at a point, by its components in an orthonormal `frame`, whose two rows are tangent.

    Attributes:
        along: Green's strain within the sheet.
        shear: C₁₃ and C₂₃.
        volume: J, where the thickness is an unknown. Otherwise None.
    """

    along: Expr
    shear: Expr
    volume: Expr | None
    frame: Expr

    @property
    def metric(self) -> Expr:
        """C within the sheet."""
        return fd.Identity(2) + 2 * self.along


class Sheet(ABC):
    """An elastic law in plane stress. Strains and stresses are tangential, in Cartesian components.

    Attributes:
        material: The user's, with its constants on the shell's mesh.
        young: A modulus that gives the scale of its stiffness, and so for `shear_modulus`, across the sheet.
        is_linear: Whether `stress` holds beyond the first order in Green's strain.
    """

    material: Any
    young: Expr
    shear_modulus: Expr
    is_linear = True

    @abstractmethod
    def stress(self, strain: Expr) -> Expr:
        """C ε."""

    @abstractmethod
    def work(self, a: Expr, b: Expr) -> Expr:
        """C a : b."""

    @abstractmethod
    def shear_stress(self, shear: Expr) -> Expr:
        """The transverse one, from the vector 2δ."""

    @abstractmethod
    def thickening(self, strain: Expr) -> Expr:
        """The normal strain that leaves no normal stress."""

    @abstractmethod
    def swelling(self, model: Model, keeps_thickness: bool) -> Swelling:
        """With no normal strain, or else with no total normal stress. The model is to refuse an incompressible one."""

    def seeks_volume(self, is_porous: bool) -> bool:
        """Whether `energy` needs J as an unknown."""
        return is_porous

    def energy(self, strain: FiniteStrain, swelling: Swelling | None) -> tuple[Expr, Expr]:
        """The energy per unloaded volume, and J². This one is St Venant and Kirchhoff's."""
        along, shear = self._in_own_axes(strain)
        energy = (self.work(along, along) + fd.dot(self.shear_stress(shear), shear)) / 2
        unstressed, area_squared = self.thickening(along), fd.det(strain.metric)
        if strain.volume is None or swelling is None:
            return energy, area_squared * (1 + 2 * unstressed)
        normal = (strain.volume**2 / area_squared - 1) / 2
        return energy + (normal - unstressed) ** 2 / (2 * swelling.across), strain.volume**2

    def _in_own_axes(self, strain: FiniteStrain) -> tuple[Expr, Expr]:
        return strain.frame.T * strain.along * strain.frame, strain.frame.T * strain.shear
