"""A solute in the fluids on a wall, and through the wall."""

import firedrake as fd
import numpy as np
import pytest
from filters import OPENINGS, THICKNESS, exchanger, extremes, feeds, jacketed, wall_of
from tubes import layered_tube, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import layers, write_fibres

pytestmark = pytest.mark.filterwarnings("ignore:The mesh cannot resolve")
FIELDS = ("concentration", "outer_concentration", "wall_concentration_profile")


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    return jacketed(tmp_path_factory.mktemp("fibre"))


@pytest.fixture(scope="module")
def flow(mesh):
    return ps.StaticSolver(exchanger(mesh)).solve()


def pulsing(mesh, **solute):
    time = fd.Constant(0.0)
    model = exchanger(mesh, 3 + 2 * fd.sin(2 * np.pi * time), young=2e4)
    return ps.Solute(model, 0.1, 0.02, **solute), time


@pytest.mark.parametrize("diffusivity", [0.1, 1e-8])
def test_a_uniform_solute_stays_uniform(flow, diffusivity):
    state = ps.StaticSolver(ps.Solute(flow, diffusivity, diffusivity, bcs=feeds(2.0, 2.0))).solve()
    assert [extremes(state[name]) for name in FIELDS] == [pytest.approx((2, 2), rel=1e-8)] * 3
    assert state.solute_flux("wall") == pytest.approx(2 * flow.flux("wall"), rel=1e-6)


@pytest.mark.parametrize("preset", ["direct", "iterative"])
def test_mass_balances_in_each_region(flow, preset):
    uptake, made = 0.7, 0.01
    model = ps.Solute(flow, {"inner": 0.1, "outer": 0.3}, 0.02, 0.5, feeds(), uptake=uptake, source={"outer": made})
    state = ps.StaticSolver(model, solver_parameters=preset).solve()
    entering, leaving = state.solute_flux("wall"), -state.solute_flux("wall", outer=True)
    volume = fd.assemble(1 * fd.dx(domain=flow.model.outer.mesh))
    assert -state.solute_flux(OPENINGS[:2]) == pytest.approx(entering, rel=1e-9)
    assert entering - leaving == pytest.approx(uptake * state.solute_amount("wall"), rel=1e-3)
    assert entering - leaving == pytest.approx(
        uptake * THICKNESS * fd.assemble(state.wall_concentration * fd.dx), rel=1e-5
    )
    assert state.solute_flux(OPENINGS[2:]) == pytest.approx(leaving + made * volume, rel=1e-9)
    assert state.clearance("inlet", "outlet") == pytest.approx(entering, rel=1e-9)


def test_swapping_the_fluids_changes_nothing(mesh):
    first, second = (
        ps.StaticSolver(ps.Solute(exchanger(mesh, is_swapped=swap), 0.1, 0.02, 0.5, feeds(), osmosis=1.0)).solve()
        for swap in (False, True)
    )
    assert second.clearance("inlet", "outlet") == pytest.approx(first.clearance("inlet", "outlet"), rel=1e-5)
    assert second.flux(OPENINGS[2:]) == pytest.approx(first.flux(OPENINGS[2:]), rel=1e-4)
    assert second.wall_profile((1, 0, 1))[1][::-1] == pytest.approx(first.wall_profile((1, 0, 1))[1], rel=1e-5)


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2"])
def test_a_moving_wall_keeps_a_solute_uniform(mesh, scheme):
    model, time = pulsing(mesh, bcs=feeds(2.0, 2.0), initial=2.0)
    state = ps.TimeStepper(model, 0.01, time, scheme=scheme).run(0.03)
    assert [extremes(state[name]) for name in FIELDS] == [pytest.approx((2, 2), rel=1e-8)] * 3
    assert state.solute_flux("wall") == pytest.approx(2 * state.flux("wall"), rel=1e-6)


