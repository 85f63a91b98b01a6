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


@dataclass(frozen=True)
class Skin:
    """A membrane of no thickness on a shell's face, `where`, wetted or not. The solute crosses it by Patlak's law.

    Its `permeance` is a speed, and its `reflection` the share σ that the seepage leaves behind. The face's other
    conditions hold outside it. Its resistance to the solvent is the face's `Leaky`.
    """

    where: str
    permeance: Data
    reflection: Data = 0.0


@dataclass(frozen=True)
class Cake:
    """A deposit on a porous shell's face. Its amount per area follows dm/dt = capture σ q c − erosion τ m.

    Here q is the seepage into the face, c the concentration there, τ the wall shear stress, and σ the reflection of
    the face's `Skin`, or else of the layer under it. What is deposited leaves the fluid, and what is eroded returns.

    Args:
        where: "inner" or "outer".
        resistance: The pressure drop across it is this × m × q. Ruth's is the viscosity times the specific resistance.
        capture: The share of what the face holds back that sticks to it.
        erosion: Per time and stress.
    """

    where: str
    resistance: Data
    capture: Data = 1.0
    erosion: Data = 0.0


CONDITIONS = (Concentration, Impermeable, Filtrate, Skin, Cake)
Condition = Concentration | Impermeable | Filtrate
