"""Thin porous shells, coupled to Stokes flow or pressed against obstacles."""

from .geometry.midsurface import Midsurface
from .geometry.reader import read_mesh
from .models.biot_shell import BiotShell
from .models.drainage import Drained, Flux, Leaky, Sealed
from .models.flow_conditions import FlowRate, NoSlip, Pressure, Traction, Velocity
from .models.materials import Elastic, Pores
from .models.shell import KoiterShell, NaghdiShell
from .models.stokes import Stokes
from .models.stokes_biot_shell import StokesBiotShell
from .models.supports import Clamped, Diaphragm, EdgeLoad, PointForce, SimplySupported, Symmetry
from .output.plots import plot_shell
from .solvers.state import State
from .solvers.static import StaticSolver
from .solvers.time_stepper import TimeStepper

__all__ = [
    "BiotShell",
    "Clamped",
    "Diaphragm",
    "Drained",
    "EdgeLoad",
    "Elastic",
    "FlowRate",
    "Flux",
    "KoiterShell",
    "Leaky",
    "Midsurface",
    "NaghdiShell",
    "NoSlip",
    "PointForce",
    "Pores",
    "Pressure",
    "Sealed",
    "SimplySupported",
    "State",
    "StaticSolver",
    "Stokes",
    "StokesBiotShell",
    "Symmetry",
    "TimeStepper",
    "Traction",
    "Velocity",
    "plot_shell",
    "read_mesh",
]
