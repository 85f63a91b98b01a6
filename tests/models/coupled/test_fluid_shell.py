"""A fluid with inertia in a dry or a porous shell."""

import blood_flow
import firedrake as fd
import numpy as np
import pytest
from flow_meshes import mirrors, quarter_tube
from tubes import flat_tube, pressures

import firedrake_poroshell as ps

PORES = ps.Pores(0.8, 1e-5, 1e-6, 0.035)


def shell_on(mesh, shell_type=ps.NaghdiShell, supports=("on_boundary",), poisson=0.3, smooth=True, **options):
    bcs, material = [ps.Clamped(where) for where in supports], ps.Elastic(1e4, poisson, density=1)
    return shell_type(ps.Midsurface.from_boundary(mesh, "wall", smooth=smooth), 0.05, material, bcs=bcs, **options)


def swelling(state):
    surface = state.model.surface
    return fd.assemble(fd.dot(state.displacement, surface.normal) * surface.dx)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_steady_flow_sees_a_dry_wall_as_rigid_and_loads_it(tmp_path, solver):
    mesh, bcs = ps.read_mesh(flat_tube(tmp_path, 0.5)), [ps.FlowRate("inlet", 1), ps.Pressure("outlet", 1)]
    rigid = ps.StaticSolver(ps.Stokes(mesh, 0.035, [*bcs, ps.NoSlip("wall")])).solve()
    model = ps.FluidShell(ps.Stokes(mesh, 0.035, bcs), shell_on(mesh))
    state = ps.StaticSolver(model, solver_parameters=solver).solve()
    assert state.velocity.dat.data_ro == pytest.approx(rigid.velocity.dat.data_ro, abs=1e-6)
    shears = [result.probe("wall_shear_stress", (1, 0, 2)) for result in (state, rigid)]
    assert shears[0] == pytest.approx(shears[1], abs=5e-4)
    # The fluid's force on the rim of the inlet goes to the inlet's own condition.
    assert -state.reaction("on_boundary")[2] == pytest.approx(rigid.force("wall")[2], rel=0.04)


def test_a_pressure_swells_a_faceted_dry_wall_as_it_does_the_shell_alone(tmp_path):
    mesh = ps.read_mesh(flat_tube(tmp_path, 0.5))
    coupled = ps.StaticSolver(ps.FluidShell(ps.Stokes(mesh, 0.035, pressures(1, 1)), shell_on(mesh, poisson=0.5)))
    alone = ps.StaticSolver(shell_on(mesh, poisson=0.5, pressure=1)).solve().displacement.dat.data_ro
    state = coupled.solve()
    assert state.displacement.dat.data_ro == pytest.approx(alone, abs=1e-6 * np.abs(alone).max())
    # Laplace's law, for a wall that cannot shorten. Its clamped ends stretch it a little further.
    assert state.probe("displacement", (1, 0, 2))[0] == pytest.approx(0.75 / 500, rel=0.06)


def test_a_dry_wall_drags_its_fluid_along(tmp_path):
    mesh, t = ps.read_mesh(flat_tube(tmp_path, 0.5)), fd.Constant(0.0)
    supports = [ps.Clamped("on_boundary", displacement=fd.Constant((1e-3, 2e-3, 3e-3)) * t)]
    wall = ps.KoiterShell(ps.Midsurface.from_boundary(mesh, "wall"), 0.05, ps.Elastic(1e4, 0.3), bcs=supports)
    state = ps.TimeStepper(ps.FluidShell(ps.Stokes(mesh, 0.035, pressures(0, 0)), wall), 1, t).step()
    assert np.abs(state.velocity.dat.data_ro - (1e-3, 2e-3, 3e-3)).max() < 1e-10


