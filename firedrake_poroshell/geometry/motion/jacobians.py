"""The slopes of a position within each cell, and the volumes that they span. It takes no kernel and little time."""

from functools import cache

import FIAT
import firedrake as fd
import numpy as np

from ...internals import owned_cells
from ..entities import cell_values, scalar_element


@cache
def sample_rule(element: FIAT.FiniteElement) -> tuple[np.ndarray, np.ndarray]:
    """Where to look at a cell whose position has this element, with weights that sum to 1.

    A flat cell has its middle. A curved one has its corners too, in a rule that is exact for its volume.
    """
    corners = np.array(element.get_reference_element().get_vertices())
    middle, facets = corners.mean(axis=0, keepdims=True), (corners.sum(axis=0) - corners) / (len(corners) - 1)
    if element.degree() == 1:
        return middle, np.ones(1)
    if len(corners) == 4:
        return np.vstack([corners, facets]), np.repeat([1, 9], 4) / 40
    return np.vstack([corners, facets, middle]), np.repeat([3, 8, 27], [3, 3, 1]) / 60


def slopes_at(element: FIAT.FiniteElement, points: np.ndarray) -> np.ndarray:
    """Those of the basis, indexed by point, reference direction and function."""
    table = element.tabulate(1, points)
    return np.stack([table[tuple(axis)].T for axis in np.eye(points.shape[1], dtype=int)], axis=1)


@cache
def _sample_slopes(element: FIAT.FiniteElement) -> np.ndarray:
    return slopes_at(element, sample_rule(element)[0])


def tangents(position: fd.Function, slopes: np.ndarray | None = None) -> np.ndarray:
    """∂x/∂ξ, indexed by owned cell, point, reference direction and component. By default at the `sample_rule`'s."""
    space = position.function_space()
    slopes = _sample_slopes(scalar_element(space)) if slopes is None else slopes
    nodal = cell_values(position)[: owned_cells(space.mesh())]
    return np.asarray(slopes.reshape(-1, slopes.shape[2]) @ nodal).reshape(
        len(nodal), *slopes.shape[:2], space.block_size
    )


def determinants(matrices: np.ndarray) -> np.ndarray:
    """NumPy's own takes ten times as long on matrices this small."""
    return np.asarray((matrices[..., 0, :] * _cofactor_row(matrices, 0)).sum(axis=-1))


def inverse_transposes(matrices: np.ndarray) -> np.ndarray:
    cofactors = np.stack([_cofactor_row(matrices, i) for i in range(matrices.shape[-1])], axis=-2)
    return np.asarray(cofactors / (matrices[..., :1, :] * cofactors[..., :1, :]).sum(axis=-1, keepdims=True))


def _cofactor_row(matrices: np.ndarray, i: int) -> np.ndarray:
    if matrices.shape[-1] == 2:
        return np.asarray(matrices[..., 1 - i, ::-1] * ((-1, 1) if i else (1, -1)))
    return np.cross(matrices[..., (i + 1) % 3, :], matrices[..., (i + 2) % 3, :])
