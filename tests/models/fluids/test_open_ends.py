"""Inlets and outlets, against Poiseuille's flow."""

import firedrake as fd
import numpy as np
import pytest
from flow_meshes import mirrors, quarter_tube
from tubes import flat_tube

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("error::firedrake_poroshell.PoroshellWarning")
VISCOSITY = 0.01


def require_poiseuille(state, length, tolerance):
    assert state.flux(2) == pytest.approx(1, rel=tolerance)
    for point in [(0, 0), (0, 1), (length / 2, 0), (length, 1)]:
        assert state.probe("wall_shear_stress", point) == pytest.approx(
            [6 * VISCOSITY, 0], abs=6 * VISCOSITY * tolerance
        )


@pytest.mark.parametrize(
    ("outlet", "level"),
    [
        (ps.Pressure(2, 3, developed=True), 3),
        (ps.Resistance(2, 2, developed=True), 2),
        (ps.Windkessel(2, 1, 1e-3, 4, developed=True), 5),
    ],
)
def test_a_developed_flow_passes_developed_ends_unchanged(outlet, level):
    """At a Reynolds number of 100. Ends that are free of shear lose a sixth of it."""
    bcs = [ps.Pressure(1, level + 120 * VISCOSITY, developed=True), outlet, ps.NoSlip([3, 4])]
    state = ps.StaticSolver(ps.NavierStokes(fd.RectangleMesh(20, 4, 10, 1), VISCOSITY, bcs, density=1)).solve()
    require_poiseuille(state, 10, 1e-6)
    assert state.force([3, 4]) == pytest.approx([120 * VISCOSITY, 0], abs=1e-6)


@pytest.mark.parametrize("scheme", ["bdf2", "projection"])
def test_a_run_settles_on_it(scheme):
    bcs = [ps.Pressure(1, 24 * VISCOSITY, developed=True), ps.Pressure(2, 0, developed=True), ps.NoSlip([3, 4])]
    fluid = ps.NavierStokes(fd.RectangleMesh(4, 4, 2, 1), VISCOSITY, bcs, density=0.1)
    require_poiseuille(ps.TimeStepper(fluid, 0.1, scheme=scheme).run(12), 2, 1e-3)


def test_a_fluid_that_thins_passes_them_too():
    bcs = [ps.Pressure(1, 20, developed=True), ps.Pressure(2, 0, developed=True), ps.NoSlip([3, 4])]
    state = ps.StaticSolver(ps.Stokes(fd.RectangleMesh(4, 16, 2, 1), ps.CarreauYasuda(3, 1, 1, 0.5), bcs)).solve()
    speeds = [state.probe("velocity", (x, 0.25)) for x in (0, 1, 2)]
    assert np.ravel(speeds) == pytest.approx([speeds[1][0], 0] * 3, abs=2e-3 * speeds[1][0])
    assert state.probe("wall_shear_stress", (0, 0))[0] == pytest.approx(5, rel=0.01)


def test_the_shear_in_a_tube_is_right_up_to_its_rims():
    bcs = [ps.Pressure("inlet", 4, developed=True), ps.Pressure("outlet", 0, developed=True), ps.NoSlip("wall")]
    state = ps.StaticSolver(ps.Stokes(quarter_tube(1, 2, 5, 4), 1, bcs + mirrors())).solve()
    assert 4 * state.flux("outlet") == pytest.approx(np.pi * 2 / 8, rel=0.015)
    # Two corners of the quarter lie in a single cell each. Ends that are free of shear are off by 10% to 20%.
    errors = np.sort(np.abs(state.wall_shear_stress.dat.data_ro[:, 2] - 1))
    assert errors[-3] < 0.01 and errors[-1] < 0.03


def slanted(angle, **inlet):
    mesh = fd.RectangleMesh(20, 6, 5, 1)
    x = mesh.coordinates.dat.data
    x[:, 0] += (x[:, 1] - 0.5) * np.tan(np.radians(angle)) * (1 - x[:, 0] / 5)
    bcs = [ps.FlowRate(1, 1.0, **inlet), ps.Pressure(2, 0, developed=True), ps.NoSlip([3, 4])]
    return ps.StaticSolver(ps.NavierStokes(mesh, VISCOSITY, bcs, density=1))


