"""A periodic run ends within its tolerance of the true cycle, or says why not."""

import firedrake as fd
import numpy as np
import pytest
from filters import exchanger, jacketed, wall_of
from tubes import flat_tube

import firedrake_poroshell as ps


def channel(inflow, outlet=None):
    return ps.Stokes(
        fd.RectangleMesh(8, 4, 4, 1), 1, [ps.FlowRate(1, inflow), outlet or ps.Pressure(2, 0), ps.NoSlip([3, 4])]
    )


def beat(t, swing=0.5):
    return 1 + swing * fd.sin(2 * np.pi * t)


def test_it_finds_the_new_cycle_after_a_change_of_data_and_no_other_after_none(tmp_path):
    def stepper(distal):
        t = fd.Constant(0.0)
        return ps.TimeStepper(channel(beat(t), ps.Windkessel(2, 100, 5e-4, distal, developed=True)), 0.05, t, period=1)

    running = stepper(distal := fd.Constant(1000.0))
    first, steps = running.run_until_periodic(), running.steps
    assert running.run_until_periodic() is first
    ps.save_checkpoint(running, tmp_path / "run.h5")
    resumed, changed = stepper(1000.0), stepper(2000.0)
    ps.load_checkpoint(resumed, tmp_path / "run.h5")
    ps.load_checkpoint(changed, tmp_path / "run.h5", new_materials=True)
    resumed.run_until_periodic()
    assert resumed.steps == steps
    distal.assign(2000)
    for other in (running, changed):
        assert other.run_until_periodic().period_mean.mean_pressure(2) == pytest.approx(2100, rel=0.01)
    assert first.period_mean.mean_pressure(2) == pytest.approx(1100, rel=0.01)


def test_the_start_follows_data_that_change_before_the_first_step():
    t, distal = fd.Constant(0.0), fd.Constant(1000.0)
    stepper = ps.TimeStepper(
        channel(beat(t, 0), ps.Windkessel(2, 100, 1e-2, distal, developed=True)), 0.05, t, period=1
    )
    distal.assign(2000)
    assert stepper.step().mean_pressure(2) == pytest.approx(2100)


def test_a_quick_start_does_not_hide_a_slow_capacitor():
    t = fd.Constant(0.0)
    bcs = [ps.FlowRate(1, beat(t)), ps.Windkessel(2, 50, 5e-3, 1000), ps.NoSlip([3, 4])]
    fluid = ps.NavierStokes(fd.RectangleMesh(4, 4, 4, 1), 0.035, bcs, density=0.1)
    stepper = ps.TimeStepper(fluid, 0.125, t, period=1, initial_pressure=950, scheme="bdf2")
    assert stepper.run_until_periodic(0.01).period_mean.mean_pressure(2) == pytest.approx(1050, rel=0.011)


@pytest.mark.filterwarnings("ignore:A step of")
def test_a_tight_wall_reaches_its_mean_seepage_in_a_few_periods(tmp_path):
    """Left to themselves, these pores would take fifty periods."""
    mesh, t = ps.read_mesh(flat_tube(tmp_path, 0.8, 2)), fd.Constant(0.0)
    fluid = ps.Stokes(mesh, 0.035, [ps.Pressure(["inlet", "outlet"], beat(t))])
    model = ps.FluidShell(fluid, wall_of(mesh, permeability=3e-11, outer=ps.Drained()))
    stepper = ps.TimeStepper(model, 0.125, t, period=1, scheme="bdf2")
    mean = stepper.run_until_periodic().period_mean
    darcy = 3e-11 / 0.035 / 0.05 * fd.assemble(1 * model.surface.dx)
    assert [-mean.seepage("inner"), mean.seepage("outer")] == pytest.approx([darcy] * 2, rel=0.015)
    assert stepper.steps <= 8 * 10
    t.assign(0)
    early = ps.TimeStepper(model, 0.125, t, period=1).run_until_periodic(0.05, flow_only=True)
    assert early.period_mean.seepage("outer") < 0.5 * darcy


def test_a_solute_is_waited_for_or_named():
    def run(speed, **limits):
        t = fd.Constant(0.0)
        model = ps.Solute(channel(speed * beat(t)), 0.3 * speed, bcs=[ps.Concentration(1, 1.0)])
        return ps.TimeStepper(model, 0.125, t, period=1).run_until_periodic(**limits)

    assert run(2).solute_amount() == pytest.approx(4, rel=0.01)
    with pytest.warns(ps.SolverWarning, match="the flow repeats, but .* concentration"):
        assert run(0.02, max_periods=5).solute_amount() < 1


@pytest.mark.parallel([1, 2])
def test_the_mean_of_a_period_has_the_mean_of_each_result():
    t, rows = fd.Constant(0.0), []
    outlet = ps.Windkessel(2, 1, 1e-2, 10)
    model = ps.Solute(channel(10 * beat(t, 0.9), outlet), 0.2, bcs=[ps.Concentration(1, beat(t, 0.9))])

    def results(state):
        return [state.solute_flux(1), state.solute_flux(2), state.solute_amount(), state.flux(2), state.energy]

    stepper = ps.TimeStepper(model, 0.1, t, period=1)
    stepper.run(2)
    mean = stepper.run(3, callback=lambda state: rows.append(results(state))).period_mean
    assert results(mean) == pytest.approx(np.mean(rows, axis=0), rel=1e-8)
    assert -mean.solute_flux(1) == pytest.approx(10 * (1 + 0.9**2 / 2), rel=0.01)
    assert mean.clearance(1, 2) == pytest.approx(0, abs=0.01)


def test_a_closed_casing_is_not_inflated_by_the_start(tmp_path):
    mesh, t = jacketed(tmp_path), fd.Constant(0.0)
    closed = exchanger(mesh, is_closed=True, is_porous=False)
    lumen = ps.Stokes(closed.fluid.mesh, 0.035, [ps.FlowRate("inlet", beat(t)), ps.Resistance("outlet", 100)])
    model = ps.FluidShell(lumen, closed.wall, outer=closed.sides[1].fluid)
    stepper = ps.TimeStepper(model, 0.125, t, period=1)
    assert stepper.state.mean_pressure("outlet") == pytest.approx(100)
    assert abs(stepper.step().transmembrane_pressure) < 0.1


@pytest.mark.filterwarnings("error::firedrake_poroshell.PoroshellWarning")
def test_a_period_or_a_step_that_does_not_fit_the_table():
    def step(length, dt):
        t, times = fd.Constant(0.0), np.linspace(0, 1, 101)
        table = ps.read_waveform((length * times, 0.2 + 4 * (times < 0.1) * np.sin(10 * np.pi * times)), time=t)
        ps.TimeStepper(channel(table), dt, t, period=1).step()

    step(1, 0.02), step(0.5, 0.01)
    for length in (0.8, 1000):
        with pytest.warns(ps.ModelWarning, match=f"repeats every {length}, so it does not have the period 1"):
            step(length, 0.01)
    with pytest.warns(ps.ResolutionWarning, match="much of which steps of 0.125 skip"):
        step(1, 0.125)
