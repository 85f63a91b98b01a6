"""Whether a deformed shell has passed through itself, or through its image in a mirror. Nothing keeps it from that."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ....geometry.entities import basis_at, cell_corners, cell_values, scalar_element
from ....geometry.quadrature import CORNERS
from ....internals import owned_cells
from ....mesh_files.contents import format_point
from ....meshing.scans.crossings import crossing_vertices
from ....meshing.scans.surface import Surface

Mirror = tuple[np.ndarray, np.ndarray]
"""A normal, and the least and the greatest height along it of the planes."""
SHRUNK, LEAST_CHANGE = 0.9, 0.3
"""Cells are shrunk to the first share, so that touching is no crossing. None is sought until an edge has changed by
the second share of its length."""


def crossings(displacement: fd.Function, mirrors: Sequence[Mirror]) -> list[str]:
    """A warning. It looks at the cells' corners, which the first rank gathers."""
    mesh, comm, element = (
        displacement.function_space().mesh(),
        displacement.comm,
        scalar_element(displacement.function_space()),
    )
    before = cell_corners(mesh)[: owned_cells(mesh)]
    motion = basis_at(element, CORNERS).T @ cell_values(displacement)[: len(before)]
    changes, lengths = (np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2) for corners in (motion, before))
    if comm.allreduce((changes / lengths).max(initial=0), op=MPI.MAX) < LEAST_CHANGE:
        return []
    parts = comm.gather(np.stack([before, before + motion]))
    place = comm.bcast(None if parts is None else _place(np.concatenate(parts, axis=1), mirrors))
    if place is None:
        return []
    return [f"The shell has passed through itself near {place}, since there is no self-contact."]


def _place(corners: np.ndarray, mirrors: Sequence[Mirror]) -> str | None:
    before, after = corners
    centres = after.mean(axis=1, keepdims=True)
    points = (centres + SHRUNK * (after - centres)).reshape(-1, 3)
    is_crossing, before = (
        crossing_vertices(Surface(points, np.arange(len(points)).reshape(-1, 3))),
        before.reshape(-1, 3),
    )
    for normal, level in ((normal, level) for normal, levels in mirrors for level in levels):
        sides, margin = before @ normal - level, 1e-3 * np.ptp(before @ normal)
        for sign in (sign for sign in (-1, 1) if (sign * sides).min() > -margin):
            is_crossing |= sign * (after.reshape(-1, 3) @ normal - level) < -margin
    return format_point(min(before[is_crossing].tolist())) if is_crossing.any() else None
