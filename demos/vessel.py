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

import gc
import json
import resource
import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.interpolate import CubicSpline

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import choose_vessel, parse, parser_for
from firedrake_poroshell.meshing import sample_vessel
from firedrake_poroshell.plotting import HeartbeatPicture, plot_vessel

UNITS = {"m": (1.0, 1.0), "cm": (1e2, 10.0), "mm": (1e3, 1.0)}  # A metre and a pascal in each system
MMHG = 133.322
# A made-up carotid pulse, with its late peak and its notch: the mean speed in m/s, by the share of the beat.
PULSE = {0: 0.13, 0.05: 0.15, 0.1: 0.38, 0.15: 0.56, 0.2: 0.47, 0.26: 0.33, 0.31: 0.29, 0.37: 0.17, 0.41: 0.15}
PULSE |= {0.47: 0.22, 0.55: 0.2, 0.65: 0.16, 0.8: 0.14, 0.9: 0.13, 1: 0.13}
FRAMES = 20  # for ParaView, in a beat
WORLD = fd.COMM_WORLD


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
    add("--outlets", "--outlet", nargs="+", help="the other caps; or with --wall and no units, open at no pressure")
    add("--find-caps", action="store_true", help="find the faces by their creases, whatever they are called")
    add("--size", type=float, help="cell size of the built-in mesh, over its radius (0.55; with no units, 0.35)")
    add("--waveform", type=Path, help="a table of one beat's times and inflows (a carotid's pulse)")
    add("--scale", type=float, default=1.0, help="a factor on the inflow, for instance to change a table's units")
    rcr = "a Windkessel: once for all the outlets, or for each in turn (such that the pulse is about 40 mmHg)"
    add("--rcr", nargs=3, type=float, action="append", metavar=("PROXIMAL", "CAPACITANCE", "DISTAL"), help=rcr)
    add("--thickness", type=float, help="of the wall (1/6 of the inlet's radius, or 0.3 mm; with no units, 1/10)")
    add("--young", type=float, help="Young's modulus of the wall (2 MPa; with no units, 1e4)")
    add("--permeability", type=float, help="of the wall (1e-18 m²; with no units, 1e-7)")
    add("--viscosity", type=float, help="of the fluid (3.5 mPa s; with no units, 0.035)")
    add("--pressure", type=float, help="the mean, at which the scan was taken (93 mmHg; with no units, the peak, 10)")
    add("--period", type=float, help="of the pulse (the table's, or 1)")
    add("--dt", type=float, help="time step (chosen from the flow; with no units, 0.05)")
    add("--until", type=float, help="end time (until the beats repeat to 5%%; with no units, 1.25)")
    add("--wall-model", choices=["porous", "dry", "rigid"], help="of a heartbeat (porous)")
    add("--tissue", action="store_true", help="give a heartbeat's wall fibres that stiffen, in place of --young")
    add("--scheme", choices=["projection", "bdf2"], help="of a heartbeat (projection, unless the solver is chosen)")
    add("--solver", choices=["direct", "iterative", "uzawa"], help="of the whole system (chosen by size)")
    add("--output", type=Path, help="folder for the results (results/vessel, numbered if that is taken)")
    add("--resume", action="store_true", help="carry on from the checkpoint in --output")
    add("--overwrite", action="store_true", help="replace the results in --output")
    return parser


def fill_in(args, **defaults):
    vars(args).update({name: value for name, value in defaults.items() if getattr(args, name) is None})


def kind_of_run(args, folder):
    """Whether it is a heartbeat, and the record of the run that it resumes, whose kind it then keeps."""
    values = args.mesh, args.thickness, args.young, args.permeability, args.viscosity, args.pressure
    is_heartbeat = any((args.units, args.waveform, args.rcr, args.wall_model, args.scheme, args.tissue)) or set(
        values
    ) == {None}
    record = {}
    if args.resume and WORLD.rank == 0:
        with suppress(OSError):
            is_heartbeat = b"inlet pressure" in (folder / "steps.csv").read_bytes().partition(b"\n")[0]
        with suppress(OSError, ValueError, LookupError):
            record = json.loads((folder / "run.json").read_bytes())[-1]
    return WORLD.bcast((is_heartbeat, record))


