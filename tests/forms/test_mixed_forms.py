"""Firedrake's own solver, on the model's plain forms, must agree with the package's condensed and scaled solve."""

import firedrake as fd
import irksome
import pytest
from tubes import flat_tube, pressures, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 400}


def check(forms, operator, state, names):
    solution = fd.Function(forms.space)
    fd.solve(operator == forms.load, solution, bcs=forms.bcs, solver_parameters=MUMPS)
    for name, unknown in zip(names, state.solution.subfunctions, strict=True):
        expected = unknown.dat.data_ro
        found = solution.subfunctions[forms.fields.index(name)].dat.data_ro
        assert found == pytest.approx(expected, abs=1e-7 * abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_step_of_the_vessel(tmp_path, order):
    path = vessel_meshes.write(tmp_path / "tube.msh", vessel_meshes.tube(), 0.7, order)
    model = vessel(ps.read_mesh(path), pressures(1, 0))
    forms = ps.mixed_forms(model)
    check(forms, forms.stiffness + forms.damping + forms.storage, ps.TimeStepper(model, 1).step(), model.spaces)


def test_the_conditions_follow_the_time_and_coarsen():
    mesh, t = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)[-1], fd.Constant(0.0)
    fluid = ps.Stokes(mesh, 1.0, [ps.FlowRate(1, 2 * t), ps.Velocity(4, (t, 0)), ps.NoSlip(3), ps.Pressure(2, 0)])
    forms = ps.mixed_forms(fluid)
    options = {"snes_type": "ksponly", "mat_type": "aij", "ksp_type": "fgmres", "ksp_rtol": 1e-10}
    options |= {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"}
    options |= {"pc_fieldsplit_0_fields": "1", "pc_fieldsplit_1_fields": "0", "fieldsplit_ksp_type": "preonly"}
    options |= {"fieldsplit_0_pc_type": "mg", "fieldsplit_1_pc_type": "jacobi"}
    solution = fd.Function(forms.space)
    t.assign(3)
    fd.solve(fd.action(forms.damping, solution) == 0, solution, bcs=forms.bcs, solver_parameters=options)
    expected = ps.StaticSolver(fluid).solve().velocity.dat.data_ro
    assert solution.subfunctions[forms.fields.index("velocity")].dat.data_ro == pytest.approx(expected, abs=1e-6)


def difference(forms, solution, state, names):
    pairs = [(solution.subfunctions[forms.fields.index(name)], state[name]) for name in names]
    return max(fd.errornorm(*pair) / fd.norm(pair[1]) for pair in pairs)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_outlets_in_a_steady_flow_and_under_irksome():
    mesh, t, dt = fd.RectangleMesh(6, 4, 2, 1), fd.Constant(0.0), fd.Constant(0.1)
    bcs = [
        ps.FlowRate(3, fd.sin(t)),
        ps.Windkessel(1, 1, 0.1, 10, distal_pressure=2 * t),
        ps.Resistance(2, 4),
        ps.NoSlip(4),
    ]
    fluid = ps.Stokes(mesh, ps.CarreauYasuda(0.3, 0.1, 1, 0.5), bcs)
    forms, names = ps.mixed_forms(fluid), ("velocity", "pressure")
    solution = fd.Function(forms.space)
    options = {"bcs": forms.bcs, "solver_parameters": MUMPS | {"snes_rtol": 1e-12}}
    euler = irksome.TimeStepper(forms.residual(solution, irksome.Dt), irksome.RadauIIA(1), t, dt, solution, **options)
    for _ in range(3):
        euler.advance()
        t.assign(float(t) + float(dt))
    assert difference(forms, solution, ps.TimeStepper(fluid, dt, t.assign(0)).run(0.3), names) < 1e-8
    fd.solve(forms.residual(solution) == 0, solution, **options)
    assert difference(forms, solution, ps.StaticSolver(fluid).solve(), names) < 1e-8


def test_a_point_force_on_a_prestressed_shell_follows_its_data():
    surface, prestress = (
        ps.Midsurface.from_chart(fd.UnitSquareMesh(2, 2), lambda x, y: (x, y, x * x), degree=2),
        fd.Constant(0.1),
    )
    bcs = [ps.Clamped([1, 2]), ps.PointForce((0.3, 0.6), (0, 1e-3, 2e-3))]
    shell = ps.KoiterShell(
        surface, 0.1, ps.Elastic(1e3, 0.3), bcs=bcs, degree=1, prestress=prestress, pressure=prestress
    )
    forms = ps.mixed_forms(shell)
    prestress.assign(0.3)
    forms.refresh()
    fd.solve(
        forms.residual(solution := fd.Function(forms.space)) == 0, solution, bcs=forms.bcs, solver_parameters=MUMPS
    )
    assert difference(forms, solution, ps.StaticSolver(shell).solve(), ["displacement"]) < 1e-7


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_vessel_through_firedrakes_solver_and_through_irksome(shared_folder):
    mesh, t, dt = ps.read_mesh(flat_tube(shared_folder, 0.9, 2)), fd.Constant(0.0), fd.Constant(0.05)
    bcs = [ps.Pressure("inlet", 5 + t), ps.Windkessel("outlet", 1, 0.01, 30, initial_pressure=0)]
    supports = [ps.Clamped("on_boundary"), ps.PointForce((1, 0, 1), (t, 0, 0))]
    shell = ps.NaghdiShell(
        ps.Midsurface.from_boundary(mesh, "wall"), 0.05, ps.Elastic(1e4, 0.3), bcs=supports, prestress=5
    )
    wall = ps.BiotShell(shell, ps.Pores(0.8, 1e-5, 1e-4, 0.035), outer=ps.Drained(), thickness_degree=2)
    model = ps.FluidShell(ps.Stokes(mesh, ps.CarreauYasuda(0.1, 0.035, 1, 0.5), bcs), wall)
    forms, names = ps.mixed_forms(model), ("velocity", "pressure", "displacement", "pore_pressure_modes")
    stepper, solution = ps.TimeStepper(model, dt, t), fd.Function(forms.space)
    for name in set(model.spaces) - {"outlet_pressures"}:
        solution.subfunctions[forms.fields.index(name)].assign(stepper.state[name])
    options = {"solver_parameters": MUMPS | {"snes_rtol": 1e-11}}
    euler = irksome.TimeStepper(
        forms.residual(solution, irksome.Dt), irksome.RadauIIA(1), t, dt, solution, bcs=forms.bcs, **options
    )
    for _ in range(2):
        euler.advance()
        t.assign(float(t) + float(dt))
    assert difference(forms, solution, stepper.run(0.1), names) < 1e-6
    problem = fd.NonlinearVariationalProblem(forms.residual(solution), solution, bcs=forms.bcs)
    fd.NonlinearVariationalSolver(problem, **options).solve()
    assert difference(forms, solution, ps.StaticSolver(model).solve(), names) < 1e-6


def test_what_has_no_form_is_refused_by_its_name():
    mesh = fd.UnitSquareMesh(2, 2)
    with pytest.raises(ValueError, match="A Solute cannot"):
        ps.mixed_forms(ps.Solute(ps.Stokes(mesh, 1.0), 1.0))
    for outlets in ([ps.Resistance([1, 2], 1.0)], [ps.Resistance(2, 1.0), ps.Resistance(4, 1.0)]):
        with pytest.raises(ValueError, match="must be one piece that touches no other"):
            ps.mixed_forms(ps.Stokes(mesh, 1.0, outlets))
