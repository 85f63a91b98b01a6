"""Cross-flow ultrafiltration of albumin in half of a slit, in SI units."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_poroshell as ps

HEIGHT, LENGTH, BAR = 4e-4, 0.3, 1e5


def slit(pressure, depths):
    mesh = fd.BoxMesh(16, 1, len(depths) - 1, 1, HEIGHT, len(depths) - 1)
    x = mesh.coordinates.dat.data
    x[:, 0], x[:, 2] = LENGTH * (1 - np.cos(np.pi * x[:, 0])) / 2, HEIGHT - depths[::-1][x[:, 2].round().astype(int)]
    mirrors = [ps.Symmetry([3, 4], (0, 1, 0)), ps.Symmetry(5, (0, 0, 1))]
    fluid = ps.Stokes(mesh, 1e-3, [ps.FlowRate(1, 0.5 * HEIGHT**2), ps.Pressure(2, pressure), *mirrors])
    surface = ps.Midsurface.from_boundary(mesh, 6)
    shell = ps.NaghdiShell(surface, 1e-4, ps.Elastic(1e10, 0.35), bcs=[ps.Clamped("on_boundary")], degree=3)
    wall = ps.BiotShell(shell, ps.Pores(0.9, 1e-9, 1e-5 / 3.6e11, 1e-3), outer=ps.Drained())
    law = np.polynomial.Polynomial([0, 36.5, 0.336, 1.09e-3])
    return ps.Solute(ps.FluidShell(fluid, wall), 6e-11, reflection=1.0, bcs=[ps.Concentration(1, 10.0)], osmosis=law)


def litres_an_hour(model):
    """Through a square metre."""
    return ps.StaticSolver(model).solve().seepage("outer") / (HEIGHT * LENGTH) * 3.6e6


@pytest.mark.filterwarnings("error::firedrake_poroshell.PoroshellWarning")
def test_the_flux_levels_off():
    """Clean water would give 100 for each bar. A marching boundary-layer code gives 45.06 at 1 bar."""
    pressure = fd.Constant(BAR)
    model = slit(pressure, HEIGHT * (1.45 ** np.arange(15) - 1) / (1.45**14 - 1))
    assert litres_an_hour(model) == pytest.approx(45.06, rel=0.01)
    pressure.assign(5 * BAR)
    # The wall's concentration rises from 270 to 660, and a strong layer's flux as its cube root.
    assert litres_an_hour(model) == pytest.approx(45.06 * np.cbrt(660 / 270), rel=0.04)


def test_a_layer_that_outgrows_its_prisms_is_warned_of():
    with pytest.warns(ps.ResolutionWarning, match="the cells from 7e-06 on are 0.00013 deep"):
        litres_an_hour(slit(0.1 * BAR, np.array([0, 1e-6, 3e-6, 7e-6, 1.38e-4, 2.69e-4, HEIGHT])))
