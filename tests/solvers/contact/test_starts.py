"""The default method's starts and fallbacks: they take few solves, and all end where the active set method does."""

import warnings

import contact_membrane
import firedrake as fd
import numpy as np
import pytest
from contact_cases import FLOOR, LEFT, koiter, level, naghdi, plate, rigidity
from contact_shell import hypar, largest_residuals, table

import firedrake_poroshell as ps
from firedrake_poroshell.solvers.contact import contact_solver
from firedrake_poroshell.solvers.contact.methods import interior_point, long_steps, patches

pytestmark = pytest.mark.filterwarnings("ignore:The displacement is beyond", "ignore:Between its constraints")
CASES = {
    "thick": lambda: (hypar(10, 2.0, load=(0, 0, -3)), level(-0.6)),
    "Koiter": lambda: (hypar(8, 0.4, ps.KoiterShell), table()),
    "ball": lambda: (hypar(10, 0.3, load=(0, 0, 0)), ps.Sphere((5, 3, -198), 200)),
    "cantilever": lambda: (naghdi(plate(24, 1, 6.0), load=(0, 0, -0.05), bcs=[ps.Clamped(LEFT)]), level(-0.08)),
    "loose bowl": lambda: (bowl(), FLOOR),
}


def bowl():
    plane = fd.RectangleMesh(8, 8, 1, 1, originX=-1, originY=-1)
    return naghdi(ps.Midsurface.from_chart(plane, lambda x, y: (x, y, 0.1 + 0.03 * (x**2 + y**2))), 0.05, (0, 0, -0.5))


def assert_same(state, expected):
    assert state.contact_force == pytest.approx(expected.contact_force, rel=1e-7)
    values = expected.displacement.dat.data_ro
    assert np.abs(state.displacement.dat.data_ro - values).max() < 1e-7 * np.abs(values).max()
    assert state.contact_pressure.dat.data_ro.min(initial=0) >= 0


@pytest.mark.parametrize("case", CASES)
def test_fifteen_solves_from_cold(case):
    problem = CASES[case]()
    state = ps.ContactSolver(*problem).solve()
    assert state.iterations <= 15 and state.contact_force > 0
    assert_same(state, ps.ContactSolver(*problem, method="active_set").solve())


@pytest.mark.parametrize("element", ["P1B-P0", "P2-P1"])
@pytest.mark.slow
def test_a_fine_membrane_takes_no_more(element):
    assert contact_membrane.solve(7, element).iterations <= 15


@pytest.mark.parametrize("thickness", [0.8, 0.08])
@pytest.mark.parametrize("cells", [16, *(pytest.param(cells, marks=pytest.mark.slow) for cells in (32, 64))])
def test_five_solves_after_a_small_change(cells, thickness):
    factor = fd.Constant(1.0)
    solver = ps.ContactSolver(hypar(cells, thickness, load=fd.as_vector([0, 0, -0.25 * factor])), table())
    assert solver.solve().iterations <= 15
    for value in (1.05, 1.0, 0.95):
        factor.assign(value)
        warm = solver.solve()
        assert warm.iterations <= 5
    assert_same(warm, solver.solve(warm_start=False))


def test_a_warm_start_takes_few_solves_and_changes_nothing():
    factor = fd.Constant(1.0)
    solver = ps.ContactSolver(hypar(12, load=fd.as_vector([0, 0, -0.25 * factor])), table())
    solver.solve()
    factor.assign(1.05)
    warm, cold = solver.solve(), solver.solve(warm_start=False)
    assert warm.iterations <= 5 < cold.iterations
    assert warm.contact_force == pytest.approx(cold.contact_force, rel=1e-6)


def test_constraints_that_nearly_repeat_one_another_end_with_no_pull(monkeypatch):
    """On a strip that is one cell wide, those of the face and of the rims do. The free span is (72 D h / q)^¼."""
    strip = koiter(plate(200, 1, 6.0), load=(0, 0, -0.2), bcs=[ps.Clamped(LEFT)])
    span = (72 * rigidity() * 0.05 / 0.2) ** 0.25
    for _ in range(6):
        state = ps.ContactSolver(strip, level(-0.1)).solve()
        assert state.contact_force == pytest.approx(0.2 * (6 - 2 / 3 * span), rel=1e-3)
        assert state.iterations <= 30
        assert min(state[name].dat.data_ro.min() for name in state.model.sites) >= 0
        # Each later solve has another ordering, and so another rounding.
        monkeypatch.setattr("firedrake_poroshell.algebra.krylov.solver.reseed_scotch", lambda: None)


def changed_load():
    factor = fd.Constant(1.0)
    solver = ps.ContactSolver(hypar(20, load=fd.as_vector([0, 0, -0.25 * factor])), table())
    solver.solve()
    factor.assign(1.05)
    return solver.solve(), solver.patch_work


def test_patches_spare_solves(monkeypatch):
    state, work = changed_load()
    monkeypatch.setattr(patches, "LARGEST", 0)
    plain, none = changed_load()
    assert none == 0 < work < 4 and state.iterations < plain.iterations
    assert_same(state, plain)


@pytest.mark.parallel([2, 3])
@pytest.mark.slow_for("nprocs=3")
def test_patches_and_elements_of_degree_one_on_several_ranks(monkeypatch):
    monkeypatch.setattr(contact_solver, "LARGE", 0)
    results = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        # The patches lie near one corner, so some rank has no part in them.
        solver = ps.ContactSolver(hypar(12, 0.3, comm=comm), ps.Sphere((30, 0, -19.5), 20))
        state = solver.solve()
        results.append([state.contact_force, state.strain_energy, state.contact_area])
        assert state.iterations <= 10 and solver.patch_work > 0
    assert results[1] == pytest.approx(results[0], rel=1e-8)


@pytest.mark.parametrize("kind", [ps.NaghdiShell, pytest.param(ps.KoiterShell, marks=pytest.mark.slow)])
def test_a_large_shell_starts_from_degree_one_in_silence(kind, monkeypatch):
    shell = hypar(16, shell_type=kind)
    cold = ps.ContactSolver(shell, table()).solve()
    monkeypatch.setattr(contact_solver, "LARGE", 0)
    with warnings.catch_warnings(record=True, action="always") as heard:
        state = ps.ContactSolver(shell, table()).solve()
    assert not any("sinks" in str(warning.message) for warning in heard)
    assert state.iterations <= cold.iterations - 2
    assert_same(state, cold)


def test_a_wrong_start_costs_only_steps():
    shell = hypar(8)
    wrong = ps.ContactSolver(shell, ps.Sphere((30, 0, -18), 20)).solve()
    assert_same(ps.ContactSolver(shell, table()).solve(start=wrong), ps.ContactSolver(shell, table()).solve())


def test_short_steps_take_over_if_the_zone_is_not_found(monkeypatch):
    shell = hypar(8)
    expected = ps.ContactSolver(shell, table()).solve()
    monkeypatch.setattr(long_steps, "LAST_BARRIER", 0.05)
    monkeypatch.setattr(interior_point, "CLOSING_STEPS", 1)
    state = ps.ContactSolver(shell, table()).solve()
    assert state.iterations > 15 and np.all(largest_residuals(state.history)[:10] > 1e-6)
    assert state.contact_force == pytest.approx(expected.contact_force, rel=1e-6)
