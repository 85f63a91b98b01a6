"""Valid files that are spelt otherwise than the samples, and what they hold that changes the mesh."""

import struct

import firedrake as fd
import h5py
import numpy as np
import pytest
from format_samples import CELLS, POINTS, SKIN, face_ids, rows, sides
from mesh_samples import facet_size, gmsh_session, read_written, size

import firedrake_poroshell as ps
from firedrake_poroshell.mesh_files.contents import MeshFileError
from firedrake_poroshell.mesh_files.formats.vtk_cells import contents_of
from firedrake_poroshell.mesh_files.formats.vtk_process import vtk_process
from firedrake_poroshell.mesh_files.loading import load

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CORNERS, FACES = np.vstack([np.zeros(3), np.eye(3)]), np.array([(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)])
SLOPE = np.sqrt(3) / 2
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


@pytest.fixture(autouse=True, scope="module")
def one_vtk_process():
    with vtk_process():
        yield


def read(text, name, encoding="utf-8"):
    return read_written(lambda path: path.write_bytes(text.encode(encoding)), name)


def nodes(points):
    return "*Node\n" + rows([(label, *x) for label, x in enumerate(points, 1)], separator=", ")


def ply_header(kind, extra=""):
    vertices = "element vertex 4\n" + "".join(f"property float {axis}\n" for axis in "xyz")
    return (
        f"ply\nformat {kind} 1.0\n{vertices}element face 4\nproperty list uchar int vertex_indices\n{extra}end_header\n"
    )


SURFACES = {
    "plain.obj": rows([*CORNERS, (5, 5, 5)], "v {}") + rows(FACES + 1, "f {}"),
    "textured.obj": rows(CORNERS, "v {}")
    + rows([(i / 9, 0) for i in range(6)], "vt {}")
    + "f 1/1 3/3 2/2\nf 1/1 2/2 4/4\nf 1/5 4/4 3/6\nf 2/2 3/3 4/4\n",
    "plain.ply": ply_header("ascii") + rows(CORNERS) + rows(FACES, "3 {}"),
    "textured.ply": ply_header("ascii", "property list uchar float texcoord\n")
    + rows(CORNERS)
    + rows([(3, *face, 6, 0, 0, 1, 0, i / 4, 1) for i, face in enumerate(FACES)]),
    "plain.vtk": "# vtk DataFile Version 3.0\nskin\nASCII\nDATASET POLYDATA\nPOINTS 4 float\n"
    + f"{rows(CORNERS)}POLYGONS 4 16\n{rows(FACES, '3 {}')}",
}


@pytest.mark.parametrize("name", SURFACES)
def test_a_closed_surface_stays_closed_with_textures_and_editors_marks(name):
    for encoding, line_end in [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]:
        mesh = read(SURFACES[name].replace("\n", line_end), name, encoding)
        assert (mesh.num_vertices(), size(mesh)) == (4, pytest.approx(1.5 + SLOPE)), encoding


@pytest.mark.parametrize(("kind", "order"), [("little", "<"), ("big", ">")])
def test_a_binary_ply_file_is_refused_wherever_its_faces_are_cut(tmp_path, kind, order):
    faces = b"".join(struct.pack(f"{order}B3iH2d", 3, *face, 2, 0, 1) for face in FACES)
    header = ply_header(f"binary_{kind}_endian", "property list ushort double weights\n").encode()
    (path := tmp_path / "skin.ply").write_bytes(data := header + CORNERS.astype(f"{order}f4").tobytes() + faces)
    assert len(load(path)[0].cells) == 4
    for lost in range(1, len(faces)):
        path.write_bytes(data[:-lost])
        with pytest.raises(ValueError, match="cut short"):
            load(path)


def test_cell_sizes_whose_sum_overflows_are_refused():
    cells = {"types": np.full(5, 5), "sizes": np.array([2**62] * 4 + [3]), "connectivity": np.arange(3)}
    with pytest.raises(MeshFileError, match="do not agree"):
        contents_of({"points": CORNERS, "arrays": {}, **cells}, False)


