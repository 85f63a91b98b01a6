"""The length that edges should have at each place."""

from collections.abc import Callable
from numbers import Real

import numpy as np

from ...mesh_files.contents import point_tree, unique_rows
from .radius import sampled_radii
from .surface import Surface, graded

Size = float | Callable[[float], float] | None
DEFAULT, COARSEST = 0.4, 0.7
"""Sizes in radii. The coarsest leaves nine edges round a vessel."""
GROWTH = 0.3
"""The most by which an edge is longer than the one before it, as a share."""
MOST_CELLS = 5e7


class Sizes:
    """The wanted size and the vessel's radius near a surface. `size` is for lengths that are `scale` times its own."""

    def __init__(self, surface: Surface, size: Size, scale: float) -> None:
        points, radii = sampled_radii(surface)
        self._tree = point_tree(points)
        others = self._tree.query(points, 9)[1]
        pairs = np.sort(np.column_stack([np.repeat(others[:, 0], 8), others[:, 1:].ravel()]), axis=1)
        pairs = pairs[unique_rows(pairs)[0]]
        self._radii = radii = graded(radii, points, pairs, 1)
        if callable(size):
            wanted = np.array([_checked(size, radius) for radius in (scale * radii).tolist()]) / scale
        else:
            wanted = DEFAULT * radii if size is None else np.full(len(radii), size / scale)
        self._sizes = graded(np.minimum(wanted, COARSEST * radii), points, pairs, GROWTH)
        cells = surface.areas @ (2.5 * self._radii / self._sizes**3)[self._tree.query(surface.centres)[1]]
        if cells > MOST_CELLS:
            raise ValueError(
                f"this size would make about {cells:.0e} cells, as the vessel's radius is about "
                f"{scale * np.median(radii):.3g}. Is it in the same unit?"
            )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._sizes[self._tree.query(points, 3)[1]].mean(axis=1)

    def radii(self, points: np.ndarray) -> np.ndarray:
        return self._radii[self._tree.query(points, 3)[1]].mean(axis=1)


def _checked(size: Callable[[float], float], radius: float) -> float:
    value = size(radius)
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"size must return a positive length, but gave {value!r} for the radius {radius:.3g}.")
    return float(value)
