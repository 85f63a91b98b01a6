"""Windkessel and resistance outlets, against their circuits' closed forms."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_poroshell as ps

PROXIMAL, CAPACITANCE, DISTAL, VENOUS = 2e8, 2e-10, 2e9, 600.0
OMEGA, MEAN, SWING = 2 * np.pi, 5e-6, 4e-6


def duct(inflow, *outlets):
    """It has no friction, so its pressure is the outlet's. The values are those of an artery, in SI units."""
    bcs = [ps.FlowRate(1, inflow), ps.Symmetry([3, 4], (0, 1)), *outlets]
    return ps.Stokes(fd.RectangleMesh(3, 8, 0.01, 0.005), 4e-3, bcs)


@pytest.mark.parametrize("start", [None, 3000.0])
def test_a_windkessel_fills(start):
    outlet = ps.Windkessel(2, PROXIMAL, CAPACITANCE, DISTAL, distal_pressure=VENOUS, initial_pressure=start)
    state = ps.TimeStepper(duct(MEAN, outlet), 0.004, scheme="bdf2", initial_pressure=1000).run(0.3)
    full, left = VENOUS + DISTAL * MEAN, np.exp(-0.3 / (DISTAL * CAPACITANCE))
    expected = PROXIMAL * MEAN + full + ((start or 1000) - full) * left
    assert state.mean_pressure(2) == pytest.approx(expected, rel=1e-4)
    assert state.energy == pytest.approx(CAPACITANCE * (expected - PROXIMAL * MEAN) ** 2 / 2, rel=2e-4)


@pytest.mark.parametrize(("proximal", "capacitance", "distal"), [(3e8, 0, 0), (0, 0, 3e8), (1e8, 0, 2e8), (3e8, 1, 0)])
def test_a_windkessel_with_parts_missing_is_a_resistance(proximal, capacitance, distal):
    for outlet in (ps.Windkessel(2, proximal, capacitance, distal), ps.Resistance(2, 3e8)):
        assert ps.TimeStepper(duct(MEAN, outlet), 0.1).step().mean_pressure(2) == pytest.approx(3e8 * MEAN)
    state = ps.StaticSolver(duct(MEAN, ps.Resistance(2, 0, distal_pressure=VENOUS))).solve()
    assert state.mean_pressure(2) == pytest.approx(VENOUS)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.slow_for("3-direct")
def test_several_outlets_share_the_flow_by_their_conductances(solver):
    """Their resistances are a million times the duct's own, where a lagged outflow would diverge at once."""
    factor = fd.Constant(1.0)
    places = [lambda x, y, i=i: (x > 0.00999) & (abs(y - (i + 0.5) * 0.00125) < 0.00063) for i in range(4)]
    outlets = [ps.Windkessel(where, (i + 1) * 1e8 * factor, 1e-10, (i + 1) * 9e8) for i, where in enumerate(places[:3])]
    solver = ps.StaticSolver(duct(MEAN, *outlets, ps.Resistance(places[3], 4e9)), solver_parameters=solver)
    for resistances in ([1, 2, 3, 4], [2, 4, 6, 4]):
        state, conductances = solver.solve(), 1 / np.array(resistances)
        assert [state.flux(where) for where in places] == pytest.approx(MEAN * conductances / conductances.sum(), 1e-4)
        factor.assign(11)


@pytest.mark.parametrize("proximal", [0, PROXIMAL])
def test_a_run_starts_near_its_periodic_state(proximal):
    t, rows = fd.Constant(0.0), []
    # Left to itself, this capacitor would take twenty periods to fill.
    outlet = ps.Windkessel(2, proximal, 10 * CAPACITANCE, DISTAL, distal_pressure=VENOUS)
    stepper = ps.TimeStepper(duct(MEAN + SWING * fd.sin(OMEGA * t), outlet), 0.02, t, scheme="bdf2", period=1)
    stepper.run_until_periodic(1e-3, callback=lambda state: rows.append([state.time, state.mean_pressure(1)]))
    times, pressures = np.array(rows).T
    impedance = proximal + DISTAL / (1 + 1j * OMEGA * DISTAL * 10 * CAPACITANCE)
    expected = VENOUS + (proximal + DISTAL) * MEAN + (impedance * SWING * np.exp(1j * OMEGA * times)).imag
    assert stepper.steps == 100
    assert pressures == pytest.approx(expected, rel=1e-3)


def test_an_inflow_that_is_ramped_up_starts_with_no_drop_across_the_outlet():
    t = fd.Constant(0.0)
    model = duct(MEAN * fd.min_value(t / 0.01, 1), ps.Windkessel(2, PROXIMAL, 100 * CAPACITANCE, DISTAL))
    stepper = ps.TimeStepper(model, 0.01, t, period=1)
    assert stepper.state.mean_pressure(2) == pytest.approx(0.995 * DISTAL * MEAN, rel=5e-3)
    assert stepper.step().mean_pressure(2) == pytest.approx((0.995 * DISTAL + PROXIMAL) * MEAN, rel=5e-3)


def test_a_slow_drift_does_not_pass_for_periodic():
    model = duct(MEAN, ps.Windkessel(2, PROXIMAL, 10 * CAPACITANCE, DISTAL))
    stepper = ps.TimeStepper(model, 0.5, period=1, initial_pressure=0.9 * DISTAL * MEAN)
    with pytest.raises(fd.ConvergenceError, match="not periodic after 3 period"):
        stepper.run_until_periodic(max_periods=3)
    assert stepper.run_until_periodic().mean_pressure(2) == pytest.approx((PROXIMAL + DISTAL) * MEAN, rel=0.01)


def test_a_capacitor_that_grows_keeps_its_volume():
    outlet = ps.Windkessel(2, 0, lambda t: CAPACITANCE * (1 + 10 * t), 1e20, initial_pressure=6000)
    assert ps.TimeStepper(duct(0, outlet), 0.02, fd.Constant(0.0)).run(0.1).mean_pressure(2) == pytest.approx(3000)


def test_a_checkpoint_refuses_outlets_in_another_order(tmp_path):
    places = [lambda x, y: (x > 0.00999) & (y < 0.00251), lambda x, y: (x > 0.00999) & (y > 0.00249)]
    outlets = [ps.Windkessel(where, PROXIMAL, CAPACITANCE, DISTAL) for where in places]
    ps.save_checkpoint(ps.TimeStepper(duct(MEAN, *outlets), 0.1), tmp_path / "run.h5")
    with pytest.raises(ValueError, match="in the same order"):
        ps.load_checkpoint(ps.TimeStepper(duct(MEAN, *outlets[::-1]), 0.1), tmp_path / "run.h5")


def test_bad_outlets():
    with pytest.raises(ValueError, match="capacitance on 2 must be zero or positive"):
        duct(1, ps.Windkessel(2, 1, -1, 1))
    mesh, absent = fd.UnitSquareMesh(2, 2), fd.Constant(0.0)
    with pytest.raises(ValueError, match="cannot vary in space"):
        ps.Stokes(mesh, 1, [ps.Resistance(2, fd.SpatialCoordinate(mesh)[1] + 1)])
    solver = ps.StaticSolver(duct(1, ps.Windkessel(2, absent, 1, 1)))
    absent.assign(1)
    with pytest.raises(ValueError, match="proximal on 2 must be zero, as it was"):
        solver.solve()
    with pytest.raises(ValueError, match="does not know the period"):
        ps.TimeStepper(duct(1, ps.Pressure(2, 0)), 0.1).run_until_periodic()