TETRAHEDRON = nodes(CORNERS) + "*Element, type=C3D4, elset=all\n1, 1, 2, 3, 4\n"
PAIRS = "*Surface, name=b\n1, S1\n1, S3\n*Surface, name=c\n1, S1\n1, S2\n"
PLATE = nodes(SQUARE) + "*Element, type=CPS3, elset=all\n1, 1, 2, 3\n2, 1, 3, 4\n"
PRISM = nodes([*CORNERS[:3], *(CORNERS[:3] + CORNERS[3])]) + "*Element, type=C3D6\n1, 1, 2, 3, 4, 5, 6\n"
PYRAMID = nodes([*((x, y, 0) for x, y in SQUARE), (0, 0, 1)]) + "*Element, type=C3D5\n1, 1, 2, 3, 4, 5\n"
BOUNDARIES = {
    "free faces": (TETRAHEDRON + "*Surface, name=a\nall,\n", 1.5 + SLOPE),
    "all free faces": (TETRAHEDRON + "*Surface, name=a\n,\n", 1.5 + SLOPE),
    "free edges in the plane": (PLATE + "*Surface, name=a\n1\n", 2),
    "free edges of a shell": (PLATE.replace("CPS3", "S3") + "*Surface, name=a\nall, EDGE\n", 4),
    "union": (TETRAHEDRON + PAIRS + "*Surface, name=a, combine=union\nb, c\n", 1 + SLOPE),
    "intersection": (TETRAHEDRON + PAIRS + "*Surface, name=a, combine=intersection\nb, c\n", 0.5),
    "difference": (TETRAHEDRON + PAIRS + "*Surface, name=a, combine=difference\nb, c\n", SLOPE),
    "nodes": (TETRAHEDRON + "*Nset, nset=_n\n2, 3\n*Surface, type=NODE, name=a\n_n, 1.\n4\n", SLOPE),
    "nodes of elements": (PLATE + "*Elset, elset=one\n1\n*Nset, nset=a, elset=one\n", 2),
    "nodes of a prism": (PRISM + "*Nset, nset=a\n1, 2, 4, 5\n", 1),
    "nodes of a pyramid": (PYRAMID + "*Nset, nset=a\n1, 2, 5\n", 0.5),
}


@pytest.mark.parametrize("form", BOUNDARIES)
def test_abaqus_boundaries(form):
    deck, expected = BOUNDARIES[form]
    assert facet_size(read(deck, "deck.inp"), "a") == pytest.approx(expected)


def test_abaqus_scopes_stay_apart():
    def deck(second_part, assembly=""):
        parts = "".join(f"*Part, name={p}\n{PLATE}*Nset, nset=Set-1\n1, 2, 3\n*End Part\n" for p in "AB")
        places = [("Left", "A", 0), ("Right", second_part, 2)]
        instances = "".join(f"*Instance, name={name}, part={p}\n{x}, 0, 0\n*End Instance\n" for name, p, x in places)
        return read(f"{parts}*Assembly\n{instances}{assembly}*End Assembly\n", "deck.inp")

    mesh = deck("A")
    assert [facet_size(mesh, name) for name in ("Set-1", "Left.Set-1")] == pytest.approx([4, 2])
    assert [size(mesh, name) for name in ("all", "Right.all")] == pytest.approx([2, 1])
    mesh = deck("A", "*Nset, nset=Set-1, instance=Right\n1, 4\n")
    assert [facet_size(mesh, name) for name in ("Set-1", "Right.Set-1")] == pytest.approx([1, 2])
    with pytest.warns(UserWarning, match=r"is ambiguous.*'Left\.(Set-1|all)', 'Right\."):
        mesh = deck("B")
    with pytest.raises(ValueError, match=r"Left\.Set-1"):
        ps.facet_ids(mesh, "Set-1")


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ("*MPC\nBEAM, 1, 2\n", r"\*MPC"),
        ("*Tie, name=seam\nb, c\n", r"\*TIE"),
        ("*Rigid Body, ref node=1, elset=all\n", r"\*RIGID BODY"),
        ("*Surface, type=SEGMENTS, name=die\nSTART, 0, 0\n", "surface 'die'"),
    ],
)
def test_abaqus_cards_that_are_left_out_are_named(cards, words):
    with pytest.warns(UserWarning, match=words):
        read(PLATE + cards, "deck.inp")


@pytest.mark.parametrize(("section", "words"), [("curvedelements", "curvature"), ("identifications", "periodic")])
def test_netgen_sections_that_are_left_out_are_named(section, words):
    text = f"mesh3d\ndimension\n3\nvolumeelements\n1\n1 4 1 2 3 4\npoints\n4\n{rows(CORNERS)}"
    with pytest.warns(UserWarning, match=words):
        read(f"{text}{section}\n1\n1 2 1\nendmesh\n", "one.vol")


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (4.1, 1)])
def test_gmsh_periodicity_is_named_as_left_out(tmp_path, version, binary):
    with gmsh_session(path := tmp_path / "square.msh", 2, MshFileVersion=version, Binary=binary) as model:
        model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.synchronize()
        model.mesh.setPeriodic(1, [2], [4], [1, 0, 0, 1, *np.eye(4)[1:].ravel()])
    with pytest.warns(UserWarning, match="periodicity"):
        ps.read_mesh(path)


