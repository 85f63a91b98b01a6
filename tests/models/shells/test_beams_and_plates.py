"""Shells against closed forms. With ν = 0 a strip bends exactly as a beam does."""

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad
from surfaces import at, curved, panels

import firedrake_poroshell as ps

E, e = 1000.0, 0.1
BEAM = ps.Elastic(E, 0.0)
BENDING, SHEAR = E * e**3 / 12, E / 2 * e
SHELLS = pytest.mark.parametrize(("shell_type", "shears"), [(ps.NaghdiShell, 1), (ps.KoiterShell, 0)])


def solve(shell):
    return ps.StaticSolver(shell).solve()


def strip(length=2.0, cells=4):
    return ps.Midsurface.from_chart(fd.RectangleMesh(cells, 2, length, 1.0), lambda x, y: (x, y, 0))


@SHELLS
def test_cantilever_and_its_resultants(shell_type, shears):
    bcs = [ps.Clamped(1), ps.EdgeLoad(2, force=(5, 0, 1))]
    state = solve(shell_type(strip(), e, BEAM, shear_factor=5 / 6, bcs=bcs))
    tip = np.array([10 / (E * e), 0, 8 / (3 * BENDING) + shears * 2 / (5 / 6 * SHEAR)])
    assert state.probe("displacement", (2, 0.3, 0)) == pytest.approx(tip, abs=1e-8)
    assert state.strain_energy == pytest.approx(tip @ (5, 0, 1) / 2)
    assert state.reaction(1) == pytest.approx([-5, 0, -1], abs=1e-8)
    assert state.reaction_moment(1, about=(0, 0.5, 0)) == pytest.approx([0, 2, 0], abs=1e-8)
    point, xx = (0.6, 0.4, 0), np.diag([1.0, 0, 0])
    assert state.probe("rotation", point) == pytest.approx([-(1.2 - 0.18) / BENDING, 0, 0], abs=1e-8)
    assert state.probe("membrane_force", point) == pytest.approx(5 * xx, abs=1e-7)
    assert state.probe("bending_moment", point) == pytest.approx(-1.4 * xx, abs=1e-7)
    assert state.probe("shear_force", point) == pytest.approx([1, 0, 0], abs=1e-7)
    assert state.probe("inner_stress", point) == pytest.approx((5 / e + 6 * 1.4 / e**2) * xx, abs=1e-5)
    assert state.probe("outer_stress", point) == pytest.approx((5 / e - 6 * 1.4 / e**2) * xx, abs=1e-5)
    assert state.probe("von_mises", point) == pytest.approx(5 / e + 6 * 1.4 / e**2, rel=1e-3)


def test_thickness_and_modulus_vary_as_functions_of_the_plane_mesh():
    surface = strip(cells=8)
    x, _ = fd.SpatialCoordinate(surface.plane)
    young = fd.Function(fd.FunctionSpace(surface.plane, "CG", 1)).interpolate(E * (1 + x))
    bcs = [ps.Clamped(1), ps.EdgeLoad(2, force=(0, 0, 1))]
    solver = ps.StaticSolver(ps.KoiterShell(surface, e * (2 - x / 2), ps.Elastic(young, 0.0), bcs=bcs))
    tip = quad(lambda x: (2 - x) ** 2 / (BENDING * (1 + x) * (2 - x / 2) ** 3), 0, 2)[0]
    assert solver.solve().probe("displacement", (2, 0.5))[2] == pytest.approx(tip, rel=1e-4)
    young.dat.data[:] *= 2
    assert solver.solve().probe("displacement", (2, 0.5))[2] == pytest.approx(tip / 2, rel=1e-4)


def test_a_jump_in_curvature():
    def chart(s, y):
        return fd.conditional(s < 1, s, 1 + fd.sin(s - 1)), y, fd.conditional(s < 1, 0, 1 - fd.cos(s - 1))

    surface = ps.Midsurface.from_chart(fd.RectangleMesh(8, 2, 2.0, 1.0), chart)
    bcs = [ps.Clamped(1), ps.EdgeLoad(2, moment=(0, -1e-6, 0))]
    state = solve(ps.NaghdiShell(surface, 1e-3, BEAM, bcs=bcs))
    # Each length ds turns by M ds / EI, and swings the tip about itself.
    tip = np.array([1 + np.sin(1), 0, 1 - np.cos(1)])
    arms = 2 * tip - [0.5 + 2 - np.cos(1), 0, 1 - np.sin(1)]
    expected = np.cross([0, -1e-6, 0], arms) / (E * 1e-9 / 12)
    assert state.probe("displacement", (2, 0.5)) == pytest.approx(expected, rel=1e-4, abs=1e-4)


@SHELLS
def test_a_fold_carries_the_moment(shell_type, shears, shared_folder):
    surface = panels(shared_folder / "fold", [[(0, 0), (0, 1)], [(0, 1), (2, 1)]])
    state = solve(shell_type(surface, e, BEAM, bcs=[ps.Clamped(at("z", 0)), ps.EdgeLoad(at("x", 2), force=(0, 0, -1))]))
    drop = (8 / 3 + 4) / BENDING + 1 / (E * e) + shears * 2 / SHEAR
    assert state.probe("displacement", (2, 0.5, 1)) == pytest.approx([1 / BENDING, 0, -drop], abs=1e-7)


