"""Files that must be refused, quickly and with the cause. Parsing is serial, so these run on one rank."""

import contextlib
import gzip
import re
import select
import socket
import struct
import subprocess
import tracemalloc

import h5py
import meshio
import numpy as np
import pytest
from format_samples import dolfinx, duct, xdmf_pair
from mesh_samples import gmsh_session, msh_text, sheet, write_sphere

from firedrake_poroshell.geometry.reader import read_mesh
from firedrake_poroshell.mesh_files.loading import READERS, load

TRIANGLE = [(0, 0, 0), (1, 0, 0), (0, 1, 0)]
TETRAHEDRON = [*TRIANGLE, (0, 0, 1)]
GOOD = msh_text(TRIANGLE, [(2, 1, (0, 1, 2))], [(2, 1, "plate")])


def moved_vertex(surface):
    """A sheet in which one vertex has been pushed across the edge opposite it."""
    points, triangles = sheet(surface, 4, 4)
    points[12] = surface(0.8, 0.6)
    return msh_text(points, [(2, 1, nodes) for nodes in triangles])


BAD_FILES = {
    "empty": ("", "the file is empty"),
    "no mesh": ("hello", "not a Gmsh mesh"),
    "old version": (GOOD.replace("2.2 0 8", "4 0 8"), "version 4. Save it as version 4.1 or 2.2"),
    "no elements": (GOOD.partition("$Elements")[0], "no $Elements section"),
    "two meshes": (GOOD + GOOD, "two $PhysicalNames sections"),
    "decimal comma": (GOOD.replace("1.0", "1,0"), "'1,0' where a number belongs"),
    "fractional tag": (GOOD.replace("\n2 1.0", "\n2.5 1.0"), "2.5 where an integer belongs"),
    "count too low": (GOOD.replace("$Nodes\n3", "$Nodes\n2"), "more than its counts say"),
    "repeated node": (GOOD.replace("\n2 1.0", "\n1 1.0"), "node 1 twice"),
    "undefined node": (msh_text(TRIANGLE, [(2, 1, (0, 1, 6))]), "node 7, which the file does not define"),
    "NaN": (msh_text([*TRIANGLE[:2], (0, np.nan, 0)], [(2, 1, (0, 1, 2))]), "(0.0, nan, 0.0)"),
    "only lines": (msh_text(TRIANGLE, [(1, 1, (0, 1))]), "put the surface or volume in one too"),
    "hexahedra": (msh_text(TRIANGLE, [(5, 1, range(8))]), "hexahedral elements"),
    "cubic": (msh_text(TRIANGLE, [(21, 1, range(10))]), "higher-order elements"),
    "flat triangle": (msh_text([(0, 0, 0), (1, 1, 1), (2, 2, 2)], [(2, 1, (0, 1, 2))]), "at (1, 1, 1) is degenerate"),
    "flat tetrahedron": (msh_text([*TRIANGLE, (1, 1, 0)], [(4, 1, range(4))]), "at (0.5, 0.5, 0) is degenerate"),
    "inverted tetrahedron": (
        msh_text([*TETRAHEDRON, (0.1, 0.1, 0.5)], [(4, 1, (0, 1, 2, 3)), (4, 1, (0, 2, 1, 4))]),
        "at (0.25, 0.25, 0.25) is inverted",
    ),
    "inverted in a plane": (moved_vertex(lambda u, v: (u, v, 0)), "at (0.766667, 0.616667) is inverted"),
    "inverted on a surface": (moved_vertex(lambda u, v: (u, v, u * u / 4)), "at (0.766667, 0.616667, 0.147083) is inv"),
    "inverted by a mid-side node": (
        msh_text([*TRIANGLE, (0.5, 0.4, 0), (0.5, 0.5, 0), (0, 0.5, 0)], [(9, 1, range(6))]),
        "at (0.333333, 0.333333) is inverted by its mid-side nodes",
    ),
    "torn edge": (
        msh_text(
            [*TRIANGLE, (0.5, 0, 0), (0.5, 0.5, 0), (0, 0.5, 0), (1, 1, 0), (1, 0.5, 0), (0.5, 1, 0), (0.5, 0.55, 0)],
            [(9, 1, range(6)), (9, 1, (1, 6, 2, 7, 8, 9))],
        ),
        "different nodes on their edge",
    ),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_the_error_names_the_file_and_the_fault(case, tmp_path):
    text, message = BAD_FILES[case]
    (tmp_path / "bad.msh").write_text(text)
    with pytest.raises(ValueError, match=r"bad\.msh: .*" + re.escape(message)):
        read_mesh(tmp_path / "bad.msh")


def test_thin_cells_sharp_creases_and_any_units_are_accepted(tmp_path):
    wedge = np.array([(0, 0, 0), (0, 1, 0), (1e-6, 0.5, 0), (1, 0.5, 0.05)])
    for scale in (1e-9, 1e9):
        (tmp_path / "wedge.msh").write_text(msh_text(scale * wedge, [(2, 1, (0, 1, 2)), (2, 1, (0, 1, 3))]))
        assert load(tmp_path / "wedge.msh")[0].vertices == pytest.approx(scale * wedge, rel=1e-15, abs=0)


@pytest.mark.parametrize("name", ["script.msh", "script.geo"])
def test_a_script_is_never_run(name, tmp_path):
    (tmp_path / name).write_text(f'Printf("ran") > "{tmp_path}/evidence";\n')
    with pytest.raises(ValueError, match="first"):
        read_mesh(tmp_path / name)
    assert not (tmp_path / "evidence").exists()


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """The bytes of a small file in each form, by file name."""
    directory = tmp_path_factory.mktemp("samples")
    for version in (2.2, 4.1):
        for binary in (0, 1):
            options = {"MshFileVersion": version, "Binary": binary, "SaveParametric": binary, "ElementOrder": 2}
            with gmsh_session(directory / f"{version}-{binary}.msh", 2, MeshSizeMin=9, **options) as model:
                model.occ.addRectangle(0, 0, 1, 1, 1)
                model.occ.synchronize()
                model.addPhysicalGroup(2, [1], name="plate")
                model.addPhysicalGroup(1, [1, 2], name="edge")
    points, triangles = sheet(lambda u, v: (u, v, u * v), 2, 2)
    for suffix in ("stl", "vtu", "vtk"):
        for binary in (0, 1):
            meshio.write_points_cells(
                directory / f"{binary}.{suffix}", points, [("triangle", triangles)], binary=binary
            )
    for suffix in ("mesh", "vol", "xml"):
        meshio.write_points_cells(directory / f"0.{suffix}", points, [("triangle", triangles)])
    return {path.name: path.read_bytes() for path in sorted(directory.iterdir())}


@contextlib.contextmanager
def traced_memory():
    tracemalloc.start()
    try:
        yield
    finally:
        tracemalloc.stop()


def test_a_header_that_claims_too_much_allocates_nothing(samples, tmp_path):
    huge = 2_000_000_000

    def overwrite(data, marker, offset, value):
        start = data.index(marker) + len(marker) + offset
        return data[:start] + value + data[start + len(value) :]

    for name, data in [
        ("a.msh", re.sub(rb"(\$Nodes\n)\d+", rb"\g<1>%d" % huge, samples["2.2-0.msh"])),
        ("b.msh", re.sub(rb"(\$ParametricNodes\n)\d+", rb"\g<1>%d" % huge, samples["2.2-1.msh"])),
        ("c.msh", re.sub(rb"(\$Elements\n)\d+", rb"\g<1>%d" % huge, samples["2.2-1.msh"])),
        ("d.msh", re.sub(rb"(\$Nodes\n\d+ )\d+", rb"\g<1>%d" % huge, samples["4.1-0.msh"])),
        ("e.msh", overwrite(samples["4.1-1.msh"], b"$Nodes\n", 8, struct.pack("<q", huge))),
        ("f.msh", overwrite(samples["4.1-1.msh"], b"$Nodes\n", 44, struct.pack("<q", huge))),
        ("g.stl", overwrite(samples["1.stl"], b"", 80, struct.pack("<i", huge))),
        ("h.vtk", re.sub(rb"POINTS \d+", b"POINTS %d" % huge, samples["0.vtk"])),
        ("i.vtk", re.sub(rb"POINTS \d+", b"POINTS %d" % huge, samples["1.vtk"])),
        ("j.vtu", re.sub(rb'NumberOfPoints="\d+', b'NumberOfPoints="%d' % huge, samples["1.vtu"])),
        ("k.mesh", re.sub(rb"(Vertices\s+)\d+", rb"\g<1>%d" % huge, samples["0.mesh"])),
        ("l.vol", re.sub(rb"(\npoints\s+)\d+", rb"\g<1>%d" % huge, samples["0.vol"])),
        ("m.xml", re.sub(rb'size="\d+', b'size="%d' % huge, samples["0.xml"])),
    ]:
        (tmp_path / name).write_bytes(data)
        with traced_memory():
            with pytest.raises(ValueError, match=f"{name}.*(claims {huge}|corrupt)"):
                read_mesh(tmp_path / name)
            assert tracemalloc.get_traced_memory()[1] < 1e6, name


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", "git lfs pull"),
        (b"\n<!DOCTYPE html>\n<html></html>", "a web page"),
    ],
)
def test_what_stands_in_for_a_mesh_is_named_in_every_format(content, message, tmp_path):
    for suffix in READERS:
        (tmp_path / f"mesh{suffix}").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            read_mesh(tmp_path / f"mesh{suffix}")
    xdmf_pair(tmp_path / "duct.xdmf").with_suffix(".h5").write_bytes(content)
    with pytest.raises(ValueError, match=rf"needs duct\.h5, but .*{message}"):
        read_mesh(tmp_path / "duct.xdmf")


