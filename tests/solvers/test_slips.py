"""Small slips get a quick message that names them."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("error::firedrake_poroshell.PoroshellWarning")


def channel(viscosity=1.0, kind=ps.Stokes, outlet=None, **options):
    bcs = [ps.FlowRate(1, 1.0), outlet or ps.Pressure(2, 0, developed=True), ps.NoSlip([3, 4])]
    return kind(fd.RectangleMesh(8, 4, 4, 1), viscosity, bcs, **options)


def plate(**options):
    return ps.NaghdiShell(ps.Midsurface.from_mesh(fd.UnitSquareMesh(2, 2)), 0.1, ps.Elastic(1e3, 0.3), **options)


@pytest.mark.parallel([1, 2])
def test_a_point_far_from_the_mesh():
    state = ps.StaticSolver(channel()).solve()
    assert state.probe("velocity", (-0.01, 0.5))[0] == pytest.approx(1.5)
    with pytest.warns(ps.ModelWarning, match=r"\(2000, 500\) lies .* Look at its units"):
        state.probe("velocity", (2000, 500))
    with pytest.warns(ps.ModelWarning, match="Look at its units"):
        plate(bcs=[ps.PointForce((500, 500, 0), (0, 0, 1))])
    with pytest.raises(ValueError, match="finite"):
        state.probe("velocity", (np.nan, 0.5))


def test_an_absurd_degree():
    pores = ps.Pores(1, 1, 1, 1)
    for make in (
        lambda: plate(degree=30),
        lambda: ps.BiotShell(plate(), pores, degree=30),
        lambda: ps.BiotShell(plate(), pores, thickness_degree=3000),
        lambda: ps.Biot(fd.UnitSquareMesh(1, 1), ps.Elastic(1, 0.3), pores, pressure_degree=30),
        lambda: ps.Midsurface.from_chart(fd.UnitSquareMesh(1, 1), lambda x, y: (x, y, 0), degree=300),
    ):
        with pytest.raises(ValueError, match="degree must be a whole number"):
            make()


def test_a_name_that_hides_behind_a_result():
    with pytest.warns(ps.ModelWarning, match=r"state.energy is not the field 'energy'"):
        ps.StaticSolver(ps.Solute(channel(), 1, bcs=[ps.Concentration(1, 1)], name="energy")).solve()


def test_a_turbulent_reynolds_number():
    ps.StaticSolver(channel(1e-3, ps.NavierStokes, density=1)).solve()
    with pytest.warns(ps.ModelWarning, match=r"Reynolds number is about 3.\de\+04"):
        ps.StaticSolver(channel(5e-5, ps.NavierStokes, density=1)).solve()


def test_what_a_periodic_mesh_cannot_do():
    mesh = fd.PeriodicRectangleMesh(4, 4, 2, 1, direction="x")
    state = ps.StaticSolver(ps.Stokes(mesh, 1.0, [ps.NoSlip("on_boundary")], body_force=(8, 0))).solve()
    assert state.probe("velocity", (0.3, 0.5))[0] == pytest.approx(1)
    with pytest.raises(ValueError, match="periodic mesh"):
        state["wall_shear_stress"]
    with pytest.raises(ValueError, match="periodic mesh"):
        ps.refine(ps.StaticSolver(ps.Membrane(mesh, load=1.0, bcs=[ps.Clamped("on_boundary")])).solve())


@pytest.mark.parallel([1, 2])
def test_a_function_in_the_real_space_is_one_number():
    mesh = fd.RectangleMesh(8, 4, 4, 1)
    resistance = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=20.0)
    bcs = [ps.FlowRate(1, 1.0), ps.Resistance(2, resistance, developed=True), ps.NoSlip([3, 4])]
    solver = ps.StaticSolver(ps.Stokes(mesh, 1, bcs))
    for value in (20, 30):
        resistance.assign(value)
        assert solver.solve().mean_pressure(2) == pytest.approx(value)


def test_stiffness_that_the_stresses_leave_out():
    shell, key = plate(bcs=[ps.Clamped(1)]), "bending_rosette"
    shell.stiffness[key, key] += shell.trial[key][0] * shell.test[key][0] * shell.dx
    with pytest.warns(ps.ModelWarning, match="those of its material alone"):
        ps.StaticSolver(shell)


def test_a_complex_build_is_refused(monkeypatch):
    mesh = fd.UnitSquareMesh(1, 1)
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(RuntimeError, match="built for real numbers"):
        ps.Stokes(mesh, 1)


def test_one_class_of_warnings_can_be_silenced_alone():
    state = ps.StaticSolver(channel()).solve()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.SolverWarning)
        ps.StaticSolver(channel(), solver_parameters={"ksp_rtoll": 1}).solve()
        with pytest.raises(ps.ModelWarning):
            state.probe("velocity", (2000, 500))


def test_text_or_nan_where_neither_belongs(tmp_path):
    bent = ps.StaticSolver(plate(bcs=[ps.Clamped(1)], pressure=1e-3)).solve()
    for message, slip in {
        "time must be finite": lambda: ps.TimeStepper(channel(), 0.1, fd.Constant(np.nan)),
        "about must be a point": lambda: bent.reaction_moment(1, about=(np.nan, 0, 0)),
        "direction must be 2": lambda: channel(outlet=ps.FlowRate(2, -1, direction="x")),
        "columns must map": lambda: ps.Job(ps.TimeStepper(channel(), 0.1), tmp_path, columns=["flux"]),
        "field 'tawss' already": lambda: ps.Solute(channel(), 1, name="tawss"),
        "wall_layers must be": lambda: ps.Solute(channel(), 1, wall_layers=10**9),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            slip()
    with pytest.raises(ps.FileWarning, match="column 'time' of its own"):
        ps.Job(ps.TimeStepper(channel(), 0.1), tmp_path, columns={"time": lambda state: 1})
