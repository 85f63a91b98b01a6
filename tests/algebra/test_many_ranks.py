"""What decides on hundreds of ranks, counted on two: new objects, gathered arrays, and the coarse solve's ranks."""

import os
import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from inertial_steps import Vessel
from tubes import largest_difference, pressures, tube_file, vessel
from vessel_cases import mesh_file

import firedrake_poroshell as ps
from firedrake_poroshell.preconditioners.core import inner
from firedrake_poroshell.preconditioners.core.formats import as_aij

SPY = """
#include <mpi.h>
#include <stdio.h>
int MPI_Allgatherv(const void *a, int n, MPI_Datatype s, void *b, const int *counts, const int *starts, MPI_Datatype t,
                   MPI_Comm comm) {
    int ranks, bytes, total = 0;
    MPI_Comm_size(comm, &ranks);
    MPI_Type_size(t, &bytes);
    for (int i = 0; i < ranks; i++) total += counts[i] * bytes;
    if (ranks > 1) { printf("gathered %d\\n", total); fflush(stdout); }
    return PMPI_Allgatherv(a, n, s, b, counts, starts, t, comm);
}
"""
SET_UPS = """
import firedrake as fd, firedrake_poroshell as ps
mesh = fd.BoxMesh(8, 4, 4, 2, 1, 1)
surface = ps.Midsurface.from_boundary(mesh, 6)
shell = ps.NaghdiShell(surface, 0.05, ps.Elastic(1e4, 0.3), bcs=[ps.Clamped("on_boundary")])
fluid = ps.Stokes(mesh, 0.035, [ps.Pressure(1, 1), ps.Pressure(2, 0), ps.NoSlip([3, 4, 5])], density=1)
model = ps.FluidShell(fluid, ps.BiotShell(shell, ps.Pores(0.8, 1e-5, 1e-6, 0.035), outer=ps.Drained()))
for scheme, preset in [("bdf2", "direct"), ("bdf2", "iterative"), ("bdf2", "uzawa"), ("projection", None)]:
    unknowns = ps.TimeStepper(model, 0.01, scheme=scheme, solver_parameters=preset).step().unknowns
print("unknowns", unknowns, flush=True)
"""


@pytest.mark.parametrize(("preset", "courant"), [("iterative", None), ("iterative", 2), ("uzawa", None), ("uzawa", 2)])
def test_a_krylov_step_makes_no_new_objects(tmp_path, preset, courant):
    stepper, numbers = (
        Vessel(mesh_file(tmp_path, "tube", 0.55), "tube", 0.55, "porous").steps(1e-2, courant, preset, 2)[0],
        [],
    )
    # PETSc numbers its objects as it makes them.
    stepper.ksp.setMonitor(lambda _, step, __: numbers.append((step, PETSc.Vec().create(PETSc.COMM_SELF).id)))
    stepper.step()
    steps, made = np.diff(numbers, axis=0).T
    assert (steps == 1).sum() > 5
    assert np.median(made[steps == 1]) == 1


def test_no_set_up_gathers_the_whole_problem(tmp_path):
    (tmp_path / "spy.c").write_text(SPY)
    subprocess.run(["mpicc", "-shared", "-fPIC", "-o", tmp_path / "spy.so", tmp_path / "spy.c"], check=True)
    command = ["mpiexec", "-n", "2", "env", f"LD_PRELOAD={tmp_path / 'spy.so'}", sys.executable, "-c", SET_UPS]
    lines = subprocess.run(command, env=os.environ, check=True, capture_output=True, text=True).stdout.splitlines()
    gathered, unknowns = (
        [int(line.split()[1]) for line in lines if line.startswith(w)] for w in ("gathered", "unknowns")
    )
    # The numbers of the velocities alone would take more than 2 bytes an unknown.
    assert 0 < max(gathered) < 0.5 * unknowns[0]


@pytest.mark.parallel(3)
def test_a_nest_is_merged_as_petsc_would():
    comm, random = fd.COMM_WORLD, np.random.default_rng(fd.COMM_WORLD.rank)
    sizes = [(3, 0, 4)[comm.rank], (2, 0, 0)[comm.rank], (1, 0, 5)[comm.rank]]

    def block(rows, columns):
        matrix = PETSc.Mat().createAIJ([(rows, None), (columns, None)], comm=comm)
        for row in range(*matrix.owner_range):
            matrix.setValues(
                row, chosen := np.flatnonzero(random.random(matrix.size[1]) < 0.6).tolist(), random.random(len(chosen))
            )
        matrix.assemble()
        return matrix

    nest = PETSc.Mat().createNest(
        [[None if (i, j) == (1, 1) else block(m, n) for j, n in enumerate(sizes[:2])] for i, m in enumerate(sizes)],
        comm=comm,
    )
    ours, petscs = as_aij(nest), nest.convert("aij", PETSc.Mat())
    assert ours.getInfo(3)["nz_used"] > 30
    assert ours.equal(petscs)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("preset", "prefix", "label"), [("iterative", "strip_", "coarse"), ("uzawa", "uzawa_", "2")])
def test_a_coarse_solve_moves_to_fewer_ranks_with_its_settings(shared_folder, monkeypatch, preset, prefix, label):
    monkeypatch.setattr(inner, "FEWEST_RANKS", 1)
    model, view = vessel(ps.read_mesh(tube_file(shared_folder, 0.7)), pressures(1, 0)), shared_folder / "view.txt"
    options = {"preset": preset, f"{prefix}{label}_mat_mumps_icntl_7": 2, "ksp_view": f":{view}"}
    stepper = ps.TimeStepper(model, 0.01, solver_parameters=options)
    assert largest_difference(stepper.step(), ps.TimeStepper(model, 0.01, solver_parameters="direct").step()) < 1e-5
    assert stepper.ksp.pc.getPythonContext().solvers[label].ksp.pc.type == "telescope"
    fd.COMM_WORLD.barrier()
    shown = " ".join(view.read_text().split())
    assert f"({prefix}{label}_telescope_) 1 MPI process type: cholesky" in shown
    assert "INFOG(7) (ordering option effectively used after analysis): 2" in shown


@pytest.mark.parallel(2)
def test_a_failure_on_the_fewer_ranks_reaches_them_all(shared_folder):
    model = vessel(ps.read_mesh(tube_file(shared_folder, 0.7)), pressures(1, 0))
    # This allows MUMPS 1 MB.
    options = {"preset": "uzawa", "uzawa_2_pc_telescope_reduction_factor": 2, "uzawa_2_mat_mumps_icntl_23": 1}
    with pytest.warns(ps.InnerSolverWarning), pytest.raises(fd.ConvergenceError, match="reduction_factor 1"):
        ps.TimeStepper(model, 0.01, solver_parameters=options).step()
