"""Choosing facets and cells. These tests run on any number of ranks."""

import math

import firedrake as fd
import numpy as np
import pytest
from mesh_samples import COMM, everywhere, facet_size, read_triangles, size, tee

from firedrake_poroshell.geometry.names import cell_ids, facet_ids, facet_nodes
from firedrake_poroshell.geometry.orientation import junction_nodes


def test_choices_on_a_firedrake_mesh_count_each_facet_once():
    mesh = fd.RectangleMesh(4, 6, 2, 3)
    assert facet_size(mesh, 1) == pytest.approx(3)
    assert facet_ids(mesh, [3, (np.int32(1), 3)]) == (1, 3)
    assert facet_size(mesh, "on_boundary") == pytest.approx(10)
    assert facet_size(mesh, ["on_boundary", 1]) == pytest.approx(10)
    assert facet_size(mesh, lambda x, y: y < 1.2) == pytest.approx(4)
    assert facet_size(mesh, [lambda x, y, z: y + z < 1.2, 1]) == pytest.approx(6)
    assert facet_size(mesh, lambda x, y: math.isclose(x, 2) and 0.9 < y < 2.1) == pytest.approx(1)
    assert size(mesh, lambda x, y: x < 0.7) == pytest.approx(1.5)
    assert size(mesh, [lambda x, y: x < 0.7, lambda x, y: y < 1.2]) == pytest.approx(3)


def test_a_repeated_choice_keeps_its_id_and_suits_a_dirichlet_condition():
    mesh = fd.UnitSquareMesh(4, 4)
    space = fd.FunctionSpace(mesh, "CG", 2)
    ids = facet_ids(mesh, lambda x, y: x + y < 0.6)
    assert facet_ids(mesh, lambda x, y: x + y < 0.7) == ids != facet_ids(mesh, lambda x, y: x + y < 0.8)
    x = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(mesh.coordinates).dat.data_ro_with_halos
    expected = np.flatnonzero((x.min(axis=1) < 1e-9) & (x.max(axis=1) < 0.51))
    assert everywhere(np.array_equal(np.unique(fd.DirichletBC(space, 0, ids).nodes), expected))


def test_predicates_follow_the_coordinates_and_names_follow_the_topology():
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
    mesh = read_triangles(points, [(0, 1, 2), (0, 2, 3)], [(7, (0, 1))], [(1, 7, "bottom")])
    stretched = fd.Mesh(fd.Function(mesh.coordinates).assign(5 * mesh.coordinates))
    assert facet_size(stretched, "bottom") == pytest.approx(5)
    assert facet_size(stretched, lambda x, y: x > 4) == pytest.approx(5)
    assert facet_size(fd.MeshHierarchy(mesh, 1)[1], "bottom") == pytest.approx(1)


def test_bad_choices_say_what_there_is():
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
    names = [(1, 7, "bottom"), (1, 8, "7"), (1, 9, "unused")]
    mesh = read_triangles(points, [(0, 1, 2), (0, 2, 3)], [(7, (0, 1)), (8, (1, 2))], names)
    assert facet_ids(mesh, "7") == (8,)
    facet_ids(mesh, "on_boundary")
    for where, reason in [
        ("botom", "named 'botom'"),
        ("8", "pass the integer 8"),
        ("unused", "'unused' has no facets"),
        (3, "the id 3"),
        ([], "empty list"),
        (["bottom", lambda x, y: x > 2], "spans 0 <= x <= 1, 0 <= y <= 1"),
    ]:
        with pytest.raises(ValueError, match=rf"{reason}.*names are: 'bottom', '7'\. The ids are: 7, 8\.$"):
            facet_ids(mesh, where)
    with pytest.raises(ValueError, match="No group of cells is named 'bottom'"):
        cell_ids(mesh, "bottom")
    for where, reason in [(1.5, "not by 1.5"), (lambda x, y: x - 1, "True or False"), (lambda x: x[0] < 1, "1 arg")]:
        with pytest.raises(TypeError, match=reason):
            facet_ids(mesh, where)
    with pytest.raises(ValueError, match="Extruded"):
        facet_ids(fd.ExtrudedMesh(mesh, 1), 7)


def test_a_predicate_that_fails_on_one_rank_fails_on_all():
    def predicate(x, y):
        if COMM.rank == 0:
            raise KeyError("radius")
        return x < 1

    with pytest.raises(KeyError, match="radius"):
        facet_ids(fd.UnitSquareMesh(4, 4), predicate)


def test_nodes_on_a_junction():
    points, triangles = tee()
    spine = [i for i in np.argsort(points[:, 0]) if not points[i, 1:].any()]
    mesh = read_triangles(points, triangles, [(1, spine[i : i + 2]) for i in range(4)], [(1, 1, "spine")])
    assert size(mesh) == pytest.approx(3)
    assert facet_size(mesh, "on_boundary") == pytest.approx(9)

    cubic = fd.FiniteElement("CG", "triangle", 3)
    bubbly = fd.FiniteElement("CG", "triangle", 2) + fd.FiniteElement("B", "triangle", 3)
    # For each element, its nodes on a vertex and inside an edge.
    for element, on_vertex, on_edge in [
        (fd.VectorElement(cubic, dim=3), 1, 2),
        (bubbly, 1, 1),
        (cubic["facet"], 1, 2),
        (fd.FiniteElement("N1curl", "triangle", 2), 0, 2),
        (fd.FiniteElement("N2curl", "triangle", 2), 0, 3),
        (fd.FiniteElement("HDiv Trace", "triangle", 1), 0, 2),
    ]:
        space = fd.FunctionSpace(mesh, element)
        for nodes, vertices, edges in [
            (facet_nodes(space, "spine"), 5, 4),
            (junction_nodes(space), 5, 4),
            (facet_nodes(space, "on_boundary"), 29, 30),
        ]:
            assert COMM.allreduce((nodes < space.node_set.size).sum()) == vertices * on_vertex + edges * on_edge
            marked = fd.Function(space)
            marked.dat.data[nodes[nodes < space.node_set.size]] = 1
            assert everywhere(np.array_equal(np.unique(marked.dat.data_ro_with_halos.nonzero()[0]), nodes))

    position = fd.Function(fd.VectorFunctionSpace(mesh, cubic)).interpolate(mesh.coordinates)
    on_axis = np.flatnonzero(np.abs(position.dat.data_ro_with_halos[:, 1:]).max(axis=1) < 1e-9)
    assert everywhere(np.array_equal(facet_nodes(position.function_space(), "spine"), on_axis))
