"""The cases of benchmarks/moving_walls.py, against their published values."""

import moving_walls
import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("alpha", moving_walls.TUBE)
def test_uchida_and_aokis_tube(alpha):
    assert moving_walls.tube(alpha) == pytest.approx(moving_walls.TUBE[alpha], rel=0.01)


@pytest.mark.parametrize("scheme", ["bdf2", "projection"])
def test_the_collapsible_channel(scheme):
    assert moving_walls.channel(scheme=scheme) == pytest.approx(moving_walls.CHANNEL, rel=0.03)


def test_the_leaflet():
    assert moving_walls.leaflet() == pytest.approx(moving_walls.LEAFLET, rel=0.03)
