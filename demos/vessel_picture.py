"""The vessel demo's picture: the flow, the wall's displacement and stress, and the pore pressure through it."""

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import firedrake_poroshell as ps
from firedrake_poroshell.plotting import draw_surface, gathered, triangles, values_at

ARROWS = 450


def draw(state, path):
    """Call on every rank. The first one draws."""
    mesh, wall = state.velocity.function_space().mesh(), state.model.surface.mesh
    centre = np.full((1, 3), 0.25)
    points, velocity = (gathered(mesh, values_at(f, centre)[:, 0]) for f in (mesh.coordinates, state.velocity))
    skin, modes = triangles(wall.coordinates, 1), triangles(state.pore_pressure_modes, 1).mean(axis=1)

    figure = Figure(figsize=(12, 9), layout="constrained")
    flow, motion, stress = (figure.add_subplot(2, 2, i, projection="3d", computed_zorder=False) for i in (1, 2, 3))
    ps.plot_shell(state, "displacement", axes=motion, cmap="magma")
    ps.plot_shell(state, "von_mises", axes=stress, magnify=0)
    if mesh.comm.rank > 0:
        return
    draw_flow(flow, skin, points, velocity)
    draw_profiles(figure.add_subplot(2, 2, 4), modes)
    # Look along the direction in which the vessel is thinnest, from a little to one side.
    x, y, z = np.linalg.eigh(np.cov(points.T))[1][:, 0]
    elevation, azimuth = np.degrees([np.arcsin(abs(z)), np.arctan2(y, x)])
    for axes, title in ((flow, "Flow"), (motion, "Wall"), (stress, "Stress")):
        axes.view_init(*((62, -90) if elevation > 62 else (max(elevation, 15), azimuth)))
        axes.set_title(f"{title} at t = {state.time:g}")
    figure.savefig(path, dpi=90)


def draw_flow(axes, skin, points, velocity):
    draw_surface(axes, skin, np.zeros(len(skin)), "viridis").remove()
    axes.add_collection3d(Poly3DCollection(skin, facecolor="0.5", alpha=0.07, linewidth=0))
    chosen = np.random.default_rng(0).permutation(len(points))[:ARROWS]
    speed = np.linalg.norm(velocity[chosen], axis=1)
    length = 0.11 * np.ptp(points, axis=0).max() / (speed.max() or 1)
    arrows = axes.quiver(*points[chosen].T, *velocity[chosen].T, length=length, pivot="middle", cmap="turbo")
    # Matplotlib lists the shafts, and then each side of the heads.
    arrows.set_array(np.tile(speed, 3))
    axes.figure.colorbar(arrows, ax=axes, shrink=0.7, label="speed")


def draw_profiles(axes, modes):
    # The points crowd towards the faces, where a tight wall has its layers.
    zeta = -np.cos(np.linspace(0, np.pi, 161))
    pressure = np.polynomial.legendre.legval(zeta, modes.T)
    low, middle, high = np.percentile(pressure, [5, 50, 95], axis=0)
    axes.fill_between(zeta / 2, low, high, alpha=0.25, label="nine tenths of the wall")
    axes.plot(zeta / 2, middle, label="median")
    axes.set(xlabel="z / thickness, from the fluid outwards", ylabel="pore pressure", title="Through the wall")
    axes.grid(alpha=0.3)
    axes.legend()
