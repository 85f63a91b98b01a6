"""The simplest interpolations, done with arrays. Firedrake would compile a kernel for each."""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..internals import local_cell_nodes, local_nodes
from .entities import basis_at, cell_values, scalar_element, snapped


def node_values(space: fd.FunctionSpace, functions: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Each node's value (first axis) for some functions, which map reference points to values by function and point."""
    rules = [node.pt_dict for node in scalar_element(space).dual_basis()]
    points = [(i, point, weight) for i, rule in enumerate(rules) for point in rule for weight, _ in rule[point]]
    nodes, places, weights = map(np.array, zip(*points, strict=True))
    return snapped((np.equal.outer(np.arange(len(rules)), nodes) * weights) @ functions(places).T)


def _from_cells(space: fd.FunctionSpace, values: np.ndarray) -> fd.Function:
    function = fd.Function(space)
    local = np.zeros((local_nodes(space), space.block_size))
    local[local_cell_nodes(space)] = values
    owned = function.dat.data_wo
    owned[:] = local[: len(owned)].reshape(owned.shape)
    return function


def resampled(function: fd.Function, space: fd.FunctionSpace) -> fd.Function:
    """A function interpolated into another space on its mesh. Both are made of scalar elements."""
    source = scalar_element(function.function_space())
    return _from_cells(space, node_values(space, lambda points: basis_at(source, points)) @ cell_values(function))


def uniform(value: float | np.ndarray, space: fd.FunctionSpace) -> fd.Function:
    """The function with one value everywhere, in a space made of scalar elements."""
    return _from_cells(space, node_values(space, lambda points: np.ones((1, len(points)))) * value)
