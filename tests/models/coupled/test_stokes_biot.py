"""The full-dimensional Stokes–Biot model against manufactured solutions and invariants."""

import firedrake as fd
import fracture_injection
import numpy as np
import pytest
import shell_against_solid
import stokes_biot_convergence as study

import firedrake_poroshell as ps


def test_a_polynomial_solution_is_exact_on_a_turned_mesh():
    """It has slip, shear, a pressure jump and a tensor permeability, so any wrong sign or factor shows."""
    problem = study.Problem(study.slipping(2, polynomial=True), 2, pressure_degree=1, angle=0.4)
    assert max(problem.errors(problem.run()).values()) < 1e-11


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_polynomial_solution_is_exact_in_three_dimensions():
    problem = study.Problem(study.slipping(3, polynomial=True), 2, pressure_degree=1, angle=0.4)
    assert max(problem.errors(problem.run()).values()) < 1e-10


@pytest.mark.parametrize(
    ("solution", "degree"),
    [
        ("published", 0),
        ("slipping", 0),
        pytest.param("published", 1, marks=pytest.mark.slow),
        pytest.param("slipping", 1, marks=pytest.mark.slow),
    ],
)
def test_every_field_converges_at_its_rate(solution, degree):
    _, rates = study.main(["--solution", solution, "--pressure-degree", str(degree), "--cells", "8", "16"])
    for name, (rate,) in rates.items():
        assert rate > degree + 0.97, name


def layers(depth=1.0, comm=fd.COMM_WORLD):
    """A fluid on (0, 1) × (depth, 4), over a solid."""
    mesh = fd.RectangleMesh(3, 16, 1, 4, comm=comm)
    return ps.subdomain(mesh, lambda x, y: y > depth - 1e-9), ps.subdomain(mesh, lambda x, y: y < depth + 1e-9)


def channel(depth, comm, unit=1.0, **options):
    """Flow over a clamped bed whose data vary in space. `unit` is the unit of force."""
    above, below = layers(depth, comm)
    x, y = fd.SpatialCoordinate(below)
    viscosity = fd.Constant(0.3 / unit)
    varying = viscosity * (1 + fd.SpatialCoordinate(above)[0])
    fluid = ps.Stokes(above, varying, [ps.Pressure(1, 2 / unit), ps.Pressure(2, 1 / unit), ps.NoSlip(4)])
    permeability = fd.Function(fd.FunctionSpace(below, "CG", 1)).interpolate(0.01 + x * y)
    pores = ps.Pores(0.8, 0.01 * unit, permeability, viscosity)
    solid = ps.Biot(below, ps.Elastic(20 / unit, 0.3), pores, [ps.Clamped(3)], {3: ps.Drained()})
    model = ps.StokesBiot(fluid, solid, slip=1 + x, pressure_jump=x * fd.Constant(0.5 / unit))
    return ps.TimeStepper(model, 0.1, **options)


def summary(stepper, unit=1.0):
    state = stepper.run(until=0.2)
    pressures = [unit * state.probe(name, (0.4, 0.1)) for name in ("pressure", "pore_pressure", "interface_pressure")]
    return np.hstack([*pressures, state.probe("displacement", (0.4, 4)), state.flux(2), state.seepage(3)])


