"""Thin porous shells, coupled to Stokes flow or pressed against obstacles."""

from .geometry.caps import find_caps
from .geometry.midsurface import Midsurface
from .geometry.names import facet_ids
from .geometry.reader import read_mesh
from .geometry.submeshes import subdomain
from .models.biot import Biot
from .models.biot_shell import BiotShell
from .models.drainage import Drained, Flux, Leaky, Sealed
from .models.flow_conditions import FlowRate, NoSlip, Pressure, Traction, Velocity
from .models.materials import Elastic, Pores
from .models.membrane import Membrane
from .models.mixed_forms import mixed_forms
from .models.obstacles import Obstacle, Plane, Sphere
from .models.roller import Roller
from .models.shell import KoiterShell, NaghdiShell
from .models.stokes import Stokes
from .models.stokes_biot import StokesBiot
from .models.stokes_biot_shell import StokesBiotShell
from .models.supports import Clamped, Diaphragm, EdgeLoad, PointForce, SimplySupported, Symmetry
from .output.checkpoint import load_checkpoint, save_checkpoint
from .output.job import Job
from .output.paraview import write_vtk
from .output.plots import plot_shell
from .solvers.contact_solver import ContactSolver
from .solvers.fixed_stress import FixedStress
from .solvers.splitting import Splitting
from .solvers.state import State
from .solvers.static import StaticSolver
from .solvers.time_stepper import TimeStepper

__all__ = [
    "Biot",
    "BiotShell",
    "Clamped",
    "ContactSolver",
    "Diaphragm",
    "Drained",
    "EdgeLoad",
    "Elastic",
    "FixedStress",
    "FlowRate",
    "Flux",
    "Job",
    "KoiterShell",
    "Leaky",
    "Membrane",
    "Midsurface",
    "NaghdiShell",
    "NoSlip",
    "Obstacle",
    "Plane",
    "PointForce",
    "Pores",
    "Pressure",
    "Roller",
    "Sealed",
    "SimplySupported",
    "Sphere",
    "Splitting",
    "State",
    "StaticSolver",
    "Stokes",
    "StokesBiot",
    "StokesBiotShell",
    "Symmetry",
    "TimeStepper",
    "Traction",
    "Velocity",
    "facet_ids",
    "find_caps",
    "load_checkpoint",
    "mixed_forms",
    "plot_shell",
    "read_mesh",
    "save_checkpoint",
    "subdomain",
    "write_vtk",
]
