"""The preset "uzawa": three blocks, inexact inner solvers, and the model's own Schur complements."""

import re

import firedrake as fd
import numpy as np
import pytest
from block_methods import METHODS, vessel_error
from contact_shell import hypar, table
from firedrake.petsc import PETSc
from inertial_steps import Vessel
from tubes import largest_difference, pressures, tube_file, vessel
from vessel_cases import ARTERY, FILTER, Case, differences, mesh_file, sample

import firedrake_poroshell as ps
from firedrake_poroshell.solvers.presets import coarse_spaces, strip_levels

pytestmark = pytest.mark.filterwarnings("error::firedrake_poroshell.SolverWarning")
OTHER_MESHES = [("membrane", 0.55), ("bifurcation", 0.6), ("long tube", 1.0)]
PURE = {"preset": "uzawa", "pc_uzawa_distributive": False}


def factorised(view):
    """The rows of each matrix that MUMPS has factorised."""
    return [int(rows) for rows in re.findall(r"rows=(\d+).*\n\s*package used to perform factorization: mumps", view)]


# With inertia the free cavity drifts, and its small fields then differ by over 1e-5 even between LU and Cholesky.
@pytest.mark.parametrize(
    ("shape", "size", "samples", "density"),
    [
        ("cavity", 0.4, 3, None),
        *(("tube", 0.5, 4, density) for density in (None, 1060)),
        *((*mesh, 6, density) for mesh in OTHER_MESHES for density in (None, 1060)),
    ],
)
@pytest.mark.slow_for("membrane", "bifurcation", "long tube")
def test_steps_and_accuracy_over_the_box(tmp_path, shape, size, samples, density):
    case, random = Case(mesh_file(tmp_path, shape, size), shape, density=density), np.random.default_rng(len(shape))
    for _ in range(samples):
        parameters = sample(random)
        state = case.stepper(parameters, "uzawa").step()
        assert state.iterations <= 60, parameters
        assert max(differences(state, case.stepper(parameters, "direct").step()).values()) < 1e-5, parameters


@pytest.mark.slow
@pytest.mark.parametrize("density", [None, 1060])
def test_neither_the_steps_nor_the_factors_grow_with_the_volume(tmp_path, density):
    steps, shares, view = [], [], tmp_path / "view.txt"
    for size in (0.38, 0.125):
        case = Case(mesh_file(tmp_path, "tube", size), "tube", 3, density)
        steps.append(case.stepper(ARTERY, {"preset": "uzawa", "ksp_view": f":{view}"}).step().iterations)
        shares.append(max(factorised(view.read_text())) / case.model.mesh.cell_set.size)
    assert steps[1] < 1.25 * steps[0]
    assert shares[1] < 1.05 * shares[0]


def test_the_clusters_are_as_many_as_the_boundary_needs():
    counts = []
    for cells in (64, 256):
        space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
        mass = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx).petscmat
        on_boundary = np.isin(np.arange(space.dim()), fd.DirichletBC(space, 0, "on_boundary").nodes)
        clusters = coarse_spaces.aggregates(mass, "")
        weights = coarse_spaces.cluster_weights(clusters, mass, np.zeros_like(on_boundary))
        weights = coarse_spaces.graded(weights, clusters, mass, on_boundary)
        assert weights.getRowSum().array == pytest.approx(1, abs=1e-12)
        counts.append(weights.size[1])
    # The boundary is 4 times as long, and the area 16 times as large.
    assert counts[1] < 5.5 * counts[0]


def test_it_has_three_blocks_and_factorises_only_the_wall(tmp_path):
    case, view = Case(mesh_file(tmp_path, "tube", 0.4), "tube"), tmp_path / "view.txt"
    for options, count in (({"preset": "uzawa"}, 1), (PURE, 2)):
        stepper = case.stepper(ARTERY, options | {"ksp_view": f":{view}"})
        assert (stepper.step().iterations <= 45, stepper.preset) == (True, "uzawa")
        shown = view.read_text().split("KSP Object: 1 MPI")[1]
        assert re.search(r"\[1 velocity, .*\], \[0 pressure\], \[5 pore_pressure_modes, 8 interface_pressure\]", shown)
        assert len(factorised(shown)) == count
        assert max(factorised(shown)) < 0.4 * case.model.function_space.dim()
        assert stepper.ksp.getOperators()[0].type == "python"


