"""A whole model as ordinary Firedrake forms on one mixed space, for use with another driver."""

from collections.abc import Callable, Iterable

import firedrake as fd
import numpy as np
import ufl

from ..algebra.residual import Residual, nodal_weights
from ..internals import owned_nodes
from ..models.core.boundary_data import BoundaryProblem
from ..models.core.data import Expr
from ..models.core.descriptions import OUTLETS
from ..models.core.model import Model, NodalLoad
from ..models.core.residual import Label, Term, terms_of, unlagged
from ..models.core.terms import Fields, Table
from ..models.fluids.stokes import Stokes
from ..solvers.prestress import Prestress
from .dirichlet import dirichlet_conditions
from .outlets import outlet_forms


def _steady(field: Expr) -> Expr:
    return ufl.zero(field.ufl_shape)


class MixedForms:
    """A model's residual as one form, and each kind of its linear terms as one. An absent term is 0.

    Attributes:
        space: The model's unknowns, and then each reconstructed strain with a multiplier that ties it to them. Both
            count as displacements. The package's own solvers eliminate them, so they solve a much smaller system.
        fields: The names of its parts.
    """

    def __init__(self, model: Model) -> None:
        if model.carried:
            raise ValueError("A Solute cannot be written as forms, since its upwinding is algebraic. Pass its flow.")
        if model.energy is not None:
            raise ValueError("A nonlinear shell cannot be written as forms, since its strains are computed in arrays.")
        if model.moving:
            raise ValueError("A moving domain cannot be written as forms, since its terms are on the present shape.")
        self._model, spaces = model, dict(model.spaces)
        constraints = [constraint for name in spaces for constraint in model.constraints_on(name)]
        self._terms = [_as_form(model, term) for term in terms_of(model) if not _is_of_outlets(term)]
        for fluid, prefix in (part.stated_by() for part in model.walk()):
            if isinstance(fluid, Stokes) and fluid.chains:
                spaces[prefix + OUTLETS], terms, held = outlet_forms(fluid, prefix)
                self._terms, constraints = self._terms + terms, constraints + held
        for name, item in model.reconstructions.items():
            if item.expression(model.solution) is None:
                spaces[name], spaces[tie := f"{name}_multiplier"] = item.space, item.multipliers
                ties = {name: -item.pairing, **item.sources}
                self._terms += [Term(Label.ELASTIC, tie, source, form) for source, form in ties.items()]
        self.space, self.fields = fd.MixedFunctionSpace(list(spaces.values())), list(spaces)
        self.bcs = [
            bc for c in constraints for bc in dirichlet_conditions(self.space.sub(self.fields.index(c.field)), c)
        ]
        trials, kinds = fd.TrialFunctions(self.space), (Label.ELASTIC, Label.DISSIPATIVE, Label.STORING, Label.INERTIAL)
        self.stiffness, self.damping, self.storage, self.inertia = (self._sum(kind, trials) for kind in kinds)
        self.asymmetric, self.load = self._sum(Label.ASYMMETRIC, trials), self._sum(Label.LOAD, trials)
        self._prestress = Prestress(Residual(model)) if model.preload else None
        self.refresh()

    def refresh(self) -> None:
        """After a change of data, find again any prestress, and any wall's data that are Functions of its volume."""
        for trace in (trace for datum in self._model.data for trace in datum.traces):
            trace.refresh()
        if self._prestress is not None:
            self._prestress.refresh()

    def _named(self, parts: Iterable[Expr]) -> Fields:
        fields = dict(zip(self.fields, parts, strict=True))
        return fields | {
            name: r.expression(fields) for name, r in self._model.reconstructions.items() if name not in fields
        }

    def _sum(self, labels: Label, operand: Iterable[Expr]) -> ufl.Form:
        tests, fields, total = self._named(fd.TestFunctions(self.space)), self._named(operand), 0
        for label, row, column, form in (term for term in self._terms if term.label & labels):
            placings = [(tests[row], fields.get(column))]
            placings += [(fields[row], tests[column])] if label & Label.SYMMETRIC and row != column else []
            total += sum(ufl.replace(form, dict(zip(form.arguments(), pair, strict=False))) for pair in placings)
        return total

    def nonlinear(self, solution: fd.Function, rate: Callable[[Expr], Expr] = _steady) -> ufl.Form:
        """The nonlinear and quasilinear terms. The arguments are those of `residual`."""
        values = self._named(x := fd.split(solution))
        rates = self._named(map(rate, x))
        swaps = {item.value: values[name] for name, item in self._model.iterates.items() if OUTLETS not in name}
        swaps |= {item.rate: rates[name] for name, item in self._model.iterates.items() if OUTLETS not in name}
        form = self._sum(Label.LAGGED | Label.NONLINEAR, x)
        return ufl.replace(form, swaps) if isinstance(form, ufl.Form) else form

    def residual(self, solution: fd.Function, rate: Callable[[Expr], Expr] = _steady) -> ufl.Form:
        """The whole model, as the form F of `solve(F == 0, solution, bcs=bcs)`.

        Args:
            solution: A Function in `space`.
            rate: Gives the time derivative of a field, as `irksome.Dt` does. Without it the model is steady. A wall
                that has a density applies it twice.
        """
        x, count, model = fd.split(solution), len(self._model.spaces), self._model
        is_moving = [name in model.displacements or i >= count for i, name in enumerate(self.fields)]
        w = [rate(field) if moves else field for field, moves in zip(x, is_moving, strict=True)]
        forms = [self._sum(Label.ELASTIC | Label.ASYMMETRIC, x), self._sum(Label.DISSIPATIVE, w), -self.load]
        forms += [self._sum(Label.STORING, map(rate, x)), self._sum(Label.INERTIAL, map(rate, w))]
        return sum(forms) + self.nonlinear(solution, rate)


def _is_of_outlets(term: Term) -> bool:
    return isinstance(term.form, Table) or term.row.endswith(OUTLETS)


def _as_form(model: Model, term: Term) -> Term:
    """A point force becomes the field whose moments are its weights."""
    if not isinstance(load := term.form, NodalLoad):
        return unlagged(model, term) if Label.LAGGED in term.label else term
    space = model.spaces[term.row]
    scalars, dx = fd.FunctionSpace(space.mesh(), space.ufl_element().sub_elements[0]), model.part_with("element").dx
    mass = BoundaryProblem(fd.TrialFunction(scalars) * fd.TestFunction(scalars) * dx, np.arange(owned_nodes(space)))
    return term._replace(form=mass.solve(nodal_weights(space, load)) * fd.dot(load.value, model.test[term.row]) * dx)


def mixed_forms(model: Model) -> MixedForms:
    """A model as plain forms and `DirichletBC`s, for Firedrake's own solvers or for Irksome.

    Args:
        model: Any model but a `Solute`. A `FlowRate` has its steady profile.

    Raises:
        ValueError: For a `Solute`, a support that is not along the axes, or an outlet in several pieces.
    """
    return MixedForms(model)
