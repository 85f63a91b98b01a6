"""The transposes of the small steps that make a fluid at rest: its pressures, its seepage, and a prestress."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd

from ...adjoint.carriers import no_gradient
from ...adjoint.terms import on_unknowns
from ...adjoint.works import Gradient
from ...algebra.blocks import Vector, only, zeros
from ...algebra.cached_forms import fill
from ...algebra.residual import Point
from ...models.core.data import Data, with_values
from ...models.core.descriptions import OUTER, OUTLETS, VELOCITY, FluidBlocks
from ...models.core.residual import Label, Term
from ..prestress import Prestress, pore_fields, wall_problem
from .reverse import Reverse, minus, plus, without

Circuits = Callable[[FluidBlocks, str, dict[str, Any], Vector], Vector]


class _Noting(fd.Function):
    """It notes what a model interpolates into it."""

    noted: Any = None

    def interpolate(self, expression: Any, *arguments: Any, **keywords: Any) -> fd.Function:
        self.noted = expression
        return super().interpolate(expression, *arguments, **keywords)


def _through_edit(
    reverse: Reverse, gradient: Gradient, flow: Vector, edit: Callable[..., object], circuits: Circuits, pulls: Vector
) -> Vector:
    """The pull on the `flow` that `edited_flow` was given. `circuits` takes the pulls back through the outlets."""
    model = reverse.residual.model
    functions = {name: _Noting(space) for name, space in model.spaces.items() if name not in model.displacements}
    fill(functions, flow)
    edit(functions)
    pulls = only(pulls, functions)
    for fluid in model.all_blocks_of(FluidBlocks):
        if fluid.circuits is not None and (name := fluid.velocity.removesuffix(VELOCITY) + OUTLETS) in pulls:
            pulls = circuits(fluid, name, functions, pulls)
    for name, function in functions.items():
        if function.noted is not None and name in pulls:
            gradient.add_works([(function.noted, with_values(model.spaces[name].dual(), pulls.pop(name)))])
        is_kept = function.noted is None and not name.endswith(OUTLETS)
        if is_kept and not reverse.is_zero({name: function.dat.data_ro.ravel() - flow.get(name, 0)}):
            raise no_gradient(f"the initial value of {name!r}")
    return pulls


def through_set_start(reverse: Reverse, gradient: Gradient, flow: Vector, pulls: Vector) -> Vector:
    def circuits(fluid: FluidBlocks, name: str, _: object, pulls: Vector) -> Vector:
        works, left = fluid.circuits.work_of_start(pulls[name])
        gradient.add_works(works)
        return pulls | {name: left}

    return _through_edit(
        reverse, gradient, flow, partial(reverse.residual.model.gathered, "set_start"), circuits, pulls
    )


def through_uniform_pressure(
    reverse: Reverse, gradient: Gradient, pressure: Data, flow: Vector, pulls: Vector
) -> Vector:
    def circuits(fluid: FluidBlocks, name: str, functions: dict[str, Any], pulls: Vector) -> Vector:
        fields = {
            field: with_values(functions[field].function_space(), functions[field].dat.data_ro)
            for field in (fluid.pressure, fluid.velocity)
        }
        with gradient.also(fields) as found:
            gradient.add_works(fluid.circuits.work_of_pressure(pulls[name], *fields.values()))
        return plus(without(pulls, [name]), found)

    edit = partial(reverse.residual.model.set_pressure, pressure=pressure)
    return _through_edit(reverse, gradient, flow, edit, circuits, pulls)


def through_inner_pressure(reverse: Reverse, gradient: Gradient, pressure: Data, pulls: Vector) -> None:
    through_uniform_pressure(
        reverse, gradient, pressure, {}, {n: v for n, v in pulls.items() if not n.startswith(OUTER)}
    )


def through_seepage(reverse: Reverse, gradient: Gradient, flow: Vector, pulls: Vector) -> Vector:
    """Of `with_steady_seepage`, whose result is the `flow`."""
    residual = reverse.residual
    if not (fields := pore_fields(residual.model)):
        return pulls
    pores = wall_problem(residual, fields)
    multipliers = {} if reverse.is_zero(only(pulls, fields)) else minus(pores.solve([pulls], {}, is_checked=False))
    reverse.terms.add_to(gradient, Point(flow), multipliers, Label.DISSIPATIVE | Label.LOAD)
    left = plus(pulls, residual.matrix(Label.DISSIPATIVE) @ multipliers)
    reverse.add_held(gradient, pores.constraints, left)
    return without(left, [*fields, *residual.model.displacements])


def through_prestress(
    reverse: Reverse, gradient: Gradient, prestress: Prestress, references: Vector, flow: Vector
) -> None:
    """From the pulls on the reference fields and on the flow."""
    residual, model = reverse.residual, reverse.residual.model
    preload = model.preload
    assert preload is not None
    reference = {name: preload.reference[name].dat.data_ro.ravel() for name in model.displacements}
    if (prestrain := prestress._prestrain) is None:
        linear, pulls = prestress.bare_shell(preload), on_unknowns(residual, references)
    else:
        linear, pulls = prestrain.transposed(reference | prestress.flow), prestrain.on_unknowns(references, preload)
    pulls = only(zeros(model.spaces), model.displacements) | pulls
    shell, swelling = minus(linear.solve([pulls], {}, is_checked=False)), {}
    if prestrain is not None:
        # The prestrain's equations are those of the shell itself, with no displacement.
        reverse.terms.add_to(gradient, Point(prestress.flow), shell, Label.STORED)
        swelling = linear.matrix @ shell
    bare = [Term(Label.ELASTIC, *key, form) for key, form in preload.stiffness.items()]
    bare += [Term(Label.LOAD, model.displacements[0], "", preload.load)] * (not residual.velocities)
    reverse.other_terms("bare shell", bare).add_to(gradient, Point(reference), shell)
    reverse.terms.add_to(gradient, Point(prestress.flow), shell, Label.DISSIPATIVE)
    pushes = without(plus(flow, swelling, residual.matrix(Label.DISSIPATIVE) @ shell), model.displacements)
    pushes = through_seepage(reverse, gradient, prestress.flow, pushes)
    through_inner_pressure(reverse, gradient, preload.pressure, pushes)
