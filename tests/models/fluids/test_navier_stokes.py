"""Convection, its stabilisation, and viscosity that thins."""

import blood_flow
import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes

SCHEMES = ["bdf2", "projection"]


def test_schafer_and_tureks_steady_cylinder():
    for ours, published in blood_flow.cylinder_2d_1().values():
        assert ours == pytest.approx(published, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_their_shedding_cylinder(scheme):
    for ours, published in blood_flow.cylinder_2d_2(0.004 if scheme == "bdf2" else 0.002, scheme).values():
        assert ours == pytest.approx(published, rel=0.02)


@pytest.mark.slow
def test_their_cylinder_in_a_duct():
    for name, (ours, published) in blood_flow.cylinder_3d_1z().items():
        assert ours == pytest.approx(published, rel=0.05 if name == "lift" else 0.01), name


def ethier_steinman(cells, steps, end, viscosity, scheme, density=2.0):
    """The state at the end, and the exact velocity and pressure."""
    mesh, t, a, d = fd.UnitCubeMesh(cells, cells, cells), fd.Constant(0.0), np.pi / 4, np.pi / 2
    x, decay = 2 * fd.SpatialCoordinate(mesh) - fd.Constant((1, 1, 1)), fd.Constant(4 * d**2 * viscosity / density)

    def component(x, y, z):
        return fd.exp(a * x) * fd.sin(a * y + d * z) + fd.exp(a * z) * fd.cos(a * x + d * y)

    u = -a * fd.exp(-decay * t) * fd.as_vector([component(x[i], x[(i + 1) % 3], x[(i + 2) % 3]) for i in (0, 1, 2)])
    fluid = ps.NavierStokes(mesh, viscosity, [ps.Velocity("on_boundary", u)], density=density)
    state = ps.TimeStepper(fluid, end / steps, t, scheme=scheme, initial_velocity=u).run(end)
    p = -density * fd.dot(u, u) / 2
    return state, u, p - fd.Constant(fd.assemble(p * fd.dx(degree=6)))


def size(field):
    return fd.assemble(fd.inner(field, field) * fd.dx(degree=6)) ** 0.5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_ethier_and_steinmans_flow_converges_in_space(scheme):
    errors = []
    for cells in (3, 6):
        state, u, p = ethier_steinman(cells, 10, 0.05, 0.4, scheme)
        errors.append([size(state.velocity - u), size(state.pressure - p)])
    assert (np.log2(np.divide(*errors)) > [2.8, 1.8]).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_it_converges_at_second_order_in_time(scheme):
    # On so coarse a mesh, the error in time shows only in the differences between runs.
    # A projection repeats its longest steps, which makes them more accurate than their order.
    counts = (40, 80, 160) if scheme == "projection" else (20, 40, 80)
    runs = [ethier_steinman(3, steps, 0.2, 0.4, scheme)[0] for steps in counts]
    for name in ("velocity", "pressure"):
        coarse, middle, fine = (state[name].dat.data_ro for state in runs)
        assert np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine)) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_flow_that_the_mesh_holds_exactly_converges_at_second_order_in_time(scheme):
    mesh, t, errors = fd.UnitSquareMesh(3, 3), fd.Constant(0.0), []
    x, y = fd.SpatialCoordinate(mesh)
    shape, source = fd.as_vector([x + 2 * y, 3 * x - 0.5 * y]), 0.5 * fd.sin(3 * t)
    u = fd.sin(3 * t) * shape
    force = 2 * (3 * fd.cos(3 * t) * shape + fd.grad(u) * u)
    traction = 2 * 0.05 * fd.sym(fd.grad(u)) * fd.FacetNormal(mesh)
    bcs = [ps.Velocity([1, 3, 4], u), ps.Traction(2, traction)]
    fluid = ps.NavierStokes(mesh, 0.05, bcs, density=2, body_force=force, source=source)
    for steps in (40, 80):
        t.assign(0)
        errors.append(size(ps.TimeStepper(fluid, 0.8 / steps, t, scheme=scheme).run(0.8).velocity - u))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def coasting_energies(backflow, scheme):
    """A channel whose open ends both draw in fluid that is faster than what leaves."""
    mesh = fd.RectangleMesh(12, 8, 2, 1)
    x, y = fd.SpatialCoordinate(mesh)
    stream = (1 + (x - 1) ** 2 * 4) * fd.sin(np.pi * y) ** 2 * (2 - x)
    bcs = [ps.NoSlip([3, 4]), ps.Pressure(1, 0), ps.Resistance(2, 1e-3)]
    fluid = ps.NavierStokes(mesh, 1e-4, bcs, density=1, backflow=backflow)
    stepper = ps.TimeStepper(fluid, 2e-3, scheme=scheme, initial_velocity=(stream.dx(1), -stream.dx(0)))
    return np.array([stepper.step().energy for _ in range(25)])


@pytest.mark.parametrize("scheme", ["backward_euler", "projection"])
def test_backflow_brings_in_no_energy(scheme):
    assert (np.diff(coasting_energies(0.5, scheme)) < 0).all()
    assert (np.diff(coasting_energies(0, scheme)) > 0).any()


def test_the_pressure_that_drives_an_inflow_is_the_total_one():
    mirrors = [ps.Symmetry([3, 4], (0, 1)), ps.Pressure(1, 12), ps.Resistance(2, 1)]
    state = ps.StaticSolver(ps.NavierStokes(fd.UnitSquareMesh(3, 3), 0.1, mirrors, density=2)).solve()
    # 12 = ρ u²/2 + R u.
    assert (state.flux(2), state.mean_pressure(1)) == pytest.approx((3, 3))


