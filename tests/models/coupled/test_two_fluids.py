"""A fluid on each face of a shell. The manufactured solution is in `test_manufactured_vessel.py`."""

import firedrake as fd
import numpy as np
import pytest
from filters import LENGTH, OPENINGS, PERMEABILITY, THICKNESS, VISCOSITY, exchanger, jacketed, wall_of
from tubes import largest_difference

import firedrake_poroshell as ps

WALL_POINT = (np.cos(0.3), np.sin(0.3), 1.1)


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    return jacketed(tmp_path_factory.mktemp("fibre"))


@pytest.fixture(scope="module")
def steady(mesh):
    return ps.StaticSolver(exchanger(mesh)).solve()


def test_what_one_fluid_loses_the_other_gains(steady):
    filtration = steady.flux("wall")
    assert -steady.flux(OPENINGS[:2]) == pytest.approx(filtration, rel=1e-8)
    assert steady.flux(OPENINGS[2:]) == pytest.approx(filtration, rel=1e-8)
    assert steady.flux("wall", outer=True) == pytest.approx(-filtration, rel=1e-8)
    area = fd.assemble(1 * fd.dx(domain=steady.model.mesh))
    conductance = PERMEABILITY / (VISCOSITY * THICKNESS)
    assert filtration == pytest.approx(conductance * area * steady.transmembrane_pressure, rel=1e-3)
    assert steady.transmembrane_pressure == pytest.approx((3.0 - 2.0) / 2, rel=0.03)
    assert steady.probe("darcy_flux", (1, 0, 0.5))[0] > 0 > steady.probe("darcy_flux", (1, 0, LENGTH - 0.5))[0]


@pytest.mark.parametrize("is_porous", [True, False])
def test_swapping_the_fluids_changes_nothing(mesh, is_porous):
    first, second = (
        ps.TimeStepper(exchanger(mesh, is_swapped=swap, is_porous=is_porous, young=1e4), 0.01).step()
        for swap in (False, True)
    )
    for here, there, point in [
        ("displacement", "displacement", WALL_POINT),
        ("velocity", "outer_velocity", (0.2, 0.5, 1)),
        ("outer_pressure", "pressure", (1.5, 0.2, 3)),
    ]:
        value = first.probe(here, point)
        assert second.probe(there, point) == pytest.approx(value, abs=1e-7 * np.linalg.norm(value))
    assert second.transmembrane_pressure == pytest.approx(-first.transmembrane_pressure, rel=1e-7)
    assert second.flux("inlet") == pytest.approx(first.flux("inlet"), rel=1e-7)


def test_a_closed_casing_gives_back_what_it_takes(mesh):
    """Its pressure settles at the lumen's mean."""
    state = ps.StaticSolver(exchanger(mesh, is_closed=True)).solve()
    assert abs(state.flux("wall")) < 1e-9 * state.flux("outlet")
    assert state.mean_pressure("casing") == pytest.approx(1.5, rel=0.02)


def test_a_closed_casing_keeps_a_dry_wall_from_swelling(mesh):
    model = exchanger(mesh, is_closed=True, is_porous=False)
    steady, late = ps.StaticSolver(model).solve(), ps.TimeStepper(model, 1.0).run(3.0)
    assert steady.mean_pressure("casing") == pytest.approx(1.5, rel=0.03)
    assert late.mean_pressure("casing") == pytest.approx(steady.mean_pressure("casing"), rel=1e-5)
    assert abs(steady.transmembrane_pressure) < 0.02


VARIANTS = {
    "porous": {},
    "closed": {"is_closed": True},
    "dry": {"is_porous": False},
    "dry, shut": {"is_porous": False, "is_closed": True},
    "inertia": {"density": 1.0},
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow_for("dry", "inertia")
def test_the_iterative_preset(mesh, variant):
    model = exchanger(mesh, **VARIANTS[variant])
    direct, iterative = (ps.TimeStepper(model, 0.01, solver_parameters=p).step() for p in ("direct", "iterative"))
    assert largest_difference(iterative, direct) < 1e-5
    assert iterative.iterations <= 45


@pytest.mark.slow
def test_three_fibres_in_one_casing(tmp_path, steady):
    centres = 1.8 * np.array([[np.cos(angle), np.sin(angle)] for angle in 2 * np.pi * np.arange(3) / 3])
    model = exchanger(jacketed(tmp_path, centres=centres, casing=3.6))
    state = ps.StaticSolver(model, solver_parameters="iterative").solve()
    assert state.iterations <= 45
    assert state.flux("inlet") == pytest.approx(3 * steady.flux("inlet"), rel=0.01)
    assert state.flux(OPENINGS[2:]) == pytest.approx(3 * steady.flux("wall"), rel=0.05)
    assert ps.TimeStepper(model, 0.01, solver_parameters="iterative").step().iterations <= 45


def test_fluids_that_do_not_share_the_wall(mesh, tmp_path):
    lumen = ps.Stokes(ps.subdomain(mesh, "lumen"), VISCOSITY)
    wall = wall_of(lumen.mesh)
    for other, cause in [
        (ps.subdomain(jacketed(tmp_path), "jacket"), "one and the same mesh"),
        (ps.subdomain(mesh, "lumen"), "overlap"),
        (ps.subdomain(mesh, lambda x, y, z: (np.hypot(x, y) > 0.99) & (z < 2.1)), "must touch them all"),
    ]:
        with pytest.raises(ValueError, match=f"share.*{cause}"):
            ps.FluidShell(lumen, wall, outer=ps.Stokes(other, VISCOSITY))
    jacket = ps.Stokes(ps.subdomain(mesh, "jacket"), VISCOSITY)
    with pytest.raises(ValueError, match="outer face meets the fluid"):
        ps.FluidShell(lumen, wall_of(lumen.mesh, outer=ps.Drained()), outer=jacket)


@pytest.mark.slow
def test_each_fluid_has_its_own_outlets(mesh):
    lumen, jacket = ps.subdomain(mesh, "lumen"), ps.subdomain(mesh, "jacket")
    inner = ps.Stokes(lumen, VISCOSITY, [ps.FlowRate("inlet", 1.0), ps.Windkessel("outlet", 1.0, 0.1, 2.0)])
    ports = [ps.FlowRate("jacket_inlet", 2.0), ps.Windkessel("jacket_outlet", 0.5, 0.1, 0.2)]
    outer = ps.Stokes(jacket, VISCOSITY, [*ports, ps.NoSlip("casing")])
    state = ps.StaticSolver(ps.FluidShell(inner, wall_of(lumen), outer=outer)).solve()
    resistances = [state.mean_pressure(where) / state.flux(where) for where in ("outlet", "jacket_outlet")]
    assert resistances == pytest.approx([3.0, 0.7], rel=0.01)
