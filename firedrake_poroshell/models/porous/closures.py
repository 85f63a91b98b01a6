"""How a thin layer's pores and its skeleton act on each other."""

from typing import NamedTuple

from ..core.data import Expr
from ..core.materials import Pores
from ..core.model import Model
from ..materials.sheet import Sheet, Swelling

KEEPS_THICKNESS = {"plane_stress": False, "fixed_thickness": True}


class Closure(NamedTuple):
    """The fluid content is c̃ p + α̃ : ε, and the total stress is C ε − α̃ p."""

    pores: Pores
    swelling: Swelling

    def uptake(self, strain: Expr) -> Expr:
        """α̃ : ε."""
        return self.pores.biot * self.swelling.dilatation(strain)

    @property
    def coupling(self) -> Expr:
        """α̃."""
        return self.pores.biot * self.swelling.stress

    @property
    def capacity(self) -> Expr:
        """c̃."""
        return self.pores.storage + self.pores.biot**2 * self.swelling.across

    @property
    def swelling_storage(self) -> Expr:
        """The most that straining can add to c̃."""
        return self.pores.biot**2 * self.swelling.along


def closure_named(name: str, model: Model, sheet: Sheet, pores: Pores) -> Closure:
    if name not in KEEPS_THICKNESS:
        raise ValueError(f"Unknown closure {name!r}. Choose {' or '.join(map(repr, KEEPS_THICKNESS))}.")
    return Closure(pores, sheet.swelling(model, KEEPS_THICKNESS[name]))
