"""Tuned outlets, checked by a long run of their own."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import sample_vessel
from firedrake_poroshell.studies.lumped_vessel import LumpedVessel

SYSTOLIC, DIASTOLIC, PERIOD = 16e3, 10.7e3, 0.8


def beat(t):
    return 1 + 0.9 * fd.sin(2 * np.pi * t / PERIOD) - 0.4 * fd.cos(4 * np.pi * t / PERIOD)


def fork(viscosity):
    """A channel with a wide outlet at its end, and a narrow one in its side."""
    mesh, t = fd.RectangleMesh(8, 4, 0.02, 0.005), fd.Constant(0.0)
    side = lambda x, y: (y > 0.00499) & (abs(x - 0.01125) < 0.00126)  # noqa: E731

    def build(outlets):
        fluid = ps.Stokes(mesh, viscosity, [ps.FlowRate(1, 1e-3 * beat(t)), *outlets, ps.NoSlip("rest")], density=1060)
        return ps.TimeStepper(fluid, PERIOD / 32, t, scheme="bdf2", period=PERIOD)

    return build, side


def require_targets(stepper, splits, at, periods=10):
    stepper.run((periods - 1) * PERIOD)
    rows = []
    stepper.run(periods * PERIOD, callback=lambda s: rows.append([s.mean_pressure(at), *map(s.flux, splits)]))
    pressures, flows, shares = np.array(rows)[:, 0], np.array(rows)[:, 1:].mean(axis=0), np.array([*splits.values()])
    assert [pressures.max(), pressures.min()] == pytest.approx([SYSTOLIC, DIASTOLIC], rel=0.02)
    assert flows / flows.sum() == pytest.approx(shares / shares.sum(), rel=0.02)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("viscosity", "runs"), [(4e-3, 1), (0.6, 2)], ids=["blood", "syrup"])
@pytest.mark.slow_for("nprocs=2")
def test_a_rigid_fork(viscosity, runs):
    (build, side), at = fork(viscosity), ps.Section((0.003, 0), (1, 0))
    tuned = ps.tune_outlets(build, splits := {2: 3, side: 7}, SYSTOLIC, DIASTOLIC, at, distal_pressure=700)
    assert tuned.runs <= runs
    require_targets(build(tuned.outlets), splits, at)


def test_a_sharp_pulse_and_a_coronary_bed_that_the_first_guess_knows_nothing_of():
    mesh, t, (_, side) = fd.RectangleMesh(8, 4, 0.02, 0.005), fd.Constant(0.0), fork(1)
    inflow = ps.read_waveform(([0, 0.1, 0.3, PERIOD], [0, 4e-3, 0, 0]), time=t)
    bed = ps.Coronary(
        lambda x, y: (y < 1e-9) & (x > 0.0149), 3e7, 1e-9, 5e7, 8e-9, 2e7, myocardial_pressure=4e6 * inflow
    )

    def build(outlets):
        fluid = ps.Stokes(mesh, 4e-3, [ps.FlowRate(1, inflow), *outlets, bed, ps.NoSlip("rest")], density=1060)
        return ps.TimeStepper(fluid, PERIOD / 32, t, scheme="bdf2", period=PERIOD)

    tuned = ps.tune_outlets(build, splits := {2: 3, side: 7}, SYSTOLIC, DIASTOLIC, 1)
    assert tuned.runs <= 3
    require_targets(build(tuned.outlets), splits, 1, 15)


def test_the_first_guess_counts_the_wall():
    inflow, compliance = 5e-6 + 4e-6 * np.sin(2 * np.pi * np.arange(256) / 256), 1e-10
    circuits, _ = LumpedVessel(inflow, PERIOD, compliance, np.ones(1), 0.1).fit(SYSTOLIC, DIASTOLIC)
    (proximal,), (capacitance,), (distal,), rate = *circuits, 2j * np.pi / PERIOD
    admittance = rate * compliance + 1 / (proximal + distal / (1 + rate * distal * capacitance))
    mean, swing = 5e-6 * (proximal + distal), 4e-6 / abs(admittance)
    assert [mean + swing, mean - swing] == pytest.approx([SYSTOLIC, DIASTOLIC], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parallel([2])
def test_a_bifurcation_with_a_soft_wall():
    mesh, t = sample_vessel("bifurcation", 0.8, radius=3e-3, order=1), fd.Constant(0.0)
    surface, splits = ps.Midsurface.from_boundary(mesh, "wall"), {"outlet_1": 0.75, "outlet_2": 0.25}
    wall = ps.NaghdiShell(surface, 5e-4, ps.Elastic(4e5, 0.45), bcs=[ps.Clamped("on_boundary")], prestress=13e3)

    def build(outlets):
        inflow = ps.FlowRate("inlet", 1e-6 * beat(t) * fd.min_value(t / 0.1, 1))
        blood = ps.NavierStokes(mesh, 3.5e-3, [inflow, *outlets], density=1060)
        return ps.TimeStepper(ps.FluidShell(blood, wall), PERIOD / 32, t, scheme="projection", period=PERIOD)

    tuned = ps.tune_outlets(build, splits, SYSTOLIC, DIASTOLIC, "inlet")
    assert tuned.runs <= 2
    require_targets(build(tuned.outlets), splits, "inlet", 6)


def test_targets_out_of_reach():
    build, side = fork(4e-3)
    with pytest.raises(fd.ConvergenceError, match="too even, for so large a pulse"):
        ps.tune_outlets(build, {2: 1, side: 1}, SYSTOLIC, 800, 1)
    with pytest.raises(ValueError, match="systolic > diastolic"):
        ps.tune_outlets(build, {2: 1}, 80, 120, 1)
    with pytest.raises(ValueError, match="positive share"):
        ps.tune_outlets(build, {2: 0}, 120, 80, 1)
    with pytest.raises(ValueError, match="must put the Windkessels"):
        ps.tune_outlets(lambda _: build([ps.Pressure(2, 0)]), {2: 1}, 120, 80, 1)
    build, side = fork(10)
    with pytest.raises(fd.ConvergenceError, match="The vessel's own resistance"):
        ps.tune_outlets(build, {2: 1, side: 1}, SYSTOLIC, DIASTOLIC, 1)
