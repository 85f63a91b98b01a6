"""The standard benchmarks, through the demo that prints them."""

import pytest
import shell_benchmarks as demo


def test_every_benchmark_is_within_one_per_cent(tmp_path):
    errors = demo.main(["--picture", str(tmp_path / "shells.png")])
    assert len(errors) == 19
    assert {case: error for case, error in errors.items() if abs(error) > 0.01} == {}
    assert (tmp_path / "shells.png").stat().st_size > 50_000


def test_the_thinnest_hypar_needs_few_unknowns():
    state, value = demo.solve("partly clamped hypar, e = 1e-4", "naghdi", 16)
    assert 2 * state.unknowns < 60_000
    assert value == pytest.approx(5.2988e-1, rel=0.01)


@pytest.mark.parametrize(
    ("name", "energy"), [("clamped hypar", 0.23064337), ("clamped hypar, half the rise", 0.73130297)]
)
def test_strain_energy_of_the_clamped_hypar(name, energy):
    assert demo.solve(name, "naghdi", 12)[0].strain_energy == pytest.approx(energy, rel=2e-3)


@pytest.mark.parametrize("theory", ["naghdi", "koiter"])
def test_the_hyperboloid_does_not_lock_on_a_coarse_mesh(theory):
    for name in ("hyperboloid, e = 0.01", "hyperboloid, e = 0.001"):
        assert demo.solve(name, theory, 4)[1] == pytest.approx(getattr(demo.CASES[name], theory), rel=2e-3)


@pytest.mark.parametrize(
    ("degree", "cells", "tolerance"),
    [
        (2, 12, 2e-3),
        pytest.param(1, 48, 1e-2, marks=pytest.mark.slow),
        pytest.param(4, 3, 1e-3, marks=pytest.mark.slow),
    ],
)
def test_other_degrees_do_not_lock(degree, cells, tolerance):
    value = demo.solve("hyperboloid, e = 0.001", "naghdi", cells, degree=degree)[1]
    assert value == pytest.approx(0.1498902, rel=tolerance)


def test_naghdi_tends_to_koiter_with_the_square_of_the_thickness():
    gaps = []
    for name in ("hyperboloid, e = 0.1", "hyperboloid, e = 0.01", "hyperboloid, e = 0.001"):
        gaps.append(demo.solve(name, "naghdi", 4)[1] / demo.solve(name, "koiter", 4)[1] - 1)
    assert 0 < gaps[2] < gaps[1] / 30 < gaps[0] / 900
