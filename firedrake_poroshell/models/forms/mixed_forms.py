"""A whole model as ordinary Firedrake forms on one mixed space, for use with another driver."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import firedrake as fd
import ufl

from ..core.data import Expr
from ..core.model import Model
from .dirichlet import dirichlet_conditions


@dataclass
class MixedForms:
    """The terms of `Model`, each as one form. An absent term is 0, and `nonlinear` takes the solution.

    After the model's unknowns, the space has each reconstructed strain and a multiplier that ties it to them. Both
    count as displacements. The package's own solvers eliminate them, so they solve a much smaller system.
    """

    space: fd.FunctionSpace
    fields: list[str]
    stiffness: ufl.Form
    damping: ufl.Form
    storage: ufl.Form
    load: ufl.Form
    bcs: list[fd.DirichletBC]
    inertia: ufl.Form
    asymmetric: ufl.Form
    nonlinear: Callable[[fd.Function], ufl.Form]


def mixed_forms(model: Model) -> MixedForms:
    """The model for `firedrake.solve` and the like. A `FlowRate` has its steady profile."""
    if model.preload or any(part.tables for part in model.walk()):
        raise ValueError("A prestress, a Windkessel and a Resistance cannot be written as forms.")
    if any(part.nodal_loads for part in model.walk()):
        raise ValueError("A PointForce cannot be written as a form.")
    if model.carried:
        raise ValueError("A Solute cannot be written as forms. Pass its flow.")
    spaces = dict(model.spaces)
    tied = {name: item for name, item in model.reconstructions.items() if item.expression(model.iterates) is None}
    for name, reconstruction in tied.items():
        spaces[name], spaces[f"{name}_multiplier"] = reconstruction.space, reconstruction.multipliers
    space = fd.MixedFunctionSpace(list(spaces.values()))

    def named(split: Iterable[Expr]) -> dict[str, Expr]:
        fields = dict(zip(spaces, split, strict=True))
        return fields | {name: r.expression(fields) for name, r in model.reconstructions.items() if name not in tied}

    arguments = [named(fd.TestFunctions(space)), named(fd.TrialFunctions(space))]

    def placed(form: ufl.Form, *slots: tuple[int, str]) -> ufl.Form:
        return ufl.replace(
            form, {old: arguments[i][name] for old, (i, name) in zip(form.arguments(), slots, strict=True)}
        )

    def symmetric(blocks: Iterable[tuple[tuple[str, str], ufl.Form]]) -> ufl.Form:
        return sum(
            placed(form, (0, row), (1, column)) + (placed(form, (1, row), (0, column)) if row != column else 0)
            for (row, column), form in blocks
        )

    ties = [
        ((f"{name}_multiplier", source), form)
        for name, reconstruction in tied.items()
        for source, form in {name: -reconstruction.pairing, **reconstruction.sources}.items()
    ]

    def nonlinear(solution: fd.Function) -> ufl.Form:
        fields = named(fd.split(solution))
        values = {function: fields[name] for name, function in model.iterates.items()}
        terms = [*model.quasilinear_residuals(), *model.terms("nonlinear")]
        return sum(ufl.replace(placed(form, (0, name)), values) for name, form in terms)

    return MixedForms(
        space,
        list(spaces),
        symmetric([*model.terms("stiffness"), *ties]),
        symmetric(model.terms("damping")),
        symmetric(model.terms("storage")),
        sum(placed(form, (0, name)) for name, form in model.terms("loads")),
        [
            bc
            for i, name in enumerate(model.spaces)
            for c in model.constraints_on(name)
            for bc in dirichlet_conditions(space.sub(i), c)
        ],
        symmetric(model.terms("inertia")),
        sum(placed(form, (0, row), (1, column)) for (row, column), form in model.terms("asymmetric")),
        nonlinear,
    )
