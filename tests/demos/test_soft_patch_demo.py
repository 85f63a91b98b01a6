"""The demo that finds a field of stiffness."""

import numpy as np
import pytest
import soft_patch
from firedrake.adjoint import set_working_tape


@pytest.mark.slow
@pytest.mark.filterwarnings("error::firedrake_poroshell.PoroshellWarning")
def test_the_patch_is_found(tmp_path):
    with set_working_tape():
        places, found = soft_patch.main(["--output", str(tmp_path)])
    assert places.reshape(-1, 2)[found.argmin()] == pytest.approx(soft_patch.CENTRE, abs=soft_patch.WIDTH / 3)
    assert found.min() == pytest.approx(0.5e6, rel=0.1)
    assert np.abs(found / soft_patch.patch(*places.T).T - 1).mean() < 0.03
    assert (tmp_path / "soft_patch.png").exists()
