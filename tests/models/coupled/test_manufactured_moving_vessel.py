"""The manufactured vessel of the fixed domain, with its fluid now in the shape that the wall gives it.

The wall's own sources are the same. The interface's come from the strong conditions on the present surface, by finite
differences on the exact cylinder. The wall moves by up to a quarter of the radius, in one backward Euler step.
"""

import firedrake as fd
import numpy as np
import pytest
import test_manufactured_vessel as fixed
from test_manufactured_vessel import ALONG, DT, LENGTH, SLIP, VISCOSITY, e, normal, projector, sampled, times
from tubes import flat_tube, tube_file

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings(
    "ignore::firedrake_poroshell.LinearRangeWarning", "ignore:The free fluid has a body"
)


@pytest.fixture(autouse=True)
def smaller_displacement(monkeypatch):
    whole = fixed.displacement
    monkeypatch.setattr(fixed, "displacement", lambda X: 0.35 * whole(X))


def area_vector(X, share=1.0):
    """Nanson's formula."""
    gradients = np.eye(3) + share * fixed.surface_gradient(fixed.displacement)(X)
    return np.linalg.det(gradients)[:, None] * times(np.linalg.inv(gradients).swapaxes(1, 2), normal(X))


def present(X):
    return X + fixed.displacement(X)


def friction(X):
    """Per area of the given wall."""
    area, sliding = (
        area_vector(X),
        fixed.velocity(present(X)) - (fixed.displacement(X) - e / 2 * fixed.rotation(X)) / DT,
    )
    size = np.linalg.norm(area, axis=1, keepdims=True)
    return (
        VISCOSITY * SLIP / np.sqrt(ALONG) * (size * sliding - area * (area * sliding).sum(axis=1, keepdims=True) / size)
    )


def wall_traction(X):
    return fixed.pore_pressure(X, -1)[:, None] * area_vector(X) + friction(X)


def leak(X):
    """The wall takes up the volume that it sweeps on its way, which Simpson's rule gives exactly."""
    swept = (area_vector(X, 0) + 4 * area_vector(X, 0.5) + area_vector(X)) / 6 * fixed.displacement(X) / DT
    return (fixed.velocity(present(X)) * area_vector(X) - swept).sum(axis=1) - fixed.normal_flux(X, -1)


def stokes(mesh):
    x, y, z = fd.SpatialCoordinate(mesh)
    u = fd.as_vector([fd.sin(y + z), x * fd.cos(z) + y * y / 2, fd.cos(x) + y * z / 2])
    stress = 2 * VISCOSITY * fd.sym(fd.grad(u)) - (fd.cos(x - z) + y) * fd.Identity(3)
    bcs = [ps.Velocity("inlet", u), ps.Traction("outlet", stress * fd.FacetNormal(mesh))]
    return ps.Stokes(mesh, VISCOSITY, bcs, body_force=-fd.div(stress), source=fd.div(u))


def build(mesh):
    wall = ps.Midsurface.from_boundary(mesh, "wall")

    def on_wall(f):
        return sampled(wall.mesh, f)

    def couple(X):
        return times(projector(X), fixed.shear_force(X) - fixed.divergence(fixed.moment)(X) + e / 2 * friction(X))

    shell = ps.NaghdiShell(
        wall,
        e,
        ps.Elastic(fixed.YOUNG, fixed.POISSON),
        shear_factor=fixed.SHEAR_FACTOR,
        load=on_wall(lambda X: -fixed.divergence(fixed.resultant)(X) - wall_traction(X)),
        couple=on_wall(couple),
        bcs=[ps.Clamped("on_boundary", displacement=on_wall(fixed.displacement), rotation=on_wall(fixed.rotation))],
    )
    porous = ps.BiotShell(
        shell,
        ps.Pores(fixed.BIOT, fixed.STORAGE, ALONG, fixed.PORE_VISCOSITY, normal_permeability=fixed.ACROSS),
        outer=ps.Drained(on_wall(lambda X: fixed.pore_pressure(X, 1))),
        edges=ps.Drained(on_wall(lambda X: fixed.pressure_modes(X)[:, 0])),
        source=on_wall(fixed.pore_source),
    )
    model = ps.FluidShell(stokes(mesh), porous, SLIP, moving=True)
    imbalance = on_wall(lambda X: times(fixed.fluid_stress(present(X)), area_vector(X)) + wall_traction(X))
    model.loads["interface_pressure"] += on_wall(leak) * model.test["interface_pressure"] * model.dx
    model.loads["velocity"] += fd.dot(imbalance, model.test["velocity"]) * model.dx
    return model


def errors(state):
    """Relative errors at the nodes. The fluid's are where its mesh has put them."""
    found, mesh = {}, state.velocity.function_space().mesh()
    for name in (name for name in fixed.EXACT if name in state):
        space, exact = (
            state[name].function_space(),
            fixed.displacement if name == "displacement" else fixed.EXACT[name][0],
        )
        places = fd.SpatialCoordinate(space.mesh()) + (
            state.mesh_displacement if space.mesh() is mesh else 0 * state.displacement
        )
        element = space.ufl_element()
        nodes = fd.Function(fd.VectorFunctionSpace(space.mesh(), element.family(), element.degree())).interpolate(
            places
        )
        nodal = exact(nodes.dat.data_ro)
        found[name] = np.linalg.norm(state[name].dat.data_ro - nodal) / np.linalg.norm(nodal)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 1])
def test_rates(tmp_path, order):
    meshes = [ps.read_mesh((tube_file if order == 2 else flat_tube)(tmp_path, size, LENGTH)) for size in (0.4, 0.2)]
    models = [*map(build, meshes)]
    coarse, fine = (errors(ps.TimeStepper(model, DT).step()) for model in models)
    refinement = np.sqrt(models[1].mesh.num_cells() / models[0].mesh.num_cells())
    rates = {name: np.log(coarse[name] / fine[name]) / np.log(refinement) for name in fine}
    assert {name: rate for name, rate in rates.items() if rate < fixed.EXACT[name][1] - 0.2} == {}
