"""The preconditioners on plain petsc4py matrices: fields, refreshing, failure, viewing and bad input."""

import gc
import weakref

import numpy as np
import pytest
from firedrake.petsc import PETSc
from saddle_points import (
    CLASSES,
    PACKAGE,
    PREFIXES,
    System,
    aij,
    arrow,
    dense_preconditioner,
    forget_options,
    positive_definite,
    solve,
    solver,
    tridiagonal,
    with_fields,
)

from firedrake_poroshell import preconditioners
from firedrake_poroshell.preconditioners import set_fields

every_class = pytest.mark.parametrize("name", CLASSES)


@pytest.fixture(autouse=True)
def clean_options():
    yield
    forget_options()


def load_for(system):
    return np.random.default_rng(5).standard_normal(len(system.matrix))


def assert_solves(ksp, system):
    expected = np.linalg.solve(system.matrix, load_for(system))
    found = solve(ksp, load_for(system))
    assert ksp.is_converged
    np.testing.assert_allclose(found, expected[slice(*ksp.getOperators()[0].getOwnershipRange())], atol=1e-8)


def message_of(action):
    """What the action raised, also if it went through PETSc, which wraps it."""
    with pytest.raises((ValueError, PETSc.Error)) as caught:
        action()
    error = caught.value
    while isinstance(error, PETSc.Error):
        error = error.__cause__
    assert isinstance(error, ValueError)
    return str(error)


@every_class
def test_interleaved_fields_and_a_nest_give_the_same_preconditioner(name):
    system = arrow(stabilised=True)
    expected, _ = dense_preconditioner(with_fields(system), name)
    shuffled = system.shuffled(3)
    order = np.random.default_rng(3).permutation(len(expected))
    found, _ = dense_preconditioner(with_fields(shuffled), name)
    np.testing.assert_allclose(found, expected[np.ix_(order, order)], atol=1e-6)
    blocks = [[aij(system[i, j]) if system[i, j].any() else None for j in range(3)] for i in range(3)]
    found, _ = dense_preconditioner(PETSc.Mat().createNest(blocks, comm=PETSc.COMM_SELF), name)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@every_class
def test_two_fields_are_enough(name):
    whole = arrow()
    system = System(whole[[0, 1], [0, 1]], whole.rows[:2])
    assert_solves(solver(with_fields(system), name), system)


@pytest.mark.parametrize("sign", [1, -1])
@every_class
def test_fixed_rows_are_solved_exactly_and_disturb_no_other(name, sign):
    system = arrow(stabilised=True)
    fixed = [system.rows[1][0], system.rows[2][-1]]
    free = np.setdiff1d(np.arange(len(system.matrix)), fixed)
    rest = System(system.matrix[np.ix_(free, free)], [np.flatnonzero(np.isin(free, rows)) for rows in system.rows])
    system.matrix[fixed] = system.matrix[:, fixed] = 0
    system.matrix[fixed, fixed] = 4 * sign
    expected = np.eye(len(system.matrix)) / (4 if name == "BlockDiagonal" else 4 * sign)
    expected[np.ix_(free, free)] = dense_preconditioner(with_fields(rest), name)[0]
    np.testing.assert_allclose(dense_preconditioner(with_fields(system), name)[0], expected, atol=1e-6)


@every_class
def test_new_values_a_new_pattern_and_a_new_size_refresh_it(name):
    def assert_fresh(system):
        expected, _ = dense_preconditioner(with_fields(system), name)
        np.testing.assert_allclose(solve(ksp, load_for(system)), expected @ load_for(system), atol=1e-6)

    system = arrow()
    matrix = with_fields(system)
    ksp = solver(matrix, name, ksp_type="preonly")
    assert_fresh(system)
    matrix.scale(3)
    assert_fresh(System(3 * system.matrix, system.rows))
    ksp.setOperators(with_fields(system := arrow(1, stabilised=True)))
    assert_fresh(system)
    ksp.reset()
    ksp.setOperators(with_fields(system := arrow(2, (9, 2, 2))))
    assert_fresh(system)


