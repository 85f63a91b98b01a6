"""A step that could never end is refused."""

import firedrake as fd
import pytest

import firedrake_poroshell as ps


@pytest.mark.parametrize(("dt", "period", "words"), [(1e-20, None, "rounding"), (0.1, 1e-9, "100 periods")])
def test_a_step_far_from_the_time_or_the_period(dt, period, words):
    flow = ps.Stokes(fd.UnitSquareMesh(2, 2), 1.0, [ps.Pressure([1, 2], 0.0), ps.NoSlip([3, 4])])
    with pytest.raises(ValueError, match=words):
        ps.TimeStepper(flow, dt, fd.Constant(1.0), period=period)
