import contact_membrane
import numpy as np
import pytest
from contact_shell import hypar, table

import firedrake_poroshell as ps


@pytest.mark.parametrize("element", ["P2-P1", "P1B-P0"])
@pytest.mark.slow_for("P1B")
def test_one_cycle_a_step_serves_on_every_mesh(element):
    cycles = []
    for level in (3, 4, 5):
        exact, inexact = (
            contact_membrane.solve(level, element, method=m, tolerance=1e-3) for m in ("uzawa", "inexact_uzawa")
        )
        assert inexact.contact_force == pytest.approx(exact.contact_force, rel=1e-3)
        assert inexact.iterations < 2 * exact.iterations
        cycles.append(inexact.iterations)
    assert cycles[-1] < 1.5 * cycles[0]


def test_the_iterates_are_those_of_a_solve():
    solver = contact_membrane.solver_for(2, "P2-P1", method="inexact_uzawa", tolerance=1e-2)
    solved = solver.solve()
    last = next(state for state in solver.iterates() if state.iterations == solved.iterations)
    assert np.allclose(last.displacement.dat.data_ro, solved.displacement.dat.data_ro, atol=1e-10)


def test_a_shell_needs_a_preconditioner_of_its_own():
    with pytest.raises(ValueError, match="Multigrid does not suit a thin shell"):
        ps.ContactSolver(hypar(2), table(), method="inexact_uzawa")
