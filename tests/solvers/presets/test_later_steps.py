"""Later steps start from a combination of earlier solutions."""

import firedrake as fd
import pytest
from tubes import largest_difference, pressures, tube_file, vessel

import firedrake_poroshell as ps


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_a_smooth_load_needs_few_steps_and_jumps_stay_accurate(shared_folder):
    inlet, outlet, dt = fd.Constant(0), fd.Constant(0), fd.Constant(0.02)
    model = vessel(ps.read_mesh(tube_file(shared_folder, 0.6)), pressures(inlet, outlet))
    iterative, direct = (ps.TimeStepper(model, dt, solver_parameters=preset) for preset in ("iterative", "direct"))
    # At rest, a smooth rise, a jump at the other end, a new step length, and no load at all.
    loads = [(0, 0, 0.02), *((k**2 / 100, 0, 0.02) for k in range(1, 12)), (1, 1e3, 0.02), (1, 1e3, 1), (0, 0, 1)]
    steps = []
    for values in loads:
        for constant, value in zip((inlet, outlet, dt), values, strict=True):
            constant.assign(value)
        state, exact = iterative.step(), direct.step()
        steps.append(state.iterations)
        assert len(steps) == 1 or largest_difference(state, exact) < 1e-5
    assert steps[0] == 0
    assert max(steps[7:12]) <= steps[1] / 3
    assert max(steps[12:]) <= 45
