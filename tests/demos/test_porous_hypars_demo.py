import porous_hypars
import pytest


@pytest.mark.slow
def test_the_hypars_creep_to_their_dry_shapes(tmp_path):
    deflections = porous_hypars.main(["--cells", "8", "--picture", str(tmp_path / "hypars.png")])
    for first, last, dry in deflections.values():
        assert last == pytest.approx(dry, rel=1e-5)
        assert first / dry < 0.995
    assert deflections["clamped all round", "Naghdi"][1] == pytest.approx(-0.00427286, rel=0.01)
    for shape in porous_hypars.SHAPES:
        assert deflections[shape, "Koiter"] == pytest.approx(deflections[shape, "Naghdi"], rel=0.01)
    assert (tmp_path / "hypars.png").stat().st_size > 50_000
