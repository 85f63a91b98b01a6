"""Every model's residual against its Jacobian, that Jacobian's transpose, and its gradient in the data.

All the data of a model depend on one Constant, each in its own way, so that a term needs only one further kernel.
"""

import itertools
import math

import firedrake as fd
import numpy as np
import pytest
from filters import jacketed
from tubes import flat_tube

import firedrake_poroshell as ps
from firedrake_poroshell.adjoint.works import Gradient, Work
from firedrake_poroshell.algebra.blocks import dot, norm, only, weighted_sum, zeros
from firedrake_poroshell.algebra.constraints import FieldConstraints
from firedrake_poroshell.algebra.residual import Residual, Step
from firedrake_poroshell.algebra.scaling import ScaledSystem
from firedrake_poroshell.models.contact.constrained_body import Contact
from firedrake_poroshell.solvers.prestress import Prestress
from firedrake_poroshell.solvers.taping.reverse import Reverse
from firedrake_poroshell.solvers.taping.starting import through_prestress

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_poroshell.PoroshellWarning")
STEP, SIZES = 0.05, 1e-2 / 2 ** np.arange(3)


class Data:
    """Called, it gives a value that depends on `control`. `field` gives one that depends on a Function too."""

    def __init__(self):
        self.control, self._count, self.function = fd.Constant(0.0), itertools.count(1), None

    def __call__(self, value):
        return fd.Constant(value) * fd.exp(fd.Constant(math.sin(next(self._count))) * self.control)

    def field(self, value, mesh):
        self.function = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh)[0] / 9)
        return self(value) * fd.exp(self.function)

    def pores(self, permeability=1e-3):
        return ps.Pores(self(0.8), self(1e-3), permeability * self(1), self(0.035))

    def elastic(self):
        return ps.Elastic(self(1e4), self(0.3), density=self(1))


def vessel(d, folder, is_porous=True):
    mesh = ps.read_mesh(flat_tube(folder, 0.9, 2))
    bcs = [
        ps.FlowRate("inlet", d(0.3), "womersley"),
        ps.Windkessel("outlet", d(1), d(0.01), d(3), distal_pressure=d(2)),
    ]
    fluid = ps.NavierStokes(mesh, ps.CarreauYasuda(d(0.1), d(0.035), d(1), d(0.5)), bcs, density=d(1))
    bcs = [ps.Clamped("on_boundary"), ps.PointForce((1, 0, 1), d((1, 2, 3)))]
    # The thickness is a Function of the volume, so it reaches the wall by a trace.
    shell = ps.NaghdiShell(
        ps.Midsurface.from_boundary(mesh, "wall"), d.field(0.05, mesh), d.elastic(), bcs=bcs, prestress=d(9)
    )
    return ps.FluidShell(fluid, ps.BiotShell(shell, d.pores(), outer=ps.Flux(d(0.01))) if is_porous else shell, d(1))


def shell(d, _, kind=ps.NaghdiShell, **options):
    surface = ps.Midsurface.from_chart(plane := fd.UnitSquareMesh(2, 2), lambda x, y: (x, y, x * y / 4))
    bcs = [ps.Clamped(1, displacement=d((0.1, 0, 0))), ps.EdgeLoad(2, moment=d((0, 1, 0))), ps.Foundation(damping=d(2))]
    return kind(surface, d.field(0.1, plane), d.elastic(), pressure=d(3), bcs=bcs, **options)


def layered(d, _):
    surface = ps.Midsurface.from_chart(plane := fd.UnitSquareMesh(2, 2), lambda x, y: (x, y, x * y / 4))
    fibres = ps.Orthotropic((d(3e4), d(1e4)), d(0.2), d(4e3), (d(1), d(2), 0), density=d(2))
    wall = ps.NaghdiShell(surface, [d.field(0.1, plane), d(0.03)], [d.elastic(), fibres], bcs=[ps.Clamped(1)])
    return ps.BiotShell(wall, [d.pores(), d.pores(1e-5)], ps.Leaky(d(1), d(2)), thickness_degree=2, source=d(1))


def damped(d, _):
    membrane = ps.Membrane(mesh := fd.UnitSquareMesh(2, 2), d.field(2, mesh), load=d(1), bcs=[ps.Clamped(1)])
    u, speed, v = (fields["displacement"] for fields in (membrane.solution, membrane.rate, membrane.test))
    membrane.nonlinear["displacement"] += d(30) * (1 + u**2) * speed**3 * v * membrane.dx
    return Contact(membrane, ps.Sphere(d((0.5, 0.5, -1)), d(1)))


