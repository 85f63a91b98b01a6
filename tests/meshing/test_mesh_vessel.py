"""Meshes of surfaces whose volume, ends and faults are known."""

import re

import firedrake as fd
import meshio
import numpy as np
import pytest
from mpi4py import MPI
from scan_samples import corners, enclosed, face_points, lathe, meshed, segmented, volume, written

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes

CONE = [(1, 0), (0.7, 3)]
CONE_VOLUME = np.pi * (1 + 0.7 + 0.49)


def places(text):
    return np.array([list(map(float, found)) for found in re.findall(r"\((\S+), (\S+), ([^\s)]+)\)", text)])


def names_a_place_near(text, point, distance):
    return np.linalg.norm(places(text) - point, axis=1).min() < distance


def fingerprint(mesh):
    """The cells' corners, in an order that depends on nothing but their positions."""
    return sorted(sorted(map(tuple, cell)) for part in mesh.comm.allgather(corners(mesh).tolist()) for cell in part)


@pytest.mark.parametrize(("suffix", "closed"), [("stl", False), ("ply", True), ("obj", False), ("vtu", True)])
def test_a_cone_keeps_its_volume_and_its_ends(tmp_path, suffix, closed):
    profile = [(0, 0), *CONE, (0, 3)] if closed else CONE
    mesh, remarks = meshed(written(tmp_path / f"cone.{suffix}", *lathe(profile)), size=10)
    assert remarks == ""
    assert volume(mesh) == pytest.approx(CONE_VOLUME, rel=0.01)
    assert face_points(mesh, "cap_1")[:, 2] == pytest.approx(0, abs=1e-12)
    assert face_points(mesh, "cap_2")[:, 2] == pytest.approx(3, abs=1e-12)


def test_layers_line_the_wall_and_extensions_count_diameters(tmp_path):
    mesh, _ = meshed(written(tmp_path / "cone.stl", *lathe(CONE)), layers=3, extensions=1.5, size=0.3e-3, scale=1e-3)
    assert 1e9 * volume(mesh) == pytest.approx(CONE_VOLUME + 3 * np.pi * (1 + 0.7**3), rel=0.01)
    for cap, z, radius in [("cap_1", -3, 1), ("cap_2", 3 + 2.1, 0.7)]:
        points = 1e3 * face_points(mesh, cap)
        assert points[:, 2] == pytest.approx(z, rel=1e-3)
        # A cap shows the wall and each layer as a ring, with as many points as the rim.
        depths = np.sort(radius - np.hypot(*points.T[:2]))
        count = np.count_nonzero(depths < 0.02)
        assert count == pytest.approx(2 * np.pi * radius / 0.3, rel=0.2)
        rings = depths[: 4 * count].reshape(4, count)
        thicknesses = np.diff(rings.mean(axis=1))
        assert np.ptp(rings, axis=1).max() < thicknesses[0] / 2
        assert thicknesses[1:] / thicknesses[:-1] == pytest.approx(1.3, rel=0.02)


def test_the_size_follows_the_radius_and_a_step_stays_sharp(tmp_path):
    path = written(tmp_path / "step.stl", *lathe([(0, -4), (1, -4), (1, 0), (2, 0), (2, 6), (0, 6)]))
    mesh, remarks = meshed(path, size=lambda radius: 0.3 * radius, layers=0)
    assert remarks == ""
    assert volume(mesh) == pytest.approx(28 * np.pi, rel=0.01)
    for cap, z in [("cap_1", 6), ("cap_2", -4)]:
        assert face_points(mesh, cap)[:, 2] == pytest.approx(z)
    wall = face_points(mesh, "wall")
    r, z = np.hypot(*wall.T[:2]), wall[:, 2]
    for radius, middle in [(1, -2.5), (2, 3.5)]:
        # Even triangles have √3/2 of an edge squared for each vertex.
        area = 2 * np.pi * radius * 2 * radius / np.count_nonzero(abs(z - middle) < radius)
        assert np.sqrt(area / 0.866) == pytest.approx(0.3 * radius, rel=0.15)
        assert np.count_nonzero(np.hypot(r - radius, z) < 0.02) > 0.8 * 2 * np.pi / 0.3


