"""Vessels whose walls have layers, or a membrane on the wetted face."""

import firedrake as fd
import numpy as np
import pytest
from tubes import VISCOSITY, flat_tube, largest_difference, pressures

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import FibreWedge

THICKNESSES, MODULI = np.array([4e-4, 4e-2, 1e-2]), (1e4, 3e4, 2e5)


@pytest.fixture
def mesh(shared_folder):
    return ps.read_mesh(flat_tube(shared_folder, 0.7))


def artery(mesh, bcs, permeabilities=(1e-12, 1e-6, 1e-8), inner=None, density=None, prestress=None):
    materials = [ps.Elastic(young, 0.3, density=density) for young in MODULI]
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    shell = ps.NaghdiShell(surface, THICKNESSES, materials, bcs=[ps.Clamped("on_boundary")], prestress=prestress)
    pores = [ps.Pores(0.8, 1e-5, own, VISCOSITY) for own in permeabilities]
    wall = ps.BiotShell(shell, pores, inner=inner, outer=ps.Drained())
    return ps.FluidShell(ps.Stokes(mesh, VISCOSITY, bcs, density=density), wall)


def test_a_membrane_on_the_wetted_face_resists_in_series_with_the_layers(mesh):
    permeabilities = np.array([1e-12, 1e-10, 1e-11])
    model = artery(mesh, pressures(10, 10), permeabilities, ps.Leaky(2e-8))
    state, area = ps.StaticSolver(model).solve(), fd.assemble(1 * model.wall.dx)
    flux = 10 / (VISCOSITY * (THICKNESSES / permeabilities).sum() + 1 / 2e-8)
    assert (state.seepage("outer"), state.transmembrane_pressure) == pytest.approx((flux * area, 10), rel=1e-5)
    assert state.probe("inner_pore_pressure", (1, 0, 2)) == pytest.approx(10 - flux / 2e-8, rel=1e-5)
    # Laplace's law holds with the whole pressure, in the total stress.
    x, y, z = model.surface.x
    round_it, weight = fd.as_vector([-y, x, 0]) / fd.sqrt(x**2 + y**2), fd.exp(-4 * (z - 2) ** 2)
    pushes = sum(e * state[f"layer_{i + 1}_pore_pressure"] for i, e in enumerate(THICKNESSES))
    hoop = fd.dot(round_it, state.membrane_force * round_it) - 0.8 * (1 - 0.3 / 0.7) * pushes
    assert fd.assemble(hoop * weight * model.wall.dx) / fd.assemble(weight * model.wall.dx) == pytest.approx(
        10, rel=0.02
    )
    with pytest.raises(ValueError, match="other than a membrane"):
        artery(mesh, pressures(10, 10), inner=ps.Leaky(2e-8, pressure=3))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("preset", ["iterative", "uzawa"])
@pytest.mark.slow_for("nprocs=2")
def test_a_contrast_of_a_million_costs_few_iterations(mesh, preset):
    *uniform, layered = (artery(mesh, pressures(10, 0), own) for own in [[1e-12] * 3, [1e-6] * 3, (1e-12, 1e-6, 1e-8)])
    *plain, state = (ps.TimeStepper(model, 0.01, solver_parameters=preset).step() for model in (*uniform, layered))
    assert state.iterations <= max(other.iterations for other in plain) + {"iterative": 4, "uzawa": 11}[preset]
    assert largest_difference(state, ps.TimeStepper(layered, 0.01, solver_parameters="direct").step()) < 1e-5


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("scheme", ["bdf2", "projection"])
def test_a_prestressed_layered_artery_with_a_solute_resumes(mesh, shared_folder, scheme):
    def stepper():
        t = fd.Constant(0.0)
        flow = artery(mesh, pressures(10 + 20 * t, 10), inner=ps.Leaky(1e-6), density=1.0, prestress=10)
        bcs = [ps.Concentration("inlet", 1.0), ps.Skin("inner", 1e-4, 0.9)]
        model = ps.Solute(flow, 0.1, [1e-5, 1e-3, 1e-4], [0.9, 0.1, 0.5], bcs, initial=1.0, partition=[1, 0.5, 2])
        return ps.TimeStepper(model, 0.01, t, scheme=scheme)

    whole, resumed = stepper(), stepper()
    whole.run(0.03)
    ps.save_checkpoint(whole, shared_folder / "layers.h5")
    ps.load_checkpoint(resumed, shared_folder / "layers.h5")
    state, expected = resumed.run(0.06), whole.run(0.06)
    for name in ("displacement", "velocity", "layer_2_pore_pressure", "layer_1_wall_concentration", "von_mises"):
        assert state.mean(name) == pytest.approx(expected.mean(name), abs=1e-6 * np.abs(expected.mean(name)).max())
    assert state.flux(["inlet", "outlet"]) == pytest.approx(-state.flux("wall"), rel=1e-2)


