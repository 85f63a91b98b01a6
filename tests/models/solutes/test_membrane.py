"""A solute in a porous shell with no free fluid, against closed forms. The units are SI."""

import firedrake as fd
import numpy as np
import pytest
from filters import extremes

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIDE, THICKNESS, DIFFUSIVITY, MOBILITY, RT = 1e-3, 5e-5, 2e-10, 1e-14, 2479.0
CENTRE, AREA, PERMEANCE = (SIDE / 2, SIDE / 2), SIDE**2, DIFFUSIVITY / THICKNESS


def membrane(cells=2, **drainage):
    plane = fd.RectangleMesh(cells, 2, SIDE, SIDE)
    surface = ps.Midsurface.from_chart(plane, lambda x, y: (x, 0.6 * y, 0.8 * y))
    shell = ps.NaghdiShell(surface, THICKNESS, ps.Elastic(1e13, 0.3), bcs=[ps.Clamped("on_boundary")])
    return ps.BiotShell(shell, ps.Pores(0.9, 1e-9, MOBILITY * 1e-3, 1e-3), **drainage)


def filtering(flux):
    return membrane(inner=ps.Drained(flux * THICKNESS / MOBILITY), outer=ps.Drained())


def solved(wall, *bcs, **data):
    return ps.StaticSolver(ps.Solute(wall, wall_diffusivity=DIFFUSIVITY, bcs=bcs, **data)).solve()


@pytest.mark.parametrize("peclet", [-3.0, 0.01, 1.0, 300.0])
def test_patlaks_law(peclet):
    reflection, inside, outside = 0.6, 2.0, 0.5
    carried = peclet * PERMEANCE
    wall, feed = filtering(carried / (1 - reflection)), ps.Concentration("inner", inside)
    state = solved(wall, feed, ps.Concentration("outer", outside), reflection=reflection)
    flux = carried * (inside - outside * np.exp(-peclet)) / -np.expm1(-peclet)
    assert [state.solute_flux("outer"), -state.solute_flux("inner")] == pytest.approx([flux * AREA] * 2, rel=1e-7)
    z, profile = state.wall_profile(CENTRE)
    assert z[[0, -1]] == pytest.approx([-THICKNESS / 2, THICKNESS / 2])
    rise = np.expm1(peclet * (z / THICKNESS + 0.5)) / np.expm1(peclet)
    assert profile == pytest.approx(inside + (outside - inside) * rise, rel=1e-7)
    if peclet > 0:
        sieving = solved(wall, feed, ps.Filtrate(), reflection=reflection).sieving_coefficient()
        assert sieving == pytest.approx((1 - reflection) / (1 - reflection * np.exp(-peclet)), rel=1e-7)


def test_uptake():
    thiele = 2.0
    bcs = ps.Concentration("inner", 1.0), ps.Impermeable("outer")
    state = solved(filtering(0), *bcs, uptake=thiele**2 * PERMEANCE / THICKNESS)
    assert -state.solute_flux("inner") == pytest.approx(AREA * PERMEANCE * thiele * np.tanh(thiele), rel=0.005)
    assert state.probe("concentration", CENTRE) == pytest.approx(np.tanh(thiele) / thiele, rel=0.005)


def test_a_source_leaves_by_both_faces():
    state = solved(filtering(0), source=3.0)
    assert state.solute_flux("outer") == pytest.approx(3.0 * AREA * THICKNESS / 2, rel=1e-9)
    assert state.wall_profile(CENTRE)[1].max() == pytest.approx(3.0 * THICKNESS / (8 * PERMEANCE), rel=1e-9)


def test_the_pores_fill_as_fouriers_series_says():
    porosity, time = 0.4, 0.1
    scale = porosity * THICKNESS / PERMEANCE
    flow = ps.StaticSolver(filtering(0)).solve()
    model = ps.Solute(
        flow, DIFFUSIVITY, bcs=[ps.Concentration(face, 1.0) for face in ("inner", "outer")], porosity=porosity
    )
    state = ps.TimeStepper(model, scale * time / 20, scheme="bdf2").run(scale * time)
    filled = 1 - sum(8 / (n * np.pi) ** 2 * np.exp(-((n * np.pi) ** 2) * time) for n in (1, 3, 5))
    assert state.solute_amount() == pytest.approx(porosity * AREA * THICKNESS * filled, rel=0.005)


def along(pressure):
    wall = membrane(40, edges={1: ps.Drained(pressure), 2: ps.Drained()})
    return wall, ps.Concentration(1, 1.0), ps.Concentration(2, 0.0), ps.Impermeable("inner"), ps.Impermeable("outer")


def test_transport_along_the_wall():
    reflection, peclet = 0.25, 3.0
    state = solved(*along(peclet * DIFFUSIVITY / ((1 - reflection) * MOBILITY)), reflection=reflection)
    assert state.probe("concentration", CENTRE) == pytest.approx(1 - np.expm1(peclet / 2) / np.expm1(peclet), rel=0.01)
    flux = THICKNESS * DIFFUSIVITY * peclet / -np.expm1(-peclet)
    assert [-state.solute_flux(1), state.solute_flux(2)] == pytest.approx([flux] * 2, rel=0.01)


def test_a_fast_flow_along_the_wall_makes_no_wiggles():
    wall, *bcs = along(1e5)
    low, high = extremes(ps.StaticSolver(ps.Solute(wall, 1e-17, bcs=bcs)).solve().wall_concentration_profile)
    assert low > -0.01 and high < 1.01


@pytest.mark.parametrize("law", [RT, lambda c: RT * c * (1 + c / 50)])
def test_osmosis_across_the_wall(law):
    """Kedem and Katchalsky's law, at a pressure that the solute overcomes."""
    pressure, reflection, inside, outside = 1e4, 0.7, 20.0, 4.0
    bcs = ps.Concentration("inner", inside), ps.Concentration("outer", outside)
    state = solved(filtering(pressure * MOBILITY / THICKNESS), *bcs, reflection=reflection, osmosis=law)
    pull = law(inside) - law(outside) if callable(law) else law * (inside - outside)
    assert state.seepage("outer") == pytest.approx(
        AREA * MOBILITY / THICKNESS * (pressure - reflection * pull), rel=1e-5
    )


def test_osmosis_along_the_wall():
    state = solved(*along(1e3), reflection=0.7, osmosis=RT)
    assert state.seepage(2) == pytest.approx(THICKNESS * MOBILITY * (1e3 - 0.7 * RT), rel=1e-5, abs=0)


@pytest.mark.parametrize("scheme", ["backward_euler", "fixed_stress", "splitting"])
def test_swelling_pores_take_in_their_share(scheme):
    """The fluid that a rise in pressure drives into the pores brings its solute along."""
    wall = membrane(inner=ps.Drained(1e7))
    model = ps.Solute(wall, 1e-12, bcs=[ps.Concentration("inner", 2.0), ps.Impermeable("outer")], initial=2.0)
    stepper = ps.TimeStepper(model, 1e-4, scheme=scheme)
    old, new = stepper.step(), stepper.step()
    gained = new.solute_amount() - old.solute_amount()
    assert gained == pytest.approx(-1e-4 * new.solute_flux("inner"), rel=1e-8)
    assert gained == pytest.approx(2 * (new.fluid_content - old.fluid_content), rel=1e-5)
    assert extremes(new.wall_concentration_profile) == pytest.approx((2, 2), rel=1e-7)
