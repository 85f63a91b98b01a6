"""Which iterative preset suits a system."""

from collections.abc import Mapping

import firedrake as fd

from ..models.biot import Biot
from ..models.stokes import Stokes
from ..models.stokes_biot import StokesBiot
from ..models.stokes_biot_shell import StokesBiotShell
from .assembly import Assembly
from .fluid_preconditioning import FluidPreconditioning
from .porous_preconditioning import SolidPreconditioning
from .preconditioning import Preconditioning


def preconditioning_for(assembly: Assembly, spaces: Mapping[str, fd.FunctionSpace]) -> Preconditioning:
    model = assembly.model
    if isinstance(model, Stokes | StokesBiotShell) and "velocity" in spaces:
        return FluidPreconditioning(assembly, spaces, model if isinstance(model, Stokes) else model.fluid)
    if isinstance(model, Biot | StokesBiot):
        return SolidPreconditioning(assembly, spaces, model if isinstance(model, Biot) else model.solid)
    return Preconditioning()
