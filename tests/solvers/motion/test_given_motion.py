"""A fluid whose boundary moves as it is told. The plane cases share their kernels."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_poroshell as ps

SCHEMES = ["backward_euler", "bdf2", "projection"]
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


def square(cells=6, length=1):
    mesh = fd.RectangleMesh(length * cells, cells, length, 1)
    return mesh, *fd.SpatialCoordinate(mesh), fd.Constant(0.0)


def wobble(x, y, t):
    return fd.sin(3 * t) * fd.as_vector([0.3 * x * y + 0.1 * fd.sin(3 * y), 0.4 * y * fd.sin(2 * x) - 0.2 * x])


def largest(function, expected=0):
    return function.comm.allreduce(np.abs(function.dat.data_ro - expected).max(initial=0), op=max)


def present(state):
    """A mesh of the state's shape, made without the package."""
    mesh, shift = state.velocity.function_space().mesh(), state["mesh_displacement"]
    return fd.Mesh(fd.Function(mesh.coordinates.function_space()).assign(mesh.coordinates + shift))


def area(state):
    return fd.assemble(1 * fd.dx(domain=present(state)))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_uniform_flow_and_concentration_stay_uniform(scheme):
    mesh, x, y, t = square()
    given, flow = mesh.coordinates.dat.data_ro.copy(), (1.0, 0.5)
    fluid = ps.NavierStokes(mesh, 0.01, [ps.Velocity("on_boundary", flow)], density=1, motion=wobble(x, y, t))
    model = ps.Solute(fluid, 0.01, initial=2, bcs=[ps.Concentration(LEFT, 2)])
    stepper = ps.TimeStepper(model, 0.05, t, scheme=scheme, initial_velocity=flow)
    for dt in [0.05] * 6 + [0.02] * 3 + [0.11] * 4:
        stepper.dt = dt
        state = stepper.step()
        assert largest(state.velocity, flow) < 1e-10 and largest(state.concentration, 2) < 1e-10
        assert state.solute_amount() == pytest.approx(2 * area(state), rel=1e-10)
        assert np.array_equal(mesh.coordinates.dat.data_ro, given)
    assert largest(state["mesh_displacement"]) > 0.05


def vortex_error(kind, scheme, cells, steps):
    """A decaying vortex in space, which knows nothing of the mesh's motion, and a solute that diffuses in it."""
    mesh, x, y, t = square(cells)
    viscosity, decay = 0.1, fd.exp(-0.8 * t)

    def exact(x, y):
        return decay * fd.as_vector([fd.sin(2 * x) * fd.cos(2 * y), -fd.cos(2 * x) * fd.sin(2 * y)])

    def stream_function(x, y):
        return 2 + decay * fd.sin(2 * x) * fd.sin(2 * y)

    fluid = kind(mesh, viscosity, [ps.Velocity("on_boundary", exact(x, y))], density=1, motion=wobble(x, y, t))
    bcs = [ps.Concentration("on_boundary", stream_function(x, y))]
    model = ps.Solute(fluid, viscosity, initial=stream_function(x, y), bcs=bcs)
    state = ps.TimeStepper(model, 0.8 / steps, t, scheme=scheme, initial_velocity=exact(x, y)).run(0.8)
    x, y = fd.SpatialCoordinate(mesh) + state["mesh_displacement"]
    errors = state.velocity - exact(x, y), state.concentration - stream_function(x, y)
    return np.array([fd.assemble(fd.inner(error, error) * fd.dx(degree=6)) ** 0.5 for error in errors])


@pytest.mark.parametrize(
    ("kind", "scheme"), [(ps.NavierStokes, "bdf2"), (ps.NavierStokes, "projection"), (ps.Stokes, "bdf2")]
)
def test_a_vortex_converges_at_second_order(kind, scheme):
    coarse, fine = (vortex_error(kind, scheme, cells, 2 * cells) for cells in (8, 16))
    assert np.log2(coarse / fine).min() > 1.8 and (fine < [2e-4, 3e-3]).all()