def test_the_advice_to_convert_works(tmp_path):
    points, triangles = sheet(lambda u, v: (u, v, u * v), 2, 2)
    meshio.write_points_cells(tmp_path / "sheet.off", points, [("triangle", triangles)])
    with pytest.raises(ValueError, match="meshio convert") as refusal:
        read_mesh(tmp_path / "sheet.off")
    command = str(refusal.value).split("`")[1].split()
    subprocess.run(command, cwd=tmp_path, check=True)
    assert len(load(tmp_path / command[-1])[0].cells) == 8


def test_nothing_expands_without_limit(tmp_path):
    (tmp_path / "a.xml.gz").write_bytes(gzip.compress(b" " * 10**8))
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["mesh/coordinates"] = np.eye(3)
        file.create_dataset("mesh/topology", (10**10, 4), int, chunks=(10, 4), compression="gzip")[0] = 1
    (tmp_path / "c.xdmf").write_text(f'<!DOCTYPE Xdmf [<!ENTITY a "{"x" * 10**5}">]><Xdmf>{"&a;" * 10**4}</Xdmf>')
    (tmp_path / "d.inp").write_text("*Elset, elset=all, generate\n1, 100000000000, 1\n")
    nested = "".join(f'<!ENTITY a{i + 1} "{f"&a{i};" * 10}">' for i in range(9))
    (tmp_path / "e.xml").write_text(f'<!DOCTYPE dolfin [<!ENTITY a0 "x">{nested}]><dolfin>&a9;</dolfin>')
    (tmp_path / "f.vtu").write_bytes((tmp_path / "e.xml").read_bytes())
    (tmp_path / "g.inp").write_text("*Include, input=g.inp\n")
    for path in tmp_path.iterdir():
        with traced_memory():
            with pytest.raises(ValueError, match=r"which is the limit|entit|without end"):
                read_mesh(path)
            assert tracemalloc.get_traced_memory()[1] < 1e7, path.name


