"""Published cases of flow with inertia, each as our figures beside the reference's. The tests assert them.

scripts/run python benchmarks/blood_flow.py [CASE ...] [--carotid-inflow FILE] [--scheme projection]
"""

import inspect
import time
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from flow_meshes import cylinder_in_channel, mirrors, quarter_tube
from scipy.special import jv

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for


def channel_flow(mesh, peak):
    x = fd.SpatialCoordinate(mesh)
    speed = peak * np.prod([4 * x[i] * (0.41 - x[i]) / 0.41**2 for i in range(1, len(x))])
    bcs = [ps.Velocity("inlet", [speed, 0, 0][: len(x)]), ps.NoSlip(["wall", "cylinder"]), ps.Pressure("outlet", 0)]
    return ps.NavierStokes(mesh, 1e-3, density=1, bcs=bcs + [ps.Symmetry("mirror", (0, 0, 1))] * (len(x) == 3))


def steady_cylinder(mesh, peak, mean, area, ends, reference):
    state = ps.StaticSolver(channel_flow(mesh, fd.Constant(peak))).solve()
    PETSc.Sys.Print(f"{state.unknowns} unknowns, {state.iterations} Krylov steps in the last solve")
    drag, lift = 2 * state.force("cylinder")[:2] / (mean**2 * area)
    front, back = (float(state.probe("pressure", point)) for point in ends)
    figures = zip((drag, lift, front - back), reference, strict=True)
    return dict(zip(("drag", "lift", "pressure difference"), figures, strict=True))


def cylinder_2d_1():
    mesh, reference = cylinder_in_channel(2, 0.002, 0.012), (5.57953523384, 0.010618948146, 0.11752016697)
    return steady_cylinder(mesh, 0.3, 0.2, 0.1, [(0.15, 0.2), (0.25, 0.2)], reference)


def cylinder_3d_1z(near=0.007, far=0.035, layers=5):
    mesh, reference = cylinder_in_channel(3, near, far, layers), (6.185333, 0.009401, 0.171007)
    return steady_cylinder(mesh, 0.45, 0.2, 0.041 / 2, [(0.45, 0.2, 0.205), (0.55, 0.2, 0.205)], reference)


def vertex(samples):
    """The place, in steps, and the value of the largest sample, by the parabola through it and its neighbours."""
    i = 1 + int(np.argmax(samples[1:-1]))
    before, top, after = samples[i - 1 : i + 2]
    shift = (before - after) / (2 * (before - 2 * top + after))
    return i + shift, top - (before - after) * shift / 4


def cylinder_2d_2(dt=0.004, scheme="bdf2"):
    stepper = ps.TimeStepper(channel_flow(cylinder_in_channel(2, 0.003, 0.014), fd.Constant(1.5)), 0.02, scheme=scheme)
    stepper.run(4.0)
    stepper.dt, forces = dt, []
    stepper.run(5.6)
    stepper.run(6.3, callback=lambda state: forces.append(2 * state.force("cylinder") / 0.1))
    drag, lift = np.array(forces).T
    rising = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))
    period = dt * np.diff(rising + lift[rising] / (lift[rising] - lift[rising + 1])).mean()
    return {
        "greatest drag": (vertex(drag)[1], 3.22739),
        "least lift": (-vertex(-lift)[1], -1.02129),
        "greatest lift": (vertex(lift)[1], 0.98657),
        "Strouhal number": (0.1 / period, 0.3019),
    }


def womersley_shear(radius, viscosity, density, omega):
    """The complex wall shear stress of a unit flow."""
    k = 1j**1.5 * radius * np.sqrt(omega * density / viscosity)
    return -viscosity * k * jv(1, k) / (jv(0, k) - 2 * jv(1, k) / k) / (np.pi * radius**3)


def harmonic(times, values, omega):
    return 2 * np.tensordot(np.exp(-1j * omega * np.array(times)), values, 1) / len(times)


def elastic_tube(steps=60, along=100, scheme="bdf2", across=4):
    """Womersley's wave speed, from the pressure along the axis.

    The wall carries a second, faster wave, and both are reflected. So the pressure is fitted by two pairs of waves.
    """
    length, omega = 200, 2 * np.pi / 1.1
    mesh, t = quarter_tube(0.3, length, across, along, 0.5), fd.Constant(0.0)
    bcs = [ps.Pressure("inlet", 1e3 * fd.sin(omega * t)), ps.Resistance("outlet", 4 * 623 / (np.pi * 0.3**2))]
    surface, material = ps.Midsurface.from_boundary(mesh, "wall"), ps.Elastic(9_863_400, 0.5, density=1)
    wall = ps.NaghdiShell(surface, 0.03, material, bcs=mirrors(), degree=3)
    model = ps.FluidShell(ps.Stokes(mesh, 0.04, bcs + mirrors(), density=1), wall)
    stepper, heights, rows = ps.TimeStepper(model, 1.1 / steps, t, scheme=scheme), np.linspace(20, 180, 9), {}

    def record(state):
        rows[state.time] = [float(state.probe("pressure", (0, 0, z))) for z in heights]

    stepper.run(3.3)
    stepper.run(4.4, callback=record)
    p = harmonic(list(rows), np.array(list(rows.values())), omega)
    # For each pair, the sum of two neighbours is 2 cos(k Δz) times the value between them.
    once = p[2:] + p[:-2]
    weights = np.linalg.lstsq(np.column_stack([once[1:-1], p[2:-2]]), once[2:] + once[:-2], rcond=None)[0]
    speeds = omega * (heights[1] - heights[0]) / np.arccos(np.roots([1, *-weights]) / 2)
    shares = np.linalg.lstsq(np.exp(1j * omega * np.outer(heights, 1 / np.r_[speeds, -speeds])), p, rcond=None)[0]
    return {"complex wave speed": (speeds[np.abs(shares).argmax() % 2], 622.857 + 113.443j)}


