"""Terms with inertia, without symmetry, or in the solution, as a user adds them, against closed forms."""

import firedrake as fd
import numpy as np
import pytest
from block_methods import METHODS, command_line
from scipy.optimize import brentq

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("error:PETSc did not use", "error:The system is singular")
SUCTION, VISCOSITY = 3.0, 0.5


def convection(fluid, wind, velocity):
    return fd.dot(fd.grad(velocity) * wind, fluid.test["velocity"]) * fluid.dx


def sucked_channel(kind):
    """Couette flow between porous plates, through which the fluid crosses at a uniform speed."""
    mesh = fd.UnitSquareMesh(3, 16)
    rate, y = SUCTION / VISCOSITY, fd.SpatialCoordinate(mesh)[1]
    exact = fd.as_vector([(fd.exp(rate * y) - 1) / (np.exp(rate) - 1), SUCTION])
    fluid = ps.Stokes(mesh, VISCOSITY, [ps.Velocity("on_boundary", exact)])
    if kind == "nonlinear":
        fluid.nonlinear["velocity"] += convection(fluid, fluid.solution["velocity"], fluid.solution["velocity"])
    else:
        getattr(fluid, kind)["velocity", "velocity"] += convection(fluid, exact, fluid.trial["velocity"])
    return fluid, exact


@pytest.mark.parametrize("kind", ["asymmetric", "damping", "nonlinear"])
def test_convection_under_every_solver(kind):
    fluid, exact = sucked_channel(kind)
    # Only a true Newton's method is this quick.
    solver = ps.StaticSolver(fluid, solver_parameters={"snes_max_it": 6} if kind == "nonlinear" else None)
    state = solver.solve()
    assert solver.ksp.pc.getType() == "lu"
    assert fd.errornorm(exact, state.velocity) < 2e-4
    others = [ps.StaticSolver(fluid, solver_parameters="iterative").solve(), ps.TimeStepper(fluid, 1).run(2)]
    for options in (METHODS["Uzawa"], METHODS["Schur"]):
        with command_line(options):
            others.append(ps.StaticSolver(fluid).solve())
    for other in others:
        assert fd.errornorm(state.velocity, other.velocity) < 1e-6


@pytest.mark.parallel(2)
def test_newtons_method_on_two_ranks():
    fluid, exact = sucked_channel("nonlinear")
    assert fd.errornorm(exact, ps.StaticSolver(fluid).solve().velocity) < 2e-4
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_MAX_IT after 1 steps of Newton"):
        ps.StaticSolver(fluid, solver_parameters={"snes_max_it": 1}).solve()


def bar(force):
    """A sheet of unit size and unit stiffness, pulled along x."""
    bcs = [ps.Clamped(1), ps.EdgeLoad(2, force=(force, 0, 0))]
    surface = ps.Midsurface.from_mesh(fd.RectangleMesh(4, 1, 1, 1))
    return ps.NaghdiShell(surface, 0.1, ps.Elastic(10, 0), bcs=bcs, degree=2)


def test_a_material_that_stiffens():
    """Its strain is a reconstructed field, which the solvers eliminate."""
    shell = bar(0.05)
    strain, virtual = (shell.element.membrane_strain(f)["membrane_rosette"][0, 0] for f in (shell.solution, shell.test))
    shell.nonlinear["membrane_rosette"] += 1e3 * strain**3 * virtual * shell.dx
    stretch = brentq(lambda s: s + 1e3 * s**3 - 0.05, 0, 1)
    for state in (ps.StaticSolver(shell).solve(), ps.TimeStepper(shell, 0.01, scheme="bdf2").run(0.03)):
        assert state.probe("displacement", (1, 0.5))[0] == pytest.approx(stretch, rel=1e-8)
        assert state.reaction(1) == pytest.approx([-0.05, 0, 0], abs=1e-9)
    forms = ps.mixed_forms(shell)
    solution = fd.Function(forms.space)
    residual = fd.action(forms.stiffness, solution) + forms.nonlinear(solution) - forms.load
    fd.solve(residual == 0, solution, bcs=forms.bcs, solver_parameters={"mat_mumps_icntl_14": 400})
    assert solution.subfunctions[0].dat.data_ro[:, 0].max() == pytest.approx(stretch, rel=1e-7)


def test_a_term_in_one_direction_has_no_transpose():
    """The pore pressure pushes the skeleton twice as hard as Biot's law says, but feels it no more than before."""
    pores, bcs = ps.Pores(0.5, 1e-2, 1, 1), [ps.Roller([1, 2, 3]), ps.Pressure(4, 0.1)]
    model = ps.Biot(fd.UnitSquareMesh(2, 2), ps.Elastic(10, 0), pores, bcs)
    push = -0.5 * model.trial["pore_pressure"] * fd.div(model.test["displacement"]) * model.dx
    model.asymmetric["displacement", "pore_pressure"] += push
    # A spring on the strain acts on the displacement, not on its rate.
    spring = 5 * fd.div(model.trial["displacement"]) * fd.div(model.test["displacement"]) * model.dx
    model.asymmetric["displacement", "displacement"] += spring
    strain = -0.1 / (10 + 5 + 2 * 0.5**2 / 1e-2)
    state = ps.TimeStepper(model, 0.3).run(0.6)
    assert state.probe("displacement", (0.5, 1))[1] == pytest.approx(strain, rel=1e-9)
    assert state.probe("pore_pressure", (0.4, 0.3)) == pytest.approx(-0.5 * strain / 1e-2, rel=1e-9)
    with pytest.raises(ValueError, match="sealed part whose wall has asymmetric"):
        ps.StaticSolver(model).solve()
    with pytest.raises(ValueError, match="no place for the model's asymmetric"):
        ps.TimeStepper(model, 0.3, scheme="splitting")


