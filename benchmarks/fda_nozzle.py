"""The FDA's nozzle with a sudden expansion, at a Reynolds number of 500 in its throat, meshed from a surface.

scripts/run python benchmarks/fda_nozzle.py [--size 0.8]

The measured speeds are from the data set SE_exp_0500 of OSEL-DAM/CFD-and-Blood-Damage-Benchmarks.
"""

import argparse
import tempfile
import time
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
from mpi4py import MPI

import firedrake_poroshell as ps

PROFILE = [(6, -66), (6, -62.685), (2, -40), (2, 0), (6, 0), (6, 92)]  # Radius and z, in mm
STATIONS = np.array([-20, -8, 0, 8, 16, 24, 32, 60, 80])
MEASURED = np.array([0.680, 0.733, 0.728, 0.726, 0.703, 0.667, 0.638, 0.537, 0.459])
DEVIATIONS = np.array([0.023, 0.030, 0.022, 0.019, 0.022, 0.011, 0.011, 0.057, 0.041])


def write_surface(path, around=128):
    angles = np.linspace(0, 2 * np.pi, around, endpoint=False)
    points = [(r * np.cos(angle), r * np.sin(angle), z) for r, z in PROFILE for angle in angles]
    i = np.arange(len(points)).reshape(-1, around)
    j = np.roll(i, -1, axis=1)
    halves = [np.stack(half, axis=2).reshape(-1, 3) for half in [(i[:-1], j[:-1], j[1:]), (i[:-1], j[1:], i[1:])]]
    meshio.write(path, meshio.Mesh(points, [("triangle", np.vstack(halves))]))


def solve(size):
    """`size` is that of the cells in the throat, in mm. In the wide pipes they are 1.6 times as large."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(MPI.COMM_WORLD.bcast(folder)) / "nozzle.stl"
        if MPI.COMM_WORLD.rank == 0:
            write_surface(path)
        mesh = ps.mesh_vessel(path, size=lambda r: size * (0.7e-3 + 0.15 * r), layers=0, scale=1e-3)
    # The two ends are equally large, so the lower one comes first.
    bcs = [ps.FlowRate("cap_1", 5.20624e-6), ps.Pressure("cap_2", 0), ps.NoSlip("wall")]
    viscosity = fd.Constant(1.0)
    solver = ps.StaticSolver(ps.NavierStokes(mesh, viscosity, bcs, density=1056), solver_parameters={"snes_rtol": 1e-3})
    # The solver would find such steps itself, but only after some that fail.
    for factor in (10, 5, 3, 2, 1.4, 1):
        viscosity.assign(factor * 0.0035)
        state = solver.solve()
    return state, np.array([state.probe("velocity", (0, 0, 1e-3 * z))[2] for z in STATIONS])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=0.8)
    state, speeds = solve(parser.parse_args().size)
    if MPI.COMM_WORLD.rank == 0:
        print("z, mm  computed  measured  deviations")
        for row in zip(STATIONS, speeds, MEASURED, (speeds - MEASURED) / DEVIATIONS, strict=True):
            print("{:5d} {:9.3f} {:9.3f} {:+11.1f}".format(*row))
        print(f"{state.unknowns} unknowns, {time.process_time():.0f} s")
