"""Tables 5.1 to 5.8 and Figure 5.10 of Khenfer's thesis, computed again. The printed values are in brackets.

    scripts/run python demos/khenfer_tables.py [--tables 1 5] [--cells 16 32 64 128] [--picture khenfer.png]

Nothing is fitted. What the thesis leaves unsaid is taken from the nearest place where it does say it: α = 1.9 and a
stop at 1e-5 or after 2,999 steps for the membrane, and α = 0.01, ρ = 1e3 and 350 steps for the shell.
"""

import warnings
from functools import cache
from itertools import islice, pairwise

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from scipy.optimize import brentq

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

MULTIPLIER, ELEMENTS = "contact_multiplier_0", ("P1B-P0", "P2-P1")
SIZES, STEPS = (0.8, 0.4, 0.2, 0.1), (100, 150, 200, 250, 300, 350)
CONTACT_RADIUS = brentq(lambda a: 2 * a**2 - 1.3 - 4 * a**2 * np.log(a), 0.1, 0.9)


def changes(solver):
    """Each state of Uzawa's iteration, with the L² norm and the largest size of its change in λ."""
    space = solver.contact.spaces[MULTIPLIER]
    mass = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx).petscmat
    last, image = mass.createVecs()
    for state in solver.iterates():
        with state[MULTIPLIER].dat.vec_ro as now:
            last.aypx(-1, now)
            mass.mult(last, image)
            norms = last.dot(image) ** 0.5, last.norm(PETSc.NormType.INFINITY)
            now.copy(last)
        yield state, *norms


@cache
def membrane(element, level, step):
    """The steps, the last change, and the L² and H¹ errors. Level 0 has 8 triangles."""
    mesh = fd.UnitDiskMesh(level)
    x, a2 = fd.SpatialCoordinate(mesh), CONTACT_RADIUS**2
    r2 = fd.dot(x, x)
    exact = fd.conditional(r2 < a2, 0.3 - r2, r2 - 1 - 2 * a2 * fd.ln(fd.max_value(r2, a2)))
    body = ps.Membrane(mesh, 1.0, load=-4.0, bcs=[ps.Clamped("on_boundary", displacement=exact)], element=element)
    solver = ps.ContactSolver(body, ps.Obstacle(lambda x, y, z: z - (0.3 - x**2 - y**2)), method="uzawa", step=step)
    state, change = next((s, change) for s, change, _ in changes(solver) if change < 1e-5 or s.iterations == 2999)
    error = state.displacement - exact
    return state.iterations, change, *(fd.assemble(e**2 * fd.dx(degree=8)) ** 0.5 for e in (error, fd.grad(error)))


def hypar_on_table(cells, **options):
    """The thesis's shell, in cm and kp, and its obstacle."""
    plane = fd.UnitSquareMesh(cells, cells)
    s, t = plane.coordinates.dat.data_ro.T
    plane.coordinates.dat.data[:] = 50 * np.sqrt(2) * np.column_stack([s - t, s + t - 1])
    surface = ps.Midsurface.from_chart(plane, lambda x, y: (x, y, (x**2 - y**2) / 5000 + 1.4))
    options |= {"load": (0, 0, -0.25), "bcs": [ps.Clamped("on_boundary")], "element": "khenfer"}
    return ps.NaghdiShell(surface, 0.8, ps.Elastic(2.85e4, 0.4), **options), ps.Plane((0, 0, 0), (0, 0, 1))


def shell(step=0.01, penalty=1e3):
    return changes(ps.ContactSolver(*hypar_on_table(16, penalty=penalty), method="uzawa", step=step))


def shell_after(counts, **options):
    """For each number of steps, the L² and the largest change in λ, and the size of the gap at the origin."""
    rows = islice(shell(**options), max(counts))
    return [(l2, top, abs(float(s.probe("gap", (0, 0))))) for s, l2, top in rows if s.iterations in counts]


def membrane_table(element, steps, last_changes):
    runs = np.transpose([membrane(element, level, 1.9) for level in range(len(SIZES))])
    return "h", SIZES, {"Steps": (runs[0], steps), "L² change": (runs[1], last_changes)}


def rate_table(step, steps, errors, rates):
    """The rate is that of the H¹ error from h = 0.4 to 0.1."""
    runs = np.array([[membrane(element, level, step) for level in (1, 2, 3)] for element in ELEMENTS])
    rows = {"Steps at h = 0.2": (runs[:, 1, 0], steps), "L² error": (runs[:, 1, 2], errors)}
    return "Element", ELEMENTS, rows | {"Rate": (np.log2(runs[:, 0, 3] / runs[:, 2, 3]) / 2, rates)}


def shell_table(heading, columns, runs, printed_changes, printed_gaps=None):
    """The tables call the change an L² norm, and the text calls it the largest. Both stand beside it."""
    l2, largest, gaps = np.transpose(runs)
    rows = {"Largest change": (largest, printed_changes), "L² change": (l2, printed_changes)}
    return heading, columns, rows | ({"Gap at the origin": (gaps, printed_gaps)} if printed_gaps else {})


