"""A matrix of any format as AIJ, which every solver takes."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI


def as_aij(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix itself if it is AIJ, or else a copy that is."""
    kind = matrix.getType()
    if kind in ("seqaij", "mpiaij"):
        return matrix
    if kind in ("python", "shell"):
        raise ValueError("Block preconditioners need an assembled matrix: in Firedrake, set pmat_type to aij or nest")
    if kind == "nest" and matrix.comm.size > 1 and _keeps_its_rows(matrix):
        return _merged(matrix)
    return matrix.convert("aij", PETSc.Mat())


def block_diagonal(blocks: list[PETSc.Mat]) -> PETSc.Mat:
    """The AIJ matrix with these blocks on its diagonal, in this order on each rank."""
    rows = [[block if i == j else None for j in range(len(blocks))] for i, block in enumerate(blocks)]
    return as_aij(PETSc.Mat().createNest(rows, comm=blocks[0].comm))


def _keeps_its_rows(nest: PETSc.Mat) -> bool:
    """Whether each rank's rows of the blocks are its rows of the whole, as they are by default."""
    (start, end), rows = nest.owner_range, [rows.indices for rows in nest.getNestISs()[0]]
    return bool(nest.comm.tompi4py().allreduce(all(((start <= r) & (r < end)).all() for r in rows), op=MPI.LAND))


def _merged(nest: PETSc.Mat) -> PETSc.Mat:
    """PETSc's own conversion hands every rank the numbers of all the columns."""
    row_sets, column_sets = nest.getNestISs()
    blocks = [
        (rows.indices - nest.owner_range[0], as_aij(block), columns)
        for i, rows in enumerate(row_sets)
        for j, columns in enumerate(column_sets)
        if (block := nest.getNestSubMatrix(i, j))
    ]
    parts = [(rows, *_renumbered(block, columns)) for rows, block, columns in blocks]
    starts = np.zeros(nest.local_size[0] + 1, dtype=PETSc.IntType)
    for rows, own_starts, _, _ in parts:
        starts[1 + rows] += np.diff(own_starts)
    starts = starts.cumsum(dtype=PETSc.IntType)
    columns, values, ends = np.empty(starts[-1], dtype=PETSc.IntType), np.empty(starts[-1]), starts[:-1].copy()
    while parts:
        rows, own_starts, own_columns, own_values = parts.pop(0)
        places = np.repeat(ends[rows] - own_starts[:-1], np.diff(own_starts))
        places += np.arange(len(places), dtype=places.dtype)
        columns[places], values[places] = own_columns, own_values
        ends[rows] += np.diff(own_starts)
    return PETSc.Mat().createAIJ(nest.sizes, csr=(starts, columns, values), comm=nest.comm)


def _renumbered(block: PETSc.Mat, numbers: PETSc.IS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This rank's rows in CSR, with new numbers for the columns. Only those that the rows have are fetched."""
    (starts, columns, values), (first, end) = block.getValuesCSR(), block.getOwnershipRangeColumn()
    is_remote = (columns < first) | (columns >= end)
    remote, places = np.unique(columns[is_remote], return_inverse=True)
    owned, fetched = block.createVecRight(), PETSc.Vec().createSeq(len(remote), comm=PETSc.COMM_SELF)
    owned.array_w[:] = numbers.indices
    scatter = PETSc.Scatter().create(owned, PETSc.IS().createGeneral(remote, comm=PETSc.COMM_SELF), fetched, None)
    scatter.scatter(owned, fetched)
    columns -= first
    columns[is_remote] = end - first + places
    new = np.r_[numbers.indices, fetched.array_r].astype(PETSc.IntType)
    for temporary in (scatter, owned):
        temporary.destroy()
    return starts, new[columns], values
