"""Takes out of a porous wall what its factorisation need not hold: each cell's own unknowns, and a weak seepage.

Half of the wall's unknowns belong to one cell each. They add little fill, but a sparse solver spends more time on their
many tiny fronts than on all the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ...algebra.matrices import local_matrix, product, submatrix, transposed
from ...algebra.scaling import ScaledSystem
from ...internals import owned_cell_nodes, owned_nodes
from ...models.core.descriptions import PoreBlocks
from ...parallel import anywhere
from ...preconditioners.core.relaxation import Relaxation
from ...preconditioners.strip import CellSolver

MOST_GROWTH = 1e5
"""Beyond this, in scaled unknowns, the fluid in a cell is so stiff that it would drown the shell's own stiffness."""
WEAK = 1.0
"""The flow along the wall is smoothed where the pressure that it raises resists it less than this times Darcy's law."""


@dataclass
class WallLevels:
    """What is left of the wall for the coarse system, and how to solve for the rest.

    Attributes:
        is_kept: For each owned row of the wall's fields, whether it is one of `matrix`.
    """

    matrix: PETSc.Mat
    is_kept: np.ndarray
    cells: tuple[Relaxation, CellSolver] | None = None
    seepage: Relaxation | None = None


def wall_levels(
    system: ScaledSystem, fields: Sequence[str], pores: PoreBlocks | None, is_wetted: np.ndarray, is_exact: bool = False
) -> WallLevels:
    """Args: `is_wetted` marks the owned rows of the fields that meet the fluid. `is_exact` keeps all the seepage."""
    matrix, rows = system.blocks(fields, fields), system.rows(fields)
    whole = WallLevels(matrix, np.ones(len(rows), dtype=bool))
    if pores is None or not pores.in_cells or not set(pores.in_cells) <= set(fields):
        return whole
    is_local, is_seepage = (np.isin(rows, system.rows(names)) for names in (pores.in_cells, pores.along))
    if anywhere(system.comm, (is_wetted & (is_local | is_seepage)).any()):
        return whole
    places = _places_by_cell(system, [name for name in fields if name in pores.in_cells])
    if (blocks := _cell_blocks(submatrix(matrix, is_local, is_local), places)) is None:
        return whole
    coupling = submatrix(matrix, is_local, ~is_local)
    inverses = np.linalg.inv(blocks)
    felt = _among_coupled_rows(inverses, places, coupling)
    if anywhere(system.comm, not np.abs(felt.data).max(initial=0) < MOST_GROWTH):
        return whole

    condensed, others = submatrix(matrix, ~is_local, ~is_local), rows[~is_local]
    matrix.destroy()
    resistance = condensed.getDiagonal().array_r.copy()
    response = product(transposed(coupling), product(local_matrix(felt, system.comm), coupling))
    condensed.axpy(-1, response, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    response.destroy()
    cells = Relaxation(rows[is_local], others, None, coupling), CellSolver(places, inverses)

    is_weak = is_seepage[~is_local] & (condensed.getDiagonal().array_r < (1 + WEAK) * resistance) & (not is_exact)
    is_kept = ~is_local
    is_kept[~is_local] = ~is_weak
    if not anywhere(system.comm, is_weak.any()):
        return WallLevels(condensed, is_kept, cells)
    block, coupling = submatrix(condensed, is_weak, is_weak), submatrix(condensed, is_weak, ~is_weak)
    seepage = Relaxation(others[is_weak], others[~is_weak], block, coupling)
    return WallLevels(submatrix(condensed, ~is_weak, ~is_weak), is_kept, cells, seepage)


def _places_by_cell(system: ScaledSystem, fields: Sequence[str]) -> np.ndarray:
    """For each owned cell, where its values lie in a vector of these fields."""
    places, start = [], 0
    for space in (system.spaces[name] for name in fields):
        nodes, size = owned_cell_nodes(space), space.block_size
        places.append(start + (size * nodes[..., None] + np.arange(size)).reshape(len(nodes), nodes.shape[1] * size))
        start += size * owned_nodes(space)
    return np.hstack(places)


def _cell_blocks(matrix: PETSc.Mat, places: np.ndarray) -> np.ndarray | None:
    """None if some term joins two cells."""
    starts, columns, values = matrix.getValuesCSR()
    rows, columns = np.repeat(np.arange(places.size), np.diff(starts)), columns - matrix.owner_range[0]
    cell, slot = np.divmod(np.argsort(places.ravel()), places.shape[1])
    is_owned = ((columns >= 0) & (columns < places.size)).all()
    if anywhere(matrix.comm.tompi4py(), not is_owned or (cell[rows] != cell[columns]).any()):
        return None
    blocks = np.zeros((*places.shape, places.shape[1]))
    blocks[cell[rows], slot[rows], slot[columns]] = values
    return blocks


def _among_coupled_rows(inverses: np.ndarray, places: np.ndarray, coupling: PETSc.Mat) -> scipy.sparse.csr_matrix:
    """Only a few modes through the thickness meet any other field."""
    slots = np.flatnonzero((np.diff(coupling.getValuesCSR()[0]) > 0)[places].any(axis=0))
    values, chosen = inverses[:, slots[:, None], slots], places[:, slots]
    rows, columns = np.broadcast_arrays(chosen[:, :, None], chosen[:, None, :])
    return scipy.sparse.csr_matrix((values.ravel(), (rows.ravel(), columns.ravel())), shape=(places.size,) * 2)
