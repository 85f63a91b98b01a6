"""A porous artery that swells against a rigid plate as its pressure rises and falls, in SI units.

scripts/run python demos/vessel_on_plate.py [--size 0.3] [--seals] [--picture vessel_on_plate.png]
"""

from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.meshing import sample_vessel

RADIUS, LENGTH, THICKNESS, CLEARANCE, PEAK, STEPS = 3e-3, 15e-3, 3e-4, 2e-5, 3e3, 20


def stepper_for(mesh, seals=False):
    time = fd.Constant(0.0)
    pressure = PEAK * fd.sin(fd.pi * time) ** 2
    fluid = ps.Stokes(mesh, 3.5e-3, [ps.Pressure("inlet", 1.01 * pressure), ps.Pressure("outlet", pressure)])
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    shell = ps.NaghdiShell(surface, THICKNESS, ps.Elastic(1e6, 0.3), bcs=[ps.Clamped("on_boundary")])
    wall = ps.BiotShell(shell, ps.Pores(0.9, 1e-9, 1e-16, 1e-3), outer=ps.Drained())
    plate = ps.Plane((0, -RADIUS - THICKNESS / 2 - CLEARANCE, 0), (0, 1, 0), seals=seals)
    return ps.TimeStepper(ps.FluidShell(fluid, wall), 1 / STEPS, time, obstacles=plate, scheme="bdf2")


def draw(states, path):
    """Call on every rank. The first one draws."""
    peak, figure = max(states, key=lambda state: state.contact_force), Figure(figsize=(13, 4), layout="constrained")
    view, section, history = figure.add_subplot(131, projection="3d"), figure.add_subplot(132), figure.add_subplot(133)
    ps.plot_shell(peak, "contact_pressure", axes=view, magnify=10, cmap="inferno_r")
    angles = np.linspace(0, 2 * np.pi, 61)
    ring = np.column_stack([RADIUS * np.cos(angles), RADIUS * np.sin(angles), LENGTH / 2 + 0 * angles])
    moved = 1e3 * (ring + 10 * np.array([peak.probe("displacement", point) for point in ring]))
    if peak.model.comm.rank > 0:
        return
    view.view_init(15, -75, vertical_axis="z")
    view.set(title="Contact pressure at the peak, Pa", xticks=[], yticks=[], zticks=[])
    section.plot(*(1e3 * ring[:, :2].T), "--", color="0.6", label="at rest")
    section.plot(*moved[:, :2].T, label="at the peak")
    section.axhspan(-4, -1e3 * (RADIUS + 10 * CLEARANCE), color="0.8", label="plate")
    section.set(aspect="equal", xlabel="mm", title="The middle, with motion and gap × 10")
    section.legend(loc="center")
    history.plot([state.time for state in states], [1e3 * state.contact_force for state in states], "o-")
    history.set(xlabel="time, s", ylabel="mN", title="The plate's force")
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--size", type=float, default=0.3, help="of the cells, in radii")
    parser.add_argument("--seals", action="store_true", help="the plate stops the seepage where it touches")
    parser.add_argument("--picture", type=Path, default=Path("vessel_on_plate.png"))
    arguments = parse(parser, argv)
    stepper = stepper_for(sample_vessel("tube", arguments.size, radius=RADIUS, length=LENGTH / RADIUS), arguments.seals)
    states = [stepper.step() for _ in range(STEPS)]
    for state in states:
        PETSc.Sys.Print(f"t = {state.time:.2f} s: {1e3 * state.contact_force:.3f} mN, in {state.iterations} solve(s)")
    draw(states, arguments.picture)
    return states


if __name__ == "__main__":
    main()
