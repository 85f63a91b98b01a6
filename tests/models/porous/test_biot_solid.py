"""Biot's solid against closed forms."""

import consolidation
import firedrake as fd
import numpy as np
import pytest

import firedrake_poroshell as ps

MATERIAL, SHEAR, LAME = ps.Elastic(young=2.6, poisson=0.3), 1.0, 1.5
PORES = ps.Pores(biot=0.8, storage=0.1, permeability=0.6, viscosity=2.0)


@pytest.mark.parametrize("storage", ["2e-8", "0"])
def test_terzaghi_and_mandel_with_no_oscillation(storage, tmp_path):
    errors = consolidation.main(["--storage", storage, "--picture", str(tmp_path / "profiles.png")])
    assert errors.pop("overshoot") < 1e-4
    assert max(errors.values()) < 0.01


def test_the_two_field_form_is_accurate_but_overshoots():
    errors = consolidation.main(["--formulation", "two_field"])
    assert errors.pop("overshoot") > 0.1
    assert max(errors.values()) < 0.01


@pytest.mark.parametrize("options", [{}, {"formulation": "two_field"}, {"flux_family": "BDM"}])
def test_steady_seepage_from_a_given_flux_to_a_leaky_side(options):
    drainage = {1: ps.Flux(-0.3), 2: ps.Leaky(conductance=0.5, pressure=2.0)}
    model = ps.Biot(fd.RectangleMesh(4, 2, 2, 1), MATERIAL, PORES, [ps.Roller([1, 3, 4])], drainage, **options)
    for preset in ("direct", "iterative"):
        state = ps.StaticSolver(model, solver_parameters=preset).solve()
        mean = 2.0 + 0.3 / 0.5 + 0.3 / (0.6 / 2.0)
        swelling = 2 * 0.8 * mean / (LAME + 2 * SHEAR)
        assert (state.seepage(1), state.flux(2)) == pytest.approx((-0.3, 0.3))
        assert state.probe("darcy_flux", (0.7, 0.2)) == pytest.approx([0.3, 0], abs=1e-7)
        assert state.fluid_content == pytest.approx(2 * 0.1 * mean + 0.8 * swelling)


def test_an_undrained_cube_on_turned_rollers():
    """One roller covers three faces, so it must find their edges and their corner."""
    turn = np.linalg.qr(np.array([[1, 2, 0.5], [-1, 1, 3], [2, 0, 1]]))[0]
    mesh = fd.UnitCubeMesh(2, 2, 2)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ turn.T
    model = ps.Biot(mesh, MATERIAL, PORES, [ps.Roller([1, 3, 5]), ps.Pressure([2, 4, 6], 3.0)])
    strain = -3.0 / (LAME + 2 * SHEAR / 3 + 0.8**2 / 0.1)
    for preset in ("direct", "iterative"):
        state = ps.TimeStepper(model, 1.0, solver_parameters=preset).step()
        assert state.pore_pressure.dat.data_ro == pytest.approx(-0.8 * strain / 0.1)
        assert state.probe("displacement", turn @ [1, 0, 0.3]) == pytest.approx(strain / 3 * turn @ [1, 0, 0.3])
        assert state.probe("stress", turn @ [0.2, 0.6, 0.3]) == pytest.approx(-3 * np.eye(3), abs=1e-7)
        assert state.reaction([1, 3, 5]) == pytest.approx(3 * turn @ [1, 1, 1])


def test_no_pressure_mode_escapes_the_default_element_in_three_dimensions():
    """Undrained, incompressible and held all round, the pores carry a body force: ∇p = f/α."""
    mesh, pores = fd.UnitCubeMesh(3, 3, 3), ps.Pores(biot=0.8, storage=0, permeability=1e-14, viscosity=1)
    model = ps.Biot(mesh, MATERIAL, pores, [ps.Clamped("on_boundary")], body_force=(0.0, 0.0, 0.8))
    pressure = ps.TimeStepper(model, 1.0).step().pore_pressure
    exact = fd.Function(pressure.function_space()).interpolate(fd.SpatialCoordinate(mesh)[2] - 0.5)
    # The cells are 1/3 across, and their mean pressures are 1/12 apart.
    assert abs(pressure.dat.data_ro - exact.dat.data_ro).max() < 1 / 12