def test_a_moving_wall_conserves_mass(mesh):
    model, time = pulsing(mesh, reflection=0.4, bcs=feeds(), initial={"inner": 0.5, "wall": 0.2}, porosity=0.5)
    stepper = ps.TimeStepper(model, 0.05, time)
    for _ in range(3):
        old, new = stepper.state, stepper.step()
        assert new.solute_amount() - old.solute_amount() == pytest.approx(-0.05 * new.solute_flux(OPENINGS), rel=1e-9)
        gained = fd.assemble((new.concentration - old.concentration) * fd.dx)
        assert gained == pytest.approx(-0.05 * new.solute_flux(["inlet", "outlet", "wall"]), rel=1e-8)


def test_the_mean_of_a_period_as_the_frozen_flow(mesh, flow):
    """The model is linear, so the mean of its periodic flow is the steady flow under the mean pressure."""
    time = fd.Constant(0.0)
    stepper = ps.TimeStepper(exchanger(mesh, 3 + 2 * fd.sin(2 * np.pi * time), young=2e4), 0.125, time, period=1.0)
    early = stepper.step()
    with pytest.raises(ValueError, match="No whole period"):
        _ = early.period_mean
    with pytest.warns(UserWarning, match="frozen flow is not steady"):
        ps.StaticSolver(ps.Solute(early, 0.1, 0.02, bcs=feeds())).solve()
    mean = stepper.run(2.25).period_mean
    assert mean.force("wall")[2] == pytest.approx(flow.force("wall")[2], rel=1e-5)
    steady, averaged = (ps.StaticSolver(ps.Solute(state, 0.1, 0.02, 0.9, feeds())).solve() for state in (flow, mean))
    assert averaged.clearance("inlet", "outlet") == pytest.approx(steady.clearance("inlet", "outlet"), rel=1e-5)
    assert averaged.flux("wall") == pytest.approx(flow.flux("wall"), rel=1e-4)


def test_a_long_run_on_a_frozen_flow_reaches_the_steady_state_with_one_matrix(flow):
    model = ps.Solute(flow, 1.0, 0.02, 0.5, feeds())
    stepper = ps.TimeStepper(model, 2.0)
    late, steady = stepper.run(40.0), ps.StaticSolver(model).solve()
    assert late.solute_flux("outlet") == pytest.approx(steady.solute_flux("outlet"), rel=1e-8)
    assert stepper.setups == 1


def test_several_species(flow):
    urea = {"diffusivity": 0.2, "wall_diffusivity": 0.05, "bcs": feeds()}
    albumin = {"diffusivity": 0.05, "reflection": 1.0, "bcs": feeds(3.0)}
    both = ps.StaticSolver(ps.Solute(ps.Solute(flow, **urea, name="urea"), **albumin, name="albumin")).solve()
    alone = ps.StaticSolver(ps.Solute(flow, **urea)).solve()
    assert both.clearance("inlet", "outlet", species="urea") == pytest.approx(alone.clearance("inlet", "outlet"))
    assert abs(both.sieving_coefficient("inlet", species="albumin")) < 1e-8
    assert extremes(both.albumin)[1] > 3.01 and extremes(both.outer_albumin)[1] < 1e-8
    with pytest.raises(ValueError, match="species must be 'urea' or 'albumin'"):
        both.solute_flux("outlet")


