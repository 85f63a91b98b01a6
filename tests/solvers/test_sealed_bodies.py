"""A sealed body keeps its fluid: in the steady state, after a step of any length, and when a constant changes."""

import firedrake as fd
import pytest

import firedrake_poroshell as ps

LOAD, CONFINED = 1e4, 0.7 / 1.3 / 0.4


def column(young=1e7, storage=1e-9, biot=1.0):
    pores, bcs = ps.Pores(biot, storage, 1e-12, 1e-3), [ps.Roller([1, 2, 3]), ps.Pressure(4, LOAD)]
    return ps.Biot(fd.UnitSquareMesh(4, 4), ps.Elastic(young, 0.3), pores, bcs=bcs)


def undrained(young=1e7, storage=1e-9, biot=1.0):
    """The pressure and the settlement."""
    strain = -LOAD / (CONFINED * young + biot**2 / storage)
    return [-biot * strain / storage, strain]


def figures(state):
    return [float(state.probe("pore_pressure", (0.4, 0.3))), state.probe("displacement", (0.5, 1))[1]]


@pytest.mark.parallel([1, 2])
def test_the_steady_state_is_the_undrained_one():
    for preset in ("direct", "iterative"):
        state = ps.StaticSolver(column(), solver_parameters=preset).solve()
        assert figures(state) == pytest.approx(undrained(), rel=1e-6)


@pytest.mark.parametrize("preset", ["direct", "iterative"])
def test_a_step_of_any_length(preset):
    model, pores = column(), ps.Pores(1, 1e-10, 1e-10, 1e-3)
    cell = ps.Biot(fd.SquareMesh(4, 4, 0.01), ps.Elastic(1e9, 0.3), pores, bcs=[ps.Clamped("on_boundary")])
    for dt in (1e-3, 1e6, 1e14, 1e24):
        state = ps.TimeStepper(model, dt, solver_parameters=preset).run(2 * dt)
        assert figures(state) == pytest.approx(undrained(), rel=1e-6), dt
        state = ps.TimeStepper(cell, dt, initial_pressure=1000, solver_parameters=preset).step()
        assert state.probe("pore_pressure", (0.004, 0.003)) == pytest.approx(1000, rel=1e-6), dt


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2", "fixed_stress"])
def test_constants_that_change_between_steps(scheme, tmp_path):
    constants = {"young": fd.Constant(1e7), "storage": fd.Constant(1e-7), "biot": fd.Constant(0.8)}
    model = column(**constants)
    stepper = ps.TimeStepper(model, 1.0, scheme=scheme)
    stepper.run(2)
    for name, value in {"young": 3e6, "storage": 1e-6, "biot": 0.5}.items():
        ps.save_checkpoint(stepper, tmp_path / f"{name}.h5")
        constants[name].assign(value)
        restarted = ps.TimeStepper(model, 1.0, scheme=scheme)
        ps.load_checkpoint(restarted, tmp_path / f"{name}.h5", new_materials=True)
        expected = undrained(**{key: float(constant) for key, constant in constants.items()})
        for running in (stepper, restarted, stepper):
            assert figures(running.step()) == pytest.approx(expected, rel=1e-6), name


def test_a_sealed_shell_keeps_its_fluid_as_it_thins():
    thickness, surface = fd.Constant(0.05), ps.Midsurface.from_mesh(fd.UnitSquareMesh(2, 2))
    bcs = [ps.Symmetry(1, (1, 0, 0)), ps.Symmetry(3, (0, 1, 0)), ps.EdgeLoad(2, force=(-1, 0, 0))]
    shell = ps.NaghdiShell(surface, thickness, ps.Elastic(1e4, 0.3), bcs=bcs)
    model = ps.BiotShell(shell, ps.Pores(0.8, 1e-5, 1e-6, 0.035))
    stepper = ps.TimeStepper(model, 1.0)
    before = stepper.step().probe("pore_pressure", (0.4, 0.3))
    assert ps.StaticSolver(model).solve().probe("pore_pressure", (0.4, 0.3)) == pytest.approx(before, rel=1e-8)
    assert before > 1
    # The stress doubles.
    thickness.assign(0.025)
    assert stepper.step().probe("pore_pressure", (0.4, 0.3)) == pytest.approx(2 * before, rel=1e-8)


def test_supports_cannot_squeeze_an_incompressible_sealed_body():
    bcs = [ps.Roller([1, 2, 3]), ps.Roller(4, displacement=(0, -1e-3))]
    model = ps.Biot(fd.UnitSquareMesh(4, 4), ps.Elastic(1e7, 0.3), ps.Pores(1, 0, 1e-12, 1e-3), bcs=bcs)
    for solve in (ps.StaticSolver(model).solve, ps.TimeStepper(model, 1.0).step):
        with pytest.raises(ValueError, match="enclosed and incompressible"):
            solve()


@pytest.mark.parametrize("squeeze", [0, 1e-3])
def test_platens_that_move_do_not_hide_a_push_that_nothing_resists(squeeze):
    bcs = [ps.Roller(3), ps.Roller(4, displacement=(0, -squeeze)), ps.Pressure(1, 1e5)]
    model = ps.Biot(fd.UnitSquareMesh(4, 4), ps.Elastic(1e10, 0.25), ps.Pores(1, 1e-10, 1e-15, 1e-3), bcs, ps.Drained())
    with pytest.raises(ValueError, match="too few supports"):
        ps.StaticSolver(model).solve()
