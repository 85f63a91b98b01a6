"""On long, narrow cells of a curved surface, the shell element of degree 2 has a mode that is too soft."""

import numpy as np

from ...geometry.entities import cell_corners
from ...geometry.midsurface import Midsurface
from ...internals import owned_cells

ASPECT = 12
"""A pressurised tube's swelling is off by 6% on cells 17 times longer than wide, and by several times at 50."""


def needle_cells(surface: Midsurface) -> list[str]:
    """A warning if they cover over a tenth of the surface. Collective."""
    corners = cell_corners(surface.mesh)[: owned_cells(surface.mesh)]
    edges = corners - np.roll(corners, 1, axis=1)
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    is_needle = (edges**2).sum(axis=2).max(axis=1) > ASPECT * areas
    needles, whole = surface.mesh.comm.allreduce(np.array([areas[is_needle].sum(), areas.sum()]))
    if needles <= whole / 10:
        return []
    return [
        f"On {needles / whole:.0%} of the wall, the cells are over {ASPECT} times longer than wide. Where it is "
        "curved, its displacement may be far off. Give the shell degree=3, which bears such cells, or remesh."
    ]