@pytest.mark.parametrize("rough", [{"noise": 0.3}, {"binary": True}], ids=["noisy", "binary"])
def test_a_rough_closed_scan_with_a_tight_crotch(tmp_path, rough):
    rods = [((0, 0, 0), (0.3, 0.4, -3), 1), ((0, 0, 0), (1.1, 0.3, 6), 0.8), ((0, 0, 0), (-1.1, 0, 6), 0.6)]
    points, triangles = segmented(rods, (-2.51, -1.52, -3.73), (2.5, 2, 6.8), 0.12, **rough)
    mesh, remarks = meshed(written(tmp_path / "scan.ply", points, triangles), layers=3, size=0.4)
    assert volume(mesh) == pytest.approx(enclosed(points, triangles), rel=0.01)
    assert ps.find_caps(mesh) == ("wall", ["cap_1", "cap_2", "cap_3"])
    for number, (_, end, _) in enumerate(rods, start=1):
        cap = face_points(mesh, f"cap_{number}")
        assert cap.mean(axis=0) == pytest.approx(end, abs=0.15)
        assert np.linalg.svd(cap - cap.mean(axis=0))[1][2] < 1e-10
        assert names_a_place_near(remarks, end, 0.15)


def test_a_ragged_end_becomes_flat(tmp_path):
    points, triangles = lathe([(1, 0), (1, 4)], 48, 30)
    centres = points[triangles].mean(axis=1)
    mesh, _ = meshed(written(tmp_path / "torn.stl", points, triangles[centres[:, 2] < 3 + 0.5 * centres[:, 0]]))
    assert volume(mesh) == pytest.approx(3 * np.pi, rel=0.01)
    cap = face_points(mesh, "cap_1")
    assert cap[:, 2] - 0.5 * cap[:, 0] == pytest.approx(3, abs=0.05)
    assert np.linalg.svd(cap - cap.mean(axis=0))[1][2] < 1e-10


def test_winding_numbering_and_copies_change_nothing(tmp_path):
    points, triangles = lathe(CONE, 32, 6)
    random = np.random.default_rng(0)
    mixed = random.permuted(random.permutation(np.vstack([triangles, triangles[:9]])), axis=1)
    mixed[::2] += len(points)
    plain, _ = meshed(written(tmp_path / "plain.vtu", points, triangles))
    messy, remarks = meshed(written(tmp_path / "messy.vtu", np.vstack([points, points]), mixed))
    assert (fingerprint(messy), remarks) == (fingerprint(plain), "")


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e-3, 50), (1e3, -1e7)])
def test_any_unit_and_place(tmp_path, unit, offset):
    points, triangles = lathe(CONE)
    mesh, remarks = meshed(written(tmp_path / "far.vtu", unit * points + offset, triangles))
    assert (volume(mesh), remarks) == (pytest.approx(unit**3 * CONE_VOLUME, rel=0.01), "")


def test_a_hole_a_fin_and_a_loose_piece_are_mended_and_named(tmp_path):
    points, triangles = lathe([(1, 0), (1, 4)], 48, 30)
    triangles = triangles[np.linalg.norm(points[triangles].mean(axis=1) - (1, 0, 2), axis=1) > 0.4]
    crumb, crumb_triangles = lathe([(0, 0), (0.1, 0.1), (0, 0.2)], 6)
    on_wall = np.linalg.norm(points - (-1, 0, 1.2), axis=1).argmin()
    fin = [(on_wall, on_wall + 48, len(points) + len(crumb))]
    triangles = np.vstack([triangles, crumb_triangles + len(points), fin])
    points = np.vstack([points, np.add(crumb, (0, 3, 1)), (-1.5, 0, 1.2)])
    mesh, remarks = meshed(written(tmp_path / "faulty.stl", points, triangles))
    assert volume(mesh) == pytest.approx(4 * np.pi, rel=0.01)
    assert ps.find_caps(mesh) == ("wall", ["cap_1", "cap_2"])
    for word, place in [("holes in", (1, 0, 2)), ("loose pieces", (0, 3, 1.1)), ("branches", (-1, 0, 1.2))]:
        assert names_a_place_near(next(line for line in remarks.splitlines() if word in line), place, 0.2)


