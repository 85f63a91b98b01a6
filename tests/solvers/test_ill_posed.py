"""Each piece of a mesh is solved as if it were alone, and a flow that nothing determines is pointed out."""

import firedrake as fd
import pytest
from tubes import pressures, tube_file, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes

pytestmark = pytest.mark.filterwarnings("error:The system is singular", "error:With so little", "error:The fluid is")


def pair(occ):
    for x in (0, 4):
        occ.addCylinder(x, 0, 0, 0, 0, 2, 1)
    return {"inlet": (0, 0, 0), "outlet": (0, 0, 2), "feed": (4, 0, 0), "drain": (4, 0, 2)}


@pytest.fixture
def two_tubes(shared_folder):
    return ps.read_mesh(vessel_meshes.write(shared_folder / "pair.msh", pair, 0.7))


def pumped(outflow):
    return [ps.FlowRate("feed", inflow=1), ps.FlowRate("drain", inflow=-outflow)]


@pytest.mark.parallel([1, 2])
def test_a_pumped_tube_beside_an_open_one(two_tubes):
    outflow = fd.Constant(1)
    model = ps.Stokes(two_tubes, 0.035, [*pressures(1, 0.8), *pumped(outflow), ps.NoSlip("wall")])
    for preset in ("direct", "iterative"):
        solver = ps.StaticSolver(model, solver_parameters=preset)
        outflow.assign(1)
        state = solver.solve()
        # Poiseuille's law, about a mean of zero.
        half_drop = 8 * 0.035 / fd.pi
        assert state.probe("pressure", (4, 0, 0.5)) == pytest.approx(half_drop / 2, rel=0.1)
        assert state.probe("pressure", (4, 0, 1)) == pytest.approx(0, abs=0.05 * half_drop)
        assert state.probe("pressure", (0, 0, 1)) == pytest.approx(0.9, rel=0.01)
        outflow.assign(0.99)
        with pytest.raises(ValueError, match="inflow and outflow are unbalanced"):
            solver.solve()
        outflow.assign(0.999)
        with pytest.warns(UserWarning, match="excess is spread"):
            solver.solve()


def test_a_sealed_vessel_beside_an_open_one_keeps_its_fluid(two_tubes):
    model = vessel(two_tubes, [*pressures(1, 0.8), *pumped(1)], outer=ps.Sealed())
    steady, late = ps.StaticSolver(model).solve(), ps.TimeStepper(model, 1e4).run(5e4)
    for point in [(0, 0, 1), (4, 0, 0.5), (4, 0, 1.5)]:
        assert steady.probe("pressure", point) == pytest.approx(late.probe("pressure", point), rel=1e-5)
    assert 0 < steady.probe("pressure", (4, 0, 0.5)) < 0.1


def test_supports_on_one_vessel_do_not_hold_the_other(two_tubes):
    bcs = [*pressures(1, 0.8), ps.Pressure("feed", 1), ps.Pressure("drain", 0.8)]
    with pytest.raises(ValueError, match="too few supports"):
        ps.TimeStepper(vessel(two_tubes, bcs, supports=["inlet", "outlet"]), 0.1).step()


@pytest.mark.parametrize("level", [0, 13000])
def test_a_high_pressure_does_not_hide_an_unbalanced_drag(tmp_path, level):
    mesh = ps.read_mesh(tube_file(tmp_path, 0.7, length=2))
    with pytest.raises(ValueError, match="too few supports"):
        ps.StaticSolver(vessel(mesh, pressures(level + 10, level), supports=[], outer=ps.Sealed())).solve()


@pytest.mark.parallel([1, 2])
def test_free_slip_along_a_straight_tube(shared_folder):
    mesh = ps.read_mesh(tube_file(shared_folder, 0.7, length=2))
    with pytest.warns(UserWarning, match="velocity is not determined"):
        ps.StaticSolver(vessel(mesh, pressures(1, 0), slip=0))
    ps.StaticSolver(vessel(mesh, [ps.FlowRate("inlet", inflow=1), ps.Pressure("outlet", 0)], slip=0))


def test_slip_that_is_taken_away_later(tmp_path):
    slip = fd.Constant(1.0)
    solver = ps.StaticSolver(vessel(ps.read_mesh(tube_file(tmp_path, 0.7, length=2)), pressures(1, 0), slip=slip))
    solver.solve()
    slip.assign(0)
    with pytest.warns(UserWarning, match="velocity is not determined"):
        solver.solve()


@pytest.mark.parametrize("mesh", [lambda: fd.UnitSquareMesh(1, 1), lambda: fd.UnitCubeMesh(1, 1, 1)])
@pytest.mark.parametrize("options", ["direct", "iterative", {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}])
@pytest.mark.filterwarnings("default:The system is singular")
def test_spurious_pressures(mesh, options, recwarn):
    mesh = mesh()
    fluid = ps.Stokes(mesh, 1, [ps.NoSlip("on_boundary")], body_force=[1] * mesh.geometric_dimension)
    try:
        ps.StaticSolver(fluid, solver_parameters=options).solve()
        said = " ".join(str(warning.message) for warning in recwarn)
    except fd.ConvergenceError as error:
        said = str(error)
    assert "singular" in said


@pytest.mark.parallel([1, 2])
def test_coordinates_that_change_after_the_model_is_made(shared_folder):
    mesh = ps.read_mesh(tube_file(shared_folder, 0.7, length=2))
    model = vessel(mesh, pressures(1, 0.8))
    mesh.coordinates.dat.data[:] *= 0.5
    with pytest.raises(ValueError, match="coordinates changed"):
        ps.StaticSolver(model).solve()

    channel = fd.RectangleMesh(8, 4, 4, 1)
    model = ps.Stokes(channel, 1, [ps.Pressure(1, 1), ps.Pressure(2, 0), ps.NoSlip([3, 4])])
    solver = ps.StaticSolver(model)
    solver.solve()
    channel.coordinates.dat.data[:, 1] *= 0.5
    with pytest.raises(ValueError, match="coordinates changed"):
        solver.solve()
    assert ps.StaticSolver(model).solve().flux(2) == pytest.approx(0.5**3 / 12 / 4, rel=0.02)
