"""Refines the mesh of a shell or membrane where its error is largest, keeping its names and its curved shape."""

from copy import deepcopy

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..geometry.entities import Parents, cell_entities, is_periodic, note_parents, point_count
from ..geometry.groups import catalogue
from ..internals import cell_points, coarse_points, copy_overlap, local_cell_nodes, update_ghosts
from ..models.shells.membrane import Membrane
from ..parallel import anywhere
from ..solvers.state import State
from .estimate import body_of, estimate_error


def refine(state: State, share: float = 0.5, indicators: fd.Function | None = None) -> fd.MeshGeometry:
    """A finer mesh to build the model on again: the plane one of a chart or a membrane, or else that of the surface.

    Args:
        state: A solver's result.
        share: The fewest cells that hold this share of the squared error are split, and those that conformity needs.
        indicators: That squared error for each cell. The default is `estimate_error(state)`.

    Raises:
        TypeError: If the state has no shell or membrane.
        ValueError: If `share` is outside (0, 1], the indicators do not fit, or the mesh is periodic or bounds a volume.
    """
    body = body_of(state)
    if not 0 < share <= 1:
        raise ValueError(f"share must be above 0 and at most 1, but is {share}.")
    if isinstance(body, Membrane):
        mesh, shape = body.mesh, body.mesh.coordinates
    elif body.surface.volume is not None:
        raise ValueError("A wall on a volume's boundary cannot be refined alone. Remesh the volume, by estimate_error.")
    else:
        surface = body.surface
        mesh = surface.mesh if surface.plane is None else surface.plane
        shape = surface.shape if surface.plane is None and surface.is_smoothed else mesh.coordinates
    if is_periodic(mesh):
        raise ValueError("A periodic mesh cannot be refined, as the new vertices on its seam would be misplaced.")
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    if indicators is None:
        indicators = marks if share == 1 else estimate_error(state)
    is_on_mesh = indicators.function_space().mesh().topology is mesh.topology
    if not is_on_mesh or indicators.dat.data_ro.shape != marks.dat.data_ro.shape:
        raise ValueError("indicators must be a Function with one value for each cell of the state's shell or membrane.")
    marks.dat.data_wo[:] = _marked(indicators.dat.data_ro, share, mesh.comm)
    flat = mesh.refine_marked_elements(marks)
    for dimension in range(3):
        vars(catalogue(flat, dimension)).update(deepcopy(vars(catalogue(mesh, dimension))))
    cell_of_point = np.zeros(point_count(mesh), dtype=int)
    cell_of_point[cell_points(mesh)[:, -1]] = np.arange(len(cell_points(mesh)))
    cells = cell_of_point[coarse_points(flat)[cell_points(flat)[:, -1]]]
    corners = _flat_corners(mesh)[cells]
    inverse = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    parents = Parents(cells, (_flat_corners(flat) - corners[:, :1]) @ inverse)
    note_parents(mesh, flat, parents)
    fine = fd.Mesh(_coordinates(flat, mesh, shape, parents))
    copy_overlap(mesh, fine)
    return fine


def _marked(values: np.ndarray, share: float, comm: MPI.Comm) -> np.ndarray:
    """Dörfler's marking, by bisection. Cells that are equal but for rounding are marked alike."""
    if anywhere(comm, not (np.isfinite(values) & (values >= 0)).all()):
        raise ValueError("The indicators must be finite and not negative.")
    low, high, wanted = 0.0, comm.allreduce(values.max(initial=0), op=MPI.MAX), share * comm.allreduce(values.sum())
    for _ in range(60 * (share < 1)):
        middle = (low + high) / 2
        low, high = (middle, high) if comm.allreduce(values[values >= middle].sum()) >= wanted else (low, middle)
    return np.asarray(values >= (1 - 1e-4) * low)


def _flat_corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """Each local cell's corners in the DMPlex, which knows nothing of curved cells or of changed coordinates."""
    plex = mesh.topology_dm
    first, section = plex.getDepthStratum(0)[0], plex.getCoordinateSection()
    offsets = np.array([section.getOffset(vertex) for vertex in range(first, plex.getDepthStratum(0)[1])], dtype=int)
    places = offsets[cell_entities(mesh, 0) - first][:, :, None] + np.arange(plex.getCoordinateDim())
    return np.asarray(plex.getCoordinatesLocal().array_r[places])


def _coordinates(flat: fd.MeshGeometry, coarse: fd.MeshGeometry, shape: fd.Function, parents: Parents) -> fd.Function:
    """The shape of each new cell's parent, at the nodes of the coarse mesh's kind of coordinates."""
    space = fd.FunctionSpace(flat, coarse.ufl_coordinate_element())
    coordinates = fd.Function(space, name=f"{coarse.name}_coordinates")
    values, samples = coordinates.dat.data_wo_with_halos, parents.sample(shape, space)
    values[local_cell_nodes(space)] = samples
    # Ghosts take their owners' values, so that all ranks agree to the last digit.
    update_ghosts(coordinates)
    return coordinates
