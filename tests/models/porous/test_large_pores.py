"""Pores in a hyperelastic shell."""

import numpy as np
import pytest
from large_shells import MIRRORS, quarter_tube, swelling
from scipy.optimize import fsolve

import firedrake_poroshell as ps

PORES = ps.Pores(0.8, 0.1, 1e-3, 1.0)


def wall(material, pressure, nonlinear=True, **faces):
    shell = ps.NaghdiShell(quarter_tube(1, 1, 4), 0.02, material, pressure=pressure, bcs=MIRRORS, nonlinear=nonlinear)
    return ps.BiotShell(shell, PORES, **faces)


def gradient(pressure, pore, stretch, volume):
    """That of a tube's potential, W − α p (J − 1) − c₀ p²/2 less the work of the pressure, by λ, J and p."""

    def potential(x):
        first = (x[0] ** 2 + 1 + (x[1] / x[0]) ** 2) * x[1] ** (-2 / 3)
        strain = (first - 3) / 2 + 3 / 4 * (x[1] ** 2 - 1 - 2 * np.log(x[1]))
        return strain - 0.8 * x[2] * (x[1] - 1) - 0.05 * x[2] ** 2 - pressure / 0.02 * x[0] ** 2 / 2

    return [potential(np.array([stretch, volume, pore]) + 1e-30j * unit).imag * 1e30 for unit in np.eye(3)]


def test_a_wall_swells_with_its_pore_pressure():
    drained = ps.Drained(0.7)
    state = ps.StaticSolver(wall(ps.NeoHookean(1, bulk_modulus=3), 0.008, inner=drained, outer=drained)).solve()
    stretch, volume = fsolve(lambda x: gradient(0.008, 0.7, *x)[:2], [1.2, 1.2])
    assert 1 + swelling(state) == pytest.approx(stretch, rel=2e-4)
    assert state.probe("deformed_thickness", (0, 0.5)) == pytest.approx(0.02 * volume / stretch, rel=1e-3)
    assert state.fluid_content == pytest.approx(np.pi / 2 * 0.02 * (0.8 * (volume - 1) + 0.07), rel=1e-3)


def test_a_sealed_wall_keeps_its_fluid():
    model = wall(ps.NeoHookean(1, bulk_modulus=3), 0.01)
    pore, stretch, _ = fsolve(lambda x: gradient(0.01, *x), [0, 1.2, 1])
    for state in (ps.StaticSolver(model).solve(), ps.TimeStepper(model, 10.0).run(30)):
        assert 1 + swelling(state) == pytest.approx(stretch, rel=2e-4)
        assert state.mean("pore_pressure") == pytest.approx(pore, rel=2e-3)
        assert state.fluid_content == pytest.approx(0, abs=1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_what_seeps_in_is_what_the_wall_takes_up(shared_folder):
    def stepper():
        model = wall(ps.NeoHookean(1, bulk_modulus=3), 0.01, inner=ps.Drained(0.5), outer=ps.Drained())
        return ps.TimeStepper(model, 0.02)

    first, second, seeped = stepper(), stepper(), []
    state = first.run(0.1, callback=lambda s: seeped.append(0.02 * (s.seepage("inner") + s.seepage("outer"))))
    assert -sum(seeped) == pytest.approx(state.fluid_content, rel=1e-7)
    ps.save_checkpoint(first, shared_folder / "c.h5")
    ps.load_checkpoint(second, shared_folder / "c.h5")
    assert swelling(second.step()) == pytest.approx(swelling(first.step()), rel=1e-8)


@pytest.mark.parametrize(
    "material", [ps.NeoHookean(1, bulk_modulus=2.6 / 1.2), ps.Elastic(2.6, 0.3)], ids=["neo", "svk"]
)
@pytest.mark.slow_for("svk")
def test_a_small_load_consolidates_as_in_the_linear_wall(material):
    found, expected = (
        ps.TimeStepper(wall(own, 1e-7, own is material, inner=ps.Drained(1e-5)), 0.01, scheme="bdf2").run(0.04)
        for own in (material, ps.Elastic(2.6, 0.3))
    )
    for name in ("displacement", "pore_pressure_modes", "inner_stress"):
        values = expected[name].dat.data_ro
        assert found[name].dat.data_ro == pytest.approx(values, abs=1e-3 * np.abs(values).max()), name
    assert (found.energy, found.fluid_content) == pytest.approx(
        (expected.energy, expected.fluid_content), rel=1e-4, abs=0
    )


def test_pores_in_an_incompressible_wall_get_a_warning():
    with pytest.warns(ps.ModelWarning, match="incompressible.*bulk_modulus"):
        ps.StaticSolver(wall(ps.NeoHookean(1), 0.01, inner=ps.Drained()))
