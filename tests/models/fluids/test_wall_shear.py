"""Wall shear stress, forces, and developed inflow, against Poiseuille's and Womersley's solutions."""

import firedrake as fd
import numpy as np
import pytest
from blood_flow import harmonic, womersley_shear
from flow_meshes import mirrors, quarter_tube
from tubes import layered_tube

import firedrake_poroshell as ps


@pytest.mark.parallel([1, 3])
def test_poiseuilles_flow_in_half_of_a_turned_channel():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    mesh = fd.RectangleMesh(4, 3, 2, 1)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ turn.T
    bcs = [ps.FlowRate(1, 2), ps.FlowRate(2, -2), ps.Symmetry(3, turn[:, 1]), ps.NoSlip(4)]
    for solver in ("direct", "iterative"):
        state = ps.StaticSolver(ps.Stokes(mesh, 0.5, bcs), solver_parameters=solver).solve()
        # The shear stress is 3 μ Q / h², and the pressure falls by that per length.
        for x in (0, 0.7, 2):
            assert state.probe("wall_shear_stress", turn @ (x, 1)) == pytest.approx(turn @ (3, 0), rel=1e-6)
        assert (state.mean_pressure(1), state.mean_pressure(2)) == pytest.approx((3, -3), rel=1e-6)
        assert state.force(4) == pytest.approx(turn @ (6, 0), rel=1e-6)
        assert state.force(1) == pytest.approx(turn @ (-3, -1.5), rel=1e-6)


def test_the_force_on_a_box_balances_the_momentum_of_its_fluid():
    mesh = fd.UnitSquareMesh(5, 5)
    fluid = ps.Stokes(mesh, 0.1, [ps.NoSlip([1, 2, 3]), ps.Velocity(4, (1, 0))], density=3, body_force=(0.5, -2))
    state = ps.TimeStepper(fluid, 0.01).step()
    gain = [3 * fd.assemble(component * fd.dx) / 0.01 for component in state.velocity]
    assert sum(state.force(side) for side in (1, 2, 3, 4)) == pytest.approx(np.subtract((0.5, -2), gain), abs=1e-9)


def womersley_errors(mesh, bcs, share, viscosity, angles, scheme, steps=40):
    """Those of the mean and of the swing of the shear stress at points of a tube of radius 1, and their OSI."""
    t, omega, rows = fd.Constant(0.0), 2 * np.pi, {}
    inlet = ps.FlowRate(bcs.pop(0), share * (0.2 + fd.sin(omega * t)), "womersley")
    fluid = ps.NavierStokes(mesh, viscosity, [inlet, *bcs], density=1)
    stepper = ps.TimeStepper(fluid, 1 / steps, t, scheme=scheme, period=1)
    points = [(np.cos(angle), np.sin(angle), z) for angle in angles for z in (0.2, 1.1, 1.9)]

    def record(state):
        rows[state.time] = [state.probe("wall_shear_stress", point)[2] for point in points]

    stepper.run(2)
    state = stepper.run(3, callback=record)
    shear, mean, swing = np.array(list(rows.values())), 0.8 * viscosity / np.pi, womersley_shear(1, viscosity, 1, omega)
    exact = mean + abs(swing) * np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False))
    ratios = [shear.mean(axis=0) / mean, harmonic(list(rows), shear, omega) / (-1j * swing)]
    for name, value in (("tawss", np.abs(exact).mean()), ("osi", (1 - mean / np.abs(exact).mean()) / 2)):
        ratios.append([state.probe(name, point) / value for point in points])
    return np.abs(np.subtract(ratios, 1)).max(axis=1)


@pytest.mark.parametrize("scheme", ["bdf2", "projection"])
def test_womersleys_flow_on_flat_cells(scheme):
    bcs = ["inlet", ps.NoSlip("wall"), ps.Pressure("outlet", 0), *mirrors()]
    assert womersley_errors(quarter_tube(1, 4, 5, 8, 0.6), bcs, 1 / 4, 0.1, (0, 0.4, 0.9), scheme).max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["bdf2", "projection"])
def test_womersleys_flow_on_an_unstructured_mesh_with_prism_layers(tmp_path, scheme):
    mesh = ps.read_mesh(layered_tube(tmp_path, 0.25, (0.14, 0.07, 0.025, 0)))
    wall, ends = ps.find_caps(mesh)
    inlet, outlet = sorted(ends, key=lambda end: fd.assemble(fd.SpatialCoordinate(mesh)[2] * fd.ds(end)))
    bcs = [inlet, ps.NoSlip(wall), ps.Pressure(outlet, 0)]
    # Thin cells resolve the splitting's own boundary layer, which at 40 steps adds 3% to the swing.
    assert womersley_errors(mesh, bcs, 1, 0.1, np.arange(7), scheme, 40 if scheme == "bdf2" else 80).max() < 0.03


def test_womersleys_inflow_on_a_rectangle():
    mesh, t, omega, rows = fd.BoxMesh(12, 6, 1, 2, 1, 0.2), fd.Constant(0.0), 2 * np.pi, {}
    bcs = [ps.FlowRate(5, lambda t: np.sin(omega * t), "womersley"), ps.NoSlip([1, 2, 3, 4]), ps.Pressure(6, 0)]
    stepper = ps.TimeStepper(ps.Stokes(mesh, 0.3, bcs, density=2), 1 / 60, t, scheme="bdf2")
    points = np.array([[1, 0.5], [0.25, 0.5], [1, 0.1], [0.2, 0.2]])

    def record(state):
        rows[state.time] = [state.probe("velocity", (*point, 0))[2] for point in points]

    stepper.run(1)
    stepper.run(2, callback=record)
    # The double sine series of the section's equation.
    m, n = np.pi * np.array(np.meshgrid(np.arange(1, 400, 2), np.arange(1, 400, 2)))
    amplitudes = 1 / (m * n * (2j * omega + 0.3 * (m**2 / 4 + n**2)))
    exact = [(amplitudes * np.sin(m * x / 2) * np.sin(n * y)).sum() for x, y in points] / (8 * amplitudes / m / n).sum()
    assert harmonic(list(rows), np.array(list(rows.values())), omega) == pytest.approx(-1j * exact, rel=0.015)