def test_files(shared_folder, mesh, flow):
    for carrying, time in (pulsing(mesh, bcs=feeds()), (ps.Solute(flow, 0.1, 0.02, bcs=feeds()), fd.Constant(0.0))):
        steppers = [ps.TimeStepper(carrying, 0.25, time, scheme="bdf2", period=0.5) for _ in range(2)]
        saved = steppers[0].run(0.75)
        ps.save_checkpoint(steppers[0], shared_folder / "run.h5", overwrite=True)
        end = steppers[0].run(1.0)
        ps.load_checkpoint(steppers[1], shared_folder / "run.h5")
        for first, second in ((saved, steppers[1].state), (end, last := steppers[1].run(1.0))):
            assert second.solute_flux(["inlet", "wall"]) == pytest.approx(
                first.solute_flux(["inlet", "wall"]), rel=1e-9
            )
            assert second.solute_amount() == pytest.approx(first.solute_amount(), rel=1e-9)
        assert last.period_mean.solute_amount() == pytest.approx(end.period_mean.solute_amount(), rel=1e-9)
        paths = ps.write_vtk(end, shared_folder, overwrite=True)
        assert sorted(path.stem for path in paths) == ["fluid", "outer_fluid", "wall"]
        for series, name in zip(("fluid", "outer_fluid", "wall"), ("", "outer_", "wall_"), strict=True):
            assert f'Name="{name}concentration"'.encode() in next((shared_folder / series).glob("*.vtu")).read_bytes()


@pytest.mark.parallel([2, 3])
@pytest.mark.slow_for("nprocs=2")
def test_ranks_agree(shared_folder):
    def figures(comm, preset):
        mesh = jacketed(shared_folder, comm, inside=[0.01, 0.03, 0.1])
        model, time = pulsing(mesh, reflection=0.4, bcs=feeds(), initial={"inner": 0.5}, uptake=0.3)
        state = ps.TimeStepper(model, 0.05, time, solver_parameters=preset).run(0.1)
        fluxes = [state.solute_flux(where) for where in ("inlet", "wall", "jacket_outlet")]
        return [*fluxes, state.solute_amount(), state.flux("wall", outer=True), *state.wall_profile((0.6, 0.8, 1))[1]]

    alone = figures(fd.COMM_SELF, "direct")
    assert figures(fd.COMM_WORLD, "direct") == pytest.approx(alone, rel=1e-7)
    assert figures(fd.COMM_WORLD, "iterative") == pytest.approx(alone, rel=1e-5)


def test_counter_current_clearance_in_the_limit_of_a_tight_membrane(tmp_path):
    """The fibre is so long that each stream mixes across its section, yet hardly diffuses along it."""
    length, permeance, blood, dialysate = 2000.0, 1e-3, 10.0, 25.0
    mesh = ps.read_mesh(write_fibres(tmp_path / "long.msh", np.linspace(0, length, 13), around=8, casing=2.0))
    lumen, jacket = ps.subdomain(mesh, "lumen"), ps.subdomain(mesh, "jacket")
    inside = ps.Stokes(lumen, 1e-6, [ps.FlowRate("inlet", blood)])
    outside = ps.Stokes(jacket, 1e-6, [ps.FlowRate("jacket_inlet", dialysate), ps.NoSlip("casing")])
    flow = ps.FluidShell(inside, wall_of(lumen, is_porous=False, young=1e12), outer=outside)
    state = ps.StaticSolver(ps.Solute(flow, 1.0, permeance * THICKNESS, bcs=feeds())).solve()
    decay = np.exp(-permeance * fd.assemble(1 * fd.dx(domain=flow.mesh)) * (1 / blood - 1 / dialysate))
    expected = blood * (1 - decay) / (1 - decay * blood / dialysate)
    assert state.clearance("inlet", "outlet") == pytest.approx(expected, rel=0.01)


