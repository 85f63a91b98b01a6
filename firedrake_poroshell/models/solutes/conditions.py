"""Boundary conditions of a solute."""

from dataclasses import dataclass

from ...geometry.names import Where
from ..core.data import Data


@dataclass(frozen=True)
class Concentration:
    """A `value`, an amount per volume, at `where`: a fluid's boundary, a shell's free face, or a lone shell's edge.

    The faces are "inner" and "outer". For a group of the mesh with such a name, pass it in a list.
    """

    where: Where
    value: Data


@dataclass(frozen=True)
class Impermeable:
    """A boundary or a free face, `where`, that lets no solute through, even if the solvent passes."""

    where: Where


@dataclass(frozen=True)
class Filtrate:
    """A shell's free face, `where`, that is wetted by nothing but what has come through the wall."""

    where: str = "outer"


CONDITIONS = (Concentration, Impermeable, Filtrate)
Condition = Concentration | Impermeable | Filtrate
