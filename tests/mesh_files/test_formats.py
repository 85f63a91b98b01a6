"""Each tool's file gives the same duct, with its own ids. These tests run on any number of ranks."""

import firedrake as fd
import gmsh
import numpy as np
import pytest
from format_samples import (
    CELLS,
    POINTS,
    PYRAMID,
    REGIONS,
    SAMPLES,
    SKIN,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
    face_ids,
    rows,
    simvascular,
    vtk_data,
    write_vtk,
    xdmf_pair,
)
from mesh_samples import facet_size, gmsh_session, normal, read_written, sheet, size, write_tube
from tubes import pressures, tube_file, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.geometry.names import cell_ids
from firedrake_poroshell.mesh_files.formats.vtk_process import vtk_process


def moments(mesh, measure):
    """A size, and a moment that tells one place from another."""
    x, y, z = fd.SpatialCoordinate(mesh)
    return [fd.assemble(weight * measure(domain=mesh)) for weight in (1, 100 * x + 10 * y + z)]


def assert_is_the_duct(mesh, regions=(1, 2), faces=(0, 2, 3)):
    found = [moments(mesh, fd.dx(cell_ids(mesh, region))) for region in regions]
    found += [moments(mesh, fd.ds(ps.facet_ids(mesh, face))) for face in faces]
    expected = [(2, 105.5), (4, 107), (18, 106.5), (2, 105), (2, 108)][2 - len(regions) : 2 + len(faces)]
    assert np.array(found) == pytest.approx(np.array([(size, size * centre) for size, centre in expected]))


@pytest.mark.filterwarnings("error::UserWarning")
def test_every_format_gives_the_duct():
    with vtk_process():
        for name, (write, groups) in SAMPLES.items():
            print(name)
            assert_is_the_duct(read_written(write, name), *groups)


def test_id_0_on_a_wall_is_not_the_inside_of_the_fluid():
    mesh = read_written(SAMPLES["dolfin.h5"][0], "dolfin.h5")
    assert fd.assemble(1 * fd.dS(22, domain=mesh)) == pytest.approx(2)
    low = ps.subdomain(mesh, 1)
    assert fd.assemble(1 * ps.Midsurface.from_boundary(low, [0, 22]).dx) == pytest.approx(6 + 2)
    # A condition on the inner facets would stop all flow. VMTK's file lists none of them.
    bcs = [ps.NoSlip(0), ps.Pressure(2, 3), ps.Pressure(3, 0)]
    meshes = mesh, read_written(SAMPLES["vmtk.vtu"][0], "vmtk.vtu")
    flow, expected = (ps.StaticSolver(ps.Stokes(duct, 1, bcs)).solve().flux(3) for duct in meshes)
    assert flow == pytest.approx(expected)
    assert flow > 0.05


def test_what_gmsh_exports_agrees_with_its_own_format():
    reference = read_written(write_tube)
    expected = [size(reference), facet_size(reference, 3)]
    for name, wall, options in [
        ("tube.mesh", 3, {"SaveElementTagType": 2}),
        ("tube.vtk", 3, {}),
        ("tube.inp", "2", {}),
    ]:
        mesh = read_written(lambda path, options=options: write_tube(path, **options), name)
        assert [size(mesh), facet_size(mesh, wall)] == pytest.approx(expected, rel=1e-10), name


