"""A fluid and its wall on three levels: the whole velocity, its linear part, and a coarse system with the wall."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ...algebra.matrices import add, cut, local_matrix, product, side_by_side, submatrix, transposed
from ...algebra.scaling import ScaledSystem
from ...models.core.descriptions import PoreBlocks
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply
from ...preconditioners.core.relaxation import Relaxation
from .coarse_spaces import restricted, rigid_pieces
from .fluid_nodes import FluidNodes
from .wall_levels import WallLevels, wall_levels

MOTIONS, CLUSTERS, INTERFACE, WALL = "motions", "clusters", "interface", "wall"
"""The groups of coarse unknowns."""
COMPLIANCE = 4
"""How far a velocity yields to a unit force, for the coarse pressures, which rigid motions alone would not stabilise.
It stands for both finer levels. The steps hardly depend on it."""
HEAVINESS = 2
"""What a quadratic velocity's mass is to a smooth force, over its diagonal. The steps hardly depend on it."""
CoarseBlocks = dict[tuple[str, str], PETSc.Mat]


class VelocityLevels:
    """The attributes are those of `StripOperators`, and these.

    Args:
        weights: Those of the clusters of cells, whose rigid motions are coarse unknowns.
        has_lines: Whether boundary layers are smoothed. Otherwise they join the coarse system.

    Attributes:
        inside, in_line, on_interface: Masks that share out the owned velocities.
        pull: The block of the interface with the smoothed velocity, if it is not the transpose of `drag`.
        to_middle: Takes values at the vertices to the middle space.
    """

    def __init__(self, system: ScaledSystem, nodes: FluidNodes, weights: PETSc.Mat, has_lines: bool) -> None:
        self.system, self.nodes, self.rows = system, nodes, system.rows(nodes.velocities)
        self.inside = inside = ~nodes.beyond_smoothing
        has_lines = has_lines and anywhere(system.comm, nodes.is_in_flat_cell.any())
        self.in_line = in_line = np.diff(nodes.lines.indptr) > 0 if has_lines else np.zeros_like(inside)
        self.on_interface = interface = ~inside & ~in_line
        whole = system.blocks(nodes.velocities, nodes.velocities)
        self.pull = submatrix(whole, interface, inside) if system.asymmetric.terms else None
        pairs = (inside, inside), (inside, interface), (interface, interface), (in_line, in_line), (in_line, interface)
        self.viscous, self.drag, self._friction, layered, dragged = cut(whole, *pairs)
        self.lines: Relaxation | None = None
        if anywhere(system.comm, in_line.any()):
            extension = self._along_lines()
            add(self._friction, product(transposed(dragged), extension))
            add(self._friction, product(transposed(extension), add(product(layered, extension), dragged)))
            self.lines = Relaxation(self.rows[in_line], self.rows[interface], layered, dragged, extension)
        self.middle_space, self.middle, self.to_middle = restricted(self.viscous, self._linear_velocities())
        pieces = product(self.to_middle, rigid_pieces(weights, nodes.vertices()))
        self.motions, self._stiffness, _ = restricted(self.middle, pieces)
        self.moments = transposed(product(self.middle_space, self.motions))

    def _along_lines(self) -> PETSc.Mat:
        """The nodes inside the lines as they follow the ends, in scaled unknowns."""
        system, names = self.system, self.nodes.velocities
        scale, is_free = system.scales(names), system.are_free(names)
        weights = scipy.sparse.diags(is_free / scale) @ self.nodes.lines @ scipy.sparse.diags(is_free * scale)
        extension = local_matrix(weights.tocsr(), system.comm)
        if (oblique := system.oblique(names)) is not None:
            extension = product(oblique, extension, oblique)
        return submatrix(extension, self.in_line, self.on_interface)

    def _linear_velocities(self) -> PETSc.Mat:
        system, names, linear = self.system, self.nodes.velocities, self.nodes.linear_interpolation()
        factors = linear.createVecLeft()
        factors.array_w[:] = system.are_free(names) / system.scales(names)
        linear.diagonalScale(L=factors)
        if (oblique := system.oblique(names)) is not None:
            linear = product(oblique, linear)
        return submatrix(linear, self.inside)

    def coarse_blocks(
        self, wall_fields: Sequence[str], pores: PoreBlocks | None, is_pushed: np.ndarray | bool = False
    ) -> tuple[CoarseBlocks, WallLevels | None]:
        """New ones for the motions, the interface and some fields of the wall, whose levels come with them.

        Args:
            is_pushed: Marks the rows of those fields that a pressure acts on.
        """
        system, blocks, wall = self.system, {(MOTIONS, MOTIONS): self._stiffness.copy()}, None
        if anywhere(system.comm, self.on_interface.any()):
            blocks[MOTIONS, INTERFACE] = product(self.moments, self.drag)
            blocks[INTERFACE, INTERFACE] = self._friction.copy()
            if self.pull is not None:
                blocks[INTERFACE, MOTIONS] = product(self.pull, transposed(self.moments))
        if wall_fields:
            (contact,) = cut(system.blocks(self.nodes.velocities, wall_fields), (self.on_interface, None))
            wall = wall_levels(system, wall_fields, pores, is_reached(contact) | is_pushed)
            (blocks[INTERFACE, WALL],) = cut(contact, (np.ones(contact.local_size[0], dtype=bool), wall.is_kept))
            blocks[WALL, WALL] = wall.matrix
        return blocks, wall


