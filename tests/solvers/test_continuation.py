"""Limit points, snapping, bifurcations, and the paths through them."""

import re
import warnings
from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
from large_shells import (
    ILIAC,
    MIRRORS,
    RING_STIFFNESS,
    cantilever,
    half_axes,
    hemisphere,
    quarter_tube,
    ring,
    roll_up,
    roof,
    strip,
    swelling,
)
from scipy.special import ellipk

import firedrake_poroshell as ps

ROOFS = {
    12.7: [(0.4686, 4.477), (0.7421, 11.293), (0.4442, 15.676), (0.1729, 19.852), (0.9643, 28.663)],
    6.35: [(0.1953, 12.892), (0.0083, 17.008), (-0.1142, 14.451), (1.0313, 38.450)],
}
BUCKLED = {3.5: (0.495235, 1.308558), 4: (0.291337, 1.356869), 5: (0.043959, 1.371622)}


def share_in(message):
    return float(re.search(r"at ([\d.]+)% of the load", str(message))[1]) / 100


@pytest.mark.parametrize("thickness", ROOFS)
def test_the_path_of_the_hinged_roof(thickness):
    shell, measure = roof(1.0, thickness)
    path = ps.StaticSolver(shell).follow_path(1.1, max_step=0.04)
    points = np.column_stack([path.factors, [measure(state) for state in path.states]])
    dense = np.vstack([np.linspace(a, b, 50) for a, b in pairwise(points)])
    for published in ROOFS[thickness]:
        # The factor passes through zero, so its error counts beside the first limit load.
        scale = max(abs(published[0]), path.factors[path.limit_points[0]]), published[1]
        assert np.abs((dense - published) / scale).max(axis=1).min() < 0.01
    top, bottom = path.limit_points
    assert (path.factors[-1], path.bifurcations) == (1.1, [])
    assert [i for i, is_stable in enumerate(path.is_stable) if not is_stable] == list(range(top, bottom))
    state = path.states[top]
    assert state.reaction(4)[2] == pytest.approx(750 * state.load_factor, rel=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("thickness", ROOFS)
@pytest.mark.slow_for("nprocs=2")
def test_past_its_limit_the_roof_snaps_with_a_warning(thickness):
    (share, deflection), limit = ROOFS[thickness][-1], max(f for f, _ in ROOFS[thickness][:-1])
    shell, measure = roof(share, thickness)
    with pytest.warns(ps.ModelWarning, match="loses its stability") as caught:
        assert measure(ps.StaticSolver(shell).solve()) == pytest.approx(deflection, rel=0.01)
    assert share * share_in(caught[0].message) == pytest.approx(limit, rel=0.01)


def test_a_later_solve_goes_on_from_the_last():
    """So the roof stays snapped through until its load is below the lower limit."""
    shell, measure = roof(share := fd.Constant(0.9643), 12.7)
    solver = ps.StaticSolver(shell)
    with pytest.warns(ps.ModelWarning):
        solver.solve()
    share.assign(0.4686)
    assert measure(solver.solve()) > 24
    assert measure(ps.StaticSolver(shell).solve()) == pytest.approx(4.477, rel=0.01)


@pytest.mark.parametrize("suction", BUCKLED)
def test_a_perfect_tube_buckles_into_its_stable_shape(suction):
    with pytest.warns(ps.ModelWarning, match="loses its stability") as caught:
        state = ps.StaticSolver(ring(suction)).solve()
    assert half_axes(state) == pytest.approx(BUCKLED[suction], abs=8e-4)
    assert suction * share_in(caught[0].message) == pytest.approx(3, rel=5e-3)


@pytest.mark.parallel([1, 3])
def test_a_path_takes_the_stable_branch_if_asked():
    solver = ps.StaticSolver(ring(1))
    path = solver.follow_path(4)
    assert path.factors[path.bifurcations] == pytest.approx([3], rel=5e-3)
    assert half_axes(path.states[-1]) == pytest.approx(BUCKLED[4], abs=8e-4)
    round_ = solver.follow_path(4, switch_branches=False)
    assert (half_axes(round_.states[-1]), round_.is_stable[-1]) == (pytest.approx([1, 1], abs=1e-3), False)
    with pytest.warns(ps.SolverWarning, match="has 3 points"):
        assert solver.follow_path(4, max_points=3).factors == pytest.approx([0, 0.4, 0.8], abs=1e-3)


def octant():
    def chart(s, t):
        x = fd.as_vector([s, t, 1 - s - t])
        return tuple(x / fd.sqrt(fd.dot(x, x)))

    surface = ps.Midsurface.from_chart(fd.UnitTriangleMesh(2), chart)
    return surface, [ps.Symmetry(lambda *x, i=i: abs(x[i]) < 1e-9, np.eye(3)[i]) for i in range(3)]


def test_the_limit_pressure_of_a_balloon():
    (surface, mirrors), pressure = octant(), fd.Constant(0.0123)
    solver = ps.StaticSolver(ps.NaghdiShell(surface, 0.01, ps.NeoHookean(1), pressure=pressure, bcs=mirrors))
    stretch = 1 + np.linalg.norm(solver.solve().probe("displacement", (0.3, 0.3)))
    assert (2 * (1 / stretch - stretch**-7), stretch < 7 ** (1 / 6)) == (pytest.approx(1.23, rel=2e-3), True)
    pressure.assign(0.01)
    path = solver.follow_path(2, stop=lambda state: state.probe("displacement", (1, 0))[0] > 0.6)
    assert path.factors[path.limit_points] == pytest.approx([1.239463], rel=2e-3)
    pressure.assign(0.0126)
    with pytest.raises(fd.ConvergenceError, match="has a limit point") as error:
        ps.StaticSolver(solver.model).solve()
    assert 1.26 * share_in(error.value) == pytest.approx(1.239463, rel=5e-3)


@pytest.mark.slow
def test_the_limit_pressure_of_a_tube_with_closed_ends():
    """A quarter of a half, with a round end. Its middle stays a plain tube."""

    def chart(s, t):
        radius, height = (
            fd.cos(1.5 * fd.max_value(4 * t - 3, 0)),
            16 * fd.min_value(t, 0.75) + fd.sin(1.5 * fd.max_value(4 * t - 3, 0)),
        )
        return radius * fd.cos(fd.pi / 2 * s), radius * fd.sin(fd.pi / 2 * s), height

    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(3, 16), chart)
    shell = ps.KoiterShell(
        surface, 0.01, ps.NeoHookean(1), pressure=0.01, bcs=[*MIRRORS[:2], ps.Symmetry(3, (0, 0, 1))]
    )
    path = ps.StaticSolver(shell).follow_path(stop=lambda state: state.probe("displacement", (0, 0))[0] > 0.7)
    assert path.factors.max() == pytest.approx(0.749868, rel=0.01)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_free_balloon_on_flat_cells_keeps_its_place():
    surface = ps.Midsurface.from_mesh(fd.IcosahedralSphereMesh(0.01, 2))
    state = ps.StaticSolver(ps.KoiterShell(surface, 1e-4, ps.NeoHookean(3e5), pressure=3600)).solve()
    stretches = 1 + np.linalg.norm(state.displacement.dat.data_ro, axis=1) / 0.01
    assert 2 * (1 / stretches - stretches**-7) == pytest.approx(1.2, rel=0.01)


