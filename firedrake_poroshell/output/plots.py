"""Pictures of a field on a deformed shell."""

import math
from os import PathLike
from typing import Any

import numpy as np

from ..internals import owned_cells
from ..parallel import errors_on_all_ranks
from ..solvers.state import State
from .sampling import triangles


def plot_shell(
    state: State,
    field: str = "displacement",
    path: str | PathLike[str] | None = None,
    *,
    magnify: float | None = None,
    axes: Any = None,
    cmap: str = "viridis",
) -> Any:
    """Draw a field, or its norm, on the deformed midsurface. Call it on every rank; the first one draws.

    Args:
        state: A solver's result.
        field: The name of a field on the shell.
        path: The file to save the picture in.
        magnify: The factor on the displacement. By default its largest value is a tenth of the shell's size, or
            for a nonlinear shell or a moving domain it is drawn to scale.
        axes: Matplotlib 3D axes to draw in, instead of a new figure.
        cmap: The name of a Matplotlib colour map.

    Returns:
        The Matplotlib axes on the first rank, and None on the others.

    Raises:
        KeyError: If the state has no such field.
        ValueError: If the field is not on a shell.
    """
    from matplotlib.figure import Figure

    mesh = state["displacement"].function_space().mesh()
    is_surface = (mesh.topological_dimension, mesh.geometric_dimension) == (2, 3)
    if state[field].function_space().mesh() is not mesh or not is_surface:
        raise ValueError(f"{field!r} is not a field on a shell.")
    divisions = 4 if mesh.comm.allreduce(owned_cells(mesh)) < 1000 else 2
    points, motion, values = (triangles(f, divisions) for f in (mesh.coordinates, state["displacement"], state[field]))
    with errors_on_all_ranks(mesh.comm):
        if mesh.comm.rank == 0:
            if axes is None:
                axes = Figure(figsize=(7, 5), layout="constrained").add_subplot(projection="3d")
            largest = np.linalg.norm(motion, axis=2).max()
            is_large = state.model.energy is not None and not math.isnan(state.strain_energy)
            if magnify is None and (is_large or state.model.moving):
                magnify = 1.0
            elif magnify is None:
                magnify = 0.1 * np.ptp(points, axis=(0, 1)).max() / largest if largest > 0 else 1.0
            is_scalar = values.shape[2] == 1
            colours = values[..., 0] if is_scalar else np.linalg.norm(values, axis=2)
            surface = draw_surface(axes, points + magnify * motion, colours.mean(axis=1), cmap)
            label = field.replace("_", " ")
            axes.figure.colorbar(surface, ax=axes, shrink=0.7, label=label if is_scalar else f"|{label}|")
            if magnify:
                axes.text2D(0.5, 0.0, f"displacement × {magnify:.3g}", ha="center", transform=axes.transAxes)
            if path is not None:
                axes.figure.savefig(path, dpi=130)
    return axes if mesh.comm.rank == 0 else None


def draw_surface(axes: Any, points: np.ndarray, colours: np.ndarray, cmap: str) -> Any:
    """Add triangles to a picture, fit its limits to them, and return their collection, for a colour bar.

    Args:
        axes: Matplotlib 3D axes.
        points: Positions, indexed by triangle, corner and direction.
        colours: A value for each triangle.
        cmap: The name of a Matplotlib colour map.
    """
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    surface = Poly3DCollection(points, array=colours, cmap=cmap, antialiased=False, linewidth=0)
    axes.add_collection3d(surface)
    low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
    extent = np.maximum(high - low, 0.05 * (high - low).max())
    limits = np.column_stack([low + high - extent, low + high + extent]) / 2
    axes.set(xlim=limits[0], ylim=limits[1], zlim=limits[2])
    axes.set_box_aspect(extent, zoom=1.1)
    axes.set_axis_off()
    return surface
