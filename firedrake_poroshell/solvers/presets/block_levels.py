"""The inexact inner solvers of the block methods, for a fluid with or without a wall.

Only the wall is factorised, with the fluid beside it. Clusters of cells grow with their depth, so those factors grow
with the boundary and not with the volume.
"""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ...algebra.blocks import Vector
from ...algebra.matrices import add, cut, merged, upper_triangle
from ...algebra.null_modes import near_null_space
from ...algebra.scaling import ScaledSystem
from ...models.core.descriptions import PoreBlocks
from ...models.core.rigid import rigid_motions
from ...parallel import anywhere
from ...preconditioners import multilevel
from ...preconditioners.core import schur_terms
from ...preconditioners.core.arrays import multiply
from ...preconditioners.core.inner import DIRECT
from ...preconditioners.core.relaxation import Solve
from ...preconditioners.core.schur_terms import SchurTerm, on_rows
from ...preconditioners.multilevel import MULTIGRID, Levels
from ...preconditioners.strip import COARSE
from .coarse_spaces import cluster_weights, coarse_pressures
from .fluid_levels import COMPLIANCE, HEAVINESS, CoarseBlocks, CoarseSystem, VelocityLevels, weighted_square
from .fluid_nodes import FluidNodes

MASS = {"ksp_type": "preonly", "pc_type": "sor"}
SMALL_CLUSTER = 20
"""The vertices in one that has the plain `COMPLIANCE`."""


def block_levels(
    system: ScaledSystem,
    nodes: FluidNodes,
    pores: PoreBlocks | None,
    multipliers: Collection[str],
    leading: Sequence[str],
    is_distributive: bool,
    pressure_mass: PETSc.Mat,
    scaled_mass: PETSc.Mat,
    inertia: Vector,
) -> dict[str, Any]:
    """Entries for `appctx`.

    Args:
        leading: The fields of block 0.
        is_distributive: Whether the coarse term corrects that block, which then needs no coarse solve of its own.
        inertia: The diagonal of those terms.
    """
    weights = nodes.cluster_weights(pressure_mass, is_graded=True)
    velocity = VelocityLevels(system, nodes, weights, has_lines=not system.asymmetric.terms)
    masses = system.scaled_forces(inertia)[velocity.rows] * system.scales(nodes.velocities)
    compliance, on_wall = _compliance(velocity, weights, masses), nodes.vertices_on_interface()
    if has_inertia := anywhere(system.comm, masses.any()):
        # A Laplacian feels the jumps between clusters, as a mass does not.
        weights = cluster_weights(weights, pressure_mass, np.ones(len(on_wall), dtype=bool))
    wall_fields = [name for name in system.spaces if name not in (*nodes.velocities, *nodes.pressures)]
    scale, field = system.scales(nodes.pressures), list(system.spaces).index(nodes.pressures[0])
    coarse = CoarseSystem(
        velocity, wall_fields, pores, compliance, lambda is_apart: coarse_pressures(weights, scale, is_apart | on_wall)
    )

    if system.asymmetric.terms:
        _thicken(scaled_mass, velocity, masses)
    terms = [SchurTerm("mass", field, scaled_mass, MASS, partial(on_rows, coarse.pressure))]
    if has_inertia:
        laplacian = _laplacian(system, nodes, masses, coarse.compression, ~on_wall)
        terms.append(SchurTerm("laplacian", field, laplacian, MULTIGRID, partial(on_rows, coarse.pressure[~on_wall])))
    matrix, around = _merged(coarse.blocks, system), _CoarseSchur(velocity, coarse)
    options = DIRECT if system.asymmetric.terms else COARSE
    terms.append(SchurTerm("coarse", None, matrix, options, around, is_coarse=True))
    levels = _leading(velocity, pores, leading, not set(leading) & set(multipliers), is_distributive)
    return {schur_terms.APPCTX_KEY: terms, multilevel.APPCTX_KEY: levels}


def _compliance(velocity: VelocityLevels, weights: PETSc.Mat, masses: np.ndarray) -> np.ndarray:
    """What the coarse motions leave out. Viscosity yields as the square of a cluster's width."""
    nodes, system = velocity.nodes, velocity.system
    vertices = multiply(weights, multiply(weights, np.ones(weights.local_size[0]), transpose=True))
    growth = np.maximum(vertices / SMALL_CLUSTER, 1) ** (2 / nodes.dimension)
    yielding = COMPLIANCE * multiply(nodes.linear_interpolation(), np.repeat(growth, nodes.dimension))
    viscous = np.where(masses > 0, system.diagonal()[velocity.rows] - masses, 1)
    return np.asarray(1 / (HEAVINESS * masses + viscous / np.where(velocity.in_line, 1, yielding)))


def _merged(blocks: CoarseBlocks, system: ScaledSystem) -> PETSc.Mat:
    return merged(blocks) if system.asymmetric.terms else upper_triangle(blocks)


