"""Boundary conditions of a free fluid. A boundary with none is free of traction."""

from dataclasses import KW_ONLY, dataclass

from ...geometry.names import Where
from .data import Data


@dataclass
class Pressure:
    """The traction −p n."""

    where: Where
    p: Data


@dataclass
class Traction:
    """A force per area."""

    where: Where
    traction: Data


@dataclass
class Velocity:
    """A given velocity."""

    where: Where
    velocity: Data


@dataclass
class FlowRate:
    """A given volume per time into the fluid, with the profile of fully developed flow in a duct of that section.

    The profile "poiseuille" is that of a steady flow. "womersley" follows the inflow's history since the run began.
    """

    where: Where
    inflow: Data
    profile: str = "poiseuille"

    def __post_init__(self) -> None:
        if self.profile not in ("poiseuille", "womersley"):
            raise ValueError(f"Unknown profile {self.profile!r}. Choose 'poiseuille' or 'womersley'.")


@dataclass
class Windkessel:
    """The traction −P n of the vessels downstream, for an outflow Q.

    P = P_c + proximal × Q, and capacitance × dP_c/dt = Q − (P_c − distal_pressure) / distal. P_c starts at
    `initial_pressure`, or else at the stepper's.
    """

    where: Where
    proximal: Data
    capacitance: Data
    distal: Data
    _: KW_ONLY
    distal_pressure: Data = 0
    initial_pressure: float | None = None


@dataclass
class Resistance:
    """The traction −P n, with P = distal_pressure + resistance × outflow."""

    where: Where
    resistance: Data
    _: KW_ONLY
    distal_pressure: Data = 0


@dataclass
class NoSlip:
    """A rigid wall at rest."""

    where: Where
