"""The iterative preset for Stokes fluids, with or without a wall: the levels that `Strip` works on."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ...algebra.assembly import Assembly
from ...algebra.krylov.default_options import WORKSPACE
from ...algebra.matrices import (
    add,
    along_diagonal,
    cut,
    local_matrix,
    product,
    side_by_side,
    submatrix,
    transposed,
    unit_columns,
    upper_triangle,
)
from ...algebra.scaling import ScaledSystem
from ...models.core.descriptions import FluidBlocks, InterfaceBlocks, PoreBlocks
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply
from ...preconditioners.core.galerkin import CoarseSpace
from ...preconditioners.core.relaxation import Relaxation
from ...preconditioners.strip import APPCTX_KEY, COARSE, StripOperators
from .coarse_spaces import (
    aggregates,
    cluster_weights,
    in_scaled_unknowns,
    is_roomy,
    linear_interpolation,
    restricted,
    rigid_pieces,
)
from .costs import Costs, free_memory
from .fluid_nodes import FluidNodes
from .recipe import DIRECT_LIMIT, Preconditioning
from .wall_levels import wall_levels

STRIP = {"pc_type": "python", "pc_python_type": "firedrake_poroshell.preconditioners.Strip"}
MOTIONS, CLUSTERS, INTERFACE, WALL = "motions", "clusters", "interface", "wall"
"""The groups of coarse unknowns."""
COMPLIANCE = 4
"""How far a velocity yields to a unit force, for the coarse pressures, which rigid motions alone would not stabilise.
It stands for both finer levels. The steps hardly depend on it."""


class FluidPreconditioning(Preconditioning):
    harmless_error = 0.0
    options: Mapping[str, Any] = {**STRIP, f"strip_coarse_{WORKSPACE}": COARSE[WORKSPACE]}
    has_lines = True
    """Whether boundary layers are smoothed. Otherwise they join the coarse system."""

    def __init__(
        self, assembly: Assembly, spaces: Mapping[str, fd.FunctionSpace], fluids: Sequence[FluidBlocks]
    ) -> None:
        interfaces = assembly.model.all_blocks_of(InterfaceBlocks)
        self._nodes = nodes = FluidNodes(fluids, interfaces, dict(spaces))
        if nodes.dimension == 3:
            sizes = {name: space.dim() for name, space in spaces.items()}
            in_volume = sum(sizes[name] for name in nodes.velocities + nodes.pressures)
            self.costs = Costs(in_volume, not assembly.links(spaces, spaces))
            if not self.costs.fit_in(free_memory(assembly.model.comm)) or sum(sizes.values()) > DIRECT_LIMIT:
                self.default_preset = "iterative"
            # Cells that cannot be smoothed join the coarse system, which then costs as much as the whole.
            is_coarse = nodes.beyond_smoothing & (np.diff(nodes.lines.indptr) == 0)
            if assembly.model.comm.allreduce(is_coarse.sum()) > 0.8 * in_volume:
                self.costs, self.default_preset = None, "direct"
        self.coarsened, self._pores = tuple(nodes.velocities), assembly.model.blocks_of(PoreBlocks)
        self._wall_fields = [name for name in spaces if name not in (*nodes.pressures, *nodes.velocities)]
        self.fluxes = {
            f"the flux into the wall{' from outside' * bool(i)}": (interface.multiplier, min(interface.facets))
            for i, interface in enumerate(interfaces)
            if interface.is_permeable
        }
        self._mass = assembly.bilinear(item for fluid in fluids for item in fluid.pressure_mass.items())

    def needs_entries(self, parameters: Mapping[str, Any]) -> bool:
        return not self.is_chosen_by(parameters)

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        return {APPCTX_KEY: self._levels(system, step)}

    def _levels(self, system: ScaledSystem, step: float) -> StripOperators:
        nodes, inside = self._nodes, ~self._nodes.beyond_smoothing
        velocity, pressure = system.rows(nodes.velocities), system.rows(nodes.pressures)
        has_lines = self.has_lines and anywhere(system.comm, nodes.is_in_flat_cell.any())
        in_line = np.diff(nodes.lines.indptr) > 0 if has_lines else np.zeros_like(inside)
        interface = ~inside & ~in_line
        parts = [
            (inside, inside),
            (inside, interface),
            (interface, interface),
            (in_line, in_line),
            (in_line, interface),
        ]
        viscous, drag, friction, layered, dragged = cut(system.blocks(nodes.velocities, nodes.velocities), *parts)
        parts = [(inside, None), (interface, None), (in_line, None)]
        gradient, inflow, squeezing = cut(system.blocks(nodes.velocities, nodes.pressures), *parts)
        compression, lines = system.blocks(nodes.pressures, nodes.pressures), None
        if anywhere(system.comm, in_line.any()):
            extension = self._along_lines(system, in_line, interface)
            add(friction, product(transposed(dragged), extension))
            add(friction, product(transposed(extension), add(product(layered, extension), dragged)))
            add(inflow, product(transposed(extension), squeezing))
            nothing = local_matrix(scipy.sparse.csr_matrix(squeezing.local_size), system.comm)
            neighbours, coupling = np.r_[pressure, velocity[interface]], side_by_side(squeezing, dragged)
            lines = Relaxation(velocity[in_line], neighbours, layered, coupling, side_by_side(nothing, extension))
        outflow = transposed(inflow)

        self._mass.refresh()
        masses = [self._mass.matrix.block(name, name) for name in nodes.pressures]
        weights = self._cluster_weights(along_diagonal(masses))
        middle_space, middle, motions = self._middle_level(system, viscous, inside, weights)
        motions, stiffness, _ = restricted(middle, motions)
        pushing = system.blocks(nodes.pressures, self._wall_fields) if self._wall_fields else None
        is_apart = ~_is_reached(gradient) & ~_is_reached(squeezing)
        if pushing is not None:
            is_apart |= _is_reached(transposed(pushing))
        clusters = self._coarse_pressures(system, weights, is_apart)
        schur = along_diagonal(
            [system.transform(name, name, m) for name, m in zip(nodes.pressures, masses, strict=True)]
        )
        schur.scale(-1)

        moments, compliance = transposed(product(middle_space, motions)), self._compliance(system, step)
        yielding = product(transposed(clusters), compression, clusters)
        for block, chosen in ((gradient, inside), (squeezing, in_line)):
            forces, roots = product(block, clusters), block.createVecLeft()
            roots.array_w[:] = np.sqrt(compliance[chosen])
            forces.diagonalScale(L=roots)
            add(yielding, product(transposed(forces), forces), -1)
        coarse = {
            (MOTIONS, MOTIONS): stiffness,
            (MOTIONS, CLUSTERS): product(moments, product(gradient, clusters)),
            (CLUSTERS, CLUSTERS): yielding,
        }
        if anywhere(system.comm, interface.any()):
            coarse[MOTIONS, INTERFACE] = product(moments, drag)
            coarse[CLUSTERS, INTERFACE] = product(transposed(clusters), outflow)
            coarse[INTERFACE, INTERFACE] = friction
        structure, cells, seepage = velocity[:0], None, None
        if pushing is not None:
            (contact,) = cut(system.blocks(nodes.velocities, self._wall_fields), (interface, None))
            wall = wall_levels(system, self._wall_fields, self._pores, _is_reached(contact) | _is_reached(pushing))
            coarse[INTERFACE, WALL] = submatrix(contact, np.ones(contact.local_size[0], dtype=bool), wall.is_kept)
            (pushing,) = cut(pushing, (np.ones(len(pressure), dtype=bool), wall.is_kept))
            coarse[CLUSTERS, WALL] = product(transposed(clusters), pushing)
            coarse[WALL, WALL], cells, seepage = wall.matrix, wall.cells, wall.seepage
            structure = system.rows(self._wall_fields)[wall.is_kept]

        return StripOperators(
            dimension=nodes.dimension,
            velocity=velocity[inside],
            pressure=pressure,
            interface=velocity[interface],
            structure=structure,
            viscous=viscous,
            gradient=gradient,
            drag=drag,
            compression=compression,
            outflow=outflow,
            schur=schur,
            middle_space=middle_space,
            middle=middle,
            motions=motions,
            clusters=clusters,
            coarse=upper_triangle(coarse),
            cells=cells,
            seepage=seepage,
            lines=lines,
            pushing=pushing,
        )

    def _compliance(self, system: ScaledSystem, step: float) -> np.ndarray:
        """The wall's single pressures reach the shortest scales, which yield less. So do a boundary layer's lines."""
        inside = COMPLIANCE / 2 if self._pores is not None else COMPLIANCE
        return np.where(np.diff(self._nodes.lines.indptr) > 0, 1.0, inside)

    def _along_lines(self, system: ScaledSystem, in_line: np.ndarray, interface: np.ndarray) -> PETSc.Mat:
        """The nodes inside the lines as they follow the ends, in scaled unknowns."""
        scale, is_free = system.scales(self._nodes.velocities), system.are_free(self._nodes.velocities)
        weights = scipy.sparse.diags(is_free / scale) @ self._nodes.lines @ scipy.sparse.diags(is_free * scale)
        extension = local_matrix(weights.tocsr(), system.comm)
        if (oblique := system.oblique(self._nodes.velocities)) is not None:
            extension = product(oblique, extension, oblique)
        return submatrix(extension, in_line, interface)

    def coarse_spaces(self, system: ScaledSystem) -> dict[str, CoarseSpace]:
        names, spaces = self._nodes.velocities, {}
        ends = np.cumsum([len(system.scale[name]) for name in names])[:-1]
        for name, whole in zip(names, np.split(self._nodes.beyond_smoothing, ends), strict=True):
            smoothed, linear = system.constraints[name].is_free & ~whole, linear_interpolation(system.spaces[name])
            blocks = unit_columns(whole, system.comm), in_scaled_unknowns(linear, system.scale[name], smoothed)
            redundant = np.repeat([False, True], [block.local_size[1] for block in blocks])
            spaces[name] = CoarseSpace(side_by_side(*blocks), smoothed, redundant)
        return spaces

    def _cluster_weights(self, mass: PETSc.Mat) -> PETSc.Mat:
        """Clusters must overlap to bend with a narrow channel. Elsewhere that would only fill the factors."""
        is_narrow = ~is_roomy(mass, self._nodes.vertices_on_boundary())
        return cluster_weights(aggregates(mass, "pressure_aggregates_"), mass, is_narrow)

    def _coarse_pressures(self, system: ScaledSystem, weights: PETSc.Mat, is_apart: np.ndarray) -> PETSc.Mat:
        """The clusters, and singly each pressure that pushes no smoothed velocity, or that pushes the wall.

        The smoother does not know how far a soft wall yields to those.
        """
        clusters = in_scaled_unknowns(weights, system.scales(self._nodes.pressures), ~is_apart)
        return side_by_side(clusters, unit_columns(is_apart, system.comm))

    def _middle_level(
        self, system: ScaledSystem, viscous: PETSc.Mat, inside: np.ndarray, weights: PETSc.Mat
    ) -> tuple[PETSc.Mat, PETSc.Mat, PETSc.Mat]:
        """The piecewise linear velocities, the viscous block on them, and the clusters' rigid motions among them."""
        names, linear = self._nodes.velocities, self._nodes.linear_interpolation()
        factors = linear.createVecLeft()
        factors.array_w[:] = system.are_free(names) / system.scales(names)
        linear.diagonalScale(L=factors)
        if (oblique := system.oblique(names)) is not None:
            linear = product(oblique, linear)
        linear, middle, to_used = restricted(viscous, submatrix(linear, inside))
        return linear, middle, product(to_used, rigid_pieces(weights, self._nodes.vertices()))


def _is_reached(matrix: PETSc.Mat) -> np.ndarray:
    """Whether each owned column has an entry that is not zero."""
    return np.asarray(multiply(matrix, np.random.default_rng(0).random(matrix.local_size[0]), transpose=True) != 0)
