"""Nonlinear shells against obstacles."""

import firedrake as fd
import numpy as np
import pytest
from large_shells import MIRRORS, quarter_tube, swelling
from scipy.special import ellipe, ellipk

import firedrake_poroshell as ps

SPAN = 2 * ellipe(0.5) - ellipk(0.5)
"""A ring that lies flat on two plates is 2 SPAN √(EI/F) high, under a force F on each quarter."""


def tube(bcs=MIRRORS):
    return ps.KoiterShell(quarter_tube(1, 0.2, 16), 0.01, ps.Elastic(1, 0), bcs=bcs, nonlinear=True)


def force_at(height):
    return 0.2 * 0.01**3 / 12 * (SPAN / (height - 0.005)) ** 2


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_a_tube_is_flattened_between_plates():
    solver = ps.ContactSolver(tube(), ps.Plane((0, height := fd.Constant(0.5), 0), (0, -1, 0)))
    for value in (0.5, 0.3):
        height.assign(value)
        state = solver.solve()
        assert state.contact_force == pytest.approx(force_at(value), rel=5e-3)
        assert state.probe("gap", (1, 0.5)) == pytest.approx(0, abs=1e-3)


def test_the_same_in_time():
    time = fd.Constant(0.0)
    stepper = ps.TimeStepper(tube(), 0.25, time, obstacles=ps.Plane((0, 1.1 - 0.6 * time, 0), (0, -1, 0)))
    assert stepper.run(1).contact_force == pytest.approx(force_at(0.5), rel=5e-3)


@pytest.mark.slow
def test_a_tube_swells_into_a_sleeve():
    shell = ps.NaghdiShell(quarter_tube(), 0.001, ps.NeoHookean(1), pressure=0.002, bcs=MIRRORS)
    state = ps.ContactSolver(shell, ps.Obstacle(lambda x, y, z: 1.3005**2 - x**2 - y**2)).solve()
    assert swelling(state) == pytest.approx(0.3, rel=1e-3)
    assert state.mean("contact_pressure") == pytest.approx(0.002 - 0.001 * (1 - 1.3**-4), rel=5e-3)
    assert np.abs(state.gap.dat.data_ro).max() < 1e-4
