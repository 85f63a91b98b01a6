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
    """A given volume per time into the fluid, with the profile of fully developed flow in a duct of that section."""

    where: Where
    _: KW_ONLY
    inflow: Data


@dataclass
class NoSlip:
    """A rigid wall at rest."""

    where: Where
