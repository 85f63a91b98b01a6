"""A state's fields and results as operations on its solution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl

from ...adjoint.block import Operation
from ...adjoint.carriers import Sums, no_gradient
from ...adjoint.sweeps import Sweep, Traced, leaves, linear, ratio
from ...adjoint.terms import on_unknowns
from ...adjoint.works import Gradient, Work
from ...algebra.blocks import Vector, dot, only, weighted_sum
from ...algebra.cached_forms import Functions, fill
from ...algebra.residual import Point, Residual
from ...compiler import compiling
from ...geometry.submeshes import trace_matrix
from ...internals import assembler_of
from ...models.core.data import inputs_of
from ...models.core.descriptions import PRESSURE, VELOCITY
from ...models.core.residual import Label
from ...models.core.terms import Fields, Unprefixed
from ...preconditioners.core.arrays import multiply
from .reverse import Reverse

NET_SHEAR, SHEAR_SIZE = "net shear", "size of shear"
"""A period's mean has these among its content."""


@dataclass(eq=False)
class Solution:
    """What a solve leaves on the tape. The parts of its adjoint have the same names.

    Attributes:
        w: The unknowns of a time step, from which its kinetic energy follows.
        content: What the nodes hold of fluid and of solutes.
        notes: What the solve's own transpose needs.
    """

    values: Vector
    reactions: Vector
    w: Vector = field(default_factory=dict)
    content: Vector = field(default_factory=dict)
    notes: Any = None


class Reading(Operation):
    """It gives an array. One that `reads_data` needs them, and the solution, for its transpose too."""

    reads_data = True


class Unknown(Reading):
    """A field of one of the solution's vectors, or a reconstructed one."""

    reads_data = False

    def __init__(self, residual: Residual, name: str, part: str = "values") -> None:
        self._residual, self._name, self._part = residual, name, part

    def run(self, solution: Solution) -> np.ndarray:
        return self._residual.reconstruct(getattr(solution, self._part), [self._name])[self._name]

    def pull(self, gradient: Gradient, adjoint: np.ndarray, *_: Any) -> list[Sums]:
        return [Sums.of(**{self._part: on_unknowns(self._residual, {self._name: adjoint})})]


class Joined(Reading):
    """Some unknowns, one after another."""

    reads_data = False

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self._sizes = sizes

    def run(self, solution: Solution) -> np.ndarray:
        return np.concatenate([solution.values[name] for name in self._sizes])

    def pull(self, gradient: Gradient, adjoint: np.ndarray, *_: Any) -> list[Sums]:
        parts = np.split(adjoint, np.cumsum([*self._sizes.values()])[:-1])
        return [Sums.of(values=dict(zip(self._sizes, parts, strict=True)))]


class Weighted(Reading):
    """A sum of some readings' owned values, with a row of weights for each number."""

    def __init__(self, comm: Any, *terms: tuple[Reading, scipy.sparse.csr_matrix]) -> None:
        self._comm, self._terms = comm, terms
        self.reads_data = any(reading.reads_data for reading, _ in terms)

    def run(self, solution: Solution) -> np.ndarray:
        return np.asarray(
            self._comm.allreduce(sum(weights @ reading.run(solution) for reading, weights in self._terms))
        )

    def gives(self, solution: Solution, value: Any) -> bool:
        """Whether these are the weights of a result."""
        gross = sum(abs(weights) @ np.abs(reading.run(solution)) for reading, weights in self._terms)
        return bool((np.abs(self.run(solution) - np.ravel(value)) <= 1e-9 * self._comm.allreduce(gross).max()).all())

    def pull(self, gradient: Gradient, adjoint: np.ndarray, result: None, solution: Solution) -> list[Sums]:
        sums = Sums()
        for reading, weights in self._terms:
            sums += reading.pull(gradient, adjoint @ weights, None, solution)[0]
        return [sums]


class Summed(Reading):
    def __init__(self, readings: Sequence[Reading]) -> None:
        self._readings, self.reads_data = readings, any(reading.reads_data for reading in readings)

    def run(self, solution: Solution) -> np.ndarray:
        return np.asarray(np.sum([reading.run(solution) for reading in self._readings], axis=0))

    def pull(self, gradient: Gradient, adjoint: np.ndarray, result: None, solution: Solution) -> list[Sums]:
        sums = Sums()
        for reading in self._readings:
            sums += reading.pull(gradient, adjoint, None, solution)[0]
        return [sums]


