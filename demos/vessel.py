"""Pulsatile Stokes flow through a vessel with a poroelastic Biot-Naghdi wall.

    scripts/run python demos/vessel.py
    scripts/run python demos/vessel.py --mesh mesh-complete --units cm
    scripts/run mpiexec -n 2 python demos/vessel.py --mesh artery.vtu --units mm --wall 1 --inlet 2 --outlets 3 4

With no mesh it makes a bifurcation of radius 1. Faces that are not given are those called "wall" and "inlet". If the
mesh has none such, its flat caps are found by their creases, and the largest is the inlet.

--units gives the values of blood and an artery, for a mesh in those units: pascals with m and mm, and dyn/cm² with cm.
Without it the values are made up, in any consistent units. Flags with one dash, such as -ksp_monitor, go to PETSc.
"""

import resource
import sys
import tempfile
import time
from collections import deque
from pathlib import Path

import firedrake as fd
from command_line import parse, parser_for
from firedrake.petsc import PETSc
from vessel_faces import area, choose_faces, places
from vessel_picture import draw

import firedrake_poroshell as ps

UNITS = {"m": (1.0, 1.0), "cm": (1e2, 10.0), "mm": (1e3, 1.0)}
"""A metre and a pascal in each system."""


def default_values(units, radius):
    if units is None:
        values = {"young": 1e4, "permeability": 1e-7, "viscosity": 0.035, "pressure": 10.0, "storage": 1e-5}
        return values | {"thickness": radius / 10}
    metre, pascal = UNITS[units]
    # The scan stands for the vessel at its lowest pressure, and the pulse adds 40 mmHg. Plasma fills the pores.
    return {
        "thickness": max(radius / 10, min(3e-4 * metre, radius / 5)),
        "young": 2e6 * pascal,
        "permeability": 1e-18 * metre**2,
        "viscosity": 3.5e-3 * pascal,
        "pore_viscosity": 1.2e-3 * pascal,
        "pressure": 5333 * pascal,
        "storage": 4e-10 / pascal,
        "speed": 0.3 * metre,
    }


def arguments():
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("--mesh", type=Path, help="a volume mesh, or a SimVascular folder")
    add("--units", choices=UNITS, help="of the mesh's lengths")
    add("--ids", nargs="+", help="the cell arrays that hold the ids, if several could")
    add("--facets", nargs="+", type=Path, help="files that hold the faces, if they are not found")
    add("--fluid", nargs="+", help="names or ids of the fluid's cells, if the mesh also holds a solid")
    add("--wall", nargs="+", help="names or ids of the wall's faces")
    add("--inlet", nargs="+")
    add("--outlets", "--outlet", nargs="+", help="the other caps; or with --wall and no --units, open at no pressure")
    add("--find-caps", action="store_true", help="find the faces by their creases, whatever they are called")
    add("--size", type=float, default=0.35, help="cell size of the built-in mesh (%(default)s)")
    add("--thickness", type=float, help="of the wall (a tenth of the inlet's radius; in small arteries, up to 0.3 mm)")
    add("--young", type=float, help="Young's modulus of the wall (2 MPa; with no units, 1e4)")
    add("--permeability", type=float, help="of the wall (1e-18 m²; with no units, 1e-7)")
    add("--viscosity", type=float, help="of the fluid (3.5 mPa s; with no units, 0.035)")
    add("--pressure", type=float, help="at the peak of the pulse (40 mmHg; with no units, 10)")
    add("--speed", type=float, help="peak of the inlet's mean speed (0.3 m/s; with no units, pressure drives the flow)")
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


def fluid_mesh(args):
    if not args.mesh:
        args.outlets = args.outlets or ["outlet_1", "outlet_2"]
        return built_in_mesh(args.size)
    mesh = ps.read_mesh(args.mesh, ids=args.ids, facets=args.facets)
    if args.fluid:
        return ps.subdomain(mesh, places(mesh, args.fluid, ps.subdomain))
    regions = sorted(set(mesh.comm.allreduce(mesh.topology_dm.getLabelIdIS("Cell Sets").indices.tolist())))
    if len(regions) > 1:
        PETSc.Sys.Print(f"Warning: the regions {regions} are all taken as fluid. If one is solid, add --fluid.")
    return mesh


