"""Gradients through `TimeStepper`."""

import firedrake as fd
import pytest
from checkpoint_schedules import MixedCheckpointSchedule, Revolve, SingleMemoryStorageSchedule, StorageType
from taylor import check_gradients
from tubes import flat_tube

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_poroshell.PoroshellWarning")
FACTORISED = {"ksp_type": "preonly", "pc_type": "lu"}
"""Some results are so nearly linear in a control that a Krylov method's error would swamp their remainders."""


def summed(stepper, until, measure):
    terms = [measure(stepper.state)]
    stepper.run(until, callback=lambda state: terms.append(measure(state)))
    return sum(terms)


def channel(c, mesh, t, outlet="windkessel"):
    inflow = c("inflow", 1, mesh) * (1.2 + fd.sin(2 * fd.pi * t))
    values = c("proximal", 1, mesh), c("capacitance", 0.1, mesh), c("distal", 3, mesh)
    if outlet == "coronary":
        outlet = ps.Coronary(
            2, *values, 0.3, c("venous", 0.5, mesh), myocardial_pressure=c("squeeze", 1, mesh) * fd.cos(2 * fd.pi * t)
        )
    else:
        outlet = ps.Windkessel(2, *values, initial_pressure=c("charge", 2, mesh) if outlet == "charged" else None)
    bcs = [ps.FlowRate(1, inflow, "womersley"), outlet, ps.NoSlip([3, 4])]
    return ps.NavierStokes(mesh, c("viscosity", 0.05, mesh), bcs, density=c("density", 1, mesh))


def in_channel(state):
    return state.mean_pressure(1) ** 2 / 100 + state.probe("velocity", (0.6, 0.3))[0]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("scheme", "preset"), [("backward_euler", "direct"), ("bdf2", "direct"), ("bdf2", "iterative")]
)
@pytest.mark.slow_for("nprocs=3", "euler", "iterative")
def test_lagged_convection_from_an_abrupt_start(scheme, preset):
    """Its first steps are repeated, its guess is cut back where the flow turns, and its last step is shorter."""
    mesh = fd.UnitSquareMesh(4, 4)

    def run(c):
        t = fd.Constant(0.0)
        options = {"preset": preset, "ksp_rtol": 1e-11}
        stepper = ps.TimeStepper(channel(c, mesh, t, "charged"), 0.08, t, scheme=scheme, solver_parameters=options)
        return summed(stepper, 0.53, in_channel) + stepper.state.force(3)[0] + stepper.state.energy

    check_gradients(run)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("outlet", ["windkessel", "coronary"])
@pytest.mark.parametrize("start", ["periodic", "given"])
@pytest.mark.slow
def test_the_start_of_a_flow(start, outlet):
    mesh = fd.UnitSquareMesh(4, 4)

    def run(c):
        t, y = fd.Constant(0.0), fd.SpatialCoordinate(mesh)[1]
        initial = {"initial_velocity": fd.as_vector([c("speed", 7, mesh, "CG") * y * (1 - y), 0])}
        initial["solver_parameters"] = FACTORISED
        initial |= {"period": 1} if start == "periodic" else {"initial_pressure": c("pressure", 4, mesh, "CG")}
        return summed(ps.TimeStepper(channel(c, mesh, t, outlet), 0.02, t, scheme="bdf2", **initial), 0.06, in_channel)

    check_gradients(run)


def block(c, mesh, t, storage=None):
    pores = ps.Pores(
        c("biot", 0.8, mesh), storage or c("storage", 1e-3, mesh), c("permeability", 1e-3, mesh, "DG"), 1.0
    )
    bcs = [
        ps.Clamped(3, displacement=(0, 1e-3 * c("lift", 1, mesh) * t * fd.SpatialCoordinate(mesh)[0])),
        ps.Pressure(4, c("load", 2, mesh) * (1 + t)),
    ]
    faces = {1: ps.Flux(c("flux", 1e-3, mesh)), 4: ps.Drained(c("drain", 0.5, mesh))}
    return ps.Biot(mesh, ps.Elastic(c("young", 1e3, mesh), 0.3, density=c("density", 10, mesh)), pores, bcs, faces)


