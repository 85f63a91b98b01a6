"""The transpose of a transport, with its upwinding as it was chosen, and with any osmosis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ...adjoint.carriers import Sums, no_gradient
from ...adjoint.inputs import Values
from ...adjoint.sweeps import Nodes, Sweep, Traced, leaves, linear, plain, product, seeds_of
from ...adjoint.works import Gradient, Work
from ...algebra.blocks import Vector, norm, only
from ...algebra.krylov.solver import Callbacks, KrylovSolver
from ...algebra.matrices import add
from ...models.solutes.conditions import Concentration
from ...models.solutes.in_wall import FACE_DEPTHS
from ...preconditioners.core.arrays import multiply
from ..transport.advection import Past
from ..transport.species import Species, projected
from ..transport.transport import Transport
from .recorder import UNTAPED
from .reverse import Reverse, plus
from .starting import through_set_start
from .traced_transport import FluidFlow, TracedAdvection, TracedFluid, TracedWall, WallFlow

OSMOSIS = {"ksp_type": "gmres", "ksp_rtol": 1e-9, "ksp_atol": 0.0, "ksp_gmres_restart": 200, "ksp_max_it": 200}


class Choices(NamedTuple):
    """What one transport chose: its upwinded vertices, whether it kept the first rule, and its osmotic pressures."""

    marks: list[list[np.ndarray]]
    is_first_rule: bool
    osmosis: Values


class Results(NamedTuple):
    """One species's unknowns, its rows of F, and all that follows from them."""

    unknowns: dict[str, Traced]
    forces: Nodes
    values: Nodes
    reactions: Nodes
    content: Nodes


class ReverseSpecies:
    def __init__(self, reverse: Reverse, species: Species, transport: Transport) -> None:
        self._reverse, self._species, self._linear = reverse, species, transport.make_linear()
        self._fluids: list[TracedFluid] = []
        self._matrices: list[PETSc.Mat] = []
        self.wall = None if species.wall is None else TracedWall(species.wall)

    def results(self, values: Vector, wall: WallFlow | None, flows: dict[str, FluidFlow], past: Past | None) -> Results:
        """As `Species._with_fluxes`, after the species's own `_refresh`."""
        species, solute = self._species, self._species.solute
        self._fluids = self._fluids or [*map(TracedFluid, species.fluids)]
        c, forces, content = leaves(only(values, species.constraints)), {}, {}
        for fluid, traced in zip(species.fluids, self._fluids, strict=True):
            flow = flows[fluid.advection.current.prefix]
            forces[fluid.name], content[fluid.name] = traced(c[fluid.name], flow, past), flow.room * c[fluid.name]
        entering: Nodes = {} if wall is None else dict.fromkeys(FACE_DEPTHS, Traced(0 * plain(wall.seepage("inner"))))
        reactions, found = {name: -rows for name, rows in forces.items()}, dict[str, Any](c)
        if self.wall is not None and wall is not None and species.wall is not None:
            name, profile = species.wall.name, c[species.wall.name].reshape(-1, len(species.wall.wall.column))
            (rows, room), drains = self.wall(profile, wall, past), self.wall.drains(wall)
            forces[name], content[name], is_left = (
                rows.reshape(-1),
                (room * profile).reshape(-1),
                np.ones(profile.value.shape[1]),
            )
            for face, depth in FACE_DEPTHS.items():
                entering[face] = -drains.get(face, 0) * profile[:, depth]
                if isinstance(species.wall.wall.faces.get(face), Concentration | None):
                    entering[face], is_left[depth] = entering[face] + rows[:, depth], 0
            reactions[name] = (-rows * is_left).reshape(-1)
        for face, name in solute.flux_fields.items():
            areas = species._wall_advection.areas  # type: ignore[union-attr]
            found[name], reactions[name] = entering[face] * ((1 if face == "inner" else -1) / areas), entering[face]
        for fluid in species.fluids:
            current, own = fluid.advection.current, c[fluid.name]
            lost = product(current.trace, entering[current.side], transpose=True) if entering else 0
            reactions[fluid.name] = reactions[fluid.name] + flows[current.prefix].extra * own - lost
            if entering and past is not None:
                name = solute.flux_fields[current.side]
                reactions[name] = reactions[name] + _swept(fluid, own, flows[current.prefix], past)
        self._require_agreement(values, forces)
        return Results(c, forces, found, reactions, content)

    def _require_agreement(self, values: Vector, forces: Nodes) -> None:
        species, comm = self._species, self._species.solute.comm
        for region, (name, true) in zip(species.regions, species(values).items(), strict=True):
            size = norm(comm, region.system.matrix.getDiagonal().array_r * values[name], region.system.load)
            if norm(comm, forces[name].value - true) > 1e-9 * size:
                raise no_gradient(f"these equations of {name!r}")

    def pull(
        self, gradient: Gradient, results: Results, adjoint: Sums, is_steady: bool
    ) -> list[tuple[Any, np.ndarray]]:
        """The seeds of its results and of its equations. It adds the gradient of the given concentrations."""
        species = self._species
        seeds = [
            seed
            for part in ("values", "reactions", "content")
            for seed in seeds_of(getattr(results, part), adjoint.part(part))
        ]
        pulls = Sweep(gradient, seeds, results.unknowns.values()).on(results.unknowns)
        if not pulls:
            return seeds
        pull = sum(multiply(species._ties[name], values, transpose=True) for name, values in pulls.items())
        is_free = {name: item.is_free for name, item in species.constraints.items()}
        if is_steady:
            nothing = {name: np.zeros(len(free)) for name, free in is_free.items()}
            species._hold_stagnant_pieces(is_free, dict(nothing), nothing)
        matrix = self._transposed(species._pack(is_free))
        multipliers = self._linear.solve(-np.asarray(pull), np.zeros_like(pull))
        left = species._unpack(pull + multiply(matrix, multipliers))
        self._reverse.add_held(gradient, species.constraints, left)
        for fluid in species.fluids if is_steady else ():
            advection, is_stagnant = fluid.advection, species.constraints[fluid.name].is_free & ~is_free[fluid.name]
            if not self._reverse.is_zero({"": is_stagnant}):
                share = advection.piece_sums(left[fluid.name] * is_stagnant) / advection.piece_sums(advection.volumes)
                through_set_start(self._reverse, gradient, {}, {fluid.name: share * advection.volumes})
        return seeds + seeds_of(
            results.forces, {name: multiply(tie, multipliers) for name, tie in species._ties.items()}
        )

    def _transposed(self, is_free: np.ndarray) -> PETSc.Mat:
        species, matrices = self._species, [region.system.matrix for region in self._species.regions]
        if [*map(id, matrices)] != [*map(id, self._matrices)]:
            self._matrix, *others = (
                projected(region.system.matrix, species._ties[region.name]) for region in species.regions
            )
            for other in others:
                add(self._matrix, other)
            self._matrices, self._matrix = matrices, self._matrix.transpose(PETSc.Mat())
            self._linear.set_matrix(self._matrix, is_free)
        return self._matrix