def test_arrays_as_the_xdmf3_library_writes_them():
    def array(name, values):
        item = f'<DataItem DataType="Int" Dimensions="{len(values)}">{rows([values])}</DataItem>'
        return f'<Attribute Center="Cell" ItemType="" Name="{name}" Type="None">{item}</Attribute>'

    text = f"""<Xdmf><Domain><Grid><Geometry Type="XY"><DataItem Dimensions="4 2">{rows(SQUARE)}</DataItem></Geometry>
        <Topology Type="Triangle"><DataItem DataType="Int" Dimensions="6">0 1 2 0 2 3</DataItem></Topology>
        {array("zones", [7, 8])}{array("vectors", range(6))}</Grid></Domain></Xdmf>"""
    assert size(read(text, "square.xmf"), 7) == pytest.approx(0.5)


def dolfin_xml(points, cells, marks):
    kind = "triangle" if len(cells[0]) == 3 else "tetrahedron"

    def entries(tag, keys, table):
        pairs = (" ".join(f'{key}="{value}"' for key, value in zip(keys, row, strict=False)) for row in table)
        return "".join(f"<{tag} {attributes}/>" for attributes in pairs)

    text = f"""<dolfin><mesh celltype="{kind}">
        <vertices>{entries("vertex", ["index", *"xyz"], [(i, *x) for i, x in enumerate(points)])}</vertices>
        <cells>{entries(kind, ["index", "v0", "v1", "v2", "v3"], [(i, *v) for i, v in enumerate(cells)])}</cells>
        <domains><mesh_value_collection dim="{len(cells[0]) - 2}">
        {entries("value", ["cell_index", "local_entity", "value"], marks)}
        </mesh_value_collection></domains></mesh></dolfin>"""
    return read(text, "mesh.xml")


def test_dolfin_marks_count_in_the_sorted_cell_unless_that_scatters_them():
    mesh = dolfin_xml(SQUARE, [(0, 1, 2), (2, 3, 0)], [(1, 1, 5)])
    assert fd.assemble(fd.SpatialCoordinate(mesh)[1] * fd.ds(5)) == pytest.approx(0.5)
    for counted in (np.sort(CELLS), CELLS):
        ids = face_ids(sides(counted))
        mesh = dolfin_xml(POINTS, CELLS, [(cell, side, ids[cell, side]) for cell, side in np.argwhere(ids >= 0)])
        assert [facet_size(mesh, face) for face in (0, 2, 3)] == pytest.approx([18, 2, 2])


def dolfin_hdf5(kind, **datasets):
    def write(path):
        with h5py.File(path, "w") as file:
            for name, values in datasets.items():
                file[name.replace("_", "/")] = values
            file["mesh/topology"].attrs["celltype"] = np.bytes_(kind)

    return read_written(write, "mesh.h5")


@pytest.mark.parametrize("cells", [[(0, 1, 4, 3), (1, 2, 5, 4)], [(0, 1, 3, 4), (1, 2, 4, 5)]])
def test_dolfin_quadrilaterals_in_either_order(cells):
    points = [(x, y) for y in (0.0, 1.0) for x in (0.0, 1.0, 2.0)]
    mesh = dolfin_hdf5("quadrilateral", mesh_coordinates=points, mesh_topology=cells)
    assert (size(mesh), facet_size(mesh, "on_boundary")) == pytest.approx((2, 6))


@pytest.mark.parametrize("filler", [0, 9999])
def test_a_filler_that_lies_only_inside_is_no_group(filler):
    inner = np.array(sorted({*map(tuple, np.sort(sides(CELLS).reshape(-1, 3)))} - {*map(tuple, SKIN)}))
    facets = {"marks_topology": np.vstack([SKIN, inner]), "marks_values": [22] * len(SKIN) + [filler] * len(inner)}
    mesh = dolfin_hdf5("tetrahedron", mesh_coordinates=POINTS, mesh_topology=CELLS, **facets)
    assert facet_size(mesh, 22) == pytest.approx(22)
    with pytest.raises(ValueError, match=str(filler)):
        ps.facet_ids(mesh, filler)


def test_a_seam_in_a_tiny_mesh_is_no_filler():
    facets = {"marks_topology": [(0, 1), (1, 2), (2, 3), (0, 3), (0, 2)], "marks_values": [1, 1, 1, 1, 2]}
    mesh = dolfin_hdf5("triangle", mesh_coordinates=SQUARE, mesh_topology=[(0, 1, 2), (0, 2, 3)], **facets)
    assert fd.assemble(1 * fd.dS(2, domain=mesh)) == pytest.approx(np.sqrt(2))
