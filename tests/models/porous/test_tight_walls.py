"""A wall so tight that only a thin layer drains at a face, against the closed forms of diffusion in a slab."""

import firedrake as fd
import numpy as np
import pytest
from numpy.polynomial.legendre import legval
from scipy.special import erfc
from tubes import pressures, tube_file

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
THICKNESS, MOBILITY, STORAGE = 2e-4, 1e-15, 1e-6
DEPTHS = np.linspace(0, 1, 1001)


def slab(pressure, **options):
    """With no Biot coupling, the pressure only diffuses."""
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(1, 1), lambda x, y: (x, y, 0))
    shell = ps.NaghdiShell(surface, THICKNESS, ps.Elastic(1e6, 0.3), bcs=[ps.Clamped("on_boundary")])
    pores = ps.Pores(0, STORAGE, 1e-3 * MOBILITY, 1e-3)
    return ps.BiotShell(shell, pores, inner=ps.Drained(pressure), outer=ps.Drained(), **options)


def time_to_drain(layer, storage=STORAGE):
    return (layer * THICKNESS) ** 2 * storage / MOBILITY


def profile(state, point=(0.3, 0.4)):
    return legval(2 * DEPTHS - 1, state.probe("pore_pressure_modes", point))


@pytest.mark.parametrize("layer", [0.01, 0.017, 0.03, 0.1, 0.3, 1])
def test_one_step_after_a_jump(layer):
    """A step of backward Euler has an exact solution of its own."""
    state = ps.TimeStepper(slab(1000), time_to_drain(layer)).step()
    assert profile(state) == pytest.approx(1000 * np.sinh((1 - DEPTHS) / layer) / np.sinh(1 / layer), abs=10)
    faces = [state.probe(f"{face}_pore_pressure", (0.3, 0.4)) for face in ("inner", "outer")]
    assert faces == pytest.approx([1000, 0], abs=1e-6)
    inflow = 1000 * MOBILITY / (layer * THICKNESS * np.tanh(1 / layer))
    assert -state.seepage("inner") == pytest.approx(inflow, rel=0.01)
    assert state.seepage("outer") == pytest.approx(inflow / np.cosh(1 / layer), abs=0.01 * inflow)


def test_the_layer_grows_as_the_root_of_time():
    stepper = ps.TimeStepper(slab(1000), time_to_drain(0.003), scheme="bdf2")
    for layer in (0.01, 0.03):
        state = stepper.run(time_to_drain(layer))
        assert profile(state) == pytest.approx(1000 * erfc(DEPTHS / layer / 2), abs=20)
        assert -state.seepage("inner") == pytest.approx(1000 * MOBILITY / (np.pi**0.5 * layer * THICKNESS), rel=0.02)


def test_a_beat():
    layer, t = 0.02, fd.Constant(0)
    period = np.pi * time_to_drain(layer)
    stepper = ps.TimeStepper(slab(1000 * fd.sin(2 * np.pi * t / period)), period / 60, t, scheme="bdf2")
    state = stepper.run(4.125 * period)
    assert profile(state) == pytest.approx(1000 * np.exp(-DEPTHS / layer) * np.sin(np.pi / 4 - DEPTHS / layer), abs=30)
    assert -state.seepage("inner") == pytest.approx(1000 * MOBILITY * 2**0.5 / (layer * THICKNESS), rel=0.02)


@pytest.mark.parametrize("layer", [0.01, 0.05])
def test_an_artery(tmp_path, layer):
    """Stretching the wall at once draws the pores to a suction, from which both faces then drain."""
    radius = 10 * THICKNESS
    mesh = ps.read_mesh(tube_file(tmp_path, 0.7, scale=radius))
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    shell = ps.NaghdiShell(surface, THICKNESS, ps.Elastic(1e6, 0), bcs=[ps.Clamped("on_boundary")])
    wall = ps.BiotShell(shell, ps.Pores(1, 1e-9, 1e-3 * MOBILITY, 1e-3), outer=ps.Drained())
    model = ps.StokesBiotShell(ps.Stokes(mesh, 3.5e-3, pressures(1000, 1000)), wall)
    state = ps.TimeStepper(model, time_to_drain(layer, 1e-9 + 1e-6)).step()
    found = profile(state, point := (radius, 0, 2 * radius))
    # The suction falls outwards, with the hoop strain.
    core = np.polyval(np.polyfit(DEPTHS[450:551], found[450:551], 1), DEPTHS)
    inner = float(state.probe("interface_pressure", point))
    assert core.max() < -1000
    expected = core + (inner - core[0]) * np.exp(-DEPTHS / layer) - core[-1] * np.exp((DEPTHS - 1) / layer)
    assert found == pytest.approx(expected, abs=0.01 * -core[0])
    assert (found[0], found[-1]) == pytest.approx((inner, 0), abs=1e-3)
    at_middle = fd.dot(state.pore_pressure_modes, fd.Constant(legval(0, np.eye(43))))
    suction = fd.assemble(at_middle * surface.dx) * core[-1] / core[500]
    assert state.seepage("outer") == pytest.approx(suction * MOBILITY / (layer * THICKNESS), rel=0.03)


def test_a_given_degree_keeps_its_meaning_and_warns_of_a_layer_that_it_cannot_hold():
    state = ps.TimeStepper(slab(1000, thickness_degree=3), time_to_drain(0.5)).step()
    assert len(state.probe("pore_pressure_modes", (0.3, 0.4))) == 4
    with pytest.warns(UserWarning, match="layer of 0.02 of the wall.*leave thickness_degree at its default"):
        ps.TimeStepper(slab(1000, thickness_degree=3), time_to_drain(0.02)).step()


def test_a_step_that_is_too_short_warns_once_and_its_advice_works():
    stepper = ps.TimeStepper(slab(1000), time_to_drain(1e-3))
    with pytest.warns(UserWarning, match="Take steps of") as caught:
        stepper.step()
    stepper.step()
    step = float(str(caught[0].message).split("steps of ")[1].split()[0])
    layer = (1.05 * step / time_to_drain(1)) ** 0.5
    assert profile(ps.TimeStepper(slab(1), 1.05 * step).step()) == pytest.approx(np.exp(-DEPTHS / layer), abs=0.05)