def vessel_model(mesh, faces, t, args):
    wall_faces, inlet, outlets = faces
    given = {name: value for name, value in vars(args).items() if value is not None}
    section = area(mesh, inlet)
    radius = (section / fd.pi) ** 0.5
    values = default_values(args.units, radius) | given
    if args.mesh and not args.units:
        PETSc.Sys.Print(f"The inlet's radius is {radius:.3g}. For blood and an artery, add --units cm, mm or m.")

    beat = fd.sin(fd.pi * t / fd.Constant(args.period)) ** 2
    pulse = fd.Constant(values["pressure"]) * beat
    if "speed" in values:
        if not outlets:
            raise ValueError("The flow has no way out, since no other flat cap was found. Name some with --outlets.")
        bcs = [ps.FlowRate(inlet, inflow=fd.Constant(values["speed"] * section) * beat)]
        bcs += [ps.Pressure(outlet, pulse) for outlet in outlets]
    else:
        # The outlets follow the inlet, as if more vessels lay downstream. The difference drives the flow.
        bcs = [ps.Pressure(inlet, pulse), *(ps.Pressure(outlet, 0.8 * pulse) for outlet in outlets)]
    fluid = ps.Stokes(mesh, viscosity=values["viscosity"], bcs=bcs)
    shell = ps.NaghdiShell(
        ps.Midsurface.from_boundary(mesh, wall_faces),
        thickness=values["thickness"],
        material=ps.Elastic(young=values["young"], poisson=0.3),
        bcs=[ps.Clamped("on_boundary")],
    )
    pores = ps.Pores(0.8, values["storage"], values["permeability"], values.get("pore_viscosity", values["viscosity"]))
    return ps.StokesBiotShell(fluid, ps.BiotShell(shell, pores, outer=ps.Drained()), slip=1.0)


def mass_error(before, state, figures):
    """The share of one step's flows that neither left, nor swelled the vessel, nor went into the wall's pores."""
    wall = state.model.surface
    swelling = fd.assemble(fd.dot(state.displacement - before.displacement, wall.normal) * wall.dx)
    kept = (swelling + state.fluid_content - before.fluid_content) / (state.time - before.time)
    flows = [figures["inflow"], -figures["outflow"], -figures["leak"], -kept]
    return abs(sum(flows)) / (max(map(abs, flows)) or 1)


def largest(function):
    with function.dat.vec_ro as values:
        return values.norm(PETSc.NormType.INFINITY)


def fresh_folder():
    candidates = (Path("results/vessel" if n == 1 else f"results/vessel-{n}") for n in range(1, sys.maxsize))
    return fd.COMM_WORLD.bcast(next(folder for folder in candidates if not folder.exists()))


def main(argv=None):
    args = parse(arguments(), argv)
    PETSc.Sys.Print("Setting up. The first run also compiles the forms, which takes under a minute.")
    began, mesh, t = time.monotonic(), fluid_mesh(args), fd.Constant(0.0)
    wall_faces, inlet, _ = faces = choose_faces(mesh, args)
    model = vessel_model(mesh, faces, t, args)
    stepper = ps.TimeStepper(model, dt=args.dt, time=t, solver_parameters=args.solver)

    columns = {
        "inflow": lambda state: -state.flux(inlet),
        "outflow": lambda state: state.flux("on_boundary") - state.flux(inlet) - state.flux(wall_faces),
        "into the wall": lambda state: state.flux(wall_faces),
        "leak": lambda state: state.seepage("outer"),
    }
    folder = args.output or (Path("results/vessel") if args.resume or args.overwrite else fresh_folder())
    job = ps.Job(stepper, folder, columns=columns, resume=args.resume, overwrite=args.overwrite)
    states = deque([stepper.state], maxlen=2)
    state = job.run(args.until, callback=states.append)

    figures = {name: column(state) for name, column in columns.items()}
    figures |= {"largest displacement": largest(state.displacement), "largest stress": largest(state.von_mises)}
    if len(states) > 1:
        figures["mass error"] = mass_error(*states, figures)
    draw(state, folder / "vessel.png")
    PETSc.Sys.Print(f"At t = {state.time:g}: " + ", ".join(f"{name} {value:.6g}" for name, value in figures.items()))
    memory = mesh.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    memory /= 1e9 if sys.platform == "darwin" else 1e9 / 1024
    PETSc.Sys.Print(f"{stepper.steps} steps, {time.monotonic() - began:.0f} s, and at most {memory:.2f} GB in all")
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