@pytest.mark.parallel([1, 3])
@pytest.mark.slow_for("nprocs=3")
def test_each_method_alone_gets_the_inexact_solvers_once_the_problem_is_large(shared_folder, command_line, monkeypatch):
    monkeypatch.setattr(strip_levels, "SMALL", 1000)
    case = Case(mesh_file(shared_folder, "tube", 0.6), "tube")
    reference = case.stepper(FILTER, "direct").step()
    for name, options in METHODS.items():
        command_line(options)
        stepper = case.stepper(FILTER, None)
        assert vessel_error(state := stepper.step(), reference) < 1e-5, name
        assert state.iterations <= (150 if name == "BlockDiagonal" else 60), name
        assert any(str(value).endswith("Multilevel") for value in stepper.settings["solver_parameters"].values()), name
        for option in ("pc_python_type", "pc_fieldsplit_type"):
            PETSc.Options().delValue(option)
    # These options were written for factorisations.
    command_line(METHODS["Uzawa"] + " -uzawa_0_pc_type lu")
    assert case.stepper(FILTER, None).settings["solver_parameters"]["pc_uzawa_1_operator"] == "surrogate"


def test_each_inner_solver_takes_options_and_has_a_log_event(tmp_path, command_line):
    case, view = Case(mesh_file(tmp_path, "tube", 0.6), "tube", density=1060), tmp_path / "view.txt"
    reference = case.stepper(ARTERY, "direct").step()
    changed = {"uzawa_1_": "icc", "uzawa_laplacian_": "cholesky", "uzawa_2_": "lu", "uzawa_0_multilevel_middle_": "lu"}
    command_line(f"-ksp_view :{view} " + " ".join(f"-{prefix}pc_type {kind}" for prefix, kind in changed.items()))
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("Uzawa_0", "Uzawa_1", "Uzawa_2", "Multilevel_middle")]
    before = [event.getPerfInfo()["count"] for event in events]
    state = case.stepper(ARTERY, "uzawa").step()
    assert vessel_error(state, reference) < 1e-5
    assert all(
        event.getPerfInfo()["count"] - count >= state.iterations for event, count in zip(events, before, strict=True)
    )
    shown = " ".join(view.read_text().split())
    assert [prefix for prefix, kind in changed.items() if f"({prefix}) 1 MPI process type: {kind}" not in shown] == []


@pytest.mark.parametrize(
    "options",
    [{"uzawa_0_pc_type": "cholesky"}, {"pc_uzawa_1_fields": "pressure,pore_pressure_modes,interface_pressure"}, PURE],
    ids=["exact block 0", "two blocks", "pure"],
)
def test_the_preset_can_be_varied(tmp_path, options):
    case = Case(mesh_file(tmp_path, "tube", 0.6), "tube")
    state = case.stepper(ARTERY, {"preset": "uzawa", **options}).step()
    assert state.iterations <= 45
    assert vessel_error(state, case.stepper(ARTERY, "direct").step()) < 1e-5


@pytest.mark.parametrize("wall", ["porous", "dry"])
@pytest.mark.slow_for("dry")
def test_convection_and_a_windkessel(tmp_path, wall):
    artery = Vessel(mesh_file(tmp_path, "tube", 0.55), "tube", 0.55, wall)
    for dt, courant in [(1e-1, 1), (1e-3, 5)]:
        states, exact = (artery.steps(dt, courant, preset, count=2)[1] for preset in ("uzawa", "direct"))
        assert max(state.iterations for state in states) <= 60, (dt, courant)
        assert max(error for name, error in differences(states[-1], exact[-1]).items() if name != "lens_flux") < 1e-5


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_a_boundary_layer_a_steady_flow_and_a_rigid_wall():
    mesh = fd.BoxMesh(5, 4, 8, 3, 2, 1)
    mesh.coordinates.dat.data[:, 2] = 1 - (1 - mesh.coordinates.dat.data_ro[:, 2]) ** 3
    ends = [ps.Pressure(1, 1), ps.Pressure(2, 0)]
    porous, rigid = (
        vessel(mesh, [*ends, ps.NoSlip([3, 4, 5])], wall=6),
        ps.Stokes(mesh, 1, [*ends, ps.NoSlip([3, 4, 5, 6])]),
    )
    for model in (porous, rigid):
        state, direct = (ps.StaticSolver(model, solver_parameters=name).solve() for name in ("uzawa", "direct"))
        assert state.iterations <= 60
        assert largest_difference(state, direct) < 1e-5