@pytest.mark.slow
def test_a_two_layer_tube_creeps_as_the_solid_does():
    """In plane strain, under a sudden pressure on its sealed inner face. The thickness is 0.02 of the radius."""
    radii, young, permeability = np.array([0.99, 0.996, 1.01]), (3e5, 1e6), (1e-11, 1e-10)
    ring = fd.RectangleMesh(40, 60, 1, 1)
    s, angle = fd.SpatialCoordinate(ring)
    is_inner = fd.Function(fd.FunctionSpace(ring, "DG", 0)).interpolate(fd.conditional(s < 0.3, 1, 0))
    position = (0.99 + 0.02 * s) * fd.as_vector([fd.cos(fd.pi / 2 * angle), fd.sin(fd.pi / 2 * angle)])
    ring = fd.Mesh(fd.Function(fd.VectorFunctionSpace(ring, "CG", 2)).interpolate(position))
    is_inner = fd.Function(fd.FunctionSpace(ring, "DG", 0), val=is_inner.dat)
    young_of, permeability_of = (a * is_inner + b * (1 - is_inner) for a, b in (young, permeability))
    bcs = [ps.Roller(3), ps.Roller(4), ps.Pressure(1, 1.0)]
    solid = ps.Biot(
        ring,
        ps.Elastic(young_of, 0.2),
        ps.Pores(0.9, 1e-7, permeability_of, 1),
        bcs,
        {2: ps.Drained()},
        flux_family="BDM",
    )

    plane = fd.RectangleMesh(8, 1, np.pi / 2, 0.2)
    surface = ps.Midsurface.from_chart(plane, lambda a, z: (fd.cos(a), fd.sin(a), z))
    bcs = [ps.Symmetry(1, (0, 1, 0)), ps.Symmetry(2, (1, 0, 0)), ps.Symmetry([3, 4], (0, 0, 1))]
    shell = ps.NaghdiShell(surface, np.diff(radii), [ps.Elastic(own, 0.2) for own in young], pressure=1.0, bcs=bcs)
    wall = ps.BiotShell(shell, [ps.Pores(0.9, 1e-7, own, 1) for own in permeability], outer=ps.Drained())
    steppers, history = [ps.TimeStepper(model, 1) for model in (solid, wall)], []
    for dt in (0.01, 0.1, 1, 3, 10, 100):
        for stepper in steppers:
            stepper.dt = dt
        history.append(
            [s.step().probe("displacement", at)[0] for s, at in zip(steppers, [(1, 0), (0, 0.1)], strict=True)]
        )
    expected, found = np.transpose(history)
    assert found == pytest.approx(expected, rel=0.02)
    assert expected[-1] > 1.2 * expected[0]


@pytest.mark.slow
def test_two_fluids_meet_a_membrane_on_each_face(shared_folder):
    wedge = FibreWedge(np.linspace(0, 0.01, 5), 1e-3, casing=1.5, size=0.3)
    mesh, mirrors = (
        ps.read_mesh(wedge.write(shared_folder / "wedge.msh")),
        [ps.Symmetry(*p) for p in wedge.planes.items()],
    )
    lumen, jacket = ps.subdomain(mesh, "lumen"), ps.subdomain(mesh, "jacket")
    inner = ps.Stokes(lumen, 1e-3, [*pressures(5e4, 5e4), *mirrors])
    outer = ps.Stokes(
        jacket, 1e-3, [ps.Pressure(["jacket_inlet", "jacket_outlet"], 1e4), ps.NoSlip("casing"), *mirrors]
    )
    surface, supports = ps.Midsurface.from_boundary(lumen, "wall"), [*mirrors, ps.Clamped(["inlet", "outlet"])]
    shell = ps.KoiterShell(surface, [1e-5, 4e-5], ps.Elastic(1e10, 0.3), bcs=supports, degree=3)
    pores = [ps.Pores(0.9, 1e-9, own, 1e-3) for own in (1e-18, 2e-18)]
    wall = ps.BiotShell(shell, pores, ps.Leaky(1e-10), ps.Leaky(2.5e-11))
    state = ps.StaticSolver(ps.FluidShell(inner, wall, outer=outer)).solve()
    flux = 4e4 / (1e10 + 1e10 + 2e10 + 4e10)
    assert wedge.copies * state.flux(["jacket_inlet", "jacket_outlet"]) == pytest.approx(flux * 2e-5 * np.pi, rel=1e-3)
    assert state.transmembrane_pressure == pytest.approx(4e4, rel=1e-4)
    assert state.mean("outer_pore_pressure") == pytest.approx(1e4 + flux * 4e10, rel=1e-4)
