"""Which iterative preset suits a system, from the blocks that its parts describe."""

from collections.abc import Mapping

import firedrake as fd

from ...algebra.assembly import Assembly
from ...models.core.descriptions import ConstraintBlocks, FluidBlocks, PoreBlocks
from .fixed_stress_levels import SolidPreconditioning
from .inertial_levels import InertialPreconditioning
from .recipe import ConstrainedSurface, Preconditioning
from .strip_levels import FluidPreconditioning


def preconditioning_for(assembly: Assembly, spaces: Mapping[str, fd.FunctionSpace]) -> Preconditioning:
    fluids, pores = assembly.model.all_blocks_of(FluidBlocks), assembly.model.blocks_of(PoreBlocks)
    if pores is not None and pores.fills_a_volume:
        return SolidPreconditioning(assembly, spaces, pores)
    if fluids and "velocity" in spaces:
        is_creeping = not (assembly.is_in_time and "inertia" in assembly.kinds) and not assembly.links(spaces, spaces)
        return (FluidPreconditioning if is_creeping else InertialPreconditioning)(assembly, spaces, fluids)
    if (constraint := assembly.model.blocks_of(ConstraintBlocks)) is not None and constraint.multiplier in spaces:
        return ConstrainedSurface(assembly, constraint)
    return Preconditioning()
