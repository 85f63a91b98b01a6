"""Meshes as users save them. These tests run on any number of ranks."""

import itertools
import unicodedata

import firedrake as fd
import meshio
import numpy as np
import pytest
from mesh_samples import (
    COMM,
    LENGTH,
    RADIUS,
    everywhere,
    facet_size,
    gmsh_session,
    msh_text,
    read_text,
    read_triangles,
    read_written,
    scrambled,
    sheet,
    size,
    write_sphere,
    write_tube,
)

from firedrake_poroshell.geometry.names import facet_ids
from firedrake_poroshell.geometry.reader import read_mesh
from firedrake_poroshell.geometry.submeshes import boundary_part

SQUARE = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)]


def tube_measurements(mesh):
    faces = [facet_size(mesh, name) for name in ("entrée du tube", "2", ["ends", "outlet"])]
    return [size(mesh, "blood"), *faces, facet_size(boundary_part(mesh, "2"), "top ring")]


def test_every_form_that_gmsh_saves_gives_the_same_tube():
    disc, ring = np.pi * RADIUS**2, 2 * np.pi * RADIUS
    for order, tolerance in [(1, 0.11), (2, 2e-3)]:
        clean = tube_measurements(read_written(lambda path, order=order: write_tube(path, ElementOrder=order)))
        assert clean == pytest.approx([disc * LENGTH, disc, ring * LENGTH, 2 * disc, ring], rel=tolerance)
        forms = list(itertools.product((2.2, 4.1), (0, 1), [{}, {"SaveParametric": 1}, {"partitions": 3}]))
        forms += [(4.1, binary, {"SaveAll": 1}) for binary in (0, 1)]
        # Only rank 0 parses, so one more form is enough on several ranks.
        for version, binary, extra in forms if COMM.size == 1 else forms[:1]:
            options = {"ElementOrder": order, "MshFileVersion": version, "Binary": binary, **extra}
            mesh = read_written(lambda path, options=options: write_tube(path, **options))
            assert tube_measurements(mesh) == pytest.approx(clean, rel=1e-12), options


def test_save_all_in_version_2_loses_the_groups_and_says_so():
    with pytest.warns(UserWarning, match="'save all'"):
        mesh = read_written(lambda path: write_tube(path, MshFileVersion=2.2, SaveAll=1))
    assert facet_size(mesh, lambda x, y, z: z < 1e-9) == pytest.approx(np.pi * RADIUS**2, rel=0.11)


def test_what_editors_and_other_systems_do_to_a_text_file():
    points = [*SQUARE, (9, 9, 9), (np.nan, 0, 0)]
    elements = [(2, 1, (0, 1, 2)), (2, 1, (0, 3, 2)), (2, 2, (0, 2, 3)), (1, 1, (0, 1)), (15, 1, (4,))]
    for name, encodings in [("côté bas", ["utf-8", "utf-8-sig", "utf-16", "cp1252"]), ("низ", ["cp1251"])]:
        text = msh_text(points, elements, [(1, 1, name), (2, 1, "all"), (2, 2, "half")])
        for encoding, newline in zip(encodings, itertools.cycle(["\r\n", "\r", " \n"])):
            data = text.replace("\n", newline).rstrip().encode(encoding)
            mesh = read_written(lambda path, data=data: path.write_bytes(data), "My Mesh.MSH")
            assert mesh.geometric_dimension == 2
            assert (size(mesh), size(mesh, "half"), size(mesh, ["all", "half"])) == pytest.approx((2, 1, 2))
            assert facet_size(mesh, name) == facet_size(mesh, unicodedata.normalize("NFD", name)) == pytest.approx(2)
    with pytest.raises(ValueError, match="names are: 'côté bas'"):
        facet_ids(read_text(msh_text(points, elements, [(1, 1, "côté bas")]), "cp1252"), "side")


def test_a_curved_surface_has_every_node_on_the_sphere():
    mesh = read_written(lambda path: write_sphere(path, ElementOrder=2))
    assert everywhere(np.abs(np.linalg.norm(mesh.coordinates.dat.data_ro_with_halos, axis=1) - 1) < 1e-12)
    assert size(mesh) == pytest.approx(4 * np.pi, rel=1e-3)
    with pytest.raises(ValueError, match="closed"):
        facet_ids(mesh, "on_boundary")


