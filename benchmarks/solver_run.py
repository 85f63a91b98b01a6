"""One measurement for solvers.py, in a process of its own so that its peak memory is its own. Prints JSON."""

import json
import os
import resource
import time
import warnings

import firedrake as fd
import flow_speed
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from solid_iterations import typical_step
from traffic import traffic
from vessel_cases import ARTERY, RADIUS, Case, differences, mesh_file, sample

import firedrake_poroshell as ps


def timed(action, clock):
    fd.COMM_WORLD.barrier()
    start = clock()
    result = action()
    fd.COMM_WORLD.barrier()
    return result, clock() - start


def cost(case, solver, later=0, clock="process_time", fields=None, has_traffic=False):
    """Assembly, the first step's set-up and solve, and then some steps under a pulse that runs along the wall.

    Args:
        fields: A file for the last state, from which the caller finds each field's error.
    """
    t, clock, model = fd.Constant(0), getattr(time, clock), case.model
    pulse = 10 * fd.exp(-((model.surface.x[2] / fd.Constant(RADIUS) - 10 * t) ** 2))
    model.loads["displacement"] += pulse * fd.dot(model.surface.normal, model.test["displacement"]) * model.shell.dx
    stepper, assembly = timed(lambda: case.stepper(ARTERY, solver, t), clock)
    state, first = timed(stepper.step, clock)
    result = {"unknowns": state.unknowns, "steps": state.iterations, "assembly": assembly, "first": first}
    for _ in range(later):
        state, seconds = timed(stepper.step, clock)
        result.setdefault("later", []).append(seconds)
        result.setdefault("later steps", []).append(state.iterations)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    result["memory"] = fd.COMM_WORLD.allreduce(peak, op=MPI.SUM)
    if fields:
        np.savez(fields, **{name: state[name].dat.data_ro for name in model.spaces})
    return result | (traffic(stepper) if has_traffic else {})


def box(case, samples, seed, solver="iterative"):
    random, rows = np.random.default_rng(seed), []
    for _ in range(samples):
        parameters = sample(random)
        state, exact = (case.stepper(parameters, preset).step() for preset in (solver, "direct"))
        rows.append(
            {"unknowns": state.unknowns, "steps": state.iterations, "error": max(differences(state, exact).values())}
        )
    return rows


def on_ranks(case, solver, repeats):
    """The first step, the shares of the ranks, and then the work of so many more Krylov steps."""
    stepper, comm = case.stepper(ARTERY, solver), fd.COMM_WORLD
    state, matrix = stepper.step(), stepper.ksp.getOperators()[0]
    x, y = matrix.createVecs()
    x.set(1)
    for _ in range(repeats):
        stepper.ksp.pc.apply(x, y)
        matrix.mult(y, x)
        x.normalize()
    shares = np.array(comm.allgather([x.local_size, case.model.mesh.cell_set.size]))
    return {"unknowns": state.unknowns, "steps": state.iterations, "shares": list(shares.max(0) / shares.mean(0))}


def measured(folder, task, shape, size, density=None, thickness_degree=3, **arguments):
    if task == "solid":
        return typical_step(shape, size, **arguments)
    if task == "peers":
        return flow_speed.beside_peers(folder, **arguments)
    path = mesh_file(folder, shape, size)
    if task == "heartbeat":
        return flow_speed.heartbeat(path, size, **arguments)
    tasks = {"cost": cost, "box": box, "ranks": on_ranks}
    return None if task == "mesh" else tasks[task](Case(path, shape, thickness_degree, density), **arguments)


if __name__ == "__main__":
    # The solver is measured far outside the range of any real wall.
    warnings.simplefilter("ignore", ps.LinearRangeWarning)
    warnings.simplefilter("ignore", ps.ResolutionWarning)
    PETSc.Sys.Print(json.dumps(measured(**json.loads(os.environ["SOLVER_RUN"]))))
