"""A heartbeat through a branching artery with a porous wall: Navier-Stokes flow in a prestressed Biot-Naghdi shell.

    scripts/run python demos/vessel.py
    scripts/run python demos/vessel.py --mesh mesh-complete --units cm --waveform inflow.flow --rcr 120 1.5e-4 1200
    scripts/run python demos/vessel.py --wall-model rigid
    scripts/run mpiexec -n 2 python demos/vessel.py --mesh artery.vtu --units mm --wall 1 --inlet 2 --outlets 3 4

With no mesh it makes a carotid bifurcation, in cm. Faces that are not given are those called "wall" and "inlet".
If the mesh has none such, its flat caps are found by their creases, and the largest is the inlet.

--units names the mesh's lengths, and so the units of every value: SI with m, CGS with cm, and mm, g, s and Pa with mm.
A mesh or a material that is given with no --units, and no other flag of a heartbeat, is in no known units. It gets
made-up values, and a pulse of pressure drives a flow with no inertia.

Flags with one dash, such as -ksp_monitor or -log_view, go to PETSc.
"""

import json
import resource
import sys
import tempfile
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

import firedrake as fd
import heartbeat_picture
import numpy as np
import vessel_models
import vessel_picture
from command_line import parse, parser_for
from firedrake.petsc import PETSc
from vessel_faces import choose_faces, places

import firedrake_poroshell as ps

MATERIALS = ("thickness", "young", "permeability", "viscosity", "pressure")
OF_A_HEARTBEAT = ("units", "waveform", "rcr", "wall_model", "scheme")
PRESSURE_COLUMN = "inlet pressure"


def arguments():
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("--mesh", type=Path, help="a volume mesh, or a SimVascular folder")
    add("--units", choices=vessel_models.UNITS, help="of the mesh's lengths")
    add("--ids", nargs="+", help="the cell arrays that hold the ids, if several could")
    add("--facets", nargs="+", type=Path, help="files that hold the faces, if they are not found")
    add("--fluid", nargs="+", help="names or ids of the fluid's cells, if the mesh also holds a solid")
    add("--wall", nargs="+", help="names or ids of the wall's faces")
    add("--inlet", nargs="+")
    add("--outlets", "--outlet", nargs="+", help="the other caps; or with --wall and no units, open at no pressure")
    add("--find-caps", action="store_true", help="find the faces by their creases, whatever they are called")
    add("--size", type=float, help="cell size of the built-in mesh, over its radius (0.55; with no units, 0.35)")
    add("--waveform", type=Path, help="a table of one beat's times and inflows (a carotid's pulse)")
    add("--scale", type=float, default=1.0, help="a factor on the inflow, for instance to change a table's units")
    add(
        "--rcr",
        nargs=3,
        type=float,
        action="append",
        metavar=("PROXIMAL", "CAPACITANCE", "DISTAL"),
        help="a Windkessel: once for all the outlets, or for each in turn (such that the pulse is about 40 mmHg)",
    )
    add(
        "--thickness", type=float, help="of the wall (a sixth of the inlet's radius, or 0.3 mm; with no units, a tenth)"
    )
    add("--young", type=float, help="Young's modulus of the wall (2 MPa; with no units, 1e4)")
    add("--permeability", type=float, help="of the wall (1e-18 m²; with no units, 1e-7)")
    add("--viscosity", type=float, help="of the fluid (3.5 mPa s; with no units, 0.035)")
    add("--pressure", type=float, help="the mean, at which the scan was taken (93 mmHg; with no units, the peak, 10)")
    add("--period", type=float, help="of the pulse (the table's, or 1)")
    add("--dt", type=float, help="time step (chosen from the flow; with no units, 0.05)")
    add("--until", type=float, help="end time (until the beats repeat to 5%%; with no units, 1.25)")
    add("--wall-model", choices=["porous", "dry", "rigid"], help="of a heartbeat (porous)")
    add("--scheme", choices=["projection", "bdf2"], help="of a heartbeat (projection, unless the solver is chosen)")
    add("--solver", choices=["direct", "iterative", "uzawa"], help="of the whole system (chosen by size)")
    add("--output", type=Path, help="folder for the results (results/vessel, numbered if that is taken)")
    add("--resume", action="store_true", help="carry on from the checkpoint in --output")
    add("--overwrite", action="store_true", help="replace the results in --output")
    return parser


def is_heartbeat(args, folder):
    """A run that is resumed stays the kind that it was."""
    table = folder / "steps.csv"
    if args.resume and fd.COMM_WORLD.bcast(table.exists()):
        return fd.COMM_WORLD.bcast(PRESSURE_COLUMN in table.read_text(encoding="utf-8").partition("\n")[0])
    has_values = args.mesh or any(getattr(args, name) is not None for name in MATERIALS)
    return any(getattr(args, name) for name in OF_A_HEARTBEAT) or not has_values


def last_run(folder):
    """The job's record of it, or nothing."""
    record = {}
    if fd.COMM_WORLD.rank == 0:
        with suppress(OSError, ValueError, LookupError):
            record = json.loads((folder / "run.json").read_bytes())[-1]
    return fd.COMM_WORLD.bcast(record)


def built_in_mesh(args):
    import vessel_meshes

    with tempfile.TemporaryDirectory() as folder:
        path = Path(fd.COMM_WORLD.bcast(folder)) / "bifurcation.msh"
        if not args.is_heartbeat:
            return ps.read_mesh(vessel_meshes.write(path, vessel_meshes.bifurcation(), args.size or 0.35))
        args.units, size = args.units or "cm", args.size or 0.55
        radius = 3.2e-3 * vessel_models.UNITS[args.units][0]
        vessel_meshes.write(path, vessel_meshes.carotid(), size, 1, radius, layer=min(0.25 * size, 0.13))
        return ps.read_mesh(path)