def test_a_long_step_gives_the_steady_flow():
    bcs = [ps.Velocity(4, (1, 0)), ps.NoSlip([1, 2, 3])]
    fluid = ps.NavierStokes(fd.UnitSquareMesh(16, 16), 1e-2, bcs, density=1)
    steady, stepped = ps.StaticSolver(fluid).solve(), ps.TimeStepper(fluid, 1e6).step()
    assert size(stepped.velocity - steady.velocity) < 0.01 * size(steady.velocity)


def test_a_step_that_is_too_long_for_its_flow_gives_a_warning():
    fluid = ps.NavierStokes(fd.UnitSquareMesh(16, 16), 1e-5, [ps.Velocity(4, (1, 0)), ps.NoSlip([1, 2, 3])], density=1)
    with pytest.warns(RuntimeWarning, match="too long for this flow"):
        ps.TimeStepper(fluid, 1e3).step()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_fluid_at_rest_under_gravity_gives_no_warning(scheme):
    fluid = ps.NavierStokes(fd.UnitSquareMesh(5, 5), 1e-3, [ps.NoSlip([1, 2, 3, 4])], density=1, body_force=(0, -10))
    state = ps.TimeStepper(fluid, 0.1, scheme=scheme).run(0.5)
    assert (state.mean_pressure(3), size(state.velocity)) == pytest.approx((5, 0), abs=1e-8)


def test_newtons_method_reaches_a_cavity_at_a_reynolds_number_of_1000():
    bcs = [ps.Velocity(4, (1, 0)), ps.NoSlip([1, 2, 3])]
    mesh = fd.UnitSquareMesh(32, 32, diagonal="crossed")
    mesh.coordinates.dat.data[:] = (1 - np.cos(np.pi * mesh.coordinates.dat.data_ro)) / 2
    state = ps.StaticSolver(ps.NavierStokes(mesh, 1e-3, bcs, density=1)).solve()
    # Botella and Peyret (1998), Comput. Fluids 27.
    assert state.probe("velocity", (0.5, 0.1719))[0] == pytest.approx(-0.3885691, rel=0.01)
    assert state.probe("velocity", (0.9063, 0.5))[1] == pytest.approx(-0.5264392, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["bend", "bifurcation"])
def test_a_vessel_at_a_reynolds_number_of_2000(tmp_path, shape):
    radius, speed = 0.01, 0.33
    build = vessel_meshes.bend(1, 4) if shape == "bend" else vessel_meshes.bifurcation()
    mesh = ps.read_mesh(vessel_meshes.write(tmp_path / "v.msh", build, 0.35, order=1, scale=radius))
    outlets = [ps.Pressure("outlet" if shape == "bend" else ["outlet_1", "outlet_2"], 0)]
    bcs = [ps.FlowRate("inlet", speed * np.pi * radius**2), ps.NoSlip("wall"), *outlets]
    fluid = ps.NavierStokes(mesh, 3.5e-3, bcs, density=1060)
    for state in (ps.TimeStepper(fluid, 0.01, scheme="bdf2").run(0.6), ps.StaticSolver(fluid).solve()):
        # No jet is much faster than the inlet's axis.
        assert np.linalg.norm(state.velocity.dat.data_ro, axis=1).max() < 1.25 * 2 * speed
        assert abs(state.flux("on_boundary")) < 1e-9 * -state.flux("inlet")


BLOOD = (0.056, 0.00345, 1.902, 0.22, 1.25)


def thinned_channel(gradient, half_width):
    """The flow, from the shear rate that carries each stress."""

    def rate(stress):
        zero, infinite, time, n, a = BLOOD
        return brentq(
            lambda g: g * (infinite + (zero - infinite) * (1 + (time * g) ** a) ** ((n - 1) / a)) - stress, 0, 1e5
        )

    return quad(lambda y: y * rate(gradient * y), 0, half_width)[0]


@pytest.mark.parametrize(("density", "scheme"), [(None, "bdf2"), (1060, "bdf2"), (1060, "projection")])
def test_blood_thins_in_a_channel(density, scheme):
    mesh, width = fd.PeriodicRectangleMesh(3, 16, 1e-3, 2e-3, direction="x"), 2e-3
    bcs = [ps.Symmetry(3, (0, 1)), ps.NoSlip(4)]
    fluid = ps.Stokes(mesh, ps.CarreauYasuda(*BLOOD), bcs, body_force=(100, 0), density=density)
    stepper = ps.TimeStepper(fluid, 0.25, scheme=scheme)
    for state in (ps.StaticSolver(fluid).solve(), stepper.run(10 if density else 0.25)):
        assert fd.assemble(state.velocity[0] * fd.dx) / 1e-3 == pytest.approx(thinned_channel(100, width), rel=2e-3)
        assert state.force(4)[0] == pytest.approx(100 * width * 1e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda m: ps.NavierStokes(m, 1, density=None), TypeError, "needs a density"),
        (lambda m: ps.NavierStokes(m, 1, density=-1), ValueError, "density must be positive"),
        (lambda m: ps.Stokes(m, ps.CarreauYasuda(1, 2, 1, 0.5)), ValueError, "zero_shear less infinite_shear"),
        (lambda m: ps.Stokes(m, 1, [ps.Symmetry(1, (0, 1))]), ValueError, "do not lie in a plane"),
        (lambda m: ps.FlowRate(1, 1, "flat"), ValueError, "Unknown profile"),
        (
            lambda m: ps.TimeStepper(ps.Stokes(m, 1, ps.NoSlip([1, 2, 3, 4])), 1, initial_velocity=(1, 0)),
            ValueError,
            "has a density",
        ),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make(fd.UnitSquareMesh(2, 2))
