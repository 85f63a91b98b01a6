"""The state from which a run starts. Its walls are at rest, in equilibrium with its pressure."""

import math
from functools import partial
from typing import NamedTuple

import firedrake as fd

from ...algebra.assembly import Assembly
from ...algebra.blocks import Vector, only, weighted_sum, zeros
from ...models.core.data import Data, as_expression, moved_to, uniform_value
from ...models.core.descriptions import OUTER, OUTLETS, FluidBlocks, InterfaceBlocks, PeriodicStart
from ...models.core.model import Model
from ..contact.contact_equations import ContactEquations
from ..contact.iteration import static_operator
from ..equations import Equations
from ..equilibrium import elastic_equations, equilibrium, reactions
from ..prestress import (
    Prestress,
    edited_flow,
    inner_pressure,
    pore_fields,
    uniform_pressure,
    wall_problem,
    with_steady_seepage,
)
from .schemes import Outcome, implicit_operator


class Start(NamedTuple):
    """The first state, and the time in which the outlets forget it."""

    outcome: Outcome
    relaxation_time: float


def start_of(
    assembly: Assembly,
    prestress: Prestress,
    time: fd.Constant,
    pressure: Data,
    velocity: Data,
    period: float | None,
    preset: str | None,
    prefix: str,
) -> Start:
    """Under a given pressure; or else near the periodic state of the outlets; or else prestressed, or unloaded."""
    model, rest, moving = assembly.model, zeros(assembly.model.spaces), _initial_flow(assembly, velocity)
    fluid = model.blocks_of(FluidBlocks)
    is_periodic = period is not None and fluid is not None and bool(fluid.outlets)
    if pressure is None and not is_periodic:
        values = rest | edited_flow(model, prestress.flow | moving, model.set_start)
        forces = reactions(assembly, assembly.load(), values, {}) if model.preload or moving else rest
        return Start(Outcome(values, forces, 0), 0.0)
    if set(model.balanced) <= {*model.displacements, *model.unilateral}:
        raise ValueError(
            f"A {type(getattr(model, 'base', model)).__name__} holds no fluid, so it takes no initial_pressure."
        )
    elastic = elastic_equations(assembly, preset, f"{prefix}elastic_", None) if model.displacements else None
    compliance = _compliance(assembly, elastic) if is_periodic else 0.0
    if pressure is None:
        assert fluid is not None and period is not None
        flow = _periodic_flow(assembly, fluid.periodic_start(time, period, compliance), period)
    else:
        flow = uniform_pressure(assembly, pressure, moving)
        assembly.require_finite(flow, "initial_pressure")
    load, flow = assembly.load(), edited_flow(model, flow | moving, model.set_start)
    if model.unilateral:
        elastic = _against_obstacles(assembly, prefix)
    values = flow | (equilibrium(elastic, load, flow | only(rest, moving)) if elastic else {})
    times = [each.relaxation_time(compliance) for each in model.all_blocks_of(FluidBlocks) if each.relaxation_time]
    return Start(Outcome(values, reactions(assembly, load, values, {}), 0), max(times, default=0.0))


def _against_obstacles(assembly: Assembly, prefix: str) -> ContactEquations:
    fields = [*assembly.model.displacements, *assembly.model.unilateral]
    return ContactEquations(assembly, fields, partial(static_operator, assembly), "direct", f"{prefix}elastic_", None)


def _initial_flow(assembly: Assembly, velocity: Data) -> Vector:
    if velocity is None:
        return {}
    model = assembly.model
    if not any(key == ("velocity", "velocity") for key, _ in model.terms("inertia")):
        raise ValueError("initial_velocity is for a free fluid that has a density. Nothing else would remember it.")
    function = fd.Function(model.spaces["velocity"])
    given = as_expression("initial_velocity", velocity, function.ufl_shape)
    function.interpolate(moved_to(function.function_space().mesh(), "initial_velocity", given)[0])
    assembly.require_finite(flow := {"velocity": function.dat.data_ro.ravel()}, "initial_velocity")
    return flow


def _is_encased(model: Model) -> bool:
    """Whether a second fluid has no opening, so that the wall cannot swell into it."""
    return OUTER in model.tractions and model.tractions[OUTER].is_enclosed


def _at_rest(assembly: Assembly, pressure: float) -> Vector:
    """A second fluid that cannot leave follows the pressure. Only a dry wall keeps its prestress between the two."""
    model, inner = assembly.model, inner_pressure(assembly, pressure)
    if not _is_encased(model):
        return inner
    kept = float(uniform_value(model.preload.pressure)) if model.preload and not pore_fields(model) else 0.0
    return inner | {
        name: v for name, v in uniform_pressure(assembly, pressure - kept).items() if name.startswith(OUTER)
    }


def _periodic_flow(assembly: Assembly, start: PeriodicStart, period: float) -> Vector:
    """A tight wall takes many periods to drain. So it seeps under the mean pressure, and feels the rest as a jump."""
    model, flow = assembly.model, _at_rest(assembly, start.pressure) | {OUTLETS: start.outlets}
    if not (pores := pore_fields(model)):
        return flow
    steady = with_steady_seepage(assembly, _at_rest(assembly, start.mean))
    jump = {name: v for name, v in _at_rest(assembly, start.pressure - start.mean).items() if name not in pores}
    operator, step = partial(implicit_operator, assembly), period / (2 * math.pi)
    wall = wall_problem(assembly, [*model.displacements, *pores], operator)
    change = wall.solve([weighted_sum((-1, assembly.damping @ jump))], {}, step, is_checked=False)
    return flow | weighted_sum((1, only(steady, pores)), (1, only(change, pores)))


def _compliance(assembly: Assembly, elastic: Equations | None) -> float:
    """The volume that the drained walls gain per pressure."""
    interface = assembly.model.blocks_of(InterfaceBlocks)
    if elastic is None or interface is None or _is_encased(assembly.model) or elastic.linear.newton_options is not None:
        return 0.0
    push = weighted_sum((-1, assembly.damping @ only(uniform_pressure(assembly, 1.0), [interface.multiplier])))
    swelling = elastic.linear.solve([push], {}, is_checked=False)
    return float(assembly.model.comm.allreduce(sum(push[name] @ swelling[name] for name in swelling if name in push)))
