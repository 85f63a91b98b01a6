import dialyser
import numpy as np
import pytest


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_clearance_is_near_that_of_resistances_in_series(tmp_path):
    """Without filtration or an entrance, which both add to it, they have Sherwood numbers of about 4 and 6."""
    state = dialyser.main(["--output", str(tmp_path)])
    conductance = 1 / (2e-4 / (4 * 8e-10) + 2e-5 / 3e-10 + 1.4e-4 / (6 * 1.8e-9))
    decay = np.exp(-conductance * 2 * np.pi * 1e-4 * 0.2 / dialyser.ML_PER_MINUTE * (1 / 300 - 1 / 500))
    clearance = state.clearance("inlet", "outlet", species="urea") / dialyser.ML_PER_MINUTE
    assert 1 < clearance / (300 * (1 - decay) / (1 - 0.6 * decay)) < 1.1
    assert state.probe("darcy_flux", (1e-4, 0, 0.02))[0] > 0 > state.probe("darcy_flux", (1e-4, 0, 0.18))[0]
    assert (tmp_path / "dialyser.png").stat().st_size > 10_000
