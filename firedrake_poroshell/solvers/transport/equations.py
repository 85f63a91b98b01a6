"""A solute's equations in each region, before the regions are tied together at the wall's faces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from scipy.special import exprel

from ...algebra.cached_forms import CachedForm
from ...algebra.matrices import from_rows
from ...internals import owned_cell_nodes
from ...models.core.data import Expr
from ...models.porous.pore_layer import NORMAL_FLUX, PRESSURE
from ...models.solutes.conditions import Filtrate
from ...models.solutes.in_fluid import InFluid
from ...models.solutes.in_wall import FACE_DEPTHS, InWall
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply
from .advection import FluidAdvection, Past, WallAdvection, present
from .cakes import Growth
from .edge_convection import EdgeConvection
from .edges import Edges


@dataclass
class System:
    """One region's matrix and load. Its residual at a node is what enters there from outside the region."""

    matrix: PETSc.Mat
    load: np.ndarray


class FluidEquations:
    """Second order, but for the rows of the `marked` vertices, which cannot make a new extremum.

    Attributes:
        leak: The rows' sums, without the time derivative.
        source: What the source makes at each vertex, without its share in the streamline diffusion.
    """

    def __init__(self, fluid: InFluid, advection: FluidAdvection) -> None:
        self.fluid, self.advection, self.name, self._edges = fluid, advection, fluid.name, advection.edges
        self._operator, self._mass = CachedForm(fluid.operator), CachedForm(fluid.mass)
        self._loads = [CachedForm(form) for form in fluid.loads]
        self.marked = np.zeros(self._edges.count, dtype=bool)
        self._marks, self._made_for = fd.Function(advection.current.space), b""
        self._matrices: list[PETSc.Mat] = []

    @property
    def room(self) -> np.ndarray:
        return self.advection.room

    def mark(self, vertices: np.ndarray, rings: int) -> None:
        """Some more vertices, and some rings of neighbours round them."""
        for _ in range(rings):
            vertices = self._edges.row_sums(self._edges.at_far_ends(vertices)) > 0
        self.marked = self.marked | vertices

    def _flag_cells(self) -> None:
        self._marks.dat.data_wo[:] = self.marked
        corners = self._marks.dat.data_ro_with_halos[owned_cell_nodes(self._marks)]
        self.fluid.is_smooth.dat.data_wo[:] = ~corners.any(axis=1)
        self._is_by_edges = corners.any(axis=1) & self.advection.current.thin_cells.is_stretched
        self.fluid.is_galerkin.dat.data_wo[:] = ~self._is_by_edges

    @cached_property
    def _edge_convection(self) -> EdgeConvection:
        return EdgeConvection(self.advection.current)

    def refresh(self, past: Past | None) -> bool:
        """Bring `system` up to date, and say whether its matrix has changed."""
        advection = self.advection
        if past is not None and anywhere(advection.comm, (advection.room <= 0).any()):
            raise ValueError("The wall has moved so far that it leaves the fluid no room for a solute.")
        self._flag_cells()
        diagonal = advection.extra + (0 if past is None else advection.room / past.step)
        has_changed = self._operator.refresh() | (past is not None and self._mass.refresh())
        key = diagonal.tobytes() + self.marked.tobytes()
        if has_changed := has_changed | anywhere(advection.comm, key != self._made_for) | (not self._matrices):
            self._make_matrices(diagonal, past)
            self._made_for = key
        loads = [present(form) for form in self._loads] or [0 * diagonal]
        self.source: np.ndarray = loads[0]
        load = np.sum(loads, axis=0)
        if past is not None:
            load = load + past.content[self.name] / past.step + multiply(self._matrices[1], past.values[self.name])
        self.system = System(self._matrices[0], load)
        return has_changed

    def _make_matrices(self, diagonal: np.ndarray, past: Past | None) -> None:
        edges, entries = self._edges, Edges.entries(self._operator.value)
        if anywhere(self.advection.comm, self._is_by_edges.any()):
            entries = entries + self._edge_convection.entries(self._is_by_edges)
        if anywhere(self.advection.comm, self.marked.any()):
            touches = self.marked[edges.rows] | (edges.at_far_ends(self.marked) > 0)
            entries = entries + edges.diffusion(touches * np.maximum(np.maximum(entries, edges.mirrored(entries)), 0))
        self.leak = edges.row_sums(entries) + self.advection.extra
        # The mass is the lumped `room`, plus an excess that moves solute between neighbours and makes none.
        excess = 0 * entries
        if past is not None:
            mass = Edges.entries(self._mass.value)
            excess = (mass - edges.diagonal(edges.row_sums(edges.mirrored(mass)))) / past.step
        for old in self._matrices:
            old.destroy()
        self._matrices = [edges.matrix(entries + excess + edges.diagonal(diagonal)), edges.matrix(excess)]


