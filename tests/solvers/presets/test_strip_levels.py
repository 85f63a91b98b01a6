"""The levels of the fluid's iterative preset, and the matrices that it keeps."""

import warnings
import weakref

import firedrake as fd
import numpy as np
import pytest
from tubes import largest_difference, pressures, tube_file, vessel
from vessel_cases import ARTERY, Case, differences, mesh_file

import firedrake_poroshell as ps
from firedrake_poroshell.geometry.names import facet_nodes
from firedrake_poroshell.preconditioners.core.arrays import multiply
from firedrake_poroshell.solvers.presets.coarse_spaces import aggregates, cluster_weights, is_roomy, rigid_pieces


def vertices_and_mass(mesh):
    space = fd.FunctionSpace(mesh, "CG", 1)
    return space, mesh.coordinates.dat.data_ro, fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx)


@pytest.mark.parallel([1, 2])
def test_the_clusters_motions_span_the_rigid_motions():
    _, positions, mass = vertices_and_mass(fd.UnitCubeMesh(5, 5, 5))
    weights = cluster_weights(aggregates(mass.petscmat, "test_"), mass.petscmat, positions[:, 0] < 0.5)
    totals = multiply(weights, np.ones(len(positions)), transpose=True)
    centres = np.column_stack([multiply(weights, x, transpose=True) / totals for x in positions.T])
    shift, spin = np.array([1, -2, 3]), np.array([0.5, 2, -1])
    amounts = np.column_stack([shift + np.cross(spin, centres), np.tile(spin, (len(centres), 1))])
    found = multiply(rigid_pieces(weights, positions), amounts.ravel())
    assert found == pytest.approx((shift + np.cross(spin, positions)).ravel(), abs=1e-12)


@pytest.mark.parallel([1, 2])
def test_a_chamber_is_roomy_and_a_narrow_channel_is_not():
    mesh = ps.subdomain(fd.RectangleMesh(30, 10, 30, 10), lambda x, y: (x < 10.5) | (y < 3.5))
    space, positions, mass = vertices_and_mass(mesh)
    roomy = is_roomy(mass.petscmat, np.isin(np.arange(len(positions)), facet_nodes(space, "on_boundary")))
    assert roomy[np.abs(positions - 5).sum(axis=1) < 8].all()
    assert not roomy[positions[:, 0] > 15].any()


@pytest.mark.parametrize("sizes", [(48, 128), pytest.param((5, 12), marks=pytest.mark.slow)], ids=["square", "cube"])
def test_steps_of_a_driven_cavity_hardly_grow(sizes):
    steps = []
    for cells in sizes:
        mesh = fd.UnitSquareMesh(cells, cells) if sizes[0] > 5 else fd.UnitCubeMesh(cells, cells, cells)
        x, dimension = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
        lid = fd.as_vector([x[0] * (1 - x[0]) * x[1], *[0] * (dimension - 1)])
        model = ps.Stokes(mesh, 1e-3, [ps.Velocity("on_boundary", lid * x[1] * (1 if dimension == 2 else x[2]))])
        state, direct = (ps.StaticSolver(model, solver_parameters=name).solve() for name in ("iterative", "direct"))
        assert largest_difference(state, direct) < 1e-5
        steps.append(state.iterations)
    assert steps[1] <= min(1.2 * steps[0], 45)


@pytest.mark.parametrize("mat_type", ["aij", "nest"])
def test_the_unformed_matrix_multiplies_like_the_formed_one(tmp_path, mat_type):
    # Nothing holds this vessel, so its matrix has springs too.
    model = vessel(ps.read_mesh(tube_file(tmp_path, 0.6)), pressures(1, 1), supports=())
    steppers = [
        ps.TimeStepper(model, 0.01, solver_parameters={"preset": "iterative", **options})
        for options in ({}, {"mat_type": mat_type})
    ]
    assert largest_difference(*(stepper.step() for stepper in steppers)) < 1e-6
    unformed, formed = (stepper.ksp.getOperators()[0] for stepper in steppers)
    assert (unformed.type, formed.type.removeprefix("seq")) == ("python", mat_type)
    probe = np.random.default_rng(0).normal(size=formed.size[0])
    assert multiply(unformed, probe) == pytest.approx(multiply(formed, probe), abs=1e-12)


def test_a_new_viscosity_replaces_the_matrix_and_frees_the_old_levels(tmp_path):
    viscosity = fd.Constant(0.035)
    model = vessel(ps.read_mesh(tube_file(tmp_path, 0.6)), pressures(1, 0), viscosity=viscosity)
    stepper = ps.TimeStepper(model, 0.01, solver_parameters="iterative")
    start = stepper.memory
    stepper.step()
    levels = weakref.ref(stepper.ksp.pc.getPythonContext().given)
    viscosity.assign(0.2)
    stepper.restore(start)
    assert largest_difference(stepper.step(), ps.TimeStepper(model, 0.01, solver_parameters="direct").step()) < 1e-6
    assert levels() is None


