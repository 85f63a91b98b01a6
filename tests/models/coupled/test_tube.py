"""The fluid and its wall, against closed forms and invariants."""

import firedrake as fd
import numpy as np
import pytest
from surfaces import TURN
from tubes import PERMEABILITY, THICKNESS, VISCOSITY, YOUNG, largest_difference, pressures, tube_file, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes


def inflated(folder, size, turn=None, length=1.0, stress=1.0, time=1.0, steady=False, **options):
    """The pressurised tube's swelling over R²/(Ee), and its leak over 2πRLκ/(μe), in any position and units."""
    mesh = ps.read_mesh(tube_file(folder, size, turn=turn, scale=length))
    units = {
        "thickness": THICKNESS * length,
        "young": YOUNG * stress,
        "viscosity": VISCOSITY * stress * time,
        "permeability": PERMEABILITY * length**2,
        "storage": 1e-5 / stress,
    }
    model = vessel(mesh, pressures(stress, stress), **units, **options)
    state = ps.StaticSolver(model).solve() if steady else ps.TimeStepper(model, dt=1e9 * time).step()
    wall, axis = model.surface, fd.Constant((np.eye(3) if turn is None else turn)[:, 2] / length)
    middle = fd.conditional(abs(fd.dot(wall.x, axis) - 2) < 0.5, 1, 0)
    swelling = fd.assemble(fd.dot(state.displacement, wall.normal) * middle * wall.dx)
    swelling /= fd.assemble(middle * wall.dx) * length / (YOUNG * THICKNESS)
    return swelling, state.flux("wall") * time / length**3 / (8 * np.pi * PERMEABILITY / (VISCOSITY * THICKNESS))


def test_the_pressurised_tube(tmp_path):
    swelling, leak = inflated(tmp_path, 0.3)
    assert swelling == pytest.approx(0.9272, rel=5e-3)
    assert leak == pytest.approx(1, rel=1e-3)


def test_rotation_units_and_the_steady_solver_change_nothing(tmp_path):
    expected = inflated(tmp_path, 0.5)
    assert inflated(tmp_path, 0.5, turn=TURN) == pytest.approx(expected, rel=1e-8)
    assert inflated(tmp_path, 0.5, length=1e-3, stress=100, time=1e-3) == pytest.approx(expected, rel=1e-8)
    assert inflated(tmp_path, 0.5, steady=True) == pytest.approx(expected, rel=1e-8)


def test_a_koiter_wall(tmp_path):
    assert inflated(tmp_path, 0.3, shell_type=ps.KoiterShell)[0] == pytest.approx(0.9272, rel=5e-3)


@pytest.mark.parametrize(("options", "load"), [({}, 1), ({"dang_interface": True}, 0.8)])
def test_a_closed_sphere_obeys_laplace(tmp_path, options, load):
    mesh = ps.read_mesh(vessel_meshes.write(tmp_path / "ball.msh", vessel_meshes.ball(), 0.3))
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    shell = ps.NaghdiShell(surface, THICKNESS, ps.Elastic(YOUNG, 0.3))
    wall = ps.BiotShell(shell, ps.Pores(0.8, 1e-5, PERMEABILITY, VISCOSITY), outer=ps.Drained())
    # The source feeds a leak that needs a pressure of 1.
    fluid = ps.Stokes(mesh, VISCOSITY, source=3 * PERMEABILITY / (VISCOSITY * THICKNESS))
    state = ps.TimeStepper(ps.StokesBiotShell(fluid, wall, **options), dt=1e6).step()
    assert state.probe("pressure", (0, 0, 0)) == pytest.approx(1, rel=1e-3)
    tension = load / 2 + THICKNESS * 0.8 * (0.4 / 0.7) / 2
    swelling = fd.assemble(fd.dot(state.displacement, surface.normal) * surface.dx) / (4 * np.pi)
    assert swelling == pytest.approx(tension * 0.7 / (YOUNG * THICKNESS), rel=2e-3)


@pytest.mark.parametrize("slip", [1.0, 4e-3])
def test_poiseuille_flow_with_slip(tmp_path, slip):
    mesh = ps.read_mesh(tube_file(tmp_path, 0.35))
    x, y, _ = fd.SpatialCoordinate(mesh)
    bcs = [ps.Traction("inlet", (x / 8, y / 8, 1)), ps.Traction("outlet", (-x / 8, -y / 8, 0))]
    state = ps.StaticSolver(vessel(mesh, bcs, thickness=0.5, slip=slip)).solve()
    slip_length = np.sqrt(PERMEABILITY) / slip
    assert state.flux("outlet") == pytest.approx(np.pi / (32 * VISCOSITY) * (1 + 4 * slip_length), rel=2e-3)
    # The clamps carry the whole drag.
    assert state.reaction("on_boundary")[2] == pytest.approx(-np.pi, rel=1e-3)


@pytest.mark.parametrize("closure", ["plane_stress", pytest.param("fixed_thickness", marks=pytest.mark.slow)])
def test_mass_balances_and_energy_never_grows_without_forcing(tmp_path, closure):
    inlet = fd.Constant(0)
    model = vessel(ps.read_mesh(tube_file(tmp_path, 0.6)), pressures(inlet, 0), closure=closure)
    stepper, wall = ps.TimeStepper(model, dt=2e-3), model.surface
    energies = []
    for step in range(10):
        inlet.assign(step < 2)
        before, state = stepper.state, stepper.step()
        swelling = fd.assemble(fd.dot(state.displacement - before.displacement, wall.normal) * wall.dx) / 2e-3
        uptake = (state.fluid_content - before.fluid_content) / 2e-3
        assert -state.flux(["inlet", "outlet"]) == pytest.approx(swelling + uptake + state.seepage("outer"), rel=1e-9)
        assert -state.seepage("inner") == pytest.approx(uptake + state.seepage("outer"), rel=1e-9)
        energies.append(state.energy)
    assert energies[1] > 0
    assert (np.diff(energies[1:]) < 0).all()
    assert stepper.setups == 1


