"""Fixed stress as a preconditioner, and with it the iterative preset of a porous solid, alone or beside a fluid."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ...algebra.blocks import BlockMatrix
from ...algebra.matrices import local_matrix, transposed, unit_columns
from ...algebra.residual import Residual
from ...algebra.scaling import ScaledSystem
from ...geometry.names import facet_nodes
from ...internals import local_nodes, owned_nodes
from ...models.core.descriptions import OUTLETS, FluidBlocks, InterfaceBlocks, PoreBlocks
from ...preconditioners.core.formats import as_aij
from ...preconditioners.core.galerkin import CoarseSpace
from ...preconditioners.fixed_stress import APPCTX_KEY, FixedStressOperators
from ...preconditioners.two_level import ATTRIBUTE
from .coarse_spaces import aggregates, in_scaled_unknowns, linear_interpolation, nodes_in_flat_cells
from .costs import factors_fit
from .recipe import Preconditioning

TOLERANCE = 1e-11
"""The Darcy flux of a tight rock carries so little of the energy that 1e-8 leaves it with only four digits."""
FLATNESS = 6
DIRECT_LIMIT = 300_000
"""Up to this many unknowns, the default is the direct preset. It needs about 5 GB."""
FIXED_STRESS = {"pc_type": "python", "pc_python_type": "firedrake_poroshell.preconditioners.FixedStress"}
TWO_LEVEL = {"pc_type": "python", "pc_python_type": "firedrake_poroshell.preconditioners.TwoLevel"}
MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.02,
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 2, "pc_type": "sor"},
}


def rows_of(system: ScaledSystem, fields: Sequence[str]) -> PETSc.IS:
    every = np.arange(*system.matrix.owner_range, dtype=PETSc.IntType)
    return PETSc.IS().createGeneral(np.concatenate([every[system.slices[name]] for name in fields]), comm=system.comm)


def joined(system: ScaledSystem, rows: Sequence[str], columns: Sequence[tuple[str, PETSc.Mat]]) -> PETSc.Mat:
    """One matrix over some fields, from blocks of columns that each lie in one field. Every field needs one."""
    nest = [[block if name == row else None for name, block in columns] for row in rows]
    return as_aij(PETSc.Mat().createNest(nest, comm=system.comm))


class AlternatingSolves(Preconditioning):
    """The classical fixed-stress split, with one factorisation of the flow and one of the skeleton."""

    options: Mapping[str, Any] = FIXED_STRESS

    def __init__(
        self, residual: Residual, spaces: Mapping[str, fd.FunctionSpace], pores: PoreBlocks, factor: float = 1.0
    ) -> None:
        self.pores, self.factor = pores, factor
        self.first = [name for name in spaces if name not in residual.model.displacements]
        self._swelling = residual.bilinear(pores.swelling() if "displacement" in spaces else {})

    def stand_in(self, step: float) -> BlockMatrix:
        self._swelling.refresh()
        return (self.factor / step) * self._swelling.matrix

    def addition(self, system: ScaledSystem, step: float) -> PETSc.Mat:
        terms, blocks = self.stand_in(step), []
        for name in self.first:
            size = len(system.scale[name])
            block = terms.block(name, name) or local_matrix(scipy.sparse.csr_matrix((size, size)), system.comm)
            scale = block.createVecLeft()
            scale.array_w[:] = system.scale[name] * system.constraints[name].is_free
            block.diagonalScale(scale, scale)
            blocks.append((name, block))
        return joined(system, self.first, blocks)

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        return {APPCTX_KEY: FixedStressOperators(rows_of(system, self.first), self.addition(system, step))}


class SolidPreconditioning(AlternatingSolves):
    """Multigrid on the pressures, then a two-level cycle on all that they push: skeleton, Darcy flux and free fluid.

    It serves any subset of the fields that a solver asks for. Only the coarse level is factorised: the linear part of
    the displacement and the velocity, clusters of the fluid's pressure, and the unknowns on the interface and in flat
    cells.
    """

    def __init__(
        self, residual: Residual, spaces: Mapping[str, fd.FunctionSpace], pores: PoreBlocks, factor: float = 1.0
    ) -> None:
        super().__init__(residual, spaces, pores, factor)
        self.first = [name for name in spaces if name in ("pressure", pores.pressure)]
        self._second, self.has_surrogate = [name for name in spaces if name not in self.first], False
        fluid, interface = residual.model.blocks_of(FluidBlocks), residual.model.blocks_of(InterfaceBlocks)
        self._interface = interface if interface is not None and interface.multiplier in spaces else None
        if self._interface is not None:
            self.fluxes = {"the flux into the solid": (self._interface.multiplier, "velocity")}
        self._outlets = fluid.outlets if fluid else []
        unknowns = sum(space.dim() for space in spaces.values())
        is_large = unknowns > DIRECT_LIMIT or not factors_fit(unknowns, True, residual.model.comm)
        self.default_preset = "iterative" if is_large and pores.mesh.geometric_dimension == 3 else "direct"
        self._viscous = residual.bilinear(fluid.pressure_mass if fluid and "pressure" in spaces else {})
        if self.first and self._second:
            inner = {"fixed_stress_flow": MULTIGRID, "fixed_stress_mechanics": TWO_LEVEL}
            self.options = {**FIXED_STRESS, **inner, "ksp_rtol": TOLERANCE}
            self.harmless_error = 3e-7
        else:
            self.options = MULTIGRID if self.first else TWO_LEVEL

    def stand_in(self, step: float) -> BlockMatrix:
        self._viscous.refresh()
        return super().stand_in(step) + (-1) * self._viscous.matrix

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        if not self.first:
            system.matrix.setAttr(ATTRIBUTE, self._coarse_space(system))
            return {}
        if not self._second:
            system.matrix.setNearNullSpace(self._constant_pressure(system))
            return {}
        pressures, addition = rows_of(system, self.first), self.addition(system, step)
        if self.pores.flux is not None:
            laplacian = self._darcy_laplacian(system, pressures, self.pores.flux)
            addition.axpy(-1, laplacian, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        level, attributes = self._constant_pressure(system), {ATTRIBUTE: self._coarse_space(system)}
        return {APPCTX_KEY: FixedStressOperators(pressures, addition, level, True, attributes)}

    def _darcy_laplacian(self, system: ScaledSystem, pressures: PETSc.IS, flux: str) -> PETSc.Mat:
        """B D⁻¹ Bᵀ, for the divergence B and the diagonal D of Darcy's resistance."""
        matrix = as_aij(system.matrix)
        divergence = matrix.createSubMatrix(pressures, rows_of(system, [flux]))
        weights = divergence.createVecRight()
        weights.array_w[:] = matrix.getDiagonal().array_r[system.slices[flux]] ** -0.5
        divergence.diagonalScale(R=weights)
        return divergence.matMult(transposed(divergence))

    def _constant_pressure(self, system: ScaledSystem) -> PETSc.NullSpace:
        pore = fd.Function(system.spaces[self.pores.pressure]).interpolate(fd.Constant(1)).dat.data_ro
        values = np.concatenate(
            [(pore if name == self.pores.pressure else 1) / system.scale[name] for name in self.first]
        )
        level = PETSc.Vec().createMPI((len(values), None), comm=system.comm)
        level.array_w[:] = values
        level.normalize()
        return PETSc.NullSpace().create(vectors=[level], comm=system.comm)

    def _beyond_smoothing(self, system: ScaledSystem, name: str) -> np.ndarray:
        """A field's owned values on the interface and in flat cells, which the coarse level takes whole."""
        space, interface = system.spaces[name], self._interface
        is_multiplier = name == OUTLETS or (interface is not None and name == interface.multiplier)
        chosen = np.full((local_nodes(space), space.block_size), is_multiplier)
        if not is_multiplier and name != "pressure":
            chosen[nodes_in_flat_cells(space, FLATNESS)] = True
        if interface is not None and name in interface.facets:
            chosen[facet_nodes(space, interface.facets[name])] = True
        if name == "velocity" and self._outlets:
            chosen[facet_nodes(space, self._outlets)] = True
        return chosen[: owned_nodes(space)].ravel()

    def _coarse_space(self, system: ScaledSystem) -> CoarseSpace:
        columns, smoothed, redundant = [], [], []
        for name, space in system.spaces.items():
            whole, scale = self._beyond_smoothing(system, name), system.scale[name]
            smoothed.append(~whole & (name in self._second))
            blocks, keep = [unit_columns(whole, system.comm)], system.constraints[name].is_free & ~whole
            if name in ("velocity", "displacement"):
                blocks.append(in_scaled_unknowns(linear_interpolation(space), scale, keep))
            elif name == "pressure":
                # A mass matrix misjudges the pressure along a narrow channel, and its level in a cavity.
                mass = system.transform(name, name, self._viscous.matrix.block(name, name))
                blocks.append(in_scaled_unknowns(aggregates(mass, "pressure_aggregates_"), scale, keep))
            columns += [(name, block) for block in blocks]
            redundant += [np.full(block.local_size[1], i > 0) for i, block in enumerate(blocks)]
        coarse = joined(system, list(system.spaces), columns)
        return CoarseSpace(coarse, np.concatenate(smoothed), np.concatenate(redundant))
