"""The preconditioners inside Firedrake's solvers, on Stokes flow with a second, regularised multiplier."""

from contextlib import suppress

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from saddle_points import CLASSES, PACKAGE

from firedrake_poroshell import SolverWarning
from firedrake_poroshell.preconditioners import fieldsplit_preset


class Flow:
    """An arrow matrix. The pressure has a Dirichlet condition, which leaves rows of the wrong sign in its block."""

    def __init__(self, mesh, enclosed=False):
        self.viscosity = fd.Constant(1.0)
        spaces = [fd.VectorFunctionSpace(mesh, "CG", 2, name="velocity"), fd.FunctionSpace(mesh, "CG", 1)]
        self.space = fd.MixedFunctionSpace([*spaces, fd.FunctionSpace(mesh, "DG", 0)])
        (u, p, r), (v, q, s) = fd.TrialFunctions(self.space), fd.TestFunctions(self.space)
        viscous = self.viscosity * fd.inner(fd.grad(u), fd.grad(v))
        self.form = (viscous - p * fd.div(v) - q * fd.div(u) + r * fd.curl(v) + s * fd.curl(u)) * fd.dx
        self.form -= r * s / self.viscosity * fd.dx
        self.riesz_map = (viscous + (p * q + r * s) / self.viscosity) * fd.dx
        x, y = fd.SpatialCoordinate(mesh)
        self.load = fd.inner(fd.as_vector([y * y, x * y]), v) * fd.dx
        self.bcs = [fd.DirichletBC(self.space.sub(0), 0, "on_boundary")]
        self.nullspace = None
        if enclosed:
            self.constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
            self.nullspace = fd.MixedVectorSpaceBasis(
                self.space, [self.space.sub(0), self.constants, self.space.sub(2)]
            )
        else:
            self.bcs.append(fd.DirichletBC(self.space.sub(1), 1, 1))
        scalars = [space.collapse() for space in self.space.subspaces[1:]]
        self.masses = {
            i: fd.TrialFunction(space) * fd.TestFunction(space) / self.viscosity * fd.dx
            for i, space in enumerate(scalars, start=1)
        }

    def solver(self, parameters, Jp=None, **keywords):
        self.solution = fd.Function(self.space)
        problem = fd.LinearVariationalProblem(self.form, self.load, self.solution, bcs=self.bcs, aP=Jp)
        keywords = {"appctx": {"schur_operators": self.masses}, "nullspace": self.nullspace, **keywords}
        return fd.LinearVariationalSolver(problem, solver_parameters=parameters, **keywords)

    def iterations(self, solver):
        """Solve from zero, and check the answer against a direct solve."""
        self.solution.zero()
        solver.solve()
        direct = fd.Function(self.space)
        parameters = {"mat_type": "aij", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}
        fd.solve(self.form == self.load, direct, bcs=self.bcs, solver_parameters=parameters)
        if self.nullspace is not None:
            for function in (self.solution, direct):
                self.constants.orthogonalize(function.subfunctions[1])
        for found, expected in zip(self.solution.subfunctions, direct.subfunctions, strict=True):
            assert fd.errornorm(expected, found) < 1e-6 * fd.norm(expected)
        return solver.snes.ksp.getIterationNumber()


def parameters(name, **options):
    ksp_type = "minres" if name == "BlockDiagonal" else "fgmres"
    krylov = {"mat_type": "aij", "ksp_type": ksp_type, "ksp_rtol": 1e-11, "ksp_gmres_restart": 200, "ksp_max_it": 500}
    return {**krylov, "pc_type": "python", "pc_python_type": f"{PACKAGE}.{name}", **options}


def applied_to_ones(solver):
    x, y = solver.snes.ksp.getOperators()[0].createVecs()
    x.set(1)
    solver.snes.ksp.pc.apply(x, y)
    return y


