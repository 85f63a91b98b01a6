"""A failure is explained by its true cause, and PETSc's usual options work."""

import subprocess
import sys

import firedrake as fd
import pytest

import firedrake_poroshell as ps
from firedrake_poroshell.preconditioners import fieldsplit_preset


def python(name):
    return {"pc_type": "python", "pc_python_type": f"firedrake_poroshell.preconditioners.{name}"}


def channel(drive=12.0):
    return ps.Stokes(fd.UnitSquareMesh(8, 8), 1.0, [ps.Pressure(1, drive), ps.NoSlip([3, 4]), ps.Pressure(2, 0)])


def column(load=1.0, cells=4):
    solid = ps.Elastic(1e3, 0.3), ps.Pores(1.0, 1e-3, 1.0, 1.0), [ps.Clamped(3), ps.Pressure(4, load)]
    return ps.Biot(fd.UnitSquareMesh(cells, cells), *solid, {4: ps.Drained()})


def test_a_block_that_cannot_be_factorised_crashes_nothing():
    one_megabyte = {"fixed_stress_flow_mat_mumps_icntl_23": 1}
    with pytest.raises(fd.ConvergenceError, match="MUMPS"), pytest.warns(ps.InnerSolverWarning):
        ps.TimeStepper(column(cells=32), 0.1, scheme="fixed_stress", solver_parameters=one_megabyte).step()


def test_an_error_of_mumps_blames_no_condition(monkeypatch, tmp_path):
    monkeypatch.setenv("MUMPS_OOC_TMPDIR", str(tmp_path / "absent"))
    with pytest.raises(fd.ConvergenceError, match=r"error -90.*out-of-core"):
        ps.StaticSolver(channel(), solver_parameters={"mat_mumps_icntl_22": 1}).solve()


def test_a_preconditioner_that_needs_forms_is_pointed_to_them():
    options = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "fieldsplit_1_pc_type": "python"}
    with pytest.raises(ValueError, match="mixed_forms"):
        ps.StaticSolver(
            channel(), solver_parameters=options | {"fieldsplit_1_pc_python_type": "firedrake.MassInvPC"}
        ).solve()


def test_minres_takes_large_numbers():
    mesh = fd.UnitSquareMesh(4, 4)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), w = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    viscous = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    equation = viscous - (p * fd.div(v) + q * fd.div(u)) * fd.dx == 8e12 * v[0] * fd.dx
    for options in (fieldsplit_preset("diagonal", space), python("BlockDiagonal") | {"ksp_type": "minres"}):
        bc, extra = (
            fd.DirichletBC(space.sub(0), 0, [3, 4]),
            {"Jp": viscous + p * q * fd.dx} if "pc_python_type" not in options else {},
        )
        fd.solve(equation, w.zero(), bc, solver_parameters=options | {"ksp_rtol": 1e-9, "mat_type": "aij"}, **extra)
        assert w.sub(0).dat.data_ro.max() == pytest.approx(1e12, rel=1e-5)
    own = ps.StaticSolver(channel(12e12), solver_parameters=python("BlockDiagonal") | {"ksp_type": "minres"}).solve()
    assert own.flux(2) == pytest.approx(1e12 * ps.StaticSolver(channel()).solve().flux(2), rel=1e-5)


def test_richardsons_iteration_passes_a_load_of_zero():
    def flux(**options):
        t = fd.Constant(0.0)
        return ps.TimeStepper(channel(fd.sin(fd.pi * t)), 0.25, t, **options).run(1.5).flux(2)

    assert flux(solver_parameters=python("Uzawa") | {"ksp_type": "richardson"}) == pytest.approx(flux(), rel=1e-5)


def test_a_solute_takes_the_usual_direct_options():
    model = ps.Solute(ps.StaticSolver(channel()).solve(), 1, bcs=[ps.Concentration(1, 1.0), ps.Concentration(3, 0.0)])
    usual, chosen = (
        ps.StaticSolver(model, solver_parameters=p).solve() for p in (None, {"ksp_type": "preonly", "pc_type": "lu"})
    )
    assert chosen.solute_amount() == pytest.approx(usual.solute_amount(), rel=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative", "pc_fieldsplit_0_fields": "displacement"},
        python("BlockTriangular") | {"pc_triangular_1_fields": "pore_pressure"},
        python("BlockTriangular")
        | {
            "triangular_0": {
                "pc_type": "fieldsplit",
                "pc_fieldsplit_0_fields": "displacement",
                "pc_fieldsplit_1_fields": "darcy_flux",
            }
        },
    ],
)
def test_blocks_that_are_named_in_part_or_inside_another(options):
    lu = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options = options | ({"fieldsplit_0": lu, "fieldsplit_1": lu} if options["pc_type"] == "fieldsplit" else {})
    chosen, direct = (ps.TimeStepper(column(), 0.01, solver_parameters=p).step() for p in (options, "direct"))
    assert chosen.energy == pytest.approx(direct.energy, rel=1e-5)


def test_options_left_is_true_and_help_lists_ours():
    script = (
        "import firedrake as fd, firedrake_poroshell as ps;"
        "bcs = [ps.Pressure(1, 12.0), ps.NoSlip([3, 4]), ps.Pressure(2, 0)];"
        "ps.StaticSolver(ps.Stokes(fd.UnitSquareMesh(8, 8), 1.0, bcs)).solve()"
    )
    flags = ["-pc_type", "python", "-pc_python_type", python("Uzawa")["pc_python_type"], "-ksp_rtoll", "1"]
    command = [sys.executable, "-c", script, *flags, "-options_left", "-help"]
    # PETSc's own help prints some strings that it never filled.
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=True)
    unused = [
        line
        for line in (result.stdout + result.stderr).splitlines()
        if "Option left" in line or "Unused option" in line
    ]
    assert len(unused) == 1 and "ksp_rtoll" in unused[0]
    assert "did not use these solver options: ksp_rtoll." in result.stderr
    assert "-pc_uzawa_1_fields" in result.stdout
