"""The equations of a transport again, as `Traced` arrays. `reverse_transport` checks that the two agree."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from ...adjoint.sweeps import Nodes, Traced, elementwise, linear, maximum, product, ratio, stacked
from ...adjoint.traced_forms import Pattern, TracedEntries, TracedVector
from ...models.coupled.interface import MULTIPLIER
from ...models.porous.pore_layer import NORMAL_FLUX, PRESSURE, TANGENTIAL_FLUX
from ...models.solutes.conditions import Filtrate
from ...models.solutes.in_wall import FACE_DEPTHS
from ..transport.advection import FluidAdvection, Past, WallAdvection
from ..transport.equations import FluidEquations, WallEquations


class WallFlow:
    """As `WallAdvection`, for one flow."""

    def __init__(self, advection: WallAdvection, flow: Nodes, content: Nodes) -> None:
        self._advection, pores = advection, advection._medium.pores
        self.across: Any = np.zeros((advection.count, 2))
        if pores is None:
            return
        self.along = {advection._medium.along: flow[TANGENTIAL_FLUX]}
        self.across = product(advection._integrate, flow[NORMAL_FLUX].reshape(-1, pores.spaces[NORMAL_FLUX].block_size))
        sizes = np.tile(np.diag(pores.modes.pressure_mass), len(pores.layers))
        self.swelling: Any = np.zeros((advection.count, len(sizes)))
        if PRESSURE in content:
            self.swelling = -product(advection._gather, content[PRESSURE].reshape(-1, len(sizes))) / sizes

    def seepage(self, face: str) -> Any:
        return self.across[:, 0] if face == "inner" else -self.across[:, 1]

    def swept(self, prefix: str, content: Nodes) -> Any:
        name, advection = prefix + MULTIPLIER, self._advection
        return -product(advection._gather, content[name]) if name in content else np.zeros(advection.count)


class FluidFlow(NamedTuple):
    """As the attributes of `FluidAdvection`. `filled` has its velocity and its potential."""

    room: Any
    extra: Traced
    sweeping: Any
    filled: dict[Any, Any]


class TracedAdvection:
    def __init__(self, advection: FluidAdvection) -> None:
        self._advection, self._supply = advection, TracedVector(advection._supply)
        self._outflow = None if advection._outflow is None else TracedVector(advection._outflow)

    def piece_sums(self, values: Any) -> Traced:
        return linear(self._advection.piece_sums, self._advection.piece_sums, values)

    def _spread(self, swept: Any) -> Any:
        advection = self._advection

        def transposed(pull: np.ndarray) -> np.ndarray:
            spread = advection.spreading.solve(advection.volumes / advection.depth**2 * pull, 0 * pull)
            return product(advection.current.trace, spread).value

        return linear(advection._spread, transposed, swept) if isinstance(swept, Traced) else advection._spread(swept)

    def room(self, wall: WallFlow | None, content: Nodes) -> Any:
        advection = self._advection
        return advection.volumes + (0 if wall is None else self._spread(wall.swept(advection.current.prefix, content)))

    def __call__(self, flow: Nodes, wall: WallFlow | None, content: Nodes, past: Past | None) -> FluidFlow:
        """After the advection's own `update` for that flow."""
        advection, current, sweeping = self._advection, self._advection.current, None
        filled = {current.velocity: flow[current.field]}
        outflow = Traced(0 * advection.volumes) if self._outflow is None else self._outflow(filled)
        surplus = self._supply(filled) - outflow
        if wall is not None:
            surplus = surplus - product(current.trace, wall.seepage(current.side), transpose=True)
        if wall is not None and past is not None:
            sweeping = (wall.swept(current.prefix, content) - wall.swept(current.prefix, past.content)) / past.step
            surplus = surplus - self._spread(sweeping)
        imbalance = self.piece_sums(surplus)
        is_open = advection.piece_sums(np.abs(outflow.value)) > np.abs(imbalance.value) / 2
        weights = abs(outflow) * is_open + advection.volumes * ~is_open
        extra = imbalance * weights / self.piece_sums(weights)

        def solve(load: np.ndarray) -> np.ndarray:
            return advection._potentials.solve(load, 0 * load)

        potential = linear(solve, solve, surplus - extra, advection._potential)
        return FluidFlow(self.room(wall, content), extra, sweeping, filled | {current.potential: potential})


