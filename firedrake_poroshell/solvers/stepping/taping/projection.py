"""The transpose of a step of the scheme "projection", through each of its passes and their mixing."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ....adjoint.carriers import Sums, no_gradient
from ....adjoint.inputs import set_values
from ....adjoint.sweeps import Nodes, Sweep, Traced, fields_of, leaves, linear, plain, plain_vector, seeds_of, stacked
from ....adjoint.terms import inputs_in
from ....adjoint.traced_forms import TracedVector, with_work
from ....adjoint.works import Gradient, Work
from ....algebra.blocks import Vector, dot, norm, only, weighted_sum, zeros
from ....algebra.residual import Point, Step
from ....geometry.entities import basis_at, scalar_element
from ....geometry.interpolation import node_values
from ....geometry.submeshes import same_nodes
from ....internals import owned_cell_nodes
from ....models.core.data import inputs_of
from ....models.core.descriptions import PRESSURE, VELOCITY
from ....models.core.residual import Label, terms_of
from ....preconditioners.core.arrays import multiply
from ...taping.reverse import Reverse, minus, plus
from ..projection.components import EXACT
from ..projection.nonlinear_wall import FOLLOWING
from ..projection.scheme import MIXED, Pass, Projection
from .implicit import Posed

WALL = Label.STORED | FOLLOWING
LINEAR = Label.ALL & ~WALL
PREDICTED = Label.ASYMMETRIC | Label.LAGGED
"""The terms that act on the predicted velocity, and not on its correction."""
MOST_STEPS = 100


def _plain(point: Any) -> Point:
    return Point._make([*map(plain_vector, point[:3]), point.length])


class ReverseProjection:
    is_second_order = True

    def __init__(self, reverse: Reverse, scheme: Projection) -> None:
        self._reverse, self._residual, self._scheme, self._nodes = reverse, reverse.residual, scheme, scheme._nodes
        self._prediction, self._correction = scheme._prediction, scheme._correction
        self._fluidity = TracedVector(self._prediction._fluidity)
        own = [term for term in terms_of(self._residual.model, Label.INERTIAL) if term.row == VELOCITY]
        self._densities = [item for term in own for item in inputs_in(term)] + inputs_of([self._nodes.inertia.density])
        scheme.solve_exactly()

    def notes(self) -> Any:
        return self._scheme.trail

    def pull(self, gradient: Gradient, posed: Posed, trail: list[Pass], adjoint: Sums) -> None:
        if any(map(gradient.wants, self._densities)):
            raise no_gradient("the fluid's density under the scheme 'projection'", "Take 'bdf2'.")
        self._scheme._set_up(posed.step.length, self._scheme._origin(posed.history[-1]))
        step = _Step(self, posed, trail)
        results = step.results()
        sweep = Sweep(gradient, [seed for part, own in results.items() for seed in seeds_of(own, adjoint.part(part))])
        posed.pull_start(sweep.on(step.rule.known), sweep.on(step.rule.earlier))  # type: ignore[arg-type]
        posed.pull_surplus(gradient, minus(sweep.on(step.surplus)))
        posed.pulls[-1] += Sums.of(load=sweep.on(step.last_load), lagged=sweep.on(step.last_lagged))
        # The first guess: extrapolated where it is free, and else given.
        constraints, guess, moving = (
            self._correction.constraints,
            sweep.on(step.guess),
            self._residual.model.displacements,
        )
        posed.pull_prescribed(gradient, constraints, guess)
        free = {name: constraints[name].free_part(pull) for name, pull in guess.items()}
        posed.pull_unknowns(-1, free)
        if posed.ahead:
            now, before = (only(posed.history[i].unknowns(moving), [VELOCITY, *moving]) for i in (-1, -2))
            posed.pull_unknowns(-1, only(free, before), posed.ahead)
            posed.pull_unknowns(-2, only(free, before), -posed.ahead)
            posed.pull_trend(dot(self._nodes.comm, free, plus(only(now, before), minus(before))))

    @cached_property
    def convection(self) -> tuple[Work, list[fd.Function]] | None:
        """The work of the terms that the scheme applies itself, and the Functions for the two sides of its products."""
        convection, terms, nodes = self._prediction.convection, self._nodes.inertia.convection, self._nodes
        if convection.scalar is None or terms is None:
            return None
        functions, advecting = [fd.Function(nodes.space), fd.Function(nodes.space)], self._prediction._advecting
        form = terms.of_component(advecting, functions[1], functions[0])
        if convection.penalty_form is not None:
            functions += [fd.Function(argument.function_space()) for argument in convection.penalty_form.arguments()]
            form += ufl.replace(
                convection.penalty_form, dict(zip(convection.penalty_form.arguments(), functions[2:], strict=True))
            )
        return Work(form), functions

    @cached_property
    def friction(self) -> tuple[Work, Any] | None:
        """That of the diagonal of a wall's friction, and what takes its weights. It has no derivatives of u or v."""
        terms = terms_of(self._residual.model, Label.DISSIPATIVE)
        forms = [t.form for t in terms if t.row == t.column == VELOCITY and Label.FLUID not in t.label]
        if not forms:
            return None
        mesh, scalars, size = self._residual.model.mesh, self._nodes.scalars, self._nodes.dimension
        on_wall, nodal = fd.FunctionSpace(mesh, "CG", 2), fd.Function(scalars)
        squares = fd.Function(fd.FunctionSpace(mesh, "DG", 4, variant="equispaced"))
        basis = node_values(squares.function_space(), lambda points: basis_at(scalar_element(on_wall), points))
        nodes, units = same_nodes(on_wall, scalars)[owned_cell_nodes(on_wall)], map(fd.Constant, np.eye(size))
        works = [ufl.replace(f, dict(zip(f.arguments(), (squares * e, e), strict=True))) for e in units for f in forms]

        def weigh(pull: np.ndarray) -> float:
            set_values(nodal, pull * self._nodes.is_wetted)
            squares.dat.data_wo[owned_cell_nodes(squares)] = nodal.dat.data_ro_with_halos[nodes] @ (basis**2).T
            return 1 / size

        return Work(sum(works[1:], works[0])), weigh