def test_a_load_that_nothing_holds_is_refused():
    shell = ps.NaghdiShell(quarter_tube(), 0.01, ps.Elastic(1, 0.3), load=(0, 0, 1e-6), bcs=MIRRORS[:2], nonlinear=True)
    with pytest.raises(ValueError, match="too few supports"):
        ps.StaticSolver(shell).solve()
    with pytest.raises(ValueError, match="nonlinear=True"):
        ps.StaticSolver(ring(1, nonlinear=False)).follow_path()


def test_a_scan_returns_to_its_unloaded_radius():
    pressure, radius = fd.Constant(13.33), 4.745 * 1.1259
    material = ps.HolzapfelGasserOgden(*ILIAC)
    shell = ps.NaghdiShell(
        quarter_tube(radius, 1), 0.43 / 1.1259, material, pressure=pressure, prestress=13.33, bcs=MIRRORS
    )
    state = (solver := ps.StaticSolver(shell)).solve()
    assert np.abs(state.displacement.dat.data_ro).max() < 1e-9
    assert state.probe("membrane_force", (0, 0.5))[1, 1] == pytest.approx(13.33 * radius, rel=5e-3)
    pressure.assign(0)
    assert radius + swelling(solver.solve()) == pytest.approx(4.745, rel=1e-3)