def in_block(state):
    return 1e3 * state.probe("displacement", (0.2, 1))[1] + state.mean("pore_pressure") ** 2


SCHEDULES = {
    "none": lambda: None,
    "revolve": lambda: Revolve(7, 2),
    "mixed": lambda: MixedCheckpointSchedule(7, 3, storage=StorageType.RAM),
    "memory": SingleMemoryStorageSchedule,
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.slow_for("nprocs=3", "mixed", "memory", "none")
def test_a_porous_block_under_a_checkpoint_schedule(schedule):
    mesh = fd.UnitSquareMesh(2, 2)

    def run(c):
        t = fd.Constant(0.0)
        stepper = ps.TimeStepper(block(c, mesh, t), 0.1, t, scheme="bdf2", initial_pressure=c("start", 1, mesh, "CG"))
        total = [0.0]
        stepper.run(0.7, callback=lambda state: total.append(total.pop() + in_block(state)))
        return (
            total[0] + 1e3 * stepper.state.seepage(4) + 1e3 * stepper.state.fluid_content + stepper.state.reaction(3)[1]
        )

    check_gradients(run, schedule=SCHEDULES[schedule]())


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["bdf2", "fixed_stress"])
def test_data_that_change_between_steps(scheme):
    """The pores then hold the fluid that they held under the earlier storage."""
    mesh = fd.UnitSquareMesh(2, 2)

    def run(c):
        t, storage = fd.Constant(0.0), fd.Function(fd.FunctionSpace(mesh, "R", 0))
        storage.assign(c("first storage", 1e-3, mesh))
        settings = ps.FixedStress(1e-12) if scheme == "fixed_stress" else scheme
        model = block(c, mesh, t, 1 * storage + 1e-4)
        stepper = ps.TimeStepper(model, 0.1, t, scheme=settings)
        stepper.run(0.2)
        memory = stepper.memory
        stepper.step()
        stepper.restore(memory)
        storage.assign(c("later storage", 1e-3, mesh))
        stepper.dt = 0.15
        return summed(stepper, 0.5, in_block)

    check_gradients(run)


@pytest.mark.slow
def test_a_term_in_a_rate():
    mesh = fd.UnitSquareMesh(2, 2)

    def run(c):
        sheet = ps.Membrane(mesh, c("tension", 2, mesh), load=c("load", 12, mesh), bcs=[ps.Clamped(1)])
        u, speed, v = (fields["displacement"] for fields in (sheet.solution, sheet.rate, sheet.test))
        sheet.nonlinear["displacement"] += c("damper", 3, mesh) * (1 + u**2 + speed**2) * speed * v * sheet.dx
        return ps.TimeStepper(sheet, 0.1, scheme="bdf2").run(0.3).mean("displacement")

    check_gradients(run)


