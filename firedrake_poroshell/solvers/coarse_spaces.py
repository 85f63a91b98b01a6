"""Columns that span the smooth part of a field, from which the iterative presets build their coarse levels."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..preconditioners.options import default_options


def local_matrix(rows: scipy.sparse.csr_matrix, comm: Any) -> PETSc.Mat:
    """A matrix that couples each rank's rows only to its own columns."""
    start = comm.scan(rows.shape[1]) - rows.shape[1]
    csr = (rows.indptr.astype(PETSc.IntType), (rows.indices + start).astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ([(size, None) for size in rows.shape], csr=csr, comm=comm)


def linear_interpolation(space: fd.FunctionSpace) -> PETSc.Mat:
    """From the vertices to the nodes of a quadratic vector space, with no zeros stored."""
    mesh, size = space.mesh(), space.block_size
    linear = fd.FunctionSpace(mesh, "CG", 1)
    points = [next(iter(dual.get_point_dict())) for dual in space.finat_element.fiat_equivalent.dual_basis()]
    weights = linear.finat_element.fiat_equivalent.tabulate(0, points)[(0,) * len(points[0])].T
    nodes, first = np.unique(space.cell_node_map().values_with_halo, return_index=True)
    cells, places = np.divmod(first[nodes < space.dof_dset.size], len(points))
    vertices = linear.dof_dset.lgmap.indices[linear.cell_node_map().values_with_halo[cells]]
    rows, columns = np.nonzero(weights[places] > 1e-10)
    scalar = scipy.sparse.csr_matrix(
        (weights[places][rows, columns], (rows, vertices[rows, columns])), shape=(len(cells), linear.dim())
    )
    vector = scipy.sparse.kron(scalar, scipy.sparse.identity(size), format="csr")
    vector.eliminate_zeros()
    sizes = [(size * each.dof_dset.size, None) for each in (space, linear)]
    csr = (vector.indptr.astype(PETSc.IntType), vector.indices.astype(PETSc.IntType), vector.data)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.comm)


def aggregates(matrix: PETSc.Mat, prefix: str) -> PETSc.Mat:
    """Indicators of clusters of neighbouring nodes, about four cells across."""
    multigrid = PETSc.PC().create(comm=matrix.comm)
    multigrid.setOptionsPrefix(prefix)
    multigrid.setOperators(matrix)
    options = {
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": 0,
        "pc_gamg_aggressive_coarsening": 1,
        "pc_gamg_coarse_eq_limit": 1,
        "pc_gamg_parallel_coarse_grid_solver": True,
        "mg_coarse_pc_type": "none",
        "mg_levels_ksp_type": "preonly",
    }
    with default_options(prefix, options):
        multigrid.setFromOptions()
        multigrid.setGAMGLevels(2)
        multigrid.setUp()
    return multigrid.getMGInterpolation(1).copy()


def in_scaled_unknowns(columns: PETSc.Mat, scale: np.ndarray, keep: np.ndarray) -> PETSc.Mat:
    """Columns with only the kept rows, in scaled unknowns and of about unit size. Empty columns are dropped."""
    sizes, factors = columns.createVecs()
    factors.array_w[:] = keep / scale
    columns.diagonalScale(L=factors)
    factors.set(1)
    columns.multTranspose(factors, sizes)
    used = np.flatnonzero(sizes.array_r)
    sizes.reciprocal()
    columns.diagonalScale(R=sizes)
    rows = PETSc.IS().createStride(len(scale), columns.owner_range[0], 1, comm=columns.comm)
    chosen = PETSc.IS().createGeneral((sizes.owner_range[0] + used).astype(PETSc.IntType), comm=columns.comm)
    return columns.createSubMatrix(rows, chosen)