class _Step:
    """`Projection.advance` again, in `Traced` arrays and with the solutions that it found."""

    def __init__(self, owner: ReverseProjection, posed: Posed, trail: list[Pass]) -> None:
        self._owner, self._trail, self._length = owner, trail, (length := posed.step.length)
        self._reverse, self._residual, self._nodes = owner._reverse, owner._residual, owner._nodes
        self._prediction, self._correction, self._blocks = owner._prediction, owner._correction, owner._scheme._blocks
        residual, now = self._residual, posed.history[-1]
        self.rule = Step(length, leaves(posed.step.known), leaves(posed.step.earlier))  # type: ignore[arg-type]
        surplus = [(weight / length, posed.history[place].surplus(residual)) for weight, place in posed.levels]
        self.surplus = leaves(weighted_sum(*surplus))
        self.guess, self.last_lagged = leaves(trail[0].start), leaves(now.lagged)
        self._frozen: Any = None
        self.last_load = leaves(now.load if len(posed.history) > 1 else {})

    def results(self) -> dict[str, Nodes]:
        nodes, blocks, length = self._nodes, self._blocks, self._length
        w: Nodes = dict(self.guess)
        advecting, passes, lagged = w[VELOCITY], list[Any](), self.last_lagged.get(VELOCITY, 0.0)
        load = -self._forces(Point({}), advecting, Label.LOAD, [VELOCITY])[VELOCITY]
        rise = load - self.last_load[VELOCITY] if self.last_load else None
        for number, taken in enumerate(self._trail):
            if number:
                w = self._mixed(passes[-MIXED:]) if taken.is_mixed else passes[-1][0]
                advecting = advecting if taken.advecting is self._trail[number - 1].advecting else w[VELOCITY]
                rise, lagged = np.zeros_like(taken.advecting), 0.0
            passes.append(self._pass(taken, w, advecting, rise, lagged))
        w, felt, _, projected = passes[-1]
        point = self.rule.point(w)
        at, rows = point._replace(values=point.values | felt), [*self.rule.known, VELOCITY]
        reactions = self._forces(at, advecting, Label.ALL, rows, has_values=False, is_reaction=True)
        reactions[VELOCITY] = reactions[VELOCITY] + self._carried(felt[VELOCITY], advecting, has_values=False)
        drag = nodes.spread(nodes.is_wetted) * linear(blocks.momentum, blocks.momentum, projected) / length
        results = {"values": point.values, "w": only(w, self.rule.known), "reactions": reactions}
        return results | {"load": {VELOCITY: load}, "lagged": {VELOCITY: drag}}

    def _freeze(self, advecting: Any) -> None:
        if advecting is not self._frozen:
            self._prediction.freeze({VELOCITY: plain(advecting)}, self._blocks, self._length)
            self._frozen = advecting

    def _forces(
        self,
        point: Any,
        advecting: Any,
        labels: Label,
        rows: Collection[str],
        has_values: bool = True,
        is_reaction: bool = False,
    ) -> Nodes:
        """Some rows of the residual's own terms, or of its `reactions`. Where only the slopes count, they are zeros."""
        residual, reverse = self._residual, self._reverse
        operands, at = residual.operands(point), _plain(point)
        operands = {kinds: operand for kinds, operand in operands.items() if kinds & labels}
        if has_wall := bool(labels & WALL) and residual.energy is not None:
            operands |= {Label.STORED: point.values, Label.NONLINEAR: point.rates}
        keys = [(kinds, name) for kinds, operand in operands.items() for name in operand]
        values = zeros(only(residual.model.spaces, rows))
        if has_values:
            self._freeze(advecting)
            values |= residual(at, labels, rows)

        def back(weights: Vector, gradient: Gradient) -> list[Any]:
            self._freeze(advecting)
            pulls = {kinds: residual.matrix(kinds & labels).transpose_times(weights) for kinds in operands}
            if has_wall and residual.energy is not None:
                residual.linearise(at)
                stored = residual.energy.tangent.transpose_times(residual.stored_forces(weights, at.length))
                pulls[Label.STORED] = plus(
                    stored, residual.jacobian(labels=WALL & ~Label.STORED).transpose_times(weights)
                )
                pulls[Label.NONLINEAR] = residual.rate_tangent().transpose_times(weights)
            with gradient.also(dict(residual.guess)) as on_guess:
                if is_reaction:
                    friction = residual.wall_friction().transpose_times(only(weights, [VELOCITY]))
                    pulls[Label.DISSIPATIVE] = plus(pulls[Label.DISSIPATIVE], minus(friction))
                    reverse.add_terms(gradient, at, {}, weights)
                else:
                    reverse.terms.add_to(gradient, at, weights, labels)
            return [*(pulls[kinds].get(name) for kinds, name in keys), on_guess.get(VELOCITY)]

        return fields_of(values, [*(operands[kinds][name] for kinds, name in keys), advecting], back)

    def _carried(self, velocity: Any, advecting: Any, has_values: bool = True) -> Any:
        """`Convection.forces`."""
        if self._owner.convection is None:
            return 0.0
        (work, functions), convection = self._owner.convection, self._prediction.convection
        self._freeze(advecting)

        def weigh(pull: np.ndarray) -> float:
            sides = [pull, plain(velocity)]
            sides += [multiply(convection._divergence, side) for side in sides if len(functions) > 2]
            for function, values in zip(functions, sides, strict=True):
                set_values(function, values)
            return 1.0

        def transposed(pull: np.ndarray) -> np.ndarray:
            self._freeze(advecting)
            return convection.forces(pull, transpose=True)

        forces = linear(convection.forces, transposed, velocity, None if has_values else 0 * plain(velocity))
        return forces + with_work(0 * forces.value, {self._prediction._advecting: advecting}, work, weigh)

    def _unbalanced(self, w: Nodes, advecting: Any, row: str) -> Traced:
        """One row of −F."""
        forces = self._forces(self.rule.point(w), advecting, LINEAR, [row])[row]
        forces = forces + self._carried(w[VELOCITY], advecting) if row == VELOCITY else forces
        return self.surplus.get(row, 0.0) - forces

    def _pass(self, taken: Pass, w: Nodes, advecting: Any, rise: Any, lagged: Any) -> tuple[Nodes, Nodes, Any, Any]:
        """The unknowns, the felt ones, the correction, and its part off the wall."""
        nodes = self._nodes
        opened = nodes.spread(nodes.is_open) * (self._unbalanced(w, advecting, VELOCITY) if rise is None else rise)
        traction = linear(nodes.off_wall.free_part, nodes.off_wall.free_part, opened)
        predicted = w | {VELOCITY: w[VELOCITY] + self._predicted(taken, w, traction, advecting)}
        change = self._changed(taken, predicted, traction, lagged, advecting)
        projected, felt = self._projected(taken, change, traction), plus(predicted, change)
        excess = self._unbalanced(predicted, advecting, PRESSURE)
        update: Nodes = self._rotational(excess, change[PRESSURE], advecting) | {VELOCITY: projected}
        w = plus(felt, update)
        missed = [plain(w[name]) - values for name, values in taken.w.items()]
        if norm(nodes.comm, *missed) > 1e-7 * norm(nodes.comm, *taken.w.values()):
            raise no_gradient("this step of the scheme 'projection'", "Take 'bdf2'.")
        return w, only(felt, [VELOCITY, PRESSURE]), w[VELOCITY] - predicted[VELOCITY], projected

    def _predicted(self, taken: Pass, w: Nodes, traction: Traced, advecting: Any) -> Traced:
        """A solution follows what its equations leave unbalanced, if it is held as it is."""
        nodes, change, friction = self._nodes, taken.prediction, self._blocks.friction
        if self._owner.friction is not None:
            friction = with_work(friction, {}, *self._owner.friction)
        left = self._unbalanced(w | {VELOCITY: w[VELOCITY] + change}, advecting, VELOCITY) - traction
        left = left - (friction[:, None] * change.reshape(-1, nodes.dimension)).reshape(-1)
        forces = (plain(left), self._prediction.forces(change))
        missed, size = (norm(nodes.comm, self._prediction.solver._free(each)) for each in forces)
        if missed > 1e-5 * size + 1e-9 * norm(nodes.comm, self._blocks.momentum(taken.w[VELOCITY])) / self._length:
            raise no_gradient("this step of the scheme 'projection'", "Take 'bdf2'.")

        def transposed(pull: np.ndarray) -> np.ndarray:
            self._freeze(advecting)
            return self._prediction.solve(pull, transpose=True)

        return linear(transposed, transposed, left, change)

    def _changed(self, taken: Pass, predicted: Nodes, traction: Traced, lagged: Any, advecting: Any) -> Nodes:
        """The stand-in for the added mass depends on no control, so only its solve counts."""
        added, length, rows = self._correction._added, self._length, [*taken.change]
        point = self.rule.point(plus(predicted, taken.change))
        forces = self._forces(point, advecting, Label.ALL & ~PREDICTED, rows, has_values=False)
        if VELOCITY in rows:
            others = self._forces(Point(only(predicted, [VELOCITY])), advecting, PREDICTED, [VELOCITY], False)[VELOCITY]
            forces[VELOCITY] = forces[VELOCITY] + others + self._carried(predicted[VELOCITY], advecting, False) + lagged
        left = only(plus(minus(forces), self.surplus), rows)  # type: ignore[arg-type]

        def back(pulls: Vector, _: Gradient) -> list[Any]:
            multipliers = self._correction_transposed(_plain(point), pulls)
            return [*(multipliers[name] for name in left), -length * added.acceleration(added.push(multipliers))]

        return fields_of(taken.change, [*left.values(), traction], back)

    def _correction_transposed(self, point: Point, pulls: Vector) -> Vector:
        """The factors hold only the symmetric part of an earlier tangent of a nonlinear wall, so they iterate."""
        correction, length, wall = self._correction, self._length, self._correction.wall
        multipliers, last = correction._changes(length, pulls), np.inf
        if wall is None:
            return multipliers
        self._residual.linearise(point)
        for _ in range(MOST_STEPS):
            true, before = self._residual.jacobian(length, WALL).transpose_times(multipliers), multipliers
            multipliers = correction._changes(length, pulls, minus(true), wall.tangent @ multipliers)
            moving = self._residual.model.displacements[0]
            size, whole = (norm(self._nodes.comm, other + multipliers[moving]) for other in (-before[moving], 0))
            if size <= 10 * EXACT * whole:
                return multipliers
            if size > last / 2 and wall.take_origin(point.values):
                correction._factorise(self._blocks, length)
                self._residual.linearise(point)
            last = size
        raise no_gradient("this step of the scheme 'projection', in which the wall may be buckling", "Take 'bdf2'.")

    def _projected(self, taken: Pass, change: Nodes, traction: Traced) -> Traced:
        added, blocks, comm, length = self._correction._added, self._blocks, self._nodes.comm, self._length
        names = [name for name in (*added.fields, VELOCITY) if name in change]

        def back(pull: np.ndarray, _: Gradient) -> list[Any]:
            amounts = np.linalg.solve(added._inertia.T, comm.allreduce(added._plugs @ pull))
            accelerated = self._correction._accelerate(pull - amounts @ added._flows)
            impulse = length * (accelerated + amounts @ added._plugs)
            pulls = minus(added.outflow(impulse) | {VELOCITY: blocks.momentum(accelerated)})
            return [impulse, *(pulls[name] for name in names)]

        return Traced(taken.off_wall, [traction, *(change[name] for name in names)], back)

    def _rotational(self, excess: Traced, correction: Traced, advecting: Any) -> Nodes:
        rotational, system = self._owner._scheme._rotational, self._correction.linear.system
        fluidity = self._owner._fluidity({self._prediction._advecting: advecting})
        stress = -excess / fluidity
        if self._residual.matrix(Label.DISSIPATIVE).among([PRESSURE]).terms:
            found = rotational.solve(excess.value, correction.value, fluidity.value)
            pressure: Nodes = {PRESSURE: correction + found}
            tied = self._forces(Point(pressure), advecting, Label.DISSIPATIVE, [PRESSURE])[PRESSURE]

            def solve(pull: np.ndarray) -> np.ndarray:
                return rotational.solve(-pull, 0 * pull, fluidity.value)

            stress = linear(solve, solve, tied - excess - fluidity * found, found)
        if not (modes := self._correction.linear.null.pressures).count:
            return {PRESSURE: stress}

        def back(pulls: Vector, _: Gradient) -> list[Any]:
            return [modes.balanced(system.scaled_load(pulls))[system.slices[PRESSURE]] / system.scale[PRESSURE]]

        return fields_of(self._correction.without_constant(stress.value), [stress], back)

    def _mixed(self, passes: list[tuple[Nodes, Nodes, Any, Any]]) -> Nodes:
        *earlier, last = passes
        if not earlier:
            return last[0]
        comm, final = self._nodes.comm, self._blocks.root_masses * last[2]
        changes = [self._blocks.root_masses * each[2] - final for each in earlier]
        values = np.array([change.value for change in changes])
        gram = comm.allreduce(values @ values.T)
        found, _, rank, _ = np.linalg.lstsq(gram, -comm.allreduce(values @ final.value), rcond=1e-10)
        if rank < len(gram):
            raise no_gradient("a step of the scheme 'projection' whose repeats stall", "Take shorter steps.")
        least = sum((float(share) * change for share, change in zip(found, changes, strict=True)), final)

        def solve(pull: np.ndarray) -> np.ndarray:
            return np.asarray(-np.linalg.solve(gram, pull))

        shares = linear(solve, solve, stacked([(change * least).total(comm) for change in changes]), found)
        steps = [
            {name: shares[i] * (values - last[0][name]) for name, values in each[0].items()}
            for i, each in enumerate(earlier)
        ]
        return plus(last[0], *steps)
