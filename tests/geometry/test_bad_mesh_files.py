"""Files that must be refused, quickly and with the cause. Parsing is serial, so these run on one rank."""

import contextlib
import re
import struct
import tracemalloc
import warnings

import meshio
import numpy as np
import pytest
from mesh_samples import gmsh_session, msh_text, sheet, write_sphere

from firedrake_poroshell.geometry.reader import load, read_mesh

TRIANGLE = [(0, 0, 0), (1, 0, 0), (0, 1, 0)]
TETRAHEDRON = [*TRIANGLE, (0, 0, 1)]
GOOD = msh_text(TRIANGLE, [(2, 1, (0, 1, 2))], [(2, 1, "plate")])


def moved_vertex(surface):
    """A sheet in which one vertex has been pushed across the edge opposite it."""
    points, triangles = sheet(surface, 4, 4)
    points[12] = surface(0.8, 0.6)
    return msh_text(points, [(2, 1, nodes) for nodes in triangles])


BAD_FILES = {
    "empty": ("", "not a Gmsh mesh"),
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
    meshio.write_points_cells(directory / "0.xdmf", points, [("triangle", triangles)], data_format="XML")
    meshio.write_points_cells(directory / "0.obj", points, [("triangle", triangles)])
    return {path.name: path.read_bytes() for path in sorted(directory.iterdir())}


def test_a_cut_file_is_never_read_as_a_smaller_mesh(samples, tmp_path):
    for name, data in samples.items():
        if name.endswith(".obj"):  # It has neither counts nor an end mark.
            continue
        path = tmp_path / name
        path.write_bytes(data)
        whole = load(path)[0]
        for length in range(0, len(data), 7):
            path.write_bytes(data[:length])
            try:
                mesh = load(path)[0]
            except ValueError as error:
                assert name in str(error)
            else:
                assert np.array_equal(mesh.vertices[mesh.cells], whole.vertices[whole.cells]), (name, length)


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
    ]:
        (tmp_path / name).write_bytes(data)
        with traced_memory():
            with pytest.raises(ValueError, match=f"{name}.*(claims {huge}|corrupt)"):
                read_mesh(tmp_path / name)
            assert tracemalloc.get_traced_memory()[1] < 1e6, name


def mutate(data, random):
    start = random.integers(len(data))
    end = start + random.choice([1, 1, 4, 30])
    words = re.split(rb"(\s+)", data)
    words[random.integers(len(words))] = random.choice(
        b"0 1 2 3 4 9 -1 1.5 1e300 nan 99999999999999999999 $End".split()
    )
    return [
        data[:start] + random.bytes(end - start) + data[end:],
        data[:start] + bytes([random.integers(12)]) + data[start + 1 :],
        data[:start] + data[end:],
        data[:end] + data[start:],
        b"".join(words),
    ][random.integers(5)]


@pytest.mark.parametrize("count", [80, pytest.param(1500, marks=pytest.mark.slow)])
def test_a_damaged_file_gives_a_mesh_or_a_clear_error(count, samples, tmp_path):
    random = np.random.default_rng(count)
    for name, data in samples.items():
        for _ in range(count):
            (tmp_path / name).write_bytes(mutate(data, random))
            try:
                with warnings.catch_warnings(action="ignore"):
                    mesh = read_mesh(tmp_path / name)
            except ValueError as error:
                assert str(error).startswith(f"Cannot read the mesh {tmp_path / name}: ")
            else:
                assert np.isfinite(mesh.coordinates.dat.data_ro).all()


def test_memory_grows_linearly_whatever_the_node_tags(tmp_path):
    per_cell = []
    for size in (0.2, 0.05):
        write_sphere(tmp_path / "sphere.msh", size, FirstNodeTag=2_000_000_000)
        with traced_memory():
            cells = len(load(tmp_path / "sphere.msh")[0].cells)
            per_cell.append(tracemalloc.get_traced_memory()[1] / cells)
    assert per_cell[1] < 1.2 * per_cell[0] < 3000
