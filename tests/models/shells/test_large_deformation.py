"""Geometrically exact shells: published cases, rigid motions, the linear limit, and the tangent."""

import firedrake as fd
import numpy as np
import pytest
from large_shells import MIRRORS, QUARTERS, annulus, cantilever, hemisphere, quarter_tube, roll_up, strip
from scipy.integrate import solve_bvp
from scipy.spatial.transform import Rotation
from surfaces import at, panels

import firedrake_poroshell as ps
from firedrake_poroshell.algebra.blocks import dot, weighted_sum, zeros
from firedrake_poroshell.algebra.residual import Point, Residual

KINDS = [ps.NaghdiShell, ps.KoiterShell]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", QUARTERS)
def test_the_cases_of_sze_liu_and_lo(case, kind):
    shell, measure = case(share := fd.Constant(0.0), kind)
    solver = ps.StaticSolver(shell)
    for quarter, published in enumerate(QUARTERS[case], 1):
        share.assign(quarter / 4)
        assert measure(solver.solve()) == pytest.approx(published, rel=0.02)


@pytest.mark.parallel([1, 3])
@pytest.mark.slow_for("nprocs=3")
def test_one_solve_takes_the_whole_load_in_few_steps():
    for case, most in ((annulus, 55), (hemisphere, 18)):
        shell, measure = case(1.0)
        assert measure(state := ps.StaticSolver(shell).solve()) == pytest.approx(QUARTERS[case][-1], rel=0.01)
        assert state.iterations <= most
    lift = ps.StaticSolver(annulus(1.0)[0]).solve()
    assert lift.reaction(3) == pytest.approx([0, 0, -3.2], abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_strip_rolls_up_into_a_circle(kind):
    shell, measure = roll_up(share := fd.Constant(0.0), kind)
    solver = ps.StaticSolver(shell)
    for angle in np.pi / 2 * np.array([1, 2, 3, 4, 1]):
        share.assign(angle / (2 * np.pi))
        state = solver.solve()
        assert measure(state) == pytest.approx(12 * np.array([np.sin(angle), 1 - np.cos(angle)]) / angle, abs=0.012)
        assert state.strain_energy == pytest.approx(100 * angle**2 / 24, rel=2e-3)
        assert state.reaction_moment(1, (0, 0.5, 0))[1] == pytest.approx(100 * angle / 12, rel=1e-6)
    # The moment's tensor has turned with the strip, which at its tip points along z.
    assert abs(state.probe("bending_moment", (0.99, 0.5))[2, 2]) == pytest.approx(100 * angle / 12, rel=0.01)


def test_a_crease_keeps_its_angle():
    """Each leg of an angle bends into an arc under an end moment."""

    def legs(s, t):
        return fd.min_value(12 * s, 6), t, fd.max_value(12 * s - 6, 0)

    surface, bend = ps.Midsurface.from_chart(fd.UnitSquareMesh(12, 1), legs), 0.3
    bcs = [ps.Clamped(1), ps.EdgeLoad(2, moment=(0, -100 * bend, 0))]
    state = ps.StaticSolver(ps.NaghdiShell(surface, 0.1, ps.Elastic(1.2e6, 0), bcs=bcs, nonlinear=True)).solve()
    arc = (np.exp(6j * bend) - 1) / (1j * bend)
    tip = arc * (1 + 1j * np.exp(6j * bend)) - (6 + 6j)
    assert state.probe("displacement", (1, 0.5))[[0, 2]] == pytest.approx([tip.real, tip.imag], abs=5e-3)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_an_angle_with_a_fin_turns_as_one(shared_folder):
    """Three sheets meet on a line. A clamp turns one through 150°, and the others follow it rigidly."""
    surface = panels(shared_folder / "fin", [[(0, 0), (1, 0)], [(1, 0), (2, 0.3)], [(1, 0), (1, 1)]])
    angle = fd.Constant(0.0)
    turn = fd.as_matrix([[fd.cos(angle), 0, -fd.sin(angle)], [0, 1, 0], [fd.sin(angle), 0, fd.cos(angle)]])
    clamp = ps.Clamped(at("x", 0), rotation=turn * surface.normal - surface.normal)
    solver = ps.StaticSolver(ps.NaghdiShell(surface, 0.05, ps.Elastic(1, 0.3), bcs=[clamp], nonlinear=True))
    angle.assign(5 * np.pi / 6)
    point = np.array([1, 0.1, 1])
    expected = Rotation.from_rotvec([0, -5 * np.pi / 6, 0]).apply(point) - point
    assert solver.solve().probe("displacement", point) == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parallel(3)
def test_a_rank_may_own_nothing():
    def bent(comm):
        surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(1, 1, comm=comm), lambda x, y: (x, y, 0))
        shell = ps.NaghdiShell(surface, 0.1, ps.NeoHookean(1), pressure=4e-4, bcs=[ps.Clamped(1)])
        state, path = ps.StaticSolver(shell).solve(), ps.StaticSolver(shell).follow_path(max_step=0.5)
        return [own.probe(name, (1, 0.4)) for own in (state, path.states[-1]) for name in ("displacement", "rotation")]

    assert np.array(bent(fd.COMM_WORLD)) == pytest.approx(np.array(bent(fd.COMM_SELF)), abs=1e-7)