def check_junction(shell_type, shears, folder, seed):
    surface = panels(folder / "tee", [[(0, 0), (0, 1)], [(0, 1), (2, 1)], [(-1, 1), (0, 1)]], seed=seed)
    state = solve(shell_type(surface, e, BEAM, bcs=[ps.Clamped(at("z", 0)), ps.EdgeLoad(at("x", 2), force=(0, 0, -1))]))
    drop = (8 / 3 + 4) / BENDING + 1 / (E * e) + shears * 2 / SHEAR
    assert state.probe("displacement", (2, 0.5, 1))[2] == pytest.approx(-drop)
    assert state.probe("displacement", (-1, 0.5, 1))[2] == pytest.approx(2 / BENDING - 1 / (E * e))


@SHELLS
def test_a_junction_turns_the_unloaded_sheet(shell_type, shears, shared_folder):
    check_junction(shell_type, shears, shared_folder, seed=shears)


@pytest.mark.parallel(3)
def test_a_junction_and_smoothing_in_parallel(shared_folder):
    check_junction(ps.NaghdiShell, 1, shared_folder, seed=2)
    assert swelling_of_facets(0.01) == pytest.approx(swelling_of_facets(0.01, fd.COMM_SELF), rel=1e-8)


def test_an_i_beam_agrees_with_beam_theory(shared_folder):
    flanges = [[(0, z), (side * 0.5, z)] for z in (-0.5, 0.5) for side in (-1, 1)]
    surface = panels(shared_folder / "beam", [[(0, -0.5), (0, 0.5)], *flanges], width=20, cells=(2, 20))
    state = solve(ps.NaghdiShell(surface, 0.02, ps.Elastic(E, 0.3), load=(0, 0, -1), bcs=[ps.Clamped(at("y", 0))]))
    inertia, weight = 0.02 * (1 / 12 + 2 / 4), 3
    drop = weight * 20**4 / (8 * E * inertia) + weight * 20**2 / (2 * E / 2.6 * 0.02)
    assert state.probe("displacement", (0, 20, 0))[2] == pytest.approx(-drop, rel=0.01)


@SHELLS
def test_navier_plate_on_hard_and_soft_supports(shell_type, shears):
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(8, 8), lambda x, y: (x, y, 0))
    load = fd.sin(fd.pi * surface.x[0]) * fd.sin(fd.pi * surface.x[1])
    hard, soft = (
        solve(
            shell_type(
                surface, e, ps.Elastic(E, 0.3), pressure=load, bcs=[ps.SimplySupported("on_boundary", hard=hard)]
            )
        ).probe("displacement", (0.5, 0.5))[2]
        for hard in (True, False)
    )
    assert hard == pytest.approx(0.91 / (4 * np.pi**4 * BENDING) + shears * 2.6 / (2 * np.pi**2 * E * e), rel=5e-4)
    # A soft edge relaxes the twisting moment, over a boundary layer as wide as the plate is thick.
    assert 1.04 < soft / hard < 1.1 if shears else soft == pytest.approx(hard)


def test_point_force_between_nodes_on_a_clamped_plate():
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(15, 15), lambda x, y: (x, y, 0))
    bcs = [ps.Clamped("on_boundary"), ps.PointForce((0.5, 0.5, 0), (0, 0, 1))]
    state = solve(ps.KoiterShell(surface, e, BEAM, bcs=bcs))
    assert state.probe("displacement", (0.5, 0.5, 0))[2] == pytest.approx(0.005612 / BENDING, rel=5e-3)
    assert state.reaction("on_boundary") == pytest.approx([0, 0, -1], abs=1e-9)


def test_pressurised_sphere_at_every_node(shared_folder):
    surface = curved(shared_folder / "sphere", lambda occ: occ.addSphere(0, 0, 0, 1), 0.078)
    assert 4500 < surface.mesh.num_cells() < 5500
    state = solve(ps.NaghdiShell(surface, 0.01, ps.Elastic(E, 0.3), pressure=1))
    x = fd.Function(state.displacement.function_space()).interpolate(surface.x).dat.data_ro
    swelling = 0.7 / (2 * E * 0.01)
    assert np.linalg.norm(state.displacement.dat.data_ro - swelling * x, axis=1).max() < 0.01 * swelling


def swelling_of_facets(thickness, comm=fd.COMM_WORLD, **options):
    """The swelling of a sphere of 320 flat facets over the smooth sphere's, at a vertex and between vertices."""
    mesh = fd.UnitIcosahedralSphereMesh(2, comm=comm)
    state = solve(ps.NaghdiShell(ps.Midsurface.from_mesh(mesh, **options), thickness, ps.Elastic(E, 0.3), pressure=1))
    directions = np.array([(0, 0, 1), (0.6, 0, 0.8), (0.48, 0.6, 0.64)])
    return [state.probe("displacement", d) @ d / (0.35 / (E * thickness)) for d in directions]


def test_flat_facets_stand_for_a_smooth_sphere_unless_told_not_to():
    assert swelling_of_facets(0.01) == pytest.approx([1, 1, 1], abs=0.05)
    assert swelling_of_facets(0.01, smooth=False) != pytest.approx([1, 1, 1], abs=0.3)
    assert swelling_of_facets(0.2, smooth=False) == pytest.approx([1, 1, 1], abs=0.1)


def test_an_octahedron_keeps_its_corners():
    surface = ps.Midsurface.from_mesh(fd.UnitOctahedralSphereMesh(0))
    assert surface.shape is surface.x