def loop(gap):
    """A tube of radius 1 that crosses over itself at the origin, with this distance between the axes."""
    points, triangles = lathe([(1, -1.5), (1, 1.5)], 24, 80)
    t = points[:, 2]
    axis = np.column_stack([6 * (t**2 - 1), 4 * t * (t**2 - 1), gap / 2 * np.sin(np.pi * t / 2)])
    side = np.column_stack([4 - 12 * t**2, 12 * t, 0 * t])
    side /= np.linalg.norm(side, axis=1, keepdims=True)
    return axis + points[:, :1] * side + points[:, 1:2] * (0, 0, 1), triangles


def test_walls_that_just_overlap_are_drawn_apart(tmp_path):
    mesh, remarks = meshed(written(tmp_path / "loop.stl", *loop(1.9)), size=0.6, layers=1)
    assert "crossed itself" in remarks
    assert names_a_place_near(remarks, (0, 0, 0), 1)
    # No point of the line between the two axes lies in two cells.
    cells = corners(mesh)
    line = np.linspace((0.01, 0.02, -0.5), (0.01, 0.02, 0.5), 200)
    weights = np.einsum("pcx,cxv->pcv", line[:, None] - cells[:, 0], np.linalg.inv(cells[:, 1:] - cells[:, :1]))
    assert set(((weights > 0).all(axis=2) & (weights.sum(axis=2) < 1)).sum(axis=1)) == {0, 1}


def test_a_vessel_that_runs_through_itself_is_refused_with_the_place(tmp_path):
    with pytest.raises(ValueError, match="passes through itself") as caught:
        ps.mesh_vessel(written(tmp_path / "loop.stl", *loop(0.5)), size=0.6)
    assert names_a_place_near(str(caught.value), (0, 0, 0), 2)


def test_a_ball_has_no_cap_and_says_so(tmp_path):
    angles = np.linspace(0, np.pi, 60)
    mesh, remarks = meshed(written(tmp_path / "ball.stl", *lathe(np.column_stack([np.sin(angles), np.cos(angles)]))))
    assert "no open or flat end" in remarks
    assert volume(mesh) == pytest.approx(4 * np.pi / 3, rel=0.01)


