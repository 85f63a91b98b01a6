"""A saved mesh comes back on any number of ranks with its names and its wall, and ranks get equal work."""

import json
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest
from tubes import flat_tube, pressures, tube_file, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes


def measures(mesh):
    wall = ps.Midsurface.from_boundary(mesh, "wall")
    areas = [fd.assemble(1 * fd.ds(ps.facet_ids(mesh, name), domain=mesh)) for name in ("inlet", "outlet", "wall")]
    return [fd.assemble(1 * fd.dx(domain=mesh)), *areas, fd.assemble(1 * wall.dx), fd.assemble(wall.x[2] * wall.dx)]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["curved", "flat", "refined"])
def test_a_saved_mesh_is_the_same_on_any_ranks(shared_folder, kind):
    comm, source = fd.COMM_WORLD, (tube_file if kind == "curved" else flat_tube)(shared_folder, 0.7, 2)
    for i, (writers, readers) in enumerate([(comm, fd.COMM_SELF), (fd.COMM_SELF, comm)]):
        mesh, path = ps.read_mesh(source, comm=writers), shared_folder / f"saved {i}.h5"
        if kind == "refined":
            mesh = fd.MeshHierarchy(mesh, 1)[-1]
        else:
            mesh.coordinates.dat.data[:] *= 3
        if writers is comm or comm.rank == 0:
            ps.save_mesh(mesh, path)
        comm.barrier()
        loaded = ps.read_mesh(path, comm=readers)
        assert measures(loaded) == pytest.approx(expected := measures(mesh), rel=1e-10)
        assert loaded.cell_set.size < 1.5 * readers.allreduce(loaded.cell_set.size) / readers.size
    if kind == "refined":
        # The refined facets lie well inside the cylinder, and the smooth wall on it.
        assert expected[4] == pytest.approx(4 * np.pi, rel=2e-3)
        assert expected[3] < 0.99 * 4 * np.pi
        (scaled := ps.read_mesh(path)).coordinates.dat.data[:] *= 1e-3
        assert measures(scaled)[4] == pytest.approx(1e-6 * expected[4], rel=1e-8)


@pytest.mark.parallel(2)
def test_a_run_resumes_on_the_saved_mesh(shared_folder):
    mesh = ps.read_mesh(flat_tube(shared_folder, 0.7, 2))
    ps.save_mesh(mesh, shared_folder / "mesh.h5")
    first, second = (
        ps.TimeStepper(vessel(m, pressures(1, 0)), 0.1) for m in (mesh, ps.read_mesh(shared_folder / "mesh.h5"))
    )
    first.step()
    ps.save_checkpoint(first, shared_folder / "run.h5")
    ps.load_checkpoint(second, shared_folder / "run.h5")
    assert second.step().seepage("outer") == pytest.approx(first.step().seepage("outer"), rel=1e-8)


@pytest.mark.parallel([1, 3])
def test_version_1_opens():
    """It is UnitCubeMesh(1, 1, 1) of six cells, with the name "lid" for its face 6."""
    mesh = ps.read_mesh(Path(__file__).with_name("saved-mesh-version-1.h5"))
    height = fd.SpatialCoordinate(mesh)[2]
    assert fd.assemble(height * fd.dx) == pytest.approx(0.5)
    assert fd.assemble(height * fd.ds(ps.facet_ids(mesh, "lid"))) == pytest.approx(1)


def test_a_plane_mesh_and_a_surface(tmp_path):
    for i, mesh in enumerate([fd.UnitDiskMesh(1), fd.UnitIcosahedralSphereMesh(1, degree=2)]):
        ps.save_mesh(mesh, tmp_path / f"{i}.h5")
        loaded = ps.read_mesh(tmp_path / f"{i}.h5")
        assert fd.assemble(1 * fd.dx(domain=loaded)) == pytest.approx(fd.assemble(1 * fd.dx(domain=mesh)), rel=1e-12)


def test_what_cannot_be_saved_or_read_is_refused(tmp_path):
    mesh, path = fd.UnitSquareMesh(2, 2), tmp_path / "mesh.h5"
    ps.save_mesh(mesh, path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ps.save_mesh(mesh, path)
    with pytest.raises(ValueError, match=r"suffix \.h5"):
        ps.save_mesh(mesh, tmp_path / "mesh.msh")
    with pytest.raises(ValueError, match="not periodic"):
        ps.save_mesh(fd.PeriodicUnitSquareMesh(3, 3), path, overwrite=True)
    with pytest.raises(ValueError, match="takes no ids"):
        ps.read_mesh(path, ids="faces")
    with pytest.raises(ValueError, match="wall_weight must be a whole number"):
        ps.read_mesh(path, wall_weight=-1)
    (cut := tmp_path / "cut.h5").write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="Cannot read the mesh"):
        ps.read_mesh(cut)
    with h5py.File(path, "r+") as file:
        file["topologies/topology/topology/strata/2/cones"][3] += 1000
    with pytest.raises(ValueError, match="has changed since save_mesh"):
        ps.read_mesh(path)
    with h5py.File(path, "r+") as file:
        del file["poroshell_mesh"]
        file["poroshell_mesh"] = np.frombuffer(json.dumps({"format_version": 99}).encode(), np.uint8)
    with pytest.raises(ValueError, match="version 99"):
        ps.read_mesh(path)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("is_saved", [False, True])
def test_the_wall_counts_in_the_partition(shared_folder, is_saved):
    """A bulb has few facets for its cells, and the thin pipe out of it has many."""

    def flask(occ):
        occ.fuse([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addCylinder(0, 0, 0, 0, 0, 16, 0.25))])
        return {}

    path, comm, imbalance = vessel_meshes.write(shared_folder / "flask.msh", flask, 0.2, order=1), fd.COMM_WORLD, {}
    if is_saved:
        ps.save_mesh(ps.read_mesh(path), path := shared_folder / "flask.h5")
    for weight, options in ((0, {"wall_weight": 0}), (4, {})):
        mesh = ps.read_mesh(path, **options)
        work = comm.allgather(mesh.cell_set.size + 4 * mesh.exterior_facets.set.size)
        imbalance[weight] = max(work) / np.mean(work)
    assert imbalance[4] < 1.07 < 1.15 < imbalance[0]


@pytest.mark.parallel(2)
def test_a_mesh_is_partitioned_alike_each_time(shared_folder):
    path = flat_tube(shared_folder, 0.8, 3)
    first, *others = (ps.read_mesh(path).coordinates.dat.data_ro.tolist() for _ in range(4))
    assert others == [first] * 3
