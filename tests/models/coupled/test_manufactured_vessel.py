"""A manufactured solution on a curved wall, in which every coupling term is non-zero.

The sources come from the strong equations, by finite differences on the exact cylinder. They share nothing with the
package's forms. Every field grows in proportion to time, so one backward Euler step is exact in time.
"""

import firedrake as fd
import gmsh
import numpy as np
import pytest
from numpy import cos, sin
from tubes import tube_file

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes

LENGTH, DT, e = 1.5, 0.7, 0.4
YOUNG, POISSON, BIOT, STORAGE, SLIP = 6.0, 0.3, 0.9, 0.2, 0.8
VISCOSITY, PORE_VISCOSITY, ALONG, ACROSS, SHEAR_FACTOR = 0.7, 1.3, 0.09, 0.04, 0.8
OUTER_VISCOSITY = 1.6
MU, LAME = YOUNG / (2 + 2 * POISSON), YOUNG * POISSON / ((1 + POISSON) * (1 - 2 * POISSON))
COUPLING, CAPACITY = 2 * MU * BIOT / (LAME + 2 * MU), STORAGE + BIOT**2 / (LAME + 2 * MU)


def gradient(f, h=2e-3):
    def along(X, d):
        return (8 * (f(X + h * d) - f(X - h * d)) - f(X + 2 * h * d) + f(X - 2 * h * d)) / (12 * h)

    return lambda X: np.stack([along(X, d) for d in np.eye(3)], axis=-1)


def field(formula):
    return lambda X: np.stack(formula(*X.T), axis=1)


def normal(X):
    return X * [1, 1, 0] / np.hypot(X[:, :1], X[:, 1:2])


def projector(X):
    return np.eye(3) - normal(X)[:, :, None] * normal(X)[:, None, :]


def surface_gradient(f):
    return lambda X: gradient(f)(X) @ projector(X)


def divergence(f, of=surface_gradient):
    return lambda X: (
        np.einsum("n...ii->n...", gradient(f)(X))
        if of is gradient
        else np.einsum("n...ij,nij->n...", gradient(f)(X), projector(X))
    )


def times(matrices, vectors):
    return np.einsum("nij,nj->ni", matrices, vectors)


def sym(a):
    return (a + a.swapaxes(1, 2)) / 2


def trace(a):
    return np.einsum("nii->n", a)


velocity = field(lambda x, y, z: [sin(y + z), x * cos(z) + y * y / 2, cos(x) + y * z / 2])
displacement = field(lambda x, y, z: [x * sin(z + y) / 2, y * cos(z) / 2 + z / 3, sin(z - x) / 2])
pressure_modes = field(
    lambda x, y, z: [1 + sin(x + z), *(size * sin(np.pi * z / LENGTH) for size in (1.5 + y, x / 2 - 0.5, 0.3))]
)


def pressure(X):
    return cos(X[:, 0] - X[:, 2]) + X[:, 1]


outer_velocity = field(lambda x, y, z: [cos(y - z), sin(x) + z * y / 3, x * y / 2 - sin(z)])


def outer_pressure(X):
    return sin(X[:, 1] + X[:, 2]) - X[:, 0]


def rotation(X):
    return times(projector(X), field(lambda x, y, z: [y * z, cos(z) + x, sin(2 * z + y)])(X))


def membrane(X):
    return sym(projector(X) @ surface_gradient(displacement)(X))


def bending(X):
    turning = surface_gradient(normal)(X).swapaxes(1, 2) @ surface_gradient(displacement)(X)
    return sym(projector(X) @ surface_gradient(rotation)(X) + turning)


def stress(X, strain, pore_pressure):
    isotropic = 2 * MU * LAME / (LAME + 2 * MU) * trace(strain) - COUPLING * pore_pressure
    return 2 * MU * strain + isotropic[:, None, None] * projector(X)


def moment(X):
    return e**3 / 12 * stress(X, bending(X), 2 / e * pressure_modes(X)[:, 1])


def shear_force(X):
    slope = times(surface_gradient(displacement)(X).swapaxes(1, 2), normal(X))
    return SHEAR_FACTOR * MU * e * (slope + rotation(X))


def resultant(X):
    force = e * stress(X, membrane(X), pressure_modes(X)[:, 0])
    return force + surface_gradient(normal)(X) @ moment(X) + normal(X)[:, :, None] * shear_force(X)[:, None, :]


def fluid_stress(X):
    return 2 * VISCOSITY * sym(gradient(velocity)(X)) - pressure(X)[:, None, None] * np.eye(3)


def outer_stress(X):
    return 2 * OUTER_VISCOSITY * sym(gradient(outer_velocity)(X)) - outer_pressure(X)[:, None, None] * np.eye(3)


