"""Coronary outlets, against their circuit's closed form and the values of svZeroDSolver."""

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import firedrake_poroshell as ps

# In SI units: a flow of 1 is a millilitre a second, and a pressure of 1 a dyne on a square centimetre.
FLOW, PRESSURE = 1e-6, 0.1
R, C = PRESSURE / FLOW, FLOW / PRESSURE
BED = 100 * R, 2e-4 * C, 200 * R, 2e-3 * C, 50 * R
QUARTERS = PRESSURE * np.array([1866.070, 1343.864, -326.070, 196.136])


def duct(*bcs, **options):
    """It has no friction."""
    return ps.Stokes(fd.RectangleMesh(3, 8, 0.01, 0.005), 4e-3, [*bcs, ps.Symmetry([3, 4], (0, 1))], **options)


def beating(t, **options):
    outlet = ps.Coronary(2, *BED, myocardial_pressure=1000 * PRESSURE * (1 - fd.cos(2 * np.pi * t)))
    return duct(ps.FlowRate(1, FLOW * (2.2 + 2.5 * fd.sin(2 * np.pi * t))), outlet, **options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("scheme", "solver"), [("bdf2", "direct"), ("projection", None), ("bdf2", "iterative"), ("bdf2", "uzawa")]
)
@pytest.mark.slow_for("nprocs=2-bdf2", "iterative", "uzawa")
def test_the_first_period_has_the_periodic_pressures(scheme, solver):
    t = fd.Constant(0.0)
    model = beating(t, density=1060 if scheme == "projection" else None)
    stepper = ps.TimeStepper(model, 1 / 200, t, scheme=scheme, period=1, solver_parameters=solver)
    assert stepper.state.mean_pressure(2) == pytest.approx(QUARTERS[-1], rel=1e-5)
    assert [stepper.run(end).mean_pressure(2) for end in (0.25, 0.5, 0.75, 1)] == pytest.approx(QUARTERS, rel=5e-3)


@pytest.mark.parametrize("arterial", [0, BED[0]])
def test_a_start_under_pressure_follows_the_equations(arterial):
    t, (_, c_a, r_am, c_im, r_v), venous, start = fd.Constant(0.0), BED, 30.0, 200.0
    outlet = ps.Coronary(2, arterial, *BED[1:], myocardial_pressure=lambda t: 50 + 400 * t, distal_pressure=venous)
    state = ps.TimeStepper(duct(ps.FlowRate(1, FLOW), outlet), 0.002, t, scheme="bdf2", initial_pressure=start).run(0.1)

    def rates(_, p):
        return (FLOW - (p[0] - p[1]) / r_am) / c_a, 400 + ((p[0] - p[1]) / r_am - (p[1] - venous) / r_v) / c_im

    first, second = solve_ivp(rates, (0, 0.1), [start, venous + (start - venous) * 0.2], rtol=1e-9).y[:, -1]
    assert state.mean_pressure(2) == pytest.approx(first + arterial * FLOW, rel=5e-4)
    assert state.energy == pytest.approx((c_a * first**2 + c_im * (second - 90) ** 2) / 2, rel=2e-3)


def test_a_steady_flow_does_not_feel_the_muscle_and_is_the_same_in_plain_forms():
    model = duct(ps.FlowRate(1, FLOW), ps.Coronary(2, *BED, myocardial_pressure=900, distal_pressure=40))
    assert ps.StaticSolver(model).solve().mean_pressure(2) == pytest.approx(40 + 350 * R * FLOW)

    # Firedrake's own solver does not scale its rows, so these values are near 1.
    model = duct(ps.FlowRate(1, 1), ps.Coronary(2, 1, 0.2, 2, 0.7, 0.5, myocardial_pressure=3, distal_pressure=0.4))
    forms, step = ps.mixed_forms(model), 0.1
    x = fd.Function(forms.space)
    options = {"snes_type": "ksponly", "mat_mumps_icntl_14": 400}
    fd.solve(forms.residual(x, lambda field: field / step) == 0, x, bcs=forms.bcs, solver_parameters=options)
    pressure = x.subfunctions[forms.fields.index("pressure")].dat.data_ro
    assert pressure == pytest.approx(ps.TimeStepper(model, step).step()["pressure"].dat.data_ro, rel=1e-6)


