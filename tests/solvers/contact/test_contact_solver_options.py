"""The linear solvers of a contact solve, and what it says of bad input."""

import block_methods
import contact_shell
import firedrake as fd
import pytest
from contact_cases import FLOOR, LEFT, METHODS, RIGHT, level, naghdi, plate
from contact_shell import hypar, table
from firedrake.petsc import PETSc

import firedrake_poroshell as ps


def python_pc(name, **options):
    pc = {"pc_type": "python", "pc_python_type": f"firedrake_poroshell.preconditioners.{name}"}
    return {"ksp_type": "fgmres", **pc, **options}


def grouped(name, *blocks):
    return {f"pc_{name}_{i}_fields": fields for i, fields in enumerate(blocks)}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("element", "parameters"),
    [
        ("hybrid", "iterative"),
        ("hybrid", {"pc_type": "lu"}),
        ("hybrid", python_pc("AugmentedLagrangian", mat_type="nest", **grouped("augmented", "0,1,2", "3"))),
        ("khenfer", python_pc("BlockTriangular", **grouped("triangular", "0,1", "2", "3"))),
        ("khenfer", python_pc("NestedUzawa", pc_nested_uzawa_1_operator="selfp")),
        (
            "hybrid",
            {
                "ksp_type": "fgmres",
                "pc_type": "fieldsplit",
                "pc_fieldsplit_type": "schur",
                "pc_fieldsplit_schur_precondition": "selfp",
                **grouped("fieldsplit", "0,1,2", "3"),
                "fieldsplit": {"ksp_type": "preonly", "pc_type": "lu"},
            },
        ),
    ],
)
def test_every_linear_solver_gives_the_same_answer(element, parameters, method):
    shell = hypar(8 if element == "khenfer" else 6, 0.3, element=element)
    higher = ps.Plane((0, 0, 0.2), (0, 0, 1))
    solver = ps.ContactSolver(shell, higher, method=method, solver_parameters=parameters)
    expected = ps.ContactSolver(shell, higher, method=method).solve().contact_force
    assert expected > 100
    assert solver.solve().contact_force == pytest.approx(expected, rel=1e-6)
    assert solver.ksp.pc.getType() == ("cholesky" if parameters == "iterative" else parameters["pc_type"])


def membrane(element):
    return ps.Membrane(fd.UnitSquareMesh(6, 6), load=-10, bcs=[ps.Clamped("on_boundary")], element=element)


BODIES = {
    "hybrid": lambda: (hypar(6, 0.3), level(0.2)),
    "khenfer": lambda: (hypar(8, 0.3, element="khenfer"), level(0.2)),
    "dang": lambda: (hypar(8, 0.3, element="dang", load=(0, 0, -25)), level(0.2)),
    "P2-P1": lambda: (membrane("P2-P1"), level(-0.2)),
    "P1B-P0": lambda: (membrane("P1B-P0"), level(-0.2)),
    "unsupported": lambda: (naghdi(plate(height=0.06), load=(0, 0, -1)), FLOOR),
    "two obstacles": lambda: (
        naghdi(plate(), load=(0, 0, -1), bcs=[ps.Clamped(LEFT)]),
        [level(-0.06, where=RIGHT), level(-0.07)],
    ),
}


def compare_block_methods(body, method):
    problem = BODIES[body]()
    expected = ps.ContactSolver(*problem, method=method).solve().contact_force
    assert expected > 0.1
    for name, options in block_methods.METHODS.items():
        state, steps, _ = block_methods.contact_solve(*problem, options, method)
        assert state.contact_force == pytest.approx(expected, rel=1e-6), name
        assert 0 < steps <= 100, name


@pytest.mark.parametrize(("body", "method"), [*((b, m) for b in BODIES for m in METHODS), ("khenfer", "uzawa")])
def test_each_block_method_alone(body, method):
    compare_block_methods(body, method)


@pytest.mark.parallel(2)
def test_each_block_method_on_two_ranks():
    compare_block_methods("unsupported", "active_set")


@pytest.mark.parametrize("element", ["hybrid", "khenfer"])
def test_the_demo_takes_numbered_fields(element, command_line):
    arguments = ["--cells", "8", "--thickness", "0.3", "--element", element, "--steps", "20"]
    expected = contact_shell.main(arguments)["contact force"]
    command_line(block_methods.METHODS["BlockTriangular"])
    command_line("-pc_triangular_0_fields 0,1 -pc_triangular_1_fields 2 -pc_triangular_2_fields 3")
    assert contact_shell.main(arguments)["contact force"] == pytest.approx(expected, rel=1e-6)


class Recorder:
    """A preconditioner that factorises, and notes that it saw the user's data."""

    def setUp(self, pc):
        fd.PCBase.get_appctx(pc)["calls"].append(pc.getOptionsPrefix())
        self.inner = PETSc.PC().create(pc.comm)
        self.inner.setOperators(*pc.getOperators())
        self.inner.setType("lu")
        self.inner.setFactorSolverType("mumps")

    def apply(self, pc, x, y):
        self.inner.apply(x, y)


def test_the_prefix_and_appctx_reach_the_preconditioner(capfd):
    calls, database = [], PETSc.Options()
    database["rest_ksp_type"] = "fgmres"
    try:
        parameters = {"pc_type": "python", "pc_python_type": f"{__name__}.Recorder"}
        solver = ps.ContactSolver(
            hypar(4),
            table(),
            solver_parameters=parameters,
            options_prefix="rest",
            appctx={"calls": calls},
            monitor=True,
        )
        state = solver.solve()
    finally:
        del database["rest_ksp_type"]
    assert solver.ksp.getType() == "fgmres"
    # The first two steps share a matrix.
    assert calls == ["rest_"] * (state.iterations - 1)
    assert capfd.readouterr().out.count("contact: equilibrium") == state.iterations


