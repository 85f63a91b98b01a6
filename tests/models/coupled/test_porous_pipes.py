"""Flow along a pipe that loses fluid through its wall, against closed forms."""

import firedrake as fd
import numpy as np
import pytest
from filters import VISCOSITY, wall_of
from numpy.polynomial import Polynomial
from scipy.optimize import fsolve
from tubes import tube_file, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import write_fibres


def test_a_long_fibre_loses_its_pressure_as_lubrication_theory_says(tmp_path):
    length, k, viscosity, thickness, inflow = 16.0, 1.5, 0.035, 0.05, 1e-3
    permeability = k**2 * thickness / (16 * length**2)
    bcs = [ps.FlowRate("inlet", inflow), ps.NoSlip("outlet")]
    mesh = ps.read_mesh(tube_file(tmp_path, 0.6, length))
    state = ps.StaticSolver(vessel(mesh, bcs, thickness=thickness, permeability=permeability, slip=1e3)).solve()
    for share in (0.15, 0.5, 0.85):
        expected = 8 * viscosity * inflow * length / (np.pi * k) * np.cosh(k * (1 - share)) / np.sinh(k)
        assert state.probe("pressure", (0, 0, share * length)) == pytest.approx(expected, rel=0.01)


def similarity_profile(reynolds):
    """The f(r²) whose slope is the axial velocity over its mean. It only serves the conditions at the ends."""
    points = (1 - np.cos(np.linspace(0, np.pi, 10))) / 2

    def residual(coefficients):
        f = Polynomial([0, *coefficients])
        balance = 4 * (points * f.deriv(3)(points) + f.deriv(2)(points))
        balance -= 2 * reynolds * (f * f.deriv(2) - f.deriv() ** 2)(points)
        return [*np.diff(balance), f(1) - 1, f.deriv()(1)]

    return Polynomial([0, *fsolve(residual, [2, -1, *[0] * 9])])


@pytest.mark.slow
@pytest.mark.parametrize(("reynolds", "gradient"), [(-1, 1.718673), (1, 0.190955), (2, -0.980733)])
def test_uniform_suction(tmp_path, reynolds, gradient):
    """The radius, the density and the viscosity are 1, so the suction is the Reynolds number."""
    length, mean = 1.5, 10.0
    mesh, f = ps.read_mesh(tube_file(tmp_path, 0.14, length)), similarity_profile(reynolds)
    x, y, z = fd.SpatialCoordinate(mesh)

    def at_radius(polynomial):
        return (
            sum(fd.Constant(value) * (x * x + y * y) ** power for power, value in enumerate(polynomial.coef) if power)
            + polynomial.coef[0]
        )

    spread, local = reynolds * at_radius(Polynomial(f.coef[1:])), mean - 2 * reynolds * z
    velocity = fd.as_vector([spread * x, spread * y, local * at_radius(f.deriv())])
    pressure = 2 * reynolds * at_radius(f.deriv()) - spread**2 * (x * x + y * y) / 2
    traction = (2 * fd.sym(fd.grad(velocity)) - pressure * fd.Identity(3))[:, 2]
    ends = [fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(item) for item in (velocity, traction)]
    fluid = ps.NavierStokes(mesh, 1.0, density=1.0, bcs=[ps.Velocity("inlet", ends[0]), ps.Traction("outlet", ends[1])])
    shell = ps.NaghdiShell(
        ps.Midsurface.from_boundary(mesh, "wall"), 0.05, ps.Elastic(1e12, 0.3), bcs=[ps.Clamped("on_boundary")]
    )
    wall = ps.BiotShell(shell, ps.Pores(0.8, 1e-9, 1e-6, 1.0), outer=ps.Flux(reynolds))
    state = ps.StaticSolver(ps.FluidShell(fluid, wall, slip=1e3)).solve()
    drop = state.mean_pressure("inlet") - state.mean_pressure("outlet")
    assert drop / (8 * length * (mean - reynolds * length)) == pytest.approx(gradient, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*longer than wide")
def test_long_facets_lose_no_pressure_drop(tmp_path):
    """They are 20 radii long. A constant stress on each would lose nearly half of it."""
    length, inflow, permeability, slip = 200.0, 1e-3, 1e-14, 1e-5
    mesh = ps.read_mesh(write_fibres(tmp_path / "fibre.msh", np.linspace(0, length, 11), around=12))
    fluid = ps.Stokes(mesh, VISCOSITY, [ps.FlowRate("inlet", inflow), ps.Pressure("outlet", 0)])
    model = ps.FluidShell(fluid, wall_of(mesh, permeability=permeability, outer=ps.Drained()), slip=slip)
    # Poiseuille's law with slip, for a circle with the area of the twelve-sided section.
    radius = np.sqrt(3 / np.pi)
    expected = 8 * VISCOSITY * inflow * length / (np.pi * radius**3 * (radius + 4 * np.sqrt(permeability) / slip))
    assert ps.StaticSolver(model).solve().mean_pressure("inlet") == pytest.approx(expected, rel=0.03)
