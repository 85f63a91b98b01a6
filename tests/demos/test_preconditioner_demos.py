import block_methods_table
import pytest
import three_field_biot


@pytest.mark.parametrize("method", three_field_biot.METHODS)
@pytest.mark.filterwarnings("error::firedrake_poroshell.PoroshellWarning")
def test_multigrid_in_every_block_keeps_the_steps_as_the_mesh_is_refined(method):
    (_, coarse, *before), (_, fine, *after) = (three_field_biot.solve(method, levels) for levels in (2, 4))
    assert fine <= 1.15 * coarse <= (140 if method == "BlockDiagonal" else 70)
    assert min(old / new for old, new in zip(before, after, strict=True)) > 0.9 * 4**2


def test_the_table_has_each_method_exact_and_inexact(tmp_path, capfd):
    picture = tmp_path / "spectra.png"
    block_methods_table.main(["--sizes", "0.8", "--walls", "artery", "--eigenvalues", "4", "--picture", str(picture)])
    headings, _, row = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in capfd.readouterr().out.splitlines()
    )
    steps = {heading: int(cell.split()[0]) for heading, cell in zip(headings[3:], row[3:], strict=True)}
    assert len(steps) == 9
    assert 5 < min(steps.values()) < max(steps.values()) <= 60
    assert picture.stat().st_size > 10_000
