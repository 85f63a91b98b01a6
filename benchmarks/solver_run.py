"""One measurement for solvers.py, in a process of its own so that its peak memory is its own. Prints JSON."""

import json
import os
import resource
import time

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from vessel_cases import ARTERY, RADIUS, Case, differences, mesh_file, sample


def timed(action, clock):
    fd.COMM_WORLD.barrier()
    start = clock()
    result = action()
    fd.COMM_WORLD.barrier()
    return result, clock() - start


def cost(case, solver, later=0, clock="process_time"):
    """Assembly, the first step's set-up and solve, and then some steps under a pulse that runs along the wall."""
    t, clock, model = fd.Constant(0), getattr(time, clock), case.model
    pulse = 10 * fd.exp(-((model.surface.x[2] / fd.Constant(RADIUS) - 10 * t) ** 2))
    model.loads["displacement"] += pulse * fd.dot(model.surface.normal, model.test["displacement"]) * model.shell.dx
    stepper, assembly = timed(lambda: case.stepper(ARTERY, solver, t), clock)
    state, first = timed(stepper.step, clock)
    result = {"unknowns": state.unknowns, "steps": state.iterations, "assembly": assembly, "first": first}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    result["memory"] = fd.COMM_WORLD.allreduce(peak, op=MPI.SUM)
    for _ in range(later):
        state, seconds = timed(stepper.step, clock)
        result.setdefault("later", []).append(seconds)
        result.setdefault("later steps", []).append(state.iterations)
    return result


def box(case, samples, seed):
    random, rows = np.random.default_rng(seed), []
    for _ in range(samples):
        parameters = sample(random)
        state, exact = (case.stepper(parameters, preset).step() for preset in ("iterative", "direct"))
        rows.append(
            {"unknowns": state.unknowns, "steps": state.iterations, "error": max(differences(state, exact).values())}
        )
    return rows


if __name__ == "__main__":
    request = json.loads(os.environ["SOLVER_RUN"])
    path = mesh_file(request.pop("folder"), shape := request.pop("shape"), request.pop("size"))
    task = {"cost": cost, "box": box, "mesh": None}[request.pop("task")]
    PETSc.Sys.Print(json.dumps(task and task(Case(path, shape, thickness_degree=3), **request)))