def test_flow_rate_no_slip_and_velocity(tmp_path):
    mesh, t = ps.read_mesh(tube_file(tmp_path, 0.4)), fd.Constant(0)
    x, y, _ = fd.SpatialCoordinate(mesh)
    for inlet in (ps.FlowRate("inlet", inflow=np.pi * t), ps.Velocity("inlet", (0, 0, 2 * t * (1 - x**2 - y**2)))):
        t.assign(0)
        fluid = ps.Stokes(mesh, 2.0, [inlet, ps.NoSlip("wall")])
        state = ps.TimeStepper(fluid, 1.5, t, solver_parameters="iterative").run(until=3)
        assert state.flux("outlet") == pytest.approx(3 * np.pi, rel=1e-7 if isinstance(inlet, ps.FlowRate) else 2e-3)
        assert state.probe("velocity", (0.5, 0, 1)) == pytest.approx([0, 0, 4.5], abs=0.02)
        assert state.probe("pressure", (0, 0, 1)) - state.probe("pressure", (0, 0, 2)) == pytest.approx(48, rel=0.01)


def test_an_enclosed_fluid(tmp_path):
    mesh, inflow = ps.read_mesh(tube_file(tmp_path, 0.6)), fd.Constant(1)
    bcs = [ps.FlowRate("inlet", inflow=inflow), ps.FlowRate("outlet", inflow=-1), ps.NoSlip("wall")]
    solver = ps.StaticSolver(ps.Stokes(mesh, 1.0, bcs))
    assert solver.solve().probe("pressure", (0, 0, 1)) == pytest.approx(8 / np.pi, rel=0.02)
    inflow.assign(2)
    with pytest.raises(ValueError, match="inflow and outflow are unbalanced"):
        solver.solve()


def test_changed_constants_refresh_the_factors_and_the_preconditioner(tmp_path):
    mesh, young, dt = ps.read_mesh(tube_file(tmp_path, 0.6)), fd.Constant(YOUNG), fd.Constant(0.01)
    model = vessel(mesh, pressures(1, 0), young=young)
    steppers = [ps.TimeStepper(model, dt, solver_parameters=preset) for preset in ("direct", "iterative")]
    for stepper in steppers:
        start = stepper.memory
        young.assign(YOUNG)
        dt.assign(0.01)
        assert stepper.run(0.05).time == 0.05
        assert (stepper.steps, stepper.setups) == (5, 1)
        young.assign(1e3 * YOUNG)
        dt.assign(0.02)
        stepper.restore(start)
        stepper.step()
        assert stepper.setups == 2
    expected = ps.TimeStepper(vessel(mesh, pressures(1, 0), young=1e3 * YOUNG), 0.02).step()
    assert largest_difference(steppers[0].state, expected) < 1e-9
    assert largest_difference(steppers[1].state, expected) < 1e-6
    assert steppers[1].state.iterations < 30


def test_an_initial_pressure_starts_from_equilibrium(tmp_path):
    mesh = ps.read_mesh(tube_file(tmp_path, 0.6))
    shell = ps.NaghdiShell(
        ps.Midsurface.from_boundary(mesh, "wall"), 0.05, ps.Elastic(1e4, 0.3), bcs=[ps.Clamped(["inlet", "outlet"])]
    )
    model = ps.StokesBiotShell(
        ps.Stokes(mesh, 0.035, pressures(3, 3)), ps.BiotShell(shell, ps.Pores(0.8, 0, 1e-6, 0.035))
    )
    stepper = ps.TimeStepper(model, 0.01, initial_pressure=3)
    start = stepper.state.probe("displacement", (1, 0, 2))
    assert start[0] > 0.005
    assert stepper.step().probe("displacement", (1, 0, 2)) == pytest.approx(start, abs=1e-11)


def test_errors_name_their_cause(tmp_path):
    mesh = ps.read_mesh(tube_file(tmp_path, 0.6))
    with pytest.raises(ValueError, match=r"'inlett'.*'inlet', 'outlet', 'wall'"):
        ps.Stokes(mesh, 1, [ps.Pressure("inlett", 1)])
    with pytest.raises(ValueError, match="viscosity must be positive"):
        ps.Stokes(mesh, 0)
    with pytest.raises(ValueError, match="overlap"):
        vessel(mesh, [ps.NoSlip("wall")])
    with pytest.raises(ValueError, match="slip must be zero or positive"):
        vessel(mesh, [], slip=-1)
    t = fd.Constant(0)
    model = vessel(mesh, pressures(fd.sqrt(1.5 - t), 0))
    with pytest.raises(ValueError, match="dt must be positive"):
        ps.TimeStepper(model, 0)
    stepper = ps.TimeStepper(model, 1, t)
    with pytest.raises(ValueError, match="The pressure on 'inlet' must be finite"):
        stepper.run(2)
    assert (float(t), stepper.state.time, stepper.steps) == (1, 1, 1)
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_ITS"):
        ps.TimeStepper(model, 0.1, solver_parameters={"preset": "iterative", "ksp_max_it": 2}).step()
