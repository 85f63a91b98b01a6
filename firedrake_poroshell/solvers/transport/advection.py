"""The volumes and the fluxes of the solvent, vertex by vertex, balanced so that a uniform solute stays uniform."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...algebra.blocks import Vector
from ...algebra.cached_forms import CachedForm, fill
from ...algebra.matrices import product, transposed
from ...geometry.names import boundary_facets
from ...geometry.orientation import pieces
from ...internals import local_cell_nodes, local_nodes, owned_nodes
from ...models.coupled.interface import MULTIPLIER
from ...models.porous.pore_layer import NORMAL_FLUX, PRESSURE, TANGENTIAL_FLUX
from ...models.solutes.medium import Current, Medium
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply
from .edges import Edges
from .linear import ScalarProblem


@dataclass
class Past:
    """A time derivative is (x − the x of these `values`) / step, and likewise for the `content`."""

    values: Vector
    content: Vector
    step: float


def present(form: CachedForm) -> np.ndarray:
    form.refresh()
    return np.asarray(form.value)


class WallAdvection:
    """The wall's part. Its vertices share each cell's flux as the pore fluid's own mass balance would.

    Attributes:
        across: Each mode of the normal flux through each vertex's area.
        swelling: Each mode of the pore fluid that it has taken up.
    """

    def __init__(self, medium: Medium) -> None:
        self._medium, space, pores = medium, medium.wall_space, medium.pores
        cells = space if pores is None else fd.FunctionSpace(pores.mesh, pores.scalar_element)
        self._gather = transposed(fd.assemble(fd.interpolate(fd.TrialFunction(space), cells)).petscmat)
        self.count = owned_nodes(space)
        self.areas = np.array(fd.assemble(fd.TestFunction(space) * fd.dx(degree=4)).dat.data_ro)
        if pores is not None:
            mass = fd.assemble(fd.TrialFunction(cells) * fd.TestFunction(cells) * pores.dx).petscmat
            self._integrate = product(self._gather, mass)

    def update(self, flow: Vector, content: Vector) -> None:
        if (pores := self._medium.pores) is None:
            return
        fill({TANGENTIAL_FLUX: self._medium.along}, flow)
        modes = flow[NORMAL_FLUX].reshape(-1, pores.spaces[NORMAL_FLUX].block_size).T
        self.across = np.column_stack([multiply(self._integrate, mode.copy()) for mode in modes])
        sizes = np.tile(np.diag(pores.modes.pressure_mass), len(pores.layers))
        self.swelling = np.zeros((self.count, len(sizes)))
        if PRESSURE in content:
            modes = content[PRESSURE].reshape(-1, len(sizes)).T
            self.swelling = -np.column_stack([multiply(self._gather, mode.copy()) for mode in modes]) / sizes

    def seepage(self, face: str) -> np.ndarray:
        """Into the wall."""
        if self._medium.pores is None:
            return np.zeros(self.count)
        return np.asarray(self.across[:, 0] if face == "inner" else -self.across[:, 1])

    def swept(self, prefix: str, content: Vector) -> np.ndarray:
        """The volume that a fluid has gained as the wall moved."""
        name = prefix + MULTIPLIER
        return -multiply(self._gather, content[name]) if name in content else np.zeros(self.count)


class FluidAdvection:
    """One free fluid's part.

    If its mesh stands still, the volume that a moving wall adds is spread over the vertices, to a depth of the order of
    the vessel's radius, so that the layer at the wall moves with the wall.

    Attributes:
        room: The volume of each vertex.
        outflow: What leaves each through the openings.
        extra: What must leave as well, since the flow is balanced only as closely as it was solved.
        sweeping: The rate at which the wall makes room, at the wall's vertices.
        piece: The connected piece that each vertex is in.
    """

    def __init__(self, current: Current, wall: WallAdvection | None, make_solver: Callable[[], ScalarProblem]) -> None:
        self.current, self.wall, self._make_solver, self.comm = current, wall, make_solver, current.mesh.comm
        c, v, dx = fd.TrialFunction(current.space), fd.TestFunction(current.space), current.dx
        laplacian = fd.assemble(form := fd.dot(fd.grad(c), fd.grad(v)) * dx).petscmat
        self.edges, self._laplacian = Edges(laplacian), Edges.entries(laplacian)
        self.volumes = current.volumes
        index, self.piece_count = pieces(current.mesh)
        piece = np.zeros(local_nodes(current.space), dtype=int)
        piece[local_cell_nodes(current.space)] = index.dat.data_ro_with_halos[:, None]
        self.piece = piece[: self.edges.count]
        area = self.comm.allreduce(current.moments(boundary_facets(current.mesh, ["on_boundary"])).sum())
        self.depth = 2 * self.comm.allreduce(self.volumes.sum()) / area
        supply = fd.dot(current.steered, fd.grad(v)) + (0 if current.injection is None else current.injection * v)
        self._supply = CachedForm(supply * dx)
        leaving = current.over(current.unwetted, current.outflow * v)
        self._outflow = None if leaving is None else CachedForm(leaving)
        self._potentials = make_solver()
        if current.thin_cells.has_any:
            self._find_depth()
            laplacian = fd.assemble(form := fd.dot(current.thin_cells.correction(c), fd.grad(v)) * dx).petscmat
        self._potentials.set_matrix(laplacian, ~self._first_of_each_piece())
        self._moving = None if current.room is None else (CachedForm(v * dx), CachedForm(form))

    def _screened_solver(self, is_free: np.ndarray) -> ScalarProblem:
        solver = self._make_solver()
        solver.set_matrix(
            self.edges.matrix(self._laplacian + self.edges.diagonal(self.volumes / self.depth**2)), is_free
        )
        return solver

    def _find_depth(self) -> None:
        thin_cells, is_inside = self.current.thin_cells, self.current.moments(self.current.walls()) == 0
        thin_cells.depth.dat.data_wo[:] = self._screened_solver(is_inside).solve(self.volumes, 0 * self.volumes)
        thin_cells.follow_depth()

    def _first_of_each_piece(self) -> np.ndarray:
        numbers, first = self.edges.start + np.arange(self.edges.count), np.full(self.piece_count, np.iinfo(int).max)
        np.minimum.at(first, self.piece, numbers)
        self.comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
        return np.asarray(numbers == first[self.piece])

    def piece_sums(self, values: np.ndarray) -> np.ndarray:
        """At each vertex, the sum over its piece."""
        return np.asarray(self.comm.allreduce(np.bincount(self.piece, values, self.piece_count) * 1.0)[self.piece])

    def from_wall(self, values: np.ndarray) -> np.ndarray:
        return multiply(self.current.trace, values, transpose=True)

    def _spread(self, swept: np.ndarray) -> np.ndarray:
        if not anywhere(self.comm, swept.any()):
            return np.zeros(self.edges.count)
        weights = self.volumes / self.depth**2
        return np.asarray(weights * self.spreading.solve(self.from_wall(swept), 0 * weights))

    @cached_property
    def spreading(self) -> ScalarProblem:
        return self._screened_solver(np.ones(self.edges.count, dtype=bool))

    def update(self, flow: Vector, content: Vector, past: Past | None) -> None:
        current, wall = self.current, self.wall
        fill({current.field: current.velocity}, flow)
        if self._moving is not None:
            self._follow_mesh(*self._moving)
        is_spread = wall is not None and self._moving is None
        self.room = self.volumes + (self._spread(wall.swept(current.prefix, content)) if wall and is_spread else 0)
        self.outflow = 0 * self.volumes if self._outflow is None else present(self._outflow).copy()
        self.seepage, surplus = 0 * self.volumes, present(self._supply) - self.outflow
        if wall is not None:
            self.seepage, self.sweeping = self.from_wall(wall.seepage(current.side)), np.zeros(wall.count)
            if past is not None and is_spread:
                now, before = (wall.swept(current.prefix, held) for held in (content, past.content))
                self.sweeping = (now - before) / past.step
            surplus -= self.seepage + self._spread(self.sweeping)
        if current.room is not None and past is not None:
            surplus = self._with_growth(surplus, past.content[current.room], past.step)
        imbalance, openings = self.piece_sums(surplus), self.piece_sums(np.abs(self.outflow))
        weights = np.where(openings > np.abs(imbalance) / 2, np.abs(self.outflow), self.volumes)
        self.extra = imbalance * weights / self.piece_sums(weights)
        self._potential = self._potentials.solve(surplus - self.extra, 0 * surplus)
        self.restore(flow)

    def _follow_mesh(self, volumes: CachedForm, laplacian: CachedForm) -> None:
        self.volumes = present(volumes).copy()
        if laplacian.refresh():
            self._potentials.set_matrix(laplacian.value.copy(), ~self._first_of_each_piece())

    def _with_growth(self, surplus: np.ndarray, before: np.ndarray, step: float) -> np.ndarray:
        """The surplus that is left when the vertices have grown.

        The mesh only samples its wall, and was placed before the step. So the room is scaled to the volume that the
        flow has brought. Under a given motion, the little that is missing can leave through any openings instead.
        """
        gained = step * self.piece_sums(surplus - (self.volumes - before) / step)
        is_scaled = (self.wall is not None) | (step * self.piece_sums(np.abs(self.outflow)) <= np.abs(gained) / 2)
        self.room = self.volumes * (1 + is_scaled * gained / self.piece_sums(self.volumes))
        return np.asarray(surplus - (self.room - before) / step)

    def restore(self, flow: Vector) -> None:
        """Another solver of the same model may have written to the Functions since."""
        fill({self.current.field: self.current.velocity}, flow)
        self.current.potential.dat.data_wo[:] = self._potential