def test_a_block_of_several_fields_can_be_split_again():
    system = arrow(stabilised=True)
    inner = {"nested_uzawa_0_ksp_type": "fgmres", "nested_uzawa_0_ksp_rtol": 1e-13}
    python = {"nested_uzawa_0_pc_type": "python", "nested_uzawa_0_pc_python_type": f"{PACKAGE}.BlockTriangular"}
    fieldsplit = {
        "nested_uzawa_0_pc_type": "fieldsplit",
        "nested_uzawa_0_pc_fieldsplit_type": "schur",
        "nested_uzawa_0_pc_fieldsplit_schur_precondition": "selfp",
    }
    expected, _ = dense_preconditioner(with_fields(system), "NestedUzawa")
    for options in (python, fieldsplit):
        found, _ = dense_preconditioner(with_fields(system), "NestedUzawa", **inner, **options)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_an_operator_may_be_matrix_free():
    class Halving:
        def mult(self, matrix, x, y):
            y.array_w[:] = x.array_r / 2

    system = arrow()
    operator = PETSc.Mat().createPython(3, Halving(), comm=PETSc.COMM_SELF)
    set_fields(matrix := aij(system.matrix), system.rows, {2: operator.setUp()})
    options = {"pc_nested_uzawa_steps": 1, "nested_uzawa_1_ksp_type": "cg", "nested_uzawa_1_pc_type": "none"}
    expected, _ = dense_preconditioner(with_fields(system), "NestedUzawa", pc_nested_uzawa_steps=2)
    np.testing.assert_allclose(dense_preconditioner(matrix, "NestedUzawa", **options)[0], expected, atol=1e-10)


@every_class
def test_an_inner_failure_stops_the_outer_solve_and_a_repaired_matrix_solves(name):
    system = arrow()
    broken = system.matrix.copy()
    broken[0] = broken[:, 0] = 0
    ksp = solver(with_fields(System(broken, system.rows)), name)
    with pytest.warns(RuntimeWarning, match=f"{PREFIXES[name]}_0_ failed"):
        solve(ksp, load_for(system))
    assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
    ksp.setOperators(with_fields(system))
    assert_solves(ksp, system)


def test_an_iteration_cap_is_not_a_failure():
    system = arrow()
    options = {"triangular_0_ksp_type": "cg", "triangular_0_pc_type": "jacobi", "triangular_0_ksp_max_it": 2}
    ksp = solver(with_fields(system), "BlockTriangular", **options)
    assert_solves(ksp, system)
    assert ksp.pc.getPythonContext().solvers["0"].ksp.getIterationNumber() == 2


@every_class
def test_view_shows_the_inner_solvers_and_the_docstring_lists_the_options(name, tmp_path):
    system, prefix = arrow(), PREFIXES[name]
    ksp = solver(with_fields(system), name, **{f"{prefix}_0_ksp_type": "bcgs", f"{prefix}_0_ksp_rtol": 1e-13})
    assert_solves(ksp, system)
    viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"), comm=PETSc.COMM_SELF)
    ksp.view(viewer)
    viewer.destroy()
    text, context = (tmp_path / "view").read_text(), ksp.pc.getPythonContext()
    assert "type: bcgs" in text
    assert all(f"({solver.prefix})" in text for solver in context.solvers.values())
    for option in context.options.known:
        documented = (f"-pc_{prefix}_{option}", f"-pc_{prefix}_<i>{option[1:]}")
        assert any(form in getattr(preconditioners, name).__doc__ for form in documented)


@pytest.mark.parametrize(("name", "options"), [("Uzawa", {}), ("BlockDiagonal", {"pc_diagonal_1_exact": True})])
def test_a_discarded_solver_frees_its_factorisations(name, options):
    ksp = solver(with_fields(system := arrow()), name, **options)
    assert_solves(ksp, system)
    context = weakref.ref(ksp.pc.getPythonContext())
    del ksp
    gc.collect()
    assert context() is None


def test_log_events_count_set_ups_and_applications():
    PETSc.Log.begin()
    events = [PETSc.Log.Event(f"BlockTriangular{stage}") for stage in ("SetUp", "Apply")]
    before = [event.getPerfInfo()["count"] for event in events]
    ksp = solver(with_fields(system := arrow()), "BlockTriangular")
    assert_solves(ksp, system)
    counts = [event.getPerfInfo()["count"] - start for event, start in zip(events, before, strict=True)]
    assert counts == [1, ksp.getIterationNumber()]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Uzawa", {"pc_uzawa_step": 1}, "Unknown option"),
        ("Uzawa", {"uzawa_steps": "1,1"}, "own options start with"),
        ("Uzawa", {"uzawa_3_pc_type": "lu"}, "The inner solvers are"),
        ("Uzawa", {"pc_uzawa_steps": 1}, "one step for each block"),
        ("Uzawa", {"pc_uzawa_steps": "1,-1"}, "must be positive numbers"),
        ("Uzawa", {"pc_uzawa_1_operator": "user"}, "no operator for field 1"),
        ("BlockDiagonal", {"pc_diagonal_0_fields": "0,1", "pc_diagonal_1_fields": "1,2"}, "exactly one of"),
        ("BlockDiagonal", {"pc_diagonal_0_fields": "0,1,2"}, "two or three"),
        ("BlockDiagonal", {"pc_diagonal_0_fields": "velocity"}, "must be integers"),
        ("BlockDiagonal", {"pc_diagonal_1_exact": "perhaps"}, "true or false"),
        ("BlockTriangular", {"pc_triangular_part": "left"}, "one of lower, upper"),
        ("AugmentedLagrangian", {"pc_augmented_gamma": "nan"}, "a positive number"),
    ],
)
def test_a_bad_option_is_named(name, options, message):
    assert message in message_of(solver(with_fields(arrow()), name, **options).setUp)