def _leading(
    velocity: VelocityLevels, pores: PoreBlocks | None, fields: Sequence[str], is_positive: bool, is_distributive: bool
) -> Levels:
    system, wall_fields = velocity.system, [name for name in fields if name not in velocity.nodes.velocities]
    # Only a pressure ties the Darcy flux to the rest. The coarse term finds all of it but a weak flow along the wall.
    darcy: tuple[str, ...] = ()
    if pores is not None:
        darcy = pores.along if is_distributive else (*pores.in_cells, *pores.along) * is_positive
    fluxes = [name for name in wall_fields if name in darcy]
    wall_fields = [name for name in system.spaces if name in wall_fields and name not in fluxes]
    blocks, wall = ({}, None) if is_distributive else velocity.coarse_blocks(wall_fields, pores)
    _give_rigid_motions(velocity)
    return Levels(
        size=system.matrix.local_size[0],
        rows=system.rows(fields),
        velocity=velocity.rows[velocity.inside],
        interface=velocity.rows[velocity.on_interface],
        structure=system.rows(wall_fields)[wall.is_kept if wall else slice(0)],
        viscous=velocity.viscous,
        drag=velocity.drag,
        pull=velocity.pull,
        middle_space=velocity.middle_space,
        middle=velocity.middle,
        motions=velocity.motions,
        coarse=_merged(blocks, system) if blocks else None,
        lines=velocity.lines,
        cells=wall.cells if wall else None,
        seepage=wall.seepage if wall else None,
        apart=(system.rows(fluxes), system.blocks(fluxes, fluxes)) if fluxes else None,
    )


def _give_rigid_motions(velocity: VelocityLevels) -> None:
    """To the middle level, for algebraic multigrid."""
    size, comm, vertices = velocity.nodes.dimension, velocity.system.comm, velocity.nodes.vertices()
    is_used = multiply(velocity.to_middle, np.ones(velocity.middle.local_size[0]), transpose=True).reshape(-1, size) > 0
    if not anywhere(comm, (is_used.any(axis=1) != is_used.all(axis=1)).any()):
        velocity.middle.setBlockSize(size)
    modes = [multiply(velocity.to_middle, mode[""].ravel()) for mode in rigid_motions("", vertices)]
    velocity.middle.setNearNullSpace(near_null_space(modes, comm))


def _laplacian(
    system: ScaledSystem, nodes: FluidNodes, masses: np.ndarray, compression: PETSc.Mat, chosen: np.ndarray
) -> PETSc.Mat:
    """Cahouet and Chabard's term: the Schur complement if only inertia resisted, on some of the pressures."""
    yielding = np.divide(1, HEAVINESS * masses, out=np.zeros_like(masses), where=masses > 0)
    whole = add(weighted_square(system.blocks(nodes.velocities, nodes.pressures), yielding), compression, -1)
    (matrix,) = cut(whole, (chosen, chosen))
    matrix.setNearNullSpace(near_null_space([1 / system.scales(nodes.pressures)[chosen]], system.comm))
    return matrix


def _thicken(mass: PETSc.Mat, velocity: VelocityLevels, masses: np.ndarray) -> None:
    """Lower the pressure's mass where a thinning law or the penalty on div u has raised the viscosity."""
    system, linear = velocity.system, velocity.nodes.linear_interpolation()
    whole, plain = (s.diagonal()[velocity.rows] - masses for s in (system, system.without(system.asymmetric)))
    whole, plain = (multiply(linear, d, transpose=True).reshape(-1, velocity.nodes.dimension) for d in (whole, plain))
    factors = mass.createVecLeft()
    factors.array_w[:] = np.maximum(whole.sum(axis=1) / plain.sum(axis=1), 1) ** -0.5
    mass.diagonalScale(factors, factors)


class _CoarseSchur:
    """Solves the coarse system under a load on all but the smoothed velocity, and spreads the result over that too."""

    def __init__(self, velocity: VelocityLevels, coarse: CoarseSystem) -> None:
        self._pressure, self._clusters, self._structure = coarse.pressure, coarse.clusters, coarse.structure
        self._inside, self._interface = velocity.rows[velocity.inside], velocity.rows[velocity.on_interface]
        self._middle_space, self._motions, self._lines = velocity.middle_space, velocity.motions, velocity.lines
        self._cells = coarse.cells

    def __call__(self, solve: Solve, load: np.ndarray) -> np.ndarray:
        rest = partial(self._kept, solve)
        return rest(load) if self._cells is None else self._cells[0].around(self._cells[1], rest, load)

    def _kept(self, solve: Solve, load: np.ndarray) -> np.ndarray:
        sources, result = multiply(self._clusters, load[self._pressure], transpose=True), np.zeros_like(load)
        traction = load[self._interface]
        if self._lines is not None:
            traction += multiply(self._lines.extension, load[self._lines.rows], transpose=True)
        loads = [np.zeros(self._motions.local_size[1]), sources, traction, load[self._structure]]
        parts = np.split(solve(np.concatenate(loads)), np.cumsum([len(part) for part in loads[:-1]]))
        motions, clusters, result[self._interface], result[self._structure] = parts
        result[self._inside] = multiply(self._middle_space, multiply(self._motions, motions))
        result[self._pressure] = multiply(self._clusters, clusters)
        if self._lines is not None:
            result[self._lines.rows] = multiply(self._lines.extension, result[self._interface])
        return result
