"""Fluid at rest under its weight, beside porous walls whose pore pressure is constant on each facet."""

import firedrake as fd
import numpy as np
import pytest
from filters import LENGTH, VISCOSITY, jacketed, wall_of
from tubes import flat_tube, pressures

import firedrake_poroshell as ps

TIGHT, AT_REST = 1e-16, 1e-8
"""A permeability, and a speed. With a constant stress on each facet, the speeds here would be about 0.1."""


def speed(velocity):
    with velocity.dat.vec_ro as values:
        return values.norm(3)


@pytest.mark.parallel([1, 2])
def test_it_loads_a_smoothed_porous_wall_as_it_does_a_dry_one(shared_folder):
    mesh = ps.read_mesh(flat_tube(shared_folder, 0.6))
    fluid = ps.Stokes(mesh, VISCOSITY, pressures(4, 0), body_force=(0, 0, -1))
    shell = wall_of(mesh, is_porous=False)
    wall = ps.BiotShell(shell, ps.Pores(0, 1e-5, TIGHT, VISCOSITY), outer=ps.Drained())
    porous, dry = (ps.StaticSolver(ps.FluidShell(fluid, each, slip=1e-7)).solve() for each in (wall, shell))
    assert speed(porous.velocity) < AT_REST
    assert porous.probe("pressure", (0.6, 0.7, 1.3)) == pytest.approx(2.7, rel=1e-7)
    with porous.displacement.dat.vec_ro as found, dry.displacement.dat.vec_ro as expected:
        assert (found - expected).norm() < 1e-6 * expected.norm()


@pytest.mark.parallel([1, 2])
def test_on_both_faces(shared_folder):
    mesh = jacketed(shared_folder)
    lumen = ps.Stokes(ps.subdomain(mesh, "lumen"), VISCOSITY, pressures(LENGTH, 0), body_force=(0, 0, -1))
    bcs = [ps.NoSlip(["casing", "jacket_inlet", "jacket_outlet"])]
    jacket = ps.Stokes(ps.subdomain(mesh, "jacket"), VISCOSITY, bcs, body_force=(1, 2, -3))
    model = ps.FluidShell(lumen, wall_of(lumen.mesh, permeability=TIGHT), slip=1e-7, outer=jacket)
    state = ps.TimeStepper(model, 1e3).run(4e3)
    assert max(speed(state.velocity), speed(state.outer_velocity)) < AT_REST


def lake_and_dam(permeability):
    mesh = fd.RectangleMesh(6, 3, 2, 1)
    left, right = ps.subdomain(mesh, lambda x, y: x < 1.01), ps.subdomain(mesh, lambda x, y: x > 0.99)
    lake = ps.Stokes(left, VISCOSITY, [ps.Pressure(4, 0), ps.NoSlip([1, 3])], body_force=(0, -1))
    pores = ps.Pores(1, 1e-5, permeability, VISCOSITY)
    dam = ps.Biot(right, ps.Elastic(1e4, 0.3), pores, [ps.Clamped(3)], {2: ps.Drained()})
    return ps.StokesBiot(lake, dam, slip=10 * np.sqrt(permeability))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("preset", ["direct", "iterative"])
def test_a_dam_bears_its_force_and_moment(preset):
    state = ps.StaticSolver(lake_and_dam(TIGHT), solver_parameters=preset).solve()
    assert speed(state.velocity) < AT_REST
    assert state.reaction(3) == pytest.approx([-1 / 2, 0], abs=1e-6)
    assert np.linalg.norm(state.reaction_moment(3)) == pytest.approx(1 / 6, rel=1e-6)


def test_a_leaky_dam_stirs_it_no_faster_than_it_seeps():
    """The share of the stress that fades out grows with the permeability, as Darcy's speed does."""
    permeability = 1e-6
    state = ps.StaticSolver(lake_and_dam(permeability)).solve()
    assert 0.3 < speed(state.velocity) / (permeability / VISCOSITY) < 3
