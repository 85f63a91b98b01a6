"""What is the split scheme's own. The flows of test_navier_stokes.py and test_fluid_shell.py take it too."""

import firedrake as fd
import numpy as np
import pytest
from tubes import flat_tube

import firedrake_poroshell as ps

OMEGA, MEAN, SWING = 2 * np.pi, 5e-4, 4e-4


def channel(t, *outlets, cells=(8, 8), density=1060):
    bcs = [ps.FlowRate(1, MEAN + SWING * fd.sin(OMEGA * t), "womersley"), ps.NoSlip([3, 4]), *outlets]
    return ps.NavierStokes(fd.RectangleMesh(*cells, 0.01, 0.005), 4e-3, bcs, density=density)


def difference(state, reference, name):
    with state[name].dat.vec_ro as ours, reference[name].dat.vec_ro as theirs:
        return (ours - theirs).norm() / theirs.norm()


def test_with_short_steps_it_has_every_term_of_the_whole_system():
    """A fast eddy on a coarse mesh, which the penalty and the streamline diffusion both hold back."""
    mesh = fd.RectangleMesh(6, 4, 2, 1)
    x, y = fd.SpatialCoordinate(mesh)
    stream = (1 + (x - 1) ** 2 * 4) * fd.sin(np.pi * y) ** 2 * (2 - x)
    fluid = ps.NavierStokes(mesh, 1e-4, [ps.NoSlip([3, 4]), ps.Pressure(1, 0), ps.Resistance(2, 1e-3)], density=3)
    start = ps.TimeStepper(fluid, 1e-4, scheme="bdf2", initial_velocity=(stream.dx(1), -stream.dx(0)))
    before, states = start.run(1e-3), []
    for scheme in ("bdf2", "projection"):
        stepper = ps.TimeStepper(fluid, 1e-4, scheme=scheme)
        stepper.restore(start.memory)
        states.append(stepper.run(0.01))
    for name in ("velocity", "pressure", "wall_shear_stress"):
        assert difference(*states, name) < 0.003 * difference(before, states[0], name), name


@pytest.mark.parallel([1, 3])
def test_the_viscous_forces_are_split_only_where_that_is_exact():
    mesh, t = fd.RectangleMesh(8, 8, 0.01, 0.005), fd.Constant(0.0)
    varying = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(4e-3 + 1e-6 * fd.SpatialCoordinate(mesh)[0])
    for viscosity, is_split in ((4e-3, True), (varying, False)):
        fluid = ps.NavierStokes(mesh, viscosity, [ps.Pressure(1, t), ps.NoSlip([3, 4])], density=1060)
        (stepper := ps.TimeStepper(fluid, 0.01, t, scheme="projection")).step()
        prediction, blocks = stepper._scheme._prediction, stepper._scheme._blocks
        assert (prediction._damping.dilatation is not None) == is_split
        u = np.random.default_rng(mesh.comm.rank).normal(size=2 * len(blocks.masses))
        viscous = prediction.forces(u) - prediction.convection.forces(u) - blocks.momentum(u) / 0.01
        assert viscous == pytest.approx((blocks.damping @ {"velocity": u})["velocity"], rel=0, abs=1e-12)


@pytest.mark.parallel([1, 3])
def test_several_stiff_outlets_share_the_flow_and_lose_none():
    """Their resistances are ten thousand times the channel's own, where a lagged outflow would diverge at once."""
    places = [lambda x, y, i=i: (x > 0.00999) & (abs(y - (i + 0.5) * 0.00125) < 0.00063) for i in range(4)]
    outlets = [ps.Windkessel(where, (i + 1) * 1e8, 1e-10, (i + 1) * 9e8) for i, where in enumerate(places)]
    t = fd.Constant(0.0)
    state = ps.TimeStepper(channel(t, *outlets), 0.01, t, scheme="projection").run(0.25)
    flows = np.array([state.flux(where) for where in places])
    assert flows.sum() == pytest.approx(MEAN + SWING, rel=1e-8)
    t.assign(0)
    whole = ps.TimeStepper(state.model, 0.01, t, scheme="bdf2").run(0.25)
    assert flows == pytest.approx([whole.flux(where) for where in places], rel=1e-3)


