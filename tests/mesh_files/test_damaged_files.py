"""Seeded property tests: whatever is done to a file, reading it gives a mesh or an error that names the file."""

import re
import warnings

import meshio
import numpy as np
import pytest
from format_samples import SAMPLES
from mesh_samples import gmsh_session, sheet

from firedrake_poroshell.geometry.reader import read_mesh
from firedrake_poroshell.mesh_files.formats.vtk_process import vtk_process
from firedrake_poroshell.mesh_files.loading import load

SURFACES = [f"{binary}.{suffix}" for suffix in ("stl", "vtu", "vtk", "ply") for binary in (0, 1)] + ["0.obj"]
GMSH = [f"{version}-{binary}.msh" for version in (2.2, 4.1) for binary in (0, 1)]
NAMES = [name for name in SAMPLES if "." in name] + SURFACES + GMSH
UNCOUNTED = (".obj", ".inp")
"""These formats have neither counts nor an end mark."""


@pytest.fixture(autouse=True, scope="module")
def one_vtk_process():
    with vtk_process():
        yield


@pytest.fixture(params=NAMES)
def path(request, tmp_path):
    path = tmp_path / request.param
    if path.name in SAMPLES:
        SAMPLES[path.name][0](path)
    elif path.name in SURFACES:
        points, triangles = sheet(lambda u, v: (u, v, u * v), 2, 2)
        options = {} if path.suffix == ".obj" else {"binary": int(path.stem)}
        meshio.write_points_cells(path, points, [("triangle", triangles.astype(np.int32))], **options)
    else:
        version, binary = map(float, path.stem.split("-"))
        options = {"MshFileVersion": version, "Binary": binary, "SaveParametric": binary, "ElementOrder": 2}
        with gmsh_session(path, 2, MeshSizeMin=9, **options) as model:
            model.occ.addRectangle(0, 0, 1, 1, 1)
            model.occ.synchronize()
            model.addPhysicalGroup(2, [1], name="plate")
            model.addPhysicalGroup(1, [1, 2], name="edge")
    return path


@pytest.mark.parametrize("count", [100, pytest.param(3000, marks=pytest.mark.slow)])
def test_a_cut_file_is_never_read_as_a_smaller_mesh(path, count):
    data, whole, refusals = path.read_bytes(), load(path)[0], 0
    lengths = np.random.default_rng(count).permutation(len(data))[:count]
    for length in lengths:
        path.write_bytes(data[:length])
        try:
            mesh = load(path)[0]
        except ValueError as error:
            assert str(error).startswith(f"Cannot read the mesh {path}: ")
            refusals += 1
        else:
            if path.suffix not in UNCOUNTED:
                assert np.array_equal(mesh.vertices[mesh.cells], whole.vertices[whole.cells]), length
    assert refusals > len(lengths) / 2


def mutate(data, random):
    start = random.integers(len(data))
    end = start + random.choice([1, 1, 4, 30])
    words = re.split(rb'([\s",]+)', data)
    words[random.integers(len(words))] = random.choice(
        b"0 1 2 3 4 9 -1 1.5 1e300 nan 2000000000 99999999999999999999 $End".split()
    )
    return [
        data[:start] + random.bytes(end - start) + data[end:],
        data[:start] + bytes([random.integers(12)]) + data[start + 1 :],
        data[:start] + data[end:],
        data[:end] + data[start:],
        b"".join(words),
    ][random.integers(5)]


@pytest.mark.parametrize("count", [80, pytest.param(1500, marks=pytest.mark.slow)])
def test_an_altered_file_gives_a_mesh_or_a_clear_error(path, count):
    data, random = path.read_bytes(), np.random.default_rng(count)
    for _ in range(count):
        path.write_bytes(mutate(data, random))
        try:
            with warnings.catch_warnings(action="ignore"):
                mesh = read_mesh(path)
        except ValueError as error:
            assert str(error).startswith(f"Cannot read the mesh {path}: ")
            assert "AssertionError" not in str(error)
        else:
            assert np.isfinite(mesh.coordinates.dat.data_ro).all()
