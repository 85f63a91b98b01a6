"""Pulsatile Stokes flow through a vessel with a poroelastic Biot-Naghdi wall.

    scripts/run python demos/vessel.py
    scripts/run mpiexec -n 2 python demos/vessel.py --mesh artery.msh --wall wall --inlet in --outlets out1 out2

With no mesh it makes a bifurcation of radius 1. Any consistent units will do.
Flags with one dash, such as -ksp_monitor, go to PETSc.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import firedrake as fd
from command_line import parse
from firedrake.petsc import PETSc
from vessel_picture import draw

import firedrake_poroshell as ps


def arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--mesh", type=Path, help="a mesh of the fluid, in tetrahedra")
    add("--wall", nargs="+", default=["wall"], help="names or ids of the wall's faces")
    add("--inlet", nargs="+", default=["inlet"])
    add("--outlets", "--outlet", nargs="+", help="by default, the rest of the boundary is open")
    add("--size", type=float, default=0.35, help="cell size of the built-in mesh (%(default)s)")
    add("--thickness", type=float, help="of the wall (a tenth of the inlet's radius)")
    add("--young", type=float, default=1e4, help="Young's modulus of the wall (%(default)s)")
    add("--permeability", type=float, default=1e-7, help="of the wall (%(default)s)")
    add("--viscosity", type=float, default=0.035, help="of the fluid (%(default)s)")
    add("--pressure", type=float, default=10.0, help="peak pressure at the inlet (%(default)s)")
    add("--period", type=float, default=1.0, help="of the pulse (%(default)s)")
    add("--dt", type=float, default=0.05, help="time step (%(default)s)")
    add("--until", type=float, default=1.25, help="end time (%(default)s)")
    add("--solver", choices=["direct", "iterative"], help="by default, chosen by size")
    add("--output", type=Path, help="folder for the results (results/vessel, numbered if that is taken)")
    add("--resume", action="store_true", help="carry on from the checkpoint in --output")
    add("--overwrite", action="store_true", help="replace the results in --output")
    return parser


def built_in_mesh(size):
    import vessel_meshes

    with tempfile.TemporaryDirectory() as folder:
        path = Path(fd.COMM_WORLD.bcast(folder)) / "bifurcation.msh"
        return ps.read_mesh(vessel_meshes.write(path, vessel_meshes.bifurcation(), size))


def boundaries(mesh, words):
    """A word of digits is a name if the mesh has that name, and otherwise an id."""

    def boundary(word):
        try:
            ps.facet_ids(mesh, word)
        except ValueError:
            if not word.isdecimal():
                raise
            return int(word)
        return word

    return [boundary(word) for word in words]


def fresh_folder():
    candidates = (Path("results/vessel" if n == 1 else f"results/vessel-{n}") for n in range(1, sys.maxsize))
    return fd.COMM_WORLD.bcast(next(folder for folder in candidates if not folder.exists()))


def main(argv=None):
    args = parse(arguments(), argv)
    PETSc.Sys.Print("Setting up. The first run also compiles the forms, which takes under a minute.")
    mesh = ps.read_mesh(args.mesh) if args.mesh else built_in_mesh(args.size)
    wall_faces, inlet = boundaries(mesh, args.wall), boundaries(mesh, args.inlet)
    outlets = boundaries(mesh, args.outlets or ([] if args.mesh else ["outlet_1", "outlet_2"]))
    radius = (fd.assemble(1 * fd.ds(ps.facet_ids(mesh, inlet), domain=mesh, degree=5)) / fd.pi) ** 0.5

    t = fd.Constant(0.0)
    pulse = fd.Constant(args.pressure) * fd.sin(fd.pi * t / fd.Constant(args.period)) ** 2
    # The outlets follow the inlet, as if more vessels lay downstream. The difference drives the flow.
    bcs = [ps.Pressure(inlet, pulse), *(ps.Pressure(outlet, 0.8 * pulse) for outlet in outlets)]
    fluid = ps.Stokes(mesh, viscosity=args.viscosity, bcs=bcs)
    shell = ps.NaghdiShell(
        ps.Midsurface.from_boundary(mesh, wall_faces),
        thickness=radius / 10 if args.thickness is None else args.thickness,
        material=ps.Elastic(young=args.young, poisson=0.3),
        bcs=[ps.Clamped("on_boundary")],
    )
    pores = ps.Pores(biot=0.8, storage=1e-5, permeability=args.permeability, viscosity=args.viscosity)
    model = ps.StokesBiotShell(fluid, ps.BiotShell(shell, pores, outer=ps.Drained()), slip=1.0)
    stepper = ps.TimeStepper(model, dt=args.dt, time=t, solver_parameters=args.solver)

    columns = {
        "inflow": lambda state: -state.flux(inlet),
        "outflow": lambda state: state.flux("on_boundary") - state.flux(inlet) - state.flux(wall_faces),
        "into the wall": lambda state: state.flux(wall_faces),
        "leak": lambda state: state.seepage("outer"),
    }
    folder = args.output or (Path("results/vessel") if args.resume or args.overwrite else fresh_folder())
    job = ps.Job(stepper, folder, columns=columns, resume=args.resume, overwrite=args.overwrite)
    state = job.run(args.until)

    figures = {name: column(state) for name, column in columns.items()}
    with state.displacement.dat.vec_ro as displacement:
        figures["largest displacement"] = displacement.norm(PETSc.NormType.INFINITY)
    draw(state, folder / "vessel.png")
    PETSc.Sys.Print(f"At t = {state.time:g}: " + ", ".join(f"{name} {value:.6g}" for name, value in figures.items()))
    PETSc.Sys.Print(f"Wrote vessel.png, fluid.pvd, wall.pvd and steps.csv in {folder}")
    return figures


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError, fd.ConvergenceError) as error:
        # Under MPI, an uncaught error is what stops the other ranks.
        if fd.COMM_WORLD.size > 1:
            raise
        sys.exit(f"Error: {error}")