@pytest.mark.parametrize("is_porous", [False, True])
def test_mass_balances_and_energy_falls_while_a_vessel_rings(tmp_path, is_porous):
    mesh, push = ps.read_mesh(flat_tube(tmp_path, 0.6)), fd.Constant(20.0)
    bcs = [ps.Pressure("inlet", push), ps.Windkessel("outlet", 0.5, 1e-2, 20)]
    # With one end free, the wall and the fluid's conditions meet in every way.
    shell = shell_on(mesh, supports=["inlet"], smooth=False)
    wall = ps.BiotShell(shell, PORES, outer=ps.Drained()) if is_porous else shell
    stepper = ps.TimeStepper(ps.FluidShell(ps.NavierStokes(mesh, 1e-3, bcs, density=1), wall), 0.02)
    states = [stepper.run(0.1)]
    push.assign(0)
    stepper.run(0.6, callback=states.append)
    assert (np.diff([state.energy for state in states]) < 0).all()
    assert min(state.flux("outlet") for state in states) < 0
    kept = np.diff([swelling(state) + (state.fluid_content if is_porous else 0) for state in states]) / 0.02
    lost = [state.flux(["inlet", "outlet"]) + (state.seepage("outer") if is_porous else 0) for state in states[1:]]
    assert kept == pytest.approx(-np.array(lost), abs=1e-8 * np.abs(lost).max())
    assert stepper.setups < 8


def heartbeat(path, comm, is_porous, solver="direct", scheme="bdf2", dt=0.02):
    mesh, t = ps.read_mesh(path, comm=comm), fd.Constant(0.0)
    inflow = ps.read_waveform(([0, 0.02, 0.05, 0.08], [1, 6, -1, 1]), time=t)
    if dt < 0.02:
        # A jump or a kink in the flow rings the wall, and then no scheme converges.
        inflow = 6 * fd.sin(np.pi * t / 0.08) ** 2 * fd.sin(2 * np.pi * t / 0.08) + fd.sin(np.pi * t / 0.08) ** 4
    bcs = [ps.FlowRate("inlet", inflow, "womersley"), ps.Windkessel("outlet", 1, 1e-2, 5)]
    fluid = ps.NavierStokes(mesh, ps.CarreauYasuda(0.2, 0.035, 2, 0.3), bcs, density=1)
    shell = shell_on(mesh, prestress=5)
    wall = ps.BiotShell(shell, PORES, outer=ps.Drained()) if is_porous else shell
    return ps.TimeStepper(ps.FluidShell(fluid, wall), dt, t, scheme=scheme, period=0.08, solver_parameters=solver)


def figures(state):
    point = (0.6, 0.8, 2.3)
    fields = [state.probe(name, point).ravel() for name in ("displacement", "wall_shear_stress", "von_mises", "tawss")]
    return [*np.concatenate(fields), state.mean_pressure("outlet"), *state.force("wall"), state.energy]


def require_ranks_and_restarts_to_agree(folder, is_porous):
    path, checkpoint = flat_tube(folder, 0.8, 3), folder / "c.h5"
    unbroken, resumed = (heartbeat(path, comm, is_porous) for comm in (fd.COMM_WORLD, fd.COMM_SELF))
    alone, halfway = resumed.run(0.12), unbroken.run(0.12)
    assert figures(alone) == pytest.approx(figures(halfway), rel=1e-6)
    ps.save_checkpoint(unbroken, checkpoint)
    before, state = unbroken.step(), unbroken.step()
    resumed.step()
    ps.load_checkpoint(resumed, checkpoint)
    assert figures(resumed.state) == pytest.approx(figures(halfway), rel=1e-7)
    assert figures(resumed.run(0.16)) == pytest.approx(figures(state), rel=1e-6)
    iterative = heartbeat(path, fd.COMM_WORLD, is_porous, "iterative")
    ps.load_checkpoint(iterative, checkpoint)
    assert figures(iterative.run(0.16)) == pytest.approx(figures(state), rel=1e-4)

    volumes = [swelling(s) + (s.fluid_content if is_porous else 0) for s in (halfway, before, state)]
    kept = np.dot((0.5, -2, 1.5), volumes) / 0.02 + (state.seepage("outer") if is_porous else 0)
    assert -state.flux(["inlet", "outlet"]) == pytest.approx(kept, rel=1e-7)