@pytest.mark.parametrize(
    ("scheme", "rule", "tolerance"), [("backward_euler", [0, -1, 1], 1e-8), ("bdf2", [0.5, -2, 1.5], 1e-8)]
)
def test_the_volume_gained_is_the_inflow(scheme, rule, tolerance):
    mesh, x, y, t = square()
    motion = (1 - x) * wobble(x, y, t) + fd.as_vector([0, t * y])
    bcs = [ps.NoSlip([LEFT, BOTTOM, TOP]), ps.Pressure(RIGHT, 0)]
    fluid = ps.NavierStokes(mesh, 0.05, bcs, density=1, motion=motion)
    stepper = ps.TimeStepper(fluid, 0.1, t, scheme=scheme)
    areas = [area(stepper.state), area(stepper.step())]
    for _ in range(5):
        areas.append(area(state := stepper.step()))
        assert -0.1 * state.flux(RIGHT) == pytest.approx(np.dot(rule, areas[-3:]), rel=tolerance)


def test_a_closed_box_that_turns_keeps_its_solute():
    mesh, x, y, t = square()
    motion = fd.as_vector([x * fd.cos(t) - y * fd.sin(t) - x, x * fd.sin(t) + y * fd.cos(t) - y])
    fluid = ps.NavierStokes(mesh, 1.0, [ps.NoSlip("on_boundary")], density=1, motion=motion)
    stepper = ps.TimeStepper(ps.Solute(fluid, 0.01, initial=1 + x), 0.1, t, scheme="bdf2")
    state = stepper.run(3.0)
    assert state.solute_amount() == pytest.approx(1.5, rel=1e-9)
    # It has turned with the box, and the corner that was at (1, 1) is now opposite.
    assert state.probe("velocity", (0.5, 0.5)) == pytest.approx(
        0.5 * np.array([-np.sin(3) - np.cos(3), np.cos(3) - np.sin(3)]), abs=5e-3
    )
    assert state.probe("concentration", (0.8, 0.5)) - state.probe("concentration", (0.2, 0.5)) > 0.4


def channel(mesh, t, motion, outlet):
    bcs = [ps.FlowRate(LEFT, fd.sin(2 * t) ** 2, "womersley"), outlet, ps.NoSlip([BOTTOM, TOP])]
    return ps.NavierStokes(mesh, 0.05, bcs, density=1, backflow=0, motion=motion)


@pytest.mark.parametrize("developed", [False, True])
def test_a_channel_that_glides_has_the_flow_of_one_at_rest(developed):
    """Its inflow, its circuit and its stabilisation are all relative to the mesh. Only the term in div u is not."""
    results = []
    for glide in (None, np.array([2.0, -1.0])):
        mesh, _, _, t = square(4, 2)
        outlet = ps.Windkessel(RIGHT, 1.0, 0.1, 5.0, developed=developed)
        fluid = channel(mesh, t, None if glide is None else t * fd.Constant(glide), outlet)
        state = ps.TimeStepper(fluid, 0.02, t, scheme="bdf2", initial_velocity=glide).run(1.0)
        speed = state.probe("velocity", (1.5, 0.3)) - (0 if glide is None else glide)
        results.append([*speed, state.flux(RIGHT), state.mean_pressure(LEFT), *state.force(TOP)])
    assert results[1] == pytest.approx(results[0], abs=2e-3)


@pytest.mark.parametrize("scheme", ["bdf2", "projection"])
def test_fluid_that_keeps_up_with_an_opening_is_no_backflow(scheme):
    mesh, _, _, t = square(4)
    bcs = [ps.NoSlip([BOTTOM, TOP]), ps.Pressure(LEFT, 0, developed=True), ps.Resistance(RIGHT, 3.0)]
    for glide in np.array([[-2.0, 1.0], [2.0, 1.0]]):
        fluid = ps.NavierStokes(mesh, 0.05, bcs, density=1, motion=t.assign(0) * fd.Constant(glide))
        state = ps.TimeStepper(fluid, 0.05, t, scheme=scheme, initial_velocity=glide).run(0.2)
        assert largest(state.velocity, glide) < 1e-9 and abs(state.flux(RIGHT)) < 1e-9