def mesh_for(args, is_heartbeat):
    if args.mesh:
        return ps.read_mesh(args.mesh, ids=args.ids, facets=args.facets)
    args.fluid, args.outlets = None, args.outlets or ["outlet_1", "outlet_2"]
    if not is_heartbeat:
        return sample_vessel("bifurcation", args.size or 0.35)
    args.units, size = args.units or "cm", args.size or 0.55
    return sample_vessel("carotid", size, radius=3.2e-3 * UNITS[args.units][0], order=1, layer=min(0.25 * size, 0.13))


def area(mesh, where):
    return fd.assemble(1 * fd.ds(ps.facet_ids(mesh, where), domain=mesh, degree=5))


def creeping_pulse(mesh, wall_faces, inlet, outlets, args):
    """The stepper for a mesh in no known units."""
    t, radius = fd.Constant(0.0), (area(mesh, inlet) / np.pi) ** 0.5
    PETSc.Sys.Print(f"The inlet's radius is {radius:.3g}. For blood and an artery, add --units cm, mm or m.")
    fill_in(args, young=1e4, permeability=1e-7, viscosity=0.035, pressure=10.0, thickness=radius / 10)
    fill_in(args, period=1.0, dt=0.05, until=1.25)
    pulse = fd.Constant(args.pressure) * fd.sin(fd.pi * t / fd.Constant(args.period)) ** 2
    # The outlets follow the inlet, as if more vessels lay downstream. The difference drives the flow.
    ends = [(inlet, pulse), *((outlet, 0.8 * pulse) for outlet in outlets)]
    bcs = [ps.Pressure(where, pressure, developed=True) for where, pressure in ends]
    surface, material = ps.Midsurface.from_boundary(mesh, wall_faces), ps.Elastic(args.young, 0.3)
    shell = ps.NaghdiShell(surface, args.thickness, material, bcs=[ps.Clamped("on_boundary")])
    wall = ps.BiotShell(shell, ps.Pores(0.8, 1e-5, args.permeability, args.viscosity), outer=ps.Drained())
    model = ps.StokesBiotShell(ps.Stokes(mesh, args.viscosity, bcs), wall, slip=1.0)
    return ps.TimeStepper(model, args.dt, t, solver_parameters=args.solver)


def inflow_for(args, t, flow_per_speed):
    """The datum, and its values at equal intervals over a beat."""
    table, scale = args.waveform, args.scale
    if table is None:
        fill_in(args, period=1.0)
        shares = np.linspace(0, 1, 201)
        speeds = CubicSpline(list(PULSE), list(PULSE.values()), bc_type="periodic")(shares)
        table = (args.period * shares, flow_per_speed * speeds)
    inflow, samples = ps.read_waveform(table, time=t, scale=scale), []
    if args.period and not np.isclose(args.period, inflow.period):
        raise ValueError(f"The waveform's period is {inflow.period:g}, so --period cannot be {args.period:g}.")
    args.period = inflow.period
    for moment in np.arange(200) * args.period / 200:
        t.assign(moment)
        samples.append(float(inflow))
    t.assign(0)
    if np.mean(samples) < 0:
        PETSc.Sys.Print("The waveform's mean is negative, as SimVascular counts inflow, so its sign is turned.")
        return -inflow, -np.array(samples)
    return inflow, np.array(samples)


def windkessel(flows, period, pressure):
    """Values that give a flow this mean pressure, and a pulse of about four tenths of it."""
    mean, swing = flows.mean(), max(np.ptp(flows), flows.mean())
    stored = max(np.ptp(np.cumsum(flows - mean)) * period / len(flows), 0.01 * mean * period)
    proximal = 0.24 * pressure / swing
    return proximal, stored / (0.27 * pressure), pressure / mean - proximal


def artery_wall(surface, radius, density, args):
    # The tissue round an artery holds it, a tenth as stiffly as its own hoop does.
    tissue, pascal = 0.1 * args.young * args.thickness / radius**2, UNITS[args.units][1]
    material = ps.Elastic(args.young, 0.3, density=density)
    if args.tissue:  # The media of an aorta
        bulk = None if args.wall_model == "dry" else 2e6 * pascal
        constants = 14.3e3 * pascal, 290e3 * pascal, 4.87, 35, 0.224
        material = ps.HolzapfelGasserOgden(*constants, bulk_modulus=bulk, density=density)
    shell = ps.NaghdiShell(
        surface,
        args.thickness,
        material,
        bcs=[ps.Clamped("on_boundary"), ps.Foundation(stiffness=tissue, damping=0.01 * tissue)],
        prestress=args.pressure,
    )
    plasma = ps.Pores(biot=0.8, storage=4e-10 / pascal, permeability=args.permeability, viscosity=1.2e-3 * pascal)
    return shell if args.wall_model == "dry" else ps.BiotShell(shell, plasma, outer=ps.Drained())


