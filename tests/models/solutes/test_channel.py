"""A solute in a rigid channel."""

import firedrake as fd
import numpy as np
import pytest
from filters import extremes
from tubes import flat_tube, pressures

import firedrake_poroshell as ps

LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


def stream(mesh, velocity, **others):
    """A Stokes flow that is linear in the position."""
    return ps.Stokes(mesh, 1.0, [ps.Velocity("on_boundary", velocity)], **others)


def leveque(first_cell):
    """In SI units: a shear rate of 1000/s, and a slight suction through a wall that stops all the solute."""
    length, height, shear, suction, diffusivity = 0.01, 2e-4, 1e3, 1e-9, 1e-10
    depths = np.r_[0, np.geomspace(first_cell, height, max(int(8 * np.log(height / first_cell)), 3))]
    mesh = fd.TensorRectangleMesh(length * np.linspace(0, 1, 41) ** 2, depths)
    flow = stream(mesh, fd.as_vector([shear * fd.SpatialCoordinate(mesh)[1], -suction]))
    bcs = [ps.Concentration([LEFT, TOP], 1.0), ps.Impermeable(BOTTOM)]
    state = ps.StaticSolver(ps.Solute(flow, diffusivity, bcs=bcs)).solve()
    places = length * np.array([0.25, 0.5, 0.9])
    excess = np.array([state.probe("concentration", (z, 0)) - 1 for z in places])
    return state, excess / (1.5361 * suction * np.cbrt(places / (shear * diffusivity**2)))


@pytest.mark.filterwarnings("error::UserWarning")
def test_leveques_layer():
    state, ratios = leveque(1e-6)
    assert ratios == pytest.approx(1, rel=0.01)
    assert abs(state.solute_flux(BOTTOM)) < 1e-6 * state.flux(BOTTOM)
    assert abs(state.solute_flux("on_boundary")) < 1e-10 * state.solute_flux(RIGHT)


def manufactured(cells, diffusivity, **options):
    """The solvent has a source, so the flow has a divergence."""
    mesh, time = fd.UnitSquareMesh(cells, cells), fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    velocity, t = fd.as_vector([1 + y + x / 2, x / 2]), fd.variable(time + 0 * x)
    exact = 3 + fd.sin(2 * x + y) * fd.cos(2 * y) + fd.sin(3 * t) * (x - y)
    source = fd.div(velocity * exact - diffusivity * fd.grad(exact))
    source += 3 * fd.cos(3 * time) * (x - y) if options else 0
    flow = ps.StaticSolver(stream(mesh, velocity, source=0.5)).solve()
    model = ps.Solute(flow, diffusivity, bcs=[ps.Concentration("on_boundary", exact)], source=source, initial=exact)
    state = ps.TimeStepper(model, 1 / cells, time, **options).run(0.5) if options else ps.StaticSolver(model).solve()
    return fd.errornorm(exact, state.concentration)


@pytest.mark.filterwarnings("ignore:The mesh cannot resolve")
@pytest.mark.parametrize(
    ("diffusivity", "options", "rate"),
    [(0.5, {}, 2), (1e-5, {}, 2), (0.01, {"scheme": "bdf2"}, 2), (0.01, {"scheme": "backward_euler"}, 1)],
)
def test_rates(diffusivity, options, rate):
    coarse, fine = (manufactured(cells, fd.Constant(diffusivity), **options) for cells in (16, 32))
    assert np.log2(coarse / fine) == pytest.approx(rate, abs=0.25)


@pytest.fixture(scope="module")
def tube_flow(tmp_path_factory):
    mesh = ps.read_mesh(flat_tube(tmp_path_factory.mktemp("tube"), 0.3))
    return ps.StaticSolver(ps.Stokes(mesh, 1.0, [*pressures(32, 0), ps.NoSlip("wall")])).solve()


@pytest.mark.filterwarnings("ignore:The mesh cannot resolve")
@pytest.mark.parametrize("preset", ["direct", "iterative"])
@pytest.mark.parametrize("peclet", [1e2, 1e4, 1e8])
def test_sharp_layers_stay_within_their_bounds(tube_flow, peclet, preset):
    x, _, _ = fd.SpatialCoordinate(tube_flow.model.mesh)
    half = [ps.Concentration("inlet", fd.conditional(x > 0.1, 1.0, 0.0))]
    for bcs in (half, [ps.Concentration("inlet", 1.0), ps.Concentration(["wall", "outlet"], 0.0)]):
        state = ps.StaticSolver(ps.Solute(tube_flow, 1 / peclet, bcs=bcs), solver_parameters=preset).solve()
        low, high = extremes(state.concentration)
        assert -0.01 < low < 0.01 and 0.99 < high < 1.01
        assert abs(state.solute_flux("on_boundary")) < 1e-9 * abs(state.solute_flux("inlet"))


