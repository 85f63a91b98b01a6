"""Reverse differentiation of array code, for the parts of a solve that no form states.

Each rank's copy of a number that all share is a variable of its own, so the transpose of a sum over ranks is one too.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..preconditioners.core.arrays import multiply
from .works import Gradient

Back = Callable[[np.ndarray, Gradient], Sequence[np.ndarray | None]]
"""From the pull on a result to those on its operands. It may add to the data's gradient too."""
Map = Callable[[np.ndarray], np.ndarray]


class Traced:
    """An array that knows what it was made from. Plain arrays and numbers beside it are constants."""

    __array_ufunc__ = None
    _numbers = count()

    def __init__(self, value: Any, operands: Sequence[Any] = (), back: Back | None = None) -> None:
        self.value, self.operands, self.back = np.asarray(value, dtype=float), operands, back
        self.number = next(self._numbers)

    def __add__(self, other: Any) -> "Traced":
        return elementwise(self.value + plain(other), (self, 1.0), (other, 1.0))

    def __sub__(self, other: Any) -> "Traced":
        return elementwise(self.value - plain(other), (self, 1.0), (other, -1.0))

    def __rsub__(self, other: Any) -> "Traced":
        return -self + other

    def __mul__(self, other: Any) -> "Traced":
        return elementwise(self.value * plain(other), (self, plain(other)), (other, self.value))

    def __truediv__(self, other: Any) -> "Traced":
        ratio = self.value / plain(other)
        return elementwise(ratio, (self, 1 / plain(other)), (other, -ratio / plain(other)))

    def __rtruediv__(self, other: Any) -> "Traced":
        return Traced(other) / self

    def __neg__(self) -> "Traced":
        return self * -1.0

    def __abs__(self) -> "Traced":
        return self * np.sign(self.value)

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, matrix: np.ndarray) -> "Traced":
        """With a constant matrix."""
        return linear(lambda values: values @ matrix, lambda pull: pull @ matrix.T, self)

    def __getitem__(self, index: Any) -> "Traced":
        def spread(pull: np.ndarray) -> np.ndarray:
            np.add.at(whole := np.zeros_like(self.value), index, pull)
            return whole

        return linear(lambda values: values[index], spread, self)

    def reshape(self, *shape: int) -> "Traced":
        return linear(lambda values: values.reshape(shape), lambda pull: pull.reshape(self.value.shape), self)

    def total(self, comm: Any) -> "Traced":
        """The sum of all its values on all ranks."""
        return linear(lambda x: comm.allreduce(x.sum()), lambda y: np.full_like(self.value, comm.allreduce(y)), self)


Nodes = dict[str, Any]
"""A `Vector` of which some fields are `Traced`."""


def plain(item: Any) -> Any:
    return item.value if isinstance(item, Traced) else item


def leaves(vector: Mapping[str, np.ndarray]) -> dict[str, Traced]:
    return {name: Traced(values) for name, values in vector.items()}


def plain_vector(vector: Nodes) -> dict[str, np.ndarray]:
    return {name: plain(item) for name, item in vector.items()}


def elementwise(value: np.ndarray, *slopes: tuple[Any, Any]) -> Traced:
    """A result, from each operand and the slope in it. An operand may have been broadcast."""

    def back(pull: np.ndarray, _: Gradient) -> list[np.ndarray | None]:
        return [_shrunk(pull * slope, item.value.shape) if isinstance(item, Traced) else None for item, slope in slopes]

    return Traced(value, [item for item, _ in slopes], back)


