"""Cross-flow filtration in one hollow fibre, in SI units: its flux against the pressure, and against time.

The wall is a thin skin on an open support. Albumin polarises at it, and its osmotic pressure limits the flux. Then a
colloid builds a cake, until the shear removes as much as arrives. A thin wedge stands for the whole fibre.
"""

from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.meshing import FibreWedge, layers

RADIUS, LENGTH, WATER, BAR = 4e-4, 0.3, 1e-3, 1e5
OSMOSIS = np.polynomial.Polynomial([0, 36.5, 0.336, 1.09e-3])
"""Albumin's, in Pa, by its kg/m³."""


def fibre(mesh, wedge, speed, pressure):
    mirrors = [ps.Symmetry(name, normal) for name, normal in wedge.planes.items()]
    ends = [ps.FlowRate("inlet", speed * np.pi * RADIUS**2 / wedge.copies), ps.Pressure("outlet", pressure)]
    surface, supports = ps.Midsurface.from_boundary(mesh, "wall"), [*mirrors, ps.Clamped(["inlet", "outlet"])]
    shell = ps.NaghdiShell(surface, [1e-6, 1e-4], [ps.Elastic(2e9, 0.35), ps.Elastic(4e8, 0.3)], bcs=supports, degree=3)
    pores = [ps.Pores(0.9, 1e-9, permeability, WATER) for permeability in (3e-19, 4e-16)]
    wall = ps.BiotShell(shell, pores, outer=ps.Drained(), thickness_degree=2)
    return ps.FluidShell(ps.Stokes(mesh, WATER, ends + mirrors), wall)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--speed", type=float, default=0.5, help="of the cross-flow, in m/s")
    parser.add_argument("--along", type=int, default=16, help="cells along the fibre")
    parser.add_argument("--bars", type=float, nargs="+", default=[0.1, 0.3, 0.6, 1, 2, 3], help="at the outlet")
    parser.add_argument("--minutes", type=float, default=40, help="of fouling, at the last pressure")
    parser.add_argument("--output", type=Path, default=Path("results/fouling_fibre"), help="folder for the files")
    arguments = parse(parser, argv)
    arguments.output.mkdir(parents=True, exist_ok=True)
    stations = LENGTH * (1 - np.cos(np.linspace(0, np.pi, arguments.along + 1))) / 2
    wedge, pressure = FibreWedge(stations, RADIUS, inside=layers(1e-3, 0.3, 1.2), size=0.25), fd.Constant(BAR)
    flow = fibre(ps.read_mesh(wedge.write(arguments.output / "wedge.msh")), wedge, arguments.speed, pressure)

    def litres_an_hour(state):
        """Through a square metre."""
        return wedge.copies * state.seepage("outer") / (2 * np.pi * RADIUS * LENGTH) * 3.6e6

    albumin = ps.Solute(flow, 6e-11, reflection=[1, 0], bcs=[ps.Concentration("inlet", 10.0)], osmosis=OSMOSIS)
    solvers, sweep, history = [ps.StaticSolver(model) for model in (flow, albumin)], [], []
    for bars in arguments.bars:
        pressure.assign(bars * BAR)
        clean, polarised = (solver.solve() for solver in solvers)
        sweep.append([polarised.transmembrane_pressure / BAR, litres_an_hour(clean), litres_an_hour(polarised)])
        PETSc.Sys.Print("At {:.2f} bar: {:.1f} L/(m² h) of water, and {:.1f} with albumin".format(*sweep[-1]))

    bcs = [ps.Concentration("inlet", 1.0), ps.Cake("inner", resistance=2e11, erosion=3e-5)]
    colloid = ps.Solute(flow, 1e-9, reflection=[1, 0], bcs=bcs, initial={"inner": 1.0})
    stepper = ps.TimeStepper(colloid, 60.0, scheme="bdf2")
    stepper.run(60 * arguments.minutes, callback=lambda state: history.append([state.time / 60, litres_an_hour(state)]))
    PETSc.Sys.Print(
        f"With the cake: {history[-1][1]:.1f}, after {stepper.steps} steps and {stepper.setups} factorisations"
    )

    sweep, history = np.array(sweep), np.array(history)
    if flow.comm.rank == 0:
        left, right = (figure := Figure(figsize=(10, 4), layout="constrained")).subplots(1, 2, sharey=True)
        left.plot(sweep[:, 0], sweep[:, 1:], "o-", label=["water", "albumin, 10 g/L"])
        left.set(xlabel="transmembrane pressure, bar", ylabel="flux, L/(m² h)", xlim=0, ylim=0)
        left.legend()
        right.plot(*history.T, color="C2")
        right.set(xlabel="minutes", xlim=0, title=f"A colloid fouls it, at {arguments.bars[-1]:g} bar")
        figure.savefig(arguments.output / "fouling_fibre.png", dpi=90)
    return sweep, history


if __name__ == "__main__":
    main()