def test_a_solve_that_is_cut_short_raises():
    with pytest.raises(fd.ConvergenceError, match="5 steps of interior_point"):
        ps.ContactSolver(hypar(4), table(), max_iterations=5).solve()
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_ITS"):
        ps.ContactSolver(hypar(4), table(), solver_parameters={"pc_type": "jacobi", "ksp_max_it": 2}).solve()


@pytest.mark.parametrize("method", METHODS)
def test_a_slot_thinner_than_the_shell_is_no_solution(method):
    slot = [FLOOR, ps.Plane((0, 0, 0.05), (0, 0, -1))]
    with pytest.raises(fd.ConvergenceError, match="no room"):
        ps.ContactSolver(naghdi(plate()), slot, method=method, max_iterations=30).solve()


def test_a_support_inside_the_obstacle_is_named():
    drop = fd.Constant((0, 0, 0))
    shell = naghdi(plate(height=0.06), bcs=[ps.Clamped("on_boundary", displacement=drop)])
    with pytest.raises(ValueError, match=r"inside the Plane \(obstacle 1\) at a support.*by 0.02 at"):
        ps.ContactSolver(shell, [FLOOR, level(0.03)]).solve()
    solver = ps.ContactSolver(shell, FLOOR)
    drop.assign((0, 0, -0.01))
    assert solver.solve().contact_force == pytest.approx(0, abs=1e-6)
    drop.assign((0, 0, -0.04))
    with pytest.raises(ValueError, match=r"inside the Plane at a support.*by 0.03 at"):
        solver.solve()


@pytest.mark.parametrize(
    ("load", "options", "message"),
    [
        ((0, 0, 1), {}, "lifts or tips"),
        ((0, 0, -1), {"where": LEFT}, "too few supports"),
        ((1, 0, -1), {}, "no friction"),
    ],
)
def test_a_body_that_nothing_holds_has_no_equilibrium(load, options, message):
    with pytest.raises(ValueError, match=message):
        ps.ContactSolver(naghdi(plate(), load=load), level(-1, **options)).solve()


def test_bad_input_is_named():
    shell, normal = hypar(2), fd.Constant((0, 0, 1))
    membrane = ps.Membrane(fd.UnitSquareMesh(2, 2))
    held = ps.Membrane(membrane.mesh, bcs=[ps.Clamped(LEFT)])
    solver = ps.ContactSolver(shell, ps.Plane((0, 0, 0), normal))
    normal.assign((0, 0, 0))
    for kind, message, attempt in [
        (ValueError, "normal must be a vector other than zero", solver.solve),
        (ValueError, "normal must be a vector other than zero", lambda: ps.Plane((0, 0, 0), (0, 0, 0))),
        (ValueError, "point must be a vector of 3", lambda: ps.Plane((0, 0), (0, 0, 1))),
        (ValueError, "point must be finite", lambda: ps.Plane((0, 0, float("nan")), (0, 0, 1))),
        (ValueError, "radius must be positive", lambda: ps.Sphere((0, 0, 0), -1)),
        (TypeError, "function of position", lambda: ps.Obstacle(shell.surface.x[2])),
        (ValueError, "depend on its arguments", lambda: ps.ContactSolver(shell, ps.Obstacle(lambda x, y, z: 1.0))),
        (ValueError, "no way out", lambda: ps.ContactSolver(held, ps.Obstacle(lambda x, y, z: 0.5 - x)).solve()),
        (ValueError, "at least one obstacle", lambda: ps.ContactSolver(shell, [])),
        (TypeError, "cannot take a Clamped", lambda: ps.ContactSolver(shell, ps.Clamped(1))),
        (TypeError, "but got a Midsurface", lambda: ps.ContactSolver(shell.surface, FLOOR)),
        (ValueError, "support fixes the edges", lambda: ps.ContactSolver(shell, level(0, where=LEFT))),
        (ValueError, "No facets have the id 9", lambda: ps.ContactSolver(shell, level(0, where=9))),
        (ValueError, "Unknown method", lambda: ps.ContactSolver(shell, FLOOR, method="newton")),
        (ValueError, "tolerance must be", lambda: ps.ContactSolver(shell, FLOOR, tolerance=0)),
        (ValueError, "max_iterations must be", lambda: ps.ContactSolver(shell, FLOOR, max_iterations=0)),
        (ValueError, "step belongs to", lambda: ps.ContactSolver(shell, FLOOR, step=1.0)),
        (ValueError, "a positive number", lambda: ps.ContactSolver(shell, FLOOR, method="uzawa", step=-1)),
        (ValueError, "element='khenfer'", lambda: ps.ContactSolver(shell, FLOOR, method="two_step_uzawa")),
        (ValueError, "needs supports", lambda: ps.ContactSolver(membrane, level(-1), method="uzawa").solve()),
        (ValueError, "Unknown element", lambda: ps.Membrane(membrane.mesh, element="P3")),
        (ValueError, "plane Firedrake mesh", lambda: ps.Membrane(shell.mesh)),
    ]:
        with pytest.raises(kind, match=message):
            attempt()