def _shrunk(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    values = np.sum(values, axis=tuple(range(np.ndim(values) - len(shape))))
    return np.asarray(np.sum(values, axis=tuple(i for i, size in enumerate(shape) if size == 1), keepdims=True))


def linear(forward: Map, transposed: Map, operand: Any, value: np.ndarray | None = None) -> Traced:
    """Args: `value` is the result, if that is known."""
    return Traced(forward(plain(operand)) if value is None else value, [operand], lambda pull, _: [transposed(pull)])


def product(matrix: PETSc.Mat, operand: Any, transpose: bool = False) -> Traced:
    """With a constant matrix, of a vector or of each column of an array."""

    def times(is_transposed: bool) -> Map:
        def apply(values: np.ndarray) -> np.ndarray:
            if values.ndim == 1:
                return multiply(matrix, np.ascontiguousarray(values), transpose=is_transposed)
            return np.column_stack([apply(column) for column in values.T])

        return apply

    return linear(times(transpose), times(not transpose), operand)


def maximum(first: Any, second: Any) -> Traced:
    """At a tie each has half the slope, so that kinks which cancel in the value cancel in the gradient."""
    share = (1 + np.sign(plain(first) - plain(second))) / 2
    return elementwise(np.maximum(plain(first), plain(second)), (first, share), (second, 1 - share))


def ratio(part: Any, whole: Any) -> Traced:
    """Zero where the whole is."""
    is_there = plain(whole) > 0
    return Traced(is_there) * part / (whole * is_there + ~is_there)


def stacked(items: Sequence[Any], axis: int = -1) -> Traced:
    value = np.stack([plain(item) for item in items], axis)
    return Traced(value, items, lambda pull, _: [*np.moveaxis(pull, axis, 0)])


def fields_of(values: Mapping[str, np.ndarray], operands: Sequence[Any], back: Callable[..., Sequence[Any]]) -> Nodes:
    """A result that has several fields, whose `back` takes the pulls on all of them at once."""
    ends = np.cumsum([0, *map(len, values.values())])
    parts = {name: slice(start, end) for name, start, end in zip(values, ends, ends[1:], strict=False)}

    def on_whole(pull: np.ndarray, gradient: Gradient) -> Sequence[Any]:
        return back({name: pull[part] for name, part in parts.items()}, gradient)

    whole = Traced(np.concatenate([np.zeros(0), *values.values()]), operands, on_whole)
    return {name: _part(whole, part) for name, part in parts.items()}


def _part(whole: Traced, part: slice) -> Traced:
    return linear(lambda x: x[part], lambda y: np.pad(y, (part.start, len(whole.value) - part.stop)), whole)


class Sweep:
    """The pulls on all that some results were made from.

    Args:
        seeds: Each result, with the pull on it.
        towards: Leave out whatever does not depend on these, and so all the data's own terms.
    """

    def __init__(
        self, gradient: Gradient, seeds: Iterable[tuple[Any, np.ndarray]], towards: Iterable[Traced] | None = None
    ) -> None:
        self._pulls: dict[int, np.ndarray] = {}
        found: dict[int, Traced] = {}
        pending = []
        for item, pull in seeds:
            self._add(item, pull)
            pending.append(item)
        while pending:
            if isinstance(item := pending.pop(), Traced) and item.number not in found:
                found[item.number] = item
                pending += item.operands
        order = [found[number] for number in sorted(found)]
        if towards is not None:
            reached = {item.number for item in towards}
            for item in order:
                reached |= {item.number for each in item.operands if getattr(each, "number", None) in reached}
            order = [item for item in order if item.number in reached]
        for item in reversed(order):
            if item.back is not None and item.number in self._pulls:
                for operand, own in zip(item.operands, item.back(self._pulls.pop(item.number), gradient), strict=True):
                    self._add(operand, own)

    def _add(self, item: Any, pull: np.ndarray | None) -> None:
        if isinstance(item, Traced) and pull is not None:
            self._pulls[item.number] = self._pulls.get(item.number, 0) + pull

    def on(self, vector: Mapping[str, Traced]) -> dict[str, np.ndarray]:
        """The pulls on some leaves."""
        return {name: self._pulls[item.number] for name, item in vector.items() if item.number in self._pulls}


def seeds_of(results: Nodes, pulls: Mapping[str, np.ndarray]) -> list[tuple[Any, np.ndarray]]:
    return [(item, pulls[name]) for name, item in results.items() if name in pulls]