def test_prisms_and_pyramids_are_split_conformingly():
    """Two layers of prisms on a plate, and a pyramid on each of one side's faces. A bad cut would leave a crack."""
    plate, triangles = sheet(lambda u, v: (u, v, 0), 3, 3)
    count, side = len(plate), np.arange(3)
    prisms = np.vstack([np.hstack([triangles, triangles + count]) + layer * count for layer in range(2)])
    bases = np.column_stack([side, side + 1, side + 1 + count, side + count])
    points = np.vstack([plate + np.array([0, 0, z]) for z in (0, 0.25, 1)])
    points = np.vstack([points, points[bases].mean(axis=1) - (0.125, 0, 0)])
    pyramids = np.column_stack([bases, 3 * count + side])
    roofs = 3 * (np.hypot(0.125, 0.125) / 3 + np.hypot(0.125, 1 / 6) / 4)
    for seed in range(4):
        order = np.random.default_rng(seed).permutation(len(points))
        new = np.argsort(order)
        cells = [(WEDGE, new[prisms]), (PYRAMID, new[pyramids]), (9, new[bases + count])]
        data = vtk_data(points[order], cells, {"CellEntityIds": np.repeat([0, 1, 7], [len(prisms), 3, 3])})
        mesh = read_written(lambda path, data=data: write_vtk(path, data), "layers.vtu")
        assert (size(mesh, 0), size(mesh, 1), facet_size(mesh, 7)) == pytest.approx((1, 0.25 * 0.125 / 3, 0.75))
        assert facet_size(mesh, "on_boundary") == pytest.approx(6 - 0.25 + roofs)


def test_gmsh_prisms():
    def write(path):
        with gmsh_session(path, 3, MeshSizeMax=0.4) as model:
            model.occ.extrude([(2, model.occ.addRectangle(0, 0, 0, 2, 1))], 0, 0, 3, [3], recombine=True)
            model.occ.synchronize()

    mesh = read_written(write)
    assert (size(mesh), facet_size(mesh, "on_boundary")) == pytest.approx((6, 22))


def test_a_file_of_several_pieces_is_read_whole():
    def pieces(path):
        texts = []
        for region in (1, 2):
            used, cells = np.unique(CELLS[region == REGIONS], return_inverse=True)
            ids = {"ids": REGIONS[region == REGIONS]}
            data = vtk_data(POINTS[used], [(TETRAHEDRON, cells.reshape(-1, 4))], ids)
            texts.append(write_vtk(path.with_name(f"{region}.vtu"), data, "SetDataModeToAscii").read_text())
        second = texts[1][texts[1].index("<Piece") :]
        sources = '<PUnstructuredGrid><Piece Source="1.vtu"/><Piece Source="2.vtu"/></PUnstructuredGrid>'
        path.write_text(
            texts[0].partition("</UnstructuredGrid>")[0] + second
            if path.suffix == ".vtu"
            else f'<VTKFile type="PUnstructuredGrid">{sources}</VTKFile>'
        )

    for name in ("whole.vtu", "whole.pvtu"):
        mesh = read_written(pieces, name)
        assert_is_the_duct(mesh, faces=())
        assert facet_size(mesh, "on_boundary") == pytest.approx(22)


def test_one_part_of_a_partition_is_refused():
    for version in (2.2, 4.1):
        for part in (1, 2):

            def write(path, version=version):
                write_tube(path.with_name("tube.msh"), partitions=2, PartitionSplitMeshFiles=1, MshFileVersion=version)

            with pytest.raises(ValueError, match="one part of a partitioned mesh"):
                read_written(write, f"tube_{part}.msh")


def test_a_negative_gmsh_tag_turns_a_surface_over_in_every_version():
    for sign in (1, -1):
        for name, options in [("a.msh", {}), ("b.msh", {"MshFileVersion": 2.2}), ("c.vtk", {})]:

            def write(path, sign=sign, options=options):
                with gmsh_session(path, 2, MeshSizeMax=0.5, **options) as model:
                    model.occ.addRectangle(0, 0, 1, 2, 1)
                    model.occ.synchronize()
                    gmsh.model.addPhysicalGroup(2, [sign], 5)

            surface = ps.Midsurface.from_mesh(read_written(write, name))
            assert size(surface.mesh, 5) == pytest.approx(2)
            assert fd.assemble(normal(surface.mesh, surface.signs)[2] * surface.dx) == pytest.approx(2 * sign), name


