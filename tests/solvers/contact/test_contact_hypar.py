"""The shell of Khenfer's thesis on its table.

The converged values come from two codes that share nothing with this one, and those of the thesis's own discrete
problem from benchmarks/contact_uzawa.edp.
"""

import contact_shell
import firedrake as fd
import numpy as np
import pytest
from contact_shell import diamond, hypar, largest_residuals, table
from scipy.spatial.transform import Rotation

import firedrake_poroshell as ps
from firedrake_poroshell.algebra.krylov.solver import KrylovSolver


@pytest.fixture(scope="module")
def resting():
    return ps.ContactSolver(hypar(16), table()).solve()


def test_the_default_element_gives_the_converged_solution(resting):
    assert resting.contact_force == pytest.approx(1073.56, rel=2e-3)
    assert resting.strain_energy == pytest.approx(255.158, rel=2e-3)
    assert resting.probe("displacement", (34.5, 0))[2] == pytest.approx(-1.21721, rel=2e-3)
    assert fd.assemble(fd.conditional(resting.gap < 1e-3, 1, 0) * fd.dx(degree=8)) == pytest.approx(2837, rel=0.05)
    assert resting.gap.dat.data_ro.min() > -0.005
    assert resting.contact_pressure.dat.data_ro.min() >= 0


def test_the_table_and_the_supports_share_the_load(resting):
    weight = 0.25 * fd.assemble(1 * resting.model.body.surface.dx)
    assert resting.reaction("on_boundary") + resting.contact_reactions[0] == pytest.approx([0, 0, weight], abs=1e-5)


@pytest.mark.parametrize("thickness", [0.8, 0.08])
@pytest.mark.parametrize("cells", [16, pytest.param(32, marks=pytest.mark.slow)])
def test_fifteen_linear_solves_suffice(cells, thickness, monkeypatch):
    solves, solve = [], KrylovSolver.solve
    monkeypatch.setattr(KrylovSolver, "solve", lambda *args: solves.append(1) or solve(*args))
    state = ps.ContactSolver(hypar(cells, thickness), table()).solve()
    assert state.iterations == len(solves) <= 15
    assert largest_residuals(state.history)[-1] <= 1e-8


def test_koiter_is_close_to_naghdi_for_a_thin_shell():
    naghdi, koiter = (
        ps.ContactSolver(hypar(8, 0.2, shell_type), table()).solve() for shell_type in (ps.NaghdiShell, ps.KoiterShell)
    )
    assert koiter.contact_force == pytest.approx(naghdi.contact_force, rel=2e-3)


@pytest.mark.parametrize("degree", [2, 4])
@pytest.mark.slow
def test_other_degrees_approach_the_same_reaction(degree):
    state = ps.ContactSolver(hypar({2: 24, 4: 8}[degree], degree=degree), table()).solve()
    assert state.contact_force == pytest.approx(1073.56, rel=1e-2)


def test_the_demo_reproduces_the_discrete_problem_of_the_thesis(tmp_path):
    results = contact_shell.main(["--element", "khenfer", "--steps", "40", "--picture", str(tmp_path / "shell.png")])
    assert results["contact force"] == pytest.approx(226.402, abs=5e-4)
    assert results["free centre deflection"] == pytest.approx(-1.663, abs=5e-4)
    assert results["contact area"] == pytest.approx(4 * 100**2 / 512)
    last = {method: residuals[-1] for method, residuals in results["histories"].items()}
    assert max(last["interior_point"], last["active_set"]) < 1e-8 < 1e-3 < min(last["uzawa"], last["two_step_uzawa"])
    assert (tmp_path / "shell.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("cells", "thickness", "step", "count"),
    [(8, 0.3, 0.3, 101), pytest.param(16, 0.8, 0.9, 8703, marks=pytest.mark.slow)],
)
def test_uzawa_takes_as_many_steps_as_in_freefem(cells, thickness, step, count):
    """FreeFem++ stops when the largest change in λ is below 1e-6."""
    shell = hypar(cells, thickness, element="khenfer")
    state = ps.ContactSolver(shell, table(), method="uzawa", step=step, tolerance=5e-7).solve()
    assert 1 + np.flatnonzero(state.history["change"] < 1e-6)[0] == count


