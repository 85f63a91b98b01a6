"""A beat in a bend: the time to 2% in TAWSS, beside OpenFOAM's pimpleFoam. It needs Debian's openfoam.

    scripts/run python benchmarks/bend.py

Each code climbs a ladder of meshes and steps, and counts with its quickest run that meets the error. The reference is
this package on a finer mesh, which OpenFOAM's finest meets to about 1%. Times are processor seconds on one core,
with kernels compiled, and leave out the meshing.
"""

import time
from itertools import product

import bend_openfoam
import firedrake as fd
import gmsh
import numpy as np
from bend_case import DENSITY, LENGTH, PERIOD, RADIUS, VISCOSITY, bent, error, mean_speed, sampled, straightened
from flow_meshes import meshed, name_faces

import firedrake_poroshell as ps


def half_bend(across, along, order):
    """Split prisms, with `across` on a radius. Those at the wall are a third as thick."""

    def name_of(x, y, z):
        return "inlet" if z < 1e-6 else "outlet" if z > LENGTH - 1e-6 else "mirror" if y < 1e-6 else "wall"

    def build(occ):
        section, _ = occ.intersect([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(-2, 0, 0, 4, 2))])
        occ.extrude(section, 0, 0, LENGTH, numElements=[along])
        name_faces(occ, 3, name_of)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 1 / across)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / across)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        tags, points, _ = gmsh.model.mesh.getNodes()
        points = points.reshape(-1, 3)
        points[:, :2] *= 1 + 0.4 * (1 - (points[:, :2] ** 2).sum(axis=1, keepdims=True))
        for tag, point in zip(tags, bent(points), strict=True):
            gmsh.model.mesh.setNode(tag, point, [])

    return meshed(build)


def ours(across, along, order, steps):
    mesh, start = half_bend(across, along, order), time.process_time()
    inflow = ps.FlowRate("inlet", lambda t: np.pi * RADIUS**2 / 2 * mean_speed(t))
    bcs = [inflow, ps.Pressure("outlet", 0), ps.NoSlip("wall"), ps.Symmetry("mirror", (0, 1, 0))]
    fluid = ps.NavierStokes(mesh, VISCOSITY, bcs, density=DENSITY)
    state = ps.TimeStepper(fluid, PERIOD / steps, scheme="projection", period=PERIOD).run(PERIOD)
    tawss, seconds = state.tawss, time.process_time() - start
    wall = tawss.function_space().mesh()
    points = fd.Function(fd.VectorFunctionSpace(wall, "CG", 1)).interpolate(wall.coordinates).dat.data_ro
    return sampled(straightened(points), tawss.dat.data_ro), state.unknowns, seconds


def quickest(name, run, settings, reference):
    met = []
    for setting in settings:
        tawss, size, seconds = run(*setting)
        print(f"| {name} | {setting} | {size} | {error(tawss, reference):.2%} | {seconds:.2f} |", flush=True)
        met += [seconds] * bool(error(tawss, reference) < 0.02)
    return min(met, default=np.inf)


def main():
    ours(2, 6, 2, 60)
    reference = ours(7, 40, 2, 200)[0]
    print("| Code | Cells across, along; order or correctors; steps | Unknowns or cells | Error | Seconds |")
    print("| --- " * 5 + "|")
    ladder = product([(3, 24), (4, 20), (4, 24)], [2], [60, 75])
    here = quickest("This package", ours, [(*cells, *rest) for cells, *rest in ladder], reference)
    ladder = [*product([(12, 24), (12, 36), (12, 48), (15, 36)], [1, 2], [100, 150]), ((18, 36), 1, 200)]
    there = quickest("pimpleFoam", bend_openfoam.tawss, [(*cells, *rest) for cells, *rest in ladder], reference)
    print(f"This package takes {here:.2f} s, and pimpleFoam {there:.2f} s: {there / here:.2f} times as long.")


if __name__ == "__main__":
    main()