class TracedFluid:
    def __init__(self, equations: FluidEquations) -> None:
        self._equations, self._loads = equations, [*map(TracedVector, equations._loads)]
        self._pattern = pattern = Pattern(equations.advection.current.space, equations._operator.value)
        self._operator, self._mass = (
            TracedEntries(equations._operator, pattern),
            TracedEntries(equations._mass, pattern),
        )
        self._flows: TracedVector | None = None

    def _by_edges(self, filled: dict[Any, Any]) -> Traced:
        edges, is_chosen = self._equations._edge_convection, self._equations._is_by_edges
        self._flows = self._flows or TracedVector(edges._flows)
        matrices = edges._matrices[edges._tree] * is_chosen[:, None, None, None]
        blocks = linear(
            lambda flows: np.einsum("cijx,cx->cij", matrices, flows).ravel(),
            lambda pull: np.einsum("cijx,cij->cx", matrices, pull.reshape(matrices.shape[:3])),
            self._flows(filled).reshape(-1, matrices.shape[3])[edges._cells],
        )
        return product(self._pattern.to_cells, blocks, transpose=True)

    def __call__(self, c: Traced, flow: FluidFlow, past: Past | None) -> Traced:
        """Its rows of F, after the equations' own `refresh`."""
        equations, pattern, edges = self._equations, self._pattern, self._equations.advection.edges
        filled, comm = flow.filled, equations.advection.comm
        entries = self._operator(filled)
        if comm.allreduce(int(equations._is_by_edges.any())):
            entries = entries + self._by_edges(filled)
        forces = pattern.times(entries, c) + flow.extra * c - sum(load(filled) for load in self._loads)
        if comm.allreduce(int(equations.marked.any())):
            touches = (equations.marked[edges.rows] | (edges.at_far_ends(equations.marked) > 0)) & ~edges.is_diagonal
            forces = forces + pattern.exchanged(maximum(maximum(entries, pattern.mirrored(entries)), 0) * touches, c)
        if past is None:
            return forces
        mass, change = self._mass(filled), c - past.values[equations.name]
        excess = pattern.times(mass, change) - pattern.row_sums(pattern.mirrored(mass)) * change
        return forces + (flow.room * c - past.content[equations.name] + excess) / past.step


def _bernoulli(x: Traced) -> Traced:
    """x / (eˣ − 1), for x ≥ 0."""
    at, is_small = np.minimum(x.value, 700), x.value < 1e-4
    value = 1 / exprel(at)
    return elementwise(value, (x, np.where(is_small, at / 6 - 0.5, value * (1 - value - at) / (at + is_small))))


