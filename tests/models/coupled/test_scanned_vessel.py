"""The fluid and its wall on first-order meshes, as a scan gives them."""

import firedrake as fd
import numpy as np
import pytest
from tubes import THICKNESS, YOUNG, flat_tube, layered_tube, pressures, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes


def test_the_wall_swells_evenly_under_the_fluid(tmp_path):
    model = vessel(ps.read_mesh(flat_tube(tmp_path, 0.25)), pressures(1, 1), thickness=0.02, poisson=0)
    state = ps.StaticSolver(model).solve()
    angles, heights = np.random.default_rng(0).uniform((0, 1), (7, 3), (60, 2)).T
    outward = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    swellings = [
        state.probe("displacement", n + np.array([0, 0, z])) @ n for n, z in zip(outward, heights, strict=True)
    ]
    # The pores, at half the fluid's pressure in the mean, add α e/2 to the hoop force.
    assert np.array(swellings) * YOUNG * 0.02 == pytest.approx(1 + 0.8 * 0.02 / 2, abs=0.02)


@pytest.mark.parallel([1, 3])
@pytest.mark.slow_for("nprocs=3")
def test_mass_balances_with_thin_layers(shared_folder):
    path, results = layered_tube(shared_folder, 0.6), []
    for comm, solver in ((fd.COMM_WORLD, {"preset": "iterative", "ksp_rtol": 1e-10}), (fd.COMM_SELF, "direct")):
        mesh = ps.read_mesh(path, comm=comm)
        wall, ends = ps.find_caps(mesh)
        inlet, outlet = sorted(ends, key=lambda end: fd.assemble(fd.SpatialCoordinate(mesh)[2] * fd.ds(end)))
        model = vessel(mesh, [ps.Pressure(inlet, 3), ps.Pressure(outlet, 1)], wall=wall)
        state = ps.TimeStepper(model, 2e-3, solver_parameters=solver).step()
        swelling = fd.assemble(fd.dot(state.displacement, model.surface.normal) * model.surface.dx)
        kept = (swelling + state.fluid_content) / 2e-3 + state.seepage("outer")
        assert (wall, model.surface.is_smoothed) == (1, True)
        assert -state.flux(ends) == pytest.approx(kept, rel=1e-8)
        results.append([swelling, state.energy, *state.probe("displacement", (0.6, 0.8, 1))])
    assert results[0] == pytest.approx(results[1], rel=1e-6)


def test_the_clamps_carry_the_drag(tmp_path):
    mesh = ps.read_mesh(flat_tube(tmp_path, 0.5))
    state = ps.StaticSolver(vessel(mesh, pressures(1, 0))).solve()
    section = fd.assemble(1 * fd.ds(ps.facet_ids(mesh, "inlet"), domain=mesh))
    # The rim of the smooth wall is a circle, and the inlet a polygon in it.
    assert section * (1 - 1e-9) < -state.reaction("on_boundary")[2] < np.pi * (1 + 1e-9)


def test_a_free_ball_obeys_laplace_and_does_not_drift(tmp_path):
    mesh = ps.read_mesh(vessel_meshes.write(tmp_path / "ball.msh", vessel_meshes.ball(), 0.3, order=1))
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    wall = ps.BiotShell(ps.NaghdiShell(surface, THICKNESS, ps.Elastic(YOUNG, 0.3)), ps.Pores(0, 0, 1e-6, 1))
    state = ps.TimeStepper(ps.StokesBiotShell(ps.Stokes(mesh, 0.035, source=1e-9), wall), dt=1e6).step()
    # The source has added a thousandth of the fluid's volume.
    growth = 1e-3 * fd.assemble(1 * fd.dx(mesh)) / (4 * np.pi)
    for n in np.vstack([np.eye(3), -np.eye(3)]):
        assert state.probe("displacement", n) == pytest.approx(growth * n, abs=0.03 * growth)
    assert state.probe("pressure", (0, 0, 0)) == pytest.approx(2 * YOUNG * THICKNESS * growth / 0.7, rel=5e-3)
