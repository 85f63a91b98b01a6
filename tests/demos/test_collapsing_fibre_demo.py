import collapsing_fibre as demo
import pytest


@pytest.mark.slow
def test_a_fibre_buckles_and_closes_a_little_later_than_an_endless_one(tmp_path):
    critical, onset, touch = demo.main(["--cells", "5", "--picture", str(tmp_path / "fibre.png")])
    unit = demo.SHEAR_MODULUS * (demo.THICKNESS / demo.RADIUS) ** 3 / 3 / demo.KPA
    assert 3 < critical / unit < 4.5
    assert onset == pytest.approx(critical, rel=0.02)
    assert 5 < touch / unit < 8
    assert (tmp_path / "fibre.png").stat().st_size > 20_000
