"""The residual's derivative in the data, transposed: what an adjoint solution is multiplied by.

Each term gives its *work*: a scalar that has the same derivatives in the data as weights · term has. That is a UFL
functional, a uniform expression, or the pair of an expression and a Cofunction that weighs its interpolant.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..algebra.blocks import Block, BlockMatrix, Vector, dot, only, weighted_sum, zeros
from ..algebra.cached_forms import Functions
from ..algebra.constraints import FieldConstraints
from ..algebra.residual import Point, Residual, nodal_weights
from ..compiler import compiling
from ..models.core.data import Expr, inputs_of, is_uniform, uniform_value
from ..models.core.descriptions import Preload
from ..models.core.model import NodalLoad
from ..models.core.residual import Label, Term, terms_of
from ..models.core.terms import Table
from ..preconditioners.core.arrays import multiply
from .prestress import Prestress, inner_pressure, pore_fields, wall_problem


class Sensitivity:
    """The gradients of weights · F(point) + holds · (the prescribed values), for the present data.

    The rows of a solute have their own, in `Species.derivative`.
    """

    @compiling()
    def __init__(self, residual: Residual, prestress: Prestress, point: Point, weights: Vector, holds: Vector) -> None:
        if residual.model.moving:
            raise NotImplementedError("There is no gradient through a moving domain.")
        self._residual, self._model = residual, residual.model
        self._works = [*self._of_terms(residual.terms_at(point), point, weights), *self._of_constraints(holds)]
        if self._model.preload is not None:
            self._works += [*self._through(prestress, self._model.preload)]

    def _functions(self, vector: Vector) -> Functions:
        return Functions(self._model, self._residual.reconstruct(zeros(self._model.spaces) | vector))

    def _of_terms(self, terms: Iterable[Term], point: Point, weights: Vector) -> Iterator[Any]:
        model, tests, operands = self._model, self._functions(weights), self._residual.operands(point)
        fields = {kinds: self._functions(operand) for kinds, operand in operands.items()}
        for label, row, column, form in terms:
            kinds = next((kinds for kinds in operands if kinds & label), Label.DISSIPATIVE)
            if Label.STORED in label:
                yield from self._of_energy(point, weights)
            elif isinstance(form, NodalLoad):
                nodal = nodal_weights(model.spaces[row], form) @ tests[row].dat.data_ro
                yield -fd.inner(fd.Constant(model.comm.allreduce(nodal)), form.value)
            elif isinstance(form, Table):
                for factor, unit in zip(form.factors, np.eye(len(form.factors)), strict=True):
                    matrix = BlockMatrix([Block(row, column, 1.0, form.make(unit))])
                    yield fd.Constant(dot(model.comm, weights, matrix @ operands[kinds])) * factor
            elif not column:
                yield (-1 if label & (Label.LOAD | Label.FOLLOWER) else 1) * ufl.replace(
                    form, {form.arguments()[0]: tests[row]}
                )
            else:
                pairs = [(tests, fields[kinds]), (fields[kinds], tests)][
                    : 1 + (row != column and bool(label & Label.SYMMETRIC))
                ]
                for left, right in pairs:
                    yield ufl.replace(form, dict(zip(form.arguments(), (left[row], right[column]), strict=True)))

    def _of_energy(self, point: Point, weights: Vector) -> Iterator[Any]:
        energy = self._residual.energy
        assert energy is not None
        if self._model.preload is not None:
            raise NotImplementedError("There is no gradient through the prestrain of a nonlinear shell.")
        weights = self._residual.stored_forces(weights, point.length)
        yield from energy.at(point.values).work(energy.on_cells(weights))

    def _of_constraints(self, holds: Vector) -> Iterator[Any]:
        for name, weights in holds.items():
            yield from FieldConstraints(self._model.spaces[name], self._model.constraints_on(name)).work(weights)

    def _through(self, prestress: Prestress, preload: Preload) -> Iterator[Any]:
        """By the adjoints of the two solves that find the prestress: the bare shell's, and before it the seepage."""
        residual, model, flow = self._residual, self._model, Point(prestress.flow)
        pulls = {name: self.of(function) for name, function in preload.reference.items()}
        loads = [pulls] + [
            {source: multiply(matrix, pulls[name], transpose=True) for source, matrix in sources.items()}
            for name, sources in residual.reconstructions.items()
            if name in pulls
        ]
        shell = weighted_sum((-1, prestress.bare_shell(preload).solve(loads, {}, is_checked=False)))
        bare = [Term(Label.ELASTIC, *key, form) for key, form in preload.stiffness.items()]
        bare += [Term(Label.LOAD, model.displacements[0], "", preload.load)] * (not residual.velocities)
        reference = {name: preload.reference[name].dat.data_ro.ravel() for name in model.displacements}
        yield from self._of_terms(bare + terms_of(model, Label.DISSIPATIVE), Point(reference | flow.values), shell)
        pushes, pores = only(residual.matrix(Label.DISSIPATIVE) @ shell, flow.values), pore_fields(model)
        if pores:
            seepage = weighted_sum((-1, wall_problem(residual, pores).solve([pushes], {}, is_checked=False)))
            pushes = weighted_sum((1, pushes), (1, residual.matrix(Label.DISSIPATIVE) @ seepage))
            terms = [
                term for term in terms_of(model, Label.DISSIPATIVE | Label.LOAD) if {term.row, term.column} & {*pores}
            ]
            yield from (*self._of_terms(terms, flow, seepage), *self._of_constraints(only(pushes, pores)))
        unit = inner_pressure(residual, 1.0)
        yield fd.Constant(dot(model.comm, only(unit, unit.keys() - pores), pushes)) * preload.pressure

    @compiling()
    def of(self, datum: fd.Constant | fd.Function) -> np.ndarray:
        """The gradient in a Function's owned values, or in all those of a Constant or of a Function in R."""
        traces = [trace for parameter in self._model.data for trace in parameter.traces if trace.source is datum]
        gradient = np.zeros(datum.dat.data_ro.size)
        for work in [*self._works, *(trace.work(self.of(trace.function)) for trace in dict.fromkeys(traces))]:
            scalar, dual = work if isinstance(work, tuple) else (work, None)
            # On another mesh, a datum is another Function with the same values.
            for item in (item for item in inputs_of([scalar]) if item.dat is datum.dat):
                gradient += _uniform(scalar, dual, item) if is_uniform(item) else _varying(scalar, dual, item)
        return gradient