def heartbeat(mesh, wall_faces, inlet, outlets, args, earlier):
    """The stepper for blood in an artery. It keeps the scheme and the step of an `earlier` run, if none are given."""
    if not outlets:
        raise ValueError("The flow has no way out, since no other flat cap was found. Name some with --outlets.")
    t, section = fd.Constant(0.0), area(mesh, inlet)
    radius = (section / np.pi) ** 0.5
    if args.units is None:
        args.units = "m" if radius < 0.03 else "cm" if radius < 1.6 else "mm"
        PETSc.Sys.Print(
            f"The inlet's radius is {radius:.3g}, so lengths are taken as {args.units}. If not, add --units."
        )
    metre, pascal = UNITS[args.units]
    density = 1060 * pascal / metre**2
    fill_in(args, young=2e6 * pascal, permeability=1e-18 * metre**2, viscosity=3.5e-3 * pascal)
    fill_in(args, thickness=max(radius / 6, min(3e-4 * metre, radius / 4)), pressure=93 * MMHG * pascal)

    inflow, samples = inflow_for(args, t, section * metre)
    if not 1e-3 < (speed := samples.mean() / section / metre) < 10:
        raise ValueError(
            f"The inflow's mean speed would be {speed:.2g} m/s, if the waveform is in {args.units}³/s. "
            "Convert it with --scale, or look at --units."
        )
    sizes = np.array([area(mesh, outlet) for outlet in outlets]) ** 1.5
    circuits = args.rcr or [windkessel(samples * size / sizes.sum(), args.period, args.pressure) for size in sizes]
    if len(circuits) not in (1, len(outlets)):
        raise ValueError(f"There are {len(outlets)} outlets, but --rcr was given {len(circuits)} times.")
    # The blood starts at rest, and a jump in flow would strike the wall like a hammer.
    rise = fd.sin(fd.pi / 2 * fd.min_value(t / fd.Constant(0.05 * args.period), 1)) ** 2
    bcs = [ps.FlowRate(inlet, rise * inflow, profile="womersley")]
    if args.wall_model == "rigid":
        bcs.append(ps.NoSlip(wall_faces))
    for outlet, values in zip(outlets, circuits * (len(outlets) // len(circuits)), strict=True):
        PETSc.Sys.Print(f"Outlet {outlet}: --rcr {' '.join(f'{value:.4g}' for value in values)}")
        bcs.append(ps.Windkessel(outlet, *values))
    model = ps.NavierStokes(mesh, args.viscosity, density=density, bcs=bcs)
    if args.wall_model != "rigid":
        model = ps.FluidShell(model, artery_wall(ps.Midsurface.from_boundary(mesh, wall_faces), radius, density, args))

    # These options of PETSc choose a solver for all the fields at once, which only "bdf2" has.
    whole = ("pc_", "mat_", "fieldsplit_", "strip_", "ksp_type")
    is_tuned = args.solver or any(name.startswith(whole) for name in PETSc.Options().getAll())
    fill_in(args, scheme="bdf2" if is_tuned else earlier.get("scheme", "projection"))
    # In a step the peak flow goes one radius, as that is how fast its eddies turn. Their error of second order adds up
    # along the vessel, so one of over 22 radii takes shorter steps. The pulse itself needs 160.
    crossing = radius * section / np.abs(samples).max()
    length = fd.assemble(1 * fd.dx(domain=mesh)) / (section * radius)
    steps = max(args.period / crossing * max(length / 22, 1) ** 0.5, 160)
    fill_in(args, dt=earlier.get("dt", args.period / (FRAMES * (steps // FRAMES))))
    options = {"ksp_rtol": 1e-7} if args.scheme == "bdf2" and not args.tissue else {}
    options |= {"preset": args.solver} if args.solver else {}
    return ps.TimeStepper(model, args.dt, t, scheme=args.scheme, period=args.period, solver_parameters=options)


def held_volume(state):
    """What the wall's swelling and its pores hold."""
    if "displacement" not in state:
        return 0.0
    wall = state.model.surface
    u, area = state.displacement, wall.normal
    if "deformed_thickness" in state:  # The area vector's mean on the way
        slopes = fd.grad(u)
        area += (fd.tr(slopes) * wall.normal - slopes.T * wall.normal) / 2 + fd.cofac(slopes) * wall.normal / 3
    swelling = fd.assemble(fd.dot(u, area) * wall.dx)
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


def columns_for(wall, inlet, outlets, is_heartbeat, is_porous):
    columns = {
        "inflow": lambda state: -state.flux(inlet),
        "outflow": lambda state: state.flux("on_boundary") - state.flux(inlet) - state.flux(wall),
        "into the wall": lambda state: state.flux(wall),
    }
    if is_porous:
        columns["leak"] = lambda state: state.seepage("outer")
    if is_heartbeat:
        columns["inlet pressure"] = lambda state: state.mean_pressure(inlet)
        for number, outlet in enumerate(outlets, 1):
            columns[f"outflow {number}"] = lambda state, where=outlet: state.flux(where)
    return columns


def main(argv=None):
    args = parse(arguments(), argv)
    PETSc.Sys.Print("Setting up. The first run also compiles the forms, which takes a minute or two.")
    folders = (Path("results/vessel" if n == 1 else f"results/vessel-{n}") for n in range(1, sys.maxsize))
    folder = args.output or WORLD.bcast(next(f for f in folders if args.resume or args.overwrite or not f.exists()))
    began, (is_heartbeat, earlier) = time.monotonic(), kind_of_run(args, folder)
    mesh, *faces = choose_vessel(mesh_for(args, is_heartbeat), args, needs_outlets=is_heartbeat)
    stepper = heartbeat(mesh, *faces, args, earlier) if is_heartbeat else creeping_pulse(mesh, *faces, args)

    columns = columns_for(*faces, is_heartbeat, "pore_pressure_modes" in stepper.state)
    every = max(round(args.period / args.dt / FRAMES), 1) if is_heartbeat else 1
    job = ps.Job(stepper, folder, columns=columns, write_every=every, resume=args.resume, overwrite=args.overwrite)
    states = deque([stepper.state], maxlen=3 if is_heartbeat else 2)
    if is_heartbeat:
        metre, pascal = UNITS[args.units]
        picture = HeartbeatPicture(stepper.state, faces[1], args.period, metre=metre, pascal=pascal)

    def keep(state):
        states.append(state)
        if is_heartbeat:
            picture.add(state)

    if args.until is None:
        state = job.run_until_periodic(0.05, callback=keep, flow_only=True)
    else:
        state = job.run(args.until, callback=keep)

    steps = stepper.steps
    del job, stepper  # Their factors make room for the picture.
    gc.collect()
    figures = {name: column(state) for name, column in columns.items()}
    if "displacement" in state:
        figures |= {"largest displacement": largest(state.displacement), "largest stress": largest(state.von_mises)}
    if len(states) == states.maxlen:
        figures["mass error"] = mass_error(states, figures)
    if "tawss" in state:
        ps.write_vtk(state, folder / "averages", ["tawss", "osi"], overwrite=True)
        figures |= {"largest TAWSS": largest(state.tawss), "largest OSI": largest(state.osi)}
    if is_heartbeat:
        picture.save(folder / "vessel.png", folder / "steps.csv")
    else:
        plot_vessel(state, folder / "vessel.png")
    PETSc.Sys.Print(f"At t = {state.time:g}: " + ", ".join(f"{name} {value:.6g}" for name, value in figures.items()))
    memory = mesh.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    memory /= 1e9 if sys.platform == "darwin" else 1e9 / 1024
    PETSc.Sys.Print(f"{steps} steps, {time.monotonic() - began:.0f} s, and at most {memory:.2f} GB in all")
    PETSc.Sys.Print(f"Wrote vessel.png, steps.csv and ParaView's files in {folder}")
    return figures


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError, ImportError, fd.ConvergenceError) as error:
        # Under MPI, an uncaught error is what stops the other ranks.
        if WORLD.size > 1:
            raise
        sys.exit(f"Error: {error}")