@pytest.mark.parallel([1, 3])
def test_an_enclosed_fluid_on_fewer_cells_than_ranks():
    mesh = fd.RectangleMesh(2, 1, 2, 1) if fd.COMM_WORLD.size > 1 else fd.RectangleMesh(16, 8, 2, 1)
    _, y = fd.SpatialCoordinate(mesh)
    exact = fd.as_vector([y * (1 - y), 0])
    state = ps.StaticSolver(ps.Stokes(mesh, 1, [ps.Velocity("on_boundary", exact)]), solver_parameters="uzawa").solve()
    assert fd.errornorm(exact, state.velocity) < 1e-6


@pytest.mark.parametrize(
    ("element", "penalty", "solvers"),
    [("khenfer", None, ["lu", "jacobi"]), ("khenfer", 0, ["jacobi", "jacobi"]), ("hybrid", None, ["jacobi"])],
)
@pytest.mark.parametrize(("cells", "thickness"), [(16, 0.08), (64, 0.8)], ids=["thin", "fine"])
@pytest.mark.slow_for("fine")
@pytest.mark.filterwarnings("ignore::firedrake_poroshell.PoroshellWarning")
def test_contact_has_sparse_schur_complements(element, penalty, solvers, cells, thickness):
    shell = hypar(cells, thickness, element=element, penalty=penalty)
    solver, steps = ps.ContactSolver(shell, table(), solver_parameters="uzawa"), []
    solver.ksp.setMonitor(lambda _, step, __: steps.append(step))
    force = solver.solve().contact_force
    assert force == pytest.approx(ps.ContactSolver(shell, table()).solve().contact_force, rel=1e-7)
    assert max(steps) <= 20
    inner = solver.ksp.pc.getPythonContext().solvers
    assert [item.ksp.pc.type for item in inner.values()] == ["cholesky", *solvers]


@pytest.mark.filterwarnings("ignore::firedrake_poroshell.ResolutionWarning", "ignore:Between its constraints")
def test_a_vessel_against_an_obstacle(tmp_path):
    model = vessel(ps.read_mesh(tube_file(tmp_path, 0.7, length=2)), pressures(30, 30))
    plate = ps.Plane((1.04, 0, 0), (-1, 0, 0))
    state, direct = (ps.TimeStepper(model, 1, obstacles=plate, solver_parameters=p).step() for p in ("uzawa", "direct"))
    assert state.contact_force == pytest.approx(direct.contact_force, rel=1e-5)
    assert direct.contact_force > 0


def test_what_it_cannot_serve_is_refused_by_name(tmp_path):
    case = Case(mesh_file(tmp_path, "tube", 0.7), "tube", density=1060)
    for scheme, model in (("projection", case.model), ("fixed_stress", case.model.wall)):
        with pytest.raises(ValueError, match=rf"'uzawa'.*'{scheme}'|'{scheme}'.*'uzawa'"):
            ps.TimeStepper(model, 0.1, scheme=scheme, solver_parameters="uzawa")
    with pytest.raises(ValueError, match="pressure outside block 0"):
        case.stepper(ARTERY, {"preset": "uzawa", "pc_uzawa_1_fields": "interface_pressure"})
    solid = ps.Biot(fd.UnitSquareMesh(2, 2), ps.Elastic(1, 0.3), ps.Pores(1, 1, 1, 1), bcs=[ps.Clamped(1)])
    with pytest.raises(ValueError, match="For a porous solid, take 'iterative'"):
        ps.TimeStepper(solid, 1, solver_parameters="uzawa")
