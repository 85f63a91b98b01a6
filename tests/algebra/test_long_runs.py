"""Many solves and set-ups in one process: memory, monitors, and recovery from a lack of memory."""

import ctypes
import gc
import resource
import sys
import weakref
from pathlib import Path

import firedrake as fd
import pytest
from block_methods import METHODS, command_line
from sheet import stepper

import firedrake_poroshell as ps
from firedrake_poroshell import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="They read glibc's heap and /proc.")


class Heap(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_size_t) for name in (*"abcd", "mapped", *"ef", "used", *"gh"))


def megabytes_in_use():
    gc.collect()
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = Heap
    return (mallinfo().used + mallinfo().mapped) / 1e6


def channel(cells):
    return ps.Stokes(fd.UnitSquareMesh(cells, cells), 1, [ps.Pressure(1, 1), ps.Pressure(2, 0), ps.NoSlip([3, 4])])


@pytest.mark.parallel(2)
@pytest.mark.parametrize("rounds", [4, pytest.param(200, marks=pytest.mark.slow)])
def test_dropped_solvers_give_their_memory_back(rounds):
    fluid = channel(24)
    bcs, pores = [ps.Clamped(3), ps.Pressure(4, 0.1)], ps.Pores(1, 0.1, 1, 1)
    solid = ps.Biot(fluid.mesh, ps.Elastic(10, 0.3), pores, bcs, {4: ps.Drained()})

    def after(count):
        for _ in range(count):
            ps.StaticSolver(fluid, solver_parameters="iterative").solve()
            ps.TimeStepper(solid, 1, solver_parameters="iterative").step()
            ps.StaticSolver(fluid, solver_parameters="uzawa").solve()
            for name in ("Schur", "Uzawa"):
                with command_line(METHODS[name]):
                    ps.StaticSolver(fluid).solve()
            gc.collect()
        return megabytes_in_use()

    before = after(2)
    # One solver holds 2 to 8 MB.
    assert after(rounds) - before < 1.5 + 0.02 * rounds


def test_the_fields_of_earlier_steps_are_freed(monkeypatch):
    """Assembling a Function ties it to itself, and Python's own collector seldom looks at what has lived a step."""
    running = stepper()
    field = running.step().displacement
    fd.assemble(fd.inner(field, field) * fd.dx)
    gc.collect()
    field = weakref.ref(field)
    monkeypatch.setattr(memory, "_next_sweep", 0.0)
    running.step()
    assert field() is None


def test_a_monitor_and_a_tolerance_outlast_set_ups(tmp_path, command_line):
    command_line(f"-ksp_type gmres -ksp_converged_reason :{tmp_path / 'reasons.txt'}")
    running = stepper()
    running.step()
    running.ksp.setTolerances(rtol=1e-5)
    for _ in range(7):
        running.dt *= 1.2
        running.step()
    assert (running.setups, running.ksp.rtol) == (8, 1e-5)
    del running
    gc.collect()
    assert (tmp_path / "reasons.txt").read_text().count("converged due to") == 8


def test_a_lack_of_memory_is_named_and_can_be_mended():
    limits = resource.getrlimit(resource.RLIMIT_AS)
    # MUMPS is asked for a workspace of many gigabytes, in an address space that has one to spare.
    solver = ps.StaticSolver(channel(70), solver_parameters={"mat_mumps_icntl_14": 50_000})
    ps.StaticSolver(channel(2)).solve()
    size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size + 2**30, limits[1]))
    try:
        with pytest.raises(fd.ConvergenceError, match="MUMPS ran out of memory"):
            solver.solve()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    assert solver.solve().flux(2) == pytest.approx(1 / 12, rel=0.15)


def test_too_little_workspace_is_enlarged():
    solver = ps.StaticSolver(channel(20), solver_parameters={"mat_mumps_icntl_14": -90})
    assert solver.solve().flux(2) == pytest.approx(ps.StaticSolver(solver.model).solve().flux(2), rel=1e-9)
    assert solver.ksp.pc.getFactorMatrix().getMumpsIcntl(14) >= 100
