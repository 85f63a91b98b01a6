"""The smooth surface through flat facets, against the surface that they sample. These run on any number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from mesh_samples import COMM, everywhere, gmsh_session, read_triangles, read_written, sheet, tee, weld
from surfaces import TURN

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes


def middles(surface):
    """The middle of each edge on the flat facets and on the smooth surface, from all ranks."""
    space = fd.VectorFunctionSpace(surface.mesh, "CG", 2)
    smooth = fd.Function(space).interpolate(surface.shape)
    nodes = smooth.dat.data_ro_with_halos[space.cell_node_map().values]
    dofs = space.finat_element.entity_dofs()
    corners, edges = (nodes[:, [dofs[dimension][i][0] for i in range(3)]] for dimension in (0, 1))
    flat = (corners.sum(axis=1, keepdims=True) - corners) / 2
    return [np.concatenate(COMM.allgather(points.reshape(-1, 3))) for points in (flat, edges)]


def surface_of(points, triangles):
    return ps.Midsurface.from_mesh(read_triangles(points, triangles))


def solid(build, size):
    return read_written(lambda path: vessel_meshes.write(path, build, size, order=1, comm=fd.COMM_SELF))


def test_a_bend_is_recovered_and_its_rims_stay_in_their_planes():
    mesh = solid(vessel_meshes.bend(1, 4, np.pi / 2), 0.4)
    given = mesh.coordinates.dat.data_ro.copy()
    flat, smooth = middles(ps.Midsurface.from_boundary(mesh, "wall"))
    gaps = [np.abs(np.hypot(np.hypot(x[:, 0], x[:, 1]) - 4, x[:, 2]) - 1) for x in (flat, smooth)]
    assert gaps[1].max() < gaps[0].max() / 20
    for axis in (0, 1):
        on_rim = np.abs(flat[:, axis]) < 1e-9
        assert on_rim.sum() > 10
        assert np.abs(smooth[on_rim, axis]).max() < 1e-12
    assert everywhere(mesh.coordinates.dat.data_ro == given)


def test_the_polyhedron_on_request():
    mesh = solid(vessel_meshes.tube(), 0.6)
    flat, smooth = middles(ps.Midsurface.from_boundary(mesh, "wall", smooth=False))
    assert smooth == pytest.approx(flat, abs=1e-14)


def test_a_can_keeps_its_flat_lids_and_round_creases():
    flat, smooth = middles(ps.Midsurface.from_boundary(solid(vessel_meshes.tube(1, 2), 0.4), "on_boundary"))
    on_lid = np.abs(flat[:, 2] - 1) > 1 - 1e-9
    on_side = ~on_lid | (np.hypot(flat[:, 0], flat[:, 1]) > 0.97)
    assert smooth[on_lid, 2] == pytest.approx(flat[on_lid, 2], abs=1e-12)
    assert np.hypot(smooth[on_side, 0], smooth[on_side, 1]) == pytest.approx(1, abs=1e-5)


def test_boxes_junctions_and_shallow_folds_stay_as_they_are():
    def box(occ):
        occ.addBox(0, 0, 0, 1, 2, 3)
        return {}

    assert not ps.Midsurface.from_boundary(solid(box, 0.7), "on_boundary").is_smoothed
    assert not surface_of(*tee()).is_smoothed
    for degrees, cells, zigzag in [(2, 3, 1), (10, 2, 1), (25, 4, 1), (5, 1, -1), (20, 2, -1)]:
        slopes = np.radians(degrees) * np.cumsum(zigzag ** np.arange(5))
        folds = np.cumsum(np.column_stack([np.cos(slopes), 0 * slopes, np.sin(slopes)]), axis=0)
        panels = [
            sheet(lambda u, v, a=a, b=b: a + u * (b - a) + (0, 3 * v, 0), cells, 5)
            for a, b in zip(folds[:-1], folds[1:], strict=True)  # noqa: RUF007
        ]
        points, triangles = weld(*panels)
        assert not surface_of(points @ TURN.T, triangles).is_smoothed, (degrees, cells)


def test_a_shallow_kink_between_curved_sheets_stays():
    slope = np.tan(np.radians(5))

    def write(path):
        with gmsh_session(path, 2, MeshSizeMin=0.2, MeshSizeMax=0.2) as model:
            occ = model.occ
            ends = [occ.addPoint(radius, 0, z) for radius, z in ((1, -2), (1, 0), (1 + 2 * slope, 2))]
            occ.revolve([(1, occ.addLine(*ends[i : i + 2])) for i in (0, 1)], 0, 0, 0, 0, 0, 1, np.pi)
            occ.synchronize()

    x, y, z = middles(ps.Midsurface.from_mesh(read_written(write)))[1].T
    # A surface that ran smoothly over the kink would miss by 1e-3.
    assert np.hypot(x, y) == pytest.approx(1 + slope * z.clip(0), abs=2e-5)


def test_noise_is_not_magnified():
    random, noise = np.random.default_rng(0), 2e-3

    def rough(u, v):
        angle, z = 3 * u + 0.03 * random.normal(), 3 * v + 0.03 * random.normal()
        radius = 1 + noise * random.normal()
        return radius * np.cos(angle), radius * np.sin(angle), z

    flat, smooth = (np.hypot(x[:, 0], x[:, 1]) - 1 for x in middles(surface_of(*sheet(rough, 12, 12))))
    assert flat.mean() < -2 * noise
    assert abs(smooth.mean()) < noise / 4
    assert smooth.std() < noise


def test_position_units_and_ranks_change_nothing():
    points, triangles = sheet(lambda u, v: (u, v, np.sin(3 * u) * np.cos(2 * v) / 3), 9, 7)
    areas = []
    for scale, turn in ((1, np.eye(3)), (1e-5, TURN)):
        flat, smooth = middles(surface_of(scale * (points + 3) @ turn.T, triangles))
        areas.append(np.sort(np.linalg.norm(smooth - flat, axis=1)) / scale)
    assert areas[1] == pytest.approx(areas[0], abs=1e-8)
    x, y, z = ((smooth @ TURN) / scale - 3).T
    assert z == pytest.approx(np.sin(3 * x) * np.cos(2 * y) / 3, abs=3e-4)


def test_a_wall_that_leaves_some_ranks_without_cells():
    wall = ps.Midsurface.from_boundary(solid(vessel_meshes.tube(1, 20), 0.6), lambda x, y, z: (z > 17) & (z < 19.9))
    x, y, _ = middles(wall)[1].T
    assert np.hypot(x, y) == pytest.approx(1, abs=1e-4)