def check_a_changed_constant_refreshes(flow, name, mat_type):
    flow.viscosity.assign(1)
    solver = flow.solver(parameters(name, mat_type=mat_type))
    flow.iterations(solver)
    before = applied_to_ones(solver)
    flow.viscosity.assign(0.01)
    flow.iterations(solver)
    fresh = flow.solver(parameters(name))
    fresh.solve()
    expected = applied_to_ones(fresh)
    assert (applied_to_ones(solver) - expected).norm() < 1e-6 * expected.norm() < 1e-3 * (before - expected).norm()


@pytest.mark.parametrize("mat_type", ["aij", "nest"])
@pytest.mark.parametrize("name", CLASSES)
def test_a_changed_constant_refreshes_the_preconditioner(name, mat_type):
    check_a_changed_constant_refreshes(Flow(fd.UnitSquareMesh(4, 4)), name, mat_type)


@pytest.mark.parallel(2)
def test_every_class_in_parallel():
    flow = Flow(fd.UnitSquareMesh(4, 4))
    for name in CLASSES:
        check_a_changed_constant_refreshes(flow, name, "nest")
    grouped = {"pc_triangular_0_fields": "0", "pc_triangular_1_fields": "2,1"}
    assert flow.iterations(flow.solver(parameters("BlockTriangular", **grouped))) < 60


@pytest.mark.parametrize("name", CLASSES)
def test_mass_matrices_make_the_count_independent_of_the_mesh(name):
    flows = [Flow(fd.UnitSquareMesh(cells, cells), enclosed=True) for cells in (16, 48)]
    options = {"nested_uzawa_0_mat_mumps_icntl_24": 1} if name == "NestedUzawa" else {}
    coarse, fine = (flow.iterations(flow.solver(parameters(name, **options))) for flow in flows)
    assert fine <= coarse + 4


def test_a_null_space_does_not_spoil_the_estimated_steps():
    flow = Flow(fd.UnitSquareMesh(8, 8), enclosed=True)
    solver = flow.solver(parameters("Uzawa", ksp_type="richardson", ksp_norm_type="unpreconditioned"))
    # The inf-sup constant squared is over 0.1 here, which allows a rate of about 0.9.
    assert flow.iterations(solver) < np.log(1e-11) / np.log(0.9)


def test_inner_solvers_get_their_function_space_and_near_null_space():
    flow = Flow(fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 2)[-1])
    exact = flow.iterations(flow.solver(parameters("BlockTriangular")))
    solver = flow.solver(parameters("BlockTriangular", triangular_0_pc_type="mg"))
    assert flow.iterations(solver) < 2 * exact
    assert solver.snes.ksp.pc.getPythonContext().solvers["0"].ksp.pc.getMGLevels() == 3

    velocities = flow.space.sub(0).collapse()
    modes = fd.VectorSpaceBasis([fd.Function(velocities).assign(fd.Constant(axis)) for axis in np.eye(2)])
    modes.orthonormalize()
    near = fd.MixedVectorSpaceBasis(flow.space, [modes, flow.space.sub(1), flow.space.sub(2)])
    solver = flow.solver(parameters("BlockTriangular", triangular_0_pc_type="gamg"), near_nullspace=near)
    flow.iterations(solver)
    block = solver.snes.ksp.pc.getPythonContext().solvers["0"].ksp.getOperators()[1]
    assert (block.getBlockSize(), len(block.getNearNullSpace().getVecs())) == (2, 2)


def test_geometric_multigrid_says_if_it_has_no_form_for_a_schur_complement():
    flow = Flow(fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)[-1])
    options = parameters("BlockTriangular", pc_triangular_2_operator="selfp", triangular_2_pc_type="mg")
    with pytest.warns(SolverWarning, match="hold the system's own block"), suppress(fd.ConvergenceError):
        flow.solver(options).solve()