def solid(d, _, mesh=None, **options):
    mesh = mesh or fd.UnitSquareMesh(2, 2)
    bcs = [ps.Clamped(3, displacement=d.field(1, mesh) * d((0.1, 0.2))), ps.Pressure(1, d(1))]
    return ps.Biot(
        mesh, d.elastic(), d.pores(), bcs, {1: ps.Flux(d(1)), 2: ps.Leaky(d(1), d(2))}, source=d(1), **options
    )


def channel(d, _, mesh=None):
    mesh = mesh or fd.UnitSquareMesh(2, 2)
    bcs = [ps.Velocity(1, d((1, 0))), ps.Resistance(2, d(2), developed=True), ps.NoSlip(4)]
    return ps.Stokes(mesh, ps.CarreauYasuda(d(1), d(0.1), d(1), d(0.5)), bcs, source=d(1))


def coronary(d, _):
    outlet = ps.Coronary(2, d(1), d(0.1), d(2), d(0.3), d(0.5), myocardial_pressure=d(3), distal_pressure=d(1))
    return ps.Stokes(fd.UnitSquareMesh(2, 2), d(1), [ps.Velocity(1, d((1, 0))), outlet, ps.NoSlip("rest")])


def bed(d, _):
    mesh = fd.RectangleMesh(2, 4, 1, 2)
    above, below = ps.subdomain(mesh, lambda x, y: y > 1 - 1e-9), ps.subdomain(mesh, lambda x, y: y < 1 + 1e-9)
    return ps.StokesBiot(channel(d, _, above), solid(d, _, below), d(1), pressure_jump=d(1))


def exchanger(d, folder):
    lumen, jacket = (ps.subdomain(mesh, name) for mesh in [jacketed(folder)] for name in ("lumen", "jacket"))
    wall = ps.KoiterShell(
        ps.Midsurface.from_boundary(lumen, "wall"), d(0.05), d.elastic(), bcs=[ps.Clamped("on_boundary")]
    )
    outer = ps.NavierStokes(jacket, d(0.02), [ps.NoSlip("casing"), ps.Resistance("jacket_outlet", d(1))], density=d(1))
    return ps.FluidShell(
        ps.Stokes(lumen, d(0.035), [ps.Pressure("inlet", d(1))]), ps.BiotShell(wall, d.pores()), outer=outer
    )


MODELS = {
    "vessel": vessel,
    "damped membrane in contact": damped,
    "solid": solid,
    "thinning channel": channel,
    "coronary bed": coronary,
    "slow dry vessel": lambda d, folder: vessel(d, folder, False),
    "slow Koiter shell": lambda d, _: shell(d, _, ps.KoiterShell, prestress=d(1)),
    "slow thesis element": lambda d, _: shell(d, _, element="khenfer"),
    "slow layers": layered,
    "slow porous shell": lambda d, _: ps.BiotShell(shell(d, _), d.pores(), ps.Drained(d(1)), edges=ps.Flux(d(1))),
    "slow primal shell": lambda d, _: ps.PrimalBiotShell(
        shell(d, _, element="dang"), d.pores(), edges=ps.Drained(d(1))
    ),
    "slow two-field solid": lambda d, _: solid(d, _, formulation="two_field"),
    "slow porous bed": bed,
    "slow two fluids": exchanger,
}


def require_second_order(remainders, change, rounding=1e-9):
    """A linear residual leaves only rounding."""
    assert change > 0
    assert max(remainders) < rounding * change or min(np.log2(np.divide(remainders[:-1], remainders[1:]))) > 1.9


class Trial:
    """A model at a random point, in unknowns that give every block the same weight."""

    def __init__(self, model, length):
        self.model, self.random, self.length = model, np.random.default_rng(model.comm.rank), length
        self.residual = residual = Residual(model, is_in_time=length < math.inf)
        self.prestress = Prestress(residual)
        self.prestress.refresh()
        self.constraints = {
            name: FieldConstraints(space, model.constraints_on(name)) for name, space in model.spaces.items()
        }
        self.scale = ScaledSystem(model.spaces, residual.jacobian(STEP), self.constraints, None).scale
        self.step = (
            Step(length, only(self.vector(), model.displacements), self.vector()) if residual.is_in_time else Step()
        )
        self.w = self.vector()
        model.gathered("begin_step", self.step.earlier, length)
        residual.freeze(self.vector())

    def vector(self, power=1):
        return {name: 0.1 * self.random.normal(size=len(scale)) * scale**power for name, scale in self.scale.items()}

    def forces(self, w):
        """As in the Jacobian, the rows of contact are divided by the step."""
        forces = self.residual(self.step.point(w))
        return forces | weighted_sum((1 / STEP, only(forces, self.model.unilateral * self.residual.is_in_time)))

    def gradients(self, controls, point, weights, holds):
        """Those of weights · F + holds · (the prescribed values)."""
        reverse, gradient, preload = Reverse(self.residual), Gradient(controls), self.model.preload
        with gradient.also({} if preload is None else dict(preload.reference)) as on_reference:
            reverse.terms.add_to(gradient, point, weights)
            reverse.add_held(gradient, self.constraints, holds)
        if preload is not None:
            through_prestress(reverse, gradient, self.prestress, on_reference, {})
        for trace in dict.fromkeys(trace for parameter in self.model.data for trace in parameter.traces):
            if trace.function in gradient.sums:
                Work(trace.work(gradient.sums.pop(trace.function))).add_to(gradient)
        return {c: sum(values for item, values in gradient.sums.items() if item.dat is c.dat) for c in controls}

    def size(self, forces):
        return norm(self.model.comm, *(self.scale[name] * values for name, values in forces.items()))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow_for("slow", "nprocs=3-solid", "nprocs=3-thinning", "nprocs=3-coronary")