def test_rollers_follow_a_curved_boundary():
    """A disc that is sheared round inside a smooth ring turns there, and does not leave it."""
    flat = fd.UnitDiskMesh(3)
    x, y = fd.SpatialCoordinate(flat)
    model = ps.Biot(
        flat, MATERIAL, PORES, [ps.Roller("on_boundary")], body_force=(x * x - y * y) * fd.as_vector([-y, x])
    )
    moved = ps.TimeStepper(model, 1.0).step().probe("displacement", (1, 0))
    assert abs(moved[0]) < 1e-3 * moved[1]


def test_reactions_balance_the_weight():
    model = ps.Biot(fd.RectangleMesh(4, 2, 2, 1), MATERIAL, PORES, [ps.Clamped(1)], ps.Drained(), body_force=(0, -3))
    state = ps.TimeStepper(model, 0.1).step()
    assert state.reaction(1) == pytest.approx([0, 6], abs=1e-10)
    assert state.reaction_moment(1) == pytest.approx([0, 0, 6], abs=1e-10)


def test_free_pieces_swell_each_by_itself():
    mesh = ps.subdomain(fd.RectangleMesh(6, 2, 3, 1), lambda x, y: abs(x - 1.5) > 0.49)
    x = fd.SpatialCoordinate(mesh)[0]
    stepper = ps.TimeStepper(
        ps.Biot(mesh, MATERIAL, PORES, source=fd.conditional(x < 1.5, 1, 0)), 0.5, initial_pressure=2
    )
    capacity = 0.1 + 0.8**2 / (LAME + SHEAR)
    assert stepper.state.fluid_content == pytest.approx(2 * 2 * capacity)
    state = stepper.step()
    for centre, pressure in [(0.5, 2 + 0.5 / capacity), (2.5, 2)]:
        assert state.probe("pore_pressure", (centre, 0.4)) == pytest.approx(pressure)
        expected = 0.8 * pressure / (LAME + SHEAR) / 4
        assert state.probe("displacement", (centre + 0.5, 0.5)) == pytest.approx([expected, 0], abs=1e-10)
    with pytest.raises(ValueError, match="too few supports"):
        ps.TimeStepper(ps.Biot(mesh, MATERIAL, PORES, [ps.Clamped(1)], body_force=(0, -3)), 1).step()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"formulation": "primal"}, "Unknown formulation"),
        ({"formulation": "two_field", "pressure_degree": 0}, "at least 1"),
        ({"flux_family": "N1curl"}, "flux_family"),
        ({"pores": ps.Pores(1, 1, np.eye(3), 1)}, "the mesh has 2 dimensions"),
        ({"pores": ps.Pores(1, 1, 1, 1, normal_permeability=2)}, "belongs to a shell"),
        ({"bcs": [ps.SimplySupported(1)]}, "cannot take a SimplySupported"),
        ({"bcs": [ps.Clamped(1, rotation=(0, 0, 1))]}, "cannot give a rotation"),
        ({"bcs": [ps.Symmetry(1, (0, 1))]}, "do not lie in a plane"),
        ({"drainage": {1: ps.Drained(), "on_boundary": ps.Flux(1)}}, "overlap"),
        ({"body_force": (0, 0, 1)}, "vector of 2 components"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ps.Biot(**{"mesh": fd.UnitSquareMesh(2, 2), "material": MATERIAL, "pores": PORES, **changes})


def test_a_permeability_that_is_negative_along_one_side():
    mesh = fd.UnitSquareMesh(3, 3)
    pores = ps.Pores(1, 0, fd.as_matrix([[1, 0], [0, fd.SpatialCoordinate(mesh)[0] - 0.01]]), 1)
    with pytest.raises(ValueError, match="permeability must be"):
        ps.Biot(mesh, ps.Elastic(1, 0.3), pores)
