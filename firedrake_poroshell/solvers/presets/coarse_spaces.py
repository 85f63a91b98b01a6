"""Columns that span the smooth part of a field, from which the iterative presets build their coarse levels."""

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ...algebra.matrices import from_rows, local_matrix, product, side_by_side, submatrix, transposed, unit_columns
from ...geometry.entities import cell_corners
from ...internals import global_nodes, local_cell_nodes, owned_nodes
from ...models.core.rigid import rigid_motions
from ...preconditioners.core.arrays import multiply
from ...preconditioners.core.galerkin import INDEPENDENCE
from ...preconditioners.core.options import default_options

ROOM = 4
"""The radius, in edges, of a channel that is several clusters across."""
FEW = 8
"""So many clusters are not worth merging."""


def nodes_in_flat_cells(space: fd.FunctionSpace, flatness: float) -> np.ndarray:
    """The nodes of cells that are over `flatness` times longer than they are thick, where smoothing fails."""
    corners = cell_corners(space.mesh())
    extents = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True), compute_uv=False)
    return np.asarray(local_cell_nodes(space)[extents[:, 0] > flatness * extents[:, -1]])


def linear_interpolation(space: fd.FunctionSpace) -> PETSc.Mat:
    """From the vertices to the nodes of a quadratic vector space, with no zeros stored."""
    mesh, size = space.mesh(), space.block_size
    linear = fd.FunctionSpace(mesh, "CG", 1)
    points = [next(iter(dual.get_point_dict())) for dual in space.finat_element.fiat_equivalent.dual_basis()]
    weights = linear.finat_element.fiat_equivalent.tabulate(0, points)[(0,) * len(points[0])].T
    nodes, first = np.unique(local_cell_nodes(space), return_index=True)
    cells, places = np.divmod(first[nodes < owned_nodes(space)], len(points))
    vertices = global_nodes(linear)[local_cell_nodes(linear)[cells]]
    rows, columns = np.nonzero(weights[places] > 1e-10)
    scalar = scipy.sparse.csr_matrix(
        (weights[places][rows, columns], (rows, vertices[rows, columns])), shape=(len(cells), linear.dim())
    )
    vector = scipy.sparse.kron(scalar, scipy.sparse.identity(size), format="csr")
    vector.eliminate_zeros()
    return from_rows(vector, size * owned_nodes(linear), space.comm)


