"""What scripts do with a tape, and what is refused. All of it is on one membrane, whose sag has a closed form."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional, minimize, stop_annotating
from taylor import taping

import firedrake_poroshell as ps
from firedrake_poroshell.solvers.taping.taped_state import TapedState

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_poroshell.PoroshellWarning")


@pytest.fixture
def mesh():
    return fd.UnitSquareMesh(2, 2)


def number(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)


def string(mesh, tension, load=12):
    """Its mean sag is load / (12 tension)."""
    return ps.Membrane(mesh, tension, load=load, bcs=[ps.Clamped([1, 2])])


def sag(solver):
    return solver.solve().mean("displacement")


def slope(result, control, tape):
    gradient = ReducedFunctional(result, Control(control), tape=tape).derivative()
    return float(gradient) if isinstance(gradient, float) else gradient.dat.data_ro.item()


@pytest.mark.parametrize("kind", ["function", "constant", "number", "derived"])
def test_each_kind_of_control(mesh, kind):
    with taping() as tape:
        control = {"constant": fd.Constant, "number": AdjFloat}.get(kind, lambda value: number(mesh, value))(2.0)
        field = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        result = sag(ps.StaticSolver(string(mesh, field.interpolate(control) if kind == "derived" else control)))
    assert (result, slope(result, control, tape)) == pytest.approx((0.5, -0.25))


@pytest.mark.parallel([1, 3])
@pytest.mark.slow_for("nprocs=3")
def test_minimize_finds_a_tension_and_leaves_the_solver_as_it_was(mesh):
    solver = ps.StaticSolver(string(mesh, tension := number(mesh, 2.0)))
    with taping() as tape:
        misfit = (sag(solver) - 0.2) ** 2
    reduced = ReducedFunctional(misfit, Control(tension), tape=tape)
    assert float(minimize(reduced, bounds=(1.0, 10.0), tol=1e-14)) == pytest.approx(5, rel=1e-4)
    assert (float(tension), sag(solver)) == pytest.approx((2, 0.5))


def test_one_solve_may_load_the_next(mesh):
    tension = number(mesh, 2.0)
    with taping() as tape:
        first = ps.StaticSolver(string(mesh, tension)).solve()
        result = sag(ps.StaticSolver(string(mesh, 1, load=12 * fd.Constant(1) * first.displacement)))
        again = sag(ps.StaticSolver(string(mesh, tension, load=first.mean("displacement"))))
    assert slope(result, tension, tape) == pytest.approx(-result / 2)
    assert slope(again, tension, tape) == pytest.approx(-again)


def test_a_replay_has_the_data_of_each_solve(mesh):
    """Even those that were changed behind the tape's back, and after a result was asked for late."""
    tension, load, results = number(mesh, 2.0), fd.Constant(0.0), []
    solver = ps.StaticSolver(string(mesh, tension, load))
    with taping() as tape:
        for value in (12.0, 24.0, 60.0):
            load.assign(value, annotate=value == 24)
            results.append(solver.solve())
        total = sum(state.strain_energy for state in results)
    reduced = ReducedFunctional(total, Control(tension), tape=tape)
    assert reduced(number(mesh, 4.0)) == pytest.approx((12**2 + 24**2 + 60**2) / 24 / 4)
    assert reduced.derivative().dat.data_ro.item() == pytest.approx(-total / 8)


def test_a_solver_serves_one_tape_after_another(mesh):
    solver = ps.StaticSolver(string(mesh, tension := number(mesh, 2.0)))
    with taping() as tape:
        control, old = Control(tension), solver.solve()
        tape.clear_tape()
        with stop_annotating():
            tension.assign(4)
        result = sag(solver) + old.mean("displacement")
    assert ReducedFunctional(result, control, tape=tape).derivative().dat.data_ro.item() == pytest.approx(-1 / 16)


def sinking(mesh, drag):
    """With no supports, it sinks at a speed of 12 / drag."""
    sheet = ps.Membrane(mesh, load=12)
    sheet.damping["displacement", "displacement"] += (
        drag * sheet.trial["displacement"] * sheet.test["displacement"] * sheet.dx
    )
    return sheet


def test_steps_before_the_tape_are_given(mesh):
    stepper = ps.TimeStepper(sinking(mesh, drag := number(mesh, 3.0)), 0.25, scheme="bdf2")
    stepper.run(1)
    with taping() as tape:
        depth = stepper.run(1.25).mean("displacement")
    # BDF2 takes two thirds of its step at the new speed.
    assert (depth, slope(depth, drag, tape)) == pytest.approx((5, -2 / 3 * 0.25 * 12 / 9))


def test_a_job_is_taped_and_its_resume_warns(mesh, tmp_path):
    drag = number(mesh, 3.0)

    def depth_and_slope(until):
        with taping() as tape:
            job = ps.Job(ps.TimeStepper(sinking(mesh, drag), 0.25), tmp_path, resume=True)
            depth = job.run(until).mean("displacement")
        return depth, slope(depth, drag, tape)

    assert depth_and_slope(1) == pytest.approx((4, -4 / 3))
    with pytest.warns(ps.FileWarning, match="not on the tape"):
        assert depth_and_slope(1.5) == pytest.approx((6, -2 / 3))