def test_a_couple_does_work_on_the_director():
    """A couple c per area along x gives the pendulum's equation EI θ'' = −c cos θ, for a turn θ away from z."""
    shell = ps.NaghdiShell(
        strip(10, 8), 0.1, ps.Elastic(1.2e6, 0), couple=(-3, 0, 0), bcs=[ps.Clamped(1)], nonlinear=True
    )
    exact = solve_bvp(
        lambda _, y: np.array([y[1], -0.03 * np.cos(y[0]), np.sin(y[0])]),
        lambda a, b: np.array([a[0], b[1], a[2]]),
        np.linspace(0, 10, 20),
        np.zeros((3, 20)),
        tol=1e-8,
    )
    state = ps.StaticSolver(shell).solve()
    assert state.probe("displacement", (1, 0.5))[2] == pytest.approx(exact.y[2, -1], rel=1e-3)
    assert state.probe("rotation", (1, 0.5))[0] == pytest.approx(-np.sin(exact.y[0, -1]), rel=2e-3)


def faceted_tube():
    return ps.Midsurface.from_mesh(fd.CylinderMesh(14, 3, radius=1, depth=1))


@pytest.mark.parametrize("turn", [(np.pi / 2, 0, 0), (0, 0, np.pi / 2), (0.9, 0.6, -1.1)])
@pytest.mark.parametrize("surface", [lambda: quarter_tube(1, 1, 3), pytest.param(faceted_tube, marks=pytest.mark.slow)])
def test_a_rigid_turn_leaves_no_strain(surface, turn):
    surface, matrix = surface(), fd.Constant(np.ascontiguousarray(Rotation.from_rotvec(turn).as_matrix() - np.eye(3)))
    held = ps.Clamped("on_boundary", displacement=matrix * surface.shape, rotation=matrix * surface.normal)
    state = ps.StaticSolver(ps.KoiterShell(surface, 0.01, ps.Elastic(1, 0.3), bcs=[held], nonlinear=True)).solve()
    assert fd.errornorm(matrix * surface.shape, state.displacement) < 1e-2
    assert np.abs(state.membrane_strain.dat.data_ro).max() < 1e-13
    assert np.abs(state.bending_strain.dat.data_ro).max() * 0.01 < 1e-13


def test_a_clamp_turns_a_strip_twice_round():
    angle, surface = fd.Constant(0.0), strip(10, 8)
    held = ps.Clamped(1, rotation=fd.as_vector([-fd.sin(angle), 0, fd.cos(angle) - 1]))
    solver = ps.StaticSolver(ps.NaghdiShell(surface, 0.1, ps.Elastic(1.2e6, 0), bcs=[held], nonlinear=True))
    for value in (2.5, 5.0, 7.5):
        angle.assign(value)
        tip = (state := solver.solve()).probe("displacement", (1, 0.5))
        assert tip == pytest.approx([10 * np.cos(value) - 10, 0, 10 * np.sin(value)], abs=1e-8)
        assert np.abs(state.bending_strain.dat.data_ro).max() < 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_a_small_load_gives_the_linear_result(kind):
    shell = hemisphere(1e-6, kind)[0]
    linear = kind(shell.surface, 0.04, ps.Elastic(6.825e7, 0.3), bcs=shell.bcs)
    found, expected = (ps.StaticSolver(model).solve() for model in (shell, linear))
    assert found.strain_energy == pytest.approx(expected.strain_energy, rel=1e-5)
    for name, tolerance in (
        ("displacement", 1e-5),
        ("bending_moment", 1e-3),
        ("outer_stress", 1e-3),
        ("rotation", 1e-5),
    ):
        assert fd.errornorm(expected[name], found[name]) < tolerance * fd.norm(expected[name]), name


