"""The Uzawa splittings and their kin solve a vessel from the command line alone, and every field is right."""

import re
from pathlib import Path

import firedrake as fd
import pytest
from block_methods import DIRECT, METHODS, PYTHON, vessel_error, vessel_step
from tubes import largest_difference, pressures, tube_file, vessel
from vessel_cases import ARTERY, FILTER, Case, mesh_file

import firedrake_poroshell as ps
from firedrake_poroshell.solvers.presets import strip_levels

pytestmark = pytest.mark.filterwarnings("error:PETSc did not use", "error:The linear solve", "error:The system is")
TIGHT = ARTERY | {"permeability": 1e-19, "young": 1e9, "storage": 0.0, "dt": 0.25}


@pytest.fixture
def tube(shared_folder):
    return Case(mesh_file(shared_folder, "tube", 0.7), "tube")


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_each_method_alone_gives_the_direct_solution(tube):
    for parameters in (ARTERY, FILTER, TIGHT)[: 3 if fd.COMM_WORLD.size == 1 else 1]:
        reference, _ = vessel_step(tube, parameters, DIRECT)
        for name, options in METHODS.items():
            state, _ = vessel_step(tube, parameters, options)
            assert 0 < state.iterations <= (200 if name == "BlockDiagonal" else 100), name
            assert vessel_error(state, reference) < 1e-5, name


def test_the_manual_has_these_commands():
    page = (Path(__file__).parents[2] / "docs/uzawa.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `(-pc_type .*?)` \|", page, flags=re.MULTILINE)) == sorted(METHODS.values())


@pytest.mark.slow
@pytest.mark.parametrize("parameters", [ARTERY, FILTER], ids=["artery", "filter"])
def test_the_steps_hardly_grow_with_the_mesh(tmp_path, parameters, monkeypatch):
    """With factorisations of the blocks, which the finer mesh would not get unasked."""
    monkeypatch.setattr(strip_levels, "SMALL", 10**6)
    cases = [Case(mesh_file(tmp_path, "tube", size), "tube") for size in (0.42, 0.155)]
    for name in set(METHODS) - {"BlockDiagonal"}:
        coarse, fine = (vessel_step(case, parameters, METHODS[name])[0].iterations for case in cases)
        assert fine < 1.2 * coarse <= 120, name


def test_a_steady_flow_and_a_rigid_tube_take_the_same_options(tmp_path, command_line):
    mesh = ps.read_mesh(tube_file(tmp_path, 0.7, length=2))
    models = [vessel(mesh, pressures(1, 0.8)), ps.Stokes(mesh, 0.035, [*pressures(1, 0.8), ps.NoSlip("wall")])]
    references = [ps.StaticSolver(model).solve() for model in models]
    for options in METHODS.values():
        command_line(options)
        for model, reference in zip(models, references, strict=True):
            assert largest_difference(ps.StaticSolver(model).solve(), reference) < 1e-5, options
        for name in ("pc_python_type", "pc_fieldsplit_type"):
            fd.PETSc.Options().delValue(name)


def test_a_poor_preconditioner_does_not_stop_early(tube):
    """When GMRES first reports convergence, the true residual is as large as the load."""
    reference, _ = vessel_step(tube, ARTERY, DIRECT)
    state, _ = vessel_step(tube, ARTERY, METHODS["Schur"] + " -pc_fieldsplit_schur_precondition selfp")
    assert vessel_error(state, reference) < 1e-5


def test_another_solver_of_a_block_keeps_its_schur_complement_or_says_not(tube):
    plain = vessel_step(tube, ARTERY, METHODS["BlockTriangular"])[0].iterations
    wrapped = (
        " -triangular_1_pc_type ksp -triangular_1_ksp_pc_type lu -triangular_1_ksp_pc_factor_mat_solver_type mumps"
    )
    assert vessel_step(tube, ARTERY, METHODS["BlockTriangular"] + wrapped)[0].iterations <= plain + 3
    options = {"pc_type": "python", "pc_python_type": "firedrake_poroshell.preconditioners.BlockTriangular"}
    with pytest.warns(ps.SolverWarning, match="gamg gets selfp in its place"):
        tube.stepper(ARTERY, options | {"triangular_1_pc_type": "gamg"})