def test_fieldsplit_presets():
    flow = Flow(fd.UnitSquareMesh(4, 4))
    (_, p, _), (_, q, _) = fd.TrialFunctions(flow.space), fd.TestFunctions(flow.space)
    counts = {}
    for name, blocks, form in [
        ("diagonal", [[0], [2], [1]], flow.riesz_map),
        ("triangular", None, flow.form - p * q / flow.viscosity * fd.dx),
        ("schur", [[0], [1, 2]], None),
    ]:
        tight = {"ksp_rtol": 1e-11, "ksp_gmres_restart": 200}
        solver = flow.solver(fieldsplit_preset(name, flow.space, blocks) | tight, Jp=form)
        counts[name] = flow.iterations(solver)
        splits = solver.snes.ksp.pc.getFieldSplitSubKSP()
        assert {(ksp.getType(), ksp.pc.getType()) for ksp in splits} == {("preonly", "lu")}
    assert counts["triangular"] < 0.7 * counts["diagonal"]

    for name, blocks, message in [
        ("jacobi", None, "Unknown preset"),
        ("schur", None, "two blocks"),
        ("diagonal", [[0], [1]], "exactly one block"),
    ]:
        with pytest.raises(ValueError, match=message):
            fieldsplit_preset(name, flow.space, blocks)


def test_a_matrix_free_operator_and_a_wrong_schur_operator_are_named():
    flow = Flow(fd.UnitSquareMesh(2, 2))
    for options, operators, message in [({"mat_type": "matfree"}, {}, "assembled"), ({}, {1: flow.load}, "bilinear")]:
        solver = flow.solver(parameters("Uzawa", **options), appctx={"schur_operators": operators})
        with pytest.raises((ValueError, TypeError, PETSc.Error)) as caught:
            solver.solve()
        assert message in f"{caught.value} {caught.value.__cause__}"


def test_the_outer_operator_may_be_matrix_free():
    flow = Flow(fd.UnitSquareMesh(4, 4))
    assembled = flow.iterations(flow.solver(parameters("BlockTriangular")))
    solver = flow.solver(parameters("BlockTriangular", mat_type="matfree", pmat_type="aij"))
    assert flow.iterations(solver) == pytest.approx(assembled, abs=1)


def components():
    """Stokes flow with a scalar field for each component, so that the blocks are not the fields."""
    mesh = fd.UnitSquareMesh(4, 4)
    component = fd.FunctionSpace(mesh, "CG", 2)
    space = component * component * fd.FunctionSpace(mesh, "CG", 1, name="pressure")
    (a, b, p), (c, d, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    u, v = fd.as_vector([a, b]), fd.as_vector([c, d])
    form = (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx
    bcs = [fd.DirichletBC(space.sub(i), 0, [3, 4]) for i in (0, 1)]
    return fd.LinearVariationalProblem(form, c * fd.dx, fd.Function(space), bcs=bcs)


def test_a_preset_gives_its_options_to_each_block():
    problem = components()
    parameters = fieldsplit_preset("schur", problem.u.function_space(), [[0, 1], [2]])
    solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)
    solver.solve()
    assert [(k.getType(), k.pc.getType()) for k in solver.snes.ksp.pc.getFieldSplitSubKSP()] == [("preonly", "lu")] * 2


@pytest.mark.parametrize(("first", "second"), [((0, 1), (2,)), ([0, 1], 2), ("0,1", "pressure")])
def test_fields_may_be_tuples_lists_or_names(first, second):
    problem = components()
    parameters = {"mat_type": "aij", "ksp_type": "fgmres", "ksp_rtol": 1e-10, "pc_type": "python"}
    parameters |= {"pc_python_type": f"{PACKAGE}.BlockTriangular"}
    parameters |= {"pc_triangular_0_fields": first, "pc_triangular_1_fields": second}
    fd.LinearVariationalSolver(problem, solver_parameters=parameters).solve()
    assert problem.u.sub(0).dat.data_ro.max() == pytest.approx(1 / 8, rel=1e-6)
