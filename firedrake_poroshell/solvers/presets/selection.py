"""Which iterative preset suits a system."""

from collections.abc import Mapping

import firedrake as fd

from ...algebra.assembly import Assembly
from ...models.coupled.stokes_biot import StokesBiot
from ...models.coupled.stokes_biot_shell import StokesBiotShell
from ...models.fluids.stokes import Stokes
from ...models.porous.biot import Biot
from .fixed_stress_levels import SolidPreconditioning
from .recipe import Preconditioning
from .strip_levels import FluidPreconditioning


def preconditioning_for(assembly: Assembly, spaces: Mapping[str, fd.FunctionSpace]) -> Preconditioning:
    model = assembly.model
    if isinstance(model, Stokes | StokesBiotShell) and "velocity" in spaces:
        return FluidPreconditioning(assembly, spaces, model if isinstance(model, Stokes) else model.fluid)
    if isinstance(model, Biot | StokesBiot):
        return SolidPreconditioning(assembly, spaces, model if isinstance(model, Biot) else model.solid)
    return Preconditioning()