class Stated(Reading):
    """A functional of the fields in UFL, or with a `space` the interpolant of an expression.

    Attributes:
        is_stated: False if part of it was computed outside UFL, so that it does not follow the fields.
    """

    def __init__(self, residual: Residual, state: Callable[[Fields], Any], space: Any = None) -> None:
        self._residual, self._fields, self._space = residual, Functions(residual.model, {}), space
        first = fd.Function(next(iter(residual.model.spaces.values()))).count()
        self._scalar = state(self._fields)
        made = [item for item in inputs_of([self._scalar]) if isinstance(item, fd.Function) and item.count() > first]
        self.is_stated = all(any(item is field for field in self._fields.values()) for item in made)
        self._work = Work(self._scalar, None if space is None else fd.Cofunction(space.dual()))
        self._assembler = assembler_of(self._scalar) if space is None else None

    def _move_to(self, solution: Solution) -> None:
        fill(self._fields, self._residual.reconstruct(solution.values, self._fields))

    @compiling()
    def run(self, solution: Solution) -> np.ndarray:
        self._move_to(solution)
        if self._assembler is not None:
            return np.array([self._assembler.assemble()])
        return np.asarray(fd.Function(self._space).interpolate(self._scalar).dat.data_ro.ravel())

    def pull(self, gradient: Gradient, adjoint: np.ndarray, result: None, solution: Solution) -> list[Sums]:
        self._move_to(solution)
        if self._work.dual is not None:
            fill({"": self._work.dual}, {"": adjoint})
        with gradient.also(self._fields) as pulls:
            self._work.add_to(gradient, adjoint[0] if self._space is None else 1.0)
        return [Sums.of(values=on_unknowns(self._residual, pulls))]


class Energy(Reading):
    """Args: `labels` are those of the terms that count."""

    def __init__(self, reverse: Reverse, labels: Label) -> None:
        self._reverse, self._residual = reverse, reverse.residual
        signs = {Label.ELASTIC: 1, Label.STORING: -1, Label.INERTIAL: 1}
        self._kinds = [
            (kind, sign, "w" if kind == Label.INERTIAL else "values") for kind, sign in signs.items() if kind in labels
        ]

    def run(self, solution: Solution) -> np.ndarray:
        residual, total = self._residual, 0.0
        for kind, sign, part in self._kinds:
            vector = getattr(solution, part)
            total += sign * dot(residual.model.comm, vector, residual.matrix(kind) @ vector) / 2
        return np.array([total + (0 if residual.energy is None else residual.energy.strain_energy(solution.values))])

    def pull(self, gradient: Gradient, adjoint: np.ndarray, result: None, solution: Solution) -> list[Sums]:
        sums = Sums()
        for kind, sign, part in self._kinds:
            weights = weighted_sum((sign * adjoint[0] / 2, vector := getattr(solution, part)))
            self._reverse.terms.add_to(gradient, Point(vector, vector, vector), weights, kind)
            sums += Sums.of(**{part: weighted_sum((2, self._residual.matrix(kind).times(weights, vector)))})
        if (energy := self._residual.energy) is not None:
            # It is the stored energy, less the pressure's product with that energy's gradient in it.
            values, moving = solution.values, self._residual.model.displacements
            weights = weighted_sum((-adjoint[0], only(values, set(energy.fields) - set(moving))))
            self._residual.linearise(point := Point(values, length=1.0))
            self._reverse.terms.energy.add_to(gradient, point, weights, adjoint[0])
            forces = only(energy.gradient(values), moving)
            sums += Sums.of(values=weighted_sum((adjoint[0], forces), (1, energy.tangent.transpose_times(weights))))
        return [sums]