class WallEquations:
    """Across the wall, fluxes fitted to exponentials, which give Patlak's law exactly. Along it, upwinded edges.

    Attributes:
        drains: For each face, the flux of filtrate that leaves through it.
        reflects: Whether any solute is held back.
    """

    def __init__(
        self, wall: InWall, advection: WallAdvection, cover: Callable[[int], Expr | None], cakes: Sequence[Growth]
    ) -> None:
        self._cakes = cakes
        test, dx = fd.TestFunction(wall.medium.wall_space), fd.dx(domain=wall.shell.mesh, degree=4)
        # By the gap that lies under each face.
        covers = {gap: covered for gap, side in ((0, -1), (-1, 1)) if (covered := cover(side)) is not None}
        self._open_areas = {gap: CachedForm((1 - covered) * test * dx) for gap, covered in covers.items()}
        self.wall, self.advection, self.name, self._comm = wall, advection, wall.name, wall.shell.comm
        self._columns, self._diffusions = [*map(CachedForm, wall.columns)], [*map(CachedForm, wall.diffusion)]
        self._membranes = {face: CachedForm(form) for face, form in wall.membranes.items()}
        self._pores = wall.medium.pores
        self._convection = None if self._pores is None else CachedForm(wall.convection)
        self._matrix: PETSc.Mat | None = None
        self._made_for = b""

    def make_room(self) -> None:
        column, depths = self.wall.column, self.wall.column.depths
        integrals = np.array([present(form).reshape(-1, 6) for form in self._columns])
        area, held, self._conductances, *densities = np.moveaxis(integrals, 2, 0)
        self._passed, skins = (1 - held / area)[..., None], [present(form)[1::6] for form in self._membranes.values()]
        self.reflects = anywhere(self._comm, any(values.any() for values in (held, *skins)))
        self._uptakes = densities[1]
        room, self._uptake, source = (column.summed(values[..., None] * depths.shares) for values in densities)
        if (pores := self._pores) is not None:
            swellings = np.array([self.advection.swelling[:, layer.components[PRESSURE]] for layer in pores.layers])
            room += column.summed(self._passed * swellings @ depths.in_slabs(pores.modes.pressure).T)
        self.room, self.source = room.ravel(), source.ravel()
        self._is_drained = anywhere(self._comm, (room[:, column.layers[0].start : column.layers[-1].stop] <= 0).any())

    def refresh(self, past: Past | None) -> bool:
        self.make_room()
        if past is not None and self._is_drained:
            raise ValueError("The wall has lost more fluid than its pores held. Check the solute's porosity.")
        storage = 0 * self.room if past is None else self.room / past.step
        load = self.source + (0 if past is None else past.content[self.name] / past.step)
        for growth in self._cakes:
            for vector, part in zip((storage, load), growth.exchange(past), strict=True):
                vector.reshape(-1, len(self.wall.column))[:, FACE_DEPTHS[growth.cake.face]] += part
        data = [storage, *map(present, [*self._columns, *self._membranes.values(), *self._open_areas.values()])]
        data += [] if self._pores is None else [self.advection.across, self.wall.medium.along.dat.data_ro]
        key = b"".join(array.tobytes() for array in data)
        has_changed = any([form.refresh() for form in self._diffusions]) | (self._matrix is None)
        has_changed |= anywhere(self._comm, key != self._made_for)
        if has_changed:
            if self._matrix is not None:
                self._matrix.destroy()
            self._matrix, self._made_for = self._make_matrix(storage), key
        self.system = System(self._matrix, load)
        return has_changed

    def _make_matrix(self, storage: np.ndarray) -> PETSc.Mat:
        edges, count = Edges(self._diffusions[0].value), len(self.wall.column)
        forward, backward = self._across()
        diagonal = storage.reshape(-1, count) + self._uptake
        diagonal[:, :-1] += forward
        diagonal[:, 1:] += backward
        self.drains = {face: 0 * self.advection.areas for face in FACE_DEPTHS}
        for face in (face for face, condition in self.wall.faces.items() if isinstance(condition, Filtrate)):
            self.drains[face] = np.maximum(-self.advection.seepage(face), 0)
            diagonal[:, FACE_DEPTHS[face]] += self.drains[face]
        own = np.arange(diagonal.size).reshape(-1, count)
        numbers, depth = own + count * edges.start, np.arange(count)
        parts = [
            (self._along(edges), count * edges.rows[:, None] + depth, count * edges.columns[:, None] + depth),
            (diagonal, own, numbers),
            (-backward, own[:, :-1], numbers[:, 1:]),
            (-forward, own[:, 1:], numbers[:, :-1]),
        ]
        values, rows, columns = (np.concatenate([part[i].ravel() for part in parts]) for i in range(3))
        shape = diagonal.size, count * edges.total
        return from_rows(scipy.sparse.csr_matrix((values, (rows, columns)), shape), diagonal.size, self._comm)

    def _across(self) -> tuple[np.ndarray, np.ndarray]:
        """The flux through each gap is the first times the concentration inside, less the second times that outside."""
        column, advection = self.wall.column, self.advection
        conductance, carried, uptake = np.zeros((3, advection.count, len(column) - 1))
        for i, depths in enumerate(column.layers):
            gaps = slice(depths.start, depths.stop - 1)
            conductance[:, gaps] = self._conductances[i][:, None] / column.depths.gaps
            uptake[:, gaps] = self._uptakes[i][:, None] * column.depths.gaps
            if self._pores is not None:
                modes = advection.across[:, self._pores.layers[i].components[NORMAL_FLUX]]
                carried[:, gaps] = self._passed[i] * modes @ column.depths.between_slabs(self._pores.modes.flux).T
        for face, form in self._membranes.items():
            (area, held, permeance), gap = np.reshape(form.value, (-1, 6)).T[:3], FACE_DEPTHS[face]
            conductance[:, gap] = permeance
            carried[:, gap] = (1 - held / area) * advection.seepage(face) * (1 if face == "inner" else -1)
        for gap, area in self._open_areas.items():
            conductance[:, gap] *= np.maximum(area.value / self.advection.areas, 1e-10)
        fitted = conductance / exprel(np.minimum(np.abs(carried) / conductance, 700))
        # This takes the uptake at a gap's middle, as far as the entries keep their signs. The flux into a deep, still
        # wall is then exact on any gaps.
        fitted *= 1 - np.divide(uptake, uptake + 4 * fitted, out=0 * uptake, where=uptake > 0)
        return fitted + np.maximum(carried, 0), fitted + np.maximum(-carried, 0)

    def _along(self, edges: Edges) -> np.ndarray:
        """The entries of each depth's matrix, as columns."""
        column = self.wall.column
        diffusion = column.summed(np.outer(Edges.entries(f.value), column.depths.shares) for f in self._diffusions)
        if self._pores is None or self._convection is None:
            return diffusion
        modes = []
        for mode in np.eye(len(self.wall.mode)):
            self.wall.mode.assign(mode)
            self._convection.refresh()
            modes.append(Edges.entries(self._convection.value))
        shares = self.wall.flux_shares
        convection, mirrored = np.column_stack(modes) @ shares, np.column_stack([*map(edges.mirrored, modes)]) @ shares
        upwinding = np.maximum(np.maximum(convection, mirrored) + np.minimum(diffusion, 0), 0)
        return np.asarray(diffusion + convection + np.column_stack([edges.diffusion(depth) for depth in upwinding.T]))
