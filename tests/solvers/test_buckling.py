"""A linear result past buckling is warned of, whatever its cause, and one well short of it is not."""

import firedrake as fd
import numpy as np
import pytest
from flow_meshes import mirrors, quarter_tube

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("error::firedrake_poroshell.LinearRangeWarning")
THICKNESS, YOUNG = 0.01, 1e7
BENDING = YOUNG * THICKNESS**3 / 12


def strip(*bcs):
    surface = ps.Midsurface.from_chart(fd.RectangleMesh(8, 1, 1, 0.1), lambda x, y: (x, y, 0 * x))
    return ps.KoiterShell(surface, THICKNESS, ps.Elastic(YOUNG, 0), bcs=bcs)


def require_warning_between(solve, share, quiet=0.7, loud=0.8, place=""):
    for value in (-3, 0.01, quiet):
        share.assign(value)
        solve()
    share.assign(loud)
    with pytest.warns(ps.LinearRangeWarning, match=f"at which it buckles.* near {place}"):
        solve()
    solve()


@pytest.mark.parallel([1, 2])
def test_eulers_column():
    share = fd.Constant(0.0)
    column = strip(ps.Clamped(1), ps.EdgeLoad(2, force=(-share * np.pi**2 * BENDING / 4, 0, 0)))
    require_warning_between(ps.StaticSolver(column).solve, share, 0.6, 0.8, r"\(1, ")


def test_a_support_that_moves():
    share = fd.Constant(0.0)
    column = strip(ps.Clamped(1), ps.Clamped(2, displacement=(-share * np.pi**2 * THICKNESS**2 / 3, 0, 0)))
    require_warning_between(ps.TimeStepper(column, 1).step, share, 0.6, 0.8, r"\(0.5, ")


def test_pores_that_swell_between_fixed_ends():
    share = fd.Constant(0.0)
    faces = [ps.Drained(share * 4 * np.pi**2 * BENDING / (0.8 * THICKNESS))] * 2
    wall = ps.BiotShell(strip(ps.Clamped([1, 2])), ps.Pores(0.8, 1e-9, 1e-9, 1), *faces)
    require_warning_between(ps.StaticSolver(wall).solve, share, 0.6, 0.8)


def test_a_tube_that_its_fluid_sucks_flat():
    mesh, share = quarter_tube(1, 0.4, 8, 2), fd.Constant(0.0)
    ends, surface = ["inlet", "outlet"], ps.Midsurface.from_boundary(mesh, "wall")
    ring = ps.NaghdiShell(surface, THICKNESS, ps.Elastic(YOUNG, 0), bcs=[*mirrors(), ps.Symmetry(ends, (0, 0, 1))])
    fluid = ps.Stokes(mesh, 1e-3, [ps.Pressure(ends, -3 * BENDING * share), *mirrors()])
    require_warning_between(ps.StaticSolver(ps.FluidShell(fluid, ring)).solve, share, 0.8, 1.02)
