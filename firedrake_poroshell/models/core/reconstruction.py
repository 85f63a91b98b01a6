"""Fields that follow from the unknowns cell by cell, such as a shell's strains."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import FIAT
import firedrake as fd
import numpy as np
import ufl
from finat.quadrature import make_quadrature
from firedrake.petsc import PETSc

from ...geometry.entities import basis_at, scalar_element
from ...geometry.interpolation import node_values
from ...internals import global_nodes, nodes_per_cell, owned_cell_nodes, owned_cells, owned_nodes
from .data import Expr
from .terms import Fields


@dataclass
class Reconstruction:
    """A discontinuous field ε, defined by a dense matrix on each cell for each unknown that it depends on.

    `make_cell_matrices` gives those of the owned cells, indexed by cell, then by the nodes and components of ε, then by
    those of the unknown. The solvers use them to eliminate ε. For a driver that needs forms, the same definition is
    pairing(ε, τ) = Σ sources(unknown, τ), for all τ in `multipliers`.
    """

    space: fd.FunctionSpace
    source_spaces: Mapping[str, fd.FunctionSpace]
    make_cell_matrices: Callable[[], dict[str, np.ndarray]]

    def matrices(self) -> dict[str, PETSc.Mat]:
        """The matrices that take each unknown to its share of the field. They need no kernel."""
        return {
            name: _from_cell_matrices(blocks, self.space, self.source_spaces[name])
            for name, blocks in self.make_cell_matrices().items()
        }

    def expression(self, fields: Fields) -> Expr | None:
        """The field in UFL, if it can be written so. Such a driver then needs no unknown for it."""
        return None

    @cached_property
    def multipliers(self) -> fd.FunctionSpace:
        """A constant on each cell for each of its values of ε."""
        count = nodes_per_cell(self.space) * self.space.block_size
        return fd.VectorFunctionSpace(self.space.mesh(), "DG", 0, dim=count)

    @cached_property
    def pairing(self) -> ufl.Form:
        identity = np.tile(np.eye(self.multipliers.block_size), (owned_cells(self.space.mesh()), 1, 1))
        return _form_of(identity, self.multipliers, self.space)

    @cached_property
    def sources(self) -> dict[str, ufl.Form]:
        return {
            name: _form_of(blocks, self.multipliers, self.source_spaces[name])
            for name, blocks in self.make_cell_matrices().items()
        }


def _form_of(blocks: np.ndarray, rows: fd.FunctionSpace, columns: fd.FunctionSpace) -> ufl.Form:
    """The form whose cell matrices these are. Each row becomes a weight, by the basis that is dual to the columns'."""
    mesh, element, u = columns.mesh(), scalar_element(columns), fd.TrialFunction(columns)
    degree = columns.ufl_element().embedded_superdegree
    if element.value_shape():
        # An edge element's basis holds on the reference cell.
        u = fd.Jacobian(mesh).T * u

    def basis(points: np.ndarray) -> np.ndarray:
        return basis_at(element, points).reshape(element.space_dimension(), -1, len(points))

    rule = make_quadrature(FIAT.ufc_simplex(2), 2 * degree)
    gram = np.einsum("maq,naq,q->mn", *[basis(rule.point_set.points)] * 2, rule.weights)
    weights = fd.Function(fd.TensorFunctionSpace(mesh, "DG", degree, shape=(rows.block_size, len(u))))
    at_nodes = node_values(weights.function_space(), lambda points: basis(points).reshape(-1, len(points)))
    duals = np.linalg.solve(gram, at_nodes.reshape(len(at_nodes), len(gram), -1))
    blocks = blocks.reshape(len(blocks), rows.block_size, len(gram), columns.block_size)
    values = np.einsum("crnx,kna->ckrxa", blocks, duals)
    weights.dat.data_wo[owned_cell_nodes(weights)] = values.reshape(*values.shape[:3], len(u))
    per_reference_area = 1 / abs(ufl.JacobianDeterminant(mesh))
    return per_reference_area * fd.dot(fd.TestFunction(rows), weights * u) * fd.dx(domain=mesh, degree=2 * degree)


def _from_cell_matrices(blocks: np.ndarray, target: fd.FunctionSpace, source: fd.FunctionSpace) -> PETSc.Mat:
    """A matrix into a discontinuous space, each of whose rows belongs to one cell."""
    target_map, source_map, size = owned_cell_nodes(target), owned_cell_nodes(source), source.block_size
    order, width = np.argsort(target_map.ravel()), source_map.shape[1] * size
    nodes = global_nodes(source)[source_map]
    columns = (size * nodes[..., None] + np.arange(size, dtype=nodes.dtype)).reshape(-1, width)
    cell_of_row = np.repeat(order // target_map.shape[1], target.block_size)
    starts = width * np.arange(len(cell_of_row) + 1, dtype=PETSc.IntType)
    csr = (starts, columns[cell_of_row].ravel(), blocks.reshape(-1, target.block_size * width)[order].ravel())
    sizes = [(owned_nodes(space) * space.block_size, None) for space in (target, source)]
    return PETSc.Mat().createAIJ(sizes, bsize=(1, size), csr=csr, comm=target.comm)
