"""The transpose of `start_of`."""

import math
from typing import Any

import firedrake as fd
import numpy as np

from ....adjoint.carriers import Sums, no_gradient
from ....adjoint.inputs import set_values, values_of
from ....adjoint.works import Gradient, origin_of
from ....algebra.blocks import Vector, dot, only, weighted_sum, zeros
from ....algebra.krylov.options import SolverOptions
from ....algebra.residual import Point, Step
from ....models.core.data import Data, as_expression, inputs_of, is_uniform, moved_to, with_values
from ....models.core.descriptions import OUTER, OUTLETS, FluidBlocks, InterfaceBlocks, PeriodicStart
from ....models.core.residual import Label
from ...continuation.load_steps import equations_for
from ...equations import Equations
from ...prestress import Prestress, pore_fields, uniform_pressure, wall_problem, with_steady_seepage
from ...taping.reverse import Reverse, minus, plus, without
from ...taping.starting import through_inner_pressure, through_seepage, through_set_start, through_uniform_pressure
from ..start import at_rest, compliance_of, initial_flow, is_encased

DIFFERENCE = 1e-5


class ReverseStart:
    """The arguments are those of `start_of`."""

    def __init__(
        self,
        reverse: Reverse,
        prestress: Prestress,
        time: fd.Constant,
        pressure: Data,
        velocity: Data,
        period: float | None,
        options: SolverOptions,
    ) -> None:
        self._reverse, self._residual, self._model = reverse, reverse.residual, reverse.residual.model
        self._prestress, self._time, self._pressure, self._velocity = prestress, time, pressure, velocity
        self._fluid, self._options = self._model.blocks_of(FluidBlocks), options
        self._period = period if self._fluid is not None and self._fluid.outlets else None

    def pull(self, gradient: Gradient, values: Vector, pull: Vector, reactions: Vector) -> None:
        reverse, residual, model = self._reverse, self._residual, self._model
        moving, elastic = initial_flow(residual, self._velocity), None
        is_solved = self._pressure is not None or self._period is not None
        if moving and residual.is_frozen and not reverse.is_zero(only(reactions, residual.velocities)):
            raise no_gradient("the forces of an initial_velocity, before the first step")
        if is_solved and model.displacements:
            options = SolverOptions(self._options.preset, f"{self._options.prefix}elastic_")
            elastic = equations_for(residual, model.displacements, options)
        reactions = reactions if is_solved or model.preload or moving else {}
        residual.linearise(point := Point(values))
        pull = plus(pull, reverse.of_reactions(reactions))
        multipliers, pull = reverse.of_equilibrium(elastic and elastic.linear, pull, is_kept=False)  # type: ignore[arg-type]
        if multipliers or reactions:
            # The wall was brought to rest with the fluid's initial velocity left out.
            reverse.terms.add_to(gradient, Point(without(values, moving)), multipliers)
            reverse.add_terms(gradient, point, {}, reactions) if reactions else None
        if elastic is not None:
            reverse.add_held(gradient, elastic.linear.constraints, pull)
            pull = plus(pull, minus(only(residual.jacobian().transpose_times(multipliers), moving)))
        pull = through_set_start(reverse, gradient, values, pull)
        on_velocity, pull = only(pull, moving), without(pull, moving)
        if self._pressure is not None:
            left = through_uniform_pressure(reverse, gradient, self._pressure, moving, pull)
            on_velocity = plus(on_velocity, only(left, moving))
        elif self._period is not None:
            self._pull_periodic(gradient, elastic, self._period, pull)
        elif model.preload:
            gradient.sums += Sums.of(prestressed=pull)
        for name, weights in on_velocity.items():
            space = model.spaces[name]
            given = moved_to(space.mesh(), "initial_velocity", as_expression("", self._velocity, space.value_shape))[0]
            gradient.add_works([(given, with_values(space.dual(), weights))])

    def _pull_at_rest(self, gradient: Gradient, pressure: float, pull: Vector) -> float:
        model, level = self._model, fd.Constant(pressure)
        with gradient.also({"level": level}) as found:
            through_inner_pressure(self._reverse, gradient, level, pull)
            if is_encased(model):
                outer = level - model.preload.pressure if model.preload and not pore_fields(model) else level
                pull = {name: values for name, values in pull.items() if name.startswith(OUTER)}
                through_uniform_pressure(self._reverse, gradient, outer, {}, pull)
        return float(found["level"][0]) if found else 0.0

    def _pull_periodic(self, gradient: Gradient, elastic: Equations | None, period: float, pull: Vector) -> None:
        reverse, residual, model = self._reverse, self._residual, self._model
        assert self._fluid is not None
        if residual.energy is not None:
            raise no_gradient("the periodic start of a nonlinear shell", "Give an initial_pressure.")
        compliance, pores = compliance_of(residual, elastic) if elastic else 0.0, pore_fields(model)
        start = self._fluid.periodic_start(self._time, period, compliance)
        on_now, on_mean = self._pull_at_rest(gradient, start.pressure, without(pull, [OUTLETS, *pores])), 0.0
        if pores:
            steady = with_steady_seepage(residual, at_rest(residual, start.mean))
            on_mean = self._pull_at_rest(
                gradient, start.mean, through_seepage(reverse, gradient, steady, only(pull, pores))
            )
            wall, length = wall_problem(residual, [*model.displacements, *pores]), period / (2 * math.pi)
            jump = without(at_rest(residual, start.pressure - start.mean), pores)
            multipliers = minus(
                wall.solve([only(zeros(model.spaces), pores) | only(pull, pores)], {}, length, is_checked=False)
            )
            step = Step(length, only(zeros(model.spaces), model.displacements))
            reverse.terms.add_to(gradient, step.point(jump | wall.response(jump, length)), multipliers, Label.SYMMETRIC)
            pushes = without(residual.matrix(Label.DISSIPATIVE) @ multipliers, wall.spaces)
            on_jump = self._pull_at_rest(gradient, start.pressure - start.mean, pushes)
            on_now, on_mean = on_now + on_jump, on_mean - on_jump

        def work(start: PeriodicStart) -> float:
            return on_now * start.pressure + on_mean * start.mean + dot(model.comm, pull, {OUTLETS: start.outlets})

        self._pull_circuits(gradient, elastic, compliance, period, work, work(start))

    def _pull_circuits(
        self, gradient: Gradient, elastic: Equations | None, compliance: float, period: float, work: Any, here: float
    ) -> None:
        """The circuits' periodic state is a smooth function of a few numbers, so differences give ten digits of it."""
        fluid = self._fluid
        assert fluid is not None
        yielding = fd.Constant(compliance)

        def slope(item: Any, direction: np.ndarray) -> float:
            kept, ends = values_of(item).copy(), []
            size = DIFFERENCE * (abs(kept @ direction) or 1)
            try:
                for sign in (1, -1):
                    set_values(item, kept + sign * size * direction)
                    ends.append(work(fluid.periodic_start(self._time, period, float(yielding))))
            finally:
                set_values(item, kept)
            if abs(sum(ends) - 2 * here) > 1e-2 * abs(ends[0] - ends[1]) + 1e-9 * abs(here):
                raise no_gradient("this periodic start, which jumps with the control", "Give an initial_pressure.")
            return float(ends[0] - ends[1]) / (2 * size)

        for item in {
            id(item): item for item in map(origin_of, inputs_of(fluid.drives)) if gradient.wants(item)
        }.values():
            if not is_uniform(item):
                raise no_gradient("a periodic start under an inflow that is a field", "Give an initial_pressure.")
            gradient.add(item, np.array([slope(item, unit) for unit in np.eye(values_of(item).size)]))
        if compliance:
            assert elastic is not None
            self._pull_compliance(gradient, elastic, slope(yielding, np.ones(1)))

    def _pull_compliance(self, gradient: Gradient, elastic: Equations, pull: float) -> None:
        reverse, residual = self._reverse, self._residual
        interface = self._model.blocks_of(InterfaceBlocks)
        assert interface is not None
        unit = only(uniform_pressure(residual, 1.0), [interface.multiplier])
        push, swelling = minus(residual.matrix(Label.DISSIPATIVE) @ unit), elastic.linear.response(unit)
        multipliers = reverse.multipliers(elastic.linear, weighted_sum((pull, push)), is_kept=False)
        reverse.terms.add_to(gradient, Point(swelling | unit), multipliers, Label.SYMMETRIC | Label.ASYMMETRIC)
        reverse.terms.add_to(gradient, Point(unit), weighted_sum((-pull, swelling)), Label.DISSIPATIVE)
