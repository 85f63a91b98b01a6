"""The smooth surface that a closed mesh of flat facets samples."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .entities import cell_corners

GENTLE = np.radians(25)
"""The most that a facet of a smooth surface leans from the normal at any of its corners."""


def smooth_surface(mesh: fd.MeshGeometry, signs: fd.Function) -> fd.Function | None:
    """Quadratic positions through the vertices, whose edges arch to meet the vertices' normals.

    None for any other mesh: one that is curved already, or open, or has a sharp or a flat vertex. Those may be meant
    as they are, and a normal at a boundary is too poor to curve a thin shell by.
    """
    if mesh.ufl_coordinate_element().degree() > 1 or mesh.comm.allreduce(mesh.exterior_facets.set.size):
        return None
    corners = cell_corners(mesh)
    sign = signs.dat.data_ro_with_halos[signs.cell_node_map().values_with_halo]
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    facet_normals = sign[..., None] * np.cross(ahead, behind)
    # With these weights the normal is exact for vertices on a sphere.
    shares = facet_normals / ((ahead**2).sum(axis=2) * (behind**2).sum(axis=2))[..., None]
    normals = _unit(_summed_at_vertices(mesh, shares))
    leaning = np.arccos((normals * _unit(facet_normals)).sum(axis=2).clip(-1, 1))
    is_flat = _summed_at_vertices(mesh, np.repeat(leaning[..., None], 3, axis=2)) < 1e-6
    if mesh.comm.allreduce(is_flat.any() or not (leaning < GENTLE).all(), op=MPI.LOR):
        return None

    one, other = [1, 0, 0], [2, 2, 1]
    rise = ((corners[:, other] - corners[:, one]) * (normals[:, other] - normals[:, one])).sum(axis=2) / 8
    middles = (corners[:, one] + corners[:, other]) / 2 + rise[..., None] * _unit(normals[:, one] + normals[:, other])
    shape = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    dofs = shape.function_space().finat_element.entity_dofs()
    order = [dofs[dimension][i][0] for dimension in (0, 1) for i in range(3)]
    shape.dat.data_wo_with_halos[shape.cell_node_map().values_with_halo[:, order]] = np.hstack([corners, middles])
    return shape


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), np.finfo(float).tiny)


def _summed_at_vertices(mesh: fd.MeshGeometry, values: np.ndarray) -> np.ndarray:
    """For each corner of each cell, the sum of the vectors at all the corners that share its vertex, on any rank."""
    sums = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    vertices = sums.cell_node_map()
    with sums.dat.vec as vector:
        rows = sums.function_space().dof_dset.lgmap.applyBlock(vertices.values.ravel())
        vector.setValuesBlocked(rows, values[: len(vertices.values)].ravel(), addv=True)
        vector.assemble()
    return sums.dat.data_ro_with_halos[vertices.values_with_halo]
