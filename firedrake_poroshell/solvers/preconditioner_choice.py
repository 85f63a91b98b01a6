"""Which iterative preset suits a system."""

from collections.abc import Mapping

import firedrake as fd

from ..models.stokes import Stokes
from ..models.stokes_biot_shell import StokesBiotShell
from .assembly import Assembly
from .fluid_preconditioning import FluidPreconditioning
from .preconditioning import Preconditioning


def preconditioning_for(assembly: Assembly, spaces: Mapping[str, fd.FunctionSpace]) -> Preconditioning:
    model = assembly.model
    if isinstance(model, Stokes | StokesBiotShell) and "velocity" in spaces:
        return FluidPreconditioning(assembly, spaces, model if isinstance(model, Stokes) else model.fluid)
    return Preconditioning()
