"""The two fluid-saturated hyperbolic paraboloids of Dang's thesis (section 4.3), as Naghdi and as Koiter shells.

    scripts/run python demos/porous_hypars.py [--cells 12] [--picture hypars.png]

A weight is put on at t = 0. The fluid drains at the clamped edges, and the shell creeps to its dry shape.
Lengths are in centimetres, and so Young's modulus is 2.85e4, not the thesis's 2.85e9 Pa.
"""

import math

import firedrake as fd
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

REACH = 50 * math.sqrt(2)
SHELLS = {"Naghdi": ps.NaghdiShell, "Koiter": ps.KoiterShell}
# The map from the unit square to the plane, the clamped sides, and the point of the square that is watched.
SHAPES = {
    "clamped all round": (lambda s, t: (REACH * (s - t), REACH * (s + t - 1)), "on_boundary", (0.5, 0.5)),
    "clamped on one side": (lambda s, t: (REACH * (2 * s - 1), REACH * (2 * t - 1)), 1, (1, 0.5)),
}


def creep(shape, shell_type, cells, storage, thickness_degree, is_primal=False):
    """The dry shell's deflection, and the porous shell's states from just after loading until it has drained."""
    to_plane, clamped, point = SHAPES[shape]

    def chart(s, t):
        x, y = to_plane(s, t)
        return x, y, 10 * (x**2 - y**2) / 50**2

    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(cells, cells), chart)
    shell = shell_type(surface, 0.8, ps.Elastic(2.85e4, 0.4), load=(0, 0, -0.01), bcs=[ps.Clamped(clamped)])
    pores = ps.Pores(biot=0.8, storage=storage, permeability=1, viscosity=1)
    model = ps.BiotShell(shell, pores, edges={clamped: ps.Drained()}, thickness_degree=thickness_degree)
    if is_primal:
        model = ps.PrimalBiotShell(shell, pores, edges={clamped: ps.Drained()})
    stepper = ps.TimeStepper(model, dt=1)
    # The times run from well before the fluid crosses the wall to well after it has reached the edges.
    states, unit = [], storage + 1e-5
    for decade in range(-3, 6):
        stepper.dt = 3 * unit * 10.0**decade
        stepper.run(stepper.state.time + 3 * stepper.dt, callback=states.append)
    return ps.StaticSolver(shell).solve().probe("displacement", point)[2], states


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cells", type=int, default=12)
    parser.add_argument("--storage", type=float, default=0.0, help="the thesis's 1 hides the fluid's effect")
    parser.add_argument("--thickness-degree", type=int, help="the thesis's is 0")
    parser.add_argument("--primal", action="store_true", help="the thesis's continuous linear pressure and its closure")
    parser.add_argument("--picture", default="porous_hypars.png")
    args = parse(parser, argv)

    field = "pore_pressure" if args.primal else "outer_pore_pressure"
    figure, deflections = Figure(figsize=(14, 8), layout="constrained"), {}
    for row, (shape, (_, _, point)) in enumerate(SHAPES.items()):
        history = figure.add_subplot(2, 3, 3 * row + 3, xscale="log", xlabel="time")
        for column, (theory, shell_type) in enumerate(SHELLS.items()):
            dry, states = creep(shape, shell_type, args.cells, args.storage, args.thickness_degree, args.primal)
            path = [state.probe("displacement", point)[2] for state in states]
            deflections[shape, theory] = (path[0], path[-1], dry)
            PETSc.Sys.Print(f"{shape}, {theory}: at first {path[0]:.6g}, at last {path[-1]:.6g}, dry {dry:.6g}")
            history.plot([state.time for state in states], path / dry, ("-", "--")[column], label=theory)
            axes = figure.add_subplot(2, 3, 3 * row + column + 1, projection="3d", title=f"{theory}, {shape}")
            ps.plot_shell(states[0], field, axes=axes, cmap="coolwarm")
        history.set_ylabel("deflection / dry deflection")
        history.legend()
    if fd.COMM_WORLD.rank == 0:
        figure.savefig(args.picture, dpi=80)
    return deflections


if __name__ == "__main__":
    main()
