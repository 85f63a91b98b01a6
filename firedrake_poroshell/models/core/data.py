"""Users' data as UFL: numbers, Constants, Functions and expressions, checked and moved to the right mesh."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import AdjFloat
from ufl.corealg.traversal import traverse_unique_terminals

from ...geometry.motion.displaced import shape_key
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply
from ..waveforms.waveform import Waveform, function_of_time

Expr: TypeAlias = Any
"""A UFL expression."""
Data: TypeAlias = Any
"""A number, Constant, Function or UFL expression, or a sequence of them."""


@dataclass(frozen=True)
class Bounds:
    """The values that make physical sense for a parameter."""

    words: str
    holds: Callable[[np.ndarray], np.ndarray]


FINITE = Bounds("finite", np.isfinite)
POSITIVE = Bounds("positive", lambda value: value > 0)
NON_NEGATIVE = Bounds("zero or positive", lambda value: value >= 0)


def as_expression(name: str, value: Data, shape: tuple[int, ...] | None = ()) -> Expr:
    """Numbers become Constants, so that another value needs no new compilation. A shape of None allows any."""
    if isinstance(value, ufl.core.expr.Expr):
        expression = value
    elif isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 0):
        expression = fd.Constant(np.zeros(shape) if shape and value == 0 else float(value))
        if isinstance(value, AdjFloat) and not shape:
            expression.follows = value
    elif isinstance(value, Sequence | np.ndarray) and not isinstance(value, str):
        if all(isinstance(entry, Real) and not isinstance(entry, AdjFloat) for entry in value):
            expression = fd.Constant(np.array(value, dtype=float))
        else:
            expression = fd.as_tensor([as_expression(name, entry, None) for entry in value])
    elif callable(value):
        expression = function_of_time(name, value)
    else:
        raise TypeError(f"{name} must be a number, Constant, Function or UFL expression, but is {value!r}.")
    if shape is not None and expression.ufl_shape != shape:
        wanted = "a scalar" if shape == () else f"a vector of {shape[0]} components" if len(shape) == 1 else shape
        raise ValueError(f"{name} must be {wanted}, but has shape {expression.ufl_shape}.")
    return expression


def _is_real(terminal: Expr) -> bool:
    """Whether it is a Function that has one value for its whole mesh."""
    return isinstance(terminal, fd.Function) and terminal.ufl_element().family() == "Real"


def is_uniform(expression: Expr) -> bool:
    """Whether the expression is the same at every point."""
    return not any(
        isinstance(terminal, ufl.Coefficient | ufl.classes.GeometricQuantity) and not _is_real(terminal)
        for terminal in traverse_unique_terminals(expression)
    )


def uniform_value(expression: Expr) -> np.ndarray:
    """The present value of an expression that does not vary in space; NaN where it is undefined."""
    if reals := [terminal for terminal in traverse_unique_terminals(expression) if _is_real(terminal)]:
        expression = ufl.replace(expression, {f: fd.Constant(f.dat.data_ro.reshape(f.ufl_shape)) for f in reals})
    if isinstance(expression, fd.Constant):
        return expression.values().reshape(expression.ufl_shape).copy()
    try:
        with np.errstate(all="ignore"):
            values = [float(expression((), component=index)) for index in np.ndindex(expression.ufl_shape)]
    except (ValueError, TypeError, ArithmeticError):
        return np.full(expression.ufl_shape, np.nan)
    return np.reshape(values, expression.ufl_shape)


def largest(expression: Expr, mesh: fd.MeshGeometry) -> float:
    """The largest present value of a scalar, among the centres of the cells. Collective."""
    if is_uniform(expression):
        return float(uniform_value(expression))
    values = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression).dat.data_ro
    return float(mesh.comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX))


def with_values(space: fd.FunctionSpace, values: np.ndarray) -> fd.Function:
    """A new Function, or in a dual space a Cofunction, with these at its owned nodes."""
    function = fd.Function(space)
    function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
    return function


def inputs_of(expressions: Iterable[Expr | ufl.Form]) -> list[fd.Constant | fd.Function]:
    """The Constants and Functions in some expressions or forms."""
    found = {}
    for item in expressions:
        parts = [integral.integrand() for integral in item.integrals()] if isinstance(item, ufl.Form) else [item]
        for part in parts:
            for terminal in traverse_unique_terminals(part):
                if isinstance(terminal, fd.Constant | fd.Function):
                    found[id(terminal)] = terminal
    return list(found.values())


def sampled_in_time(measure: Callable[[], Any], time: fd.Constant, times: np.ndarray) -> np.ndarray:
    """What `measure` gives at each of some times. The time is then put back."""
    now, values = float(time), []
    try:
        for instant in times:
            time.assign(instant)
            values.append(measure())
    finally:
        time.assign(now)
    return np.array(values)


def periodic_mean(expression: Expr) -> float | None:
    """The mean of a uniform scalar over the period of the first table in it, or None if it has none."""
    for item in inputs_of([expression]):
        if isinstance(item, Waveform) and item.sample_times is not None:
            ends = np.linspace(item.sample_times[0], item.sample_times[-1], 201)
            middles = (ends[1:] + ends[:-1]) / 2
            return float(sampled_in_time(lambda: uniform_value(expression), item.time, middles).mean())
    return None


class Watch:
    """Tells when the Constants and Functions in some expressions have changed.

    It compares values, so assigning the same value again is no change, and a write through any route is one. A form
    changes with the shape of its mesh too.

    Args:
        shape: Gives a further value to watch, such as the key of part of a moving mesh.
        clock: If given, the passing of this time is no change, nor is that of any waveform.
    """

    def __init__(
        self,
        expressions: Sequence[Expr | ufl.Form],
        comm: MPI.Comm,
        clock: fd.Constant | None = None,
        shape: Callable[[], object] | None = None,
    ) -> None:
        self._inputs, self._comm = inputs_of(expressions), comm
        integrals = [integral for item in expressions if isinstance(item, ufl.Form) for integral in item.integrals()]
        self._meshes, self._shape = [integral.ufl_domain() for integral in integrals], shape
        if clock is not None:
            self._inputs = [item for item in self._inputs if item is not clock and not isinstance(item, Waveform)]
        self._seen: list[object] | None = None

    @property
    def inputs(self) -> list[fd.Constant | fd.Function]:
        return self._inputs

    def _values(self) -> list[object]:
        values = [part.dat.data_ro.tobytes() for item in self._inputs for part in item.subfunctions]
        return [*values, *map(shape_key, self._meshes), self._shape and self._shape()]

    def changed(self) -> bool:
        """Whether anything differs from when `settle` was last called. Collective."""
        return anywhere(self._comm, self._values() != self._seen)

    def settle(self) -> None:
        self._seen = self._values()

    def digest(self) -> list[float]:
        """Two sums for each input, which are the same on any number of ranks but for rounding. Collective."""
        sums: list[float] = []
        for item in self._inputs:
            values = np.concatenate([part.dat.data_ro.ravel() for part in item.subfunctions])
            own = np.array([values.sum(), values @ values])
            sums += (own if is_uniform(item) else self._comm.allreduce(own)).tolist()
        return sums


@dataclass
class Parameter:
    """A named datum of a model, with the bounds that it must keep."""

    name: str
    expression: Expr
    mesh: fd.MeshGeometry | None = None
    bounds: Bounds = FINITE
    traces: list["Trace"] = field(default_factory=list)

    def check(self) -> None:
        """Raise if the present values are out of bounds. Collective; waits for a mesh if the datum needs one."""
        if is_uniform(self.expression):
            wrong = self._out_of_bounds(uniform_value(self.expression)[None])
        elif self.mesh is not None:
            wrong = self._out_of_bounds(self._sampled(self.mesh, 1, None))
            if self.bounds is not FINITE and len(shape := self.expression.ufl_shape) != 1:
                # These points reach the cells' corners, where a datum may touch its bound or be singular.
                values = self._sampled(self.mesh, 6 if self.mesh.topological_dimension == 2 else 3, "equispaced")
                values = values[np.isfinite(values).all(axis=tuple(range(1, values.ndim)))]
                margin = 1e-12 * np.abs(values).max(initial=0) + np.finfo(float).tiny
                margin = margin * np.eye(shape[0]) if shape else margin
                wrong = np.r_[wrong, values[~self.bounds.holds(values + margin) & ~self.bounds.holds(values - margin)]]
        else:
            return
        found = wrong[:1].tolist() if self.mesh is None else self.mesh.comm.allreduce(wrong[:1].tolist(), op=MPI.SUM)
        if found:
            words = self.bounds.words if np.isfinite(found[0]).all() else "finite"
            raise ValueError(f"{self.name} must be {words}, but takes the value {found[0]}.")

    def _sampled(self, mesh: fd.MeshGeometry, degree: int, variant: str | None) -> np.ndarray:
        element, shape = fd.FiniteElement("DG", mesh.ufl_cell(), degree, variant=variant), self.expression.ufl_shape
        space = fd.FunctionSpace(mesh, fd.TensorElement(element, shape=shape) if shape else element)
        return np.asarray(fd.Function(space).interpolate(self.expression).dat.data_ro.reshape(-1, *shape))

    def _out_of_bounds(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
            return values[~finite] if not finite.all() or self.bounds is FINITE else values[~self.bounds.holds(values)]


def checked(name: str, value: Data, bounds: Bounds = FINITE, shape: tuple[int, ...] | None = ()) -> Expr:
    """A datum as UFL, refused at once if it is uniform and out of bounds."""
    expression = as_expression(name, value, shape)
    Parameter(name, expression, bounds=bounds).check()
    return expression


class Trace:
    """A Function of a volume mesh, copied to part of its boundary whenever it changes."""

    def __init__(self, function: fd.Function, part: fd.MeshGeometry) -> None:
        degree, shape = function.ufl_element().embedded_superdegree, function.ufl_shape
        element = fd.FiniteElement("DG", part.ufl_cell(), degree)
        space = fd.FunctionSpace(part, fd.TensorElement(element, shape=shape) if shape else element)
        self.function = fd.Function(space)
        facets = fd.Measure("ds", part.submesh_parent)
        dx = fd.Measure("dx", part, intersect_measures=(facets,))(degree=2 * degree)
        test = fd.TestFunction(space)
        self.source, self._moments = function, fd.inner(function, test) * dx
        self._inverse_mass = fd.assemble(
            fd.Tensor(fd.inner(fd.TrialFunction(space), test) * fd.dx(degree=2 * degree)).inv, mat_type="aij"
        )
        self._watch = Watch([function], part.comm)
        self.refresh()

    def refresh(self) -> None:
        if self._watch.changed():
            with fd.assemble(self._moments).dat.vec_ro as moments, self.function.dat.vec_wo as values:
                self._inverse_mass.petscmat.mult(moments, values)
            self._watch.settle()

    def work(self, weights: np.ndarray) -> ufl.Form:
        """weights · values, as a functional of the `source`."""
        dual = with_values(self.function.function_space(), multiply(self._inverse_mass.petscmat, weights))
        return ufl.replace(self._moments, {self._moments.arguments()[0]: dual})


def moved_to(mesh: fd.MeshGeometry, name: str, expression: Expr) -> tuple[Expr, list[Trace]]:
    """The same datum in terms of `mesh` alone.

    Firedrake evaluates a parent's SpatialCoordinate wrongly in a parallel submesh integral, and a chart's plane
    mesh cannot appear in an integral over its surface at all.
    """
    replacements, traces = {}, []
    for terminal in traverse_unique_terminals(expression):
        if not isinstance(terminal, fd.Function | ufl.classes.GeometricQuantity):
            continue
        source: fd.MeshGeometry = ufl.domain.extract_unique_domain(terminal)
        if source is mesh:
            continue
        is_position = isinstance(terminal, ufl.SpatialCoordinate)
        function = source.coordinates if is_position else terminal
        if is_position and source.geometric_dimension == mesh.geometric_dimension:
            replacements[terminal] = fd.SpatialCoordinate(mesh)
        elif _is_real(terminal):
            replacements[terminal] = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=terminal.dat)
        elif isinstance(function, fd.Function) and source.topology is mesh.topology:
            replacements[terminal] = fd.Function(fd.FunctionSpace(mesh, function.ufl_element()), val=function.dat)
        elif isinstance(function, fd.Function) and source is mesh.submesh_parent:
            if source.topological_dimension > mesh.topological_dimension:
                traces.append(Trace(function, mesh))
                replacements[terminal] = traces[-1].function
            else:
                raise ValueError(f"{name} is a Function on the whole mesh. Interpolate it onto the subdomain.")
        else:
            raise ValueError(f"{name} uses {type(terminal).__name__} of another mesh than the one that it acts on.")
        if isinstance(replacements[terminal], fd.Function):
            vars(replacements[terminal])["stands_for"] = function
    return (ufl.replace(expression, replacements) if replacements else expression), traces


def stood_for(item: Any) -> Any:
    """The Function that `moved_to` made this one from, if it did."""
    return vars(item).get("stands_for") if isinstance(item, fd.Function) else None
