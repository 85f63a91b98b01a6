"""The point of a mesh nearest to a given one, and values there. Nothing is compiled, and all of it is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from finat.physically_mapped import PhysicallyMappedElement
from mpi4py import MPI

from ..internals import local_cell_nodes, owned_cells
from ..mesh_files.contents import format_point
from ..warning_classes import ModelWarning, warn
from . import bezier
from .entities import basis_at, cell_values, require_simplices, scalar_element

# Points closer together than this fraction of a cell are one point.
SAME_PLACE = 1e-9
ROUND_OFF = 64 * np.finfo(float).eps
# How each of an element's value indices maps from the reference cell.
PIOLA_KINDS = {
    "identity": (),
    "symmetries": (),
    "covariant Piola": ("covariant",),
    "contravariant Piola": ("contravariant",),
    "double covariant Piola": ("covariant", "covariant"),
    "double contravariant Piola": ("contravariant", "contravariant"),
    "covariant contravariant Piola": ("covariant", "contravariant"),
}


@dataclass(frozen=True, eq=False)
class Location:
    """A point of a mesh. All but `ties` is the same on every rank.

    Attributes:
        rank: The rank that owns `cell`.
        cell: That rank's number for a cell that contains the point.
        reference: The point's coordinates in that cell's reference simplex.
        distance: How far the point lies from the one that was asked for.
        position: The point in space.
        ties: Each of this rank's own cells that contains the point, with the reference coordinates there.
        topology: The topology in which the cells are numbered.
    """

    rank: int
    cell: int
    reference: np.ndarray
    distance: float
    position: np.ndarray
    ties: tuple[tuple[int, np.ndarray], ...]
    topology: fd.MeshTopology


def nearest_point(mesh: fd.MeshGeometry, point: Sequence[float] | np.ndarray) -> Location:
    """The nearest point of a flat or curved simplex mesh. Among equally near ones, that of lowest x, then y, then z."""
    require_simplices(mesh)
    comm, target = mesh.comm, _checked_point(mesh, point)
    element = scalar_element(mesh.coordinates.function_space())
    degree, vertices = element.degree(), mesh.topological_dimension + 1
    controls = bezier.control_weights(element) @ (cell_values(mesh.coordinates)[: owned_cells(mesh)] - target)

    low, high = controls.min(axis=1), controls.max(axis=1)
    sizes = np.linalg.norm(high - low, axis=1)
    at_vertex = bezier.exponents(vertices, degree).max(axis=1) == degree
    at_most = comm.allreduce(np.linalg.norm(controls[:, at_vertex], axis=2).min(initial=np.inf), op=MPI.MIN)
    at_least = np.linalg.norm(np.clip(0, low, high), axis=1)
    noise = ROUND_OFF * (np.abs(target).max() + at_most)
    cells = np.flatnonzero(at_least <= at_most + noise + SAME_PLACE * sizes)

    barycentric = bezier.nearest_to_origin(controls[cells], degree, vertices)
    offsets = bezier.derivative(controls[cells], degree, barycentric, 0)
    distances = np.linalg.norm(offsets, axis=1)
    tolerances = SAME_PLACE * sizes[cells] + noise
    nearest = distances <= comm.allreduce(distances.min(initial=np.inf), op=MPI.MIN) + noise
    finalists = [
        (offsets[i], tolerances[i], comm.rank, int(cells[i]), barycentric[i, 1:]) for i in np.flatnonzero(nearest)
    ]
    finalists = comm.allreduce(finalists, op=MPI.SUM)
    for axis in range(len(target)):
        lowest = min(offset[axis] for offset, *_ in finalists)
        finalists = [entry for entry in finalists if entry[0][axis] <= lowest + entry[1]]
    offset, _, rank, cell, reference = min(finalists, key=lambda entry: np.linalg.norm(entry[0]))

    tied = np.flatnonzero(np.linalg.norm(offsets - offset, axis=1) <= tolerances)
    ties = tuple((int(cells[i]), barycentric[i, 1:]) for i in tied)
    return Location(rank, cell, reference, float(np.linalg.norm(offset)), target + offset, ties, mesh.topology)


def diameter(mesh: fd.MeshGeometry) -> float:
    """The diagonal of the box round a mesh."""
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    ends = np.array([points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    return float(np.linalg.norm(ends.sum(axis=0)))


def place_of(mesh: fd.MeshGeometry, point: Sequence[float] | np.ndarray) -> Location:
    """The `nearest_point` to one that a user gave, with a warning if that is far from the mesh."""
    location = nearest_point(mesh, point)
    if location.distance > (size := diameter(mesh)):
        warn(
            f"The point {format_point(np.atleast_1d(point))} lies {location.distance:.3g} from a mesh that is "
            f"{size:.3g} across, so {format_point(location.position)} is taken instead. Look at its units.",
            ModelWarning,
        )
    return location


def evaluate(function: fd.Function, location: Location) -> np.ndarray:
    """The function's value, the same on every rank. On an edge or vertex it is the mean over the cells that meet."""
    space = function.function_space()
    _require_supported(space, location)
    data, cell_nodes = function.dat.data_ro_with_halos, local_cell_nodes(space)
    values = values_in_ties(space, location, [data[cell_nodes[cell]] for cell, _ in location.ties])
    size = np.abs(data[cell_nodes[[cell for cell, _ in location.ties]]]).max(initial=0)
    shares = space.mesh().comm.allgather((values, size))
    values, largest = [value for own, _ in shares for value in own], max(size for _, size in shares)
    if space.ufl_element().sobolev_space == ufl.H1 and np.ptp(values, axis=0).max() > 1e-3 * largest:
        message = (
            f"Two parts of the mesh that are not joined meet at {format_point(location.position)}, and the field "
            "differs between them, so its mean is taken. Give a point on one side, or its chart coordinates."
        )
        warn(message, ModelWarning)
    return np.asarray(np.mean(values, axis=0))


