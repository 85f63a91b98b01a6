"""The splitting and the fixed-stress iteration, for solids and shells."""

import dang_tables
import firedrake as fd
import numpy as np
import pytest
from firedrake.exceptions import ConvergenceError

import firedrake_poroshell as ps


def block(time, storage=1.0, permeability=3.0, comm=fd.COMM_WORLD, sudden=False):
    load = fd.Constant(1.0) if sudden else fd.sin(2 * time) ** 4
    bcs, pores = [ps.Clamped(1), ps.Pressure(4, load)], ps.Pores(0.9, storage, permeability, 1.0)
    return ps.Biot(fd.UnitSquareMesh(4, 4, comm=comm), ps.Elastic(25.0, 0.25), pores, bcs, {2: ps.Drained()})


def roof(time, storage=1.0, permeability=3.0):
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(2, 2), lambda x, y: (x, y, x * y / 2), degree=2)
    load = fd.sin(2 * time) ** 4
    shell = ps.NaghdiShell(surface, 0.2, ps.Elastic(25.0, 0.25), pressure=load, bcs=[ps.Clamped([1, 2])], degree=2)
    return ps.BiotShell(shell, ps.Pores(0.9, storage, permeability, 1.0), outer=ps.Drained(), thickness_degree=1)


def difference(state, reference):
    pairs = [(state[name].dat.data_ro, reference[name].dat.data_ro) for name in state.model.spaces]
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs)


def run(model, time, steps, **options):
    """Every state up to time 1, with steps that are 1.5 times as long in the second half."""
    stepper, states = ps.TimeStepper(model, 0.5 / (3 * steps), time.assign(0), **options), []
    stepper.run(until=0.5, callback=states.append)
    stepper.dt *= 1.5
    stepper.run(until=1.0, callback=states.append)
    return states


def worst_errors(states, references):
    """Each field's largest error at any time, over its largest value."""
    errors = []
    for name in states[0].model.spaces:
        found, exact = (np.array([state[name].dat.data_ro.ravel() for state in run]) for run in (states, references))
        errors.append(np.linalg.norm(found - exact, axis=1).max() / np.linalg.norm(exact, axis=1).max())
    return np.array(errors)


def test_dangs_tables():
    for key, row in dang_tables.main([]).items():
        # On the coarser mesh, the displacement errors of linear elements are 4% to 5% below those printed.
        assert row == pytest.approx(dang_tables.THESIS[key], rel=0.05 if key == (1, 8) else 0.03), key


@pytest.mark.parametrize("build", [block, roof])
@pytest.mark.parametrize(("scheme", "steps"), [("fixed_stress", 10), ("splitting", 20)])
@pytest.mark.filterwarnings("error:The splitting is unsafe")
def test_every_field_is_of_first_order_through_a_change_of_step(build, scheme, steps):
    time = fd.Constant(0.0)
    model = build(time)
    coarse, fine = (
        worst_errors(run(model, time, n, scheme=scheme), run(model, time, n, scheme="bdf2")) for n in (steps, 2 * steps)
    )
    print(build.__name__, scheme, orders := np.log2(coarse / fine))
    assert orders == pytest.approx(1, abs=0.1)


def test_the_splitting_converges_after_a_sudden_load():
    time = fd.Constant(0.0)
    model = block(time, permeability=0.3, sudden=True)
    reference = run(model, time, 20, scheme="bdf2")[-1]
    coarse, fine = (difference(run(model, time, steps, scheme="splitting")[-1], reference) for steps in (10, 40))
    assert fine < coarse / 3


@pytest.mark.parametrize("build", [block, roof])
def test_fixed_stress_finds_backward_eulers_step_with_no_storage(build):
    model = build(fd.Constant(0.5), storage=0.0, permeability=0.3)
    reference = ps.TimeStepper(model, 1e-3).step()
    plain = ps.TimeStepper(model, 1e-3, scheme="fixed_stress").step()
    accelerated = ps.TimeStepper(model, 1e-3, scheme="fixed_stress", solver_parameters={"ksp_type": "gmres"}).step()
    assert max(difference(plain, reference), difference(accelerated, reference)) < 1e-6
    assert 1 < accelerated.iterations < plain.iterations


def test_fixed_stress_contracts_at_its_known_rate():
    """In a sealed column the error shrinks by (L − α²/M)/(L + c₀) in each iteration, with M = λ + 2μ."""
    pores, bcs = ps.Pores(0.9, 0.01, 0.3, 1.0), [ps.Roller([1, 2, 3]), ps.Pressure(4, fd.Constant(1.0))]
    model = ps.Biot(fd.UnitSquareMesh(2, 2), ps.Elastic(25.0, 0.25), pores, bcs)
    stepper = ps.TimeStepper(model, 1.0, scheme=ps.FixedStress(factor=2.0))
    stepper.ksp.setConvergenceHistory()
    stepper.step()
    extra, history = 2 * 0.81 / 20, stepper.ksp.getConvergenceHistory()
    assert history[6] / history[5] == pytest.approx((extra - 0.81 / 30) / (extra + 0.01), rel=1e-6)
    for settings in (ps.FixedStress(max_iterations=3), ps.FixedStress(factor=0.1)):
        with pytest.raises(ConvergenceError, match="did not converge"):
            ps.TimeStepper(model, 1.0, scheme=settings).step()