def pore_pressure(X, zeta):
    return np.polynomial.legendre.legval(zeta, pressure_modes(X).T)


def normal_flux(X, zeta):
    slope = np.polynomial.legendre.legder(pressure_modes(X).T) * 2 / e
    return -ACROSS / PORE_VISCOSITY * np.polynomial.legendre.legval(zeta, slope)


def tangential_flux(X):
    return -ALONG / PORE_VISCOSITY * surface_gradient(pressure_modes)(X)


def pore_source(X):
    source = CAPACITY * pressure_modes(X) / DT + divergence(tangential_flux)(X)
    source[:, :2] += COUPLING / DT * np.column_stack([trace(membrane(X)), e / 2 * trace(bending(X))])
    source[:, :2] -= ACROSS / PORE_VISCOSITY * (2 / e) ** 2 * np.polynomial.legendre.legder(pressure_modes(X).T, 2).T
    return source


def relative_velocity(X):
    return velocity(X) - (displacement(X) - e / 2 * rotation(X)) / DT


def wall_traction(X):
    friction = VISCOSITY * SLIP / np.sqrt(ALONG)
    return pore_pressure(X, -1)[:, None] * normal(X) + friction * times(projector(X), relative_velocity(X))


def outer_relative_velocity(X):
    return outer_velocity(X) - (displacement(X) + e / 2 * rotation(X)) / DT


def outer_traction(X):
    friction = OUTER_VISCOSITY * SLIP / np.sqrt(ALONG)
    return -pore_pressure(X, 1)[:, None] * normal(X) + friction * times(projector(X), outer_relative_velocity(X))


def sampled(mesh, f, family="CG", degree=3):
    X = fd.Function(fd.VectorFunctionSpace(mesh, family, degree)).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    values = f(X)
    space = (
        fd.FunctionSpace(mesh, family, degree)
        if values.ndim == 1
        else fd.VectorFunctionSpace(mesh, family, degree, dim=values.shape[1])
    )
    return fd.Function(space, val=np.ascontiguousarray(values))


def stokes(mesh, viscosity, velocity, stress, held, outlet):
    bcs = [ps.Velocity(held, sampled(mesh, velocity)), ps.Traction(outlet, sampled(mesh, lambda X: stress(X)[:, :, 2]))]
    force, source = (
        sampled(mesh, lambda X: -divergence(stress, gradient)(X)),
        sampled(mesh, divergence(velocity, gradient)),
    )
    return ps.Stokes(mesh, viscosity, bcs, body_force=force, source=source)


def build(mesh, jacket=None):
    wall = ps.Midsurface.from_boundary(mesh, "wall")

    def on_wall(f):
        return sampled(wall.mesh, f)

    def outside(X):
        return 0 if jacket is None else outer_traction(X)

    def couple(X):
        return times(projector(X), shear_force(X) - divergence(moment)(X) + e / 2 * (wall_traction(X) - outside(X)))

    fluid = stokes(mesh, VISCOSITY, velocity, fluid_stress, "inlet", "outlet")
    shell = ps.NaghdiShell(
        wall,
        e,
        ps.Elastic(YOUNG, POISSON),
        shear_factor=SHEAR_FACTOR,
        load=on_wall(lambda X: -divergence(resultant)(X) - wall_traction(X) - outside(X)),
        couple=on_wall(couple),
        bcs=[ps.Clamped("on_boundary", displacement=on_wall(displacement), rotation=on_wall(rotation))],
    )
    porous = ps.BiotShell(
        shell,
        ps.Pores(BIOT, STORAGE, ALONG, PORE_VISCOSITY, normal_permeability=ACROSS),
        outer=ps.Drained(on_wall(lambda X: pore_pressure(X, 1))) if jacket is None else None,
        edges=ps.Drained(on_wall(lambda X: pressure_modes(X)[:, 0])),
        source=on_wall(pore_source),
    )
    if jacket is None:
        model = ps.StokesBiotShell(fluid, porous, slip=SLIP)
    else:
        second = stokes(jacket, OUTER_VISCOSITY, outer_velocity, outer_stress, "casing", "jacket_outlet")
        model = ps.FluidShell(fluid, porous, SLIP, outer=second)
        leak = on_wall(lambda X: normal_flux(X, 1) - (outer_relative_velocity(X) * normal(X)).sum(axis=1))
        imbalance = on_wall(lambda X: outer_traction(X) - times(outer_stress(X), normal(X)))
        dx = model.sides[1].face.measure
        model.loads["outer_interface_pressure"] += leak * model.test["outer_interface_pressure"] * dx
        model.loads["outer_velocity"] += fd.dot(imbalance, model.test["outer_velocity"]) * dx
    leak = on_wall(lambda X: (relative_velocity(X) * normal(X)).sum(axis=1) - normal_flux(X, -1))
    imbalance = on_wall(lambda X: times(fluid_stress(X), normal(X)) + wall_traction(X))
    model.loads["interface_pressure"] += leak * model.test["interface_pressure"] * model.dx
    model.loads["velocity"] += fd.dot(imbalance, model.test["velocity"]) * model.dx
    return model


