"""The levels of `Strip` for a fluid with inertia or convection.

With inertia, the pressure's Schur complement is a Laplacian on all scales beyond the depth that viscosity reaches in a
step. So the coarse system keeps every pressure, which is one unknown in 25. It holds only the symmetric terms, and so
lasts as long as the step length does.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...algebra.assembly import Assembly
from ...algebra.matrices import unit_columns
from ...algebra.scaling import ScaledSystem
from ...models.core.descriptions import FluidBlocks
from ...preconditioners.strip import APPCTX_KEY, Transport
from .strip_levels import COMPLIANCE, FluidPreconditioning

HEAVINESS = 2
"""What a quadratic velocity's mass is to a smooth force, over its diagonal. The steps hardly depend on it."""


class InertialPreconditioning(FluidPreconditioning):
    follows = True

    def __init__(self, assembly: Assembly, spaces: Mapping[str, fd.FunctionSpace], fluid: FluidBlocks) -> None:
        super().__init__(assembly, spaces, fluid)
        self._assembly = assembly
        self._transport: Transport | None = None

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        self._transport, symmetric = None, system.without(system.asymmetric)
        levels = self._levels(symmetric, step)
        if system.asymmetric.terms:
            rows = np.arange(system.matrix.local_size[0])[system.slices["velocity"]]
            forces = partial(system.share, rows=["velocity"], columns=system.spaces)
            responses = partial(system.share, rows=system.spaces, columns=["velocity"])
            compliance, block = self._compliance(symmetric, step), self._carried(system)
            levels.transport = self._transport = Transport(
                rows, self._is_wetted, self._is_in_flat_cell, compliance, block, forces, responses
            )
        return {APPCTX_KEY: levels}

    def follow(self, system: ScaledSystem) -> None:
        if self._transport is not None:
            self._transport.block = self._carried(system)

    def _carried(self, system: ScaledSystem) -> PETSc.Mat:
        """Friction on a tight wall would wreck an incomplete factorisation. The coarse system holds it as it does λ."""
        traction = self._assembly.model.traction
        friction = self._assembly.damping_of(lambda term: traction is not None and not traction.owns(term))
        return system.without(friction).block("velocity", "velocity")

    def _coarse_pressures(self, system: ScaledSystem, weights: PETSc.Mat, gradient: PETSc.Mat) -> PETSc.Mat:
        return unit_columns(np.ones(gradient.local_size[1], dtype=bool), system.comm)

    def _compliance(self, system: ScaledSystem, step: float) -> np.ndarray:
        whole = system.diagonal()[system.slices["velocity"]]
        mass = self._assembly.inertia.diagonal().get("velocity", 0) * system.scale["velocity"] ** 2 / step
        mass = mass * self._assembly.is_in_time
        return np.asarray(1 / (HEAVINESS * mass + (whole - mass) / COMPLIANCE))[~self._beyond_smoothing]