def test_a_matrix_that_does_not_fit_is_named():
    system = arrow()
    negated = System(-system.matrix, system.rows)
    assert "set_fields" in message_of(solver(aij(system.matrix), "Uzawa").setUp)
    assert "tridiagonal" in message_of(solver(with_fields(tridiagonal()), "Uzawa").setUp)
    assert "is not positive" in message_of(solver(with_fields(negated), "Uzawa").setUp)
    assert "positive weights" in message_of(solver(with_fields(negated), "AugmentedLagrangian").setUp)
    assert "field's 4 rows" in message_of(solver(with_fields(system, {1: np.eye(3)}), "Uzawa").setUp)
    assert "fields are 0 to 2" in message_of(lambda: with_fields(system, {3: np.eye(3)}))
    assert "exactly once" in message_of(lambda: set_fields(aij(system.matrix), system.rows[:2]))


@pytest.mark.parallel(3)
def test_ranks_that_own_little_or_nothing_agree_with_one_rank():
    comm = PETSc.COMM_WORLD
    owned = [range(0, 5), range(5, 5), range(5, 21)][comm.rank]

    def distributed(system):
        matrix, rows = aij(system.matrix, comm, owned), [rows[np.isin(rows, owned)] for rows in system.rows]
        start = int(np.sum(system.rows[2] < owned.start))
        set_fields(matrix, rows, {2: aij(mass, comm, range(start, start + len(rows[2])))})
        return matrix

    mass = positive_definite(np.random.default_rng(0), 3)
    for system in (arrow(stabilised=True), arrow(stabilised=True).shuffled(1)):
        for name in CLASSES:
            options = {"pc_augmented_1_operator": "selfp"}
            expected, found = (
                solve(solver(matrix, name, ksp_type="preonly", **options), load_for(system))
                for matrix in (with_fields(system, {2: mass}), distributed(system))
            )
            np.testing.assert_allclose(found, expected[owned], atol=1e-6)
    assert_solves(solver(distributed(system), "BlockTriangular"), system)

    # One rank's mistake, and one rank's singular row, reach every rank.
    rows = [rows[np.isin(rows, owned)] for rows in system.rows]
    matrix = aij(system.matrix, comm, owned)
    assert "on rank 1" in message_of(lambda: set_fields(matrix, [*rows, [0] if comm.rank == 1 else []]))
    assert "same number" in message_of(lambda: set_fields(matrix, rows[: 2 if comm.rank == 1 else 3]))
    row = system.rows[0][0]
    system.matrix[row] = system.matrix[:, row] = 0
    for name in ("Uzawa", "BlockTriangular"):
        ksp = solver(distributed(system), name)
        with pytest.warns(RuntimeWarning, match="_0_ failed"):
            solve(ksp, load_for(system))
        assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED


def test_fields_may_have_names():
    system, results = arrow(), []
    for fields, key in [(system.rows, 2), (dict(zip("upq", system.rows, strict=True)), "q")]:
        set_fields(matrix := aij(system.matrix), fields, {key: aij(system.schur(2, 0))})
        results.append(dense_preconditioner(matrix, "Uzawa", pc_uzawa_2_fields=key, pc_uzawa_steps="1,1")[0])
    assert results[1][-3:, -3:] == pytest.approx(-np.linalg.inv(system.schur(2, 0)), rel=1e-9)
    assert results[1] == pytest.approx(results[0], rel=1e-12)
    with pytest.raises(ValueError, match=r"field 'r', but the fields are 0 to 2: \[0 u, 1 p, 2 q\]"):
        set_fields(matrix, fields, {"r": matrix})