def aggregates(matrix: PETSc.Mat, prefix: str, is_aggressive: bool = True) -> PETSc.Mat:
    """Indicators of clusters of neighbouring nodes, about four cells across, or else two."""
    multigrid = PETSc.PC().create(comm=matrix.comm)
    multigrid.setOptionsPrefix(prefix)
    multigrid.setOperators(matrix)
    options = {
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": 0,
        "pc_gamg_aggressive_coarsening": int(is_aggressive),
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


def is_roomy(mass: PETSc.Mat, on_boundary: np.ndarray) -> np.ndarray:
    """For each owned vertex, whether it lies in or beside a ball of `ROOM` edges' radius that fits in the domain."""

    def widened(marked: np.ndarray, edges: int) -> np.ndarray:
        for _ in range(edges):
            marked = multiply(mass, marked) > 0
        return marked

    return widened(~widened(on_boundary, ROOM - 1), ROOM + 2)


def cluster_weights(indicators: PETSc.Mat, mass: PETSc.Mat, overlaps: np.ndarray) -> PETSc.Mat:
    """Weights that sum to 1 at each node: the clusters' indicators, averaged over the neighbours of some nodes."""
    starts, columns, values = mass.getValuesCSR()
    nodes = np.repeat(np.arange(len(overlaps)), np.diff(starts))
    values = values * (overlaps[nodes] | (columns == mass.owner_range[0] + nodes))
    rows = scipy.sparse.csr_matrix((values, columns, starts), (len(overlaps), mass.size[1]))
    rows.eliminate_zeros()
    average = from_rows(rows, len(overlaps), mass.comm)
    return _with_unit_row_sums(product(average, _with_unit_row_sums(indicators)))


def graded(weights: PETSc.Mat, indicators: PETSc.Mat, mass: PETSc.Mat, on_boundary: np.ndarray) -> PETSc.Mat:
    """The weights of clusters that grow with their depth, so that their number is in proportion to the boundary's size.

    Those on the boundary are kept and the others are merged, then those beside the kept ones, and so on.
    """
    comm, graph = mass.comm.tompi4py(), product(transposed(indicators), mass, indicators)
    is_kept = multiply(indicators, on_boundary, transpose=True) > 0
    while comm.allreduce(int((~is_kept).sum())) > FEW:
        inner = unit_columns(~is_kept, comm)
        merging = product(inner, aggregates(submatrix(graph, ~is_kept, ~is_kept), "pressure_aggregates_", False))
        # A cluster with no neighbour to merge with is in no aggregate.
        is_kept = multiply(merging, np.ones(merging.local_size[1])) == 0
        merging = _with_unit_row_sums(side_by_side(unit_columns(is_kept, comm), merging))
        weights = product(weights, cluster_weights(merging, graph, ~is_kept))
        graph = product(transposed(merging), graph, merging)
        is_kept = multiply(graph, np.arange(graph.local_size[0]) < is_kept.sum()) > 0
    return weights


def coarse_pressures(weights: PETSc.Mat, scale: np.ndarray, is_apart: np.ndarray) -> PETSc.Mat:
    """The clusters, and singly each pressure that pushes no smoothed velocity, or that pushes the wall.

    The smoother does not know how far a soft wall yields to those.
    """
    clusters = in_scaled_unknowns(weights, scale, ~is_apart)
    return side_by_side(clusters, unit_columns(is_apart, weights.comm.tompi4py()))


def _with_unit_row_sums(matrix: PETSc.Mat) -> PETSc.Mat:
    sums = matrix.getRowSum()
    sums.reciprocal()
    matrix.diagonalScale(L=sums)
    return matrix


def rigid_pieces(weights: PETSc.Mat, positions: np.ndarray) -> PETSc.Mat:
    """The rigid motions about each cluster's centre, times its weights, as columns in a vector field's values."""
    starts, clusters, shares = weights.getValuesCSR()
    nodes, size = np.repeat(np.arange(len(positions)), np.diff(starts)), positions.shape[1]
    offsets, centres = positions[nodes], weights.createVecRight()
    totals = multiply(weights, np.ones(len(positions)), transpose=True)
    for axis in range(size):
        centres.array_w[:] = multiply(weights, positions[:, axis], transpose=True) / totals
        # Scaling the columns fetches the centres that other ranks own.
        scaled = weights.copy()
        scaled.diagonalScale(R=centres)
        offsets[:, axis] -= scaled.getValuesCSR()[2] / shares
    blocks = np.stack([mode[""] for mode in rigid_motions("", offsets)], axis=2) * shares[:, None, None]
    count = blocks.shape[2]
    rows = scipy.sparse.bsr_matrix((blocks, clusters, starts), (positions.size, count * weights.size[1])).tocsr()
    return from_rows(rows, count * weights.local_size[1], weights.comm)


def restricted(matrix: PETSc.Mat, columns: PETSc.Mat) -> tuple[PETSc.Mat, PETSc.Mat, PETSc.Mat]:
    """A positive definite matrix A on some columns, which are first scaled to unit energy, or dropped if they are zero.

    Returns the new columns Z, then Zᵀ A Z, then the matrix that takes the old columns' coefficients to the new ones'.
    """
    galerkin = product(transposed(columns), matrix, columns)
    energies = galerkin.getDiagonal().array_r.copy()
    used, every_row = energies > 0, np.ones(columns.local_size[0], dtype=bool)
    columns, galerkin = submatrix(columns, every_row, used), submatrix(galerkin, used, used)
    factors = galerkin.createVecRight()
    factors.array_w[:] = energies[used] ** -0.5
    columns.diagonalScale(R=factors)
    galerkin.diagonalScale(factors, factors)
    galerkin.shift(INDEPENDENCE)
    conversion = scipy.sparse.diags(np.sqrt(energies * used), format="csr")[used]
    return columns, galerkin, local_matrix(conversion, matrix.comm.tompi4py())


def in_scaled_unknowns(columns: PETSc.Mat, scale: np.ndarray, keep: np.ndarray) -> PETSc.Mat:
    """Columns with only the kept rows, in scaled unknowns and of about unit size. Empty columns are dropped."""
    sizes, factors = columns.createVecs()
    factors.array_w[:] = keep / scale
    columns.diagonalScale(L=factors)
    factors.set(1)
    columns.multTranspose(factors, sizes)
    used = sizes.array_r != 0
    sizes.reciprocal()
    columns.diagonalScale(R=sizes)
    return submatrix(columns, np.ones(len(scale), dtype=bool), used)
