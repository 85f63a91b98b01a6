"""Plane cuts through a volume, and integrals on them. All of it is collective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ...internals import global_nodes, local_cell_nodes, owned_cells
from ...warning_classes import ModelWarning, warn
from .. import bezier
from ..entities import cell_corners, cell_entities, cells_per_facet
from ..motion.displaced import displaced
from ..nearest import diameter
from .parts import Parts, below, pointwise, samples, whole

ON_PLANE = 2e-7
"""A vertex this near the plane, beside the size of the coordinates, lies on it. Many files have single precision."""
SIDES = 96
"""Those of the polygon of the same area that stands for a disc."""


@dataclass(frozen=True)
class Section:
    """A plane cut through a volume: of its connected pieces, the one that is nearest to `point`.

    Args:
        point: A point of the plane, in the mesh's units.
        normal: The plane's normal, of any length. A flux counts along it.
        radius: Take only the part of the plane within this distance of the point.

    Raises:
        ValueError: If the point or the normal is not finite, the normal is zero, or the radius is not positive. A
            result raises it if the section misses the mesh.
    """

    point: Sequence[float]
    normal: Sequence[float]
    radius: float | None = None

    def __post_init__(self) -> None:
        point, normal = np.asarray(self.point, float), np.asarray(self.normal, float)
        if point.shape not in ((2,), (3,)) or normal.shape != point.shape or not np.isfinite([point, normal]).all():
            raise ValueError(f"{self} needs a point and a normal, both of two or of three finite coordinates.")
        if not normal.any() or not (self.radius is None or 0 < self.radius < np.inf):
            raise ValueError(f"{self} needs a normal other than zero, and a radius that is positive or None.")
        object.__setattr__(self, "point", tuple(point.tolist()))
        object.__setattr__(self, "normal", tuple(normal.tolist()))

    @property
    def unit_normal(self) -> np.ndarray:
        return np.asarray(np.divide(self.normal, np.linalg.norm(self.normal)))


def cut_of(section: Section, mesh: fd.MeshGeometry) -> Parts:
    top = mesh.topological_dimension
    if not len(section.point) == top == mesh.geometric_dimension:
        raise ValueError(
            f"{section} cuts a volume in {len(section.point)} dimensions, but the field's cells have {top}. "
            "Choose part of a wall by a predicate."
        )
    offsets = cell_corners(mesh)[: owned_cells(mesh)] - section.point
    levels = offsets @ section.unit_normal
    levels[np.abs(levels) < ON_PLANE * (diameter(mesh) + np.abs(section.point) @ np.abs(section.unit_normal))] = 0
    # A facet in the plane belongs to the cell behind it, unless its only cell is ahead.
    is_outside = cells_per_facet(mesh)[cell_entities(mesh, top - 1)[: len(levels)]] == 1
    levels[((levels == 0).sum(axis=1) == top) & (is_outside & (levels > 0)).any(axis=1)] *= -1
    cells = np.flatnonzero((levels.min(axis=1) < 0) & (levels.max(axis=1) >= 0))
    behind, levels = below(whole(mesh, cells), levels[cells])
    touches = (levels == 0).sum(axis=1) == top
    cut = Parts(behind.cells[touches], behind.corners[touches][levels[touches] == 0].reshape(-1, top, top + 1))

    numbers = _corner_numbers(mesh, cut)
    # While it is trimmed, each part keeps the number of the simplex that it came from in place of its cell.
    within, corner_offsets = Parts(np.arange(len(cut.cells)), cut.corners), offsets[cut.cells]
    for direction, distance in _rim(section):
        within = below(within, within.linear(corner_offsets) @ direction - distance)[0]
    nearest = _nearest_piece(section, mesh, numbers[within.cells], within.linear(corner_offsets))
    return Parts(cut.cells[within.cells], within.corners).only(nearest)


def _rim(section: Section) -> list[tuple[np.ndarray, float]]:
    """The outward normal of each side, and its distance from the point."""
    if section.radius is None:
        return []
    across = scipy.linalg.null_space([section.unit_normal]).T
    if len(across) == 1:
        return [(across[0], section.radius), (-across[0], section.radius)]
    half = np.pi / SIDES
    distance = section.radius * np.sqrt(half / np.tan(half))
    return [([np.cos(angle), np.sin(angle)] @ across, distance) for angle in 2 * half * np.arange(SIDES)]


def _corner_numbers(mesh: fd.MeshGeometry, cut: Parts) -> np.ndarray:
    """For the edge or the vertex of the mesh on which each corner lies, a number that all ranks agree on."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    vertices, count = global_nodes(space)[local_cell_nodes(space)[cut.cells]][:, None].astype(np.int64), space.dim()
    is_end = cut.corners > 0
    return np.asarray(np.where(is_end, vertices, count).min(axis=2) * count + np.where(is_end, vertices, 0).max(axis=2))


def _nearest_piece(section: Section, mesh: fd.MeshGeometry, numbers: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Which of this rank's simplices lie in it. A cut is small, so every rank joins up all of it."""
    size = numbers.shape[1]
    controls = bezier.exponents(size, 1) @ offsets
    distances = np.linalg.norm(np.einsum("sk,skx->sx", bezier.nearest_to_origin(controls, 1, size), offsets), axis=1)
    shares = mesh.comm.allgather((numbers, distances))
    numbers, distances = (np.concatenate(arrays) for arrays in zip(*shares, strict=True))
    if not len(numbers):
        raise ValueError(f"{section} does not cut the mesh. Look at its units.")
    if distances.min() > diameter(mesh):
        message = f"The point of {section} is {distances.min():.3g} from its cut. Look at its units."
        warn(message, ModelWarning)
    known, corners = np.unique(numbers, return_inverse=True)
    corners = corners.reshape(numbers.shape)
    links = np.ones(corners.size), (np.repeat(corners[:, 0], size), corners.ravel())
    pieces = connected_components(scipy.sparse.coo_matrix(links, (len(known),) * 2), directed=False)[1][corners[:, 0]]
    start = sum(len(own) for own, _ in shares[: mesh.comm.rank])
    return np.asarray(pieces[start : start + len(offsets)] == pieces[distances.argmin()])


def _samples(section: Section, field: fd.Function) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A field and the area vectors at quadrature points. In a curved cell, the cut bends as the cell does."""
    with displaced(mesh := field.function_space().mesh(), None):
        cut = cut_of(section, mesh)
    for weights, values, edges in samples(field, cut):
        yield values, area_vectors(section, weights, edges)


def area_vectors(section: Section, weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    areas = np.cross(edges[:, :, 0], edges[:, :, 1]) if edges.shape[2] == 2 else edges[:, :, 0, ::-1] * (1, -1)
    return np.asarray(areas * (weights * np.sign(areas @ section.unit_normal))[:, :, None])


def flux_through(section: Section, velocity: fd.Function) -> float:
    return float(velocity.comm.allreduce(sum(np.vdot(*pair) for pair in _samples(section, velocity))))


def mean_on(section: Section, field: fd.Function) -> np.ndarray:
    total = np.zeros(1 + int(np.prod(field.ufl_shape)))
    for values, areas in _samples(section, pointwise(field)):
        sizes = areas @ section.unit_normal
        total += np.r_[sizes.sum(), np.einsum("sq,sqc->c", sizes, values)]
    total = field.comm.allreduce(total)
    return np.asarray((total[1:] / total[0]).reshape(field.ufl_shape))