def pressure_pulse(dt=5e-5, across=5, along=40, scheme="bdf2"):
    mesh, t = quarter_tube(0.5, 5, across, along, 0.6), fd.Constant(0.0)
    pulse = fd.conditional(t < 0.006, 1.3e4 * fd.sin(np.pi * t / 0.006) ** 2, 0)
    fluid = ps.Stokes(mesh, 0.03, [ps.Pressure("inlet", pulse), ps.Pressure("outlet", 0), *mirrors()], density=1)
    supports = [ps.Clamped(["inlet", "outlet"]), *mirrors()]
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    wall = ps.NaghdiShell(surface, 0.05, ps.Elastic(3e6, 0.3, density=1.2), bcs=supports)
    outward, rows = np.array([0.6, 0.8, 0]), []

    def record(state):
        rows.append([state.probe("displacement", (0.3, 0.4, 2.5)) @ outward, -4 * state.flux("inlet")])

    ps.TimeStepper(ps.FluidShell(fluid, wall), dt, t, scheme=scheme).run(0.012, callback=record)
    (bulge_step, bulge), (inflow_step, inflow) = map(vertex, np.array(rows).T)
    return {
        "greatest bulge": (bulge, 0.01794),
        "time of the bulge": (dt * (1 + bulge_step), 0.0106),
        "greatest inflow": (inflow, 26.32),
        "time of the inflow": (dt * (1 + inflow_step), 0.0034),
    }


def prestressed_tube(shell_type=ps.NaghdiShell, stiffening=3.0):
    """A slice of a long tube, in plane strain."""
    surface = ps.Midsurface.from_boundary(quarter_tube(1, 0.4, 8, 2), "wall")
    (x, y, _), e, material = surface.x, 0.01, ps.Elastic(1e6, 0.3)
    pressure = stiffening * 3 * 1e6 * e**3 / (12 * (1 - 0.3**2))
    supports, deflections = [*mirrors(), ps.Symmetry(["inlet", "outlet"], (0, 0, 1))], []
    for prestress in (None, pressure):
        load = (prestress or 0) + 1e-3 * (x**2 - y**2)
        shell = shell_type(surface, e, material, pressure=load, bcs=supports, prestress=prestress)
        deflections.append(ps.StaticSolver(shell).solve().probe("displacement", (1, 0, 0.2))[0])
    return {"stiffening": (deflections[0] / deflections[1], 1 + stiffening)}


def carotid(inflow, steps=110, across=3, along=30, scheme="bdf2"):
    """Boileau et al. (2015). `inflow` is their table, which this project does not hold."""
    mesh, t = quarter_tube(3e-3, 0.126, across, along, 0.6), fd.Constant(0.0)
    bcs = [
        ps.FlowRate("inlet", ps.read_waveform(inflow, time=t, scale=1 / 4), "womersley"),
        ps.Windkessel("outlet", 4 * 2.4875e8, 1.7529e-10 / 4, 4 * 1.8697e9),
    ]
    fluid = ps.NavierStokes(mesh, 4e-3, density=1060, bcs=bcs + mirrors())
    supports = [ps.Clamped(["inlet", "outlet"]), *mirrors()]
    surface, material = ps.Midsurface.from_boundary(mesh, "wall"), ps.Elastic(7e5, 0.5, density=1000)
    wall = ps.NaghdiShell(surface, 3e-4, material, bcs=supports, prestress=10.91e3)
    stepper, rows = ps.TimeStepper(ps.FluidShell(fluid, wall), 1.1 / steps, t, scheme=scheme, period=1.1), []

    def record(state):
        swelling = state.probe("displacement", (1.8e-3, 2.4e-3, 0.063)) @ (0.6, 0.8, 0)
        rows.append([float(state.probe("pressure", (0, 0, 0.063))), swelling])

    stepper.run_until_periodic(callback=record)
    pressure, swelling = np.array(rows[-steps:]).T
    PETSc.Sys.Print(f"Periodic after {stepper.steps // steps} beats, with {stepper.setups} set-ups")
    return {
        "least pressure": (pressure.min(), 10.91e3),
        "greatest pressure": (pressure.max(), 16.61e3),
        "swing of the radius": (np.ptp(swelling), 0.184e-3),
    }


CASES = [cylinder_2d_1, cylinder_2d_2, cylinder_3d_1z, elastic_tube, pressure_pulse, prestressed_tube]


def main():
    cases = {case.__name__: case for case in CASES}
    parser = parser_for(__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(cases)}; all by default")
    parser.add_argument("--carotid-inflow", help="the table of Boileau et al., in s and m³/s, to run their carotid")
    parser.add_argument("--scheme", default="bdf2", choices=["bdf2", "projection"], help="of the cases in time")
    args = parse(parser)
    if args.carotid_inflow:
        cases["carotid"] = partial(carotid, args.carotid_inflow)
    for name in args.cases or cases:
        options = {"scheme": args.scheme} if "scheme" in inspect.signature(cases[name]).parameters else {}
        began, figures = time.monotonic(), cases[name](**options)
        for figure, (ours, reference) in figures.items():
            error = abs(ours / reference - 1)
            PETSc.Sys.Print(f"| {name} | {figure} | {ours:.5g} | {reference:.5g} | {error:.2%} |")
        PETSc.Sys.Print(f"{name} took {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main()
