"""The separate flat sections of which an inlet is made, and how squarely each cuts its duct."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...geometry.cell_shapes import facet_areas
from ...geometry.entities import cell_corners, cell_entities, scalar_element
from ...internals import global_nodes, owned_cell_nodes, owned_cells


class Cap(NamedTuple):
    """Its local nodes, halo included, and its mean outward normal."""

    nodes: np.ndarray
    normal: np.ndarray


def _owned_facets(space: fd.FunctionSpace, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The global numbers of each one's nodes, and its outward normal times its area."""
    mesh = space.mesh()
    side = mesh.topological_dimension - 1
    cells, local = np.nonzero(facets[cell_entities(mesh, side)[: owned_cells(mesh)]])
    on_side = np.array([nodes for _, nodes in sorted(scalar_element(space).entity_closure_dofs()[side].items())])
    numbers = global_nodes(space)[owned_cell_nodes(space)[cells[:, None], on_side[local]]]
    return numbers, facet_areas(cell_corners(mesh)[cells])[np.arange(len(cells)), local]


def separate_nodes(space: fd.FunctionSpace, facets: np.ndarray) -> list[np.ndarray]:
    """The local nodes of a scalar space on each connected piece of a few facets. Collective."""
    numbers = np.concatenate(space.comm.allgather(_owned_facets(space, facets)[0]))
    every, places = np.unique(numbers, return_inverse=True)
    places = places.reshape(numbers.shape)
    links = np.repeat(places[:, 0], numbers.shape[1]), places.ravel()
    count, labels = connected_components(coo_array((np.ones(places.size), links), (len(every),) * 2), directed=False)
    return [np.flatnonzero(np.isin(global_nodes(space), every[labels == piece])) for piece in range(count)]


def slant(space: fd.FunctionSpace, cap: Cap, walls: np.ndarray) -> float:
    """The angle in degrees between a cap's normal and the duct that the `walls` beside it form. Collective.

    Along the duct's axis, the walls' normals have the same component all round, even where it tapers.
    """
    numbers, areas = _owned_facets(space, walls)
    on_cap = np.concatenate(space.comm.allgather(global_nodes(space)[cap.nodes]))
    # These share a whole side with the cap.
    areas = areas[np.isin(numbers, on_cap).sum(axis=1) >= 2 * len(cap.normal) - 3]
    normals = np.concatenate(space.comm.allgather(areas / np.linalg.norm(areas, axis=1, keepdims=True)))
    if len(normals) < len(cap.normal):
        return 0.0
    spread = normals - normals.mean(axis=0)
    rises = spread @ cap.normal
    tilt = np.linalg.lstsq(spread - np.outer(rises, cap.normal), rises, rcond=0.1)[0]
    return float(np.degrees(np.arctan(np.linalg.norm(tilt))))
