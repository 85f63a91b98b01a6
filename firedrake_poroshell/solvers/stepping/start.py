"""The state from which a run starts. Its walls are at rest, in equilibrium with its pressure."""

import math
from functools import partial
from typing import NamedTuple

import firedrake as fd

from ...algebra.blocks import Vector, dot, only, weighted_sum, zeros
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Point, Residual
from ...models.core.data import Data, as_expression, moved_to, uniform_value
from ...models.core.descriptions import OUTER, OUTLETS, FluidBlocks, InterfaceBlocks, PeriodicStart
from ...models.core.model import Model
from ...models.core.residual import Label, terms_of
from ..contact.large_deformation import contact_equations_for
from ..continuation.load_steps import equations_for
from ..equations import Equations
from ..prestress import (
    Prestress,
    edited_flow,
    inner_pressure,
    pore_fields,
    uniform_pressure,
    wall_problem,
    with_steady_seepage,
)
from .schemes import Outcome


class Start(NamedTuple):
    """The first state, the time in which the outlets forget it, and the volume that the walls gain per pressure."""

    outcome: Outcome
    relaxation_time: float
    compliance: float = 0.0


def start_of(
    residual: Residual,
    prestress: Prestress,
    time: fd.Constant,
    pressure: Data,
    velocity: Data,
    period: float | None,
    options: SolverOptions,
    earlier: Vector | None = None,
) -> Start:
    """Under a given pressure; or else near the periodic state of the outlets; or else prestressed, or unloaded.

    A nonlinear shell's load steps begin at any `earlier` start.
    """
    model, rest, moving = residual.model, zeros(residual.model.spaces), initial_flow(residual, velocity)
    fluid, set_start = model.blocks_of(FluidBlocks), partial(model.gathered, "set_start")
    is_periodic = period is not None and fluid is not None and bool(fluid.outlets)
    if pressure is None and not is_periodic:
        values = rest | edited_flow(model, prestress.flow | moving, set_start)
        forces = residual.reactions(Point(values), residual.load()) if model.preload or moving else rest
        return Start(Outcome(values, forces, 0), 0.0)
    if set(model.balanced) <= {*model.displacements, *model.unilateral}:
        raise ValueError(
            f"A {type(getattr(model, 'base', model)).__name__} holds no fluid, so it takes no initial_pressure."
        )
    elastic, compliance, guess = None, 0.0, earlier or prestress.flow
    if model.displacements:
        elastic = equations_for(
            residual, model.displacements, SolverOptions(options.preset, f"{options.prefix}elastic_")
        )
    if fluid is not None and period is not None and is_periodic and elastic is not None:
        if residual.energy is not None:
            mean = with_steady_seepage(residual, at_rest(residual, fluid.periodic_start(time, period, 0.0).mean))
            guess = mean | elastic.equilibrium(residual.load(), mean, guess)
        compliance = compliance_of(residual, elastic)
    if pressure is None:
        assert fluid is not None and period is not None
        flow = _periodic_flow(residual, fluid.periodic_start(time, period, compliance), period)
    else:
        flow = uniform_pressure(residual, pressure, moving)
        residual.require_finite(flow, "initial_pressure")
    load, flow = residual.load(), edited_flow(model, flow | moving, set_start)
    if model.unilateral:
        fields = [*model.displacements, *model.unilateral]
        elastic = contact_equations_for(residual, fields, SolverOptions("direct", f"{options.prefix}elastic_"))
    values = flow | (
        elastic.equilibrium(load, flow | only(rest, moving), guess if residual.energy else None) if elastic else {}
    )
    times = [each.relaxation_time(compliance) for each in model.all_blocks_of(FluidBlocks) if each.relaxation_time]
    return Start(Outcome(values, residual.reactions(Point(values), load), 0), max(times, default=0.0), compliance)


def initial_flow(residual: Residual, velocity: Data) -> Vector:
    if velocity is None:
        return {}
    model, name = residual.model, next(iter(residual.velocities), None)
    if name is None or not any(term.row == term.column == name for term in terms_of(model, Label.INERTIAL)):
        raise ValueError("initial_velocity is for a free fluid that has a density. Nothing else would remember it.")
    function = fd.Function(model.spaces[name])
    given = as_expression("initial_velocity", velocity, function.ufl_shape)
    function.interpolate(moved_to(function.function_space().mesh(), "initial_velocity", given)[0])
    residual.require_finite(flow := {name: function.dat.data_ro.ravel()}, "initial_velocity")
    return flow


def is_encased(model: Model) -> bool:
    """Whether a second fluid has no opening, so that the wall cannot swell into it."""
    return OUTER in model.tractions and model.tractions[OUTER].is_enclosed


def at_rest(residual: Residual, pressure: float) -> Vector:
    """A second fluid that cannot leave follows the pressure. Only a dry wall keeps its prestress between the two."""
    model, inner = residual.model, inner_pressure(residual, pressure)
    if not is_encased(model):
        return inner
    kept = float(uniform_value(model.preload.pressure)) if model.preload and not pore_fields(model) else 0.0
    return inner | {
        name: v for name, v in uniform_pressure(residual, pressure - kept).items() if name.startswith(OUTER)
    }


def _periodic_flow(residual: Residual, start: PeriodicStart, period: float) -> Vector:
    """A tight wall takes many periods to drain. So it starts in the steady seepage of the mean pressure.

    To that is added its response, in one short step, to the difference between the present pressure and the mean.
    """
    model, flow = residual.model, at_rest(residual, start.pressure) | {OUTLETS: start.outlets}
    if not (pores := pore_fields(model)):
        return flow
    steady = with_steady_seepage(residual, at_rest(residual, start.mean))
    jump = {name: v for name, v in at_rest(residual, start.pressure - start.mean).items() if name not in pores}
    change = wall_problem(residual, [*model.displacements, *pores]).response(jump, period / (2 * math.pi))
    return flow | weighted_sum((1, only(steady, pores)), (1, only(change, pores)))


def compliance_of(residual: Residual, elastic: Equations) -> float:
    """The volume that the drained walls gain per pressure. For a nonlinear shell, at its last equilibrium."""
    interface, linear = residual.model.blocks_of(InterfaceBlocks), elastic.linear
    if interface is None or is_encased(residual.model) or (linear.is_nonlinear and residual.energy is None):
        return 0.0
    pushing = residual.matrix(Label.DISSIPATIVE) if residual.energy is None else residual.jacobian()
    push = weighted_sum((-1, pushing @ only(uniform_pressure(residual, 1.0), [interface.multiplier])))
    return dot(residual.model.comm, linear.solve([push], {}, is_checked=False), push)