def _swept(fluid: Any, c: Traced, flow: FluidFlow, past: Past) -> Traced:
    advection, current = fluid.advection, fluid.advection.current
    stored = flow.room * c - past.content[fluid.name] - advection.volumes * (c - past.values[fluid.name])
    local, areas = flow.sweeping * product(current.trace, c), current.wetted_areas
    rest = stored / past.step - product(current.trace, local, transpose=True)
    shares = np.divide(areas, advection.piece_sums(areas), out=0 * areas, where=areas > 0)
    return local + product(current.trace, linear(advection.piece_sums, advection.piece_sums, rest) * shares)


class ReverseTransport:
    """Attributes: `written` are the Functions that osmosis fills in, and `frozen` those of a frozen flow."""

    def __init__(self, transport: Transport, model: Any) -> None:
        if transport._cakes:
            raise no_gradient("a Cake", UNTAPED)
        self._transport, self._model, medium = transport, model, transport._medium
        self._laws = {s.wall.name: s.solute.osmosis for s in transport._species if s.wall and s.solute.osmosis}
        if self._laws and model.preload:
            raise no_gradient("osmosis in a prestressed wall")
        self.written = [function for law in self._laws.values() for _, function in law._moments]
        self.frozen = {} if medium.frozen is None else {name: medium.frozen[name] for name in medium.advecting}
        self._species: list[ReverseSpecies] = []
        transport.may_thaw = True

    def choices(self) -> Choices:
        """Of the transport that has just been solved."""
        marks = [[fluid.marked for fluid in species.fluids] for species in self._transport._species]
        return Choices(marks, self._transport.is_first_rule, Values(self._model.comm, self.written))

    def without_osmosis(self) -> Values:
        """As before the first solve."""
        return Values(self._model.comm, self.written, [np.zeros(item.dat.data_ro.size) for item in self.written])

    def _follow(
        self, reverse: Reverse, values: Vector, past: Past | None
    ) -> tuple[dict[str, Traced], dict[str, Traced], WallFlow | None]:
        transport = self._transport
        if not self._species:
            self._species = [ReverseSpecies(reverse, species, transport) for species in transport._species]
            self._advections = {prefix: TracedAdvection(each) for prefix, each in transport._advections.items()}
        transport._follow(flow := only(values, self._model.balanced), past)
        traced = leaves(transport._frozen if self.frozen else flow)  # type: ignore[arg-type]
        content = leaves({} if self.frozen else reverse.residual.content(flow))
        return traced, content, None if transport._wall is None else WallFlow(transport._wall, traced, content)

    def _on_flow(self, reverse: Reverse, gradient: Gradient, values: Vector, flow: Vector, content: Vector) -> Vector:
        for name in (name for name in self.frozen if name in flow):
            gradient.add(self.frozen[name], flow[name])
        return (
            {} if self.frozen else plus(flow, reverse.of_content(gradient, only(values, self._model.balanced), content))
        )

    def of_amounts(self, reverse: Reverse, gradient: Gradient, values: Vector, pulls: Vector) -> Vector:
        """The transpose of `Transport.amounts`."""
        flow, content, wall = self._follow(reverse, values, None)
        c, amounts = leaves(only(values, self._model.carried)), {}
        for species, traced in zip(self._transport._species, self._species, strict=True):
            for fluid in species.fluids:
                amounts[fluid.name] = (
                    self._advections[fluid.advection.current.prefix].room(wall, content) * c[fluid.name]
                )
            if species.wall is not None and traced.wall is not None and wall is not None:
                amounts[species.wall.name] = (
                    traced.wall.room(traced.wall.integrals(), wall).reshape(-1) * c[species.wall.name]
                )
        sweep = Sweep(gradient, seeds_of(amounts, pulls))
        return plus(sweep.on(c), self._on_flow(reverse, gradient, values, sweep.on(flow), sweep.on(content)))

    def pull(
        self,
        reverse: Reverse,
        gradient: Gradient,
        values: Vector,
        choices: Choices,
        past: Past | None,
        adjoint: Sums,
        pull_flow: Callable[[Gradient, Sums], Any],
    ) -> tuple[Sums, Any]:
        """The pulls on the `past`, and what `pull_flow` returns for those on the flow."""
        carried, transport = self._model.carried, self._transport
        if not self._laws and not any(key[1] in carried for key in adjoint):
            return Sums(), pull_flow(gradient, adjoint)
        flow, content, wall = self._follow(reverse, values, past)
        for species, marks in zip(transport._species, choices.marks, strict=True):
            for fluid, marked in zip(species.fluids, marks, strict=True):
                fluid.marked = marked
            species._refresh(past)
        before: Any = past and Past(leaves(past.values), leaves(past.content), past.step)  # type: ignore[arg-type]
        flows = {p: each(flow, wall, content, before) for p, each in self._advections.items()}
        results = [species.results(values, wall, flows, before) for species in self._species]

        def pull_all(gradient: Gradient, adjoint: Sums) -> tuple[Sums, Any, Vector]:
            pairs = zip(self._species, results, strict=True)
            sweep = Sweep(
                gradient, [seed for each, own in pairs for seed in each.pull(gradient, own, adjoint, past is None)]
            )
            on_flow = Sums({key: pull for key, pull in adjoint.items() if key[1] not in carried})
            on_flow += Sums.of(values=self._on_flow(reverse, gradient, values, sweep.on(flow), sweep.on(content)))
            with gradient.also({str(i): item for i, item in enumerate(self.written)}) as moments:
                result = pull_flow(gradient, on_flow)
            on_past = Sums.of(values=sweep.on(before.values), content=sweep.on(before.content)) if past else Sums()
            return on_past, result, self._through_osmosis(gradient, values, moments)

        with choices.osmosis.applied():
            if self._laws:
                adjoint = Sums(adjoint)
                adjoint += Sums.of(
                    values=self._osmotic_pull(lambda own: pull_all(Gradient([]), own)[2], adjoint, values)
                )
            return pull_all(gradient, adjoint)[:2]

    def _through_osmosis(self, gradient: Gradient, values: Vector, moments: Vector) -> Vector:
        """The pulls on the walls' concentrations, from those on the Functions that load the pore fluid."""
        pulls, keys = {}, map(str, range(len(self.written)))
        for name, law in self._laws.items():
            c, pull = values[name], np.zeros_like(values[name])
            for (weights, _), key in zip(law._moments, keys, strict=False):
                pull += (moments[key].reshape(-1, weights.shape[1]) @ weights.T).ravel() if key in moments else 0
            pulls[name] = pull * law.slope(c)
            if law._factor is not None:
                Work(law._factor).add_to(gradient, self._model.comm.allreduce(pull @ c))
        return pulls

    def _osmotic_pull(self, respond: Callable[[Sums], Vector], adjoint: Sums, values: Vector) -> Vector:
        """The pull on the walls' concentrations that comes back to itself through the solutes and the flow."""
        ends = np.cumsum([len(values[name]) for name in self._laws])

        def fields(flat: np.ndarray) -> Vector:
            return dict(zip(self._laws, np.split(flat, ends[:-1]), strict=True))

        def flat_response(own: Sums) -> np.ndarray:
            return np.concatenate([*respond(own).values()])

        options, callbacks = self._transport._osmosis_options.beside("adjoint_", None), Callbacks()
        options.suggest(OSMOSIS)
        krylov = KrylovSolver(options, self._model.comm, "The transpose of osmosis", "Refine the layer at the wall.")
        krylov.set_operator(callbacks.serve(krylov.ksp, int(ends[-1])))
        callbacks.times = lambda x: x - flat_response(Sums.of(values=fields(x.copy())))
        callbacks.precondition = lambda x: x
        try:
            return fields(krylov.solve(flat_response(adjoint)))
        finally:
            vars(callbacks).clear()