def test_results_are_those_of_the_present_shape():
    """Poiseuille's flow in a channel that has been narrowed, stretched and turned."""
    mesh, x, y, _ = square(4, 2)
    width, length, viscosity, (c, s) = 0.3, 3.0, 0.05, (np.cos(0.7), np.sin(0.7))
    along, across = np.array([c, s]), np.array([-s, c])
    motion = length * x / 2 * fd.Constant(along) + width * y * fd.Constant(across) - fd.as_vector([x, y])
    bcs = [ps.FlowRate(LEFT, 1), ps.Pressure(RIGHT, 0, developed=True), ps.NoSlip([BOTTOM, lambda x, y: y > 1 - 1e-9])]
    state = ps.StaticSolver(ps.Stokes(mesh, viscosity, bcs, motion=motion)).solve()
    shear, drop = 6 * viscosity / width**2, 12 * viscosity * length / width**3
    assert [state.flux(RIGHT), state.mean_pressure(LEFT)] == pytest.approx([1, drop], rel=1e-7)
    assert state.force(TOP) == pytest.approx(length * (shear * along + drop / 2 * across), rel=1e-7)
    assert state.probe("wall_shear_stress", (1, 1)) == pytest.approx(shear * along, rel=1e-7)
    assert state.low_shear_area(2 * shear) == pytest.approx(2 * length)
    # Points, predicates and sections are those of the mesh as given.
    assert state.probe("velocity", (1.9, 0.5)) == pytest.approx(1.5 / width * along, rel=1e-7)
    assert state.flux(lambda x, y: x > 2 - 1e-9) == pytest.approx(1)
    assert state.mean("pressure", lambda x, y: x < 1 + 1e-9) == pytest.approx(0.75 * drop)
    assert state.flux(ps.Section((1.1, 0.5), (1, 0))) == pytest.approx(1)


def shares_kept(state):
    cells = fd.FunctionSpace(state.velocity.function_space().mesh(), "DG", 0)
    gradient = fd.grad(state["mesh_displacement"])
    return fd.Function(cells).interpolate(fd.det(fd.Identity(gradient.ufl_shape[0]) + gradient)).dat.data_ro


def dented(t, depth, cells=8):
    mesh, x, y, _ = square(cells, 4)
    coordinates = mesh.coordinates.dat.data
    coordinates[:, 1] = (1 + np.tanh(5 * coordinates[:, 1] - 2.5) / np.tanh(2.5)) / 2
    motion = fd.as_vector([0, -depth * t * y * fd.exp(-4 * (x - 2) ** 2)])
    bcs = [ps.FlowRate(LEFT, 0.1), ps.Pressure(RIGHT, 0), ps.NoSlip([BOTTOM, TOP])]
    return ps.NavierStokes(mesh, 0.05, bcs, density=1, motion=motion)


def test_thin_layers_stay_sound_under_a_short_dent_to_a_fifth_of_the_gap():
    """A harmonic displacement would invert them at 60%. The mesh depends on the boundary alone, not on its path."""
    t = fd.Constant(0.0)
    stepped = ps.TimeStepper(fluid := dented(t, fd.Constant(0.8)), 0.1, t).run(1.0)
    assert shares_kept(stepped).min() > 0.1
    at_once = ps.TimeStepper(fluid, 0.1, t).state
    assert largest(at_once["mesh_displacement"], stepped["mesh_displacement"].dat.data_ro) < 1e-8


