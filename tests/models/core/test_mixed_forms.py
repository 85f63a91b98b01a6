"""Firedrake's own solver, on the model's plain forms, must agree with the package's condensed and scaled solve."""

import firedrake as fd
import pytest
import vessel_meshes
from tubes import pressures, vessel

import firedrake_poroshell as ps

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 400}


def check(forms, operator, state, names):
    solution = fd.Function(forms.space)
    fd.solve(operator == forms.load, solution, bcs=forms.bcs, solver_parameters=MUMPS)
    for name in names:
        expected = state[name].dat.data_ro
        found = solution.subfunctions[forms.fields.index(name)].dat.data_ro
        assert found == pytest.approx(expected, abs=1e-7 * abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_step_of_the_vessel(tmp_path, order):
    path = vessel_meshes.write(tmp_path / "tube.msh", vessel_meshes.tube(), 0.7, order)
    model = vessel(ps.read_mesh(path), pressures(1, 0))
    forms = ps.mixed_forms(model)
    check(forms, forms.stiffness + forms.damping + forms.storage, ps.TimeStepper(model, 1).step(), model.spaces)
