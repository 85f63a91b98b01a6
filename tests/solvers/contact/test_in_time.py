"""Contact in a time stepper: dry and porous shells, and a vessel with its fluid."""

import firedrake as fd
import numpy as np
import pytest
import vessel_on_plate
from contact_shell import hypar, table
from tubes import pressures, tube_file, vessel

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("ignore:The displacement is beyond", "ignore:A step of")
YOUNG, POISSON, BIOT = 2.85e4, 0.4, 0.9
SHEAR, LAME = YOUNG / (2 + 2 * POISSON), YOUNG * POISSON / ((1 + POISSON) * (1 - 2 * POISSON))


def plate(length=1.0, width=1.0, cells=(4, 4), thickness=0.02, comm=fd.COMM_WORLD, **options):
    """Its lower face lies on z = 0."""
    plane = fd.RectangleMesh(*cells, length, width, comm=comm)
    surface = ps.Midsurface.from_chart(plane, lambda x, y: (x, y, thickness / 2 + 0 * x))
    return ps.NaghdiShell(surface, thickness, ps.Elastic(YOUNG, POISSON), **options)


def test_a_dry_shell_follows_its_equilibria():
    time = fd.Constant(0.0)
    shell = hypar(8, load=fd.as_vector([0, 0, -0.25 * (1 + time)]))
    stepper = ps.TimeStepper(shell, 0.05, time, obstacles=ps.Plane((0, 0, -time), (0, 0, 1)), scheme="bdf2")
    states = [stepper.step() for _ in range(4)]
    static = ps.ContactSolver(shell, ps.Plane((0, 0, -0.2), (0, 0, 1)), method="active_set").solve()
    assert states[-1].contact_force == pytest.approx(static.contact_force, rel=1e-6)
    assert states[-1].contact_area == pytest.approx(static.contact_area)
    assert states[-1].reaction("on_boundary") == pytest.approx(static.reaction("on_boundary"), abs=1e-2)
    assert max(state.iterations for state in states[1:]) <= 5


def test_a_porous_shell_is_undrained_at_first_and_drained_in_the_end():
    storage, lame = 1e-6, LAME + BIOT**2 / 1e-6
    shell = hypar(8)
    undrained = ps.Elastic(SHEAR * (3 * lame + 2 * SHEAR) / (lame + SHEAR), lame / (2 * (lame + SHEAR)))
    stiffer = ps.NaghdiShell(shell.surface, 0.8, undrained, load=(0, 0, -0.25), bcs=[ps.Clamped("on_boundary")])
    first, last = (ps.ContactSolver(dry, table()).solve().contact_force for dry in (stiffer, shell))
    assert abs(first / last - 1) > 0.02
    stepper = ps.TimeStepper(
        ps.BiotShell(shell, ps.Pores(BIOT, storage, 1e-5, 1), outer=ps.Drained()), 1e-6, obstacles=table()
    )
    assert stepper.step().contact_force == pytest.approx(first, rel=0.005)
    stepper.dt = 100.0
    assert stepper.run(500.0).contact_force == pytest.approx(last, rel=1e-5)


def test_the_force_on_a_bent_strip_relaxes_as_its_faces_drain():
    """A plane lifts the tip of a cantilever. Each section keeps its curvature, while its pressure diffuses away."""
    thickness, lift, width, storage, across = 0.01, 1e-4, 0.2, 1e-6, 1e-9
    bcs = [ps.Clamped(1), ps.Symmetry([3, 4], (0, 1, 0))]
    pores = ps.Pores(BIOT, storage, 1e-3 * across, 1, normal_permeability=across)
    wall = ps.BiotShell(plate(1, width, (4, 1), thickness, bcs=bcs), pores, ps.Drained(), ps.Drained())
    modulus = LAME + 2 * SHEAR
    coupling, capacity = 2 * SHEAR * BIOT / modulus, storage + BIOT**2 / modulus
    rate, n = 4 * np.pi**2 * across / (capacity * thickness**2), np.arange(1, 50)
    stepper = ps.TimeStepper(wall, 0.01 / rate, obstacles=ps.Plane((0, 0, lift), (0, 0, 1), where=2), scheme="bdf2")
    for time in (0.2, 0.5, 1.0):
        excess = coupling**2 / capacity * np.sum(6 / (n * np.pi) ** 2 * np.exp(-(n**2) * time))
        force = 3 * lift * width * thickness**3 / 12 * (YOUNG / (1 - POISSON**2) + excess)
        assert stepper.run(time / rate).contact_force == pytest.approx(force, rel=0.001)
    assert excess > 0.03 * YOUNG
    assert (stepper.state.iterations, stepper.setups) == (1, 2)