def test_several_arrays_are_listed_and_one_is_chosen():
    ids = np.r_[REGIONS, face_ids(SKIN)]
    arrays = {"zones": ids, "materials": 9 - ids, "quality": ids / 7, "GlobalElementID": np.arange(len(ids))}

    def write(path):
        write_vtk(path, vtk_data(POINTS, [(TETRAHEDRON, CELLS), (TRIANGLE, SKIN)], arrays))

    with pytest.warns(UserWarning, match=r"'zones', 'materials' could hold.*ids='zones'"):
        mesh = read_written(write, "duct.vtu")
    with pytest.raises(ValueError, match="arrays 'zones', 'materials'"):
        ps.facet_ids(mesh, 2)
    assert_is_the_duct(read_written(write, "duct.vtu", ids="zones"))
    assert_is_the_duct(read_written(write, "duct.vtu", ids="materials"), (8, 7), (9, 7, 6))
    with pytest.raises(ValueError, match=r"no cell array 'zone'.*'zones', 'materials', 'quality'"):
        read_written(write, "duct.vtu", ids="zone")
    with pytest.raises(ValueError, match="'quality' does not have an integer"):
        read_written(write, "duct.vtu", ids="quality")


def test_negative_ids_are_kept():
    ids = {"ids": -2 - np.r_[REGIONS, face_ids(SKIN)]}
    data = vtk_data(POINTS, [(TETRAHEDRON, CELLS), (TRIANGLE, SKIN)], ids)
    assert_is_the_duct(read_written(lambda path: write_vtk(path, data), "duct.vtu"), (-3, -4), (-2, -4, -5))


def test_a_facet_file_of_any_name(shared_folder):
    path, other = shared_folder / "duct.xdmf", shared_folder / "skin.xdmf"
    if fd.COMM_WORLD.rank == 0:
        xdmf_pair(path, other.name)
        write_vtk(shared_folder / "far.vtp", vtk_data(10 * POINTS, [(TRIANGLE, SKIN)], is_surface=True))
    assert_is_the_duct(ps.read_mesh(path, facets=other))
    with pytest.raises(ValueError, match=r"in far\.vtp, its point .* different units"):
        ps.read_mesh(path, facets=[other, shared_folder / "far.vtp"])


def test_simvascular_by_its_volume_file_and_by_one_face():
    def write(path):
        simvascular(path.parent, has_ids=False)

    assert_is_the_duct(read_written(write, "mesh-complete.mesh.vtu"), faces=("walls_combined", "inlet", "outlet"))
    wall = read_written(write, "walls_combined.vtp")
    assert (size(wall), facet_size(wall, "on_boundary")) == pytest.approx((18, 12))


def test_obj_with_polygons_textures_and_relative_indices():
    ell = [(0, 0, 1), (2, 0, 1), (2, 1, 1), (1, 1, 1), (1, 2, 1), (0, 2, 1), (0, 0, 3), (2, 0, 3)]
    text = f"# comment\no ell\n{rows(ell, 'v {}')}vt 0 0\nvn 0 0 1\n"
    text += "f 1/1/1 2/1/1 3/1/1 4/1/1 5/1/1 6/1/1\nf 2/1/1 1/1/1 -2/1/1 -1/1/1\n"
    mesh = read_written(lambda path: path.write_text(text), "ell.obj")
    assert (size(mesh), facet_size(mesh, "on_boundary")) == pytest.approx((3 + 4, 8 + 8 - 4))


def test_our_own_output_is_read_back(shared_folder):
    mesh = ps.read_mesh(tube_file(shared_folder, 0.7, length=2))
    model = vessel(mesh, pressures(0.01, 0))
    ps.write_vtk(ps.TimeStepper(model, 0.1).step(), shared_folder / "out")
    for name, original in (("fluid", mesh), ("wall", model.surface.mesh)):
        again = ps.read_mesh(shared_folder / "out" / f"{name}.pvd")
        for measure in (size, lambda mesh: facet_size(mesh, "on_boundary")):
            assert measure(again) == pytest.approx(measure(original), rel=1e-9), name
