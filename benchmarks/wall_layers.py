"""What a wall of three layers costs, beside one of a single layer.

scripts/run python benchmarks/wall_layers.py [--size 0.3]
"""

import argparse
import tempfile
import time
from functools import partial

import firedrake as fd
import numpy as np
from vessel_cases import RADIUS, VISCOSITY, mesh_file

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse

LATER, REPEATS = 10, 2
LAYERS = {1: ([0.1], [1e6], [1e-18]), 3: ([0.005, 0.06, 0.035], [3e5, 1e6, 2e6], [2e-16, 2e-18, 1e-17])}


def seconds(mesh, kind, options, count):
    """For assembly and the first step, and for a later step."""
    t, surface, began = fd.Constant(0), ps.Midsurface.from_boundary(mesh, "wall"), time.process_time()
    shares, moduli, permeabilities = LAYERS[count]
    pulse = 10 * fd.exp(-((surface.x[2] / fd.Constant(RADIUS) - 10 * t) ** 2))
    materials, bcs = [ps.Elastic(young, 0.3) for young in moduli], [ps.Clamped("on_boundary")]
    model = ps.NaghdiShell(surface, RADIUS * np.array(shares), materials, pressure=pulse, bcs=bcs)
    if kind != "Dry shell":
        model = ps.BiotShell(model, [ps.Pores(0.8, 1e-8, own, VISCOSITY) for own in permeabilities], outer=ps.Drained())
    if kind == "Vessel":
        bcs = [ps.FlowRate("inlet", inflow=1e-6), ps.Pressure("outlet", 10)]
        fluid = partial(ps.NavierStokes, density=1060) if "scheme" in options else ps.Stokes
        model = ps.FluidShell(fluid(mesh, VISCOSITY, bcs), model)
    stepper = ps.TimeStepper(model, 0.01, t, **options)
    stepper.run(0.02)
    first = time.process_time()
    stepper.run(0.01 * (2 + LATER))
    return first - began, (time.process_time() - first) / LATER


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=float, default=0.3, help="of the cells, in radii")
    with tempfile.TemporaryDirectory() as folder:
        mesh = ps.read_mesh(mesh_file(folder, "tube", parse(parser).size))
    print("| Model | Method | Set-up and two steps | Later steps |\n" + "| --- " * 4 + "|")
    for kind, options in [
        ("Dry shell", {"solver_parameters": "direct"}),
        ("Porous shell", {"solver_parameters": "direct"}),
        ("Vessel", {"solver_parameters": "direct"}),
        ("Vessel", {"solver_parameters": "iterative"}),
        ("Vessel", {"scheme": "projection"}),
    ]:
        runs = [[seconds(mesh, kind, options, count) for count in (3, 1)] for _ in range(REPEATS)]
        first, later = np.divide(*np.min(runs, axis=0))
        print(f"| {kind} | {next(iter(options.values()))} | {first:.2f} | {later:.2f} |", flush=True)


if __name__ == "__main__":
    main()
