import khenfer_tables
import least_squares
import numpy as np
import pytest
import scipy.linalg
from firedrake import COMM_WORLD


@pytest.mark.parallel([1, 2])
def test_the_fit_is_that_of_the_null_space_method():
    knots = 40
    places, observed = least_squares.samples(knots)
    sampling, pinning = (
        np.column_stack([np.interp(at, np.linspace(0, 1, knots), hat) for hat in np.eye(knots)])
        for at in (places, list(least_squares.PINS))
    )
    particular, free = np.linalg.pinv(pinning) @ list(least_squares.PINS.values()), scipy.linalg.null_space(pinning)
    expected = particular + free @ np.linalg.lstsq(sampling @ free, observed - sampling @ particular)[0]
    for method in least_squares.METHODS:
        curve, iterations = least_squares.fit(knots, method)
        assert np.concatenate(COMM_WORLD.allgather(curve.array_r)) == pytest.approx(expected, abs=1e-7)
        assert iterations <= 20


@pytest.mark.slow
def test_what_reproduces_of_khenfers_tables(tmp_path):
    results = khenfer_tables.main(["--cells", "8", "16", "32", "--picture", str(tmp_path / "rates.png")])
    assert results[7]["L² change"][0] == pytest.approx(results[7]["L² change"][1], rel=0.05)
    assert results[6]["L² change"][0][:3] == pytest.approx(results[6]["L² change"][1][:3], rel=0.03)
    assert results[3]["Rate"][0] == pytest.approx(results[3]["Rate"][1], abs=0.15)
    assert (tmp_path / "rates.png").stat().st_size > 10_000
