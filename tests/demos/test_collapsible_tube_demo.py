import collapsible_tube as demo
import numpy as np
import pytest


@pytest.mark.slow
@pytest.mark.filterwarnings("error::firedrake_poroshell.ResolutionWarning")
def test_the_tube_buckles_and_throttles_its_flow(tmp_path):
    start, state, history = demo.main(["--output", str(tmp_path)])
    a, b = demo.RADIUS, demo.OVAL * demo.RADIUS
    poiseuille = np.pi * demo.DRIVE * (a * b) ** 3 / (4 * demo.VISCOSITY * demo.LENGTH * (a**2 + b**2))
    assert 4 * start.flux("outlet") == pytest.approx(poiseuille, rel=0.03)
    pressure, gap, inflow, outflow = history.T
    # A ring would buckle at 3 D/R³, which is 16 Pa, and the clamps add to that.
    assert gap[pressure < 10].min() > 0.9 and gap[-1] < 0.4
    assert inflow[-1] < 0.4 and outflow[-1] > inflow[-1] and state.seepage("inner") > 0
    assert (tmp_path / "collapsible_tube.png").stat().st_size > 10_000
