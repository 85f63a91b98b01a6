"""Convection along the edges of stretched cells, for those that are upwinded.

Galerkin's matrix ties each vertex to the far ends of its diagonals. Upwinding those mixes across a thin layer, and the
more so the shorter cells are along the flow. Here the same fluxes pass only along a cell's shortest spanning tree.
"""

from itertools import combinations

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ...algebra.cached_forms import CachedForm
from ...algebra.element_matrices import for_cell_blocks
from ...internals import global_nodes, owned_cell_nodes
from ...models.solutes.medium import Current
from .advection import present
from .edges import Edges


def _trees(corners: int) -> np.ndarray:
    """The spanning trees of a simplex, as the differences along their edges. Indexed by tree, edge and corner."""
    edges = [b - a for a, b in combinations(np.eye(corners), 2)]
    return np.array([tree for tree in combinations(edges, corners - 1) if np.linalg.matrix_rank(tree) == corners - 1])


class EdgeConvection:
    def __init__(self, current: Current) -> None:
        mesh, space, corners = current.mesh, current.space, current.thin_cells.corners
        test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0))
        self._flows = CachedForm(fd.dot(ufl.JacobianInverse(mesh) * current.carrying, test) * current.dx)
        self._cells, count = owned_cell_nodes(test.function_space())[:, 0], corners.shape[1]
        trees = _trees(count)
        lengths = np.array([((tree @ corners) ** 2).sum(axis=(1, 2)) for tree in trees])
        self._tree = lengths.argmin(axis=0)
        # From a cell's flow in reference coordinates to what each corner gains, then to each edge's central flux.
        gains = np.vstack([-np.ones(count - 1), np.eye(count - 1)])
        fluxes = np.linalg.pinv(trees.swapaxes(1, 2)) @ gains
        self._matrices = -np.einsum("tei,tej,tex->tijx", trees, abs(trees) / 2, fluxes).round(12)
        self._matrix = for_cell_blocks(space, global_nodes(space)[owned_cell_nodes(space)])

    def entries(self, is_chosen: np.ndarray) -> np.ndarray:
        """Those of −c w·∇v over some of the owned cells. Collective."""
        _, count, _, dimension = self._matrices.shape
        flows, blocks = (
            present(self._flows).reshape(-1, dimension)[self._cells],
            np.zeros((len(is_chosen), count, count)),
        )
        blocks[is_chosen] = np.einsum("cijx,cx->cij", self._matrices[self._tree[is_chosen]], flows[is_chosen])
        self._matrix.setValuesCOO(blocks.ravel(), PETSc.InsertMode.INSERT_VALUES)
        return Edges.entries(self._matrix)
