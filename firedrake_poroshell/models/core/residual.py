"""A model as one residual, F(x, ẋ, ẍ; data) = 0, in labelled terms. Only this module reads a model's containers."""

from collections.abc import Iterator
from enum import Flag, auto
from typing import Any, NamedTuple

import ufl

from .model import Model
from .terms import is_void


class Label(Flag):
    """A term's kind, and whose it is. Let w be the fields x, but with each displacement replaced by its rate."""

    ELASTIC = auto()
    """Symmetric and linear in x."""
    DISSIPATIVE = auto()
    """Symmetric and linear in w: viscous and Darcy resistance, mass constraints, and Biot's coupling."""
    STORING = auto()
    """Symmetric and linear in ẋ."""
    INERTIAL = auto()
    """Symmetric and linear in ẇ."""
    CONTACT = auto()
    """Symmetric and linear in x. Its multiplier's rows are inequalities."""
    ASYMMETRIC = auto()
    """Linear in x."""
    LAGGED = auto()
    """Linear in x, with coefficients that depend on x. A time step takes those from a guess."""
    NONLINEAR = auto()
    """In x and ẋ."""
    STORED = auto()
    """The gradient of the model's `Energy` in the displacements, and the rate of its gradient in the pressure."""
    FOLLOWER = auto()
    """A load that depends on x. F has it with a minus sign."""
    LOAD = auto()
    """In neither. F has it with a minus sign."""
    FLUID = auto()
    """Marks the terms of a free fluid itself, apart from those that tie it to a wall."""
    TURNING = auto()
    """Marks the terms by which a pressure turns with a moving wall. Their stiffness stores no energy."""

    SYMMETRIC = ELASTIC | DISSIPATIVE | STORING | INERTIAL | CONTACT
    GENERAL = ASYMMETRIC | LAGGED | NONLINEAR | STORED | FOLLOWER
    ALL = SYMMETRIC | GENERAL | LOAD


CONTAINERS = {
    "stiffness": Label.ELASTIC,
    "damping": Label.DISSIPATIVE,
    "storage": Label.STORING,
    "inertia": Label.INERTIAL,
    "asymmetric": Label.ASYMMETRIC,
    "quasilinear": Label.LAGGED,
    "nonlinear": Label.NONLINEAR,
    "loads": Label.LOAD,
    "follower": Label.FOLLOWER,
}


class Term(NamedTuple):
    """A UFL form, a `Table`, a `NodalLoad` or an `Energy`, with its test field and any trial field.

    A symmetric term off the diagonal stands for its transpose too.
    """

    label: Label
    row: str
    column: str
    form: Any

    @property
    def kind(self) -> str:
        """Its container's name, for messages."""
        other = "large deformation" if Label.STORED in self.label else "contact"
        return next((name for name, label in CONTAINERS.items() if label & self.label), other)


def terms_of(model: Model, labels: Label = Label.ALL) -> list[Term]:
    """The terms of a model and of all its parts that have any of some labels."""
    terms = [] if model.energy is None else [Term(Label.STORED, model.displacements[0], "", model.energy)]
    for part in model.walk():
        owner, prefix = part.stated_by()
        for label, key, form in _stated(owner):
            row, column = (prefix + key, "") if isinstance(key, str) else (prefix + name for name in key)
            if label == Label.DISSIPATIVE and {row, column} & set(model.unilateral):
                label = Label.CONTACT
            label |= Label.TURNING if owner.is_turning else label
            terms.append(Term(label | Label.FLUID if owner.is_fluid else label, row, column, form))
    return [term for term in terms if term.label & labels]


def _stated(part: Model) -> Iterator[tuple[Label, Any, Any]]:
    for name, label in CONTAINERS.items():
        yield from ((label, key, form) for key, form in getattr(part, name).items() if not is_void(form))
    yield from ((CONTAINERS[table.kind], table.key, table) for table in part.tables)
    yield from ((Label.LOAD, load.field, load) for load in part.nodal_loads)


def unlagged(model: Model, term: Term) -> Term:
    """A lagged term as a nonlinear one, with the solution in place of the trial function."""
    form = ufl.replace(term.form, {term.form.arguments()[1]: model.iterates[term.column].value})
    return term._replace(column="", form=form)


def has_exact_flows(model: Model) -> bool:
    """Whether all that enters and leaves is given as totals, so that the mesh can explain no imbalance."""
    given = [c for name in model.balanced for c in model.constraints_on(name) if c.value is not None]
    sources = [t for t in terms_of(model, Label.LOAD) if t.row in model.multipliers and isinstance(t.form, ufl.Form)]
    return not sources and all(constraint.is_total for constraint in given)