@pytest.mark.parametrize("seals", [False, True])
def test_a_loose_plate_lies_on_a_table_that_may_seal_it(seals):
    weight, pressure, conductance = 1e-3, 2e-4, 1e-3 / 0.02
    wall = ps.BiotShell(plate(load=(0, 0, -weight)), ps.Pores(BIOT, 1e-6, 1e-3, 1), ps.Drained(), ps.Drained(pressure))
    state = ps.TimeStepper(wall, 1.0, obstacles=ps.Plane((0, 0, 0), (0, 0, 1), seals=seals)).run(2.0)
    assert state.contact_force == pytest.approx(weight, rel=1e-6)
    if not seals:
        assert state.seepage("inner") == pytest.approx(conductance * pressure, rel=1e-5)
    else:
        assert abs(state.seepage("inner")) < 1e-8 * conductance * pressure
        assert state.probe("inner_pore_pressure", (0.5, 0.5)) == pytest.approx(pressure, rel=1e-5)


def test_a_falling_plate_lands():
    density, gravity, height = 2.0, 10.0, 0.05
    shell = plate(cells=(2, 2))
    shell = ps.NaghdiShell(
        shell.surface, 0.02, ps.Elastic(YOUNG, POISSON, density=density), load=(0, 0, -0.02 * density * gravity)
    )
    stepper, impulse = ps.TimeStepper(shell, 0.01, obstacles=ps.Plane((0, 0, -height), (0, 0, 1))), 0.0
    assert stepper.step().contact_force == 0
    for _ in range(14):
        impulse += 0.01 * stepper.step().contact_force
    assert stepper.state.probe("displacement", (0.3, 0.6))[2] == pytest.approx(-height, rel=1e-6)
    assert impulse == pytest.approx(0.15 * 0.02 * density * gravity, rel=1e-6)


def swelling(folder, comm=fd.COMM_WORLD, **options):
    time = fd.Constant(0.0)
    model = vessel(ps.read_mesh(tube_file(folder, 0.6, length=3), comm=comm), pressures(100 * time + 1, 100 * time))
    return ps.TimeStepper(model, 0.1, time, obstacles=ps.Plane((0, -1.03, 0), (0, 1, 0)), **options)


@pytest.mark.filterwarnings("ignore:Between its constraints")
def test_a_vessel_balances_its_mass_and_forces(tmp_path):
    stepper = swelling(tmp_path)
    old, new = stepper.run(0.2), stepper.step()
    assert new.contact_force > 0.1 and new.iterations <= 5
    assert max(new.history[-1][name] for name in ("equilibrium", "penetration", "complementarity")) <= 1e-8
    assert abs(new.flux("on_boundary")) < 1e-9 * abs(new.flux("inlet"))
    stored = (new.fluid_content - old.fluid_content) / 0.1
    assert stored == pytest.approx(-new.seepage("inner") - new.seepage("outer"), rel=1e-7)
    pushes = new.force("wall") + new.reaction("on_boundary") + new.contact_reactions[0]
    assert np.abs(pushes).max() < 1e-6 * new.contact_force
    start = swelling(tmp_path, initial_pressure=30.0).state
    assert start.contact_force == pytest.approx(new.contact_force, rel=0.2)


