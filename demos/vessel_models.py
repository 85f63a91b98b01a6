"""The vessel demo's two models, each as a stepper. Both fill in the arguments that were left to their defaults."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.interpolate import CubicSpline
from vessel_faces import area

import firedrake_poroshell as ps

UNITS = {"m": (1.0, 1.0), "cm": (1e2, 10.0), "mm": (1e3, 1.0)}
"""A metre and a pascal in each system."""
MMHG = 133.322
PULSE = {0: 0.13, 0.05: 0.15, 0.1: 0.38, 0.15: 0.56, 0.2: 0.47, 0.26: 0.33, 0.31: 0.29, 0.37: 0.17, 0.41: 0.15}
PULSE |= {0.47: 0.22, 0.55: 0.2, 0.65: 0.16, 0.8: 0.14, 0.9: 0.13, 1: 0.13}
"""A made-up carotid pulse, with its late peak and its notch: the mean speed in m/s, by the share of the beat."""
RISE = 0.05
"""The share of the first beat over which the inflow rises from nothing."""
FRAMES, LEAST_STEPS = 20, 160
"""ParaView's frames in a beat, and the steps that the pulse itself needs."""
SHORT = 22
"""The volume of a vessel that needs no shorter steps, over that of one radius of its inlet."""
WHOLE_SYSTEM = ("pc_", "mat_", "fieldsplit_", "strip_", "ksp_type")
"""PETSc's options that choose a solver for all the fields at once, as "bdf2" has."""


def fill_in(args, **defaults):
    vars(args).update({name: value for name, value in defaults.items() if getattr(args, name) is None})


def heartbeat(mesh, faces, args):
    wall_faces, inlet, outlets = faces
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
    rise = fd.sin(fd.pi / 2 * fd.min_value(t / fd.Constant(RISE * args.period), 1)) ** 2
    bcs = [
        ps.FlowRate(inlet, rise * inflow, profile="womersley"),
        *[ps.NoSlip(wall_faces)] * (args.wall_model == "rigid"),
    ]
    for outlet, values in zip(outlets, circuits * (len(outlets) // len(circuits)), strict=True):
        PETSc.Sys.Print(f"Outlet {outlet}: --rcr {' '.join(f'{value:.4g}' for value in values)}")
        bcs.append(ps.Windkessel(outlet, *values))
    model = ps.NavierStokes(mesh, args.viscosity, density=density, bcs=bcs)
    if args.wall_model != "rigid":
        model = ps.FluidShell(model, artery_wall(ps.Midsurface.from_boundary(mesh, wall_faces), radius, density, args))

    is_tuned = args.solver or any(name.startswith(WHOLE_SYSTEM) for name in PETSc.Options().getAll())
    fill_in(args, scheme="bdf2" if is_tuned else args.earlier.get("scheme", "projection"))
    length = fd.assemble(1 * fd.dx(domain=mesh)) / (section * radius)
    step = step_for(args.period, radius * section / np.abs(samples).max(), length)
    fill_in(args, dt=args.earlier.get("dt", step))
    options = {"ksp_rtol": 1e-7} if args.scheme == "bdf2" else {}
    options |= {"preset": args.solver} if args.solver else {}
    return ps.TimeStepper(model, args.dt, t, scheme=args.scheme, period=args.period, solver_parameters=options)


def step_for(period, crossing, length):
    """About the time in which the peak flow goes one radius, as that is how fast its eddies turn.

    Their error of second order adds up along the vessel, so it is shorter if the `length` is many radii.
    """
    steps = period / crossing * max(length / SHORT, 1) ** 0.5
    return period / (FRAMES * (max(steps, LEAST_STEPS) // FRAMES))


def artery_wall(surface, radius, density, args):
    # The tissue round an artery holds it, a tenth as stiffly as its own hoop does.
    tissue, pascal = 0.1 * args.young * args.thickness / radius**2, UNITS[args.units][1]
    shell = ps.NaghdiShell(
        surface,
        args.thickness,
        ps.Elastic(args.young, 0.3, density=density),
        bcs=[ps.Clamped("on_boundary"), ps.Foundation(stiffness=tissue, damping=0.01 * tissue)],
        prestress=args.pressure,
    )
    plasma = ps.Pores(biot=0.8, storage=4e-10 / pascal, permeability=args.permeability, viscosity=1.2e-3 * pascal)
    return shell if args.wall_model == "dry" else ps.BiotShell(shell, plasma, outer=ps.Drained())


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
    for time in np.arange(200) * args.period / 200:
        t.assign(time)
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


def creeping_pulse(mesh, faces, args):
    wall_faces, inlet, outlets = faces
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
