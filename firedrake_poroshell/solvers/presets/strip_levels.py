"""The iterative preset for Stokes fluids, with or without a wall: the levels that `Strip` works on."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...algebra.blocks import weighted_sum
from ...algebra.krylov.default_options import WORKSPACE
from ...algebra.matrices import along_diagonal, side_by_side, unit_columns, upper_triangle
from ...algebra.residual import Residual
from ...algebra.scaling import ScaledSystem
from ...models.core.descriptions import FluidBlocks, InterfaceBlocks, PoreBlocks
from ...models.core.residual import Label
from ...preconditioners.core.galerkin import CoarseSpace
from ...preconditioners.strip import APPCTX_KEY, COARSE, StripOperators
from .block_levels import block_levels
from .coarse_spaces import coarse_pressures, in_scaled_unknowns, linear_interpolation
from .costs import SMALL
from .fluid_levels import COMPLIANCE, CoarseSystem, VelocityLevels
from .fluid_nodes import FluidNodes
from .recipe import Preconditioning

STRIP = {"pc_type": "python", "pc_python_type": "firedrake_poroshell.preconditioners.Strip"}


class FluidPreconditioning(Preconditioning):
    harmless_error = 0.0
    options: Mapping[str, Any] = {**STRIP, f"strip_coarse_{WORKSPACE}": COARSE[WORKSPACE]}
    has_lines = True
    """Whether boundary layers are smoothed. Otherwise they join the coarse system."""

    def __init__(
        self, residual: Residual, spaces: Mapping[str, fd.FunctionSpace], fluids: Sequence[FluidBlocks]
    ) -> None:
        interfaces = residual.model.all_blocks_of(InterfaceBlocks)
        self._residual = residual
        self._nodes = nodes = FluidNodes(fluids, interfaces, dict(spaces))
        if nodes.dimension == 3:
            in_volume = sum(spaces[name].dim() for name in nodes.velocities + nodes.pressures)
            # Cells that cannot be smoothed join the coarse system, which then costs as much as the whole.
            is_coarse = nodes.beyond_smoothing & (np.diff(nodes.lines.indptr) == 0)
            if in_volume > SMALL and residual.model.comm.allreduce(is_coarse.sum()) <= 0.8 * in_volume:
                self.default_preset, self.volume_unknowns, self.is_large = "iterative", in_volume, True
        self.pressures = tuple(nodes.pressures)
        self.coarsened, self._pores = tuple(nodes.velocities), residual.model.blocks_of(PoreBlocks)
        self._wall_fields = [name for name in spaces if name not in (*nodes.pressures, *nodes.velocities)]
        self.fluxes = {
            f"the flux into the wall{' from outside' * bool(i)}": (interface.multiplier, min(interface.facets))
            for i, interface in enumerate(interfaces)
            if interface.is_permeable
        }
        self._mass = residual.bilinear({key: form for f in fluids for key, form in f.pressure_mass.items()})

    def needs_entries(self, parameters: Mapping[str, Any]) -> bool:
        return not self.is_chosen_by(parameters)

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        return {APPCTX_KEY: self._levels(system, step)}

    def _levels(self, system: ScaledSystem, step: float) -> StripOperators:
        nodes = self._nodes
        mass, schur = self._pressure_masses(system)
        schur.scale(-1)
        weights = nodes.cluster_weights(mass)
        fine = VelocityLevels(system, nodes, weights, self.has_lines)
        pressures = partial(self._coarse_pressures, system, weights)
        coarse = CoarseSystem(fine, self._wall_fields, self._pores, self._compliance(system, step), pressures)
        fine.moments.destroy()
        return StripOperators(
            dimension=nodes.dimension,
            velocity=fine.rows[fine.inside],
            pressure=coarse.pressure,
            interface=fine.rows[fine.on_interface],
            structure=coarse.structure,
            viscous=fine.viscous,
            gradient=coarse.gradient,
            drag=fine.drag,
            compression=coarse.compression,
            outflow=coarse.outflow,
            schur=schur,
            middle_space=fine.middle_space,
            middle=fine.middle,
            motions=fine.motions,
            clusters=coarse.clusters,
            coarse=upper_triangle(coarse.blocks),
            cells=coarse.cells,
            seepage=coarse.seepage,
            lines=coarse.lines,
            pushing=coarse.pushing,
        )

    def _pressure_masses(self, system: ScaledSystem) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Over twice the viscosity: in the user's unknowns, and in the scaled ones."""
        self._mass.refresh()
        mass = along_diagonal([self._mass.matrix.block(name, name) for name in self._nodes.pressures])
        scaled, scales = mass.copy(), mass.createVecLeft()
        scales.array_w[:] = system.scales(self._nodes.pressures)
        scaled.diagonalScale(scales, scales)
        return mass, scaled

    def block_solvers(
        self, system: ScaledSystem, step: float, leading: Sequence[str], is_distributive: bool
    ) -> dict[str, Any]:
        inertia = self._residual.matrix(Label.INERTIAL).diagonal()
        masses = *self._pressure_masses(system), weighted_sum((1 / step, inertia))
        return block_levels(
            system, self._nodes, self._pores, self._residual.model.multipliers, leading, is_distributive, *masses
        )

    def _compliance(self, system: ScaledSystem, step: float) -> np.ndarray:
        """The wall's single pressures reach the shortest scales, which yield less. So do a boundary layer's lines."""
        inside = COMPLIANCE / 2 if self._pores is not None else COMPLIANCE
        return np.where(np.diff(self._nodes.lines.indptr) > 0, 1.0, inside)

    def coarse_spaces(self, system: ScaledSystem) -> dict[str, CoarseSpace]:
        names, spaces = self._nodes.velocities, {}
        ends = np.cumsum([len(system.scale[name]) for name in names])[:-1]
        for name, whole in zip(names, np.split(self._nodes.beyond_smoothing, ends), strict=True):
            smoothed, linear = system.constraints[name].is_free & ~whole, linear_interpolation(system.spaces[name])
            blocks = unit_columns(whole, system.comm), in_scaled_unknowns(linear, system.scale[name], smoothed)
            redundant = np.repeat([False, True], [block.local_size[1] for block in blocks])
            spaces[name] = CoarseSpace(side_by_side(*blocks), smoothed, redundant)
        return spaces

    def _coarse_pressures(self, system: ScaledSystem, weights: PETSc.Mat, is_apart: np.ndarray) -> PETSc.Mat:
        return coarse_pressures(weights, system.scales(self._nodes.pressures), is_apart)
