"""Means and areas over a region of a volume or of a wall. All of it is collective."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from ...internals import owned_cells
from ...parallel import anywhere, errors_on_all_ranks
from ..entities import cell_corners, cell_entities, cell_values
from ..motion.displaced import displaced
from ..names import Where, flattened, holds_at, select
from .parts import Parts, below, pointwise, samples, whole

BISECTIONS = 40


def region_of(mesh: fd.MeshGeometry, where: Where | None) -> Parts:
    cells, top = np.arange(owned_cells(mesh)), mesh.topological_dimension
    if where is None:
        return whole(mesh, cells)
    items = list(flattened(where))
    predicates, groups = [item for item in items if callable(item)], [item for item in items if not callable(item)]
    is_named = np.zeros(len(cells), bool)
    if groups or not predicates:
        is_named = select(mesh, top, groups)[cell_entities(mesh, top)[cells, 0]]
    with displaced(mesh, None):
        vertices, parts = cell_corners(mesh), whole(mesh, cells[is_named])
    with errors_on_all_ranks(mesh.comm):
        if predicates and not is_named.all():
            found = _satisfying(whole(mesh, cells[~is_named]), vertices, predicates)
            parts = Parts(*map(np.concatenate, zip(parts, found, strict=True)))
    if not anywhere(mesh.comm, len(parts.cells)):
        raise ValueError("The predicate holds at no vertex of the field's mesh. Look at its units.")
    return parts


def _satisfying(parts: Parts, vertices: np.ndarray, predicates: list[Callable[..., Any]]) -> Parts:
    """Cells are cut where the predicates change along their edges. Whole ones would shrink the region by a layer."""

    def holds(points: np.ndarray) -> np.ndarray:
        return np.asarray(np.any([holds_at(predicate, points) for predicate in predicates], axis=0))

    def crossing(edges: Parts) -> np.ndarray:
        start, end = edges.linear(vertices).transpose(1, 0, 2)
        at_start, share = holds(start), np.full(len(start), 0.5)
        for step in 0.25 / 2 ** np.arange(BISECTIONS):
            share += np.where(holds(start + share[:, None] * (end - start)) == at_start, step, -step)
        return share

    corners = vertices[parts.cells]
    is_inside = holds(corners.reshape(-1, corners.shape[2])).reshape(corners.shape[:2])
    return below(parts, np.where(is_inside, -1.0, 1.0), crossing)[0]


def _integral(field: fd.Function, parts: Parts) -> np.ndarray:
    """The parts' measure, and then the integral of each component."""
    total = np.zeros(1 + field.function_space().block_size)
    for weights, values, edges in samples(field, parts):
        sizes = weights * np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(2, 3))))
        total += np.r_[sizes.sum(), np.einsum("sq,sqc->c", sizes, values)]
    return np.asarray(field.comm.allreduce(total))


def mean_over(field: fd.Function, where: Where | None) -> np.ndarray:
    total = _integral(pointwise(field), region_of(field.function_space().mesh(), where))
    return np.asarray((total[1:] / total[0]).reshape(field.ufl_shape))


def area_below(field: fd.Function, threshold: float, where: Where | None) -> float:
    """The measure of the part of a region where a continuous linear field is below a value."""
    parts = region_of(field.function_space().mesh(), where)
    return float(_integral(field, below(parts, parts.linear(cell_values(field)[:, :, 0]) - threshold)[0])[0])
