"""Firedrake's own solver, on the model's plain forms, must agree with the package's condensed and scaled solve."""

import firedrake as fd
import pytest
from tubes import pressures, tube_file, vessel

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
def test_a_step_of_the_vessel(tmp_path):
    model = vessel(ps.read_mesh(tube_file(tmp_path, 0.8)), pressures(1, 0))
    forms = ps.mixed_forms(model)
    check(forms, forms.stiffness + forms.damping + forms.storage, ps.TimeStepper(model, 1).step(), model.spaces)
