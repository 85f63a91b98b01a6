"""The cost of a heartbeat on a moving domain, over that on a fixed one, and how far their results differ. One rank.

    scripts/run python benchmarks/moving_heartbeat.py [--size 0.3] [--steps 200] [--young 2e5 ...] [--scheme bdf2]

The vessel is a tube with four layers of prisms. Times are processor seconds for the whole beat, set-ups included, with
the kernels compiled.
"""

import tempfile
import time

import firedrake as fd
import numpy as np
from vessel_cases import RADIUS, VISCOSITY, mesh_file

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

DENSITY = 1060.0


def vessel(mesh, t, young, wall, moving):
    inflow = np.pi * RADIUS**2 * 0.3 * fd.sin(np.pi * t) ** 4
    bcs = [ps.FlowRate("inlet", inflow), ps.Windkessel("outlet", 1e7, 1e-9, 1e8)]
    surface, material = ps.Midsurface.from_boundary(mesh, "wall"), ps.Elastic(young, 0.3, density=DENSITY)
    shell = ps.NaghdiShell(surface, RADIUS / 10, material, bcs=[ps.Clamped("on_boundary")])
    if wall == "porous":
        shell = ps.BiotShell(shell, ps.Pores(0.8, 1e-8, 1e-16, VISCOSITY), outer=ps.Drained())
    return ps.FluidShell(ps.NavierStokes(mesh, VISCOSITY, bcs, density=DENSITY), shell, moving=moving)


def beat(mesh, args, young, moving, steps):
    """Its seconds, Krylov steps and set-ups; the peaks of strain and pressure drop, and the mean TAWSS."""
    t, start, rows = fd.Constant(0.0), time.process_time(), []
    model = vessel(mesh, t, young, args.wall, moving)
    stepper = ps.TimeStepper(model, 1 / args.steps, t, scheme=args.scheme, solver_parameters=args.preset)
    for _ in range(steps):
        state = stepper.step()
        strain = state.probe("displacement", (RADIUS, 0, 2 * RADIUS))[0] / RADIUS
        drop = state.mean_pressure("inlet") - state.mean_pressure("outlet")
        rows.append([state.iterations, strain, drop, state.mean("wall_shear_stress")[2] if args.shear else 0])
    iterations, strain, drop, shear = np.transpose(rows)
    return time.process_time() - start, iterations.sum(), stepper.setups, strain.max(), drop.max(), abs(shear).mean()


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--size", type=float, default=0.3, help="of the cells, over the radius")
    parser.add_argument("--steps", type=int, default=200, help="in the beat")
    parser.add_argument("--young", type=float, nargs="+", default=[2e5], help="Pa")
    parser.add_argument("--wall", choices=["dry", "porous"], default="porous")
    parser.add_argument("--scheme", default="projection")
    parser.add_argument("--preset")
    parser.add_argument("--shear", action="store_true", help="also find the wall shear stress in each step")
    args = parse(parser)
    with tempfile.TemporaryDirectory() as folder:
        mesh = ps.read_mesh(mesh_file(folder, "layered tube", args.size))
    for moving in (False, True):
        beat(mesh, args, args.young[0], moving, 3)
    print(
        "| E | Domain | Seconds | Krylov steps | Set-ups | Peak strain | Peak drop | Mean shear |\n"
        + "| --- " * 8
        + "|"
    )
    for young in args.young:
        rows = {name: np.array(beat(mesh, args, young, name == "moving", args.steps)) for name in ("fixed", "moving")}
        rows["ratio"] = np.divide(rows["moving"], rows["fixed"], out=np.zeros(6), where=rows["fixed"] != 0)
        for name, row in rows.items():
            print(f"| {young:g} | {name} | " + " | ".join(f"{value:.4g}" for value in row) + " |", flush=True)


if __name__ == "__main__":
    main()
