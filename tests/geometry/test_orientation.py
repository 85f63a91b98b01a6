"""Normals and pieces of surfaces. These tests run on any number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from mesh_samples import everywhere, normal, read_triangles, scrambled, sheet, tee, weld
from numpy import cos, pi, sin

from firedrake_poroshell.geometry.orientation import orient, pieces


def normals_and_centres(mesh):
    """At each local cell, halo included, by Firedrake's own Jacobian."""
    space = fd.VectorFunctionSpace(mesh, "DG", 0)
    fields = [normal(mesh, orient(mesh)), fd.SpatialCoordinate(mesh)]
    return [fd.Function(space).interpolate(field).dat.data_ro_with_halos.copy() for field in fields]


def torus(u, v):
    return (2 + cos(2 * pi * v)) * cos(2 * pi * u), (2 + cos(2 * pi * v)) * sin(2 * pi * u), sin(2 * pi * v)


def test_a_closed_surface_faces_outward_however_it_is_wound():
    for share in (0, 0.5, 1):
        normals, x = normals_and_centres(read_triangles(*scrambled(*weld(sheet(torus, 12, 8)), share)))
        core = 2 * x * [1, 1, 0] / np.linalg.norm(x[:, :2], axis=1, keepdims=True)
        assert everywhere((normals * (x - core)).sum(axis=1) > 0.7)
    normals, x = normals_and_centres(fd.UnitIcosahedralSphereMesh(1))
    assert everywhere((normals * x).sum(axis=1) > 0.7)


def test_an_open_sheet_follows_a_clear_winding_and_otherwise_its_shape():
    # The winding of this trough points up, which is towards its centroid.
    trough = sheet(lambda u, v: (2 * u - 1, v, (2 * u - 1) ** 2), 8, 6)
    for share, up in [(0, 1), (0.2, 1), (0.5, -1), (0.8, -1), (1, -1)]:
        for seed in (0, 1):
            normals, _ = normals_and_centres(read_triangles(*scrambled(*trough, share, seed)))
            assert everywhere(up * normals[:, 2] > 0)
    for plane, expected in [(lambda u, v: (v, u, 3), (0, 0, 1)), (lambda u, v: (u, 3, v), (0, 1, 0))]:
        normals, _ = normals_and_centres(read_triangles(*scrambled(*sheet(plane, 4, 4), 0.5)))
        assert everywhere(np.isclose(normals, expected))


def test_each_sheet_at_a_junction_keeps_its_winding():
    mesh = read_triangles(*scrambled(*tee(), 0.1))
    normals, x = normals_and_centres(mesh)
    assert everywhere(np.isclose(normals, np.column_stack([0 * x[:, 0], -np.sign(x[:, 2]), np.sign(x[:, 1])])))
    assert pieces(mesh)[1] == 1


def test_a_one_sided_surface_is_refused_with_its_place():
    def moebius(u, v):
        radius = 3 + (v - 0.5) * cos(pi * u)
        return 100 + radius * cos(2 * pi * u), radius * sin(2 * pi * u), (v - 0.5) * sin(pi * u)

    mesh = read_triangles(*weld(sheet(torus, 6, 6), sheet(moebius, 16, 2)))
    with pytest.raises(ValueError, match=r"through \((9\d|10\d)\.\d+, .* is one-sided"):
        orient(mesh)


def test_pieces_are_numbered_by_position_and_a_shared_vertex_does_not_join_them():
    squares = [sheet(lambda u, v, i=i: (i + u, i + v, 1), 3, 3) for i in (3, 0, 1)]
    mesh = read_triangles(*scrambled(*weld(*squares), 0.5))
    index, count = pieces(mesh)
    _, x = normals_and_centres(mesh)
    assert count == 3
    assert everywhere(index.dat.data_ro_with_halos == np.minimum(np.floor(x[:, 0]), 2))


def test_a_single_triangle_leaves_other_ranks_empty():
    mesh = read_triangles([(0, 0, 1), (0, 1, 1), (1, 0, 1)], [(0, 1, 2)])
    assert everywhere(np.isclose(normals_and_centres(mesh)[0], (0, 0, -1)))
    assert pieces(mesh)[1] == 1
