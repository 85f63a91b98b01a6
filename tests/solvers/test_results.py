"""What papers report of a flow, in channels whose shear stress is known."""

import firedrake as fd
import numpy as np
import pytest
from tubes import flat_tube, pressures, vessel

import firedrake_poroshell as ps

LENGTH, WIDTH, VISCOSITY, FLOW = 0.01, 0.005, 4e-3, 2e-4
SHEAR = 6 * VISCOSITY * FLOW / WIDTH**2
DROP = 2 * SHEAR * LENGTH / WIDTH


def channel(inflow, pressure=0):
    bcs = [ps.FlowRate(1, inflow), ps.Pressure(2, pressure, developed=True), ps.NoSlip("rest")]
    return ps.Stokes(fd.RectangleMesh(3, 8, LENGTH, WIDTH), VISCOSITY, bcs)


def across(share):
    return ps.Section((share * LENGTH, 0), (1, 0))


@pytest.mark.parallel([1, 2])
def test_a_pulsating_channel():
    t = fd.Constant(0.0)
    model = channel(FLOW * (1 + 2 * fd.sin(2 * np.pi * t)), DROP * (3 + fd.cos(2 * np.pi * t)))
    stepper = ps.TimeStepper(model, 1 / 48, t, period=1)
    early = stepper.run(0.25)
    assert early.flux(across(0.4)) == pytest.approx(3 * FLOW)
    assert early.mean_pressure(across(0.4)) == pytest.approx((3 + 3 * 0.6) * DROP)
    assert early.mean("velocity", lambda x, y: y < WIDTH / 5) == pytest.approx([3 * 0.52 * FLOW / WIDTH, 0], abs=1e-8)
    assert early.force("rest")[0] == pytest.approx(6 * SHEAR * LENGTH, rel=1e-2)
    for ask in (lambda: early.low_shear_area(1), lambda: early.pressure_ratio(2, 1)):
        with pytest.raises(ValueError, match="No whole period"):
            ask()

    state, tawss = stepper.run(1.25), (1 / 3 + 2 * np.sqrt(3) / np.pi) * SHEAR
    middle = lambda x, y: abs(x - LENGTH / 2) < 0.18 * LENGTH  # noqa: E731
    assert state.pressure_ratio(across(0.8), 1) == pytest.approx(3.2 / 4)
    assert state.mean("tawss", middle) == pytest.approx(tawss, rel=5e-3)
    assert state.mean("rrt", middle) == pytest.approx(1 / SHEAR, rel=1e-5)
    for result in (state, state.period_mean):
        assert result.low_shear_area(0.95 * tawss, middle) == 0
        assert result.low_shear_area(1.05 * tawss, middle) == pytest.approx(0.72 * LENGTH)


def test_the_low_shear_of_a_steady_flow():
    """Between a fixed plate and a porous one that is fed evenly, the shear stress grows along the flow."""
    mesh = fd.RectangleMesh(12, 4, LENGTH, WIDTH)
    x, y = fd.SpatialCoordinate(mesh)
    s = y / WIDTH
    velocity = FLOW / LENGTH * fd.as_vector([6 * x * s * (1 - s) / WIDTH, 2 * s**3 - 3 * s**2])
    state = ps.StaticSolver(ps.Stokes(mesh, VISCOSITY, [ps.NoSlip(3), ps.Velocity("rest", velocity)])).solve()
    assert state.low_shear_area(0.3 * SHEAR) == pytest.approx(0.3 * LENGTH, rel=1e-2)


@pytest.mark.parallel([2])
@pytest.mark.slow
def test_the_mean_of_every_field_of_a_porous_vessel(shared_folder):
    state = ps.StaticSolver(vessel(ps.read_mesh(flat_tube(shared_folder, 0.8, 2)), pressures(2, 1))).solve()
    for name, field in state.items():
        dx = fd.dx(domain=field.function_space().mesh(), degree=10)
        if field.ufl_element().family() == "HDiv Trace":
            continue
        first, area = field[(0,) * len(field.ufl_shape)], fd.assemble(1 * dx)
        scale = np.abs(field.comm.allreduce(field.dat.data_ro.ravel().tolist())).max()
        assert np.ravel(state.mean(name))[0] == pytest.approx(fd.assemble(first * dx) / area, abs=1e-4 * scale), name
    assert state.low_shear_area(1e9, "wall") == pytest.approx(fd.assemble(1 * state.model.surface.dx))
    assert state.mean("pressure", ps.Section((0, 0, 0), (0, 0, 1))) == pytest.approx(state.mean_pressure("inlet"))


def test_results_that_a_model_lacks():
    state = ps.StaticSolver(channel(FLOW, -2 * DROP)).solve()
    with pytest.raises(ValueError, match="needs a positive pressure at 1"):
        state.pressure_ratio(2, 1)
    with pytest.raises(TypeError, match="no outer fluid"):
        state.flux(across(0.5), outer=True)
    with pytest.raises(ValueError, match="part of a wall by a predicate"):
        state.mean("wall_shear_stress", across(0.5))
    with pytest.raises(ValueError, match="threshold must be"):
        state.low_shear_area(np.nan)


def test_a_warning_names_the_users_line():
    sheet = ps.Midsurface.from_mesh(fd.UnitSquareMesh(2, 2))
    shell = ps.NaghdiShell(sheet, 0.01, ps.Elastic(1, 0.3), load=(0, 0, 1), bcs=[ps.Clamped("on_boundary")])
    for solve in (ps.StaticSolver(shell).solve, ps.TimeStepper(shell, 1).step):
        with pytest.warns(ps.LinearRangeWarning) as caught:
            solve()
        assert {warning.filename for warning in caught} == {__file__}
