"""The optimal control demo: its errors against the exact optimum, and its iteration counts."""

import math

import optimal_control
import pytest

# Each is the greatest count measured on meshes up to 128², with a tenth to spare.
MOST_ITERATIONS = {"diagonal": 55, "triangular": 22, "augmented": 6, "uzawa": 24, "fieldsplit": 23, "multigrid": 17}


@pytest.mark.parametrize("method", optimal_control.METHODS)
def test_every_method_converges_at_second_order_in_few_iterations(method):
    results = optimal_control.main(["--methods", method, "--cells", "16", "32"])
    for beta in (1e-2, 1e-6):
        coarse, fine = results[method, 16, beta], results[method, 32, beta]
        assert math.log2(coarse.state_error / fine.state_error) == pytest.approx(2, abs=0.15)
        assert math.log2(coarse.control_error / fine.control_error) == pytest.approx(2, abs=0.15)
        assert fine.state_error < 3e-3
        assert max(coarse.iterations, fine.iterations) <= MOST_ITERATIONS[method]


def test_unknown_flags_go_to_petsc_for_that_call_only():
    arguments = ["--methods", "triangular", "--cells", "8", "--beta", "1e-2"]
    (exact,) = optimal_control.main([*arguments, "-control_pc_triangular_2_exact"]).values()
    (approximate,) = optimal_control.main(arguments).values()
    assert exact.iterations <= 3 < approximate.iterations
    assert exact.state_error == pytest.approx(approximate.state_error, rel=1e-5)


@pytest.mark.parallel(2)
def test_multigrid_in_parallel():
    results = optimal_control.main(["--methods", "multigrid", "augmented", "--cells", "32", "--beta", "1e-2"])
    multigrid, augmented = results.values()
    assert multigrid.iterations <= MOST_ITERATIONS["multigrid"]
    assert multigrid.state_error == pytest.approx(augmented.state_error, rel=1e-4)
    assert multigrid.state_error < 3e-3


@pytest.mark.slow
def test_counts_stay_bounded_on_a_fine_mesh():
    for (method, _, _), result in optimal_control.main(["--cells", "128"]).items():
        assert result.iterations <= MOST_ITERATIONS[method]
