"""The levels of `Strip` for a fluid with inertia or convection.

With inertia, the pressure's Schur complement is a Laplacian on all scales beyond the depth that viscosity reaches in a
step. So the coarse system keeps every pressure, which is one unknown in 25. It holds only the symmetric terms, and so
lasts as long as the step length does.
"""

import weakref
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...algebra.matrices import unit_columns
from ...algebra.residual import Residual
from ...algebra.scaling import ScaledSystem
from ...models.core.descriptions import FluidBlocks
from ...models.core.residual import Label
from ...preconditioners.strip import APPCTX_KEY, Transport
from .fluid_levels import COMPLIANCE, HEAVINESS
from .strip_levels import FluidPreconditioning


class InertialPreconditioning(FluidPreconditioning):
    follows = True

    def __init__(
        self, residual: Residual, spaces: Mapping[str, fd.FunctionSpace], fluids: Sequence[FluidBlocks]
    ) -> None:
        super().__init__(residual, spaces, fluids)
        self._transport: weakref.ref[Transport] | None = None

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        self._transport, self.has_lines = None, not system.asymmetric.terms
        nodes, symmetric = self._nodes, system.without(system.asymmetric)
        levels = self._levels(symmetric, step)
        if system.asymmetric.terms:
            forces = partial(system.share, rows=nodes.velocities, columns=system.spaces)
            responses = partial(system.share, rows=system.spaces, columns=nodes.velocities)
            compliance, block = self._compliance(symmetric, step)[~nodes.beyond_smoothing], self._carried(system)
            rows, masks = system.rows(nodes.velocities), (nodes.is_wetted, nodes.is_in_flat_cell)
            levels.transport = Transport(rows, *masks, compliance, block, forces, responses)
            self._transport = weakref.ref(levels.transport)
        return {APPCTX_KEY: levels}

    def follow(self, system: ScaledSystem) -> None:
        if self._transport is not None and (transport := self._transport()) is not None:
            transport.block = self._carried(system)

    def _carried(self, system: ScaledSystem) -> PETSc.Mat:
        """Friction on a tight wall would wreck an incomplete factorisation. The coarse system holds it as it does λ."""
        return system.without(self._residual.wall_friction()).blocks(self._nodes.velocities, self._nodes.velocities)

    def _coarse_pressures(self, system: ScaledSystem, weights: PETSc.Mat, is_apart: np.ndarray) -> PETSc.Mat:
        return unit_columns(np.ones(weights.local_size[0], dtype=bool), system.comm)

    def _compliance(self, system: ScaledSystem, step: float) -> np.ndarray:
        rows, inertia = system.rows(self._nodes.velocities), self._residual.matrix(Label.INERTIAL).diagonal()
        mass = system.scaled_forces(inertia)[rows] * system.scales(self._nodes.velocities) / step
        return np.asarray(1 / (HEAVINESS * mass + (system.diagonal()[rows] - mass) / COMPLIANCE))