def _varying(scalar: Any, dual: fd.Cofunction | None, datum: fd.Function) -> np.ndarray | float:
    change = expand_derivatives(ufl.derivative(scalar, datum, fd.TestFunction(datum.function_space())))
    if not ufl.algorithms.extract_arguments(change):
        return 0.0
    return np.asarray(fd.assemble(change if dual is None else fd.interpolate(change, dual)).dat.data_ro.ravel())


def _uniform(scalar: Any, dual: fd.Cofunction | None, datum: Expr) -> np.ndarray:
    direction, step = fd.Constant(np.zeros(datum.ufl_shape)), ufl.variable(fd.Constant(0.0))
    change, slopes = expand_derivatives(ufl.diff(ufl.replace(scalar, {datum: datum + step * direction}), step)), []
    for unit in np.eye(direction.values().size):
        direction.assign(unit.reshape(datum.ufl_shape))
        if dual is not None:
            values = fd.Function(dual.function_space().dual()).interpolate(change).dat.data_ro
            slopes.append(dual.comm.allreduce(np.vdot(values, dual.dat.data_ro)))
        elif isinstance(change, ufl.Form):
            slopes.append(0.0 if change.empty() else fd.assemble(change))
        else:
            slopes.append(uniform_value(change))
    return np.array(slopes, dtype=float)