def test_a_file_draws_in_nothing_but_local_data(tmp_path):
    """The address is that of a socket which this test opens, and at which nothing may arrive."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}/mesh"
        good = dolfinx(tmp_path / "good.xdmf").read_text()
        files = {
            "a.xdmf": good.replace("<xi:include", f'<xi:include href="{address}"'),
            "b.xdmf": good.replace("[]", f'[<!ENTITY more SYSTEM "{address}">]').replace("<Domain>", "<Domain>&more;"),
            "c.xdmf": re.sub(r'"XML">[^<]*', f'"HDF">{address}.h5:/cells', good),
            "d.pvtu": f'<VTKFile type="PUnstructuredGrid"><Piece Source="{address}"/></VTKFile>',
            "e.inp": f"*Include, input={address}",
        }
        for name, text in files.items():
            (tmp_path / name).write_text(text)
            with pytest.raises(ValueError, match=r"not followed|only local files|entity"):
                read_mesh(tmp_path / name)
        (tmp_path / "f.xdmf").write_text(good.replace("Xdmf.dtd", address))
        assert len(load(tmp_path / "f.xdmf")[0].cells) == 36
        assert not select.select([server], [], [], 0)[0]


def test_memory_grows_linearly_whatever_the_node_tags(tmp_path):
    per_cell = []
    for size in (0.2, 0.05):
        write_sphere(tmp_path / "sphere.msh", size, FirstNodeTag=2_000_000_000)
        with traced_memory():
            cells = len(load(tmp_path / "sphere.msh")[0].cells)
            per_cell.append(tracemalloc.get_traced_memory()[1] / cells)
    assert per_cell[1] < 1.2 * per_cell[0] < 3000


@pytest.mark.parametrize("suffix", ["vtu", "xdmf", "xml", "mesh", "meshb", "vol", "inp"])
def test_memory_grows_linearly_in_every_format(suffix, tmp_path):
    per_cell = []
    for scale in (4, 8):
        points, cells = duct(scale)
        meshio.write_points_cells(tmp_path / f"duct.{suffix}", points, [("tetra", cells)])
        with traced_memory():
            assert len(load(tmp_path / f"duct.{suffix}")[0].cells) == len(cells)
            per_cell.append(tracemalloc.get_traced_memory()[1] / len(cells))
    assert per_cell[1] < 1.2 * per_cell[0] < 3000
