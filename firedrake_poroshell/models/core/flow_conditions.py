"""Boundary conditions of a free fluid. A boundary with none is free of traction."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from ...geometry.names import Where
from .data import Data


@dataclass
class Pressure:
    """The traction −`p` n on the boundary `where`.

    A `developed` end also bears the shear of the flow beyond it: μ ∂u/∂n − p_f n = −p n.
    """

    where: Where
    p: Data
    _: KW_ONLY
    developed: bool = False


@dataclass
class Traction:
    """A `traction`, a force per area, on the boundary `where`."""

    where: Where
    traction: Data


@dataclass
class Velocity:
    """A given `velocity` on the boundary `where`."""

    where: Where
    velocity: Data


@dataclass
class FlowRate:
    """An `inflow`, a volume per time, through the flat caps `where`.

    Args:
        profile: "poiseuille" is that of steady flow in a duct of that section. "womersley" follows the inflow's history
            since the run began. "plug" is flat up to the nodes on the rim. Any other raises a ValueError.
        direction: The duct's, into the fluid, if its end is cut obliquely. The default is each cap's own normal.
    """

    where: Where
    inflow: Data
    profile: str = "poiseuille"
    _: KW_ONLY
    direction: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.profile not in ("poiseuille", "womersley", "plug"):
            raise ValueError(f"Unknown profile {self.profile!r}. Choose 'poiseuille', 'womersley' or 'plug'.")


@dataclass
class Windkessel:
    """The traction −P n of the vessels downstream of `where`, for an outflow Q.

    P = P_c + `proximal` × Q, and d(`capacitance` × P_c)/dt = Q − (P_c − `distal_pressure`) / `distal`. Resistances are
    pressures per flow, and the capacitance is a volume per pressure. P_c starts at `initial_pressure`, or else so that
    P is the stepper's. `developed` is as for `Pressure`.
    """

    where: Where
    proximal: Data
    capacitance: Data
    distal: Data
    _: KW_ONLY
    distal_pressure: Data = 0
    initial_pressure: float | None = None
    developed: bool = False


@dataclass
class Coronary:
    """The traction −P n of a coronary bed downstream of `where`, which the heart's muscle squeezes. For an outflow Q:

        P = P₁ + R_a Q,   d(C_a P₁)/dt = Q − (P₁ − P₂)/R_am,   d(C_im (P₂ − P_im))/dt = (P₁ − P₂)/R_am − (P₂ − P_v)/R_v.

    Resistances are pressures per flow, and capacitances are volumes per pressure. The fluid raises a ValueError if one
    is negative, or if a value varies in space.

    Args:
        arterial, arterial_capacitance: R_a and C_a.
        micro, venous: R_am and R_v, which must be positive.
        myocardial_capacitance, myocardial_pressure: C_im and P_im.
        distal_pressure: P_v.
        developed: As for `Pressure`.
    """

    where: Where
    arterial: Data
    arterial_capacitance: Data
    micro: Data
    myocardial_capacitance: Data
    venous: Data
    _: KW_ONLY
    myocardial_pressure: Data = 0
    distal_pressure: Data = 0
    developed: bool = False


@dataclass
class Resistance:
    """The traction −P n on `where`, with P = `distal_pressure` + `resistance` × outflow.

    The resistance is a pressure per flow. `developed` is as for `Pressure`.
    """

    where: Where
    resistance: Data
    _: KW_ONLY
    distal_pressure: Data = 0
    developed: bool = False


@dataclass
class NoSlip:
    """A rigid wall at rest, on the boundary `where`."""

    where: Where


@dataclass
class Joint:
    """A `FluidShell` puts this on the facets `where` one of its fluids flows on into the other."""

    where: Where