@pytest.mark.parallel(2)
def test_ranks_agree_even_if_one_has_no_cell_of_a_subdomain():
    for depth, lacking in [(0.5, "solid"), (3.5, "fluid"), (2.0, None)]:
        expected = summary(channel(depth, fd.COMM_SELF))
        for preset in ("direct", "iterative"):
            stepper = channel(depth, fd.COMM_WORLD, solver_parameters=preset)
            if lacking:
                assert 0 in fd.COMM_WORLD.allgather(getattr(stepper.model, lacking).mesh.cell_set.size)
            assert summary(stepper) == pytest.approx(expected, rel=1e-10 if preset == "direct" else 1e-7)

    # Here the ranks meet at the interface, and neither sees across it.
    mesh = fd.UnitSquareMesh(1, 2, distribution_parameters={"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)})
    above, below = ps.subdomain(mesh, lambda x, y: y > 0.4), ps.subdomain(mesh, lambda x, y: y < 0.6)
    with pytest.raises(ValueError, match="no overlap"):
        ps.StokesBiot(ps.Stokes(above, 1), ps.Biot(below, ps.Elastic(1, 0.3), ps.Pores(1, 1, 1, 1)))


def test_the_matrix_is_symmetric_and_units_do_not_matter():
    stepper = channel(1.0, fd.COMM_WORLD)
    assert summary(channel(1.0, fd.COMM_WORLD, unit=1e-9), 1e-9) == pytest.approx(summary(stepper), rel=1e-9)
    assert stepper.ksp.getOperators()[0].isSymmetric(1e-13)


@pytest.mark.parametrize("preset", ["direct", "iterative"])
def test_the_steady_state_is_the_end_of_a_long_run(preset):
    stepper = channel(1.0, fd.COMM_WORLD)
    stepper.dt = 1e3
    late, steady = stepper.run(until=4e3), ps.StaticSolver(stepper.model, solver_parameters=preset).solve()
    for name in stepper.model.spaces:
        expected = late[name].dat.data_ro
        assert steady[name].dat.data_ro == pytest.approx(expected, abs=1e-6 * abs(expected).max())


def test_the_fracture_keeps_all_the_injected_water(tmp_path, command_line):
    # Without a step of refinement, the factorisation's rounding alone loses about 1e-10 of the water.
    command_line("-mat_mumps_icntl_10 -1")
    picture = tmp_path / "fracture.png"
    numbers = fracture_injection.main(["--size", "0.1", "--until", "20", "--picture", str(picture)])
    kept = numbers["stored in the rock"] + numbers["stored in the fracture"] + numbers["drained"]
    assert numbers["injected"] == pytest.approx(10 * 0.1 * 20, rel=1e-12)
    assert kept == pytest.approx(numbers["injected"], rel=1e-12)
    assert numbers["stored in the fracture"] > 1e-7 * kept
    assert numbers["pressure at the inlet"] > numbers["pressure at the tip"] > 1000
    assert picture.stat().st_size > 5000


@pytest.mark.slow
def test_the_gap_between_shell_and_solid_falls_with_the_thickness(tmp_path):
    gaps = shell_against_solid.main(["--picture", str(tmp_path / "tube.png")])
    assert all(gap.max() < thickness for thickness, gap in gaps.items())
    assert gaps[0.1][0] / gaps[0.02][0] == pytest.approx(5, rel=0.1)
    # The two meshes' own errors add a part that does not depend on the thickness, so compare slopes.
    assert (gaps[0.1] - gaps[0.05]) / 0.05 == pytest.approx((gaps[0.05] - gaps[0.02]) / 0.03, rel=0.1)


def test_bad_couplings_are_refused():
    above, below = layers()
    material, pores = ps.Elastic(1, 0.3), ps.Pores(1, 1, 1, 1)
    fluid, solid = ps.Stokes(above, 1), ps.Biot(below, material, pores)
    for other_fluid, other_solid, words in [
        (ps.Stokes(above, 1, [ps.NoSlip("on_boundary")]), solid, "fluid has a condition on 'on_boundary'"),
        (fluid, ps.Biot(below, material, pores, drainage=ps.Drained()), "solid has a condition on 'on_boundary'"),
        (fluid, ps.Biot(below, material, pores, formulation="two_field"), "formulation='mixed'"),
        (ps.Stokes(layers()[0], 1), solid, "one and the same mesh"),
        (ps.Stokes(below, 1), solid, "overlap"),
        (ps.Stokes(ps.subdomain(above.submesh_parent, lambda x, y: y > 2), 1), solid, "share no facet"),
    ]:
        with pytest.raises(ValueError, match=words):
            ps.StokesBiot(other_fluid, other_solid)
    with pytest.raises(ValueError, match="slip must be zero or positive"):
        ps.StokesBiot(fluid, solid, slip=-1)
    with pytest.raises(TypeError, match="needs a Stokes and a Biot"):
        ps.StokesBiot(solid, fluid)
    for scheme in ("splitting", "fixed_stress"):
        with pytest.raises(TypeError, match="for a Biot or a BiotShell alone"):
            ps.TimeStepper(channel(1.0, fd.COMM_WORLD).model, 1, scheme=scheme)