class CoarseSystem:
    """The Galerkin product of the whole system, with stabilised pressures. It has the wall's true impedance.

    The attributes are those of `StripOperators`. Its `blocks` are yet to be merged.

    Args:
        compliance: How far each velocity yields to a unit force, beyond the coarse motions.
        coarse_pressures: Gives their columns, from a mask of the pressures that must each have their own.
    """

    def __init__(
        self,
        levels: VelocityLevels,
        wall_fields: Sequence[str],
        pores: PoreBlocks | None,
        compliance: np.ndarray,
        coarse_pressures: Callable[[np.ndarray], PETSc.Mat],
    ) -> None:
        system, nodes = levels.system, levels.nodes
        self.pressure = system.rows(nodes.pressures)
        masks = [(mask, None) for mask in (levels.inside, levels.on_interface, levels.in_line)]
        self.gradient, inflow, squeezing = cut(system.blocks(nodes.velocities, nodes.pressures), *masks)
        self.compression, self.lines = system.blocks(nodes.pressures, nodes.pressures), None
        if (lines := levels.lines) is not None:
            add(inflow, product(transposed(lines.extension), squeezing))
            nothing = local_matrix(scipy.sparse.csr_matrix(squeezing.local_size), system.comm)
            matrices = lines.block, side_by_side(squeezing, lines.coupling), side_by_side(nothing, lines.extension)
            self.lines = Relaxation(lines.rows, np.r_[self.pressure, lines.neighbours], *matrices)
        self.outflow = transposed(inflow)

        self.pushing = system.blocks(nodes.pressures, wall_fields) if wall_fields else None
        is_apart = ~is_reached(self.gradient) & ~is_reached(squeezing)
        if self.pushing is not None:
            is_apart |= is_reached(transposed(self.pushing))
        self.clusters = clusters = coarse_pressures(is_apart)
        yielding = product(transposed(clusters), self.compression, clusters)
        for block, chosen in ((self.gradient, levels.inside), (squeezing, levels.in_line)):
            add(yielding, weighted_square(product(block, clusters), compliance[chosen]), -1)

        rest, wall = levels.coarse_blocks(wall_fields, pores, self.pushing is not None and is_reached(self.pushing))
        self.blocks = {(MOTIONS, MOTIONS): rest[MOTIONS, MOTIONS], (CLUSTERS, CLUSTERS): yielding} | rest
        self.blocks[MOTIONS, CLUSTERS] = product(levels.moments, product(self.gradient, clusters))
        if (INTERFACE, INTERFACE) in rest:
            self.blocks[CLUSTERS, INTERFACE] = product(transposed(clusters), self.outflow)
        self.structure, self.cells, self.seepage = self.pressure[:0], None, None
        if wall is not None:
            (self.pushing,) = cut(self.pushing, (np.ones(len(self.pressure), dtype=bool), wall.is_kept))
            self.blocks[CLUSTERS, WALL] = product(transposed(clusters), self.pushing)
            self.structure, self.cells, self.seepage = system.rows(wall_fields)[wall.is_kept], wall.cells, wall.seepage


def weighted_square(matrix: PETSc.Mat, weights: np.ndarray) -> PETSc.Mat:
    """Gᵀ diag(weights) G. The matrix G is overwritten."""
    roots = matrix.createVecLeft()
    roots.array_w[:] = np.sqrt(weights)
    matrix.diagonalScale(L=roots)
    return product(transposed(matrix), matrix)


def is_reached(matrix: PETSc.Mat) -> np.ndarray:
    """Whether each owned column has an entry that is not zero."""
    return np.asarray(multiply(matrix, np.random.default_rng(0).random(matrix.local_size[0]), transpose=True) != 0)
