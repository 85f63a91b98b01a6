"""Gradients of works, from derivatives that are made once for all steps.

A term's *work* is a scalar that has the same derivatives in the data as weights · term has.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives, extract_arguments

from ..algebra.cached_forms import CachedForm
from ..compiler import compiling
from ..models.core.data import Expr, Watch, inputs_of, is_uniform, stood_for, uniform_value
from .carriers import Sums

Slope = Callable[[], Iterable[tuple[Any, np.ndarray]]]
"""Gives the present gradients in some data."""


def origin_of(item: Any) -> Any:
    """The user's own Function, for its copy on another mesh."""
    return item if (source := stood_for(item)) is None else origin_of(source)


class Gradient:
    """Attributes: `sums` has those in a Function's owned values, and in all those of a Constant or a Function in R."""

    def __init__(self, wanted: Iterable[Any]) -> None:
        self._wanted, self.sums = {id(item) for item in wanted}, Sums()

    def wants(self, item: Any) -> bool:
        return id(origin_of(item)) in self._wanted

    def add(self, item: Any, values: np.ndarray) -> None:
        self.sums += {item: values}

    def add_works(self, works: Iterable[Any]) -> None:
        """For those that are not met again."""
        for work in works:
            (Work(*work) if isinstance(work, tuple) else Work(work)).add_to(self)

    @contextmanager
    def also(self, items: dict[str, Any]) -> Iterator[dict[str, np.ndarray]]:
        """Find those in some further Functions. They are in the dict once the block has ended."""
        before, found = self._wanted, dict[str, np.ndarray]()
        self._wanted = before | {id(item) for item in items.values()}
        try:
            yield found
        finally:
            self._wanted = before
        found |= {name: self.sums.pop(item) for name, item in items.items() if item in self.sums}


class Work:
    """A functional, a uniform expression, or an expression and the Cofunction that weighs its interpolant.

    Attributes:
        inputs: The Constants and Functions in it.
    """

    def __init__(self, scalar: Any, dual: fd.Cofunction | None = None) -> None:
        self._scalar, self.dual, self.inputs = scalar, dual, inputs_of([scalar])
        self._slopes: dict[tuple[int, ...], list[Slope]] = {}

    def add_to(self, gradient: Gradient, factor: float = 1.0) -> None:
        targets = [item for item in self.inputs if gradient.wants(item)]
        if (key := tuple(map(id, targets))) not in self._slopes:
            with compiling():
                self._slopes[key] = self._differentiated(targets)
        for slope in self._slopes[key]:
            for item, values in slope():
                gradient.add(item, factor * values)

    def _differentiated(self, targets: list[Any]) -> list[Slope]:
        uniform, varying = ([item for item in targets if is_uniform(item) == kind] for kind in (True, False))
        if isinstance(self._scalar, ufl.Form):
            forms = _by_domain(self._scalar) if targets else []
            slopes = [_in_function(form, item) for form in forms for item in varying]
            slopes += [_in_numbers(form, uniform) for form in forms if uniform]
        else:
            slopes = [_of_interpolant(self._scalar, self.dual, item) for item in varying]
            slopes += [_of_expression(self._scalar, self.dual, item) for item in uniform]
        return [slope for slope in slopes if slope is not None]


class RepeatedWorks:
    """For works that come again and again with new Constants and Functions of their own, but are otherwise the same."""

    def __init__(self) -> None:
        self._works: list[Work] = []

    def add_to(self, gradient: Gradient, works: list[Any]) -> None:
        self._works = self._works or [Work(work) for work in works]
        for first, work in zip(self._works, works, strict=True):
            known, inputs = {id(item) for item in first.inputs}, inputs_of([work])
            shared = known & {id(item) for item in inputs}
            old, new = (_in_order(item for item in items if id(item) not in shared) for items in (first.inputs, inputs))
            for kept, item in zip(old, new, strict=True):
                kept.dat.data_wo[...] = item.dat.data_ro
            first.add_to(gradient)


def _in_order(items: Iterable[Any]) -> list[Any]:
    """That in which they were made."""
    return sorted(items, key=lambda item: (isinstance(item, fd.Function), item.count()))


