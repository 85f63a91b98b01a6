"""A clamped hyperbolic paraboloid that sags onto a table: the second test of Khenfer's thesis.

scripts/run python demos/contact_shell.py [--cells 16] [--thickness 0.8] [--element khenfer] [--picture contact.png]
"""

import math

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.plotting import triangles

RESIDUALS = ["equilibrium", "penetration", "complementarity"]


def diamond(cells, comm=fd.COMM_WORLD):
    """The square |x| + |y| < 50√2, in 2 cells² triangles whose longest sides lie along x."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    s, t = mesh.coordinates.dat.data_ro.T
    mesh.coordinates.dat.data[:] = 50 * math.sqrt(2) * np.column_stack([s - t, s + t - 1])
    return mesh


def hypar(cells, thickness=0.8, shell_type=ps.NaghdiShell, load=(0, 0, -0.25), comm=fd.COMM_WORLD, **options):
    """The thesis's shell, in cm and kp. `cells` may also be a mesh of the `diamond`."""
    plane = cells if isinstance(cells, fd.MeshGeometry) else diamond(cells, comm)
    surface = ps.Midsurface.from_chart(plane, lambda x, y: (x, y, (x**2 - y**2) / 5000 + 1.4))
    material = ps.Elastic(young=2.85e4, poisson=0.4)
    return shell_type(surface, thickness, material, load=load, bcs=[ps.Clamped("on_boundary")], **options)


def table():
    return ps.Plane(point=(0, 0, 0), normal=(0, 0, 1))


def largest_residuals(history):
    return np.max([history[name] for name in RESIDUALS], axis=0)


def history_of(shell, method, most_steps):
    """The residual of each step, whether or not the method gets there."""
    solver = ps.ContactSolver(shell, table(), method=method, max_iterations=most_steps)
    try:
        solver.solve()
    except fd.ConvergenceError:
        PETSc.Sys.Print(f"{method} has not converged after {len(solver.history)} steps.")
    return largest_residuals(solver.history)


def draw(state, histories, path):
    points = triangles(state.model.mesh.coordinates).reshape(-1, 3)
    fields = {name: triangles(state[name]).mean(axis=1).ravel() for name in ("gap", "contact_pressure", "contact_zone")}
    if fd.COMM_WORLD.rank > 0:
        return
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    corners = (*points[:, :2].T, np.arange(len(points)).reshape(-1, 3))
    pressure = np.ma.masked_where(fields["contact_zone"] == 0, fields["contact_pressure"])
    for axes, values, title, cmap in [
        (left, fields["gap"], "Gap (cm)", "viridis"),
        (middle, pressure, "Contact zone and pressure (kp/cm²)", "plasma"),
    ]:
        axes.tripcolor(*corners, facecolors=np.ones(len(values)), cmap="Greys", vmin=0, vmax=6)
        figure.colorbar(axes.tripcolor(*corners, facecolors=values, cmap=cmap))
        axes.set(title=title, aspect="equal", xlabel="x", ylabel="y")
    for method, residuals in histories.items():
        right.loglog(1 + np.arange(len(residuals)), np.maximum(residuals, 1e-10), ".-", markersize=3, label=method)
    right.set(title="Largest relative residual", xlabel="linear solves", ylim=(1e-10, 30))
    right.legend()
    figure.savefig(path, dpi=75)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cells", type=int, default=16, help="cells along each side")
    parser.add_argument("--thickness", type=float, default=0.8)
    parser.add_argument("--element", choices=["hybrid", "khenfer", "dang"], default="hybrid")
    parser.add_argument("--steps", type=int, default=350, help="the most steps to give each of the other methods")
    parser.add_argument("--picture", help="draw the contact zone and the methods' histories into this file")
    args = parse(parser, argv)

    shell = hypar(args.cells, args.thickness, element=args.element)
    # The command line's options are for the contact solves, which have more fields.
    free = ps.StaticSolver(shell, options_prefix="free").solve()
    resting = ps.ContactSolver(shell, table()).solve()
    results = {
        "free centre deflection": float(free.probe("displacement", (0, 0))[2]),
        "contact force": resting.contact_force,
        "strain energy": resting.strain_energy,
        "contact area": resting.contact_area,
        "linear solves": resting.iterations,
    }
    for name, value in results.items():
        PETSc.Sys.Print(f"{name}: {value:.7g}")

    others = ["active_set", "uzawa", *(["two_step_uzawa"] if args.element == "khenfer" else [])]
    histories = {"interior_point": largest_residuals(resting.history)}
    histories |= {method: history_of(shell, method, args.steps) for method in others}
    for method, residuals in histories.items():
        PETSc.Sys.Print(f"{method}: residual {residuals[-1]:.1e} after {len(residuals)} steps")
    if args.picture:
        draw(resting, histories, args.picture)
    return results | {"histories": histories}


if __name__ == "__main__":
    main()
