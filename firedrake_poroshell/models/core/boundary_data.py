"""Boundary values that take a small solve on the boundary to find."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ...geometry.names import Where, facet_nodes
from ...internals import owned_nodes
from ...parallel import anywhere
from ...preconditioners.core.arrays import applied


class BoundaryProblem:
    """Solves a(u, v) = L(v) for the values at some nodes, with zero at all others."""

    def __init__(self, a: ufl.Form, nodes: np.ndarray) -> None:
        space = a.arguments()[0].function_space()
        self._solution, matrix = fd.Function(space), fd.assemble(a, mat_type="aij").petscmat
        owned = nodes[nodes < owned_nodes(space)]
        self._values = (space.block_size * owned[:, None] + np.arange(space.block_size)).ravel()
        rows = PETSc.IS().createGeneral((matrix.owner_range[0] + self._values).astype(PETSc.IntType), comm=space.comm)
        self._inverse = PETSc.PC().create(comm=space.comm)
        self._inverse.setOperators(matrix.createSubMatrix(rows, rows))
        self._inverse.setType("lu")
        self._inverse.setFactorSolverType("mumps")

    def solve(self, load: ufl.Form | np.ndarray) -> fd.Function:
        """The next solve overwrites the result."""
        right = (fd.assemble(load).dat.data_ro if isinstance(load, ufl.Form) else load).ravel()[self._values]
        solution = applied(self._inverse.apply, self._inverse.getOperators()[0], right)
        self._solution.dat.data.reshape(-1)[self._values] = solution
        return self._solution


class Projected:
    """`Prescribed` values at some nodes, by projection with a mass form that has no data."""

    def __init__(self, mass: ufl.Form, load: ufl.Form, nodes: np.ndarray) -> None:
        self._problem, self._load = BoundaryProblem(mass, nodes), load

    def __call__(self) -> fd.Function:
        return self._problem.solve(self._load)

    def work(self, weights: np.ndarray) -> list[ufl.Form]:
        return [fd.action(self._load, self._problem.solve(weights).copy(deepcopy=True))]


def facets_of(mesh: fd.MeshGeometry, where: Where) -> np.ndarray:
    """A local number for each of some facets."""
    return facet_nodes(fd.FunctionSpace(mesh, "CR", 1), where)


def require_apart(mesh: fd.MeshGeometry, places: Sequence[Where], advice: str) -> None:
    """Refuse two conditions on one facet, where one of them would silently be lost."""
    facets = [facets_of(mesh, where) for where in places]
    for i, where in enumerate(places):
        for j in range(i):
            if anywhere(mesh.comm, np.intersect1d(facets[i], facets[j]).size):
                raise ValueError(f"The boundaries {places[j]!r} and {where!r} overlap. {advice}")
