"""Two fluids that follow one wall: on either side of a plate, or joined round the edge of a leaflet."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_poroshell.LinearRangeWarning")
DEPTH = 0.25
MIRRORS = [ps.Symmetry([5, 6], (0, 0, 1))]


def halves(comm=fd.COMM_WORLD):
    """A channel of 2 by 1, cut across at x = 1."""
    mesh = fd.BoxMesh(8, 6, 1, 2, 1, DEPTH, comm=comm)
    return ps.subdomain(mesh, lambda x, y, z: x < 1 + 1e-9), ps.subdomain(mesh, lambda x, y, z: x > 1 - 1e-9)


def across(inflow, *, height=1.0, porous=False, level=0.0, moving=True, comm=fd.COMM_WORLD):
    before, behind = halves(comm)
    surface = ps.Midsurface.from_boundary(before, lambda x, y, z: (x > 1 - 1e-9) & (y < height + 1e-9))
    sides = ps.Symmetry([lambda x, y, z: z < 1e-9, lambda x, y, z: z > DEPTH - 1e-9], (0, 0, 1))
    feet = [lambda x, y, z: y < 1e-9, *[lambda x, y, z: y > 1 - 1e-9] * (height == 1)]
    wall = ps.KoiterShell(surface, 0.05, ps.Elastic(1e4, 0.3, density=1), bcs=[ps.Clamped(feet), sides])
    if porous:
        wall = ps.BiotShell(wall, ps.Pores(0.8, 1e-5, 1e-5, 0.1), thickness_degree=1)
    inner = ps.NavierStokes(before, 0.1, [ps.FlowRate(1, inflow), ps.NoSlip([3, 4]), *MIRRORS], density=1)
    outer = ps.NavierStokes(behind, 0.1, [ps.Pressure(2, level), ps.NoSlip([3, 4]), *MIRRORS], density=1)
    return ps.FluidShell(inner, wall, outer=outer, moving=moving)


def bulge(state):
    """The volume behind the given plate, for a displacement that does not vary in z."""
    u = state.displacement
    return fd.assemble(u[0] * (1 + u[1].dx(1)) * fd.dx(degree=4))


@pytest.mark.slow
@pytest.mark.parametrize("porous", [False, True])
def test_a_plate_passes_the_volume_on(porous):
    stepper, passed = ps.TimeStepper(across(0.05, porous=porous), 0.05), np.zeros(2)
    for _ in range(8):
        state = stepper.step()
        passed += 0.05 * np.array([state.flux(2), state.seepage("outer") if porous else 0])
    assert state.probe("displacement", (1, 0.5, 0))[0] > 0.1
    assert bulge(state) + passed[1] == pytest.approx(passed[0], rel=1e-3)
    assert passed[0] == pytest.approx(0.05 * 0.4, rel=5e-3 if porous else 1e-6)
    for name in ("mesh_displacement", "outer_mesh_displacement"):
        assert state.probe(name, (1, 0.5, 0)) == pytest.approx(state.probe("displacement", (1, 0.5, 0)), abs=5e-3)


@pytest.mark.slow
def test_a_small_motion_gives_the_result_of_the_fixed_domain():
    moving, fixed = (ps.TimeStepper(across(5e-6, moving=each), 0.05).run(0.4) for each in (True, False))
    for name in ("velocity", "outer_velocity", "outer_pressure", "displacement"):
        assert (
            np.abs(moving[name].dat.data_ro - fixed[name].dat.data_ro).max()
            < 1e-3 * np.abs(fixed[name].dat.data_ro).max()
        )


@pytest.mark.slow
@pytest.mark.parametrize("porous", [False, True])
def test_the_flow_goes_on_over_a_leaflet_at_any_level_of_pressure(porous):
    low, high = (ps.StaticSolver(across(0.1, height=0.5, porous=porous, level=p)).solve() for p in (0.0, 1e3))
    assert low.probe("displacement", (1, 0.5, 0))[0] > 0.1
    assert [low.flux(2), high.flux(2)] == pytest.approx([0.1, 0.1], rel=1e-6)
    if not porous:
        assert high.probe("displacement", (1, 0.5, 0)) == pytest.approx(
            low.probe("displacement", (1, 0.5, 0)), abs=1e-5
        )
    for name in ("velocity", "mesh_displacement"):
        assert low.probe(name, (1, 0.75, 0)) == pytest.approx(low.probe(f"outer_{name}", (1, 0.75, 0)), abs=2e-3)
    with pytest.raises(ValueError, match="cannot yet cross between two fluids that are joined"):
        ps.Solute(low.model, 1.0)


@pytest.mark.slow
@pytest.mark.parallel([2, 3])
def test_ranks_agree_on_a_leaflet():
    def results(comm):
        state = ps.TimeStepper(across(0.3, height=0.5, comm=comm), 0.1).run(0.3)
        return [*state.probe("displacement", (1, 0.5, 0))[:2], state.mean_pressure(1), *state.force(4)[:2]]

    assert results(fd.COMM_WORLD) == pytest.approx(results(fd.COMM_SELF), rel=1e-6)
