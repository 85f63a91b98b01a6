"""Data from files on a tilted plate, and the foundation that they give it."""

import firedrake as fd
import numpy as np
import pytest
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkTriangleFilter
from vtkmodules.vtkFiltersSources import vtkPlaneSource
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

import firedrake_poroshell as ps
from firedrake_poroshell.geometry.entities import cell_corners, cell_values

SIDE, SLOPE = 0.01, 0.75
NORMAL, UPHILL = np.array([-0.6, 0, 0.8]), np.array([0.8, 0, 0.6])


def plate(cells=4):
    return ps.Midsurface.from_chart(fd.SquareMesh(cells, cells, SIDE), lambda x, y: (x, y, SLOPE * x))


def ramp(points):
    return 1 + (points[..., 0] + 2 * points[..., 1]) / SIDE


def misfit(field):
    mesh = field.function_space().mesh()
    return np.abs(cell_values(field)[..., 0] - ramp(cell_corners(mesh))).max()


def write_vtp(path, units=1.0, length=1.0):
    if fd.COMM_WORLD.rank == 0:
        source, triangles, writer, side = vtkPlaneSource(), vtkTriangleFilter(), vtkXMLPolyDataWriter(), SIDE / units
        source.SetOrigin(0, 0, 0)
        source.SetPoint1(length * side, 0, SLOPE * length * side)
        source.SetPoint2(0, side, 0)
        source.SetResolution(7, 3)
        triangles.SetInputConnection(source.GetOutputPort())
        triangles.Update()
        data = triangles.GetOutput()
        points = vtk_to_numpy(data.GetPoints().GetData()).astype(float) * units
        for name, values in {"ramp": ramp(points), "place": points, "broken": np.nan * ramp(points)}.items():
            (array := numpy_to_vtk(values, deep=True)).SetName(name)
            data.GetPointData().AddArray(array)
        writer.SetFileName(str(path))
        writer.SetInputData(data)
        writer.Write()
    fd.COMM_WORLD.barrier()
    return path


def grid(count):
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, SIDE, count)] * 2))
    return np.column_stack([points := np.column_stack([x, y, SLOPE * x]), ramp(points)])


@pytest.mark.parallel([1, 2])
def test_a_surface_with_other_triangles_and_other_units(shared_folder):
    path, surface = write_vtp(shared_folder / "mm.vtp", 1e-3), plate()
    assert misfit(ps.read_field(path, surface, "ramp", length_scale=1e-3)) < 1e-6
    places = ps.read_field(path, surface, "place", 2, length_scale=1e-3)
    assert cell_values(places) == pytest.approx(2 * cell_corners(surface.mesh), abs=1e-8)
    for file, name, message in [
        (path, "ramp", "give length_scale="),
        (path, None, "name= must choose one of its point arrays, which are: .*'ramp', 'place'"),
        (path, "Ramp", "'Ramp' is not among"),
        (path, "broken", "not finite"),
        (write_vtp(shared_folder / "half.vtp", length=0.5), "ramp", "does not cover the surface"),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.read_field(file, surface, name)
    with pytest.raises(FileNotFoundError):
        ps.read_field(shared_folder / "none.vtp", surface)


def test_tables(tmp_path):
    path, surface = tmp_path / "table.csv", plate()
    np.savetxt(path, grid(5))
    assert misfit(ps.read_field(path, surface)) < 1e-12
    heading = 'Exported\n"k","other","Points:0","Points:1","Points:2"'
    np.savetxt(path, grid(5)[:, [3, 0, 0, 1, 2]], delimiter=",", header=heading, comments="")
    assert misfit(ps.read_field(path, surface, "k")) < 1e-12
    # Between loose points, the error is less than the change from one to the next.
    np.savetxt(path, grid(32), delimiter=";")
    assert misfit(ps.read_field(path, surface)) < 1 / 31
    for text, message in [
        ("0 0 0 1\n1 0 0\n", "line 2 has 3 number"),
        ("0 0 0 NaN\n1 0 0 1\n", "line 1 has 'NaN'"),
        ("", "x, y, z"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            ps.read_field(path, surface)
    np.savetxt(path, grid(32)[:300])
    with pytest.raises(ValueError, match="does not cover"):
        ps.read_field(path, surface)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_a_foundation_from_a_file_acts_along_the_normal_only(shared_folder):
    """The load is that which moves the plate as a whole, on these springs and on weak ones in all directions."""
    surface, stiffness, weak, sinking, sliding = plate(2), 1e7, 2e6, 1e-5, 3e-5
    springs = ps.read_field(write_vtp(shared_folder / "springs.vtp"), surface, "ramp", stiffness)
    bcs = [ps.Foundation(stiffness=springs, normal_only=True), ps.Foundation(stiffness=weak)]
    motion = sinking * NORMAL + sliding * UPHILL
    pressure = stiffness * sinking * (1 + (surface.x[0] + 2 * surface.x[1]) / SIDE)
    shell = ps.NaghdiShell(surface, 5e-4, ps.Elastic(1e6, 0.3), load=weak * motion, pressure=pressure, bcs=bcs)
    state = ps.StaticSolver(shell).solve()
    assert state.probe("displacement", (0, SIDE)) == pytest.approx(motion, abs=1e-5 * sinking)
    assert state.mean("displacement") == pytest.approx(motion, abs=1e-5 * sinking)


def test_a_curved_shell_that_can_slide_on_its_foundation_is_warned_of():
    trough = ps.Midsurface.from_chart(fd.UnitSquareMesh(2, 2), lambda x, y: (x, y, x * x))
    bcs = [ps.Foundation(stiffness=1, normal_only=True)]
    curved, flat = (ps.NaghdiShell(surface, 1e-3, ps.Elastic(1e6, 0.3), bcs=bcs) for surface in (trough, plate()))
    assert "can slide or spin" in curved.check_model()[0] and flat.check_model() == []