def darcy_flux(X):
    mean_across = -ACROSS / PORE_VISCOSITY * (pore_pressure(X, 1) - pore_pressure(X, -1)) / e
    return tangential_flux(X)[:, 0] + mean_across[:, None] * normal(X)


# Each field's exact value, and the rate that its element promises. The multiplier is constant on each facet, which
# limits the fluid's pressure to 1.5.
EXACT = {
    "velocity": (velocity, 2),
    "pressure": (pressure, 1.5),
    "displacement": (displacement, 2),
    "rotation": (rotation, 2),
    "pore_pressure_modes": (pressure_modes, 1),
    "darcy_flux": (darcy_flux, 1),
    "interface_pressure": (lambda X: pore_pressure(X, -1), 1),
    "outer_velocity": (outer_velocity, 2),
    "outer_pressure": (outer_pressure, 1.5),
    "outer_interface_pressure": (lambda X: pore_pressure(X, 1), 1),
}


def errors(state):
    """Relative errors at the nodes of each field's own space."""
    found = {}
    for name, (exact, _) in ((name, item) for name, item in EXACT.items() if name in state):
        space = state[name].function_space()
        element = space.ufl_element()
        nodal = sampled(space.mesh(), exact, element.family(), element.degree()).dat.data_ro
        found[name] = np.linalg.norm(state[name].dat.data_ro - nodal) / np.linalg.norm(nodal)
    return found


def jacketed_tube(path, size):
    with vessel_meshes.gmsh_model() as occ:
        occ.fragment(*([(3, occ.addCylinder(0, 0, 0, 0, 0, LENGTH, radius))] for radius in (1.0, 1.5)))
        occ.synchronize()
        groups = {}
        for dimension, tag in occ.getEntities(3) + occ.getEntities(2):
            _, _, low, reach, _, high = occ.getBoundingBox(dimension, tag)
            place = "volume" if dimension == 3 else "side" if high - low > 1 else "end" if low > 1 else "start"
            names = {"volume": ("lumen", "jacket"), "side": ("wall", "casing"), "start": ("inlet", "casing")}
            groups.setdefault((dimension, names.get(place, ("outlet", "jacket_outlet"))[reach > 1.2]), []).append(tag)
        for (dimension, name), tags in groups.items():
            gmsh.model.addPhysicalGroup(dimension, tags, name=name)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)
        gmsh.write(str(path))
    mesh = ps.read_mesh(path)
    return ps.subdomain(mesh, "lumen"), ps.subdomain(mesh, "jacket")


@pytest.fixture(
    scope="module", params=["one fluid", "two coarse fluids", pytest.param("two fluids", marks=pytest.mark.slow)]
)
def models(tmp_path_factory, request):
    if sizes := {"two fluids": (0.4, 0.2), "two coarse fluids": (0.55, 0.3)}.get(request.param):
        return [build(*jacketed_tube(tmp_path_factory.mktemp("tube") / "tube.msh", size)) for size in sizes]
    return [build(ps.read_mesh(tube_file(tmp_path_factory.mktemp("tube"), size, LENGTH))) for size in (0.4, 0.2)]


def test_rates(models):
    coarse, fine = (errors(ps.TimeStepper(model, DT).step()) for model in models)
    refinement = np.sqrt(models[1].mesh.num_cells() / models[0].mesh.num_cells())
    rates = {name: np.log(coarse[name] / fine[name]) / np.log(refinement) for name in fine}
    assert {name: rate for name, rate in rates.items() if rate < EXACT[name][1] - 0.2} == {}


def test_halving_any_coupling_block_spoils_the_solution(models):
    """So the rates above do depend on every term."""
    stepper = ps.TimeStepper(models[1], DT)
    start, right = stepper.memory, errors(stepper.step())
    residual, spoilt = stepper._residual, {}
    for term, terms in zip(residual._linear.terms, residual._linear._blocks, strict=True):
        if term.kind != "damping":
            continue
        intact = list(terms)
        terms[:] = [term._replace(weight=term.weight / 2) for term in intact]
        residual.version += 1
        stepper.restore(start)
        wrong = errors(stepper.step())
        spoilt[len(spoilt), *intact[0][:2]] = max(wrong[name] / right[name] for name in right)
        terms[:] = intact
    assert len(spoilt) >= 17
    assert {block: ratio for block, ratio in spoilt.items() if ratio < 2} == {}
