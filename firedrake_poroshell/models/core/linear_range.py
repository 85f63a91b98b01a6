"""Signs that a displacement is too large for a linear model. Each function gives a list of warnings, and is collective.

They look at the edges of the cells alone, which needs no kernel and little time.
"""

from functools import cache
from itertools import combinations

import FIAT
import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...geometry.entities import basis_at, cell_corners, cell_values, scalar_element
from ...geometry.midsurface import Midsurface
from ...internals import owned_cells
from ...mesh_files.contents import format_point
from .data import Expr, largest

STRAIN, ROTATION, VOLUME_CHANGE = 0.1, 0.3, 0.2
"""Beyond each of these, the terms that a linear model leaves out reach about a tenth of those that it keeps."""
BEYOND = "The displacement is beyond the linear range: "
ADVICE = " The model is linear, so the result is not to be trusted. Look at the units of the loads and the moduli."
MOVING = " If the motion is meant, let the fluid follow it: FluidShell(..., moving=True), in docs/moving-domains.md."


@cache
def _along_edges(element: FIAT.FiniteElement) -> np.ndarray:
    """Weights for the start, the middle and the end of each edge, indexed by those three, edge and node."""
    ends = np.array(list(combinations(element.ref_el.get_vertices(), 2)))
    return np.array([basis_at(element, points).T for points in (ends[:, 0], ends.mean(axis=1), ends[:, 1])])


def _on_edges(function: fd.Function) -> np.ndarray:
    """A field at the start, the middle and the end (first index) of the edges of the owned cells."""
    space = function.function_space()
    values = cell_values(function)[: owned_cells(space.mesh())]
    return np.tensordot(_along_edges(scalar_element(space)), values, (2, 1)).reshape(3, -1, values.shape[2])


def _strains_and_turns(displacement: fd.Function) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the chord of each edge: its stretch, the angle by which it turns, and its middle."""
    x, u = _on_edges(displacement.function_space().mesh().coordinates), _on_edges(displacement)
    chords, changes = x[2] - x[0], u[2] - u[0]
    squares = (chords**2).sum(axis=1)
    strains = (chords * changes).sum(axis=1) / squares
    return np.abs(strains), np.sqrt(np.maximum((changes**2).sum(axis=1) / squares - strains**2, 0)), x[1]


def _worst(values: np.ndarray, places: np.ndarray, comm: MPI.Comm) -> tuple[float, str]:
    here = (float(values.max()), format_point(places[values.argmax()])) if len(values) else (0.0, "")
    return max(comm.allgather(here))


def large_gradients(displacement: fd.Function) -> list[str]:
    strains, turns, places = _strains_and_turns(displacement)
    (strain, strained), (turn, turned) = (_worst(values, places, displacement.comm) for values in (strains, turns))
    if strain > STRAIN:
        return [f"{BEYOND}the strain reaches {strain:.3g} near {strained}.{ADVICE}"]
    return [f"{BEYOND}the rotation reaches {turn:.3g} radians near {turned}.{ADVICE}"] if turn > ROTATION else []


def stretched(displacement: fd.Function, thickness: Expr) -> list[str]:
    """For a shell that is held all round. A plate is stiffened by its own stretching long before it turns far."""
    comm, mesh = displacement.comm, displacement.function_space().mesh()
    strains, turns, places = _strains_and_turns(displacement)
    size, place = _worst(np.linalg.norm(_on_edges(displacement)[1], axis=1), places, comm)
    left_out, kept = comm.allreduce(np.array([(turns**4).sum() / 4, (strains**2).sum()]))
    # A shell that already carries its load by stretching is less disturbed.
    if left_out <= kept or size <= (e := largest(thickness, mesh)):
        return []
    return [
        f"{BEYOND}the shell moves by {size / e:.3g} times its thickness near {place}, and its supports would "
        f"stretch it and so stiffen it.{ADVICE}"
    ]


def moved_domain(displacement: fd.Function, wall: Midsurface, volume: float) -> list[str]:
    """For a wall that is stiff enough itself, but moves far beside the width of the channel that it bounds."""
    comm, owned = displacement.comm, owned_cells(wall.mesh)
    corners = cell_corners(wall.mesh)[:owned]
    areas = cell_values(wall.signs)[:owned, 0] * np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    change = comm.allreduce(np.vdot(_on_edges(displacement)[1].reshape(3, -1, 3).mean(axis=0), areas)) / 2
    if (share := abs(change) / volume) <= VOLUME_CHANGE:
        return []
    return [f"{BEYOND}the wall changes the fluid's volume by {share:.0%}, but the fluid's domain is fixed.{ADVICE}"]