@pytest.mark.parametrize("loop", ["run", "timestepper"])
def test_a_schedule_keeps_only_its_snapshots(mesh, loop):
    drag, levels, depths = number(mesh, 3.0), [], []

    def note(state):
        levels.append(weakref.ref(state.link.solution))
        depths.append(depths.pop() + state.mean("displacement") if depths else state.mean("displacement"))

    with taping() as tape:
        tape.enable_checkpointing(Revolve(40, 3))
        stepper = ps.TimeStepper(sinking(mesh, drag), 0.25, scheme="bdf2")
        for _ in tape.timestepper(iter(range(40))) if loop == "timestepper" else ():
            note(stepper.step())
        stepper.run(10, callback=note)
    gc.collect()
    assert sum(level() is not None for level in levels) <= 14
    assert (depths[0], slope(depths[0], drag, tape)) == pytest.approx((820, -820 / 3))


def test_without_annotation_nothing_is_taped(mesh):
    with taping() as tape, stop_annotating():
        states = ps.StaticSolver(string(mesh, 2)).solve(), ps.TimeStepper(sinking(mesh, 3), 0.25).run(0.5)
    assert not tape.get_blocks() and {type(state) for state in states} == {ps.State}


def test_every_result_of_a_state_is_taped_or_refused():
    """A new one would otherwise pass for a constant."""
    composed = {"pressure_ratio", "period_mean", "fields", "positions"}
    for_solvers = {"as_it_was", "data_as_it_was", "vectors", "vertex_shear", "advected", "has_period", "load_factor"}
    for_solvers |= {"take_as_mean", "add_period_mean", "add_on_walls", "in_shape"}
    assert {name for name in vars(ps.State) if name[0] != "_"} - set(vars(TapedState)) == composed | for_solvers


def test_contact_and_dangs_splitting_are_refused(mesh):
    with taping():
        with pytest.raises(NotImplementedError, match="no gradient through contact"):
            ps.ContactSolver(string(mesh, 2), ps.Plane((0, 0, 1), (0, 0, -1))).solve()
        with pytest.raises(NotImplementedError, match="no gradient through contact"):
            ps.TimeStepper(sinking(mesh, 3), 0.1, obstacles=ps.Plane((0, 0, 1), (0, 0, -1)))
        with pytest.raises(NotImplementedError, match="scheme 'splitting'"):
            block = ps.Biot(mesh, ps.Elastic(1e3, 0.3), ps.Pores(0.8, 1e-2, 1e-3, 1), [ps.Clamped(3)])
            ps.TimeStepper(block, 0.1, scheme="splitting")


def test_a_moving_domain_is_refused():
    box, t = fd.UnitSquareMesh(2, 2), fd.Constant(0.0)
    fluid = ps.Stokes(box, 1, [ps.NoSlip([1, 3, 4]), ps.Pressure(2, 0)], motion=(0, -t * fd.SpatialCoordinate(box)[1]))
    for solve in (lambda: ps.StaticSolver(fluid).solve(), lambda: ps.TimeStepper(fluid, 0.1, t).step()):
        with taping(), pytest.raises(NotImplementedError, match="moving fluid domain"):
            solve()


def test_the_shape_the_time_and_the_hessian_are_refused(mesh):
    with taping() as tape:
        mesh.coordinates.assign(mesh.coordinates + (shift := fd.Function(mesh.coordinates.function_space())))
        t, drag = fd.Constant(0.0), number(mesh, 3.0)
        depth = ps.TimeStepper(sinking(mesh, drag), 0.25, t).run(0.5).mean("displacement")
    for control in (shift, t):
        with pytest.raises(NotImplementedError, match="the shape of a mesh or a surface, the time"):
            slope(depth, control, tape)
    reduced = ReducedFunctional(depth, Control(drag), tape=tape)
    assert reduced.derivative().dat.data_ro.item() == pytest.approx(-2 / 3)
    with pytest.raises(NotImplementedError, match="Hessian"):
        reduced.hessian(number(mesh, 1.0))


def test_a_function_in_a_chart_is_refused():
    plane = fd.UnitSquareMesh(4, 4)
    with taping() as tape:
        rise = number(plane, 0.01)
        surface = ps.Midsurface.from_chart(plane, lambda x, y: (x, y, rise * x))
        e = fd.Function(fd.FunctionSpace(surface.mesh, "DG", 0)).assign(0.01)
        shell = ps.KoiterShell(surface, e, ps.Elastic(1e7, 0.3), pressure=1e-2, bcs=[ps.SimplySupported("on_boundary")])
        result = ps.StaticSolver(shell).solve().strain_energy
    with pytest.raises(NotImplementedError, match="shape"):
        slope(result, rise, tape)


def test_a_result_with_no_gradient_may_be_read_but_not_differentiated():
    mesh = fd.UnitSquareMesh(4, 4)
    inflow = number(mesh, 1.0)
    with taping() as tape:
        bcs = [ps.FlowRate(1, inflow), ps.Pressure(2, 0), ps.NoSlip([3, 4])]
        state = ps.StaticSolver(ps.Stokes(mesh, 1, bcs)).solve()
        area, outflow = state.low_shear_area(100), state.flux(2)
    assert (area, slope(outflow, inflow, tape)) == pytest.approx((2, 1))
    with pytest.raises(NotImplementedError, match=r"state\.low_shear_area"):
        slope(area, inflow, tape)
    assert np.isnan(ReducedFunctional(area, Control(inflow), tape=tape)(inflow))


def test_an_error_estimate_does_not_pass_for_a_constant(mesh):
    with taping() as tape:
        state = ps.StaticSolver(string(mesh, tension := number(mesh, 2.0))).solve()
        error = fd.assemble(ps.estimate_error(state) * fd.dx)
    with pytest.raises(NotImplementedError, match="estimate_error"):
        slope(error, tension, tape)
