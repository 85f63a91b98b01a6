"""The stretch F₀ = exp(ε₀) that a prestressed layer has in the shape of its mesh."""

import math

import numpy as np

TERMS = 12
"""Of the series in ε₀'s deviator. It stays analytic where the principal strains meet."""


def prestretch(prestrain: np.ndarray, has_shear: bool) -> tuple[np.ndarray, np.ndarray]:
    """The offset and the matrix that take a `LayerLaw`'s variables, counted from that shape, to the whole ones.

    The whole strain is F₀ E F₀ + (F₀² − I)/2, and the whole shear is F₀ s + s₀.
    """
    first, second, mixed = np.moveaxis(prestrain[..., :3], -1, 0)
    mean, half = (first + second) / 2, (first - second) / 2
    cosh, sinhc = (
        np.exp(mean) * np.polyval([1 / math.factorial(2 * k + odd) for k in reversed(range(TERMS))], half**2 + mixed**2)
        for odd in (0, 1)
    )
    a, b, c = cosh + sinhc * half, cosh - sinhc * half, sinhc * mixed
    offset, size = np.zeros_like(prestrain), prestrain.shape[-1]
    offset[..., :3] = np.stack([(a**2 + c**2 - 1) / 2, (b**2 + c**2 - 1) / 2, c * (a + b) / 2], axis=-1)
    matrix = np.zeros((*prestrain.shape, size), prestrain.dtype) + np.eye(size)
    rows = [[a**2, c**2, 2 * a * c], [c**2, b**2, 2 * b * c], [a * c, b * c, a * b + c**2]]
    matrix[..., :3, :3] = np.moveaxis(np.array(rows), (0, 1), (-2, -1))
    if has_shear:
        offset[..., 3:5], matrix[..., 3:5, 3:5] = (
            prestrain[..., 3:5],
            np.moveaxis(np.array([[a, c], [c, b]]), (0, 1), (-2, -1)),
        )
    return offset, matrix
