"""Dang's continuous linear pressure."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_poroshell as ps

YOUNG, POISSON, BIOT, STORAGE, MOBILITY, THICKNESS = 100.0, 0.3, 0.8, 0.004, 0.5, 0.1
PORES = ps.Pores(BIOT, STORAGE, 2 * MOBILITY, 2)


def strip(**options):
    """Fixed at x = 0, pushed at x = 1, and held at its sides."""
    surface = ps.Midsurface.from_chart(fd.RectangleMesh(24, 1, 1, 0.1), lambda x, y: (x, y, 0 * x))
    bcs = [ps.Clamped(1), ps.Symmetry([3, 4], (0, 1, 0)), ps.EdgeLoad(2, force=(-0.1 * THICKNESS, 0, 0))]
    return ps.NaghdiShell(surface, THICKNESS, ps.Elastic(YOUNG, POISSON), bcs=bcs, **options)


@pytest.mark.parametrize(("scheme", "steps"), [("bdf2", 40), ("fixed_stress", 200), (ps.Splitting(0.0), 200)])
def test_a_strip_consolidates_as_terzaghis_column(scheme, steps):
    storage = 0.02 if isinstance(scheme, ps.Splitting) else STORAGE
    modulus = YOUNG / (1 - POISSON**2)
    capacity, orders = storage + BIOT**2 / modulus, np.arange(1, 20, 2)
    model = ps.PrimalBiotShell(strip(degree=2), ps.Pores(BIOT, storage, 2 * MOBILITY, 2), edges={2: ps.Drained()})
    time = 0.3 * capacity / MOBILITY
    state = ps.TimeStepper(model, time / steps, scheme=scheme).run(time)
    series = 4 / (np.pi * orders) * (-1) ** (orders // 2) * np.exp(-((np.pi * orders / 2) ** 2) * 0.3)
    assert state.probe("pore_pressure", (0, 0.05)) == pytest.approx(
        0.1 * BIOT / (modulus * capacity) * series.sum(), rel=0.01
    )


def test_a_sealed_shell_keeps_what_is_injected_and_agrees_with_the_mixed_form():
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(12, 12), lambda x, y: (x, y, (x * x + y * y) / 4))
    shell = ps.NaghdiShell(
        surface, THICKNESS, ps.Elastic(YOUNG, POISSON), load=(0, 0, -0.01), bcs=[ps.Clamped("on_boundary")]
    )
    models = (
        ps.PrimalBiotShell(shell, PORES, source=0.1),
        ps.BiotShell(shell, PORES, None, None, 0, "fixed_thickness", source=0.1),
    )
    primal, mixed = (ps.TimeStepper(model, 1e-3).run(3e-3) for model in models)
    assert primal.fluid_content == pytest.approx(3e-4 * THICKNESS * fd.assemble(1 * shell.dx), rel=1e-8)
    for name in ("pore_pressure", "displacement"):
        in_its_space = fd.Function(mixed[name].function_space()).interpolate(primal[name])
        assert fd.errornorm(mixed[name], in_its_space) < 0.01 * fd.norm(mixed[name])


def test_only_drained_edges():
    with pytest.raises(TypeError, match="cannot take a Flux"):
        ps.PrimalBiotShell(strip(), PORES, edges=ps.Flux(1.0))