@pytest.mark.parametrize("kind", KINDS)
def test_the_shear_force_is_the_part_of_the_load_across_the_turned_strip(kind):
    state = ps.StaticSolver(cantilever(1.0, kind, cells=16)[0]).solve()
    normal = state.probe("rotation", point := (0.53, 0.5)) + np.array([0, 0, 1])
    along = np.array([normal[2], 0, -normal[0]])
    assert state.probe("shear_force", point) == pytest.approx(4 * normal[2] * along, abs=0.03)
    assert state.probe("membrane_force", point) == pytest.approx(4 * along[2] * np.outer(along, along), abs=0.03)


@pytest.mark.parametrize("turn", [0.3, 2.8])
def test_the_forces_and_the_tangent_are_the_derivatives_of_the_energy(turn):
    shell = ps.NaghdiShell(quarter_tube(1, 1, 3), 0.1, ps.Elastic(1, 0.3), bcs=MIRRORS, nonlinear=True)
    (residual := Residual(shell)).refresh()
    random, rest, here = np.random.default_rng(0), zeros(shell.spaces), shell.element.position.dat.data_ro
    turned = residual.energy.moved(
        rest, (Rotation.from_rotvec([turn, 0.2, 0]).apply(here.copy()) - here).ravel(), is_near=False
    )
    assert residual.energy.strain_energy(turned) < 1e-25
    direction, noise = ({name: random.normal(size=len(v)) for name, v in rest.items()} for _ in range(2))
    point = weighted_sum((1, turned), (0.004, noise))
    residual.linearise(Point(point))
    ahead, behind = (weighted_sum((1, point), (step, direction)) for step in (1e-6, -1e-6))
    slope = (residual.energy.strain_energy(ahead) - residual.energy.strain_energy(behind)) / 2e-6
    assert dot(shell.comm, residual(Point(point)), direction) == pytest.approx(slope, rel=1e-6)
    for name, expected in (residual.jacobian() @ direction).items():
        found = (residual(Point(ahead))[name] - residual(Point(behind))[name]) / 2e-6
        assert np.linalg.norm(found - expected) < 1e-7 * np.linalg.norm(expected), name


def test_newtons_method_converges_quadratically(capfd):
    shell, _ = hemisphere(0.2)
    ps.StaticSolver(shell, solver_parameters={"snes_monitor": None, "snes_stol": 1e-14}).solve()
    lines = [line.split() for line in capfd.readouterr().out.splitlines() if "SNES Function norm" in line]
    last = [float(line[-1]) for line in lines[max(i for i, line in enumerate(lines) if line[0] == "0") :]]
    shares = [value / last[0] for value in last[1:] if value > 1e-10 * last[0]]
    assert len(last) <= 6
    assert len(shares) >= 2
    assert shares[-1] < shares[-2] ** 1.8


def test_a_probe_tells_the_lips_of_a_slit_apart():
    state = ps.StaticSolver(annulus(0.25)[0]).solve()
    assert state.probe("displacement", (1, 0)) == pytest.approx([0, 0, 0], abs=1e-12)
    with pytest.warns(ps.ModelWarning, match="not joined"):
        state.probe("displacement", (10, 0, 0))


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_a_cell_that_inverts_is_named():
    bcs = [ps.Clamped(1), ps.Clamped(2, displacement=(-1.5, 0, 0)), ps.Foundation(stiffness=1e3, normal_only=True)]
    shell = ps.KoiterShell(strip(1, 2), 0.5, ps.Elastic(1, 0), bcs=bcs, nonlinear=True)
    with pytest.raises(ValueError, match=r"would invert\. In that at \(0\.\d+, 0\.\d+, 0\)") as error:
        ps.StaticSolver(shell).solve()
    assert isinstance(error.value, fd.ConvergenceError)


def test_what_is_linear_refuses_a_nonlinear_shell():
    shell, pores = cantilever(1.0)[0], ps.Pores(1, 0.1, 1, 1)
    for make, words in [
        (lambda: cantilever(1.0, element="dang"), "element='dang' is linear"),
        (lambda: ps.mixed_forms(shell), "cannot be written as forms"),
        (lambda: ps.PrimalBiotShell(shell, pores), "takes no nonlinear shell"),
        (lambda: ps.BiotShell(shell, pores, closure="fixed_thickness"), "is for linear shells"),
        (lambda: ps.TimeStepper(ps.BiotShell(shell, pores), 1, scheme="splitting"), "large deformation"),
        (lambda: ps.ContactSolver(shell, ps.Plane((0, 0, 9), (0, 0, -1)), method="uzawa"), "is for linear bodies"),
    ]:
        with pytest.raises(ValueError, match=words):
            make()
