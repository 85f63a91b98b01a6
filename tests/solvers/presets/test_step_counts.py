"""A small sample of the iterative preset's steps and accuracy over its box of parameters."""

import numpy as np
import pytest
from inertial_steps import Vessel
from tubes import layered_tube, pressures, tube_file, vessel
from vessel_cases import Case, differences, mesh_file, sample

import firedrake_poroshell as ps


@pytest.mark.parametrize(
    ("shape", "size", "samples"),
    [("tube", 0.5, 5), ("cavity", 0.4, 5), ("membrane", 0.55, 3), ("bifurcation", 0.6, 1), ("long tube", 1.0, 1)],
)
@pytest.mark.slow_for("long tube")
def test_steps_and_accuracy(tmp_path, shape, size, samples):
    case, random = Case(mesh_file(tmp_path, shape, size), shape), np.random.default_rng(len(shape))
    for _ in range(samples):
        parameters = sample(random)
        state = case.stepper(parameters, "iterative").step()
        assert state.iterations <= 45, parameters
        assert max(differences(state, case.stepper(parameters, "direct").step()).values()) < 1e-5, parameters


@pytest.mark.filterwarnings("error:The inner solver")
@pytest.mark.parametrize(("shape", "size"), [("tube", 0.5), ("long tube", 1.0)])
@pytest.mark.slow_for("long tube")
def test_steps_with_the_softest_wall(tmp_path, shape, size):
    case, soft = Case(mesh_file(tmp_path, shape, size), shape), {"young": 1e4, "slenderness": 0.002, "dt": 1e-5}
    for friction in ({"slip": 0}, {"slip": 100, "permeability": 1e-19}):
        assert case.stepper(soft | friction, "iterative").step().iterations <= 45, friction


@pytest.mark.parametrize("wall", ["porous", "dry"])
@pytest.mark.slow_for("dry")
def test_steps_with_inertia_and_convection(tmp_path, wall):
    artery = Vessel(mesh_file(tmp_path, "tube", 0.55), "tube", 0.55, wall)
    # The last is the manual's worst case, at over 100 m/s, which takes 41 steps.
    for dt, courant, most in [(1e-1, None, 40), (1e-4, None, 40), (1e-2, 5, 40), (1e-4, 5, 45)]:
        stepper, states = artery.steps(dt, courant, count=2)
        assert (stepper.setups, max(state.iterations for state in states) <= most) == (1, True), (dt, courant)
    errors = differences(states[-1], artery.steps(dt, courant, "direct", count=2)[1][-1])
    assert max(error for name, error in errors.items() if name != "lens_flux") < 1e-5


def test_a_free_vessel_does_not_spin(tmp_path):
    case = Case(mesh_file(tmp_path, "cavity", 0.4), "cavity")
    state = case.stepper({}, "direct").step()
    # The shape and the load are symmetric about y = 0.
    radial, around, _ = state.probe("displacement", (1, 0, 0))
    assert abs(around) < 0.01 * abs(radial)


def test_inner_solvers_take_options_and_show_in_the_view(tmp_path, command_line):
    view = tmp_path / "view.txt"
    command_line(f"-ksp_view :{view} -strip_coarse_pc_type lu -strip_smoother_fieldsplit_velocity_ksp_type chebyshev")
    command_line("-strip_smoother_fieldsplit_pressure_pc_type jacobi -strip_middle_pc_type gamg")
    model = vessel(ps.read_mesh(tube_file(tmp_path, 0.6)), pressures(1, 0))
    assert ps.TimeStepper(model, 0.01, solver_parameters="iterative").step().iterations <= 45
    shown = " ".join(view.read_text().split())
    for prefix, kind in [
        ("strip_smoother_", "fieldsplit"),
        ("strip_middle_", "gamg"),
        ("strip_coarse_", "lu"),
        ("strip_smoother_fieldsplit_velocity_", "chebyshev"),
        ("strip_smoother_fieldsplit_pressure_", "jacobi"),
    ]:
        assert f"({prefix}) 1 MPI process type: {kind}" in shown


def test_accuracy_under_a_stiff_membrane(tmp_path):
    """Here the preconditioner's estimate of a field's error is fifty times too small."""
    case = Case(mesh_file(tmp_path, "membrane", 0.55), "membrane")
    parameters = {"dt": 1.586e-3, "permeability": 9.3e-19, "young": 8.24e10, "storage": 2.93e-12, "slip": 1.518}
    parameters |= {"poisson": 0.3327, "slenderness": 2.576e-3}
    state, direct = (case.stepper(parameters, preset).step() for preset in ("iterative", "direct"))
    assert max(differences(state, direct).values()) < 1e-5


def test_accuracy_of_a_field_as_small_as_the_others_rounding(tmp_path):
    """In scaled unknowns, the seepage along this wall is under 1e-13 of the largest field."""
    case = Case(mesh_file(tmp_path, "cavity", 0.4), "cavity")
    parameters = {"dt": 62, "permeability": 5.8e-17, "young": 1.8e10, "storage": 1.5e-10, "slip": 0}
    parameters |= {"poisson": 0.42, "slenderness": 0.051}
    state, direct = (
        case.stepper(parameters, options).step() for options in ({"preset": "iterative", "ksp_rtol": 1e-7}, "direct")
    )
    assert differences(state, direct)["tangential_flux_modes"] < 1e-6


@pytest.mark.slow_for("nprocs=2")
@pytest.mark.parallel([1, 2])
def test_steps_with_convection_over_thin_layers(shared_folder):
    """An incomplete factorisation of such cells breaks down."""
    mesh = ps.read_mesh(layered_tube(shared_folder, 0.7))
    wall, (inlet, outlet) = ps.find_caps(mesh)
    bcs = [ps.FlowRate(inlet, 1), ps.NoSlip(wall), ps.Pressure(outlet, 0)]
    fluid = ps.NavierStokes(mesh, 2e-3, bcs, density=1)
    state, direct = (ps.TimeStepper(fluid, 4, solver_parameters=preset).step() for preset in ("iterative", "direct"))
    assert state.iterations <= 40
    assert max(differences(state, direct).values()) < 1e-5