def table_5():
    printed = (0.0485238, 0.0327921, 0.0288491, 0.0220641, 0.021193, 0.0192298)
    gaps = (0.0317884, 0.024239, 0.0207364, 0.0169701, 0.0156183, 0.0140509)
    return shell_table("Steps", STEPS, shell_after(STEPS), printed, gaps)


def table_6():
    penalties, gaps = (1e3, 1e5, 1e7, 1e9), (0.0635194, 0.0636253, 0.0637142, 0.0621998)
    runs = [shell_after([350], penalty=penalty)[0] for penalty in penalties]
    return shell_table("ρ", penalties, runs, (0.0119165, 0.0119167, 0.0119348, 0.0087216), gaps)


def table_7():
    steps = (1e-1, 1e-2, 1e-3, 1e-4)
    runs = [shell_after([350], step=step)[0] for step in steps]
    return shell_table("α", steps, runs, (0.0185114, 0.0119165, 0.00732018, 0.00148822))


def table_8():
    penalties, printed = (1, 1e1, 1e3, 1e5, 1e7, 1e9), (701, 688, 686, 686, 686, 684)
    rows = {}
    for name, norm in (("Steps to a largest change of 0.01", 2), ("To that L² change", 1)):
        rows[name] = [next(r[0].iterations for r in shell(penalty=p) if r[norm] < 0.01) for p in penalties], printed
    return "ρ", penalties, rows


TABLES = {
    1: lambda: membrane_table("P1B-P0", (69, 1907, 2999, 2999), (9.295e-5, 9.9834e-6, 7.5953e-5, 2.023e-4)),
    2: lambda: membrane_table("P2-P1", (38, 416, 1412, 2999), (9.0111e-6, 9.9358e-6, 9.98504e-6, 1.75612e-5)),
    3: lambda: rate_table(1.9, (2999, 1412), (6.16032e-5, 2.783e-4), (0.98, 1.59)),
    4: lambda: rate_table(0.9, (2999, 2559), (1.53e-4, 9.99e-6), (0.98, 1.37)),
    5: table_5,
    6: table_6,
    7: table_7,
    8: table_8,
}


def components(cells):
    """Those of the converged solution, on the plane mesh."""
    body, table = hypar_on_table(cells)
    state = ps.ContactSolver(body, table).solve()
    u, r = state.displacement, state.rotation
    fields = {"u₁": u[0], "u₃": u[2], "r₁": r[0], "r₃": r[2], "λ": state[MULTIPLIER]}
    on_surface, on_plane = (fd.FunctionSpace(mesh, "DG", 3) for mesh in (body.mesh, body.surface.plane))
    return {name: fd.Function(on_plane, val=fd.Function(on_surface).interpolate(f).dat) for name, f in fields.items()}


def figure_10(all_cells, path):
    """The relative L² difference between the solutions on each mesh and the next, and its fitted rate."""
    differences = {}
    for coarse, fine in pairwise(map(components, all_cells)):
        for name, field in fine.items():
            carried = fd.Function(field.function_space()).interpolate(coarse[name])
            differences.setdefault(name, []).append(fd.norm(field - carried) / fd.norm(field))
    sizes, figure = 100 * np.sqrt(2) / np.array(all_cells[:-1]), Figure(figsize=(6.5, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel="longest edge, cm", ylabel="relative difference from the next mesh")
    rates = {name: np.polyfit(np.log(sizes), np.log(values), 1)[0] for name, values in differences.items()}
    for name, values in differences.items():
        axes.loglog(sizes, values, "o-", label=f"{name}: rate {rates[name]:.2f}")
    axes.loglog(sizes, differences["u₃"][0] * np.sqrt(sizes / sizes[0]), "k--", label="the thesis's rate of 0.5")
    axes.legend()
    if fd.COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=90)
    return rates


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--tables", type=int, nargs="*", choices=TABLES, default=list(TABLES))
    parser.add_argument("--cells", type=int, nargs="*", default=[16, 32, 64, 128], help="three or more, for the figure")
    parser.add_argument("--picture", default="khenfer.png")
    arguments, results = parse(parser, argv), {}
    warnings.filterwarnings("ignore", "The displacement is beyond|Between its constraints")
    for number in arguments.tables:
        heading, columns, results[number] = TABLES[number]()
        lines = [[heading, *(f"{c:g}" if not isinstance(c, str) else c for c in columns)], ["---"] * (len(columns) + 1)]
        for name, row in results[number].items():
            lines.append([name, *(f"{ours:.4g} ({printed:.4g})" for ours, printed in zip(*row, strict=True))])
        PETSc.Sys.Print(f"\nTable 5.{number}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines))
    if len(arguments.cells) >= 3:
        results["rates"] = figure_10(arguments.cells, arguments.picture)
        PETSc.Sys.Print("\nFigure 5.10 (0.5): " + ", ".join(f"{k} {v:.2f}" for k, v in results["rates"].items()))
    return results


if __name__ == "__main__":
    main()
