"""The demos of layered walls."""

import fouling_fibre
import lipoprotein
import numpy as np
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::firedrake_poroshell.PoroshellWarning")]


def test_lipoprotein_gathers_where_the_shear_is_low(tmp_path):
    state, shear = lipoprotein.main(["--output", str(tmp_path)])
    stress, intima = (
        shear.dat.data_ro,
        shear.copy(deepcopy=True).interpolate(state.layer_1_wall_concentration).dat.data_ro,
    )
    # At 1 Pa the endothelium is Chung and Vafai's. Single points differ, since the seepage spreads along the intima.
    usual = np.median(intima[abs(stress - 1) < 0.15])
    assert usual == pytest.approx(0.146, rel=0.1)
    assert np.median(intima[stress < 0.2]) > 3 * usual


def test_a_fibres_flux_levels_off_and_then_falls(tmp_path):
    sweep, history = fouling_fibre.main(["--bars", "1", "3", "--minutes", "10", "--output", str(tmp_path)])
    assert sweep[:, 1] == pytest.approx(sweep[:, 0] * 3.6e11 / (1e-9 / 3e-19 + 1e-7 / 4e-16), rel=1e-2)
    assert sweep[0, 2] < sweep[1, 2] < 1.5 * sweep[0, 2]
    assert (np.diff(history[:, 1]) < 0).all()