class OfTraction(Reading):
    """A fluid's shear stress at its vertices, or its force on the boundary `where`."""

    def __init__(self, residual: Residual, prefix: str, where: Any = None) -> None:
        self._model, self._prefix, self._where = residual.model, prefix, where
        self._traction = traction = cast(Any, residual.model.tractions[prefix])
        self._transposed = traction.shear_transposed if where is None else traction.force_transposed(where)
        self._works: dict[int, tuple[Work, fd.Function]] = {}

    def run(self, solution: Solution) -> np.ndarray:
        fields = Unprefixed(Functions(self._model, solution.values), self._prefix)
        arguments = fields, solution.reactions[self._prefix + VELOCITY], lambda form: assembler_of(form).assemble()
        traction, where = self._traction, self._where
        return np.asarray(traction.shear(*arguments) if where is None else traction.force(*arguments, where))

    def pull(self, gradient: Gradient, adjoint: np.ndarray, result: None, solution: Solution) -> list[Sums]:
        fields = {self._prefix + name: self._traction.stressed[name] for name in (VELOCITY, PRESSURE)}
        fill(fields, solution.values)
        moments, forces = self._transposed(adjoint.reshape(-1, self._traction.mesh.geometric_dimension))
        with gradient.also(fields) as pulls:
            for form, weights in (pair for pair in moments if pair[0] is not None):
                if id(form) not in self._works:
                    dual = fd.Function((test := form.arguments()[0]).function_space())
                    self._works[id(form)] = Work(ufl.replace(form, {test: dual})), dual
                work, dual = self._works[id(form)]
                dual.dat.data_wo[:] = weights
                work.add_to(gradient)
        return [Sums.of(values=pulls, reactions={self._prefix + VELOCITY: forces})]


class OnWalls(Reading):
    """A reading at a fluid's vertices, as a linear field on part of its boundary."""

    def __init__(self, reading: Reading, fluid: fd.MeshGeometry, space: fd.FunctionSpace) -> None:
        self._reading, self._size, self.reads_data = reading, space.block_size, reading.reads_data
        self._trace = trace_matrix(fd.FunctionSpace(space.mesh(), "CG", 1), fd.FunctionSpace(fluid, "CG", 1))

    def _mapped(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        columns = values.reshape(-1, self._size).T
        return np.column_stack([multiply(self._trace, own.copy(), transpose=transpose) for own in columns]).ravel()

    def run(self, solution: Solution) -> np.ndarray:
        return self._mapped(self._reading.run(solution), False)

    def pull(self, gradient: Gradient, adjoint: np.ndarray, result: None, solution: Solution) -> Sequence[Sums]:
        return self._reading.pull(gradient, self._mapped(adjoint, True), None, solution)


class Size(Reading):
    """That of a reading's vector at each node."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading

    def run(self, solution: Solution) -> np.ndarray:
        return np.asarray(np.linalg.norm(self._reading.run(solution), axis=1))

    def pull(self, gradient: Gradient, adjoint: np.ndarray, result: None, solution: Solution) -> Sequence[Sums]:
        sizes = np.linalg.norm(vectors := self._reading.run(solution), axis=1)
        weights = vectors * (adjoint / np.where(sizes > 0, sizes, np.inf))[:, None]
        return self._reading.pull(gradient, weights.ravel(), None, solution)


class OverPeriod(Reading):
    """The "tawss", "osi" or "rrt" of a period's mean, at the fluid's vertices."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _traced(self, content: dict[str, Traced]) -> Traced:
        size, net = content[SHEAR_SIZE], content[NET_SHEAR]
        vectors = net.value.reshape(len(size.value), len(net.value) // max(len(size.value), 1))
        lengths = np.linalg.norm(vectors, axis=1)
        directions = vectors / np.where(lengths > 0, lengths, 1)[:, None]
        length = linear(np.abs, lambda pull: (pull[:, None] * directions).ravel(), net, lengths)
        if self._name == "tawss":
            return size
        return (ratio(size - length, size) / 2) if self._name == "osi" else ratio(1.0, length)

    def run(self, solution: Solution) -> np.ndarray:
        return self._traced(leaves(solution.content)).value

    def pull(self, gradient: Gradient, adjoint: np.ndarray, result: None, solution: Solution) -> list[Sums]:
        content = leaves(solution.content)
        return [Sums.of(content=Sweep(gradient, [(self._traced(content), adjoint)]).on(content))]


class Refused(Reading):
    """It may be printed or saved, but raises if a gradient passes through it. A replay gives NaN."""

    reads_data = False

    def __init__(self, subject: str, size: int) -> None:
        self._subject, self._size = subject, size

    def run(self, solution: Solution) -> np.ndarray:
        return np.full(self._size, np.nan)

    def pull(self, *_: Any) -> list[Sums]:
        raise no_gradient(self._subject)
