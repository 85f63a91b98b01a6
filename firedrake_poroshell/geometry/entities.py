"""A distributed mesh's vertices, edges, faces and cells as arrays.

Entities are numbered as the points of the mesh's DMPlex, and a set of them is a boolean array over all local points.
Functions here are collective, and their results agree between the ranks that share a point.
"""

import weakref
from functools import cache
from typing import NamedTuple

import FIAT
import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..internals import cell_points, local_cell_nodes, local_cells, mesh_cache, owned_cells


def require_mesh(mesh: fd.MeshGeometry) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"Expected a Firedrake mesh, but got a {type(mesh).__name__}. read_mesh opens a file.")
    if type(mesh.topology) is not fd.MeshTopology:
        raise ValueError("Extruded and vertex-only meshes are not supported. Use a mesh of triangles or tetrahedra.")


def require_simplices(mesh: fd.MeshGeometry) -> None:
    require_mesh(mesh)
    if not mesh.ufl_cell().is_simplex:
        raise ValueError(
            f"The mesh has {mesh.ufl_cell()} cells, but only triangles and tetrahedra are supported. "
            "Build it with quadrilateral=False or hexahedral=False; read_mesh splits a file's quadrilaterals."
        )


def is_periodic(mesh: fd.MeshGeometry) -> bool:
    """Whether the coordinates are discontinuous, as those of Firedrake's periodic meshes are."""
    return bool(mesh.ufl_coordinate_element().sobolev_space == ufl.L2)


def cell_entities(mesh: fd.MeshGeometry, dimension: int) -> np.ndarray:
    """The entities of each local cell, in the order of the reference cell. Owned cells come first."""
    counts = [len(entities) for _, entities in sorted(FIAT.ufc_cell(mesh.ufl_cell()).get_topology().items())]
    start = sum(counts[:dimension])
    return cell_points(mesh)[:, start : start + counts[dimension]]


def point_count(mesh: fd.MeshGeometry) -> int:
    """The number of local points, of all dimensions."""
    return int(mesh.topology_dm.getChart()[1])


def nothing(mesh: fd.MeshGeometry) -> np.ndarray:
    """The empty set."""
    return np.zeros(point_count(mesh), dtype=bool)


def set_of(mesh: fd.MeshGeometry, points: np.ndarray) -> np.ndarray:
    """The set of the points with some numbers."""
    entities = nothing(mesh)
    entities[points] = True
    return entities


def of_dimension(mesh: fd.MeshGeometry, dimension: int) -> np.ndarray:
    return set_of(mesh, cell_entities(mesh, dimension))


def combine(mesh: fd.MeshGeometry, values: np.ndarray, op: MPI.Op) -> np.ndarray:
    """Reduce each point's value, or row of values, over the ranks that hold the point. All of them get the result."""
    if mesh.comm.size == 1:
        return values
    if values.ndim > 1:
        return np.column_stack([combine(mesh, column, op) for column in values.T])
    star_forest, local = mesh.topology_dm.getPointSF(), values.astype(float)
    at_owner = local.copy()
    star_forest.reduceBegin(MPI.DOUBLE, local, at_owner, op)
    star_forest.reduceEnd(MPI.DOUBLE, local, at_owner, op)
    result = at_owner.copy()
    star_forest.bcastBegin(MPI.DOUBLE, at_owner, result, MPI.REPLACE)
    star_forest.bcastEnd(MPI.DOUBLE, at_owner, result, MPI.REPLACE)
    return result.astype(values.dtype)


def union_over_ranks(mesh: fd.MeshGeometry, entities: np.ndarray) -> np.ndarray:
    return combine(mesh, entities, MPI.MAX)


def closure(mesh: fd.MeshGeometry, entities: np.ndarray, dimension: int) -> np.ndarray:
    """Entities of one dimension, together with their own faces, edges and vertices."""
    parts = FIAT.ufc_cell(mesh.ufl_cell()).sub_entities[dimension]
    table = [cell_entities(mesh, d) for d in range(dimension + 1)]
    closed = nothing(mesh)
    for local, column in enumerate(table[dimension].T):
        cells = np.flatnonzero(entities[column])
        for d, index in parts[local]:
            closed[table[d][cells, index]] = True
    return union_over_ranks(mesh, closed)


def cells_per_facet(mesh: fd.MeshGeometry) -> np.ndarray:
    """How many cells of the whole mesh meet at each point that is a facet; zero at the other points."""
    facets = cell_entities(mesh, mesh.topological_dimension - 1)[: owned_cells(mesh)]
    return combine(mesh, np.bincount(facets.ravel(), minlength=point_count(mesh)), MPI.SUM)