@pytest.mark.parallel([1, 3])
@pytest.mark.slow
@pytest.mark.parametrize("case", ["prestressed", "periodic", "layered", "projection"])
def test_a_vessel(shared_folder, case):
    mesh = ps.read_mesh(flat_tube(shared_folder, 0.9, 2))
    surface = ps.Midsurface.from_boundary(mesh, "wall")

    def run(c):
        t, wall = fd.Constant(0.0), surface.mesh
        inflow = c("inflow", 0.3, mesh) * (1.2 + fd.sin(2 * fd.pi * t))
        outlet = ps.Windkessel("outlet", c("proximal", 2, mesh), c("capacitance", 0.01, mesh), c("distal", 9, mesh))
        fluid = ps.NavierStokes(mesh, c("viscosity", 0.35, mesh), [ps.FlowRate("inlet", inflow), outlet], density=1.0)
        thickness, material = (
            c("thickness", 0.05, mesh, "CG"),
            ps.Elastic(c("young", 1e4, wall, "DG"), 0.3, density=c("density", 1, wall)),
        )
        pores = ps.Pores(0.8, c("storage", 1e-3, wall), c("permeability", 1e-5, wall), 0.035)
        if case == "layered":
            thickness, material = (
                [thickness, c("outer layer", 0.03, wall)],
                [material, ps.Elastic(c("outer young", 3e4, wall), 0.2, density=1)],
            )
            pores = [pores, ps.Pores(0.9, 1e-3, c("outer permeability", 3e-6, wall), 0.035)]
        shell = ps.NaghdiShell(
            surface, thickness, material, bcs=[ps.Clamped("on_boundary")], prestress=c("prestress", 3, wall)
        )
        model = ps.FluidShell(fluid, ps.BiotShell(shell, pores, outer=ps.Drained()), c("slip", 0.2, wall))
        scheme, exact = "bdf2", FACTORISED
        if case == "projection":
            scheme, exact = case, {f"{solver}ksp_rtol": 1e-9 for solver in ("", "mass_", "rotational_")}
        period = 1 if case == "periodic" else None
        stepper = ps.TimeStepper(model, 0.02, t, scheme=scheme, period=period, solver_parameters=exact)

        def measure(state):
            swelling = state.probe("displacement", (1, 0, 1))[0]
            return 100 * swelling + state.mean_pressure("inlet") + 30 * state.seepage("outer")

        return summed(stepper, 0.08, measure) + stepper.state.transmembrane_pressure

    check_gradients(run)


@pytest.mark.slow
def test_the_means_over_a_period():
    mesh = fd.UnitSquareMesh(4, 4)

    def run(c):
        t = fd.Constant(0.0)
        state = ps.TimeStepper(channel(c, mesh, t), 0.15, t, scheme="bdf2", period=1, solver_parameters=FACTORISED).run(
            1.2
        )
        averages = state.mean("tawss") + state.probe("osi", (0.8, 0)) + state.mean("rrt") / 10
        return averages + state.pressure_ratio(2, 1) + state.period_mean.force(3)[0]

    check_gradients(run)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("case", ["open", "enclosed", "thinning"])
@pytest.mark.slow_for("nprocs=3", "enclosed", "thinning")
def test_the_projection_scheme(case):
    """Its first steps take several passes, which it mixes."""
    mesh = fd.UnitSquareMesh(4, 4)

    def run(c):
        t, viscosity = fd.Constant(0.0), c("viscosity", 0.05, mesh)
        inflow = c("inflow", 1, mesh) * (1.2 + fd.sin(2 * fd.pi * t))
        if case == "enclosed":
            x = fd.SpatialCoordinate(mesh)[0]
            bcs = [ps.Velocity(4, (4 * inflow * x * (1 - x), 0)), ps.NoSlip([1, 2, 3])]
        elif case == "thinning":
            viscosity = ps.CarreauYasuda(c("zero shear", 0.2, mesh), viscosity, 1, 0.5)
            bcs = [
                ps.Pressure(1, inflow),
                ps.Resistance(2, c("resistance", 1, mesh), developed=True),
                ps.NoSlip([3, 4]),
            ]
        else:
            outlet = ps.Windkessel(2, c("proximal", 1, mesh), c("capacitance", 0.1, mesh), c("distal", 3, mesh))
            bcs = [ps.FlowRate(1, inflow, "womersley"), outlet, ps.NoSlip([3, 4])]
        exact = {f"{solver}ksp_rtol": 1e-9 for solver in ("", "mass_", "rotational_")}
        fluid = ps.NavierStokes(mesh, viscosity, bcs, density=1)
        stepper = ps.TimeStepper(fluid, 0.04, t, scheme="projection", solver_parameters=exact)
        total = summed(stepper, 0.2, in_channel) + stepper.state.force(3)[0]
        assert stepper._scheme.passes > stepper.steps + 1
        return total

    check_gradients(run)