def test_quadrilaterals_are_split():
    def write(path, **options):
        with gmsh_session(path, 2, MeshSizeMax=0.4, RecombineAll=1, **options) as model:
            model.occ.addCylinder(0, 0, 0, 0, 0, 2, 1)
            model.occ.synchronize()
            model.addPhysicalGroup(2, [1], name="side")
            model.addPhysicalGroup(2, [2], name="lid")

    for options, tolerance in [
        ({}, 3e-2),
        ({"ElementOrder": 2}, 1e-4),
        ({"ElementOrder": 2, "SecondOrderIncomplete": 1}, 1e-4),
    ]:
        mesh = read_written(lambda path, options=options: write(path, **options))
        assert mesh.ufl_cell() == fd.triangle
        assert (size(mesh, "side"), size(mesh, "lid")) == pytest.approx((4 * np.pi, np.pi), rel=tolerance)
    # The shorter diagonal of this dart lies outside it.
    dart = [(0, 1, 0), (3, 0, 0), (0, -1, 0), (9, 0, 0)]
    assert size(read_text(msh_text(dart, [(3, 1, (0, 1, 2, 3))]))) == pytest.approx(6)


def test_surfaces_and_volumes_from_other_tools():
    points, triangles = scrambled(*sheet(lambda u, v: (3 * u, 2 * v, 4 * u), 4, 4), 0.5)
    joined = meshio.Mesh(points, [("triangle", triangles)])
    loose = meshio.Mesh(points[triangles].reshape(-1, 3), [("triangle", np.arange(triangles.size).reshape(-1, 3))])
    for name, source, options in [
        ("text.stl", joined, {"binary": False}),
        ("binary.STL", joined, {"binary": True}),
        ("ramp.vtu", joined, {}),
        ("loose.vtu", loose, {}),
        ("ramp.vtk", joined, {}),
        ("ramp.xdmf", joined, {}),
        ("ramp.obj", joined, {}),
    ]:
        mesh = read_written(lambda path, source=source, options=options: source.write(path, **options), name)
        measured = size(mesh), facet_size(mesh, "on_boundary"), facet_size(mesh, lambda x, y, z: z > 3.9)
        assert measured == pytest.approx((10, 14, 2)), name

    def untidy(path):
        joined.write(path, binary=False)
        path.write_bytes(path.read_text().upper().replace("\n", " \r\n\r\n\t").encode("utf-8-sig"))

    assert facet_size(read_written(untidy, "untidy.stl"), "on_boundary") == pytest.approx(14)

    def convert(path):
        write_tube(path.with_suffix(".msh"), ElementOrder=2, MshFileVersion=2.2)
        tube = meshio.read(path.with_suffix(".msh"), "gmsh")
        kept = [i for i, block in enumerate(tube.cells) if block.dim == 3 or path.suffix == ".vtu"]
        ids = {"gmsh:physical": [tube.cell_data["gmsh:physical"][i] for i in kept]}
        meshio.write_points_cells(path, tube.points, [tube.cells[i] for i in kept], cell_data=ids)

    for name in ("tube.vtu", "tube.xdmf"):
        mesh = read_written(convert, name)
        inlet = 1 if name == "tube.vtu" else lambda x, y, z: z < 1e-9
        disc = np.pi * RADIUS**2
        assert (size(mesh, 1), facet_size(mesh, inlet)) == pytest.approx((disc * LENGTH, disc), rel=2e-3)


def test_group_members_off_the_mesh_are_reported():
    with pytest.warns(UserWarning, match="2 of the 3 elements in group 5"):
        mesh = read_triangles([*SQUARE, (5, 5, 0)], [(0, 1, 2), (0, 2, 3)], [(5, (0, 1)), (5, (1, 3)), (5, (1, 4))])
    assert facet_size(mesh, 5) == pytest.approx(2)


def test_errors_reach_every_rank():
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        read_mesh("absent.msh")
    with pytest.raises(ValueError, match=r"sample\.msh: it ends inside its \$Elements"):
        read_text(msh_text(SQUARE, [(2, 1, (0, 1, 2))])[:-20])


def test_each_rank_can_read_alone(tmp_path):
    path = tmp_path / f"{COMM.rank}.msh"
    path.write_text(msh_text((1 + COMM.rank) * np.array(SQUARE), [(2, 1, (0, 1, 2))]))
    assert size(read_mesh(path, comm=fd.COMM_SELF)) == pytest.approx((1 + COMM.rank) ** 2)
