"""The coupled model gives one answer on any number of ranks."""

import firedrake as fd
import pytest
from tubes import largest_difference, tube_file, vessel

import firedrake_poroshell as ps


def figures(path, comm, lid):
    """A tube whose wall is its side, or only the lid on its end."""
    mesh = ps.read_mesh(path, comm=comm)
    x, _, z = fd.SpatialCoordinate(mesh)
    # Data written on the fluid's mesh must reach the wall on every rank.
    thickness = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(0.05 + 0.01 * x + 0.002 * z)
    bcs = [ps.FlowRate("inlet", inflow=0.1), ps.NoSlip("wall") if lid else ps.Pressure("outlet", 1)]
    model = vessel(mesh, bcs, wall="outlet" if lid else "wall", thickness=thickness if lid else 0.05)
    state = ps.TimeStepper(model, 0.01, solver_parameters="direct").run(0.02)
    point = (0.3, 0.5, 6.0) if lid else (0.6, 0.8, 2.3)
    values = [*state.probe("displacement", point), *state.probe("velocity", (0.2, 0.1, 1)), state.seepage("outer")]
    return state, [*values, float(state.probe("pore_pressure", point)), state.energy]


@pytest.mark.parallel([2, 3])
@pytest.mark.slow_for("nprocs=2")
def test_ranks_agree(shared_folder):
    path = tube_file(shared_folder, 0.6, length=6)
    for lid in (False, True):
        state, values = figures(path, fd.COMM_WORLD, lid)
        assert values == pytest.approx(figures(path, fd.COMM_SELF, lid)[1], rel=1e-9)
        iterative = ps.TimeStepper(state.model, 0.01, solver_parameters="iterative").run(0.02)
        assert largest_difference(iterative, state) < 1e-6
        assert iterative.iterations <= 45
    assert 0 in fd.COMM_WORLD.allgather(state.model.surface.mesh.cell_set.size)
