"""The cases of benchmarks/moving_walls.py, against their published values."""

import moving_walls
import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("alpha", moving_walls.TUBE)
def test_uchida_and_aokis_tube(alpha):
    assert moving_walls.tube(alpha) == pytest.approx(moving_walls.TUBE[alpha], rel=0.01)


def test_the_collapsible_channel():
    assert moving_walls.channel() == pytest.approx(moving_walls.CHANNEL, rel=0.03)


def test_the_leaflet():
    assert moving_walls.leaflet(1.25) == pytest.approx(moving_walls.LEAFLET, rel=0.03)
