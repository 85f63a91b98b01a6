"""The displacements that balance given pressures, and the forces that supports and walls are left with."""

from typing import Any

from ..algebra.assembly import Assembly
from ..algebra.blocks import Vector, only, weighted_sum
from .equations import Equations
from .presets.user_choice import SolverParameters


def elastic_equations(
    assembly: Assembly, solver_parameters: SolverParameters, options_prefix: str | None, appctx: dict[str, Any] | None
) -> Equations:
    """The displacements under given pressures."""
    fields = assembly.model.displacements
    return Equations(assembly, fields, lambda _: assembly.stiffness, solver_parameters, options_prefix, appctx)


def equilibrium(elastic: Equations, load: Vector, flow: Vector, is_checked: bool = True) -> Vector:
    """The displacements that balance a load and the forces of a flow."""
    loads = [load, weighted_sum((-1, elastic.assembly.damping @ flow))]
    return elastic.solve(loads, elastic.linear.prescribed(), flow, is_checked=is_checked)


def reactions(
    assembly: Assembly, load: Vector, values: Vector, rates: Vector, inertial: Vector | None = None
) -> Vector:
    """The forces that the displacements' equations leave to their constraints, and a fluid's own to its walls."""
    model, moving = assembly.model, assembly.model.displacements
    w = {name: values[name] for name in values if name not in moving} | rates
    forces = [assembly.stiffness @ values, assembly.damping.times(w, moving), assembly.other_forces(values)]
    velocities = {f"{prefix}velocity": traction for prefix, traction in model.tractions.items()}
    forces += [assembly.damping_of(traction.owns).times(w, [name]) for name, traction in velocities.items()]
    total = weighted_sum(*((1, part) for part in forces), (1, inertial or {}), (-1, load))
    return only(total, [*moving, *velocities])
