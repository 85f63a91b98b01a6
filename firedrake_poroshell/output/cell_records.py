"""Fields cell by cell, in a form that depends on neither the mesh's numbering nor its partition.

A cell's record is its corners, its centre, and each field's reference values on an equispaced lattice.
"""

from itertools import permutations

import firedrake as fd
import numpy as np
from FIAT.reference_element import make_lattice
from mpi4py import MPI

from ..internals import global_nodes, new_vector, owned_cell_nodes
from ..mesh_files.contents import point_tree
from ..parallel import anywhere
from .sampling import values_at


def cell_places(mesh: fd.MeshGeometry) -> np.ndarray:
    """The corners and then the centre of each owned cell."""
    corners = np.vstack([np.zeros(mesh.topological_dimension), np.eye(mesh.topological_dimension)])
    return values_at(mesh.coordinates, np.vstack([corners, corners.mean(axis=0)]))


def _lattice_basis(space: fd.FunctionSpace, order: tuple[int, ...] | None = None) -> np.ndarray:
    """The basis on the lattice of a record whose corner i is this cell's corner order[i], by value and function."""
    element = space.finat_element.fiat_equivalent
    corners = np.array(element.ref_el.get_vertices())
    lattice = np.array(make_lattice(corners, max(space.ufl_element().embedded_superdegree, 1), variant="equispaced"))
    corners = corners if order is None else corners[list(order)]
    jacobian = (corners[1:] - corners[0]).T
    basis = element.tabulate(0, corners[0] + lattice @ jacobian.T)[(0,) * len(jacobian)]
    pullback = {
        "affine": None,
        "covariant piola": jacobian.T,
        "contravariant piola": np.linalg.det(jacobian) * np.linalg.inv(jacobian),
    }[element.mapping()[0]]
    return (basis if pullback is None else pullback @ basis).reshape(len(basis), -1).T


def to_records(space: fd.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """A field's owned values as records, indexed by cell, lattice value and component."""
    function = fd.Function(space)
    function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
    nodes = function.dat.data_ro_with_halos.reshape(-1, space.block_size)
    return _lattice_basis(space) @ nodes[owned_cell_nodes(space)]


def from_records(space: fd.FunctionSpace, records: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """A field's owned values from a record for each owned cell, whose corners are in the given orders."""
    coefficients = np.zeros((len(records), space.finat_element.space_dimension(), space.block_size))
    for order in permutations(range(orders.shape[1])):
        chosen = (orders == order).all(axis=1)
        coefficients[chosen] = np.linalg.pinv(_lattice_basis(space, order)) @ records[chosen]
    # A rank may own a node and none of the cells round it, so the values go through PETSc.
    nodes = global_nodes(space)[owned_cell_nodes(space).ravel()]
    vector = new_vector(space)
    vector.setValuesBlocked(nodes, coefficients.ravel())
    vector.assemble()
    return vector.array_r.copy()


class Matching:
    """Pairs this rank's cells with stored cells that any rank may have read. No rank ever holds them all.

    Attributes:
        is_complete: Whether every cell of the mesh has its like among the stored ones.
        orders: For each owned cell, which of its corners each stored corner is.
    """

    def __init__(self, comm: MPI.Comm, own: np.ndarray, stored: np.ndarray) -> None:
        self._comm = comm
        size = self._comm.allreduce(np.abs(own).max(initial=0), op=MPI.MAX)
        tolerance = 1e-10 * size
        # Ranks meet in slabs across a direction in which no mesh is likely to be flat.
        direction = np.array([0.58, 0.71, 0.37])[: own.shape[2]]
        heights, stored_heights = own[:, -1] @ direction, stored[:, -1] @ direction
        samples = np.concatenate(self._comm.allgather(np.sort(heights)[:: max(len(heights) // 50, 1)]))
        cuts = np.quantile(samples, np.arange(1, self._comm.size) / self._comm.size)
        low, high = (np.searchsorted(cuts, stored_heights + margin) for margin in (-2 * tolerance, 2 * tolerance))
        self._offered = [np.flatnonzero((low <= rank) & (rank <= high)) for rank in range(self._comm.size)]
        self._asked = [np.flatnonzero(np.searchsorted(cuts, heights) == rank) for rank in range(self._comm.size)]

        offers = np.concatenate(self._comm.alltoall([stored[cells, -1] for cells in self._offered]))
        requests = self._comm.alltoall([own[cells, -1] for cells in self._asked])
        self.is_complete = not anywhere(self._comm, not len(offers) and any(len(request) for request in requests))
        if self.is_complete:
            tree = point_tree(offers)
            self._answers = [tree.query(request)[1] for request in requests]
            found = self.deliver(stored)
            distances = np.linalg.norm(found[:, :, None] - own[:, None, :], axis=3)
            self.orders = distances[:, :-1, :-1].argmin(axis=2)
            self.is_complete = not anywhere(self._comm, (distances.min(axis=2) > tolerance).any())

    def deliver(self, records: np.ndarray) -> np.ndarray:
        """The records of this rank's own cells, given those of the stored cells that it read."""
        offers = np.concatenate(self._comm.alltoall([records[cells] for cells in self._offered]))
        delivered = np.concatenate(self._comm.alltoall([offers[cells] for cells in self._answers]))
        return delivered[np.argsort(np.concatenate(self._asked))]
