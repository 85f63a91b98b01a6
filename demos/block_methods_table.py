"""The table that a paper on block preconditioners needs, for a porous vessel, and a picture of the spectra.

    scripts/run python demos/block_methods_table.py [--sizes 0.5 0.3 0.2] [--density 1060] [--picture spectra.png]

Each method solves one time step, with factorisations of its blocks and with the inexact solvers of the preset "uzawa".
A cell has the FGMRES steps and the seconds of the set-up and solve. PETSc's options reach every solve.
"""

import time
import warnings
from pathlib import Path

import firedrake as fd
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.meshing import sample_vessel

RADIUS, VISCOSITY = 5e-3, 3.5e-3
WALLS = {
    "artery": {"dt": 1e-2, "thickness": 2.5e-4, "young": 1e6, "storage": 1e-8, "permeability": 1e-16},
    "filter": {"dt": 1.0, "thickness": 5e-4, "young": 2e9, "storage": 4e-10, "permeability": 1e-13},
}


def python_pc(name):
    return {"pc_type": "python", "pc_python_type": f"firedrake_poroshell.preconditioners.{name}"}


# For each method: its options, and those that keep its blocks exact on a mesh of any size.
METHODS = {
    "Uzawa": (python_pc("Uzawa"), {"pc_uzawa_1_operator": "surrogate"}),
    "NestedUzawa": (python_pc("NestedUzawa"), {"pc_nested_uzawa_1_operator": "surrogate"}),
    "BlockTriangular": (python_pc("BlockTriangular"), {"pc_triangular_1_operator": "surrogate"}),
    "Schur fieldsplit": (
        {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"},
        {"fieldsplit_0_pc_type": "cholesky"},
    ),
}


def vessel(mesh, density, dt, thickness, young, storage, permeability):
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    shell = ps.NaghdiShell(surface, thickness, ps.Elastic(young, 0.3), bcs=[ps.Clamped("on_boundary")])
    wall = ps.BiotShell(shell, ps.Pores(0.8, storage, permeability, VISCOSITY), outer=ps.Drained())
    fluid = ps.Stokes(mesh, VISCOSITY, [ps.FlowRate("inlet", 1e-6), ps.Pressure("outlet", 10)], density=density)
    return ps.StokesBiotShell(fluid, wall), dt


def first_step(model, dt, options):
    """The stepper after it, and its seconds."""
    stepper, began = ps.TimeStepper(model, dt, solver_parameters=options), time.perf_counter()
    stepper.step()
    return stepper, time.perf_counter() - began


def variants(method):
    options, exact = METHODS[method]
    found = {"exact": options | exact | {"ksp_rtol": 1e-7}, "inexact": options | {"preset": "uzawa"}}
    if method == "Uzawa":
        found |= {"inexact": found["inexact"] | {"pc_uzawa_distributive": False}, "distributive": found["inexact"]}
    return found


def draw(model, dt, count, path):
    figure = Figure(figsize=(3.2 * len(METHODS), 3.2), layout="constrained")
    for axes, method in zip(figure.subplots(1, len(METHODS), sharex=True, sharey=True), METHODS, strict=True):
        for (label, options), marker in zip(variants(method).items(), "ox+", strict=False):
            values = ps.linear_system(first_step(model, dt, options)[0]).spectrum(count, tolerance=0.02)
            axes.plot(values.real, values.imag, marker, fillstyle="none", label=label)
        axes.set(title=method, xlabel="real part", xscale="log")
    figure.axes[0].set(ylabel="imaginary part")
    figure.axes[0].legend()
    if fd.COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=90)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[0.5, 0.3, 0.2], help="of the cells, in radii")
    parser.add_argument("--walls", nargs="+", choices=WALLS, default=list(WALLS))
    parser.add_argument("--density", type=float, help="of the fluid, which otherwise has no inertia")
    parser.add_argument("--eigenvalues", type=int, default=30, help="to draw, for the first mesh and wall")
    parser.add_argument("--picture", type=Path, default=Path("spectra.png"))
    args = parse(parser, argv)
    warnings.simplefilter("ignore", ps.ResolutionWarning)

    headings = ["Wall", "Unknowns", "MUMPS, s", *(f"{m}, {label}" for m in METHODS for label in variants(m))]
    PETSc.Sys.Print(f"| {' | '.join(headings)} |\n" + "| --- " * len(headings) + "|")
    meshes = [sample_vessel("tube", size, radius=RADIUS) for size in args.sizes]
    # The picture comes first, so that the table's times have no compiling in them.
    draw(*vessel(meshes[0], args.density, **WALLS[args.walls[0]]), args.eigenvalues, args.picture)
    for wall in args.walls:
        for mesh in meshes:
            case = vessel(mesh, args.density, **WALLS[wall])
            cells = [wall, str(case[0].function_space.dim()), f"{first_step(*case, 'direct')[1]:.1f}"]
            for options in (options for method in METHODS for options in variants(method).values()):
                stepper, seconds = first_step(*case, options)
                cells.append(f"{stepper.state.iterations} ({seconds:.1f})")
            PETSc.Sys.Print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
