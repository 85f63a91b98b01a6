"""What a shell needs from the material of one layer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from ..core.data import Expr
from ..core.model import Model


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


class Sheet(ABC):
    """A linear elastic law in plane stress. Strains and stresses are tangential, in Cartesian components.

    Attributes:
        material: The user's, with its constants on the shell's mesh.
        young: A modulus that gives the scale of its stiffness, and so for `shear_modulus`, across the sheet.
    """

    material: Any
    young: Expr
    shear_modulus: Expr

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
    def swelling(self, model: Model, keeps_thickness: bool) -> Swelling:
        """With no normal strain, or else with no total normal stress. The model is to refuse an incompressible one."""