@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:Between its constraints")
def test_ranks_agree_and_a_job_resumes(shared_folder):
    alone = swelling(shared_folder, fd.COMM_SELF, scheme="bdf2").run(0.4)
    ps.Job(first := swelling(shared_folder, scheme="bdf2"), shared_folder / "job", progress=False).run(0.3)
    job = ps.Job(second := swelling(shared_folder, scheme="bdf2"), shared_folder / "job", resume=True, progress=False)
    assert (second.state.contact_force, second.state.contact_area) == pytest.approx(
        (first.state.contact_force, first.state.contact_area)
    )
    job.run(0.4)
    assert second.state.contact_force == pytest.approx(alone.contact_force, rel=1e-6)
    assert second.state.iterations == alone.iterations


def test_a_mesh_that_lets_the_shell_sink_in_is_warned_of():
    with pytest.warns(UserWarning, match="sinks into an obstacle by 0.44"):
        ps.ContactSolver(hypar(16, 0.08), table()).solve()


def test_bad_input():
    shell = plate(bcs=[ps.Clamped(1)])
    wall = ps.BiotShell(shell, ps.Pores(BIOT, 1e-6, 1e-3, 1))
    for make, error, words in [
        (
            lambda: ps.TimeStepper(wall, 1, obstacles=table(), scheme="splitting"),
            ValueError,
            "With obstacles, the scheme",
        ),
        (
            lambda: ps.TimeStepper(shell, 1, obstacles=ps.Plane((0, 0, 0), (0, 0, 1), seals=True)),
            ValueError,
            "cannot seal a dry",
        ),
        (
            lambda: ps.TimeStepper(ps.Stokes(fd.UnitSquareMesh(2, 2), 1), 1, obstacles=table()),
            TypeError,
            "Only a shell",
        ),
        (lambda: ps.ContactSolver(wall, table()), TypeError, "use TimeStepper"),
        (
            lambda: ps.TimeStepper(wall, 1, obstacles=ps.Plane((0, 0, 0.1), (0, 0, 1))).step(),
            ValueError,
            "starts inside",
        ),
    ]:
        with pytest.raises(error, match=words):
            make()


@pytest.mark.slow
def test_the_demo(tmp_path):
    states = vessel_on_plate.main(["--size", "0.45", "--seals", "--picture", str(tmp_path / "plate.png")])
    forces = [state.contact_force for state in states]
    assert (
        forces[0]
        == forces[-1]
        == 0
        < max(forces)
        < vessel_on_plate.PEAK * 2 * vessel_on_plate.RADIUS * vessel_on_plate.LENGTH
    )
    assert (tmp_path / "plate.png").stat().st_size > 10_000


def test_a_checkpoint_follows_a_moving_obstacle_that_seals(tmp_path):
    def stepper():
        time, wall = fd.Constant(0.0), ps.BiotShell(hypar(6), ps.Pores(BIOT, 1e-6, 1e-5, 1), ps.Drained())
        return ps.TimeStepper(wall, 0.1, time, obstacles=ps.Plane((0, 0, -time), (0, 0, 1), seals=True))

    first, second = stepper(), stepper()
    first.run(0.3)
    ps.save_checkpoint(first, tmp_path / "run.h5")
    ps.load_checkpoint(second, tmp_path / "run.h5")
    ends = first.step(), second.step()
    assert ends[1].contact_force == pytest.approx(ends[0].contact_force, rel=1e-9)
    assert ends[1].seepage("inner") == pytest.approx(ends[0].seepage("inner"), rel=1e-7)


