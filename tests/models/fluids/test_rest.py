"""A condition on "rest", against the same model with its facets named."""

import firedrake as fd
import numpy as np
import pytest
from filters import jacketed
from tubes import flat_tube, largest_difference, pressures, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.geometry.groups import catalogue
from firedrake_poroshell.geometry.names import boundary_facets, id_of_facets

pytestmark = pytest.mark.filterwarnings("error:The fluid's boundary has no condition")


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_the_rest_of_a_wall_is_rigid(shared_folder):
    mesh = ps.read_mesh(flat_tube(shared_folder, 0.8, 4))
    wall = boundary_facets(mesh, ["wall"])
    soft = wall & boundary_facets(mesh, [lambda x, y, z: z > 1.5])
    soft, rigid = id_of_facets(mesh, soft), id_of_facets(mesh, wall & ~soft)
    named, state = (
        ps.StaticSolver(vessel(mesh, [ps.NoSlip(where), *pressures(2, 1)], wall=soft)).solve()
        for where in (rigid, "rest")
    )
    assert largest_difference(state, named) < 1e-9
    assert state.force("rest") == pytest.approx(named.force(rigid))
    assert state.seepage("outer") > 0


def test_the_fluid_stays_as_it_was_and_a_term_that_is_added_to_it_is_not_lost(tmp_path):
    mesh = ps.read_mesh(flat_tube(tmp_path, 0.8, 4))
    fluid = ps.Stokes(mesh, 0.035, [*pressures(2, 1), ps.NoSlip("rest")])
    shell = ps.NaghdiShell(ps.Midsurface.from_boundary(mesh, "wall"), 0.05, ps.Elastic(1e4, 0.3))
    model = ps.FluidShell(fluid, shell)
    assert (len(fluid.constraints), len(model.fluid.constraints)) == (1, 0)
    fluid.loads["velocity"] += fluid.test["velocity"][2] * fluid.dx
    with pytest.raises(ValueError, match=r"Add the term to model\.fluid"):
        ps.StaticSolver(model)


@pytest.mark.slow
def test_each_of_two_fluids_has_its_own_rest(tmp_path):
    lumen, jacket = (ps.subdomain(mesh, name) for mesh in [jacketed(tmp_path)] for name in ("lumen", "jacket"))
    shell = ps.NaghdiShell(
        ps.Midsurface.from_boundary(lumen, "wall"), 0.05, ps.Elastic(1e4, 0.3), bcs=[ps.Clamped("on_boundary")]
    )
    wall = ps.BiotShell(shell, ps.Pores(0.8, 1e-5, 1e-6, 0.035))
    inner = ps.Stokes(lumen, 0.035, [ps.Pressure("inlet", 1), ps.Coronary("rest", 1, 0.1, 2, 0.1, 3)])
    bed = ps.Coronary("jacket_outlet", 10, 0.01, 20, 0.02, 30, myocardial_pressure=0.5, distal_pressure=0.1)
    model = ps.FluidShell(inner, wall, outer=ps.Stokes(jacket, 1e-4, [bed, ps.NoSlip("rest")]))
    for state in (ps.StaticSolver(model).solve(), ps.TimeStepper(model, 100.0).run(500)):
        seepage = state.seepage("outer")
        assert state.flux("jacket_outlet") == pytest.approx(seepage) and seepage > 0
        assert state.mean_pressure("jacket_outlet") == pytest.approx(0.1 + 60 * seepage, rel=1e-3)
        assert state.flux("rest") == pytest.approx(state.flux("outlet"))
        assert state.flux("rest", outer=True) == pytest.approx(0, abs=1e-12)


def test_the_rest_of_a_fluid_leaves_out_a_solid():
    mesh = fd.RectangleMesh(2, 4, 1, 2)
    above, below = ps.subdomain(mesh, lambda x, y: y > 1 - 1e-9), ps.subdomain(mesh, lambda x, y: y < 1 + 1e-9)
    solid = ps.Biot(below, ps.Elastic(1e4, 0.3), ps.Pores(0.8, 1e-5, 1e-6, 0.035), [ps.Clamped(3)])
    (condition,) = ps.StokesBiot(ps.Stokes(above, 1, [ps.Pressure("rest", 1)]), solid).fluid.bcs
    assert np.array_equal(boundary_facets(above, [condition.where]), boundary_facets(above, [1, 2, 4]))


def test_a_group_of_that_name_comes_first_and_slips_are_refused():
    mesh = fd.UnitSquareMesh(2, 2)
    with pytest.raises(ValueError, match="Only one condition can be on 'rest'"):
        ps.Stokes(mesh, 1, [ps.NoSlip("rest"), ps.Pressure(["rest", 1], 0)])
    with pytest.raises(ValueError, match=r"Pressure\('rest'\) has no facets"):
        ps.Stokes(mesh, 1, [ps.NoSlip("on_boundary"), ps.Pressure("rest", 0)])
    with pytest.raises(ValueError, match="resistance on 'rest' must be"):
        ps.Stokes(mesh, 1, [ps.NoSlip(1), ps.Resistance("rest", -1)])
    catalogue(mesh, 1).add("rest", 3)
    (held,) = ps.Stokes(mesh, 1, [ps.NoSlip("rest")]).constraints
    assert len(held.nodes) == 5
