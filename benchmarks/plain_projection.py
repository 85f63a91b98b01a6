"""The baseline of a step's cost: textbook pressure correction in a rigid vessel, with P2-P1 elements, on one rank.

It has BDF2, no stabilisation and no outlet's circuit. One scalar matrix serves all the components of the velocity.
"""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import firedrake_poroshell as ps

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


def wrapped(values):
    return PETSc.Vec().createWithArray(values)


def product(matrix, values):
    result = np.empty(matrix.size[0])
    matrix.mult(wrapped(values), wrapped(result))
    return result


class Inverse:
    def __init__(self, matrix, method, preconditioner, tolerance):
        self._ksp = ksp = PETSc.KSP().create()
        ksp.setOperators(matrix)
        ksp.setType(method)
        ksp.pc.setType(preconditioner)
        ksp.rtol, ksp.guess_nonzero = tolerance, True
        ksp.setErrorIfNotConverged(True)

    def __call__(self, load, guess=0.0):
        result = guess + np.zeros_like(load)
        self._ksp.solve(wrapped(load), wrapped(result))
        return result


class PlainProjection:
    """`profile` is the inlet's velocity for a unit flow."""

    def __init__(self, mesh, density, viscosity, dt, profile):
        speeds, pressures = fd.FunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)
        (u, v), (p, q) = ((fd.TrialFunction(space), fd.TestFunction(space)) for space in (speeds, pressures))
        self._carrier = w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
        self._profile, self._rate = profile.dat.data_ro.T, 1.5 * density / dt

        def matrix(integrand):
            return fd.assemble(integrand * fd.dx).petscmat

        outlet = ps.facet_ids(mesh, "outlet")
        self._held = fd.DirichletBC(speeds, 0, ps.facet_ids(mesh, ["inlet", "wall"])).nodes.astype(PETSc.IntType)
        self._open = fd.DirichletBC(pressures, 0, outlet).nodes.astype(PETSc.IntType)
        self._mass, laplacian = matrix(u * v), matrix(fd.dot(fd.grad(p), fd.grad(q)))
        self._fixed = matrix(self._rate * u * v + viscosity * fd.dot(fd.grad(u), fd.grad(v)))
        self._slopes, self._spreads = ([matrix(a.dx(i) * b) for i in range(3)] for a, b in ((p, v), (u, q)))
        self._form = density * (fd.dot(w, fd.grad(u)) + fd.div(w) * u / 2) * v * fd.dx(degree=5)
        self._form -= density / 2 * fd.min_value(fd.dot(w, fd.FacetNormal(mesh)), 0) * u * v * fd.ds(outlet, degree=6)
        self._convection, self._matrix = fd.assemble(self._form), self._fixed.copy()
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        laplacian.zeroRowsColumns(self._open)
        self._momentum, self._poisson = (
            Inverse(self._matrix, "bcgs", "ilu", 1e-6),
            Inverse(laplacian, "cg", "gamg", 1e-6),
        )
        self._projection = Inverse(self._mass, "cg", "jacobi", 1e-3)
        self._levels, self.pressure = np.zeros((2, 3, speeds.dim())), np.zeros(pressures.dim())

    def step(self, inflow):
        (before, now), held = self._levels, self._held
        velocity = 2 * now - before
        self._carrier.dat.data_wo[:] = velocity.T
        fd.assemble(self._form, tensor=self._convection)
        self._fixed.copy(self._matrix, SAME)
        self._matrix.axpy(1, self._convection.petscmat, SAME)
        self._matrix.zeroRows(held)
        velocity[:, held] = inflow * self._profile[:, held]
        for speed, earlier, slope in zip(velocity, (4 * now - before) / 3, self._slopes, strict=True):
            load = self._rate * product(self._mass, earlier) - product(slope, self.pressure)
            load[held] = speed[held]
            speed[:] = self._momentum(load, speed)
        excess = sum(map(product, self._spreads, velocity))
        excess[self._open] = 0
        change = self._poisson(-self._rate * excess)
        velocity -= [self._projection(product(slope, change)) / self._rate for slope in self._slopes]
        self._levels, self.pressure = (now, velocity), self.pressure + change
