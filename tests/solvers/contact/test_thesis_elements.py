"""Dang's and Khenfer's elements converge for a thick shell, and lock for a thin one."""

import math

import firedrake as fd
import numpy as np
import pytest
from contact_cases import BOTTOM, LEFT, RIGHT, TOP, YOUNG, naghdi, plate, rigidity
from contact_shell import hypar, table

import firedrake_poroshell as ps

ELEMENTS = ["dang", "khenfer"]


def arch_error(element, cells, thickness):
    """A quarter circle of radius 1 is clamped at one end. At the other, a force P per width acts along its normal.

    Castigliano's theorem gives the deflection (π/4) P (1/D + 1/(μe) + 1/(Ee)). Naghdi's bending strain also holds
    the extension over the radius, which adds O(e²).
    """
    surface = ps.Midsurface.from_chart(
        fd.RectangleMesh(cells, 2, math.pi / 2, math.pi / cells), lambda s, t: (fd.sin(s), t, fd.cos(s))
    )
    bcs = [ps.Clamped(LEFT), ps.Symmetry([BOTTOM, TOP], (0, 1, 0)), ps.EdgeLoad(RIGHT, force=(1, 0, 0))]
    # The default penalty has the units of the thesis's shell.
    options = {"penalty": rigidity(thickness)} if element == "khenfer" else {}
    state = ps.StaticSolver(naghdi(surface, thickness, bcs=bcs, element=element, **options)).solve()
    exact = math.pi / 4 * (1 / rigidity(thickness) + 3 / (YOUNG * thickness))
    return state.probe("displacement", (math.pi / 2, math.pi / cells / 2))[0] / exact - 1


@pytest.mark.parametrize("element", ELEMENTS)
def test_a_thick_arch_converges_at_second_order_and_a_thin_one_locks(element):
    values = np.array([arch_error(element, cells, 0.1) for cells in (64, 128, 256)])
    assert np.log2((values[1] - values[0]) / (values[2] - values[1])) == pytest.approx(2, abs=0.15)
    assert abs(values[2] + (values[2] - values[1]) / 3) < 0.1**2 / 2
    assert arch_error(element, 64, 0.001) < -0.9


@pytest.mark.parametrize("element", ELEMENTS)
def test_both_lock_on_the_mesh_of_khenfers_thesis(element):
    """The true deflection is −18.01."""
    state = ps.StaticSolver(hypar(16, element=element)).solve()
    assert -2 < state.probe("displacement", (0, 0))[2] < -0.5


def test_dangs_element_converges_to_naviers_plate():
    thickness, errors = 0.2, []
    exact = 1 / (4 * math.pi**4 * rigidity(thickness)) + 1 / (math.pi**2 * YOUNG * thickness)
    for cells in (32, 64):
        surface = plate(cells, cells)
        x, y, _ = surface.x
        load, bcs = (0, 0, fd.sin(fd.pi * x) * fd.sin(fd.pi * y)), [ps.SimplySupported("on_boundary", hard=True)]
        state = ps.StaticSolver(naghdi(surface, thickness, load, bcs=bcs, element="dang")).solve()
        errors.append(state.probe("displacement", (0.5, 0.5))[2] / exact - 1)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1), errors
    assert abs(errors[1]) < 0.01


def test_dangs_element_rests_on_the_table():
    state = ps.ContactSolver(hypar(16, 0.3, element="dang", load=(0, 0, -1)), table()).solve()
    assert state.contact_force > 100
    assert state.gap.dat.data_ro.min() == pytest.approx(0, abs=0.03)