class TracedWall:
    """Each method follows a `refresh` or a `make_room` of the equations' own."""

    def __init__(self, equations: WallEquations) -> None:
        self._equations, self._column, self._pores = equations, equations.wall.column, equations._pores
        self._columns = [*map(TracedVector, equations._columns)]
        self._membranes = {face: TracedVector(form) for face, form in equations._membranes.items()}
        equations._diffusions[0].refresh()
        self._pattern = Pattern(equations.wall.medium.wall_space, equations._diffusions[0].value)
        self._diffusions = [TracedEntries(form, self._pattern) for form in equations._diffusions]
        self._convection = None if (form := equations._convection) is None else TracedEntries(form, self._pattern)

    def integrals(self) -> list[Traced]:
        return [form().reshape(-1, 6) for form in self._columns]

    def _summed(self, values: list[Any]) -> Any:
        """From a column for each layer, shared among that layer's depths."""
        column = self._column
        return sum(own[:, None] * column.placed(i, column.depths.shares) for i, own in enumerate(values))

    def room(self, integrals: list[Traced], flow: WallFlow) -> Traced:
        column, room = self._column, self._summed([own[:, 3] for own in integrals])
        for i, layer in enumerate(self._pores.layers if self._pores else ()):
            slabs = column.placed(i, column.depths.in_slabs(self._pores.modes.pressure).T)  # type: ignore[union-attr]
            room = room + (self._passed(integrals[i])[:, None] * flow.swelling[:, layer.components[PRESSURE]]) @ slabs
        return room

    @staticmethod
    def _passed(integrals: Traced) -> Traced:
        return 1 - integrals[:, 1] / integrals[:, 0]

    def drains(self, flow: WallFlow) -> Nodes:
        faces = [face for face, condition in self._equations.wall.faces.items() if isinstance(condition, Filtrate)]
        return {face: maximum(-flow.seepage(face), 0) for face in faces}

    def __call__(self, c: Traced, flow: WallFlow, past: Past | None) -> tuple[Traced, Traced]:
        """Its rows of F and its room, both by vertex and depth."""
        depths, integrals = np.eye(len(self._column)), self.integrals()
        room, (forward, backward) = self.room(integrals, flow), self._across(integrals, flow)
        forces = (forward * c[:, :-1] - backward * c[:, 1:]) @ (depths[:-1] - depths[1:]) + self._along(c, flow)
        forces = forces + self._summed([own[:, 4] for own in integrals]) * c
        forces = forces - self._summed([own[:, 5] for own in integrals])
        for face, drain in self.drains(flow).items():
            forces = forces + drain[:, None] * depths[FACE_DEPTHS[face]] * c
        if past is not None:
            forces = forces + (room * c - past.content[self._equations.name].reshape(-1, len(depths))) / past.step
        return forces, room

    def _across(self, integrals: list[Traced], flow: WallFlow) -> tuple[Traced, Traced]:
        column, units, zero = self._column, np.eye(len(self._column) - 1), Traced(0.0)
        conductance, carried, uptake = zero, zero, zero
        for i, (depths, own) in enumerate(zip(column.layers, integrals, strict=True)):
            gaps = units[depths.start : depths.stop - 1]
            conductance = conductance + own[:, 2:3] * (1 / column.depths.gaps @ gaps)
            uptake = uptake + own[:, 4:5] * (column.depths.gaps @ gaps)
            if self._pores is not None:
                modes = flow.across[:, self._pores.layers[i].components[NORMAL_FLUX]]
                between = column.depths.between_slabs(self._pores.modes.flux).T @ gaps
                carried = carried + (self._passed(own)[:, None] * modes) @ between
        for face, form in self._membranes.items():
            own, gap = form().reshape(-1, 6), units[FACE_DEPTHS[face]]
            conductance = conductance + own[:, 2:3] * gap
            carried = carried + (self._passed(own) * flow.seepage(face))[:, None] * (gap if face == "inner" else -gap)
        fitted = conductance * _bernoulli(abs(carried) / conductance)
        fitted = fitted * (1 - ratio(uptake, uptake + 4 * fitted))
        return fitted + maximum(carried, 0), fitted + maximum(-carried, 0)

    def _along(self, c: Traced, flow: WallFlow) -> Traced:
        pattern, wall = self._pattern, self._equations.wall
        diffusion = self._summed([entries() for entries in self._diffusions])
        if self._convection is None:
            return pattern.times(diffusion, c)
        modes = stacked([self._convection(flow.along | {wall.mode: mode}) for mode in np.eye(len(wall.mode))])
        convection, mirrored = modes @ wall.flux_shares, pattern.mirrored(modes) @ wall.flux_shares
        upwinding = maximum(maximum(convection, mirrored) - maximum(-diffusion, 0), 0) * ~pattern.is_diagonal[:, None]
        return pattern.times(diffusion + convection, c) + pattern.exchanged(upwinding, c)
