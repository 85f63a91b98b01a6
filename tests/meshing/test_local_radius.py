"""The radius on shapes where it is known."""

import firedrake as fd
import numpy as np
import pytest
from scan_samples import lathe, written

import firedrake_poroshell as ps


def radii(surface):
    """The values, and their positions."""
    space = fd.VectorFunctionSpace(surface.mesh, "CG", 1)
    return ps.local_radius(surface).dat.data_ro, fd.Function(space).interpolate(surface.x).dat.data_ro


def surface_of(folder, points, triangles):
    return ps.Midsurface.from_mesh(ps.read_mesh(written(folder / "wall.vtu", points, triangles)))


def test_two_cylinders_side_by_side_and_wound_either_way(tmp_path):
    points, triangles = lathe([(1, 0), (1, 4)], 20, 8)
    both = np.vstack([points, 0.3 * points + (1.35, 0, 1)]), np.vstack([triangles, triangles[:, ::-1] + len(points)])
    values, x = radii(surface_of(tmp_path, 1e-3 * both[0], both[1]))
    assert values == pytest.approx(np.where(x[:, 0] < 1.02e-3, 1e-3, 0.3e-3), rel=0.01)


def test_a_cone_has_that_of_its_inscribed_balls(tmp_path):
    values, x = radii(surface_of(tmp_path, *lathe([(2, 0), (1, 6)], 32, 30)))
    assert values == pytest.approx((2 - x[:, 2] / 6) * np.hypot(1, 1 / 6), rel=0.02)


def test_a_sphere():
    assert radii(ps.Midsurface.from_mesh(fd.IcosahedralSphereMesh(3, 2)))[0] == pytest.approx(3, rel=0.01)


def test_a_torus_from_a_chart():
    def chart(s, t):
        distance, angle = 2 + 0.7 * fd.cos(2 * np.pi * t), 2 * np.pi * s
        return distance * fd.cos(angle), distance * fd.sin(angle), 0.7 * fd.sin(2 * np.pi * t)

    assert radii(ps.Midsurface.from_chart(fd.UnitSquareMesh(32, 16), chart))[0] == pytest.approx(0.7, rel=0.01)


def test_a_plate_has_none():
    with pytest.raises(ValueError, match="goes round a lumen"):
        ps.local_radius(ps.Midsurface.from_mesh(fd.UnitSquareMesh(3, 3)))
    with pytest.raises(TypeError, match="Midsurface"):
        ps.local_radius(fd.UnitSquareMesh(3, 3))


def test_a_thickness_that_follows_it_gives_laplaces_swelling(tmp_path):
    wall = surface_of(tmp_path, *lathe([(2, 0), (2, 12)], 20, 16))
    bcs = [ps.Clamped("on_boundary")]
    shell = ps.NaghdiShell(wall, 0.1 * ps.local_radius(wall), ps.Elastic(1e4, 0), pressure=1, bcs=bcs)
    assert ps.StaticSolver(shell).solve().probe("displacement", (2, 0, 6))[0] == pytest.approx(4 / 2e3, rel=0.02)