@pytest.mark.parametrize("method", ["uzawa", "two_step_uzawa"])
@pytest.mark.slow_for("two_step")
def test_uzawa_converges_with_estimated_steps(method):
    shell, higher = hypar(8, 0.3, element="khenfer"), ps.Plane((0, 0, 0.2), (0, 0, 1))
    exact = ps.ContactSolver(shell, higher, method="active_set").solve()
    state = ps.ContactSolver(shell, higher, method=method, tolerance=1e-6).solve()
    assert exact.contact_force > 10
    assert state.contact_force == pytest.approx(exact.contact_force, rel=1e-4)
    assert fd.errornorm(exact.rotation, state.rotation) < 1e-4 * fd.norm(exact.rotation)


def test_uzawa_fails_with_too_long_a_step():
    solver = ps.ContactSolver(hypar(16, element="khenfer"), table(), method="uzawa", step=5.0, max_iterations=50)
    with pytest.raises(fd.ConvergenceError, match=r"50 steps of uzawa.*lower step"):
        solver.solve()
    assert len(solver.history) == 50


def test_neither_units_nor_position_matter():
    def solve(length, stress, turn, shift):
        matrix, offset = fd.Constant(length * turn), fd.Constant(shift)
        surface = ps.Midsurface.from_chart(
            diamond(6), lambda x, y: matrix * fd.as_vector([x, y, (x**2 - y**2) / 5000 + 1.4]) + offset
        )
        material, load = ps.Elastic(2.85e4 * stress, 0.4), -0.25 * stress * turn[:, 2]
        shell = ps.NaghdiShell(surface, 0.8 * length, material, load=load, bcs=[ps.Clamped("on_boundary")])
        state = ps.ContactSolver(shell, ps.Plane(shift, turn[:, 2])).solve()
        force = state.contact_reactions[0] @ turn / (stress * length**2)
        return [*force, state.strain_energy / (stress * length**3), state.contact_area / length**2, state.iterations]

    plain, turn = solve(1, 1, np.eye(3), np.zeros(3)), Rotation.from_rotvec([2.0, -1.0, 0.5]).as_matrix()
    assert solve(1e-6, 1e9, turn, np.array([1e-4, 0, -2e-4])) == pytest.approx(plain, rel=1e-6, abs=1e-6)
    assert solve(1e4, 1e-12, turn.T.copy(), np.zeros(3)) == pytest.approx(plain, rel=1e-6, abs=1e-6)


def test_a_solver_follows_its_constants_and_a_state_does_not():
    thickness, load, point = fd.Constant(0.8), fd.Constant((0, 0, -0.25)), fd.Constant((0, 0, 0))
    solver = ps.ContactSolver(hypar(6, thickness, load=load), ps.Plane(point, (0, 0, 1)))
    first = solver.solve()
    for constant, value in [(load, (0, 0, -0.4)), (point, (0, 0, -0.5)), (thickness, 0.5)]:
        constant.assign(value)
        fresh = hypar(6, float(thickness), load=load.values())
        expected = ps.ContactSolver(fresh, ps.Plane(point.values(), (0, 0, 1))).solve().contact_force
        assert solver.solve().contact_force == pytest.approx(expected, rel=1e-9)
        assert solver.solve(warm_start=False).contact_force == pytest.approx(expected, rel=1e-9)
    assert first.probe("gap", (0, 0)) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("method", ["interior_point", "active_set", "uzawa"])
@pytest.mark.parametrize(("load", "depth"), [(-0.25, -50.0), (0.25, 0.0), (0.0, 0.0)])
def test_a_shell_that_never_touches_takes_one_solve(load, depth, method):
    shell = hypar(4, load=(0, 0, load))
    state = ps.ContactSolver(shell, ps.Plane((0, 0, depth), (0, 0, 1)), method=method).solve()
    assert (state.contact_force, state.contact_area, state.iterations) == (0, 0, 1)
    assert state.strain_energy == pytest.approx(ps.StaticSolver(shell).solve().strain_energy, rel=1e-9, abs=0)