def test_a_volume_mesh_is_meshed_again(tmp_path):
    mesh, _ = meshed(written(tmp_path / "cone.stl", *lathe(CONE)))
    ps.save_mesh(mesh, tmp_path / "saved.h5")
    points, cells = mesh.coordinates.dat.data_ro, mesh.coordinates.cell_node_map().values
    regions = {"ModelRegionID": [np.repeat([1, 2], len(cells))]}
    both = meshio.Mesh(np.vstack([points, 2 * points + 5]), [("tetra", np.vstack([cells, cells + len(points)]))])
    both.cell_data = regions
    both.write(tmp_path / "two.vtu")
    for file, region, factor in [("saved.h5", None, 1), ("two.vtu", 2, 2)]:
        again, remarks = meshed(tmp_path / file, region=region, layers=0)
        assert (volume(again), remarks) == (pytest.approx(factor**3 * CONE_VOLUME, rel=0.01), "")
        assert np.ptp(face_points(again, ["cap_1", "cap_2"])[:, 2]) == pytest.approx(3 * factor)
    with pytest.raises(ValueError, match="a second piece"):
        ps.mesh_vessel(written(tmp_path / "two.stl", *(np.vstack([a, a + 192]) for a in lathe(CONE))))
    with pytest.raises(ValueError, match=r"no region 3\. Its regions are: 1, 2"):
        ps.mesh_vessel(tmp_path / "two.vtu", region=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size must be"),
        ({"size": "0.4"}, "size must be"),
        ({"size": lambda radius: -radius}, "size must return"),
        ({"size": 4e-4}, "same unit"),
        ({"layers": 1.5}, "layers must be"),
        ({"extensions": -1}, "extensions must be"),
        ({"scale": np.nan}, "scale must be"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        ps.mesh_vessel(written(tmp_path / "cone.stl", *lathe(CONE)), **options)


@pytest.mark.parallel(2)
def test_ranks_share_the_serial_mesh_its_warnings_and_its_errors(shared_folder):
    points, triangles = lathe(CONE, 32, 6)
    path = written(shared_folder / "cone.stl", points, np.delete(triangles, 100, axis=0))
    (mesh, remarks), (alone, _) = meshed(path), meshed(path, comm=MPI.COMM_SELF)
    assert fingerprint(mesh) == fingerprint(alone)
    assert "holes" in remarks
    radius, serial = (ps.local_radius(ps.Midsurface.from_boundary(each, "wall")) for each in (mesh, alone))
    values = np.concatenate(mesh.comm.allgather(radius.dat.data_ro))
    assert np.sort(values) == pytest.approx(np.sort(serial.dat.data_ro), rel=1e-6)
    ps.save_mesh(mesh, shared_folder / "saved.h5")
    assert ps.find_caps(meshed(shared_folder / "saved.h5")[0]) == ("wall", ["cap_1", "cap_2"])
    with pytest.raises(ValueError, match="same unit"):
        ps.mesh_vessel(path, size=1e-4)
    with pytest.raises(FileNotFoundError):
        ps.mesh_vessel(shared_folder / "missing.stl")


def test_a_tube_has_poiseuilles_resistance(tmp_path):
    mesh, _ = meshed(written(tmp_path / "tube.stl", *lathe([(1, 0), (1, 3)])), layers=1)
    bcs = [ps.FlowRate("cap_1", 2.0), ps.Windkessel("cap_2", 1, 1, 4, developed=True), ps.NoSlip("wall")]
    state = ps.StaticSolver(ps.Stokes(mesh, 0.5, bcs)).solve()
    assert state.mean_pressure("cap_2") == pytest.approx(2 * 5, rel=0.01)
    assert state.mean_pressure("cap_1") - state.mean_pressure("cap_2") == pytest.approx(
        8 * 0.5 * 3 * 2 / np.pi, rel=0.01
    )
    assert fd.assemble(1 * fd.ds(ps.facet_ids(mesh, "wall"), domain=mesh)) == pytest.approx(6 * np.pi, rel=0.01)


def test_curved_cells_keep_their_bulge(tmp_path):
    path = vessel_meshes.write(tmp_path / "tube.msh", vessel_meshes.tube(1, 3), 0.7)
    ps.save_mesh(ps.read_mesh(path), tmp_path / "tube.h5")
    for file in (path, tmp_path / "tube.h5"):
        assert volume(meshed(file, layers=0)[0]) == pytest.approx(3 * np.pi, rel=0.01)


def test_a_short_stenosis_in_a_long_vessel_stays_narrow(tmp_path):
    z = np.array([-12, *np.linspace(-0.7, 0.7, 70), 12])
    path = written(tmp_path / "stenosis.stl", *lathe(np.column_stack([1 - 0.9 * np.exp(-30 * z**2), z]), 32))
    radii = np.sort(np.hypot(*face_points(meshed(path, layers=1)[0], "wall").T[:2]))
    assert radii[:12] == pytest.approx(0.1, rel=0.1)