def test_taylor_rates_and_the_transpose(name, shared_folder):
    # Longer steps would cross the kink of the backflow term.
    model, sizes = MODELS[name](data := Data(), shared_folder), SIZES / 100
    for length in (math.inf, STEP):
        trial = Trial(model, length)
        trial.residual.linearise(trial.step.point(trial.w))
        jacobian, direction, weights = trial.residual.jacobian(length), trial.vector(), trial.vector()
        here, slope = trial.forces(trial.w), jacobian @ direction
        changes = [trial.forces(weighted_sum((1, trial.w), (h, direction))) for h in sizes]
        remainders = [
            trial.size(weighted_sum((1, there), (-1, here), (-h, slope)))
            for h, there in zip(sizes, changes, strict=True)
        ]
        require_second_order(remainders, trial.size(slope), 1e-13)
        forward, backward = (
            dot(model.comm, weights, slope),
            dot(model.comm, jacobian.transpose_times(weights), direction),
        )
        assert forward == pytest.approx(backward, abs=1e-12 * trial.size(slope) * 0.1)

    point, holds = trial.step.point(trial.w), trial.vector(-1)

    def work():
        trial.prestress.refresh()
        trial.residual.freeze(trial.w)
        held = {name: constraints.prescribed() for name, constraints in trial.constraints.items()}
        return dot(model.comm, weights, trial.residual(point)) + dot(model.comm, holds, held)

    here, controls = work(), [datum for datum in (data.control, data.function) if datum is not None]
    for datum, gradient in trial.gradients(controls, point, weights, holds).items():
        kept, is_field = datum.dat.data_ro.copy(), datum is data.function
        direction = trial.random.normal(size=kept.shape) if is_field else np.ones(1)
        slope, changes = model.comm.allreduce(gradient @ direction) if is_field else gradient @ direction, []
        for h in (*SIZES / 10, 1e-4, -1e-4, 0):
            datum.dat.data[:] = kept + h * direction
            changes.append(work() - here)
        require_second_order(np.abs(changes[:3] - SIZES / 10 * slope), abs(slope))
        assert (changes[3] - changes[4]) / 2e-4 == pytest.approx(slope, rel=1e-6)


@pytest.mark.parallel([1, 3])
@pytest.mark.slow_for("nprocs=3")
def test_those_of_a_solute(shared_folder):
    mesh, diffusivity, reflection = ps.read_mesh(flat_tube(shared_folder, 0.9, 2)), 0.01, 0.5
    surface, bcs = ps.Midsurface.from_boundary(mesh, "wall"), [ps.Pressure("inlet", 1), ps.Pressure("outlet", 0.9)]
    wall = ps.NaghdiShell(surface, 0.05, ps.Elastic(1e4, 0.3), bcs=[ps.Clamped("on_boundary")])
    flow = ps.FluidShell(
        ps.Stokes(mesh, 0.035, bcs), ps.BiotShell(wall, ps.Pores(0.8, 1e-5, 1e-4, 0.035), outer=ps.Drained())
    )
    stepper = ps.TimeStepper(
        model := ps.Solute(flow, diffusivity, 1e-4, reflection, [ps.Concentration("inlet", 1)]), STEP
    )
    stepper.step()
    stepper.step()
    (species,), random = stepper._scheme.transport._species, np.random.default_rng(0)
    rows = only(zeros(model.spaces), [region.name for region in species.regions])
    c, direction, weights = ({name: random.normal(size=len(v)) for name, v in rows.items()} for _ in range(3))

    def size(*terms):
        return norm(model.comm, *weighted_sum(*terms).values())

    slope, here = species.jacobian @ direction, species(c)
    assert size((1, species(weighted_sum((1, c), (1, direction)))), (-1, here), (-1, slope)) < 1e-12 * size((1, slope))
    backward = dot(model.comm, species.jacobian.transpose_times(weights), direction)
    assert dot(model.comm, weights, slope) == pytest.approx(backward, abs=1e-12 * size((1, slope)))