def test_multigrid_moves_the_mesh_as_factors_do():
    fluid = dented(fd.Constant(1.0), fd.Constant(0.7))
    direct, iterative = (ps.StaticSolver(fluid, solver_parameters={"mesh_preset": p}) for p in ("direct", "iterative"))
    assert largest(iterative.solve()["mesh_displacement"], direct.solve()["mesh_displacement"].dat.data_ro) < 1e-7
    assert (direct.options["mesh_pc_type"], iterative.options["mesh_pc_type"]) == ("cholesky", "gamg")


@pytest.mark.slow_for("nprocs=2")
@pytest.mark.parallel([1, 2])
def test_a_gap_that_closes_stops_the_run_and_the_last_good_step_is_saved(shared_folder):
    t = fd.Constant(0.0)
    stepper = ps.TimeStepper(dented(t, fd.Constant(1.5), 4), 0.1, t)
    given = stepper.model.mesh.coordinates.dat.data_ro.copy()
    with pytest.raises(
        fd.ConvergenceError, match=r"near \((1\.[789]|2\.[012]).*about to invert at t = 0\.7\. .* t = 0\.6\."
    ):
        ps.Job(stepper, shared_folder, write_every=100, progress=False).run(1.0)
    assert float(t) == pytest.approx(0.6) and np.array_equal(stepper.model.mesh.coordinates.dat.data_ro, given)
    t = fd.Constant(0.0)
    resumed = ps.TimeStepper(dented(t, fd.Constant(1.5), 4), 0.02, t)
    ps.load_checkpoint(resumed, shared_folder / "checkpoint.h5")
    assert resumed.state.mean_pressure(LEFT) == pytest.approx(stepper.state.mean_pressure(LEFT), rel=1e-10)
    assert resumed.step().time == pytest.approx(0.62)


@pytest.mark.slow_for("stretch2", "stretch3")
@pytest.mark.parametrize("stretch", [(0, -0.19), (-0.29, 0), (0.29, 0), (-0.19, -0.19)])
def test_the_projection_settles_on_a_shape_far_from_that_of_its_factors(stretch):
    mesh, x, y, t = square(6, 2)
    motion = fd.min_value(t, 1) * fd.as_vector([fd.Constant(stretch[0]) * x, fd.Constant(stretch[1]) * y])
    bcs = [ps.FlowRate(LEFT, fd.min_value(t, 1)), ps.Pressure(RIGHT, 0), ps.NoSlip([BOTTOM, TOP])]
    fluid = ps.NavierStokes(mesh, 0.01, bcs, density=1, motion=motion)
    state = (stepper := ps.TimeStepper(fluid, 0.05, t, scheme="projection")).run(8.0)
    assert stepper.setups <= 3
    assert largest(state.velocity, ps.StaticSolver(fluid).solve().velocity.dat.data_ro) < 1e-4


def test_refusals():
    mesh, x, y, t = square(2)
    walls = [ps.NoSlip([LEFT, TOP]), ps.Symmetry(BOTTOM, (0, 1)), ps.Pressure(RIGHT, 0)]
    with pytest.raises(ValueError, match="motion must be a vector of 2"):
        ps.Stokes(mesh, 1, walls, motion=x)
    with pytest.raises(ValueError, match="not periodic"):
        ps.Stokes(fd.PeriodicUnitSquareMesh(3, 3), 1, motion=(0, 0))
    with pytest.raises(ValueError, match=r"Symmetry\(3\) leaves its plane"):
        ps.StaticSolver(ps.Stokes(mesh, 1, walls, motion=(0, 0.1))).solve()
    with pytest.raises(ValueError, match="motion is not finite"):
        ps.StaticSolver(ps.Stokes(mesh, 1, walls, motion=(1 / t, 0))).solve()
    fluid = ps.Stokes(mesh, 1, walls, motion=(0, 0.1 * y))
    with pytest.raises(ValueError, match="moving domain cannot be written as forms"):
        ps.mixed_forms(fluid)
    with pytest.raises(ValueError, match="moving domain cannot be frozen"):
        ps.Solute(ps.StaticSolver(fluid).solve(), 1.0)
