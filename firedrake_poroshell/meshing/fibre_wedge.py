"""A thin wedge of one hollow fibre, which stands for all of it while nothing varies round its axis."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.reader import File
from .fibre_meshes import extrude
from .gmsh_session import on_first_rank


class FibreWedge:
    """A wedge along z, one cell wide. Its groups are those of `write_fibres`, and the faces "left" and "right".

    Its wall's cells are long and narrow, so give the shell `degree=3`.

    Args:
        stations: The z of each cross-section, in the mesh's units.
        radius: The fibre's, in the mesh's units. The lengths below are in radii.
        inside: The depths of thin layers under its wall, such as `layers` gives.
        outside: The heights of thin layers over it.
        casing: The radius of a round casing, or None for the fibre alone.
        size: The largest width of the other cells, along the radius.

    Attributes:
        copies: So many wedges make the fibre. Multiply flows and amounts by it.
        planes: The normal of each cut face, by its name. Give each fluid and the shell a `Symmetry` on both.

    Raises:
        ValueError: If the fibre has no volume, or the casing does not enclose it and its layers.
    """

    copies = 120

    def __init__(
        self,
        stations: ArrayLike,
        radius: float = 1.0,
        *,
        inside: ArrayLike = (),
        outside: ArrayLike = (),
        casing: float | None = None,
        size: float = 0.15,
    ) -> None:
        self._stations, depths, heights = (np.sort(np.array(v, dtype=float)) for v in (stations, inside, outside))
        core, sleeve = 1 - depths.max(initial=0), 1 + heights.max(initial=0)
        if len(np.unique(self._stations)) < max(self._stations.size, 2) or not min(radius, size, core) > 0:
            raise ValueError("A fibre needs two or more distinct stations, radius and size > 0, and depths under 1.")
        if casing is not None and casing <= sleeve:
            raise ValueError(f"The casing's radius is {casing}, but the fibre and its layers reach {sleeve:.3g}.")

        def even(start: float, end: float) -> np.ndarray:
            return np.linspace(start, end, int(np.ceil((end - start) / size)) + 1)[1:]

        radii = np.unique(np.r_[even(0, core), 1 - depths, 1])
        self._lumen, half = len(radii), np.pi / self.copies
        radii = radii if casing is None else np.unique(np.r_[radii, 1 + heights, even(sleeve, casing)])
        # The wall's flat facet touches the circle, so the gap to the axis is the radius itself.
        self._points = radius * np.vstack([[0, 0], np.kron(radii[:, None], [[1, -np.tan(half)], [1, np.tan(half)]])])
        self.planes = {"right": (-np.sin(half), -np.cos(half), 0.0), "left": (-np.sin(half), np.cos(half), 0.0)}

    def write(self, path: File) -> File:
        """Write the .msh file at `path`, and return that. Collective. Raises an ImportError if Gmsh is missing."""
        count, wall = len(self._points), 2 * self._lumen
        # With its right angle at its middle number, a thin prism splits into tetrahedra that have no obtuse angle.
        rings = np.arange(1, count - 2, 2)[:, None, None] + np.array([[0, 1, 3], [0, 2, 3]])
        triangles = np.vstack([[0, 1, 2], rings.reshape(-1, 3)])
        regions, sides = {"lumen": triangles[: wall - 1]}, {"wall": np.array([[wall - 1, wall]])}
        if wall < count - 1:
            regions["jacket"], sides["casing"] = triangles[wall - 1 :], np.array([[count - 2, count - 1]])
        for name, first in (("right", 1), ("left", 2)):
            line: Sequence[int] = [0, *range(first, count, 2)]
            sides[name] = np.column_stack([line[:-1], line[1:]])
        on_first_rank(lambda: extrude(path, self._stations, self._points, regions, sides))
        return path
