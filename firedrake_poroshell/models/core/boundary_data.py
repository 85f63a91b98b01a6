"""Boundary values that take a small solve on the boundary to find."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ...geometry.names import Where, facet_nodes
from ...internals import owned_nodes
from ...parallel import anywhere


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

    def solve(self, load: ufl.Form) -> fd.Function:
        solution, right = self._inverse.getOperators()[0].createVecs()
        right.array_w[:] = fd.assemble(load).dat.data_ro.ravel()[self._values]
        self._inverse.apply(right, solution)
        self._solution.dat.data.reshape(-1)[self._values] = solution.array_r
        return self._solution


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