@pytest.mark.parametrize(("scheme", "dt"), [("backward_euler", 0.02), ("bdf2", 0.02), ("bdf2", 0.4)])
def test_a_front_stays_within_its_bounds(tube_flow, scheme, dt):
    stepper = ps.TimeStepper(ps.Solute(tube_flow, 1e-8, bcs=[ps.Concentration("inlet", 1.0)]), dt, scheme=scheme)
    for _ in range(12):
        low, high = extremes(stepper.step().concentration)
        assert low > -0.01 and high < 1.01
    if dt < 0.1:
        # On the axis the speed is 2, so by time 1 the front is at z = 2.
        state = stepper.run(1.0)
        behind, ahead = (state.probe("concentration", (0, 0, z)) for z in (1.0, 3.0))
        assert behind > 0.9 and ahead < 0.05


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_layer_that_the_mesh_cannot_resolve(tube_flow):
    bcs = [ps.Concentration("inlet", 1.0), ps.Concentration("wall", 0.0)]
    ps.StaticSolver(ps.Solute(tube_flow, 1.0, bcs=bcs)).solve()
    with pytest.warns(UserWarning, match="about 7.9e-06 thick, and the first cells are 2e-05 deep"):
        assert leveque(2e-5)[1][0] < 0.9
    with pytest.warns(UserWarning, match="cannot resolve the layer of 'concentration' at 'wall'"):
        ps.StaticSolver(ps.Solute(tube_flow, 1e-3, bcs=bcs)).solve()


def test_a_source_keeps_the_bounds():
    """The age of the fluid in a channel with a bulge.

    On the axis it is at least the distance over the greatest speed. This mesh leaks old fluid from the bulge into it.
    """
    mesh = fd.RectangleMesh(48, 14, 4, 1)
    x = mesh.coordinates.dat.data
    x[:, 1] *= 1 + 1.5 * np.exp(-(((x[:, 0] - 2) / 0.4) ** 2))
    bcs = [ps.FlowRate(LEFT, 1.0), ps.Pressure(RIGHT, 0), ps.NoSlip([BOTTOM, TOP])]
    flow = ps.StaticSolver(ps.NavierStokes(mesh, 0.01, bcs, density=1.0)).solve()
    for sign in (1, -1):
        state = ps.StaticSolver(ps.Solute(flow, 1e-3, bcs=[ps.Concentration(LEFT, 0.0)], source=sign)).solve()
        assert (sign * state.concentration.dat.data_ro).min() > -0.02
        assert 2 < sign * state.probe("concentration", (3, 0.5)) < 4


def test_bad_input(tube_flow):
    flow, inlet = tube_flow.model, [ps.Concentration("inlet", 1.0)]
    for arguments, error, words in [
        ({"diffusivity": -1e-9}, ValueError, "diffusivity must be positive"),
        ({"wall_diffusivity": -1.0}, ValueError, "wall_diffusivity must be zero or positive"),
        ({"reflection": 1.2}, ValueError, "reflection must be between 0 and 1"),
        ({"reflection": -0.1}, ValueError, "reflection must be between 0 and 1"),
        ({"bcs": []}, ValueError, "steady solute needs an inlet"),
        ({"bcs": [ps.Concentration("outlet", 1.0)]}, ValueError, "not given where the flow enters"),
        ({"bcs": [ps.Concentration("inlett", 1.0)]}, ValueError, "named 'inlett'"),
        ({"bcs": [ps.Concentration("inlet", np.nan)]}, ValueError, "not finite"),
        ({"bcs": inlet * 2}, ValueError, "overlap"),
        ({"bcs": [ps.NoSlip("wall")]}, TypeError, "cannot take a NoSlip"),
        ({"bcs": [ps.Filtrate()]}, ValueError, "Filtrate is for a shell's face"),
        ({"initial": {"outer": 1.0}}, ValueError, "names the region 'outer'"),
        ({"osmosis": 2500.0}, ValueError, "Osmosis acts on the seepage"),
        ({"name": "pressure"}, ValueError, "field 'pressure' already"),
    ]:
        with pytest.raises(error, match=words):
            ps.StaticSolver(ps.Solute(tube_flow, **{"diffusivity": 0.01, "bcs": inlet} | arguments)).solve()
    with pytest.warns(UserWarning, match="enters no wall, so these do nothing: reflection"):
        ps.StaticSolver(ps.Solute(flow, 1.0, reflection=0.5, bcs=inlet))
    with pytest.raises(TypeError, match="carries no solute"):
        tube_flow.solute_flux("outlet")
    with pytest.raises(fd.ConvergenceError, match="transport did not converge"):
        options = {"preset": "iterative", "solute_ksp_max_it": 1, "solute_pc_type": "jacobi"}
        ps.StaticSolver(ps.Solute(flow, 1.0, bcs=inlet), solver_parameters=options).solve()
