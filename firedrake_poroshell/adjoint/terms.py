"""The gradient of weights · F in the data, for one point after another."""

from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..algebra.blocks import Block, BlockMatrix, Vector, dot, weighted_sum
from ..algebra.cached_forms import Functions, fill
from ..algebra.constraints import FieldConstraints
from ..algebra.residual import Point, Residual, nodal_weights
from ..models.core.data import inputs_of
from ..models.core.model import Interpolant, NodalLoad
from ..models.core.residual import Label, Term
from ..models.core.terms import Table
from ..preconditioners.core.arrays import multiply
from .energy import EnergyWorks
from .works import Gradient, RepeatedWorks, Work


def inputs_in(term: Term) -> list[Any]:
    if isinstance(term.form, Table | NodalLoad):
        return inputs_of(term.form.factors if isinstance(term.form, Table) else [term.form.value])
    return inputs_of(term.form.data if Label.STORED in term.label else [term.form])


def on_unknowns(residual: Residual, pulls: Vector) -> Vector:
    """The transpose of `Residual.reconstruct`."""
    maps = residual.reconstructions
    shares = [
        {source: multiply(matrix, pull, transpose=True) for source, matrix in maps[name].items()}
        if name in maps
        else {name: pull}
        for name, pull in pulls.items()
    ]
    return weighted_sum(*((1, share) for share in shares))


class _Forms:
    """Some terms as one functional of Functions that stand for their weights and their operands."""

    def __init__(self, residual: Residual, terms: list[Term]) -> None:
        self._residual, self._tests, self._operands = residual, dict[Label, Functions](), dict[Label, Functions]()
        self.work = Work(ufl.Form([i for term in terms for form in self._of(term) for i in form.integrals()]))

    def _of(self, term: Term) -> Iterator[ufl.Form]:
        (label, row, column, form), model = term, self._residual.model
        tests = self._tests.setdefault(label, Functions(model, {}))
        if not column:
            yield (-1 if label & (Label.LOAD | Label.FOLLOWER) else 1) * ufl.replace(
                form, {form.arguments()[0]: tests[row]}
            )
            return
        fields = self._operands.setdefault(label, Functions(model, {}))
        is_mirrored = row != column and bool(label & Label.SYMMETRIC)
        for left, right in [(tests, fields), (fields, tests)][: 1 + is_mirrored]:
            yield ufl.replace(form, dict(zip(form.arguments(), (left[row], right[column]), strict=True)))

    def move_to(self, weights_of: Any, operand_of: Any) -> None:
        for groups, vector_of in ((self._tests, weights_of), (self._operands, operand_of)):
            for label, functions in groups.items():
                fill(functions, self._residual.reconstruct(vector_of(label), functions))