@pytest.mark.parametrize("storage", [0.1, 1e-3])
def test_the_splitting_warns_and_then_stops_if_it_blows_up(storage):
    time = fd.Constant(0.0)
    model, exact = dang_tables.problem(8, 2, time, storage=storage, permeability=1e-4)
    with pytest.warns(RuntimeWarning, match="splitting is unsafe"):
        stepper = ps.TimeStepper(model, 1 / 32, time, scheme=ps.Splitting(3.0), initial_pressure=exact["pore_pressure"])
    with pytest.raises(ConvergenceError, match="blew up"):
        stepper.run(until=1)
    assert stepper.state.time == float(time) < 1


def test_the_splitting_follows_its_constants():
    time, storage, stabilisation = fd.Constant(0.0), fd.Constant(1.0), fd.Constant(50.0)
    model = block(time, storage)
    stepper = ps.TimeStepper(model, 0.1, time, scheme=ps.Splitting(stabilisation))
    stepper.step()
    stabilisation.assign(1.0)
    changed = stepper.run(until=0.4)
    fresh = ps.TimeStepper(model, 0.1, time.assign(0), scheme=ps.Splitting(1.0)).run(until=0.4)
    assert difference(changed, fresh) < 1e-10
    storage.assign(0.9**2 / 20 * 0.99)
    with pytest.warns(RuntimeWarning, match="splitting is unsafe"):
        stepper.step()


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_a_checkpoint_holds_all_that_the_splitting_remembers(steps, tmp_path):
    first, second = (ps.TimeStepper(block(t), 0.1, t, scheme="splitting") for t in (fd.Constant(0), fd.Constant(0)))
    first.run(until=0.1 * steps)
    ps.save_checkpoint(first, tmp_path / "run.h5")
    ps.load_checkpoint(second, tmp_path / "run.h5")
    assert difference(second.run(until=0.7), first.run(until=0.7)) < 1e-12


@pytest.mark.parallel(2)
def test_ranks_agree():
    for scheme in ("splitting", "fixed_stress"):
        found = []
        for comm, preset in [(fd.COMM_SELF, None), (fd.COMM_WORLD, None), (fd.COMM_WORLD, "iterative")]:
            time = fd.Constant(0.0)
            state = run(block(time, comm=comm), time, 1, scheme=scheme, solver_parameters=preset)[-1]
            found.append([*state.probe("displacement", (1, 1)), state.seepage(2), *state.reaction(1)])
        assert found[1] == pytest.approx(found[0], rel=1e-9, abs=1e-11)
        assert found[2] == pytest.approx(found[0], rel=1e-5, abs=1e-6)


def test_bad_settings_are_named():
    for make, words in [
        (lambda: ps.Splitting(stabilisation=-1), "stabilisation must be"),
        (lambda: ps.Splitting(first_step=0), "first_step must be"),
        (lambda: ps.FixedStress(tolerance=0), "tolerance must"),
        (lambda: ps.FixedStress(max_iterations=0.5), "max_iterations must"),
        (lambda: ps.FixedStress(factor=-1), "factor must"),
    ]:
        with pytest.raises(ValueError, match=words):
            make()
    with pytest.raises(ValueError, match="takes no pc_type"):
        ps.TimeStepper(block(fd.Constant(0.0)), 1, scheme="fixed_stress", solver_parameters={"pc_type": "lu"})


@pytest.mark.parametrize(("permeability", "is_wrong"), [(1e-16, True), (1e-8, False)])
def test_the_splitting_says_when_its_stabilisation_spoils_the_result(permeability, is_wrong, recwarn):
    time, surface = fd.Constant(0.0), ps.Midsurface.from_mesh(fd.SquareMesh(3, 3, 0.01))
    pulse = 10 * fd.sin(fd.pi * time / 2) ** 2
    shell = ps.NaghdiShell(surface, 5e-4, ps.Elastic(1e6, 0.3), pressure=pulse, bcs=[ps.Clamped("on_boundary")])
    model = ps.BiotShell(shell, ps.Pores(0.8, 1e-9, permeability, 1e-3), inner=ps.Drained(), outer=ps.Drained())
    split, whole = (
        ps.TimeStepper(model, 0.05, time.assign(0), scheme=scheme).run(1).probe("displacement", (0.005, 0.005))[2]
        for scheme in ("splitting", "backward_euler")
    )
    assert split < 0.01 * whole if is_wrong else split == pytest.approx(whole, rel=0.01)
    assert any("holds the displacement back" in str(warning.message) for warning in recwarn) == is_wrong
