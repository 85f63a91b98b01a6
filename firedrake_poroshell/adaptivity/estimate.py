"""An a posteriori estimate of the error in energy, for shells and membranes, with or without contact."""

import firedrake as fd
from pyadjoint import stop_annotating

from ..geometry.entities import scalar_element
from ..models.core.data import Expr
from ..models.shells.membrane import Membrane
from ..models.shells.shell import Shell
from ..solvers.state import State
from ..solvers.taping.taped_state import with_no_gradient

MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10, "ksp_atol": 0.0}


def body_of(state: State) -> Shell | Membrane:
    if not isinstance(state, State):
        raise TypeError(f"This needs the State that a solver returned, but got a {type(state).__name__}.")
    if (body := next((part for part in state.model.walk() if isinstance(part, Shell | Membrane)), None)) is None:
        raise TypeError(
            f"Only the error of a shell or a Membrane is estimated, and a {type(state.model).__name__} has none."
        )
    return body


def estimate_error(state: State) -> fd.Function:
    """Each cell's share of a(e, e), the squared error in the energy norm, as a DG0 `Function` in units of energy.

    The strains are compared with their continuous projections, as Zienkiewicz and Zhu do. Against an obstacle, the
    work of the contact pressure on the gap is added, since the exact solution has none.

    Args:
        state: A solver's result.

    Raises:
        TypeError: If it is not a `State`, or its model has no shell or membrane.
    """
    with stop_annotating():
        shares = _shares_of_error(state)
    return with_no_gradient(state, "estimate_error", shares)


def _shares_of_error(state: State) -> fd.Function:
    body = body_of(state)
    if isinstance(body, Membrane):
        degree = scalar_element(body.spaces["displacement"]).degree()
        slope = fd.Function(fd.VectorFunctionSpace(body.mesh, "DG", degree)).interpolate(fd.grad(state.displacement))
        jump = _unsmooth_part(slope, body.degree)
        density = body.tension * fd.dot(jump, jump)
    else:
        section, degree = body.section, body.element.degree
        if not all(layer.sheet.is_linear for layer in section.layers):
            raise TypeError("The error is estimated in a quadratic energy, which a hyperelastic shell does not have.")
        strain_degree = max(degree - 1, 1)
        stretch, bend = (_unsmooth_part(state[f"{kind}_strain"], strain_degree) for kind in ("membrane", "bending"))
        density = section.work(0, stretch, stretch) + 2 * section.work(1, stretch, bend) + section.work(2, bend, bend)
        if body.shears:
            shear = _unsmooth_part(state.shear_force, strain_degree)
            density += fd.dot(shear, shear) / body.shear_stiffness
    dx = fd.dx(domain=body.mesh, degree=2 * degree + 2)
    if "contact_pressure" in state:
        density += _contact_density(state, dx)
    cells = fd.FunctionSpace(body.mesh, "DG", 0)
    shares = fd.assemble(state.as_it_was(density * fd.TestFunction(cells) * dx))
    return fd.Function(cells, val=shares.dat, name="error_estimate")


def _unsmooth_part(field: fd.Function, degree: int) -> Expr:
    """The field less its L² projection onto continuous polynomials of a degree."""
    space = fd.TensorFunctionSpace(field.function_space().mesh(), "CG", degree, shape=field.ufl_shape)
    smooth, dx = fd.Function(space), fd.dx(degree=2 * degree + 2)
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    options = {"solver_parameters": MASS_SOLVER, "options_prefix": "estimate_"}
    fd.solve(fd.inner(trial, test) * dx == fd.inner(field, test) * dx, smooth, **options)
    return field - smooth


def _contact_density(state: State, dx: fd.Measure) -> Expr:
    """The pressure's work on the gap. Where the face penetrates the obstacle, at least the mean pressure counts."""
    pressure, gap = state.contact_pressure, state.gap
    mean = fd.assemble(pressure * dx) / state.contact_area if state.contact_area else 0.0
    return abs(pressure) * fd.max_value(gap, 0) + fd.max_value(abs(pressure), fd.Constant(mean)) * fd.max_value(-gap, 0)