@pytest.mark.parametrize("kind", ["rigid", "split", "fieldsplit"])
def test_algebraic_multigrid_on_the_velocity_gets_its_rigid_motions(tube, kind):
    fluid, options = tube.model.fluid, {"preset": "uzawa", "uzawa_0_pc_type": "gamg"}
    model = ps.Stokes(fluid.mesh, 3.5e-3, [*fluid.bcs, ps.NoSlip("wall")]) if kind != "split" else tube.model
    if kind == "split":
        options |= {"uzawa_0_pc_type": "fieldsplit", "uzawa_0_pc_fieldsplit_0_fields": "velocity"}
        options |= {"uzawa_0_fieldsplit_0_pc_type": "gamg", "uzawa_0_fieldsplit_1_pc_type": "lu"}
    elif kind == "fieldsplit":
        options = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "fieldsplit_velocity_pc_type": "gamg"}
        options["fieldsplit_velocity_ksp_type"] = "preonly"
    stepper = ps.TimeStepper(model, 0.01, solver_parameters=options)
    assert stepper.step().iterations <= 60
    pc = stepper.ksp.pc if kind == "fieldsplit" else stepper.ksp.pc.getPythonContext().solvers["0"].ksp.pc
    block = (pc if kind == "rigid" else pc.getFieldSplitSubKSP()[0]).getOperators()[1]
    assert (block.block_size, len(block.getNearNullSpace().getVecs())) == (3, 6)


def test_an_absolute_tolerance_above_the_load_does_not_stop_it(tube):
    reference, _ = vessel_step(tube, ARTERY, DIRECT)
    for options in (METHODS["Uzawa"], PYTHON + "Strip"):
        assert vessel_error(vessel_step(tube, ARTERY, f"{options} -ksp_atol 1")[0], reference) < 1e-5


def test_fields_go_by_name(tube, tmp_path):
    reference, _ = vessel_step(tube, ARTERY, DIRECT)
    view = tmp_path / "view.txt"
    named = f"-pc_uzawa_1_fields pressure,pore_pressure_modes,8 -ksp_view :{view}"
    assert vessel_error(vessel_step(tube, ARTERY, f"{METHODS['Uzawa']} {named}")[0], reference) < 1e-5
    assert "[0 pressure, 5 pore_pressure_modes, 8 interface_pressure]" in view.read_text()

    options = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "fieldsplit_velocity_pc_type": "lu"}
    stepper = tube.stepper(ARTERY, options | {"pc_fieldsplit_1_fields": ("interface_pressure", 0, 5)})
    assert vessel_error(stepper.step(), reference) < 1e-5
    assert stepper.ksp.pc.getFieldSplitSubKSP()[0].pc.getType() == "lu"

    with pytest.raises(ValueError, match=r"'presure', which is no field.*0 pressure, 1 velocity"):
        vessel_step(tube, ARTERY, METHODS["Uzawa"] + " -pc_uzawa_1_fields presure")
    with pytest.raises(fd.ConvergenceError, match=r"DIVERGED_ITS.*gmres with Uzawa on 1 velocity.*most of it in '"):
        vessel_step(tube, ARTERY, METHODS["Uzawa"] + " -ksp_max_it 2")


def test_a_job_names_the_solver_that_the_command_line_chose(tube, tmp_path, command_line, capfd):
    command_line(METHODS["NestedUzawa"])
    ps.Job(tube.stepper(ARTERY, "direct"), tmp_path / "job", fields=[]).run(ARTERY["dt"])
    first_line = capfd.readouterr().err.splitlines()[0]
    assert "gmres with NestedUzawa" in first_line
    assert "direct" not in first_line


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "python", "pc_python_type": "firedrake_poroshell.preconditioners.Uzawa"},
        {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"},
        {"ksp_type": "preonly"},
        "iterative",
    ],
)
def test_convection_and_an_outlet_under_each_kind_of_solver(options):
    mesh, t = fd.RectangleMesh(10, 6, 2, 1), fd.Constant(0.0)
    bcs = [ps.FlowRate(3, fd.sin(3 * t)), ps.NoSlip([1, 4]), ps.Windkessel(2, 1, 0.1, 10)]
    fluid, steppers = ps.NavierStokes(mesh, 0.01, bcs, density=1), []
    for parameters in (options, "direct"):
        t.assign(0)
        steppers.append(ps.TimeStepper(fluid, 0.05, t, scheme="bdf2", solver_parameters=parameters))
        steppers[-1].run(0.5)
    assert largest_difference(*(stepper.state for stepper in steppers)) < 1e-5
    assert steppers[1].setups <= 4
    assert steppers[0].setups >= 10 if options == {"ksp_type": "preonly"} else steppers[0].setups <= 6