def test_a_windkessel_follows_its_impedance_at_second_order():
    errors, t = [], fd.Constant(0.0)
    bcs = [ps.FlowRate(1, MEAN * fd.sin(OMEGA * t) ** 2), ps.Symmetry([3, 4], (0, 1)), ps.Windkessel(2, 2e6, 2e-8, 2e7)]
    duct = ps.Stokes(fd.RectangleMesh(3, 8, 0.01, 0.005), 4e-3, bcs, density=1060)
    turn = 2j * OMEGA
    filled = 2e7 * MEAN / 2 * (1 - np.exp(-1) - ((np.exp(0.4 * turn) - np.exp(-1)) / (1 + 0.4 * turn)).real)
    for steps in (80, 160):
        t.assign(0)
        state = ps.TimeStepper(duct, 0.4 / steps, t, scheme="projection").run(0.4)
        errors.append(state.mean_pressure(2) / (filled + 2e6 * MEAN * np.sin(0.4 * OMEGA) ** 2) - 1)
        # The inlet's pressure also accelerates the plug.
        push = 1060 * 0.01 / 0.005 * MEAN * OMEGA * np.sin(0.8 * OMEGA)
        assert state.mean_pressure(1) - state.mean_pressure(2) == pytest.approx(push, rel=0.01)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("density", [1, 1e-3])
def test_a_light_wall_rings_down_as_it_does_under_bdf2(tmp_path, density):
    mesh, t = ps.read_mesh(flat_tube(tmp_path, 0.6)), fd.Constant(0.0)
    push = 20 * fd.sin(np.pi * fd.min_value(t / 0.1, 1)) ** 2
    fluid = ps.NavierStokes(mesh, 1e-3, [ps.Pressure("inlet", push), ps.Windkessel("outlet", 0.5, 1e-2, 20)], density=1)
    material, bcs = ps.Elastic(1e4, 0.3, density=density), [ps.Clamped("inlet")]
    wall = ps.NaghdiShell(ps.Midsurface.from_boundary(mesh, "wall", smooth=False), 0.05, material, bcs=bcs)
    model, energies = ps.FluidShell(fluid, wall), {"projection": [], "bdf2": []}
    for scheme, row in energies.items():
        t.assign(0)
        ps.TimeStepper(model, 0.01, t, scheme=scheme).run(1, callback=lambda state, row=row: row.append(state.energy))
    assert energies["projection"] == pytest.approx(energies["bdf2"], abs=0.03 * max(energies["bdf2"]))
    assert energies["projection"][-1] < 0.5 * max(energies["projection"])


def test_it_carries_a_solute():
    t, states = fd.Constant(0.0), []
    model = ps.Solute(channel(t, ps.Pressure(2, 0)), 1e-4, bcs=[ps.Concentration(1, 1.0)])
    for scheme in ("projection", "bdf2"):
        t.assign(0)
        states.append(ps.TimeStepper(model, 0.002, t, scheme=scheme).run(0.05))
    assert difference(*states, "concentration") < 1e-3


def test_it_follows_a_change_of_step_and_of_viscosity_with_one_set_up_each():
    viscosity, mesh = fd.Constant(1.0), fd.UnitSquareMesh(4, 4)
    y = fd.SpatialCoordinate(mesh)[1]
    bcs = [ps.Velocity([1, 2], (y * (1 - y), 0)), ps.NoSlip([3, 4])]
    stepper = ps.TimeStepper(ps.NavierStokes(mesh, viscosity, bcs, density=1), 0.02, scheme="projection")
    for end, value, step in ((2, 1, 0.02), (7, 3, 0.02), (8, 3, 0.01)):
        viscosity.assign(value)
        stepper.dt = step
        state = stepper.run(end)
        assert state.mean_pressure(1) - state.mean_pressure(2) == pytest.approx(2 * value, rel=1e-4)
    # The first step has its own matrix, and so does the first of a new length.
    assert stepper.setups == 5


def test_options_reach_each_solver(command_line):
    t = fd.Constant(0.0)
    model = channel(t, ps.Pressure(2, 0), cells=(16, 16))
    counts = [
        ps.TimeStepper(model, 0.01, t, scheme="projection", solver_parameters=options).step().iterations
        for options in ({"ksp_rtol": 1e-2}, {"ksp_rtol": 1e-8}, {"ksp_rtol": 1e-8, "component_pc_type": "jacobi"})
    ]
    assert counts[0] < counts[1] < counts[2]
    command_line("-ksp_max_it 1 -ksp_rtol 1e-12")
    stepper = ps.TimeStepper(model, 0.01, t, scheme="projection")
    with pytest.raises(fd.ConvergenceError, match="the velocity did not converge"):
        stepper.step()
    assert stepper.steps == 0


def test_what_it_cannot_take_is_refused_by_name():
    mesh, t = fd.UnitSquareMesh(2, 2), fd.Constant(0.0)
    solid = ps.Biot(mesh, ps.Elastic(1, 0.3), ps.Pores(1, 1, 1, 1), bcs=[ps.Clamped(1)])
    for model, options, message in (
        (ps.Stokes(mesh, 1, [ps.NoSlip(1)]), None, "needs a fluid that has a density"),
        (solid, None, "a Biot has none"),
        (channel(t, ps.Pressure(2, 0)), {"pc_type": "lu"}, "never solves the whole system"),
    ):
        with pytest.raises(ValueError, match=message):
            ps.TimeStepper(model, 0.1, scheme="projection", solver_parameters=options)
