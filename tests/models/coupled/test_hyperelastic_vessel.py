"""A fluid in a hyperelastic wall."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from filters import exchanger, feeds, jacketed
from tubes import flat_tube

import firedrake_poroshell as ps

ENDS = ps.Symmetry("on_boundary", (0, 0, 1))


def tissue(**options):
    return ps.HolzapfelGasserOgden(1.43e5, 2.9e6, 4.87, 35, 0.224, density=1.0, **options)


def heartbeat(mesh, scheme, dt, is_porous=True, prestress=1.2e5, **options):
    time, surface = fd.Constant(0.0), ps.Midsurface.from_boundary(mesh, "wall")
    material = tissue(bulk_modulus=2e7 if is_porous else None)
    wall = ps.NaghdiShell(surface, 0.12, material, bcs=[ps.Clamped("on_boundary")], prestress=prestress)
    wall = ps.BiotShell(wall, ps.Pores(0.8, 1e-9, 1e-12, 0.012), outer=ps.Drained()) if is_porous else wall
    bcs = [ps.FlowRate("inlet", 5 * (1 - fd.cos(2 * np.pi * time))), ps.Windkessel("outlet", 2e3, 3e-5, 2.4e4)]
    model = ps.FluidShell(ps.NavierStokes(mesh, 0.035, bcs, density=1.0), wall)
    return ps.TimeStepper(model, dt, time, scheme=scheme, period=prestress and 1.0, **options)


def figures(state):
    return [state.probe("displacement", (1, 0, 2))[0], state.mean_pressure("inlet"), state.flux("outlet")]


def test_a_fluids_pressure_follows_the_wall(tmp_path):
    mesh = ps.read_mesh(flat_tube(tmp_path, 0.6, length=1))
    shell = ps.NaghdiShell(ps.Midsurface.from_boundary(mesh, "wall"), 0.02, ps.NeoHookean(1e4), bcs=[ENDS])
    state = ps.StaticSolver(ps.FluidShell(ps.Stokes(mesh, 1, [ps.Pressure(["inlet", "outlet"], 50)]), shell)).solve()
    assert state.probe("displacement", (1, 0, 0.5))[0] == pytest.approx(0.75**-0.25 - 1, rel=0.01)


@pytest.mark.slow
def test_a_pumped_volume_swells_the_wall_by_just_that(tmp_path):
    mesh, time = ps.read_mesh(flat_tube(tmp_path, 0.5, length=1)), fd.Constant(0.0)
    shell = ps.NaghdiShell(ps.Midsurface.from_boundary(mesh, "wall"), 0.02, ps.NeoHookean(1e4), bcs=[ENDS])
    fluid = ps.Stokes(mesh, 1e-3, [ps.FlowRate("inlet", 2 * np.pi * 0.69 * time), ps.Symmetry("outlet", (0, 0, 1))])
    with pytest.warns(ps.LinearRangeWarning, match="domain is fixed"):
        state = ps.TimeStepper(ps.FluidShell(fluid, shell), 0.05, time, scheme="bdf2").run(1)
    moved, dx = shell.surface.x + state.displacement, shell.surface.dx
    assert fd.assemble((moved[0] ** 2 + moved[1] ** 2) * dx) / fd.assemble(1 * dx) == pytest.approx(1.69, rel=4e-3)
    assert state.mean_pressure("outlet") == pytest.approx(200 * (1 - 1.3**-4), rel=0.01)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_porous", [False, True])
def test_projection_agrees_with_bdf2_and_resumes(shared_folder, is_porous):
    mesh = ps.read_mesh(flat_tube(shared_folder, 0.6))
    whole, split, resumed = (heartbeat(mesh, name, 0.02, is_porous) for name in ("bdf2", "projection", "projection"))
    split.run(0.3)
    ps.save_checkpoint(split, shared_folder / "c.h5")
    ps.load_checkpoint(resumed, shared_folder / "c.h5")
    assert figures(split.run(0.6)) == pytest.approx(figures(whole.run(0.6)), rel=2e-3)
    assert figures(resumed.run(0.6)) == pytest.approx(figures(split.state), rel=1e-7)
    assert split.setups <= 6


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "projection"},
        {"scheme": "bdf2", "solver_parameters": "iterative"},
        {"scheme": "bdf2", "solver_parameters": "uzawa"},
    ],
)
def test_a_slack_wall_is_inflated_by_each_solver(tmp_path, options):
    mesh = ps.read_mesh(flat_tube(tmp_path, 0.6))
    with warnings.catch_warnings(action="ignore", category=ps.LinearRangeWarning):
        found, expected = (
            heartbeat(mesh, dt=0.02, prestress=None, **own).run(0.7) for own in (options, {"scheme": "bdf2"})
        )
    assert figures(found) == pytest.approx(figures(expected), rel=0.01)


@pytest.mark.slow
def test_a_wall_that_stays_round_past_its_buckling_load_gets_a_warning(tmp_path):
    mesh = ps.read_mesh(flat_tube(tmp_path, 0.5, length=1))
    shell = ps.NaghdiShell(ps.Midsurface.from_boundary(mesh, "wall"), 0.1, ps.NeoHookean(1e4), bcs=[ENDS])
    stepper = ps.TimeStepper(
        ps.FluidShell(ps.Stokes(mesh, 1e-3, [ps.Pressure(["inlet", "outlet"], suction := fd.Constant(-5.0))]), shell),
        1.0,
    )
    with warnings.catch_warnings(action="error"):
        stepper.step()
    suction.assign(-15)
    with pytest.warns(ps.ModelWarning, match="wall is unstable"):
        stepper.step()


@pytest.mark.slow
def test_two_fluids_and_a_solute_see_a_stiff_wall_as_a_linear_one(tmp_path):
    """On such coarse, curved cells the two elements differ by 5e-4 at any load."""

    def results(nonlinear):
        model = ps.Solute(exchanger(mesh, young=1e7, nonlinear=nonlinear), 0.5, 0.1, bcs=feeds())
        states = ps.StaticSolver(model).solve(), ps.TimeStepper(model, 0.5).run(1)
        return np.array(
            [
                [own.solute_flux("jacket_outlet"), own.flux("outlet"), own.probe("displacement", (1, 0, 1))[0]]
                for own in states
            ]
        )

    mesh = jacketed(tmp_path)
    assert results(True) == pytest.approx(results(False), rel=1e-3)


@pytest.mark.slow
def test_a_vessel_swells_against_a_plate(tmp_path):
    """It is flattened on one side, and its supports take the plate's force."""
    mesh = ps.read_mesh(flat_tube(tmp_path, 0.5))
    surface, plate = ps.Midsurface.from_boundary(mesh, "wall"), ps.Plane((1.06, 0, 0), (-1, 0, 0))
    shell = ps.NaghdiShell(surface, 0.05, ps.NeoHookean(1e4), bcs=[ps.Clamped("on_boundary")])
    model = ps.FluidShell(ps.Stokes(mesh, 1e-3, [ps.Pressure(["inlet", "outlet"], 150)]), shell)
    state = ps.TimeStepper(model, 1.0, obstacles=plate).run(3)
    dry = ps.NaghdiShell(surface, 0.05, ps.NeoHookean(1e4), pressure=150, bcs=[ps.Clamped("on_boundary")])
    assert state.contact_force == pytest.approx(ps.ContactSolver(dry, plate).solve().contact_force, rel=1e-3)
    assert state.contact_force > 1


@pytest.mark.slow
def test_a_job_runs_until_periodic(tmp_path):
    stepper = heartbeat(ps.read_mesh(flat_tube(tmp_path, 0.6)), "projection", 0.025)
    ps.Job(
        stepper, tmp_path / "job", fields=["displacement", "deformed_thickness"], progress=False
    ).run_until_periodic()
    first = figures(stepper.state)
    assert figures(stepper.run(stepper.state.time + 1)) == pytest.approx(first, rel=0.02)
