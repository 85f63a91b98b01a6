"""Slips that give a wrong answer are pointed out, on every rank, and sound models are left in peace."""

import firedrake as fd
import pytest
from tubes import THICKNESS, YOUNG, pressures, tube_file, vessel

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("error:The displacement is", "error:The fluid's boundary")


@pytest.mark.parallel([1, 2])
def test_a_named_face_with_no_condition(shared_folder):
    mesh = ps.read_mesh(tube_file(shared_folder, 0.6))
    ps.StaticSolver(vessel(mesh, pressures(1, 0)))
    with pytest.warns(UserWarning, match=r"no condition on 'outlet' \(id 2\), so it is open"):
        ps.TimeStepper(vessel(mesh, [ps.Pressure("inlet", 1)]), 0.1)
    with pytest.warns(UserWarning, match="no condition on part of 'wall'"):
        ps.StaticSolver(vessel(mesh, pressures(1, 0), wall=lambda x, y, z: (z > 0.1) & (z < 3)))
    with pytest.warns(UserWarning, match="no condition on 'wall'"):
        ps.StaticSolver(ps.Stokes(mesh, 1, [ps.FlowRate("inlet", inflow=1), ps.Pressure("outlet", 0)]))


@pytest.mark.parallel([1, 2])
def test_a_large_strain(shared_folder):
    strain = fd.Constant(0.05)
    pressure = strain * YOUNG * THICKNESS
    stepper = ps.TimeStepper(vessel(ps.read_mesh(tube_file(shared_folder, 0.6)), pressures(pressure, pressure)), 1e6)
    stepper.step()
    strain.assign(0.2)
    with pytest.warns(UserWarning, match=r"beyond the linear range: the strain reaches 0\.[12]"):
        stepper.step()
    stepper.step()


@pytest.mark.parametrize(
    ("edges", "deflection", "quiet", "loud", "message"),
    [
        (1, 1 / 8, 0.1, 0.5, r"the rotation reaches 0\.6\d* radians"),
        ("on_boundary", 0.00126, 0.003, 0.03, r"moves by (3|2\.9).* times its thickness"),
    ],
)
def test_a_plate_that_bends_far(edges, deflection, quiet, loud, message):
    """A strip may move by many thicknesses, but a plate in a frame is stretched."""
    surface, size = ps.Midsurface.from_chart(fd.UnitSquareMesh(7, 7), lambda x, y: (x, y, 0)), fd.Constant(quiet)
    pressure = size / deflection * 1e6 * 0.01**3 / 12
    solver = ps.StaticSolver(
        ps.NaghdiShell(surface, 0.01, ps.Elastic(1e6, 0), pressure=pressure, bcs=[ps.Clamped(edges)])
    )
    solver.solve()
    size.assign(loud)
    with pytest.warns(UserWarning, match=message):
        solver.solve()


def test_a_wall_that_moves_far_beside_its_channel():
    mesh = fd.BoxMesh(4, 4, 1, 1, 1, 0.01)
    bcs = [ps.Pressure([1, 2], 1), ps.NoSlip([3, 4, 5])]
    with pytest.warns(UserWarning, match="changes the fluid's volume by"):
        ps.StaticSolver(vessel(mesh, bcs, wall=6, permeability=1e-10)).solve()
