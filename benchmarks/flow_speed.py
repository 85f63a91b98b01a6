"""Navier–Stokes beside NGSolve, and a moving wall beside a rigid one. These are parts of solvers.py.

Each code climbs a ladder of meshes, and counts with the quickest rung that meets the error, as any next one does too.
Times are processor times on one core, with kernels compiled, and leave out the meshing.
"""

import json
import subprocess
import time
from pathlib import Path

import firedrake as fd
import numpy as np
from blood_flow import channel_flow
from flow_meshes import cylinder_in_channel
from inertial_steps import Vessel
from vessel_cases import RADIUS

import firedrake_poroshell as ps

DRAG = 6.185333


def quickest(ladders, allowed):
    rungs = [
        r for ladder in ladders for i, r in enumerate(ladder) if max(x["error"] for x in ladder[i : i + 2]) < allowed
    ]
    return min(rungs, key=lambda rung: rung["seconds"])


def compared(ours, theirs, allowed):
    best = {name: quickest(ladders, allowed) for name, ladders in (ours, theirs)}
    rows = [[name, r["setting"], r["unknowns"], f"{r['error']:.2%}", r["seconds"]] for name, r in best.items()]
    return [[*row, rows[1][-1] / row[-1]] for row in rows]


def our_drag(mesh):
    start = time.process_time()
    state = ps.StaticSolver(channel_flow(mesh, fd.Constant(0.45))).solve()
    value = 2 * state.force("cylinder")[0] / (0.2**2 * 0.041 / 2)
    return {"value": value, "unknowns": state.unknowns, "seconds": time.process_time() - start, "setting": "P2"}


def export(mesh, path):
    """The flat cells, and the triangles of each named face."""
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    cells, faces = space.cell_node_map().values, {}
    owners, sides = mesh.exterior_facets.facet_cell.ravel(), mesh.exterior_facets.local_facet_dat.data_ro.ravel()
    triangles = cells[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]][owners, sides]
    for name in ("inlet", "outlet", "wall", "mirror", "cylinder"):
        faces[name] = triangles[mesh.exterior_facets.subset(ps.facet_ids(mesh, name)).indices]
    np.savez(path, points=fd.Function(space).interpolate(mesh.coordinates).dat.data_ro, cells=cells, **faces)
    return path


def drag_beside_ngsolve(python, folder):
    """Both codes get the same meshes. On Netgen's own, NGSolve needs far more unknowns."""
    sizes = [(0.06, 0.2, 1), (0.05, 0.15, 2), (0.035, 0.12, 2), (0.025, 0.1, 2), (0.018, 0.07, 3)]
    meshes = [cylinder_in_channel(3, *size) for size in sizes]
    paths = [export(mesh, Path(folder) / f"duct-{i}.npz") for i, mesh in enumerate(meshes)]
    command = [python, Path(__file__).with_name("flow_ngsolve.py"), *paths]
    theirs = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])
    our_drag(meshes[0])
    ours = [[our_drag(mesh) for mesh in meshes]]
    for rung in (rung for ladder in ours + theirs for rung in ladder):
        rung["error"] = abs(rung["value"] / DRAG - 1)
    return compared(("This package", ours), ("NGSolve", theirs), 0.01)


def beside_peers(folder, ngsolve):
    """No rows if NGSolve is not installed."""
    has_ngsolve = not subprocess.run([ngsolve, "-c", "import ngsolve"], capture_output=True, check=False).returncode
    return [["Drag to 1%", *row] for row in (drag_beside_ngsolve(ngsolve, folder) if has_ngsolve else [])]


def heartbeat(path, size, wall, solver, steps):
    """The unknowns, the mean Krylov steps and the seconds of the first steps of a beat of 80."""
    vessel, t, counts = Vessel(path, "tube", size, wall), fd.Constant(0.0), []
    vessel.inflow = np.pi * RADIUS**2 * (0.15 * fd.sin(fd.pi * t) ** 2 + 0.15 * fd.sin(2 * fd.pi * t) ** 2)
    model, start = vessel.model(ps.NavierStokes), time.process_time()
    stepper = ps.TimeStepper(model, 1 / 80, t, scheme="bdf2", solver_parameters=solver)
    state = stepper.run(steps / 80, callback=lambda state: counts.append(state.iterations))
    return {"unknowns": state.unknowns, "steps": np.mean(counts), "seconds": time.process_time() - start}
