"""The cost of a solute's transport beside that of its flow, in a porous tube, under the iterative presets.

    scripts/run python benchmarks/transport.py     a few minutes

Times are processor times with the set-up, after a small run has compiled the kernels.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from solvers import table

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes

PECLETS = (1.0, 1e3, 1e6)


def timed(model):
    start = time.process_time()
    state = ps.StaticSolver(model, solver_parameters="iterative").solve()
    return state, time.process_time() - start


def row(path):
    """The radius and the mean speed are 1."""
    mesh = ps.read_mesh(path)
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    shell = ps.NaghdiShell(surface, 0.05, ps.Elastic(1e7, 0.3), bcs=[ps.Clamped("on_boundary")])
    wall = ps.BiotShell(shell, ps.Pores(0.8, 1e-5, 1e-7, 1.0), outer=ps.Drained())
    fluid = ps.Stokes(mesh, 1.0, [ps.FlowRate("inlet", np.pi), ps.Pressure("outlet", 100.0)])
    flow, flow_time = timed(ps.FluidShell(fluid, wall))
    cells = [flow.unknowns, flow_time]
    for peclet in PECLETS:
        state, seconds = timed(ps.Solute(flow, 1 / peclet, 0.1 / peclet, 0.5, [ps.Concentration("inlet", 1.0)]))
        cells += [state.iterations, seconds / flow_time]
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sizes", type=float, nargs="+", default=[0.2, 0.13, 0.09], help="in radii")
    sizes = parser.parse_args().sizes
    warnings.filterwarnings("ignore", "The mesh cannot resolve")
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            row(vessel_meshes.write(Path(folder) / "tube.msh", vessel_meshes.tube(), size)) for size in (0.6, *sizes)
        ][1:]
    headings = [heading for peclet in PECLETS for heading in (f"Péclet {peclet:g}: steps", "Share of the flow's time")]
    table("A steady solute", ["The flow's unknowns", "Seconds", *headings], rows)


if __name__ == "__main__":
    main()
