"""Firedrake's own solver, on the model's plain forms, must agree with the package's condensed and scaled solve."""

import firedrake as fd
import pytest
from tubes import pressures, vessel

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


def test_an_outlet_is_refused_by_its_name():
    with pytest.raises(ValueError, match="Resistance"):
        ps.mixed_forms(ps.Stokes(fd.UnitSquareMesh(2, 2), 1.0, [ps.Resistance(2, 1.0)]))