def _by_domain(form: ufl.Form) -> list[ufl.Form]:
    groups: dict[tuple[int, ...], list[ufl.Integral]] = {}
    for integral in form.integrals():
        domains = integral.ufl_domain(), *integral.extra_domain_integral_type_map()
        groups.setdefault(tuple(map(id, domains)), []).append(integral)
    return [ufl.Form(integrals) for integrals in groups.values()]


def _assembled(change: ufl.Form) -> Callable[[], np.ndarray] | None:
    if not isinstance(change := expand_derivatives(change), ufl.Form) or not change.arguments():
        return None
    cached = CachedForm(change)

    def present() -> np.ndarray:
        cached.refresh()
        return np.asarray(cached.value)

    return present


def _in_function(form: ufl.Form, item: fd.Function) -> Slope | None:
    own = ufl.Form([i for i in form.integrals() if any(other is item for other in inputs_of([i.integrand()]))])
    if len(item.function_space()) > 1 and not own.empty():
        change = ufl.derivative(own, item, fd.TestFunction(item.function_space()))
        return lambda: [(item, np.concatenate([part.ravel() for part in fd.assemble(change).dat.data_ro]))]
    present = None if own.empty() else _assembled(ufl.derivative(own, item, fd.TestFunction(item.function_space())))
    return None if present is None else lambda: [(item, present())]


def _in_numbers(form: ufl.Form, targets: list[Any]) -> Slope | None:
    """One kernel gives them all, cell by cell, so that many controls cost little more than one."""
    present_in = {id(item) for item in inputs_of([form])}
    if not (targets := [item for item in targets if id(item) in present_in]):
        return None
    mesh, ends = form.integrals()[0].ufl_domain(), np.cumsum([np.prod(item.ufl_shape, dtype=int) for item in targets])
    test, integrals = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=int(ends[-1]))), []
    for integral in form.integrals():
        own = {id(item) for item in inputs_of([integral.integrand()])}
        variables = {item: ufl.variable(item) for item in targets if id(item) in own}
        integrand, terms = ufl.replace(integral.integrand(), variables), []
        cell = test("+") if integral.integral_type() == "interior_facet" else test
        for item, end in zip(targets, ends, strict=True):
            if id(item) in own:
                slope, indices = ufl.diff(integrand, variables[item]), [*np.ndindex(item.ufl_shape)]
                terms += [slope[index] * cell[int(end) - len(indices) + i] for i, index in enumerate(indices)]
        integrals += [integral.reconstruct(integrand=sum(terms[1:], terms[0]))] if terms else []
    if (present := _assembled(ufl.Form(integrals))) is None:
        return None

    def slopes() -> Iterable[tuple[Any, np.ndarray]]:
        totals = mesh.comm.allreduce(present().reshape(-1, ends[-1]).sum(axis=0))
        return zip(targets, np.split(totals, ends[:-1]), strict=True)

    return slopes


def _of_interpolant(expression: Expr, dual: fd.Cofunction, item: fd.Function) -> Slope | None:
    change = expand_derivatives(ufl.derivative(expression, item, fd.TestFunction(item.function_space())))
    if not extract_arguments(change):
        return None
    transposed = fd.interpolate(change, dual)
    return compiling()(lambda: [(item, fd.assemble(transposed).dat.data_ro.ravel())])


def _of_expression(expression: Expr, dual: fd.Cofunction | None, item: Any) -> Slope:
    variable = ufl.variable(item)
    slope, whole = ufl.diff(ufl.replace(expression, {item: variable}), variable), [*np.ndindex(item.ufl_shape)]
    changes = [expand_derivatives(slope[(..., *index)] if index else slope) for index in whole]
    if dual is None:
        watch, values = Watch(changes, MPI.COMM_SELF), np.zeros(len(changes))

        def present() -> list[tuple[Any, np.ndarray]]:
            if watch.changed():
                values[:] = [uniform_value(change) for change in changes]
                watch.settle()
            return [(item, values.copy())]

        return present
    function = fd.Function(dual.function_space().dual())

    @compiling()
    def weighed(change: Expr) -> float:
        if isinstance(change, ufl.classes.Zero):
            return 0.0
        return float(dual.comm.allreduce(np.vdot(function.interpolate(change).dat.data_ro, dual.dat.data_ro)))

    return lambda: [(item, np.array([*map(weighed, changes)]))]