def test_a_sealed_shell_keeps_its_fluid_in_long_steps():
    wall = ps.BiotShell(hypar(6), ps.Pores(BIOT, 1e-6, 1e-5, 1))
    long, longer = (ps.TimeStepper(wall, dt, obstacles=table()).run(2 * dt) for dt in (1e7, 1e10))
    level = long.probe("pore_pressure", (0, 0))
    assert level > 0 and longer.probe("pore_pressure", (20, 10)) == pytest.approx(level, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Between its constraints")
def test_an_artery_with_inertia_and_a_solute(tmp_path):
    mesh, time = ps.read_mesh(tube_file(tmp_path, 0.6, scale=3e-3)), fd.Constant(0.0)
    bcs = [ps.FlowRate("inlet", 2e-6 * (1 + fd.sin(2 * np.pi * time))), ps.Windkessel("outlet", 2e8, 3e-10, 2e9)]
    surface, material = ps.Midsurface.from_boundary(mesh, "wall"), ps.Elastic(1e6, 0.45, density=1100)
    shell = ps.NaghdiShell(surface, 3e-4, material, bcs=[ps.Clamped("on_boundary")])
    wall = ps.BiotShell(shell, ps.Pores(0.9, 1e-9, 2e-18, 1e-3), outer=ps.Drained())
    flow = ps.FluidShell(ps.NavierStokes(mesh, 3.5e-3, bcs, density=1060), wall)
    inlet = [ps.Concentration("inlet", 1.0)]
    plane = ps.Plane((0, -3.2e-3, 0), (0, 1, 0))
    state = ps.TimeStepper(ps.Solute(flow, 1e-9, bcs=inlet, initial=1.0), 0.05, time, period=1.0, obstacles=plane).run(
        0.15
    )
    assert state.contact_force > 1e-3 and abs(state.flux("on_boundary")) < 1e-9 * state.flux("outlet")
    assert state.concentration.dat.data_ro == pytest.approx(1, rel=1e-8)
    # With no diffusion in the wall, these filling pores would have no steady state.
    with pytest.warns(UserWarning, match="the wall's pores were taking or giving"):
        dyed = ps.StaticSolver(ps.Solute(state, 1e-9, 1e-10, bcs=inlet, name="dye")).solve()
    assert abs(dyed.solute_flux("on_boundary")) < 1e-8 * dyed.solute_flux("outlet")
    assert dyed.solute_flux("outlet") == pytest.approx(state.flux("outlet"), rel=0.01)


@pytest.mark.parametrize("dt", [0.01, 0.0031])
def test_a_plate_that_is_dropped_flat_stays_down(dt):
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(2, 2), lambda x, y: (x, y, 0.01 + 0 * x))
    falling = ps.NaghdiShell(surface, 0.02, ps.Elastic(YOUNG, POISSON, density=2), load=(0, 0, -0.4))
    stepper, heights = ps.TimeStepper(falling, dt, scheme="bdf2", obstacles=ps.Plane((0, 0, -0.05), (0, 0, 1))), []
    assert stepper.run(28 * 0.0031).probe("displacement", (0.5, 0.5))[2] == pytest.approx(-5 * 0.0868**2, rel=0.03)
    stepper.run(0.11)
    stepper.run(0.18, callback=lambda state: heights.append(state.probe("displacement", (0.5, 0.5))[2]))
    assert heights == pytest.approx([-0.05] * len(heights), rel=1e-3)


@pytest.mark.parametrize("seals", [False, True])
def test_a_seal_stops_a_solute(seals):
    shell = plate(cells=(2, 2), load=(0, 0, -1), bcs=[ps.Foundation(stiffness=1.0)])
    wall = ps.BiotShell(shell, ps.Pores(BIOT, 1e-7, 1e-8, 0.01), inner=ps.Drained(), outer=ps.Drained())
    model = ps.Solute(wall, 1e-3, bcs=[ps.Concentration("outer", 1.0)])
    state = ps.TimeStepper(model, 100.0, obstacles=ps.Plane((0, 0, 0), (0, 0, 1), seals=seals)).run(400.0)
    assert state.solute_seepage("inner") == pytest.approx(0 if seals else 1e-3 / 0.02, abs=1e-6)
    # The covered face itself keeps its given value, and counts for 0.5% of the mean.
    assert state.probe("concentration", (0.5, 0.5)) == pytest.approx(1 if seals else 0.5, rel=0.01 if seals else 1e-4)