class TermWorks:
    """Args: `terms` take the place of the residual's own."""

    def __init__(self, residual: Residual, terms: list[Term] | None = None) -> None:
        self._residual, self._is_own = residual, terms is None
        self._terms = residual.terms_at(Point({})) if terms is None else terms
        self._inputs = [inputs_in(term) for term in self._terms]
        self.energy = EnergyWorks(residual)
        self._forms: dict[tuple[int, ...], _Forms] = {}
        self._parts: dict[int, list[tuple[Work, Any]]] = {}

    def add_to(
        self,
        gradient: Gradient,
        point: Point,
        weights: Vector,
        labels: Label = Label.ALL,
        on_walls: Vector | None = None,
    ) -> None:
        """Of the terms with some labels. `on_walls` are the weights of `Residual.wall_friction`, if they differ."""
        residual, operands = self._residual, self._residual.operands(point)
        chosen = [i for i, items in enumerate(self._inputs) if any(map(gradient.wants, items))]
        felt = {i for i in chosen if self._terms[i].label & labels and self._meets(self._terms[i], weights, on_walls)}
        if not felt:
            return

        def weights_of(label: Label) -> Vector:
            return {} if not label & labels else weights if on_walls is None or label != Label.DISSIPATIVE else on_walls

        def operand_of(label: Label) -> Vector:
            return next(operand for kinds, operand in operands.items() if kinds & label)

        forms = tuple(i for i in chosen if isinstance(self._terms[i].form, ufl.Form))
        if felt.intersection(forms):
            if forms not in self._forms:
                self._forms[forms] = _Forms(residual, [self._terms[i] for i in forms])
            if self._is_own and any(not self._terms[i].column and self._terms[i].label & Label.GENERAL for i in forms):
                residual.terms_at(point)
            self._forms[forms].move_to(weights_of, operand_of)
            self._forms[forms].work.add_to(gradient)
        for i in sorted(felt.difference(forms)):
            if Label.STORED in (label := self._terms[i].label):
                self.energy.add_to(gradient, point, weights)
                continue
            for work, unit in self._parts_of(i):
                if any(map(gradient.wants, work.inputs)):
                    forces = unit @ operand_of(label) if isinstance(unit, BlockMatrix) else unit
                    work.add_to(gradient, dot(residual.model.comm, weights_of(label), forces))

    def _meets(self, term: Term, *weights: Vector | None) -> bool:
        """Whether the term has a row that has weights."""
        rows = [term.row, term.column] if term.label & Label.SYMMETRIC else [term.row]
        sources = {source for row in rows for source in (row, *self._residual.reconstructions.get(row, ()))}
        return Label.STORED in term.label or any(sources & each.keys() for each in weights if each is not None)

    def _parts_of(self, number: int) -> list[tuple[Work, Any]]:
        """Each factor of a term outside UFL, with the matrix or the forces that it multiplies."""
        if number not in self._parts:
            _, row, column, form = self._terms[number]
            if isinstance(form, Table):
                units = [BlockMatrix([Block(row, column, 1.0, form.make(unit))]) for unit in np.eye(len(form.factors))]
                self._parts[number] = [*zip(map(Work, form.factors), units, strict=True)]
            else:
                nodal, value = nodal_weights(self._residual.model.spaces[row], form), form.value
                factors = [value[i] for i in range(len(value))] if value.ufl_shape else [value]
                forces = [{row: -np.outer(nodal, unit).ravel()} for unit in np.eye(len(factors))]
                self._parts[number] = [*zip(map(Work, factors), forces, strict=True)]
        return self._parts[number]


class HeldWorks:
    """The same for weights · (the prescribed values)."""

    def __init__(self) -> None:
        self._interpolants: dict[Interpolant, Work] = {}
        self._others: dict[Any, tuple[list[Any], RepeatedWorks]] = {}

    def add_to(self, gradient: Gradient, constraints: Mapping[str, FieldConstraints], holds: Vector) -> Vector:
        """Returns the gradient in the earlier unknowns, which an unsteady inflow remembers."""
        remembered: list[tuple[float, Vector]] = []
        for name in (name for name in constraints if name in holds and constraints[name].prescribes_values):
            for value, weights in constraints[name].shares(holds[name]):
                if isinstance(value, Interpolant):
                    self._add_interpolant(gradient, value, weights)
                    continue
                if value not in self._others:
                    data = value.data if hasattr(value, "data") else value.work(weights)
                    self._others[value] = inputs_of(data), RepeatedWorks()
                if any(map(gradient.wants, self._others[value][0])):
                    self._others[value][1].add_to(gradient, value.work(weights))
                if hasattr(value, "remembered") and (pull := value.remembered(weights)) is not None:
                    remembered.append((1, {name: pull}))
        return weighted_sum(*remembered)

    def _add_interpolant(self, gradient: Gradient, value: Interpolant, weights: np.ndarray) -> None:
        if value not in self._interpolants:
            self._interpolants[value] = Work(*value.work(weights)[0])
        work = self._interpolants[value]
        assert isinstance(work.dual, fd.Cofunction)
        fill({"": work.dual}, {"": weights})
        work.add_to(gradient)
