"""Convergence of the Stokes–Biot model in all six fields, against two manufactured solutions.

scripts/run python demos/stokes_biot_convergence.py [--solution slipping] [--cells 4 8 16] [--pressure-degree 1]

The fluid fills the unit square or cube. The solid lies below it, where the last coordinate z is negative.
"""

from collections import namedtuple

import firedrake as fd
import numpy as np
import sympy as sp
from firedrake.petsc import PETSc

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

T = sp.Symbol("t")
NORMS = {"velocity": "H1", "pressure": "L2", "displacement": "H1"}
NORMS |= dict.fromkeys(["darcy_flux", "pore_pressure", "interface_pressure"], "L2")
Materials = namedtuple("Materials", "viscosity shear lame biot storage permeability slip")
Solution = namedtuple("Solution", "x materials velocity pressure displacement pore_pressure jump dt end")
"""Fields in SymPy, with the run that checks them. The initial pressure is that of the fields at t = 0."""


def gradient(f, x):
    return sp.Matrix([f]).jacobian(x).T


def divergence(v, x):
    return v.jacobian(x).trace()


def force_against(stress, x):
    return -sp.Matrix([divergence(stress[i, :].T, x) for i in range(len(x))])


def fluid_stress(m, u, p, x):
    return m.viscosity * (u.jacobian(x) + u.jacobian(x).T) - p * sp.eye(len(x))


def solid_stress(m, u, p, x):
    return m.shear * (u.jacobian(x) + u.jacobian(x).T) + (m.lame * divergence(u, x) - m.biot * p) * sp.eye(len(x))


def darcy_flux(m, p, x):
    return -sp.Matrix(m.permeability) * gradient(p, x) / m.viscosity


def published(dimension=2):
    """After Ambartsumyan, Khattatov, Yotov and Zunino. Its slip and its shear on the interface vanish."""
    if dimension != 2:
        raise ValueError("The published solution is plane.")
    x, z = coordinates = sp.Matrix(sp.symbols("x0:2"))
    w, p = sp.Matrix([-3 * x + sp.cos(z), z + 1]), sp.exp(T) * sp.sin(sp.pi * x) * sp.cos(sp.pi * z / 2)
    rate, unit = sp.pi * sp.cos(sp.pi * T), Materials(1, 1, 1, 1, 1, np.eye(2), 1)
    return Solution(coordinates, unit, rate * w, p + 2 * rate, sp.sin(sp.pi * T) * w, p, sp.S(0), 0.0025, 0.01)


def slipping(dimension=2, polynomial=False):
    """A solution with slip, shear, a pressure jump, a full permeability tensor, and no two parameters alike.

    It is linear in time, so backward Euler adds no error. The polynomial one lies in the spaces of pressure degree 1.
    """
    permeability = np.array([[0.9, 0.25, -0.2], [0.25, 0.5, 0.1], [-0.2, 0.1, 0.35]])[:dimension, :dimension]
    m = Materials(viscosity=0.6, shear=1.7, lame=2.9, biot=0.7, storage=0.3, permeability=permeability, slip=0.45)
    *along, z = x = sp.Matrix(sp.symbols(f"x0:{dimension}"))
    a, b, n = along[0] + along[-1] / 2, along[0] - along[-1] / 3, sp.eye(dimension)[:, -1]
    linear, quadratic = (lambda s: s, lambda s: s**2) if polynomial else (sp.sin, sp.cos)
    p, jump = T * (1 + linear(a + 2 * z)), (1 + T) * (0.8 - linear(b))
    sliding = T * sp.Matrix([quadratic(b + z), quadratic(a - z)][: dimension - 1])

    # The rest follows from the interface conditions, at z = 0. First, the solid's total normal stress is −p.
    squeeze = ((m.biot - 1) * p - m.lame * divergence(sliding, along)) / (m.lame + 2 * m.shear)
    u = sp.Matrix([*sliding, T * quadratic(a) + z * squeeze.subs(z, 0)])
    shear = (solid_stress(m, u, p, x) * n)[:-1, :].subs(z, 0)
    values, axes = np.linalg.eigh(permeability[:-1, :-1])
    slip = sp.Matrix(axes * np.sqrt(values) @ axes.T) * shear / (m.viscosity * m.slip)
    on_interface = (u.diff(T) + sp.Matrix([*slip, darcy_flux(m, p, x)[-1]])).subs(z, 0)
    slope = sp.Matrix([*(shear / m.viscosity - gradient(on_interface[-1], along)), linear(b)])
    pressure = p + jump + 2 * m.viscosity * slope[-1] + linear(z)
    return Solution(x, m, on_interface + z * slope, pressure, u, p, jump, 0.25, 0.5)


def rotation(dimension, angle):
    """A turn about an axis along which no boundary lies."""
    generator = np.triu(np.ones((dimension, dimension)), 1)
    half = np.tan(angle / 2) * (generator - generator.T)
    return np.linalg.solve(np.eye(dimension) - half, np.eye(dimension) + half)