@pytest.mark.parallel(2)
def test_ranks_agree_and_a_resumed_run_equals_an_unbroken_one(shared_folder):
    require_ranks_and_restarts_to_agree(shared_folder, is_porous=True)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_porous", [False, True])
@pytest.mark.slow_for("nprocs=2-False", "nprocs=1-True")
def test_a_projection_balances_mass_and_resumes(shared_folder, is_porous):
    path, checkpoint, dt = flat_tube(shared_folder, 0.8, 3), shared_folder / "c.h5", 0.0025
    split, resumed = (heartbeat(path, fd.COMM_WORLD, is_porous, None, "projection", dt) for _ in range(2))
    split.run(0.09)
    ps.save_checkpoint(split, checkpoint)
    states = []
    state = split.run(0.1, callback=states.append)
    ps.load_checkpoint(resumed, checkpoint)
    assert figures(resumed.run(0.1)) == pytest.approx(figures(state), rel=1e-6)
    volumes = [swelling(s) + (s.fluid_content if is_porous else 0) for s in states[-3:]]
    kept = np.dot((0.5, -2, 1.5), volumes) / dt + (state.seepage("outer") if is_porous else 0)
    assert -state.flux(["inlet", "outlet"]) == pytest.approx(kept, rel=1e-7)


@pytest.mark.parametrize("is_porous", [False, True])
def test_a_projection_nears_bdf2_at_second_order(tmp_path, is_porous):
    path, errors = flat_tube(tmp_path, 0.8, 3), []
    for dt in (0.08 / 64, 0.08 / 128):
        split = heartbeat(path, fd.COMM_WORLD, is_porous, None, "projection", dt).run(0.08)
        whole = heartbeat(path, fd.COMM_WORLD, is_porous, dt=dt).run(0.08)
        names = ("velocity", "pressure", "displacement", "tawss", *["pore_pressure_modes"] * is_porous)
        pairs = [(split[name].dat.data_ro, whole[name].dat.data_ro) for name in names]
        errors.append([np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) for ours, theirs in pairs])
    assert max(errors[1]) < 0.02
    assert np.log2(np.divide(*errors)).min() > 1.7


@pytest.mark.slow
@pytest.mark.parallel(3)
@pytest.mark.parametrize("is_porous", [False, True])
def test_the_same_on_three_ranks(shared_folder, is_porous):
    require_ranks_and_restarts_to_agree(shared_folder, is_porous)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["bdf2", "projection"])
def test_the_pressure_pulse(scheme):
    for ours, reference in blood_flow.pressure_pulse(scheme=scheme).values():
        assert ours == pytest.approx(reference, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["bdf2", "projection"])
def test_womersleys_wave_speed(scheme):
    ((ours, reference),) = blood_flow.elastic_tube(scheme=scheme).values()
    assert ours == pytest.approx(reference, rel=0.02)


def test_the_pulse_and_the_wave_speed_on_coarse_meshes():
    figures = blood_flow.pressure_pulse(1e-4, 2, 20, "projection") | blood_flow.elastic_tube(30, 30, "projection", 2)
    for name, (ours, reference) in figures.items():
        assert ours == pytest.approx(reference, rel=0.04), name


def test_needle_cells_give_a_warning_whose_advice_works():
    surface = ps.Midsurface.from_boundary(quarter_tube(1, 100, 3, 6), "wall")
    options = {"pressure": 1, "bcs": mirrors()}
    with pytest.warns(UserWarning, match="degree=3"):
        ps.StaticSolver(ps.NaghdiShell(surface, 0.1, ps.Elastic(1e4, 0.5), **options))
    state = ps.StaticSolver(ps.NaghdiShell(surface, 0.1, ps.Elastic(1e4, 0.5), degree=3, **options)).solve()
    for outward in np.array([[1, 0, 0], [0.8, 0.6, 0], [0.88, 0.475, 0]]):
        assert state.probe("displacement", outward + np.array([0, 0, 55])) @ outward == pytest.approx(1e-3, rel=0.02)