def values_in_ties(space: fd.FunctionSpace, location: Location, nodal: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The value in each of this rank's cells that meet there, from the values at each one's nodes."""
    ufl_element, element, values = space.ufl_element(), scalar_element(space), []
    maps = _piola_maps(space.mesh(), location, PIOLA_KINDS[ufl_element.mapping()])
    for (_, reference), matrices, own in zip(location.ties, maps, nodal, strict=True):
        value = np.tensordot(own, basis_at(element, reference[None])[..., 0], axes=(0, 0))
        for axis, matrix in enumerate(matrices, start=-len(matrices)):
            value = np.moveaxis(np.tensordot(matrix, value, axes=(1, axis)), 0, axis)
        if ufl_element.mapping() == "symmetries":
            value = value[list(ufl_element.flattened_sub_element_mapping())]
        values.append(value.reshape(space.value_shape))
    return values


def basis_values(space: fd.FunctionSpace, location: Location) -> tuple[np.ndarray, np.ndarray]:
    """Local nodes, which may lie in the halo, and their basis functions' values. Empty except on `location.rank`."""
    _require_supported(space, location)
    if space.ufl_element().mapping() != "identity":
        raise ValueError("basis_values needs a space of point values, such as Lagrange, not a Piola-mapped one.")
    cell_nodes = local_cell_nodes(space)
    if space.mesh().comm.rank != location.rank:
        return np.empty(0, dtype=cell_nodes.dtype), np.empty(0)
    return cell_nodes[location.cell].copy(), basis_at(scalar_element(space), location.reference[None])[:, 0]


def _checked_point(mesh: fd.MeshGeometry, point: Sequence[float] | np.ndarray) -> np.ndarray:
    copies = mesh.comm.allgather(np.atleast_1d(np.asarray(point, dtype=float)))
    target = copies[0]
    if target.shape != (mesh.geometric_dimension,) or not np.isfinite(target).all():
        raise ValueError(f"A point of this mesh has {mesh.geometric_dimension} finite coordinates, but got {point!r}.")
    tolerance = 1e-9 * np.abs(target).max()
    if any(other.shape != target.shape or np.abs(other - target).max() > tolerance for other in copies):
        raise ValueError("Every rank must ask for the same point.")
    return target


def _require_supported(space: fd.FunctionSpace, location: Location) -> None:
    if len(space) > 1:
        raise ValueError("Take one field of a mixed space at a time, from `subfunctions`.")
    if space.mesh().topology is not location.topology:
        raise ValueError("The location was found on another mesh than the one this function lives on.")
    element = getattr(space.finat_element, "base_element", space.finat_element)
    if (
        space.ufl_element().mapping() not in PIOLA_KINDS
        or space.ufl_element().family() in ("Real", "Quadrature", "HDiv Trace")
        or isinstance(element, PhysicallyMappedElement)
    ):
        raise ValueError(f"Cannot evaluate {space.ufl_element()} at a point. Interpolate it into a DG space first.")


def _piola_maps(mesh: fd.MeshGeometry, location: Location, kinds: tuple[str, ...]) -> list[list[np.ndarray]]:
    """For each tying cell, the matrix that maps each value index."""
    if not kinds:
        return [[] for _ in location.ties]
    element = scalar_element(mesh.coordinates.function_space())
    positions = cell_values(mesh.coordinates)
    embedded = mesh.geometric_dimension > mesh.topological_dimension
    # On a surface, Firedrake gives the determinant the sign that `init_cell_orientations` chose.
    flipped = cell_values(mesh.cell_orientations()) if embedded and kinds.count("contravariant") == 1 else None
    maps = []
    for cell, reference in location.ties:
        controls = bezier.control_weights(element) @ (positions[cell] - location.position)
        barycentric = np.r_[1 - reference.sum(), reference]
        jacobian = bezier.derivative(controls[None], element.degree(), barycentric[None], 1)[0].T
        determinant = np.sqrt(np.linalg.det(jacobian.T @ jacobian)) if embedded else np.linalg.det(jacobian)
        if flipped is not None and flipped[cell].any():
            determinant = -determinant
        matrices = {"covariant": np.linalg.pinv(jacobian).T, "contravariant": jacobian / determinant}
        maps.append([matrices[kind] for kind in kinds])
    return maps
