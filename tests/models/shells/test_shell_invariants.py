"""What must not change a shell's answer, and what a shell with too few supports does."""

import firedrake as fd
import numpy as np
import pytest
from surfaces import TURN, at, curved, panels

import firedrake_poroshell as ps

STEEL = ps.Elastic(1000.0, 0.3)


def solve(shell):
    return ps.StaticSolver(shell).solve()


def roof(turn=None, shift=(0, 0, 0), length=1.0, stress=1.0, comm=fd.COMM_WORLD, mesh=None):
    """The Scordelis-Lo roof's deflection and energy, moved and in other units, and brought back."""
    turn = np.eye(3) if turn is None else turn

    def chart(s, t):
        angle = np.radians(40) * t
        upright = fd.as_vector([s, fd.sin(angle), fd.cos(angle)])
        return fd.Constant(25 * length * turn) * upright + fd.Constant(shift)

    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(4, 4, comm=comm) if mesh is None else mesh, chart)
    bcs = [ps.Symmetry(1, turn[:, 0]), ps.Diaphragm(2, turn[:, 0]), ps.Symmetry(3, turn[:, 1])]
    material = ps.Elastic(4.32e8 * stress, 0)
    state = solve(ps.NaghdiShell(surface, 0.25 * length, material, load=-90 * stress * turn[:, 2], bcs=bcs))
    return [*(turn.T @ state.probe("displacement", (0.3, 1)) / length), state.strain_energy / (stress * length**3)]


def test_position_and_units():
    assert roof(TURN, (100, -300, 50)) == pytest.approx(roof(), rel=1e-7)
    assert roof(TURN, length=1e-6, stress=1e5) == pytest.approx(roof(), rel=1e-7)


def test_numbering_of_the_plane_mesh():
    assert roof(mesh=fd.UnitSquareMesh(4, 4, reorder=False)) == pytest.approx(roof(), rel=1e-8)


def twisted_channel(folder, seed):
    surface = panels(folder / f"channel{seed}", [[(0, 0), (1, 0.2)], [(1, 0.2), (1, 1)], [(1, 0.2), (2, 0)]], seed=seed)
    bcs = [ps.Clamped(at("y", 0)), ps.PointForce((1, 1, 1), (1, 0, 0))]
    state = solve(ps.NaghdiShell(surface, 0.1, STEEL, load=(0, 1, 2), bcs=bcs))
    return [*state.probe("displacement", (0.1, 1, 0)), state.strain_energy]


def test_numbering_and_winding_of_a_mesh_with_a_junction(shared_folder):
    assert twisted_channel(shared_folder, 1) == pytest.approx(twisted_channel(shared_folder, 2), rel=1e-9)


@pytest.mark.parallel([2, 3])
def test_rank_count():
    assert roof(TURN) == pytest.approx(roof(comm=fd.COMM_SELF), rel=1e-8)
    # Two triangles, so a third rank owns nothing, and no supports, so the ranks share the rigid motions.
    values = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(1, 1, comm=comm), lambda x, y: (x, y, x * y / 4))
        bcs = [ps.PointForce((0, 0), (-1, -1, -0.25)), ps.PointForce((1, 1), (1, 1, 0.25))]
        values.append(solve(ps.NaghdiShell(surface, 0.1, STEEL, bcs=bcs)).probe("displacement", (0.9, 0.2)))
    assert values[0] == pytest.approx(values[1], rel=1e-8)


@pytest.mark.parametrize("shell_type", [ps.NaghdiShell, ps.KoiterShell])
def test_a_prescribed_rigid_motion_costs_no_energy(shell_type):
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(3, 3), lambda x, y: (x, y, x**2 - x * y**2))
    axis, shift = fd.Constant((0.3, -0.5, 0.8)), fd.Constant((1, 2, 3))
    motion = shift + fd.cross(axis, surface.x)
    support = ps.Clamped(1, displacement=motion, rotation=fd.cross(axis, surface.normal))
    state = solve(shell_type(surface, 0.05, STEEL, bcs=[support]))
    assert abs(state.strain_energy) < 1e-9
    assert state.probe("displacement", (1, 1)) == pytest.approx(
        np.add([1, 2, 3], np.cross([0.3, -0.5, 0.8], [1, 1, 0])), abs=1e-7
    )


def test_a_chart_and_a_mesh_of_one_cylinder_agree(shared_folder):
    def tube(occ):
        occ.addCylinder(0, 0, 0, 0, 0, 2, 1)
        occ.remove([(3, 1)])
        occ.remove([(2, 2), (2, 3)])

    plane = fd.PeriodicRectangleMesh(24, 8, 2 * np.pi, 2, direction="x")
    chart = ps.Midsurface.from_chart(plane, lambda angle, z: (fd.cos(angle), fd.sin(angle), z))
    values = []
    for surface in (chart, curved(shared_folder / "tube", tube, 0.2)):
        state = solve(ps.NaghdiShell(surface, 0.05, STEEL, load=(1, 0, 0), pressure=3, bcs=[ps.Clamped(at("z", 0))]))
        values.append([state.strain_energy, *state.probe("displacement", (0.6, 0.8, 1.5))])
    assert values[1] == pytest.approx(values[0], rel=2e-3)


def test_each_free_piece_loses_its_own_rigid_motions(shared_folder):
    surface = panels(shared_folder / "two", [[(0, 0), (2, 0)], [(0, 1), (2, 1)]])
    bcs = [ps.EdgeLoad(at("x", 0), force=(-1, 0, 0)), ps.EdgeLoad(at("x", 2), force=(1, 0, 0))]
    state = solve(ps.NaghdiShell(surface, 0.1, STEEL, bcs=bcs))
    for z in (0, 1):
        assert state.probe("displacement", (2, 1, z)) == pytest.approx([0.01, -0.0015, 0], abs=1e-9)


def test_a_hinge_takes_a_load_in_its_plane_and_refuses_one_that_turns_it():
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(3, 3), lambda x, y: (x, y, 0))
    load = fd.Constant((1, 0, 0))
    solver = ps.StaticSolver(ps.NaghdiShell(surface, 0.1, ps.Elastic(1000, 0), load=load, bcs=[ps.SimplySupported(1)]))
    assert solver.solve().probe("displacement", (1, 0.5)) == pytest.approx([0.005, 0, 0], abs=1e-10)
    load.assign((1, 0, 0.05))
    with pytest.raises(ValueError, match=r"too few supports.*1 rigid motion.*unbalanced"):
        solver.solve()


def test_an_added_foundation_holds_a_shell_with_no_supports():
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(3, 3), lambda x, y: (x, y, 0))
    shell = ps.NaghdiShell(surface, 0.1, STEEL, pressure=2)
    u, v = shell.trial["displacement"], shell.test["displacement"]
    shell.stiffness["displacement", "displacement"] += 50 * u[2] * v[2] * shell.dx
    assert solve(shell).probe("displacement", (0.2, 0.9)) == pytest.approx([0, 0, 0.04], abs=1e-10)