def test_a_bed_beside_a_windkessel_starts_on_its_cycle():
    t, rows = fd.Constant(0.0), []
    lower, upper = (lambda x, y: (x > 0.00999) & (y < 0.00251)), (lambda x, y: (x > 0.00999) & (y > 0.00249))
    bed = ps.Coronary(upper, *BED, myocardial_pressure=lambda t: 100 * np.sin(2 * np.pi * t), distal_pressure=20)
    inflow = ps.FlowRate(1, FLOW * (4 + 2 * fd.cos(2 * np.pi * t)))
    model = ps.Stokes(
        fd.RectangleMesh(3, 8, 0.01, 0.005),
        1e-5,
        [inflow, ps.Windkessel(lower, 50 * R, 4e-3 * C, 300 * R), bed, ps.NoSlip("rest")],
    )
    stepper = ps.TimeStepper(model, 0.01, t, scheme="bdf2", period=1)
    first = stepper.state["outlet_pressures"].dat.data_ro.copy()
    stepper.run_until_periodic(callback=rows.append)
    assert stepper.steps == 200
    assert rows[-1]["outlet_pressures"].dat.data_ro == pytest.approx(first, rel=5e-3)


def test_a_bed_that_a_pressure_drives_fills_in_diastole():
    t, rate, (r_a, c_a, r_am, c_im, r_v) = fd.Constant(0.0), 2j * np.pi, BED
    systole = fd.cos(2 * np.pi * t)
    outlet = ps.Coronary(2, *BED, myocardial_pressure=600 * (1 + systole))
    stepper = ps.TimeStepper(duct(ps.Pressure(1, 1000 + 100 * systole), outlet), 0.005, t, scheme="bdf2", period=1)
    matrix = [[rate * c_a + 1 / r_a + 1 / r_am, -1 / r_am], [-1 / r_am, rate * c_im + 1 / r_am + 1 / r_v]]
    swing = (100 - np.linalg.solve(matrix, [100 / r_a, rate * c_im * 600])[0]) / r_a
    ends = np.array([0.1, 0.5, 1])
    expected = 1000 / (r_a + r_am + r_v) + (swing * np.exp(rate * ends)).real
    assert [stepper.run(end).flux(2) for end in ends] == pytest.approx(expected, rel=2e-3)


def test_a_ramped_start_takes_its_pressure_from_the_windkessel():
    t, lower = fd.Constant(0.0), lambda x, y: (x > 0.00999) & (y < 0.00251)
    outlets = [ps.Windkessel(lower, R, C, 20 * R), ps.Coronary("rest", *BED)]
    stepper = ps.TimeStepper(duct(ps.FlowRate(1, FLOW * fd.min_value(t / 0.01, 1)), *outlets), 0.01, t, period=1)
    assert stepper.state.mean_pressure(1) == pytest.approx(20 * 350 / 371 * R * FLOW, rel=0.02)


def test_a_slow_bed_does_not_pass_for_periodic():
    outlet = ps.Coronary(2, *BED[:3], 100 * BED[3], BED[4])
    stepper = ps.TimeStepper(duct(ps.FlowRate(1, FLOW), outlet), 0.125, period=1, initial_pressure=0.6 * 250 * R * FLOW)
    assert stepper.run_until_periodic(max_periods=40).mean_pressure(2) == pytest.approx(350 * R * FLOW, rel=0.01)


def test_a_resumed_run_goes_on_as_before_and_no_windkessel_takes_its_pressures(tmp_path):
    first, second = (ps.TimeStepper(beating(t), 0.05, t, scheme="bdf2", period=1) for t in map(fd.Constant, (0.0, 0.0)))
    first.run(0.2)
    ps.save_checkpoint(first, tmp_path / "run.h5")
    ps.load_checkpoint(second, tmp_path / "run.h5")
    assert second.run(0.4).mean_pressure(2) == pytest.approx(first.run(0.4).mean_pressure(2), rel=1e-10)

    outlets = ps.Coronary(2, 0, *BED[1:]), ps.Windkessel(2, *BED[:3])
    bed, windkessel = (ps.TimeStepper(duct(ps.FlowRate(1, FLOW), outlet), 0.1) for outlet in outlets)
    ps.save_checkpoint(bed, tmp_path / "bed.h5")
    with pytest.raises(ValueError, match="coronary outlets"):
        ps.load_checkpoint(windkessel, tmp_path / "bed.h5")


def test_bad_beds():
    with pytest.raises(ValueError, match="venous on 2 must be positive"):
        duct(ps.Coronary(2, 1, 1, 1, 1, 0))
    with pytest.raises(ValueError, match="myocardial_capacitance on 2 must be zero or positive"):
        duct(ps.Coronary(2, 1, 1, 1, -1, 1))