def fluid_mesh(args):
    if not args.mesh:
        args.outlets = args.outlets or ["outlet_1", "outlet_2"]
        return built_in_mesh(args)
    mesh = ps.read_mesh(args.mesh, ids=args.ids, facets=args.facets)
    if args.fluid:
        return ps.subdomain(mesh, places(mesh, args.fluid, ps.subdomain))
    regions = sorted(set(mesh.comm.allreduce(mesh.topology_dm.getLabelIdIS("Cell Sets").indices.tolist())))
    if len(regions) > 1:
        PETSc.Sys.Print(f"Warning: the regions {regions} are all taken as fluid. If one is solid, add --fluid.")
    return mesh


def held_volume(state):
    """What the wall's swelling and its pores hold."""
    if "displacement" not in state:
        return 0.0
    wall = state.model.surface
    swelling = fd.assemble(fd.dot(state.displacement, wall.normal) * wall.dx)
    return swelling + (state.fluid_content if "pore_pressure_modes" in state else 0)


def mass_error(states, figures):
    """The share of the last step's flows that neither left, nor swelled the vessel, nor went into the wall's pores.

    The volumes change at the scheme's own rate: that of a line through two states, or a parabola through three.
    """
    times = [state.time - states[-1].time for state in states]
    kept = np.polyfit(times, [held_volume(state) for state in states], len(states) - 1)[-2]
    flows = [figures["inflow"], -figures["outflow"], -figures.get("leak", 0), -kept]
    return abs(sum(flows)) / (max(map(abs, flows)) or 1)


def largest(function):
    """The greatest size that a scalar or a vector has at a node."""
    space = function.function_space()
    sizes = np.linalg.norm(function.dat.data_ro.reshape(-1, space.block_size), axis=1)
    return max(space.mesh().comm.allgather(sizes.max(initial=0)))


def fresh_folder():
    candidates = (Path("results/vessel" if n == 1 else f"results/vessel-{n}") for n in range(1, sys.maxsize))
    return fd.COMM_WORLD.bcast(next(folder for folder in candidates if not folder.exists()))


def columns_for(faces, is_heartbeat, is_porous):
    wall, inlet, outlets = faces
    columns = {
        "inflow": lambda state: -state.flux(inlet),
        "outflow": lambda state: state.flux("on_boundary") - state.flux(inlet) - state.flux(wall),
        "into the wall": lambda state: state.flux(wall),
    }
    if is_porous:
        columns["leak"] = lambda state: state.seepage("outer")
    if is_heartbeat:
        columns[PRESSURE_COLUMN] = lambda state: state.mean_pressure(inlet)
        for number, outlet in enumerate(outlets, 1):
            columns[f"outflow {number}"] = lambda state, where=outlet: state.flux(where)
    return columns


def main(argv=None):
    args = parse(arguments(), argv)
    PETSc.Sys.Print("Setting up. The first run also compiles the forms, which takes a minute or two.")
    folder = args.output or (Path("results/vessel") if args.resume or args.overwrite else fresh_folder())
    args.is_heartbeat = is_heartbeat(args, folder)
    args.earlier = last_run(folder) if args.resume else {}
    began, mesh = time.monotonic(), fluid_mesh(args)
    faces = choose_faces(mesh, args)
    stepper = (vessel_models.heartbeat if args.is_heartbeat else vessel_models.creeping_pulse)(mesh, faces, args)

    columns = columns_for(faces, args.is_heartbeat, "pore_pressure_modes" in stepper.state)
    every = max(round(args.period / args.dt / vessel_models.FRAMES), 1) if args.is_heartbeat else 1
    job = ps.Job(stepper, folder, columns=columns, write_every=every, resume=args.resume, overwrite=args.overwrite)
    states = deque([stepper.state], maxlen=3 if args.is_heartbeat else 2)
    beat = heartbeat_picture.Beat(args.period, columns["inflow"], stepper.state) if args.is_heartbeat else None

    def keep(state):
        states.append(state)
        if beat:
            beat.add(state)

    if args.until is None:
        state = job.run_until_periodic(0.05, callback=keep, flow_only=True)
    else:
        state = job.run(args.until, callback=keep)

    figures = {name: column(state) for name, column in columns.items()}
    if "displacement" in state:
        figures |= {"largest displacement": largest(state.displacement), "largest stress": largest(state.von_mises)}
    if len(states) == states.maxlen:
        figures["mass error"] = mass_error(states, figures)
    if "tawss" in state:
        ps.write_vtk(state, folder / "averages", ["tawss", "osi"], overwrite=True)
        figures |= {"largest TAWSS": largest(state.tawss), "largest OSI": largest(state.osi)}
    if beat:
        heartbeat_picture.draw(beat, state, faces[1], vessel_models.UNITS[args.units], folder)
    else:
        vessel_picture.draw(state, folder / "vessel.png")
    PETSc.Sys.Print(f"At t = {state.time:g}: " + ", ".join(f"{name} {value:.6g}" for name, value in figures.items()))
    memory = mesh.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    memory /= 1e9 if sys.platform == "darwin" else 1e9 / 1024
    PETSc.Sys.Print(f"{stepper.steps} steps, {time.monotonic() - began:.0f} s, and at most {memory:.2f} GB in all")
    PETSc.Sys.Print(f"Wrote vessel.png, steps.csv and ParaView's files in {folder}")
    return figures


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError, fd.ConvergenceError) as error:
        # Under MPI, an uncaught error is what stops the other ranks.
        if fd.COMM_WORLD.size > 1:
            raise
        sys.exit(f"Error: {error}")
