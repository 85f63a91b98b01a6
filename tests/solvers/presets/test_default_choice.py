"""The default preset follows the size, the free memory and the length of the run."""

import math

import firedrake as fd
import pytest
from tubes import largest_difference, pressures, tube_file, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.solvers.presets import costs, strip_levels


@pytest.fixture
def model(shared_folder, monkeypatch):
    """A vessel that passes for a large one. Its fluid has 3,000 to 6,000 unknowns."""
    for module in (costs, strip_levels):
        monkeypatch.setattr(module, "SMALL", 1000)
    return vessel(ps.read_mesh(tube_file(shared_folder, 0.5)), pressures(1, 0))


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_a_short_run_iterates_and_a_long_one_factorises(model):
    short, long = (ps.TimeStepper(model, 0.01) for _ in range(2))
    ksp, states = short.ksp, []
    short.run(until=0.02), long.run(until=0.08, callback=states.append)
    assert (short.preset, long.preset, long.setups, long.ksp.type) == ("iterative", "direct", 1, "preonly")
    assert largest_difference(short.state, states[1]) < 1e-6
    for _ in range(6):
        short.step()
    assert (short.preset, short.ksp, short.options["pc_type"]) == ("direct", ksp, "cholesky")
    assert largest_difference(short.state, long.state) < 1e-6


def test_factors_that_would_not_fit_are_not_made(model, monkeypatch):
    monkeypatch.setattr(costs, "free_memory", lambda comm: 1e6)
    stepper = ps.TimeStepper(model, 0.01)
    stepper.run(until=0.08)
    assert stepper.preset == "iterative"


def test_a_solver_that_the_user_has_tuned_is_kept(model):
    for options, preset in (({"mat_mumps_icntl_7": 2}, "direct"), ({"strip_coarse_mat_mumps_icntl_7": 2}, "iterative")):
        stepper = ps.TimeStepper(model, 0.01, solver_parameters=options)
        assert [stepper.run(until).time and stepper.preset for until in (0.01, 0.1)] == [preset] * 2


def test_the_default_falls_back_on_factors_but_a_chosen_preset_raises(model):
    stepper = ps.TimeStepper(model, 0.01, solver_parameters={"ksp_max_it": 3})
    assert largest_difference(stepper.step(), ps.TimeStepper(model, 0.01, solver_parameters="direct").step()) < 1e-9
    with pytest.raises(fd.ConvergenceError, match="after 3 iterations"):
        ps.TimeStepper(model, 0.01, solver_parameters={"preset": "iterative", "ksp_max_it": 3}).run(until=0.01)


@pytest.mark.parametrize(
    ("line", "limit", "key"),
    [("0::/job/step", "memory.max", "anon"), ("4:memory:/job/step", "memory.limit_in_bytes", "total_rss")],
)
def test_a_batch_systems_limit_counts(tmp_path, line, limit, key):
    job, membership = tmp_path / line.split(":")[1] / "job", tmp_path / "cgroup"
    assert costs._free_in_cgroup(tmp_path, membership) == math.inf
    membership.write_text(f"3:cpu:/\n{line}\n")
    (job / "step").mkdir(parents=True)
    for folder, value in ((job, 5000), (job / "step", "max")):
        (folder / limit).write_text(f"{value}\n")
        (folder / "memory.stat").write_text(f"file 900\nrss 0\n{key} 1200\n")
    assert costs._free_in_cgroup(tmp_path, membership) == 3800
