"""A vessel at one time: the flow, the wall's displacement and stress, and the pore pressure through it."""

from os import PathLike

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ...parallel import errors_on_all_ranks
from ...solvers.state import State
from ..plots import draw_surface, plot_shell
from ..sampling import gathered, triangles, values_at

ARROWS = 450
ZETA = -np.cos(np.linspace(0, np.pi, 161))
"""Points through the wall, from -1 to 1. They crowd towards the faces, where a tight wall has its boundary layers."""


def plot_vessel(state: State, path: str | PathLike[str]) -> None:
    """Draw the `state` of a fluid in a `BiotShell`, in the model's units, into the image file `path`. Collective.

    Raises KeyError if the state is of another kind of model, and OSError if the file cannot be written.
    """
    mesh, wall = (state[name].function_space().mesh() for name in ("velocity", "pore_pressure_modes"))
    centre = np.full((1, 3), 0.25)
    points, velocity = (gathered(mesh, values_at(f, centre)[:, 0]) for f in (state.positions(mesh), state.velocity))
    skin, modes = triangles(state.positions(wall), 1), triangles(state.pore_pressure_modes, 1).mean(axis=1)
    figure = Figure(figsize=(12, 9), layout="constrained")
    flow, motion, stress = (figure.add_subplot(2, 2, i, projection="3d", computed_zorder=False) for i in (1, 2, 3))
    plot_shell(state, "displacement", axes=motion, cmap="magma")
    plot_shell(state, "von_mises", axes=stress, magnify=float(bool(state.model.moving)))
    with errors_on_all_ranks(mesh.comm):
        if mesh.comm.rank > 0:
            return
        draw_surface(flow, skin, np.zeros(len(skin)), "viridis").remove()  # It is there to set the limits.
        flow.add_collection3d(Poly3DCollection(skin, facecolor="0.5", alpha=0.07, linewidth=0))
        chosen = np.random.default_rng(0).permutation(len(points))[:ARROWS]
        speed = np.linalg.norm(velocity[chosen], axis=1)
        length = 0.11 * np.ptp(points, axis=0).max() / (speed.max() or 1)
        arrows = flow.quiver(*points[chosen].T, *velocity[chosen].T, length=length, pivot="middle", cmap="turbo")
        arrows.set_array(np.tile(speed, 3))  # Matplotlib lists the shafts, and then each side of the heads.
        figure.colorbar(arrows, ax=flow, shrink=0.7, label="speed")

        low, middle, high = np.percentile(np.polynomial.legendre.legval(ZETA, modes.T), [5, 50, 95], axis=0)
        pores = figure.add_subplot(2, 2, 4)
        pores.fill_between(ZETA / 2, low, high, alpha=0.25, label="nine tenths of the wall")
        pores.plot(ZETA / 2, middle, label="median")
        pores.set(xlabel="z / thickness, from the fluid outwards", ylabel="pore pressure", title="Through the wall")
        pores.grid(alpha=0.3)
        pores.legend()

        # Look along the direction in which the vessel is thinnest, from a little to one side.
        x, y, z = np.linalg.eigh(np.cov(points.T))[1][:, 0]
        elevation, azimuth = np.degrees([np.arcsin(abs(z)), np.arctan2(y, x)])
        for axes, title in ((flow, "Flow"), (motion, "Wall"), (stress, "Stress")):
            axes.view_init(*((62, -90) if elevation > 62 else (max(elevation, 15), azimuth)))
            axes.set_title(f"{title} at t = {state.time:g}")
        figure.savefig(path, dpi=90)
