"""Pore fluid under its own weight stands still under a hydrostatic pressure, and else falls at Darcy's speed."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_poroshell as ps

WEIGHT, MOBILITY = 1e4, 1e-7


def pores(*force):
    return ps.Pores(1, 1e-9, 1e-3 * MOBILITY, 1e-3, body_force=force or None)


@pytest.mark.parametrize("formulation", ["mixed", "two_field"])
def test_a_column_drains_or_holds_its_water(formulation):
    def solved(drainage):
        column = ps.Elastic(1e8, 0.25), pores(0, -WEIGHT), [ps.Clamped(3)], drainage
        return ps.StaticSolver(
            ps.Biot(fd.UnitSquareMesh(3, 3), *column, formulation=formulation, pressure_degree=1)
        ).solve()

    assert solved({4: ps.Drained()}).probe("pore_pressure", (0.4, 0.1)) == pytest.approx(0.9 * WEIGHT)
    falling = solved({3: ps.Drained(), 4: ps.Drained()})
    assert falling.probe("darcy_flux", (0.4, 0.1)) == pytest.approx([0, -MOBILITY * WEIGHT], abs=1e-9)
    assert falling.seepage(3) == pytest.approx(MOBILITY * WEIGHT)


def test_a_tilted_sheet_drains_across_and_along():
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(2, 2), lambda x, y: (x, 0.6 * y, 0.8 * y))
    shell = ps.NaghdiShell(surface, 0.05, ps.Elastic(1e13, 0.3), bcs=[ps.Clamped("on_boundary")])
    ends, falling = {3: ps.Drained(), 4: ps.Drained()}, pores(0, 0, -WEIGHT)
    state = ps.StaticSolver(ps.BiotShell(shell, falling, ps.Drained(), ps.Drained(), edges=ends)).solve()
    assert state.seepage("inner") == pytest.approx(0.6 * MOBILITY * WEIGHT)
    assert state.seepage(3) == pytest.approx(0.05 * 0.8 * MOBILITY * WEIGHT)
    state = ps.StaticSolver(ps.PrimalBiotShell(shell, falling, edges={4: ps.Drained()})).solve()
    assert state.probe("pore_pressure", (0.5, 0)) == pytest.approx(0.8 * WEIGHT)


def test_a_bank_beside_a_pond_is_at_rest_if_its_water_has_weight_too():
    mesh = fd.RectangleMesh(8, 4, 2, 1)
    left, right = ps.subdomain(mesh, lambda x, y: x < 1.001), ps.subdomain(mesh, lambda x, y: x > 0.999)

    def solved(*force):
        pond = ps.Stokes(left, 1e-3, [ps.Pressure(4, 0), ps.NoSlip([1, 3])], body_force=(0, -WEIGHT))
        sand = ps.Elastic(1e8, 0.25), pores(*force), [ps.Clamped([2, 3])], {4: ps.Drained()}
        return ps.StaticSolver(ps.StokesBiot(pond, ps.Biot(right, *sand, pressure_degree=1))).solve()

    with pytest.warns(ps.ModelWarning, match="the pore fluid has none"):
        welling = solved().seepage(4)
    state = solved(0, -WEIGHT)
    assert np.abs(state.seepage(4)) < 1e-8 * welling
    assert state.probe("pore_pressure", (1.9, 0.05)) == pytest.approx(0.95 * WEIGHT)
