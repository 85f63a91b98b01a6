"""A shell whose mesh was taken under pressure."""

import blood_flow
import firedrake as fd
import numpy as np
import pytest
from flow_meshes import mirrors, quarter_tube

import firedrake_poroshell as ps

THICKNESS, YOUNG = 0.02, 1e6
ENDS = ["inlet", "outlet"]


def ring(mesh, supports=None, **options):
    """A slice of a long tube of radius 1."""
    supports = [*mirrors(), ps.Symmetry(ENDS, (0, 0, 1))] if supports is None else supports
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    return ps.NaghdiShell(surface, THICKNESS, ps.Elastic(YOUNG, 0.3), bcs=supports, **options)


@pytest.mark.parametrize(
    ("shell_type", "stiffening"), [(ps.NaghdiShell, 30), (ps.KoiterShell, 3), (ps.KoiterShell, -0.5)]
)
def test_tension_stiffens_a_tube_against_ovalling(shell_type, stiffening):
    ((ours, theory),) = blood_flow.prestressed_tube(shell_type, stiffening).values()
    assert ours == pytest.approx(theory, rel=0.02)


def test_displacement_counts_from_the_scan_and_stress_from_nothing():
    pressure, scanned = fd.Constant(500.0), fd.Constant(500.0)
    solver = ps.StaticSolver(ring(quarter_tube(1, 0.4, 8, 2), pressure=pressure, prestress=scanned))
    states = [solver.solve()]
    for constant, value in ((pressure, 800), (scanned, 100)):
        constant.assign(value)
        states.append(solver.solve())
    for state, (now, then) in zip(states, [(500, 500), (800, 500), (800, 100)], strict=True):
        laplace = (now - then) * (1 - 0.3**2) / (YOUNG * THICKNESS)
        assert state.probe("displacement", (1, 0, 0.2))[0] == pytest.approx(laplace, rel=5e-3, abs=1e-10)
        assert state.probe("membrane_force", (1, 0, 0.2))[1, 1] == pytest.approx(now, rel=0.01)
        assert state.reaction("y")[1] == pytest.approx(-0.4 * now, rel=0.03)


def test_a_porous_vessel_stays_as_it_was_scanned():
    mesh = quarter_tube(1, 0.4, 8, 2)
    wall = ps.BiotShell(ring(mesh, prestress=500), ps.Pores(0.8, 1e-7, 1e-9, 1e-3), outer=ps.Drained(100))
    model = ps.FluidShell(ps.Stokes(mesh, 1e-3, [ps.Pressure(ENDS, 500), *mirrors()]), wall)
    stepper = ps.TimeStepper(model, 0.01)
    for state in (stepper.state, stepper.run(0.05), ps.StaticSolver(model).solve()):
        # Unstressed, it would swell by 0.02.
        assert np.abs(state.displacement.dat.data_ro).max() < 1e-6
        assert state.probe("pore_pressure", (1, 0, 0.2)) == pytest.approx(300, rel=1e-4)


def porous_ring(mesh, outer, storage=1e-7):
    return ps.BiotShell(ring(mesh, prestress=500), ps.Pores(0.8, storage, 1e-9, 1e-3), outer=outer)


def test_the_prestress_follows_the_data_of_the_pores():
    mesh, outside = quarter_tube(1, 0.4, 8, 2), fd.Constant(100.0)
    fluid = ps.Stokes(mesh, 1e-3, [ps.Pressure(ENDS, 500), *mirrors()])
    solver = ps.StaticSolver(ps.FluidShell(fluid, porous_ring(mesh, ps.Drained(outside))))
    solver.solve()
    outside.assign(400)
    assert np.abs(solver.solve().displacement.dat.data_ro).max() < 1e-6


def test_a_closed_vessel_keeps_its_prestress():
    mesh = quarter_tube(1, 0.4, 8, 2)
    model = ps.FluidShell(ps.Stokes(mesh, 1e-3, [ps.NoSlip(ENDS), *mirrors()]), porous_ring(mesh, ps.Sealed(), 1e-2))
    assert ps.StaticSolver(model).solve().mean_pressure("inlet") == pytest.approx(500, rel=1e-5)


def test_a_checkpoint_refuses_another_prestress(tmp_path):
    mesh = quarter_tube(1, 0.4, 8, 2)
    first, second = (ps.TimeStepper(ring(mesh, pressure=500, prestress=value), 1) for value in (500, 250))
    ps.save_checkpoint(first, tmp_path / "run.h5")
    with pytest.raises(ValueError, match="prestress"):
        ps.load_checkpoint(second, tmp_path / "run.h5")


def test_bad_prestress_and_incompressible_skeletons():
    mesh = quarter_tube(1, 0.4, 8, 2)
    buckling = 3 * YOUNG * THICKNESS**3 / (12 * (1 - 0.3**2))
    with pytest.raises(ValueError, match=r"unstable in 1 mode.*near \((1, 0|0, 1|[-.e\d]+, 1|1, [-.e\d]+),"):
        ps.StaticSolver(ring(mesh, prestress=-1.1 * buckling)).solve()
    with pytest.raises(ValueError, match="must be held, but its supports leave 1 rigid"):
        ps.StaticSolver(ring(mesh, mirrors(), prestress=1)).solve()
    with pytest.raises(ValueError, match="cannot vary in space"):
        ring(mesh, prestress=fd.SpatialCoordinate(mesh)[2])
    rubber, pores = ps.Elastic(1, 0.5), ps.Pores(1, 0, 1, 1)
    with pytest.raises(ValueError, match=r"below 0\.5 in a drained skeleton"):
        ps.BiotShell(ps.NaghdiShell(ps.Midsurface.from_boundary(mesh, "wall"), 0.1, rubber), pores)
    with pytest.raises(ValueError, match=r"below 0\.5 in a drained skeleton"):
        ps.Biot(mesh, rubber, pores)