def oscillator():
    """A free sheet on springs, at rest until a uniform load of sin(t) meets it. Its frequency is 2."""
    t, surface = fd.Constant(0.0), ps.Midsurface.from_mesh(fd.RectangleMesh(4, 1, 1, 1))
    shell = ps.NaghdiShell(surface, 0.1, ps.Elastic(10, 0), load=(0, 0, 0.03 * fd.sin(t)), degree=2)
    product = fd.dot(shell.trial["displacement"], shell.test["displacement"]) * shell.dx
    shell.inertia["displacement", "displacement"] += fd.Constant(1.0) * product
    shell.stiffness["displacement", "displacement"] += fd.Constant(4.0) * product
    return shell, t


@pytest.mark.parametrize(("scheme", "order"), [("backward_euler", 1), ("bdf2", 2)])
def test_inertia_in_a_shell(scheme, order, tmp_path):
    shell, t = oscillator()
    place, speed = 0.01 * (np.sin(2) - np.sin(4) / 2), 0.01 * (np.cos(2) - np.cos(4))
    errors = []
    for dt in (0.02, 0.01):
        stepper = ps.TimeStepper(shell, dt, t.assign(0), scheme=scheme)
        stepper.run(1)
        ps.save_checkpoint(stepper, tmp_path / f"{dt}.h5")
        state = stepper.run(2)
        errors.append(abs(state.probe("displacement", (0.3, 0.6))[2] - place))
    assert stepper.ksp.pc.getType() == "cholesky"
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)
    assert state.energy - state.strain_energy == pytest.approx(speed**2 / 2, rel=0.2 if order == 1 else 0.01)
    restarted = ps.TimeStepper(shell, dt, t.assign(0), scheme=scheme)
    ps.load_checkpoint(restarted, tmp_path / f"{dt}.h5")
    assert restarted.run(2).energy == pytest.approx(state.energy, rel=1e-9)


def test_a_support_carries_the_inertia_of_what_it_moves():
    t, surface = fd.Constant(0.0), ps.Midsurface.from_mesh(fd.RectangleMesh(4, 1, 1, 1))
    bcs = [ps.Clamped(1, displacement=(0.01 * t**2, 0, 0))]
    shell = ps.NaghdiShell(surface, 0.1, ps.Elastic(1e7, 0), bcs=bcs, degree=2)
    product = fd.dot(shell.trial["displacement"], shell.test["displacement"]) * shell.dx
    shell.inertia["displacement", "displacement"] += fd.Constant(3.0) * product
    assert ps.TimeStepper(shell, 0.1, t).run(0.6).reaction(1) == pytest.approx([3 * 0.02, 0, 0], abs=1e-7)


def test_inertia_in_a_fluid():
    """The start of Poiseuille flow, by Fourier's series."""
    mesh, force = fd.PeriodicUnitSquareMesh(3, 12, direction="x"), (1, 0)
    fluid = ps.Stokes(mesh, VISCOSITY, [ps.NoSlip("on_boundary")], body_force=force)
    fluid.inertia["velocity", "velocity"] += 2 * fd.dot(fluid.trial["velocity"], fluid.test["velocity"]) * fluid.dx
    waves = np.pi * np.arange(1, 40, 2)
    mean = (8 / VISCOSITY / waves**4 * (1 - np.exp(-VISCOSITY / 2 * waves**2 * 0.3))).sum()
    state = ps.TimeStepper(fluid, 0.005, scheme="bdf2").run(0.3)
    assert fd.assemble(state.velocity[0] * fluid.dx) == pytest.approx(mean, rel=1e-3)


def test_terms_in_the_wrong_place_are_refused():
    shell = bar(0.05)
    spring = shell.solution["displacement"][0] ** 3 * shell.test["displacement"][0] * shell.dx
    shell.nonlinear["displacement"] += spring
    with pytest.raises(ValueError, match="can have no nonlinear terms"):
        ps.ContactSolver(shell, ps.Plane((0, 0, -1), (0, 0, 1)))
    shell.loads["displacement"] += spring
    with pytest.raises(ValueError, match=r"Put it in model\.nonlinear"):
        ps.StaticSolver(shell)
    model = ps.Biot(fd.UnitSquareMesh(2, 2), ps.Elastic(10, 0), ps.Pores(0.5, 1e-2, 1, 1), [ps.Clamped(1)])
    model.nonlinear["pore_pressure"] += model.solution["displacement"][0] ** 2 * model.test["pore_pressure"] * model.dx
    with pytest.raises(ValueError, match="flow depends on the displacement"):
        ps.StaticSolver(model)