def test_an_unsymmetric_term_keeps_both_triangles():
    mesh = fd.UnitSquareMesh(4, 4)
    x, _ = fd.SpatialCoordinate(mesh)
    # The flow u = (1, x) under a wind (5, 0) needs the force (0, 5).
    exact = fd.as_vector([1, x])
    model = ps.Stokes(mesh, 1, [ps.Velocity("on_boundary", exact)], body_force=(0, 5))
    u, v = model.trial["velocity"], model.test["velocity"]
    model.damping["velocity", "velocity"] += 5 * fd.dot(u.dx(0), v) * fd.dx
    state = ps.StaticSolver(model, solver_parameters={"pc_type": "lu"}).solve()
    assert fd.errornorm(exact, state["velocity"]) < 1e-12
    assert fd.norm(state["pressure"]) < 1e-10


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "options",
    [
        {"strip_smoother_fieldsplit_velocity_pc_type": "gamg"},
        {"strip_coarse_mat_mumps_icntl_28": 2},
        {
            "strip_coarse_pc_type": "telescope",
            "strip_coarse_pc_telescope_reduction_factor": 2,
            "strip_coarse_telescope_pc_type": "cholesky",
            "strip_coarse_telescope_pc_factor_mat_solver_type": "mumps",
        },
    ],
    ids=["multigrid", "parallel analysis", "telescope"],
)
@pytest.mark.slow
def test_the_options_for_many_ranks(shared_folder, options):
    model = vessel(ps.read_mesh(tube_file(shared_folder, 0.6)), pressures(1, 0))
    state = ps.TimeStepper(model, 0.01, solver_parameters={"preset": "iterative", **options}).step()
    assert state.iterations <= 45
    assert largest_difference(state, ps.TimeStepper(model, 0.01, solver_parameters="direct").step()) < 1e-6


@pytest.mark.parallel([1, 2])
def test_steps_are_few_with_a_boundary_layer():
    mesh = fd.BoxMesh(5, 4, 8, 3, 2, 1)
    mesh.coordinates.dat.data[:, 2] = 1 - (1 - mesh.coordinates.dat.data_ro[:, 2]) ** 3
    model = vessel(mesh, [ps.Pressure(1, 1), ps.Pressure(2, 0), ps.NoSlip([3, 4, 5])], wall=6)
    state, direct = (ps.TimeStepper(model, 0.01, solver_parameters=name).step() for name in ("iterative", "direct"))
    assert state.iterations <= 45
    assert largest_difference(state, direct) < 1e-5


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("cells", "length"), [(12, 50), (1, 1)], ids=["only flat cells", "fewer cells than ranks"])
def test_poiseuille_flow_on_an_odd_mesh(cells, length):
    mesh = fd.RectangleMesh(cells, cells, length, 1)
    _, y = fd.SpatialCoordinate(mesh)
    exact = fd.as_vector([y * (1 - y), 0])
    bcs = [ps.Velocity(1, exact), ps.NoSlip([3, 4]), ps.Traction(2, fd.as_vector([0, 1 - 2 * y]))]
    state = ps.StaticSolver(ps.Stokes(mesh, 1, bcs), solver_parameters="iterative").solve()
    assert state.iterations <= 45
    assert fd.errornorm(exact, state["velocity"]) < 1e-6 * fd.norm(state["velocity"])


@pytest.mark.parallel([1, 2])
def test_prism_layers_stay_out_of_the_factorisation(shared_folder):
    case = Case(mesh_file(shared_folder, "layered tube", 0.6), "layered tube")
    stepper = case.stepper(ARTERY, "iterative")
    state, given = stepper.step(), stepper.ksp.pc.getPythonContext().given
    assert state.iterations <= 40
    assert largest_difference(state, case.stepper(ARTERY, "direct").step()) < 1e-5
    on_wall = case.model.spaces["displacement"].dim()
    assert given.drag.size[1] < 3 * on_wall < given.lines.block.size[0]
    assert given.coarse.size[0] < given.drag.size[1] + 3 * on_wall


@pytest.mark.parametrize("permeability", [1e-6, 1e-18])
def test_a_wall_whose_cells_cannot_store_any_fluid(tmp_path, permeability):
    mesh = ps.read_mesh(tube_file(tmp_path, 0.6))
    model = vessel(
        mesh, pressures(1, 0), storage=0, closure="fixed_thickness", permeability=permeability, outer=ps.Sealed()
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A step of")
        state, direct = (ps.TimeStepper(model, 0.01, solver_parameters=name).step() for name in ("iterative", "direct"))
    assert state.iterations <= 45
    assert max(differences(state, direct)[name] for name in ("velocity", "displacement", "pore_pressure_modes")) < 1e-5