@pytest.mark.parallel([1, 2])
def test_an_oblique_inlet_takes_the_direction_of_its_duct():
    slanted(10)
    with pytest.warns(ps.ModelWarning, match="cuts its duct at 30°"):
        slanted(30)
    state = slanted(30, direction=(2, 0)).solve()
    assert state.flux(1) == pytest.approx(-1, rel=1e-9)
    for point in [(0.5, 0), (0.5, 1)]:
        assert state.probe("wall_shear_stress", point)[0] == pytest.approx(6 * VISCOSITY, rel=1e-6)
    with pytest.raises(ValueError, match="must point into the fluid"):
        slanted(30, direction=(-1, 0))
    with pytest.raises(ValueError, match="direction must be 2 finite numbers"):
        slanted(30, direction=(1, 0, 0))


def test_a_plug_is_flat_up_to_the_rim():
    state = slanted(0, profile="plug").solve()
    assert state.flux(1) == pytest.approx(-1, rel=1e-9)
    # Simpson's rule gives each of the rim's two nodes a sixth of a cell.
    assert [state.probe("velocity", (0, y))[0] for y in (1 / 12, 1 / 3, 0.5)] == pytest.approx([18 / 17] * 3)


@pytest.mark.parallel([1, 3])
def test_each_cap_has_its_own_normal():
    """Two inlets face each other, and a third lies at right angles to them."""

    def port(x, y):
        return (y < 1e-9) & (abs(x - 2) < 0.26)

    def floor(x, y):
        return (y < 1e-9) & (abs(x - 2) > 0.24)

    bcs = [ps.FlowRate([1, 2, port], 17.0), ps.NoSlip(floor), ps.Pressure(4, 0)]
    state = ps.StaticSolver(ps.Stokes(fd.RectangleMesh(16, 4, 4, 1), 1, bcs)).solve()
    # Parallel ducts share a flow as the cubes of their widths.
    assert [-state.flux(where) for where in (1, 2, port)] == pytest.approx([8, 8, 1], rel=1e-9)
    assert state.probe("velocity", (4, 0.5)) == pytest.approx([-12, 0], abs=1e-9)
    assert state.probe("velocity", (2, 0)) == pytest.approx([0, 3], abs=1e-9)


def test_an_inlet_does_not_hold_a_porous_wall_that_is_free_to_swell(tmp_path):
    mesh, t = ps.read_mesh(flat_tube(tmp_path, 0.6)), fd.Constant(0.0)
    surface, ends = ps.Midsurface.from_boundary(mesh, "wall"), [ps.Symmetry(["inlet", "outlet"], (0, 0, 1))]
    shell = ps.NaghdiShell(surface, 0.1, ps.Elastic(4e5, 0.3), bcs=ends)
    wall = ps.BiotShell(shell, ps.Pores(1, 0, 7e-15, 1e-3), outer=ps.Drained())
    fluid = ps.Stokes(mesh, 3.5e-3, [ps.FlowRate("inlet", 5.0), ps.Pressure("outlet", 2e4 * t)])
    state = ps.TimeStepper(ps.FluidShell(fluid, wall), 0.025, t).run(0.05)
    rays = [np.array([np.cos(angle), np.sin(angle), 0]) for angle in range(6)]
    inlet, middle = (np.mean([state.probe("displacement", [*r[:2], z]) @ r for r in rays]) for z in (0, 2))
    assert inlet == pytest.approx(middle, rel=0.02)
    assert state.flux("inlet") == pytest.approx(-5, rel=1e-9)


def test_a_run_that_starts_from_its_steady_flow_stays_there():
    bcs = [ps.FlowRate(1, 5.0), ps.Windkessel(2, 121, 1.5e-4, 1212, developed=True), ps.NoSlip([3, 4])]
    fluid = ps.NavierStokes(fd.RectangleMesh(8, 4, 4, 1), 0.04, bcs, density=1)
    steady = ps.StaticSolver(fluid).solve()
    stepper = ps.TimeStepper(fluid, 0.005, initial_velocity=steady.velocity, initial_pressure=steady.pressure)
    assert stepper.run(0.02).mean_pressure(2) == pytest.approx(5 * 1333, rel=1e-6)
