"""Terms in a rate, and what Newton's method keeps from step to step and from solve to solve."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc

import firedrake_poroshell as ps


def damped_sheet(load):
    """A free membrane on springs and a damper. It sinks as a whole: load = 2 u + 5 u̇ + 3 u̇²."""
    sheet = ps.Membrane(fd.UnitSquareMesh(2, 2), load=load)
    u, speed, v = sheet.solution["displacement"], sheet.rate["displacement"], sheet.test["displacement"]
    sheet.nonlinear["displacement"] += (2 * u + 5 * speed + 3 * abs(speed) * speed) * v * sheet.dx
    return sheet


@pytest.mark.parametrize(("scheme", "order"), [("backward_euler", 1), ("bdf2", 2)])
def test_a_damper_that_is_quadratic_in_the_rate(scheme, order):
    # The speed s starts at 1, and t = −2.5 ln s + 3 (1 − s). At s = 1/2, u = (8 − 2.5 − 0.75)/2.
    end, sheet = 2.5 * np.log(2) + 1.5, damped_sheet(8)
    states = [ps.TimeStepper(sheet, end / steps, scheme=scheme).run(end) for steps in (40, 80)]
    errors = [abs(state.probe("displacement", (0.3, 0.6)) - 2.375) for state in states]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
    assert errors[1] < 0.01 / 100 ** (order - 1) * 2


def test_a_rate_is_zero_in_a_steady_state_and_belongs_in_nonlinear_terms():
    sheet = damped_sheet(8)
    assert ps.StaticSolver(sheet).solve().probe("displacement", (0.3, 0.6)) == pytest.approx(4, rel=1e-9)
    sheet.loads["displacement"] += sheet.rate["displacement"] * sheet.test["displacement"] * sheet.dx
    with pytest.raises(ValueError, match=r"model\.loads depends on model\.rate"):
        ps.StaticSolver(sheet)


def test_a_rate_of_the_pore_pressure_acts_as_a_storage():
    def column(storage):
        pores, bcs = ps.Pores(0.5, storage, 1e-2, 1), [ps.Roller([1, 2, 3]), ps.Pressure(4, 0.1)]
        return ps.Biot(fd.UnitSquareMesh(2, 2), ps.Elastic(10, 0), pores, bcs, {4: ps.Drained()})

    added = column(0.01)
    added.nonlinear["pore_pressure"] += -0.04 * added.rate["pore_pressure"] * added.test["pore_pressure"] * added.dx
    ours, plain = (ps.TimeStepper(model, 0.1, scheme="bdf2").run(0.5) for model in (added, column(0.05)))
    assert ours.pore_pressure.dat.data_ro == pytest.approx(plain.pore_pressure.dat.data_ro, rel=1e-8)


def cavity(kind, speed):
    mesh, bcs = fd.UnitSquareMesh(8, 8), [ps.Velocity(4, (speed, 0)), ps.NoSlip([1, 2, 3])]
    if kind == "lu":
        return ps.NavierStokes(mesh, 2e-3, bcs, density=1)
    return ps.Stokes(mesh, ps.CarreauYasuda(1, 1e-3, 30, 0.2), bcs)


def factorisations():
    PETSc.Log.begin()
    events = ("MatLUFactorSym", "MatLUFactorNum", "MatCholFctrSym", "MatCholFctrNum")
    return np.array([PETSc.Log.Event(name).getPerfInfo()["count"] for name in events]).reshape(2, 2)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["lu", "cholesky"])
@pytest.mark.slow_for("nprocs=2-cholesky")
def test_one_symbolic_factorisation_serves_all_steps_and_later_solves(kind):
    solver = ps.StaticSolver(cavity(kind, speed := fd.Constant(1.0)))

    def solve():
        before, state = factorisations(), solver.solve()
        made = factorisations() - before
        assert not made[int(kind == "lu")].any()
        return state, *made[int(kind != "lu")]

    first, symbolic, numeric = solve()
    assert (solver.ksp.pc.type, symbolic, numeric >= 7) == (kind, 1, True)
    second, *made = solve()
    assert (made, fd.errornorm(first.velocity, second.velocity) < 1e-13) == ([0, 0], True)
    speed.assign(1.02)
    third, symbolic, numeric = solve()
    assert (symbolic, 1 <= numeric <= 4) == (0, True)
    assert fd.errornorm(ps.StaticSolver(solver.model).solve().velocity, third.velocity) < 1e-8


def test_a_start_that_is_too_far_off_gives_way_to_continuation():
    solver = ps.StaticSolver(cavity("lu", speed := fd.Constant(-1.0)), solver_parameters={"snes_max_it": 5})
    solver.solve()
    speed.assign(1)
    assert fd.errornorm(ps.StaticSolver(solver.model).solve().velocity, solver.solve().velocity) < 1e-8


def test_the_options_can_be_read_before_the_solve(command_line):
    command_line("-cavity_mat_mumps_icntl_7 2")
    solver = ps.StaticSolver(cavity("lu", 0.1), solver_parameters={"snes_rtol": 1e-6}, options_prefix="cavity")
    wanted = {
        "cavity_pc_type": "lu",
        "cavity_mat_mumps_icntl_7": "2",
        "cavity_snes_rtol": 1e-6,
        "cavity_snes_max_it": 12,
    }
    assert wanted.items() <= solver.options.items()
    solver.solve()
    assert solver.ksp.pc.getFactorMatrix().getMumpsIcntl(7) == 2
