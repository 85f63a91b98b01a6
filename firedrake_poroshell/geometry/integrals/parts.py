"""Simplices within a mesh's cells: cutting them, and integrating over them."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import FIAT
import firedrake as fd
import numpy as np

from ..entities import basis_at, cell_values, scalar_element

BATCH = 2000
"""The simplices whose quadrature points are held at once."""


class Parts(NamedTuple):
    """The cell of each simplex, and its corners, indexed by simplex, corner and barycentric coordinate in that cell."""

    cells: np.ndarray
    corners: np.ndarray

    def only(self, chosen: np.ndarray | slice) -> "Parts":
        return Parts(self.cells[chosen], self.corners[chosen])

    def linear(self, values: np.ndarray) -> np.ndarray:
        """At the corners, from values that are indexed by cell and vertex."""
        return np.asarray(np.einsum("skv,sv...->sk...", self.corners, values[self.cells]))


def whole(mesh: fd.MeshGeometry, cells: np.ndarray) -> Parts:
    size = mesh.topological_dimension + 1
    return Parts(cells, np.broadcast_to(np.eye(size), (len(cells), size, size)))


def below(
    parts: Parts, levels: np.ndarray, crossing: Callable[[Parts], np.ndarray] | None = None
) -> tuple[Parts, np.ndarray]:
    """Simplices that fill the part where a level is negative, and the level at their corners.

    Args:
        levels: At each corner. The level is linear between them, unless there is a `crossing`.
        crossing: Gives the share of the way along some edges at which the level changes sign.
    """
    cells, corners = parts
    # Each edge that crosses is split there, which leaves every simplex on one side.
    for i, j in combinations(range(levels.shape[1]), 2):
        if not len(cut := np.flatnonzero(np.sign(levels[:, i]) * np.sign(levels[:, j]) < 0)):
            continue
        ends, a, b = corners[cut][:, [i, j]], levels[cut, i], levels[cut, j]
        share = (a / (a - b) if crossing is None else crossing(Parts(cells[cut], ends)))[:, None]
        added = np.arange(len(cells), len(cells) + len(cut))
        cells, corners, levels = (np.concatenate([array, array[cut]]) for array in (cells, corners, levels))
        corners[cut, i] = corners[added, j] = (1 - share) * ends[:, 0] + share * ends[:, 1]
        levels[cut, i] = levels[added, j] = 0
    kept = (levels < 0).any(axis=1)
    return Parts(cells[kept], corners[kept]), levels[kept]


def samples(field: fd.Function, parts: Parts) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For a batch of simplices at a time: quadrature weights, and the field and the edge vectors at their points.

    The last two are indexed by simplex and point. The rule is exact for a flux, and on flat cells for any integral.
    """
    nodal = cell_values(field)
    for cells, weights, basis, edges in tabulated(field.function_space(), parts):
        yield weights, basis @ nodal[cells], edges


def tabulated(space: fd.FunctionSpace, parts: Parts) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """The same with the simplices' cells first, and with those cells' basis functions in place of a field."""
    mesh, element = space.mesh(), scalar_element(space)
    shape, dimension = scalar_element(mesh.coordinates.function_space()), parts.corners.shape[1] - 1
    is_surface = dimension < mesh.geometric_dimension
    degree = element.degree() + (shape.degree() - 1) * (dimension + 4 * is_surface)
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(dimension), max(degree, 1))
    points = np.column_stack([1 - rule.get_points().sum(axis=1), rule.get_points()])
    positions = cell_values(mesh.coordinates)
    axes = [tuple(row) for row in np.eye(mesh.topological_dimension, dtype=int)]
    for start in range(0, len(parts.cells), BATCH):
        cells, corners = parts.only(slice(start, start + BATCH))
        # Whole cells share their points.
        corners = (corners[:1] if (corners == corners[0]).all() else corners)[:, :, 1:]
        at = (points @ corners).reshape(-1, len(axes))
        basis = basis_at(element, at).T.reshape(len(corners), len(points), -1)
        table = shape.tabulate(1, at)
        slopes = np.stack([table[axis].T for axis in axes], axis=1).reshape(len(corners), len(points), len(axes), -1)
        edges = (corners[:, 1:] - corners[:, :1])[:, None] @ slopes @ positions[cells][:, None]
        yield cells, rule.get_weights(), basis, edges


def pointwise(field: fd.Function) -> fd.Function:
    """The same field, in a space whose basis needs no mapping."""
    element, mesh = field.ufl_element(), field.function_space().mesh()
    if element.family() == "HDiv Trace":
        raise ValueError(f"{field.name()!r} lives on edges alone, so it has no mean.")
    if element.mapping() == "identity":
        return field
    degree = element.embedded_superdegree + mesh.ufl_coordinate_element().degree() - 1
    return fd.Function(fd.TensorFunctionSpace(mesh, "DG", degree, shape=field.ufl_shape)).interpolate(field)
