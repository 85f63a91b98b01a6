"""Thin porous shells, coupled to a fluid or pressed against obstacles."""

from typing import TYPE_CHECKING

from . import plotting as plotting
from .adaptivity.estimate import estimate_error
from .adaptivity.refinement import refine
from .forms.mixed_forms import mixed_forms
from .geometry.caps import find_caps
from .geometry.integrals.sections import Section
from .geometry.midsurface import Midsurface
from .geometry.names import facet_ids
from .geometry.reader import read_mesh
from .geometry.submeshes import subdomain
from .meshing.local_radius import local_radius
from .meshing.scans.vessel import mesh_vessel
from .models.contact.obstacles import Obstacle, Plane, Sphere
from .models.core.flow_conditions import (
    Coronary,
    FlowRate,
    NoSlip,
    Pressure,
    Resistance,
    Traction,
    Velocity,
    Windkessel,
)
from .models.core.materials import Elastic, Pores
from .models.core.supports import Clamped, Diaphragm, EdgeLoad, Foundation, PointForce, SimplySupported, Symmetry
from .models.coupled.fluid_shell import FluidShell, StokesBiotShell
from .models.coupled.stokes_biot import StokesBiot
from .models.fields.transfer import read_field
from .models.fluids.navier_stokes import NavierStokes
from .models.fluids.stokes import Stokes
from .models.fluids.viscosity import CarreauYasuda
from .models.materials.arterial import HolzapfelGasserOgden
from .models.materials.hyperelastic import StrainEnergy
from .models.materials.mooney_rivlin import MooneyRivlin
from .models.materials.neo_hookean import NeoHookean
from .models.materials.orthotropic import Orthotropic
from .models.porous.biot import Biot
from .models.porous.biot_shell import BiotShell
from .models.porous.drainage import Drained, Flux, Leaky, Sealed
from .models.porous.primal_biot_shell import PrimalBiotShell
from .models.porous.roller import Roller
from .models.shells.membrane import Membrane
from .models.shells.shell import KoiterShell, NaghdiShell
from .models.solutes.conditions import Cake, Concentration, Filtrate, Impermeable, Skin
from .models.solutes.solute import Solute
from .models.waveforms.waveform import read_waveform
from .output.checkpoint import load_checkpoint, save_checkpoint
from .output.job import Job
from .output.linear_system import linear_system
from .output.paraview import write_vtk
from .output.plots import plot_shell
from .output.saved_mesh import save_mesh
from .solvers.contact.contact_solver import ContactSolver
from .solvers.state import State
from .solvers.static import StaticSolver
from .solvers.stepping.fixed_stress import FixedStress
from .solvers.stepping.splitting import Splitting
from .solvers.stepping.time_stepper import TimeStepper
from .studies.convergence import convergence_study
from .studies.modes import buckling_modes, vibration_modes
from .studies.tuning import tune_outlets
from .warning_classes import (
    FileWarning,
    InnerSolverWarning,
    LinearRangeWarning,
    ModelWarning,
    PoroshellWarning,
    ResolutionWarning,
    SchemeWarning,
    SolverWarning,
)

if TYPE_CHECKING:
    from .cases.case import Case

__all__ = [
    "Biot",
    "BiotShell",
    "Cake",
    "CarreauYasuda",
    "Case",
    "Clamped",
    "Concentration",
    "ContactSolver",
    "Coronary",
    "Diaphragm",
    "Drained",
    "EdgeLoad",
    "Elastic",
    "FileWarning",
    "Filtrate",
    "FixedStress",
    "FlowRate",
    "FluidShell",
    "Flux",
    "Foundation",
    "HolzapfelGasserOgden",
    "Impermeable",
    "InnerSolverWarning",
    "Job",
    "KoiterShell",
    "Leaky",
    "LinearRangeWarning",
    "Membrane",
    "Midsurface",
    "ModelWarning",
    "MooneyRivlin",
    "NaghdiShell",
    "NavierStokes",
    "NeoHookean",
    "NoSlip",
    "Obstacle",
    "Orthotropic",
    "Plane",
    "PointForce",
    "Pores",
    "PoroshellWarning",
    "Pressure",
    "PrimalBiotShell",
    "Resistance",
    "ResolutionWarning",
    "Roller",
    "SchemeWarning",
    "Sealed",
    "Section",
    "SimplySupported",
    "Skin",
    "Solute",
    "SolverWarning",
    "Sphere",
    "Splitting",
    "State",
    "StaticSolver",
    "Stokes",
    "StokesBiot",
    "StokesBiotShell",
    "StrainEnergy",
    "Symmetry",
    "TimeStepper",
    "Traction",
    "Velocity",
    "Windkessel",
    "buckling_modes",
    "convergence_study",
    "estimate_error",
    "facet_ids",
    "find_caps",
    "linear_system",
    "load_checkpoint",
    "local_radius",
    "mesh_vessel",
    "mixed_forms",
    "plot_shell",
    "read_field",
    "read_mesh",
    "read_waveform",
    "refine",
    "save_checkpoint",
    "save_mesh",
    "subdomain",
    "tune_outlets",
    "vibration_modes",
    "write_vtk",
]


def __getattr__(name: str) -> "type[Case]":
    """Scripts that use no case do not wait for the libraries behind it."""
    if name != "Case":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .cases.case import Case

    return Case