def test_osmosis_limits_ultrafiltration(mesh):
    """A dead end fills with solute until its osmotic pressure almost balances the drive. Plain repeats diverge."""
    lumen, drive, conductance, diffusivity, length = (
        ps.subdomain(mesh, "lumen"),
        10.0,
        1e-5 / (0.035 * THICKNESS),
        1.0,
        4,
    )
    fluid = ps.Stokes(lumen, 0.035, [ps.Pressure("inlet", drive), ps.NoSlip("outlet")])
    flow = ps.FluidShell(fluid, wall_of(lumen, outer=ps.Drained()))
    model = ps.Solute(flow, diffusivity, reflection=1.0, bcs=[ps.Concentration("inlet", 1.0)], osmosis=9.0)
    state = ps.StaticSolver(model).solve()
    area = fd.assemble(1 * fd.dx(domain=flow.mesh))
    on_wall = fd.assemble(state.wall_concentration_profile[0] * fd.dx) / area
    assert state.flux("wall") == pytest.approx(
        conductance * area * (state.transmembrane_pressure - 9 * on_wall), rel=1e-3
    )
    # Mixed across the section, the excess obeys c″ = (2 v/(R D)) with v = L_p (1 − 9 c).
    k = length * np.sqrt(9 * conductance * area / length / (diffusivity * fd.assemble(1 * fluid.ds("inlet"))))
    assert state.flux("wall") == pytest.approx(conductance * area * np.tanh(k) / k, rel=0.04)


@pytest.mark.filterwarnings("error:The mesh cannot resolve")
@pytest.mark.parametrize("cells", ["layered", "extruded"])
@pytest.mark.slow_for("extruded")
def test_lipoprotein(tmp_path, cells):
    """In radii. The layered tube is shorter than the reference's, and slower in proportion, which keeps its layer."""
    if cells == "layered":
        length, wall = 4.0, 1
        mesh = ps.read_mesh(layered_tube(tmp_path, 0.4, [*layers(3e-4, 0.1, 1.6)[::-1], 0]))
    else:
        length, wall, stations = 10.0, "wall", 5 - 5 * np.cos(np.linspace(0, np.pi, 21))
        mesh = ps.read_mesh(write_fibres(tmp_path / "tube.msh", stations, inside=layers(4e-4, 0.2)))
    radius, pressure, viscosity, thickness = 0.31, 1e7, 0.035, 0.1
    inlet, outlet = (lambda x, y, z: z < 1e-9), (lambda x, y, z: z > length - 1e-9)
    bcs = [ps.FlowRate(inlet, np.pi * 17 / radius * length / 10), ps.Pressure(outlet, pressure)]
    permeability = 4e-6 / radius * viscosity * thickness / pressure
    flow = vessel(mesh, bcs, wall=wall, thickness=thickness, young=1e11, permeability=permeability)
    model = ps.Solute(flow, 5e-8 / radius**2, 2e-8 / radius * thickness, 0.997, [ps.Concentration(inlet, 1.0)])
    state = ps.StaticSolver(model).solve()
    for share, expected in {0.25: 0.0706, 0.5: 0.0899, 0.75: 0.1034}.items():
        ring = [(np.cos(angle), np.sin(angle), share * length) for angle in np.arange(0, 2 * np.pi, 0.2)]
        excess = np.mean([state.probe("wall_concentration_profile", point)[0] for point in ring]) - 1
        assert excess == pytest.approx(expected, rel=0.03)
    assert extremes(state.concentration)[0] > 0.99


def test_a_mean_whose_pores_are_still_filling_is_warned_of(mesh):
    time = fd.Constant(0.0)
    stepper = ps.TimeStepper(exchanger(mesh, 3 + 2 * time, young=1e9, permeability=1e-9), 0.1, time, period=0.2)
    mean = stepper.run(0.2).period_mean
    with pytest.warns(UserWarning, match="the wall's pores were taking or giving"):
        ps.StaticSolver(ps.Solute(mean, 0.1, 0.02, bcs=feeds())).solve()


def test_a_transport_that_loses_solute_says_so(flow):
    model, sloppy = ps.Solute(flow, 0.1, 0.02, bcs=feeds()), {"pc_type": "jacobi", "ksp_rtol": 1e-2}
    with pytest.warns(UserWarning, match="does not conserve 'concentration'"):
        state = ps.StaticSolver(model, solver_parameters=sloppy).solve()
    assert abs(state.solute_flux(OPENINGS)) > 1e-4 * abs(state.solute_flux("inlet"))
