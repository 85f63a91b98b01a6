"""Nearest points and values there. These tests run on any number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from mesh_samples import COMM, read_triangles
from scipy.optimize import minimize

from firedrake_poroshell.geometry.nearest import basis_values, evaluate, nearest_point


def graph(height, cells=3, degree=4):
    plane = fd.UnitSquareMesh(cells, cells)
    x, y = fd.SpatialCoordinate(plane)
    space = fd.VectorFunctionSpace(plane, "CG", degree, dim=3)
    return fd.Mesh(fd.Function(space).interpolate(fd.as_vector([x, y, height(x, y)])))


def test_the_nearest_point_of_a_box_is_the_clipped_one():
    for mesh in (fd.UnitIntervalMesh(4), fd.UnitSquareMesh(3, 2), fd.UnitCubeMesh(2, 3, 2)):
        for point in np.random.default_rng(0).uniform(-0.5, 1.5, (12, mesh.geometric_dimension)):
            location, expected = nearest_point(mesh, point), point.clip(0, 1)
            assert evaluate(mesh.coordinates, location) == pytest.approx(expected, abs=1e-13)
            assert location.distance == pytest.approx(np.linalg.norm(point - expected), abs=1e-13)


def test_a_quartic_surface_against_a_general_minimiser():
    def height(x, y):
        return 2 * x**2 * y**2 - x**3 + y / 2

    mesh = graph(height)
    grid = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 101)]), axis=-1).reshape(-1, 2)
    random = np.random.default_rng(1)
    for point in [*random.uniform(-0.3, 1.3, (20, 3)), *random.normal(0, 30, (5, 3))]:

        def distance(u, point=point):
            return np.sqrt((u[0] - point[0]) ** 2 + (u[1] - point[1]) ** 2 + (height(*u) - point[2]) ** 2)

        best = minimize(distance, grid[distance(grid.T).argmin()], bounds=[(0, 1)] * 2, tol=1e-15)
        location = nearest_point(mesh, point)
        assert location.distance == pytest.approx(best.fun, abs=1e-10)
        assert evaluate(mesh.coordinates, location) == pytest.approx([*best.x, height(*best.x)], abs=1e-5)


def test_a_point_in_the_bulge_of_a_curved_volume_at_any_scale():
    flat = fd.UnitCubeMesh(1, 1, 1)
    x, y, z = fd.SpatialCoordinate(flat)
    bulging = fd.Function(fd.VectorFunctionSpace(flat, "CG", 3)).interpolate(fd.as_vector([x, y, z + z * x * (1 - x)]))
    for scale in (1e-6, 1, 1e6):
        mesh = fd.Mesh(fd.Function(bulging).assign(scale * bulging))
        assert nearest_point(mesh, scale * np.array([0.45, 0.3, 1.2])).distance < 1e-13 * scale
        above = nearest_point(mesh, scale * np.array([0.5, 0.3, 2]))
        assert above.position / scale == pytest.approx([0.5, 0.3, 1.25], abs=1e-12)


def test_every_kind_of_element_reproduces_a_linear_field():
    mesh = fd.UnitSquareMesh(2, 3)
    x, y = fd.SpatialCoordinate(mesh)
    a, b = 0.31, 0.58
    location = nearest_point(mesh, (a, b))
    cubic = fd.FiniteElement("CG", "triangle", 3)
    scalar, vector, tensor = (
        lambda x, y: x - 2 * y,
        lambda x, y: [1 + y, x - 2 * y],
        lambda x, y: [[x, 2 * y], [2 * y, 1 + y]],
    )
    for space, field in [
        (fd.FunctionSpace(mesh, "DG", 2), scalar),
        (fd.VectorFunctionSpace(mesh, cubic), vector),
        (fd.FunctionSpace(mesh, "RT", 2), vector),
        (fd.FunctionSpace(mesh, "BDM", 1), vector),
        (fd.FunctionSpace(mesh, "N1curl", 2), vector),
        (fd.VectorFunctionSpace(mesh, "BDM", 1), lambda x, y: [[x, y], [3 * x, 1 - y]]),
        (fd.TensorFunctionSpace(mesh, "CG", 1, symmetry=True), tensor),
        (fd.FunctionSpace(mesh, "Regge", 1), tensor),
        (fd.FunctionSpace(mesh, "HHJ", 1), tensor),
    ]:
        expression = field(x, y) if field is scalar else fd.as_tensor(field(x, y))
        value = evaluate(fd.Function(space).interpolate(expression), location)
        assert value.shape == np.shape(field(a, b))
        assert value == pytest.approx(np.array(field(a, b)), abs=1e-12)


def test_an_enriched_element():
    mesh = read_triangles([(0, 0, 0), (1, 0, 0), (0, 1, 0)], [(0, 1, 2)])
    bubbly = fd.FiniteElement("CG", "triangle", 1) + fd.FiniteElement("B", "triangle", 3)
    x, y = fd.SpatialCoordinate(mesh)
    field = fd.Function(fd.FunctionSpace(mesh, bubbly)).project(x + 9 * x * y * (1 - x - y))
    assert evaluate(field, nearest_point(mesh, (0.2, 0.3))) == pytest.approx(0.47)


def test_piola_maps_on_a_curved_surface():
    mesh = graph(lambda x, y: x**2 / 2, degree=2)
    mesh.init_cell_orientations(fd.as_vector([0, 0, 1]))
    x = fd.SpatialCoordinate(mesh)[0]
    tangent = fd.as_vector([1, 0, x])
    # These two pull back to constants, so the lowest-order spaces hold them exactly.
    for family, power in [("RT", 0.5), ("N1curl", 1)]:
        field = fd.Function(fd.FunctionSpace(mesh, family, 1)).interpolate(tangent / (1 + x**2) ** power)
        for a, b in [(0.4, 0.1), (0.6, 0.25), (2 / 3, 1 / 3)]:
            value = evaluate(field, nearest_point(mesh, (a, b, a**2 / 2)))
            assert value == pytest.approx(np.array([1, 0, a]) / (1 + a**2) ** power, abs=1e-12)


def test_a_jump_is_averaged_over_the_cells_that_meet():
    mesh = graph(lambda x, y: 0 * x, cells=4, degree=2)
    x = fd.SpatialCoordinate(mesh)[0]
    step = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x > 0.5, 1, 0))
    # Three cells meet at (0.5, 0), and with Firedrake's diagonals two of them lie on the left.
    for point, mean in [((0.5, 0.4, 0), 1 / 2), ((0.5, 0.5, 7), 1 / 2), ((0.5, -1, 0), 1 / 3), ((0.5001, 0.4, 0), 1)]:
        assert evaluate(step, nearest_point(mesh, point)) == pytest.approx(mean)


def test_equally_near_places_are_not_mixed():
    mesh = graph(lambda x, y: 4 * abs(x - 0.5), cells=2, degree=1)
    location = nearest_point(mesh, (0.5, 0.3, 17 / 16))
    assert evaluate(mesh.coordinates, location) == pytest.approx([0.25, 0.3, 1])


def test_a_point_force_is_applied_once():
    for mesh in (graph(lambda x, y: 0 * x, cells=4, degree=2), read_triangles(np.eye(3), [(0, 1, 2)])):
        location = nearest_point(mesh, (0.5, 0.25, 0.25))
        nodes, weights = basis_values(mesh.coordinates.function_space(), location)
        moment = COMM.allreduce(weights @ mesh.coordinates.dat.data_ro_with_halos[nodes])
        assert COMM.allreduce(len(nodes) > 0) == 1
        assert COMM.allreduce(weights.sum()) == pytest.approx(1)
        assert moment[:2] == pytest.approx([0.5, 0.25])


def test_bad_requests():
    mesh = fd.UnitSquareMesh(2, 2)
    for point in [(0, 0, 0), (0, np.nan)]:
        with pytest.raises(ValueError, match="2 finite coordinates"):
            nearest_point(mesh, point)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="same point"):
            nearest_point(mesh, (0, COMM.rank))
    location = nearest_point(mesh, (0.2, 0.2))
    with pytest.raises(ValueError, match="another mesh"):
        evaluate(fd.UnitSquareMesh(2, 2).coordinates, location)
    with pytest.raises(ValueError, match="Interpolate it"):
        evaluate(fd.Function(fd.FunctionSpace(mesh, "Morley", 2)), location)
    with pytest.raises(ValueError, match="Piola"):
        basis_values(fd.FunctionSpace(mesh, "RT", 1), location)
