"""What the default's layer modes cost, beside Legendre's modes of the same degree alone.

scripts/run python benchmarks/layer_modes.py [--size 0.2]
"""

import argparse
import tempfile
import time
import warnings

import firedrake as fd
import numpy as np
from vessel_cases import RADIUS, VISCOSITY, mesh_file

import firedrake_poroshell as ps

LATER, REPEATS = 10, 3


def seconds(mesh, has_fluid, solver, along, degree):
    """For assembly and the first step, and for a later step under a pulse that runs along the wall."""
    t, surface = fd.Constant(0), ps.Midsurface.from_boundary(mesh, "wall")
    began = time.process_time()
    pulse = 10 * fd.exp(-((surface.x[2] / fd.Constant(RADIUS) - 10 * t) ** 2))
    shell = ps.NaghdiShell(surface, RADIUS / 20, ps.Elastic(1e6, 0.3), pressure=pulse, bcs=[ps.Clamped("on_boundary")])
    pores = ps.Pores(0.8, 1e-8, along * 1e-16, VISCOSITY, normal_permeability=1e-16)
    model = ps.BiotShell(shell, pores, outer=ps.Drained(), thickness_degree=degree)
    if has_fluid:
        bcs = [ps.FlowRate("inlet", inflow=1e-6), ps.Pressure("outlet", 10)]
        model = ps.StokesBiotShell(ps.Stokes(mesh, VISCOSITY, bcs), model)
    stepper = ps.TimeStepper(model, 0.01, t, solver_parameters=solver)
    stepper.step()
    first = time.process_time()
    stepper.run(0.01 * (1 + LATER))
    return first - began, (time.process_time() - first) / LATER


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=float, default=0.2, help="of the cells, in radii")
    with tempfile.TemporaryDirectory() as folder:
        mesh = ps.read_mesh(mesh_file(folder, "tube", parser.parse_args().size))
    print("| Model | Solver | Set-up and first step | Later steps |\n" + "| --- " * 4 + "|")
    for name, has_fluid, solver, along in [
        ("Vessel", True, "direct", 1),
        ("Vessel", True, "iterative", 1),
        ("Its wall alone", False, "direct", 1),
        ("Vessel, κ = 100 κ_n", True, "direct", 100),
    ]:
        runs = [[seconds(mesh, has_fluid, solver, along, degree) for degree in (None, 3)] for _ in range(REPEATS)]
        first, later = np.divide(*np.min(runs, axis=0))
        print(f"| {name} | {solver} | {first:.2f} | {later:.2f} |", flush=True)


if __name__ == "__main__":
    # The baseline does not resolve the layers, and says so.
    warnings.filterwarnings("ignore", "A step of")
    main()
