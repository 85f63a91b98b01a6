"""Small operations on distributed matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..parallel import anywhere
from ..preconditioners.core.arrays import multiply
from ..preconditioners.core.formats import as_aij


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.transpose(PETSc.Mat())


def product(first: PETSc.Mat, *others: PETSc.Mat) -> PETSc.Mat:
    """A product of matrices that, unlike PETSc's own, does not keep its factors alive."""
    for other in others:
        linked = first.matMult(other)
        first = linked.copy()
        linked.destroy()
    return first


def add(matrix: PETSc.Mat, other: PETSc.Mat, weight: float = 1.0) -> PETSc.Mat:
    """Add to a matrix in place, and return it."""
    matrix.axpy(weight, other, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return matrix


def add_within(matrix: PETSc.Mat, other: PETSc.Mat, weight: float = 1.0) -> PETSc.Mat:
    """The same, if the matrix has room for all the other's entries. On several ranks `add` builds it anew."""
    is_same, structures = matrix.getInfo()["nz_used"] == other.getInfo()["nz_used"], PETSc.Mat.Structure
    matrix.axpy(weight, other, structures.SAME if is_same else structures.SUBSET)
    return matrix


def submatrix(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray | None = None) -> PETSc.Mat:
    """The owned rows and columns that two masks choose. With no second mask, all the columns."""
    columns = np.ones(matrix.local_size[1], dtype=bool) if columns is None else columns
    chosen = []
    for mask, (start, _) in ((rows, matrix.getOwnershipRange()), (columns, matrix.getOwnershipRangeColumn())):
        chosen.append(PETSc.IS().createGeneral((start + np.flatnonzero(mask)).astype(PETSc.IntType), comm=matrix.comm))
    return matrix.createSubMatrix(*chosen)


def cut(matrix: PETSc.Mat, *masks: tuple[np.ndarray, np.ndarray | None]) -> list[PETSc.Mat]:
    """Some submatrices. The matrix is destroyed, to make room."""
    parts = [submatrix(matrix, rows, columns) for rows, columns in masks]
    matrix.destroy()
    return parts


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Up to rounding in each row, as one random vector finds it. PETSc's own test does not take every format."""
    probe = np.random.default_rng(matrix.comm.rank).normal(size=matrix.local_size[0])
    mismatch = np.abs((image := multiply(matrix, probe)) - multiply(matrix, probe, transpose=True))
    sizes = np.abs(matrix.getDiagonal().array_r).reshape(-1, matrix.block_size).sum(axis=1)
    # In a row whose diagonal vanishes, only the other rows tell what rounding is.
    floor = 1e-14 * (comm := matrix.comm.tompi4py()).allreduce(np.abs(image).max(initial=0), op=MPI.MAX)
    return not anywhere(comm, (mismatch > 1e-11 * np.repeat(sizes, matrix.block_size) + floor).any())


def keep_one_triangle(matrix: PETSc.Mat) -> PETSc.Mat:
    """Change a symmetric matrix's format to one that takes half the memory, and return the matrix."""
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix.convert("sbaij")


def nested(blocks: Mapping[tuple[str, str], PETSc.Mat], mirror: bool = True) -> PETSc.Mat:
    """A nest in the order of its diagonal blocks. With `mirror`, one that is missing is its opposite's transpose."""
    names = [row for row, column in blocks if row == column]
    both = {
        **blocks,
        **{(j, i): transposed(block) for (i, j), block in blocks.items() if mirror and (j, i) not in blocks},
    }
    rows = [[both.get((row, column)) for column in names] for row in names]
    return PETSc.Mat().createNest(rows, comm=blocks[names[0], names[0]].comm)


def merged(blocks: Mapping[tuple[str, str], PETSc.Mat], mirror: bool = True) -> PETSc.Mat:
    """The same as one matrix. The blocks are destroyed, to make room."""
    nest = nested(blocks, mirror)
    whole = as_aij(nest)
    for matrix in (nest, *blocks.values()):
        matrix.destroy()
    return whole


def upper_triangle(blocks: Mapping[tuple[str, str], PETSc.Mat]) -> PETSc.Mat:
    """The same for a symmetric matrix, in half the memory."""
    # On one rank the blocks lie in the order of the rows, so those below the diagonal need never be made.
    return keep_one_triangle(merged(blocks, mirror=next(iter(blocks.values())).comm.size > 1))


def joined(rows: Sequence[Sequence[PETSc.Mat | None]]) -> PETSc.Mat:
    """One matrix from rows of blocks, or the block itself if there is only one. Each row and column needs a block."""
    blocks = [block for row in rows for block in row if block is not None]
    if len(rows) == len(rows[0]) == 1:
        return blocks[0]
    return as_aij(PETSc.Mat().createNest(rows, comm=blocks[0].comm))


def along_diagonal(blocks: Sequence[PETSc.Mat]) -> PETSc.Mat:
    return joined([[block if i == j else None for j in range(len(blocks))] for i, block in enumerate(blocks)])


def block_diagonal(blocks: np.ndarray, comm: object) -> PETSc.Mat:
    """A matrix from this rank's square blocks."""
    count, size, _ = blocks.shape
    rows = count * size
    start = PETSc.Comm(comm).tompi4py().scan(rows) - rows
    columns = np.broadcast_to(start + np.arange(rows).reshape(count, 1, size), blocks.shape)
    csr = (size * np.arange(rows + 1, dtype=PETSc.IntType), columns.ravel().astype(PETSc.IntType), blocks.ravel())
    return PETSc.Mat().createAIJ(((rows, None), (rows, None)), csr=csr, comm=comm)


def from_rows(rows: scipy.sparse.csr_matrix, owned_columns: int, comm: Any) -> PETSc.Mat:
    """A matrix from each rank's rows, whose column numbers are global."""
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ([(rows.shape[0], None), (owned_columns, None)], csr=csr, comm=comm)


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy that stores no zeros, but for those on the diagonal."""
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(*matrix.owner_range, dtype=columns.dtype), np.diff(starts))
    kept = (values != 0) | (rows == columns)
    starts = np.r_[0, np.cumsum(kept)][starts].astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(matrix.sizes, csr=(starts, columns[kept], values[kept]), comm=matrix.comm)


def local_matrix(rows: scipy.sparse.csr_matrix, comm: Any) -> PETSc.Mat:
    """A matrix that couples each rank's rows only to its own columns."""
    start = comm.scan(rows.shape[1]) - rows.shape[1]
    shifted = scipy.sparse.csr_matrix(
        (rows.data, rows.indices + start, rows.indptr), (rows.shape[0], start + rows.shape[1])
    )
    return from_rows(shifted, rows.shape[1], comm)


def unit_columns(chosen: np.ndarray, comm: Any) -> PETSc.Mat:
    """The columns of the identity that a mask of the owned rows chooses."""
    return local_matrix(scipy.sparse.identity(len(chosen), format="csc")[:, chosen].tocsr(), comm)


def embedded(matrix: PETSc.Mat, chosen: np.ndarray) -> PETSc.Mat:
    """A larger matrix, in which this one has the owned rows and columns that a mask chooses."""
    columns = unit_columns(chosen, matrix.comm.tompi4py())
    return product(columns, matrix, transposed(columns))


def side_by_side(*blocks: PETSc.Mat) -> PETSc.Mat:
    return joined([blocks])


def triangular_factor(columns: np.ndarray, comm: Any) -> np.ndarray:
    """R of the QR factorisation of tall, distributed columns. A Gram matrix would lose half of the digits."""
    # Slices that fit in the cache go several times faster.
    slices = [np.linalg.qr(columns[start : start + 2048], mode="r") for start in range(0, len(columns), 2048)]
    own = np.linalg.qr(np.vstack([*slices, np.zeros((columns.shape[1],) * 2)]), mode="r")
    return np.asarray(np.linalg.qr(np.vstack(comm.allgather(own)), mode="r"))


def refill(matrix: PETSc.Mat, source: PETSc.Mat) -> bool:
    """Give a matrix another's values, if both have one pattern. Its symbolic factorisation then stays valid."""
    patterns = zip(matrix.getValuesCSR()[:2], source.getValuesCSR()[:2], strict=True)
    if anywhere(matrix.comm.tompi4py(), not all(np.array_equal(*pair) for pair in patterns)):
        return False
    source.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return True
