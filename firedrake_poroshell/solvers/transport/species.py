"""One solute's equations in all its regions as one system, solved again until the result keeps its bounds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import count
from operator import or_

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ...algebra.blocks import Block, BlockMatrix, Vector, weighted_sum
from ...algebra.constraints import FieldConstraints
from ...algebra.matrices import add, from_rows
from ...models.core.data import Expr
from ...models.solutes.conditions import Concentration, Impermeable
from ...models.solutes.in_wall import FACE_DEPTHS
from ...models.solutes.solute import Solute
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply
from .advection import FluidAdvection, Past, WallAdvection
from .bounds import Range, driven_range, strays
from .cakes import Growth
from .equations import FluidEquations, WallEquations
from .linear import ScalarProblem

LAST_ROUND = 12
"""After so many repeats, every vertex takes the monotone scheme."""


@dataclass
class Carried:
    """The result of a transport.

    Attributes:
        reactions: For a fluid, what leaves each vertex through the openings beyond u·n c. For a face's flux, what
            leaves the fluid there, the wall's motion included. For the wall, what leaves through its given edges.
        content: The amount at each node.
    """

    values: Vector = field(default_factory=dict)
    reactions: Vector = field(default_factory=dict)
    content: Vector = field(default_factory=dict)
    is_bounded: bool = True

    def __or__(self, other: "Carried") -> "Carried":
        vectors = self.values | other.values, self.reactions | other.reactions, self.content | other.content
        return Carried(*vectors, self.is_bounded and other.is_bounded)


class Species:
    """A wetted face has the fluid's unknowns, so the concentration and its flux are continuous there.

    Attributes:
        gains: For each fluid, what the wall and the sources add at each vertex, beyond what keeps it uniform.
    """

    def __init__(
        self,
        solute: Solute,
        advections: Mapping[str, FluidAdvection],
        wall: WallAdvection | None,
        linear: ScalarProblem,
        cover: Callable[[int], Expr | None],
        is_in_time: bool,
    ) -> None:
        self.solute, self.linear, self._comm, self._wall_advection = solute, linear, solute.comm, wall
        self.fluids = [FluidEquations(fluid, advections[prefix]) for prefix, fluid in solute.fluids.items()]
        self.wall, self.cakes = None, []
        if solute.wall is not None and wall is not None:
            self.cakes = [Growth(cake, solute.wall, wall, is_in_time) for cake in solute.cakes]
            self.wall = WallEquations(solute.wall, wall, cover, self.cakes)
        self.regions: list[FluidEquations | WallEquations] = [*self.fluids, *([self.wall] if self.wall else [])]
        self.constraints = {
            region.name: FieldConstraints(solute.spaces[region.name], solute.constraints_on(region.name))
            for region in self.regions
        }
        self._is_own = {name: np.ones(len(item.is_free), dtype=bool) for name, item in self.constraints.items()}
        self._ties, self._is_stale = self._tie(), True
        self.gains: Vector = {}

    def _tie(self) -> dict[str, PETSc.Mat]:
        """For each region, the matrix that takes the unknowns to its nodes."""
        wetted = [(FACE_DEPTHS[fluid.advection.current.side], fluid) for fluid in self.fluids] if self.wall else []
        for depth, _ in wetted:
            self._depths(self._is_own)[:, depth] = False
        size = sum(int(is_own.sum()) for is_own in self._is_own.values())
        numbers = self._unpack(sum(self._comm.allgather(size)[: self._comm.rank]) + np.arange(size, dtype=float))
        for depth, fluid in wetted:
            self._depths(numbers)[:, depth] = multiply(fluid.advection.current.trace, numbers[fluid.name])
        ties, total = {}, self._comm.allreduce(size)
        for name, columns in numbers.items():
            csr = np.ones(len(columns)), columns.astype(int), np.arange(len(columns) + 1)
            ties[name] = from_rows(scipy.sparse.csr_matrix(csr, (len(columns), total)), size, self._comm)
        return ties

    def _depths(self, vector: Vector) -> np.ndarray:
        assert self.wall is not None
        return vector[self.wall.name].reshape(-1, len(self.wall.wall.column))

    def _pack(self, vector: Vector) -> np.ndarray:
        return np.concatenate([vector[name][is_own] for name, is_own in self._is_own.items()])

    def _unpack(self, packed: np.ndarray) -> Vector:
        vector, start = {}, 0
        for name, is_own in self._is_own.items():
            vector[name] = np.zeros(len(is_own))
            vector[name][is_own], start = packed[start : start + is_own.sum()], start + is_own.sum()
        return vector

    @property
    def largest_datum(self) -> float:
        """Of the concentrations that are given on boundaries."""
        return max(Range.of(self._comm, item.prescribed()).size for item in self.constraints.values())

    def forget_marks(self) -> None:
        for fluid in self.fluids:
            fluid.marked = np.zeros_like(fluid.marked)

    def solve(self, past: Past | None, initial: Vector, last: Vector) -> Carried:
        """A step that starts from the `last` values, or a steady solve with those as its guess."""
        is_free = {name: item.is_free for name, item in self.constraints.items()}
        given = {name: item.prescribed() for name, item in self.constraints.items()}
        for name, prescribed in given.items():
            if anywhere(self._comm, not np.isfinite(prescribed).all()):
                raise ValueError(f"A Concentration of {name!r} is not finite. Look for NaN or a division by zero.")
        if past is None:
            self._hold_stagnant_pieces(is_free, given, initial)
        data = {name: Range.of(self._comm, values[~is_free[name]]) for name, values in given.items()}
        before = {name: Range() if past is None else Range.of(self._comm, last[name]) for name in given}
        if past is not None:
            data = {name: data[name] | Range.of(self._comm, initial[name]) for name in data}
        values = {name: np.where(is_free[name], last[name], given[name]) for name in given}
        for repeat in count():
            values = self._solve_once(past, self._pack(is_free), values)
            result = self._with_fluxes(values, past)
            outside = self._strays(result, data, before)
            fresh = [(fluid, outside[fluid.name] & is_free[fluid.name] & ~fluid.marked) for fluid in self.fluids]
            if not anywhere(self._comm, any(vertices.any() for _, vertices in fresh)):
                break
            for fluid, vertices in fresh:
                fluid.mark(vertices | (repeat >= LAST_ROUND), max(repeat - 1, 1))
        for growth in self.cakes:
            assert self._wall_advection is not None
            result.values[growth.name] = amount = growth.amount(values, past)
            result.content[growth.name] = self._wall_advection.areas * amount
            outside[growth.name] = np.zeros(0) if past is None else past.values[growth.name] < 0
        result.is_bounded = not anywhere(self._comm, any(vertices.any() for vertices in outside.values()))
        return result

    def _hold_stagnant_pieces(self, is_free: Vector, given: Vector, initial: Vector) -> None:
        """A piece of fluid that exchanges nothing keeps its mean, as it would in a long run."""
        for fluid in self.fluids:
            advection, name = fluid.advection, fluid.name
            contacts = ~is_free[name] + np.abs(advection.outflow) + fluid.fluid.current.wetted_areas * bool(self.wall)
            is_stagnant = advection.piece_sums(contacts) == 0
            if fluid.fluid.loads and anywhere(self._comm, is_stagnant.any()):
                raise ValueError("The solute has a source and no way out, so it has no steady state.")
            mean = advection.piece_sums(advection.volumes * initial[name]) / advection.piece_sums(advection.volumes)
            is_free[name], given[name] = is_free[name] & ~is_stagnant, np.where(is_stagnant, mean, given[name])

    def _refresh(self, past: Past | None) -> None:
        self._is_stale |= any([region.refresh(past) for region in self.regions])

    def _solve_once(self, past: Past | None, is_free: np.ndarray, start: Vector) -> Vector:
        self._refresh(past)
        if self._is_stale:
            matrix, *others = (projected(region.system.matrix, self._ties[region.name]) for region in self.regions)
            for other in others:
                add(matrix, other)
                other.destroy()
            self.linear.set_matrix(matrix, is_free)
            self._is_stale = False
        load = sum(multiply(self._ties[region.name], region.system.load, transpose=True) for region in self.regions)
        if anywhere(self._comm, not np.isfinite(load).all()):
            raise ValueError("The solute's source is not finite. Look for NaN or a division by zero in it.")
        packed = self.linear.solve(np.asarray(load), self._pack(start))
        return {name: multiply(tie, packed) for name, tie in self._ties.items()}

    @property
    def jacobian(self) -> BlockMatrix:
        """That of its rows of F, region by region, with the flow and the upwinding as they were last solved for."""
        return BlockMatrix([Block(r.name, r.name, 1.0, r.system.matrix, is_symmetric=False) for r in self.regions])

    def __call__(self, values: Vector) -> Vector:
        """Those rows: what must enter each node from outside its region."""
        return weighted_sum((1, self.jacobian @ values), (-1, {r.name: r.system.load for r in self.regions}))

    def _with_fluxes(self, values: Vector, past: Past | None) -> Carried:
        leaving = weighted_sum((-1, self(values)))
        result = Carried(
            dict(values), leaving, {region.name: region.room * values[region.name] for region in self.regions}
        )
        entering = self._through_faces(values, leaving)
        for face, name in self.solute.flux_fields.items():
            assert self._wall_advection is not None
            result.values[name] = (1 if face == "inner" else -1) * entering[face] / self._wall_advection.areas
            result.reactions[name] = entering[face]
        for fluid in self.fluids:
            advection, c, face = fluid.advection, values[fluid.name], fluid.advection.current.side
            lost = advection.from_wall(entering[face]) if entering else 0 * c
            leaving[fluid.name] += advection.extra * c - lost
            self.gains[fluid.name] = np.array([fluid.source, -lost, -fluid.leak * c])
            if entering and past is not None and advection.current.room is None:
                result.reactions[self.solute.flux_fields[face]] = entering[face] + self._swept(fluid, c, past)
        return result

    def _through_faces(self, values: Vector, leaving: Vector) -> dict[str, np.ndarray]:
        """What enters the wall through each face. It is taken out of what is `leaving`."""
        if self._wall_advection is None:
            return {}
        entering = {face: np.zeros(self._wall_advection.count) for face in FACE_DEPTHS}
        for face, depth in FACE_DEPTHS.items() if self.wall else ():
            assert self.wall is not None
            entering[face] -= self.wall.drains[face] * self._depths(values)[:, depth]
            if isinstance(self.wall.wall.faces.get(face), Concentration | None):
                entering[face] -= self._depths(leaving)[:, depth]
                self._depths(leaving)[:, depth] = 0
        return entering

    def _swept(self, fluid: FluidEquations, c: np.ndarray, past: Past) -> np.ndarray:
        """The rate at which solute follows the wall out of the fluid's mesh, shared among the wall's vertices."""
        advection, name = fluid.advection, fluid.name
        assert advection.wall is not None
        stored = (advection.room * c - past.content[name]) - advection.volumes * (c - past.values[name])
        local, areas = advection.sweeping * multiply(advection.current.trace, c), advection.current.wetted_areas
        rest = advection.piece_sums(stored / past.step - advection.from_wall(local))
        shares = np.divide(areas, advection.piece_sums(areas), out=0 * areas, where=areas > 0)
        return np.asarray(local + multiply(advection.current.trace, rest * shares))

    def _limits(self, data: Range) -> Range:
        """Zero, unless there is a sink; and the largest datum, unless something adds or holds back solute."""
        medium, sources = self.solute.medium, Range.of(self._comm, np.concatenate([r.source for r in self.regions]))
        solvent = [medium.pores, *(current.fluid for current in medium.currents.values())]
        builds_up = (
            sources.high > 0
            or (self.wall is not None and self.wall.reflects)
            or any(isinstance(condition, Impermeable) for condition in self.solute.bcs)
            or any(part is not None and part.source is not None for part in solvent)
        )
        has_sink = sources.low < -0.1 * max(sources.high, 0) or data.low < 0
        return Range(-np.inf if has_sink else 0.0, np.inf if builds_up else max(data.high, 0.0))

    def _strays(self, result: Carried, data: dict[str, Range], before: dict[str, Range]) -> Vector:
        all_data, all_before = (reduce(or_, ranges.values()) for ranges in (data, before))
        limits, values = self._limits(all_data), result.values
        largest = max(Range.of(self._comm, values[name]).size for name in data)
        outside = {}
        for fluid in self.fluids:
            name, noise = fluid.name, 1e-11 * largest * np.abs(fluid.system.matrix.getDiagonal().array_r)
            driven = driven_range(self._comm, values[name], list(self.gains[name]), noise)
            allowed = (data[name] | driven).within(limits)
            scale = max((allowed | before[name]).size or largest, 1e-3 * largest)
            # A source builds up most where the fluid is still, far above what the stream holds.
            fed = all_data.size or (0.01 if fluid.fluid.loads else 1) * scale
            outside[name] = strays(values[name], allowed, before[name], min(scale, fed))
        if self.wall is not None:
            outside[self.wall.name] = strays(values[self.wall.name], limits, all_before, largest)
        return outside


def projected(matrix: PETSc.Mat, tie: PETSc.Mat) -> PETSc.Mat:
    linked = matrix.ptap(tie)
    projected = linked.copy()
    linked.destroy()
    return projected
