"""`linear_system` against Firedrake's own assembly, dense eigenvalues, and the bounds of Khenfer's thesis."""

import firedrake as fd
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from contact_shell import hypar, table
from vessel_cases import ARTERY, Case, mesh_file

import firedrake_poroshell as ps

VISCOSITY = 3e-3


def python_pc(name, **options):
    return {"pc_type": "python", "pc_python_type": f"firedrake_poroshell.preconditioners.{name}", **options}


def channel(*outlet):
    mesh = fd.RectangleMesh(5, 3, 2e-2, 1e-2)
    y = fd.SpatialCoordinate(mesh)[1] / 1e-2
    bcs = [ps.Velocity(1, fd.as_vector([y * (1 - y), 0])), ps.NoSlip([3, 4]), *(outlet or [ps.Pressure(2, 5)])]
    return ps.Stokes(mesh, VISCOSITY, bcs)


def dense(system, rows, columns):
    return np.block([[system.blocks[row, column][:, :] for column in columns] for row in rows])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("preset", ["direct", "uzawa"])
def test_it_is_the_system_in_the_users_units(shared_folder, preset):
    fluid = channel()
    solver = ps.StaticSolver(fluid, solver_parameters={"preset": preset, "ksp_rtol": 1e-11})
    state, system = solver.solve(), ps.linear_system(solver)
    for name in system.fields:
        assert system.solution[name].array_r == pytest.approx(state[name].dat.data_ro.ravel(), rel=1e-12, abs=1e-15)

    # This velocity is zero wherever it is given.
    x, y = fd.SpatialCoordinate(fluid.mesh)
    u = fd.Function(fluid.spaces["velocity"]).interpolate(fd.as_vector([x * y * (1e-2 - y), 0]))
    with u.dat.vec_ro as values:
        work, sources = (
            (system.blocks["velocity", "velocity"] * values).dot(values),
            system.blocks["pressure", "velocity"] * values,
        )
    assert work == pytest.approx(
        fd.assemble(2 * VISCOSITY * fd.inner(fd.sym(fd.grad(u)), fd.grad(u)) * fd.dx), rel=1e-10
    )
    assert sources.sum() == pytest.approx(-fd.assemble(fd.div(u) * fd.dx), rel=1e-10)

    for suffix in (".mat", ".npz"):
        system.save(path := shared_folder / f"system{suffix}")
        saved = scipy.io.loadmat(path, squeeze_me=True) if suffix == ".mat" else np.load(path)
        matrix = saved["A"] if suffix == ".mat" else scipy.sparse.load_npz(path)
        assert (list(saved["fields"]), list(saved["offsets"])) == (["pressure", "velocity"], [0, 24, 178])
        assert np.linalg.solve(matrix.toarray(), saved["b"]) == pytest.approx(saved["x"], rel=1e-6, abs=1e-7)
        assert (saved["scaling"] ** 2 * matrix.diagonal())[24:].reshape(-1, 2).mean(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("share", [0.98, 1.02])
def test_the_spectrum_of_uzawa_and_the_bound_on_its_step(share):
    """With the pressure's mass matrix Q, the eigenvalues are 1 and α s, for those s of the Schur complement over Q."""
    fluid = channel()
    (direct := ps.StaticSolver(fluid)).solve()
    system, form = ps.linear_system(direct), fluid.trial["pressure"] * fluid.test["pressure"] / VISCOSITY * fd.dx
    divergence = system.blocks["pressure", "velocity"][:, :]
    schur = divergence @ np.linalg.solve(system.blocks["velocity", "velocity"][:, :], divergence.T)
    values = scipy.linalg.eigvalsh(schur, fd.assemble(form).petscmat[:, :])
    step = share * 2 / values[-1]

    def solver(**options):
        options = python_pc("Uzawa", pc_uzawa_steps=step, pc_uzawa_1_fields="pressure", **options)
        return ps.StaticSolver(fluid, solver_parameters=options, appctx={"schur_operators": {"pressure": form}})

    (accelerated := solver()).solve()
    found = ps.linear_system(accelerated).spectrum(4)
    assert found == pytest.approx(step * values[[0, 1, -2, -1]], rel=1e-5)
    plain = solver(ksp_type="richardson", ksp_norm_type="unpreconditioned", ksp_max_it=1500)
    if np.abs(1 - found).max() < 1:
        assert (share, plain.solve().flux(2)) == (0.98, pytest.approx(1e-2 / 6))
    else:
        with pytest.raises(fd.ConvergenceError):
            plain.solve()
        assert share == 1.02


@pytest.mark.parallel([1, 2])
def test_an_exact_block_diagonal_preconditioner_has_three_eigenvalues():
    """Murphy, Golub and Wathen (2000)."""
    options = python_pc("BlockDiagonal", pc_diagonal_1_fields="pressure", pc_diagonal_1_exact=True, ksp_type="fgmres")
    (solver := ps.StaticSolver(channel(), solver_parameters=options)).solve()
    found = ps.linear_system(solver).spectrum(3)
    assert found[[0, -1]] == pytest.approx([(1 - 5**0.5) / 2, (1 + 5**0.5) / 2], rel=1e-6)


def test_the_spectrum_of_the_preset_on_a_vessel_is_the_dense_one(tmp_path):
    case = Case(mesh_file(tmp_path, "cavity", 0.9), "cavity", 0)
    stepper = case.stepper(ARTERY, "uzawa")
    stepper.step()
    system = ps.linear_system(stepper)
    found, scale = system.spectrum(4), np.concatenate([system.scaling[name].array_r for name in system.fields])
    matrix = scale[:, None] * dense(system, system.fields, system.fields) * scale
    values = np.linalg.eigvals([stepper._krylov.precondition(column) for column in matrix.T]).real
    assert found.real == pytest.approx(np.sort(values)[[0, 1, -2, -1]], rel=1e-3)
    stepper.step()
    with pytest.raises(RuntimeError, match="has moved on"):
        system.spectrum(2)


@pytest.mark.filterwarnings("ignore::firedrake_poroshell.PoroshellWarning")
def test_contact_gives_its_last_step():
    (solver := ps.ContactSolver(hypar(4, element="khenfer"), table())).solve()
    system = ps.linear_system(solver)
    load, solution = (np.concatenate([v.array_r for v in part.values()]) for part in (system.load, system.solution))
    assert system.fields[-2:] == ["tangency_multiplier", "contact_multiplier_0"]
    assert dense(system, system.fields, system.fields) @ solution == pytest.approx(load, abs=1e-7 * abs(load).max())


def test_a_solver_with_no_such_system_says_so(tmp_path):
    with pytest.raises(ValueError, match="solved no system yet"):
        ps.linear_system(solver := ps.StaticSolver(channel()))
    with pytest.raises(TypeError, match="but got a State"):
        ps.linear_system(solver.solve())
    with pytest.raises(ValueError, match=r"\.mat or as \.npz"):
        ps.linear_system(solver).save(tmp_path / "system.txt")
    fluid = ps.Stokes(fd.UnitSquareMesh(2, 2), 1, [ps.Pressure(1, 1), ps.Pressure(2, 0), ps.NoSlip([3, 4])], density=1)
    with pytest.raises(ValueError, match="'projection' splits it"):
        ps.linear_system(ps.TimeStepper(fluid, 0.1, scheme="projection"))