def test_a_prestress_that_would_burst_or_crush_is_refused():
    crushed, (surface, mirrors) = ring(0, prestress=-1e-6), octant()
    # In a sphere this stress lies past the stretch at which the pressure is highest.
    burst = ps.NaghdiShell(surface, 0.01, ps.NeoHookean(1), prestress=0.04, bcs=mirrors)
    for shell in (crushed, burst):
        with pytest.raises(ValueError, match="Under its prestress the shell is unstable"):
            ps.StaticSolver(shell).solve()


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_stiff_strip_swings_as_a_pendulum_and_resumes(shared_folder):
    """From the horizontal. Its edges' frames flip on the way."""

    def stepper():
        material = ps.Elastic(1e11, 0, density=1000)
        shell = ps.KoiterShell(
            strip(1, 2), 0.02, material, load=(0, 0, -200), bcs=[ps.SimplySupported(1)], nonlinear=True
        )
        return ps.TimeStepper(shell, half_period / 200, scheme="bdf2")

    half_period = 2 * ellipk(0.5) * (2 / 30) ** 0.5
    first, second = stepper(), stepper()
    assert first.run(half_period / 2).probe("displacement", (1, 0.5))[0] == pytest.approx(-1, abs=5e-3)
    assert first.state.energy == pytest.approx(100, rel=5e-3)
    first.run(0.75 * half_period)
    ps.save_checkpoint(first, shared_folder / "c.h5")
    ps.load_checkpoint(second, shared_folder / "c.h5")
    tips = [each.run(half_period).probe("displacement", (1, 0.5)) for each in (first, second)]
    assert tips[0] == pytest.approx([-2, 0, 0], abs=5e-3)
    assert tips[1] == pytest.approx(tips[0], abs=1e-8)


def test_a_time_step_with_no_inertia_takes_load_steps():
    shell, measure = cantilever(time := fd.Constant(0.0))
    assert measure(ps.TimeStepper(shell, 1.0, time).step()) == pytest.approx([6.698, 3.286], rel=2e-3)


def test_a_shell_that_passes_through_itself_gets_a_warning():
    """The tube's walls touch at 5.247, and the strip is rolled up by a turn and a quarter."""
    for model in (ring(5.5), roll_up(1.25)[0]):
        with pytest.warns(ps.ModelWarning) as caught:
            ps.StaticSolver(model).solve()
        assert "passed through itself" in str(caught[-1].message)
    for model in (ring(5.2), roll_up(1.0)[0]):
        with warnings.catch_warnings(record=True, action="always") as caught:
            ps.StaticSolver(model).solve()
        assert not any("through itself" in str(each.message) for each in caught)


@pytest.mark.parallel([1, 3])
@pytest.mark.slow_for("nprocs=3")
def test_cells_that_kink_get_a_warning():
    """The pinched hemisphere is within 1.5% on 6 by 6 cells, which get none."""
    solver = ps.StaticSolver(hemisphere(1.0, cells=3)[0])
    with pytest.warns(ps.ResolutionWarning, match="cannot follow the shell's bending near"):
        solver.solve()
    with pytest.warns(ps.ResolutionWarning, match="cannot follow"):
        ps.StaticSolver(solver.model).follow_path(max_step=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("is_regular", [True, False])
def test_a_whole_tube_buckles_in_some_attitude(is_regular):
    """Any attitude will do, so its stiffness is singular but for the error of the mesh."""
    uneven, plane = fd.Constant(0.0 if is_regular else 0.02), fd.PeriodicRectangleMesh(24, 1, 1, 1, direction="x")

    def chart(s, t):
        angle = 2 * fd.pi * s + uneven * (fd.sin(8 * fd.pi * s + 1) + 3 * fd.sin(2 * fd.pi * s))
        return fd.cos(angle), fd.sin(angle), 0.3 * t

    surface, options = ps.Midsurface.from_chart(plane, chart), {"bcs": [ps.Symmetry("on_boundary", (0, 0, 1))]}
    shell = ps.KoiterShell(surface, 0.01, ps.Elastic(1, 0.3), pressure=-4 * RING_STIFFNESS, nonlinear=True, **options)
    with pytest.warns(ps.ModelWarning, match="loses its stability"):
        solved = ps.StaticSolver(shell).solve()
    for state in [solved, *([ps.StaticSolver(shell).follow_path().states[-1]] if is_regular else [])]:
        points = [surface.position((s, 0.5)) + state.probe("displacement", (s, 0.5)) for s in np.arange(200) / 200]
        radii = np.linalg.norm(np.array(points)[:, :2], axis=1)
        assert (radii.min(), radii.max()) == pytest.approx(BUCKLED[4], rel=5e-3)
