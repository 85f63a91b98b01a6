"""Estimated errors beside true ones."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_poroshell as ps


@pytest.mark.parametrize(("order", "safety"), [(2, 1.25), (1, 3), (0.3, 3)])
def test_a_power_law_is_extrapolated_exactly(order, safety):
    found = ps.convergence_study(lambda size, dt: {"a": 5 - size**order - dt**order}, 0.9, 0.2, ratio=1.5, levels=4)[
        "a"
    ]
    assert found.value == pytest.approx(5 - (0.9**order + 0.2**order) / 1.5 ** (3 * order))
    assert (found.order, found.extrapolated, found.error) == pytest.approx((order, 5, safety * (5 - found.value)))


@pytest.mark.parametrize(("scheme", "order"), [("backward_euler", 1), ("bdf2", 2)])
def test_a_flow_that_starts_between_plates(scheme, order):
    """The flux is Fourier's series for the heat equation."""
    length, width, viscosity, density, drop, end = 0.01, 0.005, 4e-3, 1060, 10.0, 0.5

    def run(size, dt):
        bcs = [ps.Pressure(1, drop, developed=True), ps.Pressure(2, 0, developed=True), ps.NoSlip("rest")]
        mesh = fd.RectangleMesh(*[round(width / size)] * 2, length, width)
        stepper = ps.TimeStepper(ps.Stokes(mesh, viscosity, bcs, density=density), dt, scheme=scheme)
        return {"flux": stepper.run(end).flux(2)}

    k = np.pi * np.arange(1, 20, 2)
    lag = (96 / k**4 * np.exp(-(k**2) * viscosity * end / (density * width**2))).sum()
    exact = drop * width**3 / (12 * viscosity * length) * (1 - lag)
    flux = ps.convergence_study(run, width / 4, end / 8, order=order)["flux"]
    assert flux.order == pytest.approx(order, abs=0.25)
    assert 1 < flux.error / abs(flux.value - exact) < 2
    assert abs(flux.extrapolated - exact) < abs(flux.value - exact) / 4


def test_results_that_do_not_converge_monotonically():
    rows = iter([(1.2, 1, 7, 1.3), (0.9, 1.1, 7, 1.1), (1.05, 1.3, 7, 1.0999)])
    with pytest.warns(ps.ResolutionWarning, match="does not converge monotonically") as caught:
        study = ps.convergence_study(lambda dt: dict(zip("abcd", next(rows), strict=True)), dt=1)
    assert [str(warning.message)[0] for warning in caught] == ["a", "b"]
    assert [found.trend for found in study.values()] == ["oscillating", "diverging", "settled", "monotone"]
    assert (study["a"].error, study["b"].error, study["c"].error) == (pytest.approx(0.9), np.inf, 0)
    # The last change is too small for a method of second order, so it is not believed.
    assert study["d"].error == pytest.approx(1.25 * 0.2 / 4 / 3)


def test_bad_studies():
    for result, options, message in [
        ({"a": 1}, {}, "Give a positive size"),
        ({"a": 1}, {"size": 1, "levels": 2}, "levels ≥ 3"),
        ({"a": np.nan}, {"size": 1}, "'a' is nan"),
        ({"a": np.ones(3)}, {"size": 1}, "one finite number"),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.convergence_study(lambda size, result=result: result, **options)
    with pytest.raises(TypeError, match="must return a dict"):
        ps.convergence_study(lambda size: 1.0, 1)