class Problem:
    """A solution's model, with every kind of boundary condition, on a mesh that may be turned by an angle."""

    def __init__(self, solution, cells, pressure_degree, angle=0.0, comm=fd.COMM_WORLD, **mesh_options):
        self.solution, self.time, dimension = solution, fd.Constant(0.0), len(solution.x)
        make = fd.RectangleMesh if dimension == 2 else fd.BoxMesh
        mesh = make(*[cells] * (dimension - 1), 2 * cells, *[1] * (dimension - 1), 2, comm=comm, **mesh_options)
        self.turn = turn = rotation(dimension, angle)
        mesh.coordinates.dat.data[:] = (mesh.coordinates.dat.data_ro - np.eye(dimension)[-1]) @ turn.T
        fluid = ps.subdomain(mesh, lambda *x: turn[:, -1] @ np.array(x) > -1e-9)
        solid = ps.subdomain(mesh, lambda *x: turn[:, -1] @ np.array(x) < 1e-9)
        # Firedrake numbers the two sides across each axis in turn.
        self.right, self.bottom, self.top = 2, 2 * dimension - 1, 2 * dimension
        self.others = [1, *range(3, self.bottom)]
        self.model = ps.StokesBiot(
            self._fluid(fluid),
            self._solid(solid, pressure_degree),
            slip=solution.materials.slip,
            pressure_jump=self.ufl(solution.jump, solid),
        )

    def ufl(self, expression, mesh):
        """A scalar, vector or tensor in UFL on the turned mesh."""
        turn, functions = fd.Constant(self.turn), {"sin": fd.sin, "cos": fd.cos, "exp": fd.exp, "pi": np.pi}
        value = sp.lambdify([*self.solution.x, T], np.array(expression).squeeze().tolist(), [functions])
        value = value(*(turn.T * fd.SpatialCoordinate(mesh)), self.time)
        if not isinstance(value, list):
            return value
        tensor = fd.as_tensor(value)
        return turn * tensor if len(tensor.ufl_shape) == 1 else turn * tensor * turn.T

    def _fluid(self, mesh):
        s, m = self.solution, self.solution.materials
        stress = fluid_stress(m, s.velocity, s.pressure, s.x)
        bcs = [
            ps.Velocity([self.top, *self.others], self.ufl(s.velocity, mesh)),
            ps.Traction(self.right, self.ufl(stress[:, 0], mesh)),
        ]
        force, source = self.ufl(force_against(stress, s.x), mesh), self.ufl(divergence(s.velocity, s.x), mesh)
        return ps.Stokes(mesh, m.viscosity, bcs, body_force=force, source=source)

    def _solid(self, mesh, pressure_degree):
        s, m, conductance = self.solution, self.solution.materials, 1.3
        u, p = s.displacement, s.pore_pressure
        stress, q = solid_stress(m, u, p, s.x), darcy_flux(m, p, s.x)
        poisson = m.lame / (2 * (m.lame + m.shear))
        return ps.Biot(
            mesh,
            ps.Elastic(young=2 * m.shear * (1 + poisson), poisson=poisson),
            ps.Pores(m.biot, m.storage, fd.Constant(self.turn @ m.permeability @ self.turn.T), m.viscosity),
            bcs=[
                ps.Clamped([self.bottom, *self.others], displacement=self.ufl(u, mesh)),
                ps.Traction(self.right, self.ufl(stress[:, 0], mesh)),
            ],
            drainage={
                self.bottom: ps.Drained(self.ufl(p, mesh)),
                self.right: ps.Leaky(conductance, self.ufl(p - q[0] / conductance, mesh)),
                tuple(self.others): ps.Flux(fd.dot(self.ufl(q, mesh), fd.FacetNormal(mesh))),
            },
            body_force=self.ufl(force_against(stress, s.x), mesh),
            source=self.ufl((m.storage * p + m.biot * divergence(u, s.x)).diff(T) + divergence(q, s.x), mesh),
            pressure_degree=pressure_degree,
        )

    def run(self, **options):
        s = self.solution
        if s.pore_pressure.subs(T, 0) != 0:
            options |= {"initial_pressure": self.ufl(s.pore_pressure, self.model.solid.mesh), "scheme": "bdf2"}
        return ps.TimeStepper(self.model, s.dt, self.time, **options).run(until=s.end)

    def errors(self, state):
        """Each field's error relative to its size, in its norm."""
        s, errors = self.solution, {}
        derived = {
            "darcy_flux": darcy_flux(s.materials, s.pore_pressure, s.x),
            "interface_pressure": s.pore_pressure + s.jump,
        }
        for name, norm in NORMS.items():
            mesh, weight = state[name].function_space().mesh(), fd.Constant(1.0)
            error = weight * state[name] - self.ufl(derived[name] if name in derived else getattr(s, name), mesh)
            slope = fd.inner(fd.grad(error), fd.grad(error)) if norm == "H1" else 0
            form = (fd.inner(error, error) + slope) * fd.dx(domain=mesh, degree=6)
            squared = fd.assemble(form)
            weight.assign(0)
            errors[name] = np.sqrt(squared / fd.assemble(form))
        return errors


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--solution", choices=["published", "slipping"], default="slipping")
    parser.add_argument("--dimension", type=int, choices=[2, 3], default=2)
    parser.add_argument("--cells", type=int, nargs="+", default=[4, 8, 16], help="cells along a side")
    parser.add_argument("--pressure-degree", type=int, default=0)
    args = parse(parser, argv)

    solution = {"published": published, "slipping": slipping}[args.solution](args.dimension)
    errors = {name: [] for name in NORMS}
    for cells in args.cells:
        problem = Problem(solution, cells, args.pressure_degree)
        for name, error in problem.errors(problem.run()).items():
            errors[name].append(error)
    rates = {name: -np.diff(np.log(errors[name])) / np.diff(np.log(args.cells)) for name in NORMS}
    for name, norm in NORMS.items():
        listed = " ".join(f"{error:.2e}" for error in errors[name])
        PETSc.Sys.Print(f"{name:>18} {norm}  errors {listed}  rates {' '.join(f'{r:.2f}' for r in rates[name])}")
    return errors, rates


if __name__ == "__main__":
    main()