def nodes_on(space: fd.FunctionSpace, entities: np.ndarray) -> np.ndarray:
    """The local nodes of a function space that belong to the entities, halo included, in ascending order."""
    mesh, cell_nodes = space.mesh(), local_cell_nodes(space)
    found = [np.empty(0, dtype=cell_nodes.dtype)]
    for dimension, nodes_of in scalar_element(space).entity_dofs().items():
        selected = entities[cell_entities(mesh, dimension)]
        found += [cell_nodes[selected[:, local]][:, nodes].ravel() for local, nodes in nodes_of.items() if nodes]
    return np.unique(np.concatenate(found))


def scalar_element(space: fd.FunctionSpace) -> FIAT.FiniteElement:
    """The FIAT element of a space, or of one component of a vector or tensor space."""
    element = space.finat_element
    return getattr(element, "base_element", element).fiat_equivalent


def basis_at(element: FIAT.FiniteElement, points: np.ndarray) -> np.ndarray:
    """Basis functions (first axis) at reference points (last axis)."""
    return element.tabulate(0, points)[(0,) * np.shape(points)[1]]


def snapped(weights: np.ndarray) -> np.ndarray:
    """Clear the round-off from Lagrange weights taken at nodes, so that coordinates are copied exactly."""
    return np.where(np.abs(weights - weights.round()) < 1e-11, weights.round(), weights)


def cell_values(function: fd.Function) -> np.ndarray:
    """Nodal values, indexed by local cell, node and component."""
    values = function.dat.data_ro_with_halos.reshape(-1, function.function_space().block_size)
    return values[local_cell_nodes(function)].real


class Parents(NamedTuple):
    """For each local cell of a refined mesh, the coarse cell in which it lies, and its corners' places in that."""

    cells: np.ndarray
    corners: np.ndarray

    def sample(self, field: fd.Function, space: fd.FunctionSpace, inwards: float = 0.0) -> np.ndarray:
        """A coarse field at the nodes of a fine space, indexed by local cell, node and component.

        Args:
            inwards: The share of the way to its cell's middle by which each node is moved.
        """
        nodes = np.array([next(iter(node.get_point_dict())) for node in scalar_element(space).dual_basis()])
        places = ((1 - inwards) * np.column_stack([1 - nodes.sum(axis=1), nodes]) + inwards / 3) @ self.corners
        values = cell_values(field)[self.cells]
        if not len(places):
            return np.zeros((0, len(nodes), field.function_space().block_size))
        weights = basis_at(scalar_element(field.function_space()), places.reshape(-1, 2)).T
        return np.asarray(weights.reshape(len(places), len(nodes), -1) @ values)


def parents_in(coarse: fd.MeshGeometry, fine: fd.MeshGeometry) -> Parents | None:
    """Where the fine cells lie in the coarse. None unless `refine` made the one from the other, or they are one."""
    if coarse.topology is fine.topology:
        count = local_cells(fine)
        return Parents(np.arange(count), np.tile(np.eye(3, 2, -1), (count, 1, 1)))
    origin, parents = mesh_cache(fine, __name__).get("parents", (None, None))
    return parents if origin is not None and origin() is coarse.topology else None


def note_parents(coarse: fd.MeshGeometry, fine: fd.MeshGeometry, parents: Parents) -> None:
    mesh_cache(fine, __name__)["parents"] = weakref.ref(coarse.topology), parents


def cell_corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """Positions, indexed by local cell, vertex and direction."""
    return _vertex_weights(scalar_element(mesh.coordinates.function_space())) @ cell_values(mesh.coordinates)


@cache
def _vertex_weights(element: FIAT.FiniteElement) -> np.ndarray:
    return snapped(basis_at(element, np.array(element.get_reference_element().get_vertices())).T)


def quadratic_coordinates(mesh: fd.MeshGeometry, corners: np.ndarray, midpoints: np.ndarray) -> fd.Function:
    """Positions in CG2, from those of each local cell's vertices and midside nodes, in the reference cell's order."""
    coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2), name=f"{mesh.name}_coordinates")
    dofs = scalar_element(coordinates.function_space()).entity_dofs()
    values, nodes = coordinates.dat.data_wo_with_halos, local_cell_nodes(coordinates)
    for dimension, positions in enumerate([corners, midpoints]):
        for local, (node,) in dofs[dimension].items():
            values[nodes[:, node]] = positions[:, local]
    return coordinates


def cell_function(mesh: fd.MeshGeometry, owned_values: np.ndarray, name: str) -> fd.Function:
    """The piecewise constant with these values on the owned cells, and an up-to-date halo."""
    cells = cell_points(mesh)[:, -1]
    values = np.zeros(point_count(mesh))
    values[cells[: owned_cells(mesh)]] = owned_values
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name=name)
    nodes = local_cell_nodes(function)[:, 0]
    function.dat.data_wo_with_halos[nodes] = combine(mesh, values, MPI.SUM)[cells]
    return function
