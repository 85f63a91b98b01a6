"""Each rank solves the whole problem alone, and then all of them solve it together."""

import firedrake as fd
import pytest
from contact_cases import FLOOR, LEFT, RIGHT, level, naghdi, plate
from contact_shell import hypar, table

import firedrake_poroshell as ps


def results(comm):
    propped = naghdi(plate(4, 1, 4.0, comm=comm), load=(0, 0, -0.01), bcs=[ps.Clamped(LEFT)])
    thesis, higher = hypar(8, 0.3, element="khenfer", comm=comm), ps.Plane((0, 0, 0.2), (0, 0, 1))
    # Two triangles leave a third rank with none.
    loose = naghdi(plate(1, 1, height=0.3, comm=comm), load=(0, 0, -2))
    for solver in [
        ps.ContactSolver(hypar(8, comm=comm), table()),
        ps.ContactSolver(thesis, higher, method="active_set"),
        ps.ContactSolver(thesis, higher, method="uzawa", step=0.3, tolerance=1e-4),
        ps.ContactSolver(propped, level(-0.15, where=RIGHT)),
        ps.ContactSolver(loose, FLOOR, tolerance=1e-6),
    ]:
        state = solver.solve()
        zone = fd.assemble(state.contact_zone * fd.dx)
        yield [state.contact_force, state.strain_energy, state.contact_area, zone, state.iterations]


@pytest.mark.parallel([2, 3])
@pytest.mark.slow_for("nprocs=3")
def test_the_number_of_ranks_does_not_matter():
    for alone, together in zip(list(results(fd.COMM_SELF)), list(results(fd.COMM_WORLD)), strict=True):
        assert together == pytest.approx(alone, rel=1e-8, abs=1e-9)

    with pytest.raises(ValueError, match="at a support"):
        ps.ContactSolver(hypar(4), level(0.1)).solve()
    with pytest.raises(ValueError, match="lifts or tips"):
        ps.ContactSolver(naghdi(plate(1, 1), load=(0, 0, 1)), FLOOR).solve()
