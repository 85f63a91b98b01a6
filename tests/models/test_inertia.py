"""Densities and foundations, against closed forms in which each term changes the answer."""

import firedrake as fd
import numpy as np
import pytest
from tubes import largest_difference, tube_file

import firedrake_poroshell as ps


def test_womersleys_flow_in_a_channel():
    t, viscosity, density, frequency = fd.Constant(0.0), 0.2, 1.5, 2 * np.pi
    mesh = fd.PeriodicUnitSquareMesh(3, 12, direction="x")
    fluid = ps.Stokes(
        mesh, viscosity, [ps.NoSlip("on_boundary")], body_force=(fd.sin(frequency * t), 0), density=density
    )
    state = ps.TimeStepper(fluid, 0.01, t, scheme="bdf2").run(6)
    half = np.sqrt(1j * frequency * density / viscosity) / 2
    mean = (1 - np.tanh(half) / half) / (1j * frequency * density)
    assert fd.assemble(state.velocity[0] * fluid.dx) == pytest.approx(mean.imag, rel=5e-3)


@pytest.mark.parametrize("shell_type", [ps.KoiterShell, pytest.param(ps.NaghdiShell, marks=pytest.mark.slow)])
def test_a_thick_strip_on_a_foundation(shell_type):
    """Its first mode, under a sudden load. Rotary inertia adds 7% to the mass."""
    e, young, density, springs, dashpots, k = 0.3, 100.0, 2.0, 5.0, 0.4, np.pi
    surface = ps.Midsurface.from_mesh(fd.RectangleMesh(8, 1, 1, 0.125))
    bcs = [ps.SimplySupported([1, 2]), ps.Foundation(stiffness=springs, damping=dashpots)]
    material, load = ps.Elastic(young, 0, density=density), (0, 0, 0.01 * fd.sin(k * surface.x[0]))
    shell = shell_type(surface, e, material, load=load, bcs=bcs, shear_factor=1e4)
    mass, stiffness = density * (e + k**2 * e**3 / 12), young * e**3 / 12 * k**4 + springs
    decay = dashpots / (2 * mass)
    frequency = np.sqrt(stiffness / mass - decay**2)
    swing = np.exp(-decay * 0.75) * (np.cos(frequency * 0.75) + decay / frequency * np.sin(frequency * 0.75))
    static = 0.01 / stiffness
    assert ps.StaticSolver(shell).solve().probe("displacement", (0.5, 0.05))[2] == pytest.approx(static, rel=1e-3)
    state = ps.TimeStepper(shell, 0.0025, scheme="bdf2").run(0.75)
    assert state.probe("displacement", (0.5, 0.05))[2] == pytest.approx(static * (1 - swing), rel=3e-3)


def test_a_saturated_column_rings_at_its_undrained_frequency():
    mesh, density, modulus = fd.RectangleMesh(1, 16, 0.1, 1), 2.0, 10 + 0.8**2 / 0.1
    force = (0, 0.01 * fd.sin(fd.pi * fd.SpatialCoordinate(mesh)[1] / 2))
    material, pores = ps.Elastic(10, 0, density=density), ps.Pores(0.8, 0.1, 1e-9, 1)
    model = ps.Biot(mesh, material, pores, [ps.Roller([1, 2, 3])], body_force=force)
    stiffness = modulus * np.pi**2 / 4
    expected = 0.01 / stiffness * (1 - np.cos(np.sqrt(stiffness / density)))
    for preset in ("direct", "iterative"):
        state = ps.TimeStepper(model, 0.005, scheme="bdf2", solver_parameters=preset).run(1)
        assert state.probe("displacement", (0.05, 1))[1] == pytest.approx(expected, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_vessel_conserves_mass_loses_energy_and_restarts(shared_folder):
    mesh, push = ps.read_mesh(tube_file(shared_folder, 0.7, scale=5e-3)), fd.Constant(100.0)
    fluid = ps.Stokes(mesh, 3.5e-3, [ps.Pressure("inlet", push), ps.Pressure("outlet", 0)], density=1060)
    bcs = [ps.Clamped("on_boundary"), ps.Foundation(stiffness=1e5, damping=1e2)]
    shell = ps.NaghdiShell(ps.Midsurface.from_boundary(mesh, "wall"), 5e-4, ps.Elastic(1e6, 0.3, density=1100), bcs=bcs)
    model = ps.StokesBiotShell(fluid, ps.BiotShell(shell, ps.Pores(0.8, 4e-10, 1e-15, 1e-3), outer=ps.Drained()))
    stepper, iterative = (ps.TimeStepper(model, 1e-3, solver_parameters=name) for name in ("direct", "iterative"))
    state = stepper.run(3e-3)
    assert largest_difference(iterative.run(3e-3), state) < 1e-5
    assert state.flux("on_boundary") == pytest.approx(0, abs=1e-9 * abs(state.flux("inlet")))
    assert state.energy > 2 * state.strain_energy
    ps.save_checkpoint(stepper, shared_folder / "state.h5")
    push.assign(0)
    energies = [state.energy, *(stepper.step().energy for _ in range(5))]
    assert (np.diff(energies) < 0).all()
    restarted = ps.TimeStepper(model, 1e-3)
    ps.load_checkpoint(restarted, shared_folder / "state.h5")
    assert largest_difference(restarted.run(8e-3), stepper.state) < 1e-8
