"""Which iterative preset suits a system, from the blocks that its parts describe."""

from collections.abc import Mapping

import firedrake as fd

from ...algebra.residual import Residual
from ...models.core.descriptions import ConstraintBlocks, FluidBlocks, PoreBlocks
from ...models.core.residual import Label
from .fixed_stress_levels import SolidPreconditioning
from .inertial_levels import InertialPreconditioning
from .recipe import ConstrainedSurface, Preconditioning
from .strip_levels import FluidPreconditioning


def preconditioning_for(residual: Residual, spaces: Mapping[str, fd.FunctionSpace]) -> Preconditioning:
    fluids, pores = residual.model.all_blocks_of(FluidBlocks), residual.model.blocks_of(PoreBlocks)
    if pores is not None and pores.fills_a_volume:
        return SolidPreconditioning(residual, spaces, pores)
    if fluids and fluids[0].velocity in spaces:
        is_creeping = not (residual.is_in_time and Label.INERTIAL in residual.labels) and not residual.links(
            spaces, spaces
        )
        return (FluidPreconditioning if is_creeping else InertialPreconditioning)(residual, spaces, fluids)
    if (constraint := residual.model.blocks_of(ConstraintBlocks)) is not None and constraint.multiplier in spaces:
        return ConstrainedSurface(residual, constraint)
    return Preconditioning()
