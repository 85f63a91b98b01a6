"""The slopes of a position within each cell, and the volumes that they span. It takes no kernel and little time."""

from functools import cache

import FIAT
import firedrake as fd
import numpy as np

from ...internals import owned_cells
from ..entities import cell_values, scalar_element


@cache
def sample_points(element: FIAT.FiniteElement) -> np.ndarray:
    """Where to look at a cell whose position has this element: its middle if it is flat, and else its nodes."""
    nodes = np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])
    return nodes if element.degree() > 1 else nodes.mean(axis=0, keepdims=True)


def slopes_at(element: FIAT.FiniteElement, points: np.ndarray) -> np.ndarray:
    """Those of the basis, indexed by point, reference direction and function."""
    table = element.tabulate(1, points)
    return np.stack([table[tuple(axis)].T for axis in np.eye(points.shape[1], dtype=int)], axis=1)


@cache
def _sample_slopes(element: FIAT.FiniteElement) -> np.ndarray:
    return slopes_at(element, sample_points(element))


def tangents(position: fd.Function, slopes: np.ndarray | None = None) -> np.ndarray:
    """∂x/∂ξ, indexed by owned cell, point, reference direction and component. By default at the `sample_points`."""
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
