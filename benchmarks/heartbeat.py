"""The cost of a step of blood flow, over that of a plain pressure correction on the same elements. One rank.

    scripts/run python benchmarks/heartbeat.py [--size 0.25] [--steps 40] [--schemes projection bdf2]

The vessel is a tube with four layers of prisms. Times are processor seconds, and leave out the first three steps.
"""

import tempfile
import time

import firedrake as fd
import numpy as np
from inertial_steps import DENSITY, Vessel
from plain_projection import PlainProjection
from vessel_cases import RADIUS, VISCOSITY, mesh_file

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

DT = 0.005


def inflow(t):
    """Its peak has a Reynolds number of 900."""
    return np.pi * RADIUS**2 * 0.3 * np.sin(2 * np.pi * t) ** 2


def seconds_a_step(advance, steps):
    clock = []
    for step in range(1, steps + 1):
        advance(inflow(step * DT))
        clock.append(time.process_time())
    return np.diff(clock[2:]).mean()


def of_the_baseline(path, steps):
    mesh = ps.read_mesh(path)
    bcs = [ps.FlowRate("inlet", 1), ps.NoSlip("wall"), ps.Pressure("outlet", 0)]
    profile = ps.StaticSolver(ps.Stokes(mesh, 1, bcs)).solve().velocity
    plain = PlainProjection(mesh, DENSITY, VISCOSITY, DT, profile)
    seconds, pressure = seconds_a_step(plain.step, steps), fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    pressure.dat.data_wo[:] = plain.pressure
    inlet = fd.ds(ps.facet_ids(mesh, "inlet"), domain=mesh)
    return seconds, fd.assemble(pressure * inlet) / fd.assemble(1 * inlet)


def of_a_scheme(path, size, wall, scheme, steps):
    vessel = Vessel(path, "tube", size, wall)
    stepper = ps.TimeStepper(vessel.model(ps.NavierStokes), DT, scheme=scheme)
    stepper.plan(steps * DT)

    def advance(flow):
        vessel.inflow.assign(flow)
        stepper.step()

    seconds, state = seconds_a_step(advance, steps), stepper.state
    return state.unknowns, seconds, state.mean_pressure("inlet") - state.mean_pressure("outlet")


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--size", type=float, default=0.25, help="of the cells, over the radius")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--schemes", nargs="+", default=["projection", "bdf2"])
    args = parse(parser)
    with tempfile.TemporaryDirectory() as folder:
        path = mesh_file(folder, "layered tube", args.size)
        baseline, drop = of_the_baseline(path, args.steps)
        print("| Scheme | Wall | Unknowns | Seconds | Over the baseline | Last pressure drop |\n" + "| --- " * 6 + "|")
        print(f"| baseline | rigid | | {baseline:.3f} | 1 | {drop:.4g} |", flush=True)
        for scheme in args.schemes:
            for wall in ("rigid", "dry", "porous"):
                unknowns, seconds, drop = of_a_scheme(path, args.size, wall, scheme, args.steps)
                row = f"{unknowns} | {seconds:.3f} | {seconds / baseline:.2f} | {drop:.4g}"
                print(f"| {scheme} | {wall} | {row} |", flush=True)


if __name__ == "__main__":
    main()
