"""From a DMPlex, on one rank or in any shares, to a Firedrake mesh whose ranks have equal work."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...internals import migration_sf, reseed_scotch
from ..entities import cell_entities, cell_values, point_count, quadratic_coordinates
from ..groups import stratum

WALL_WEIGHT = 4
"""The work on a facet of a wall, in tetrahedra. A porous one has the unknowns of seven, and a rigid one has none."""
SURFACE = "poroshell_surface"


def distributed(plex: PETSc.DMPlex, comm: MPI.Comm, wall_weight: int) -> fd.MeshGeometry:
    """Partition the DMPlex, counting each facet that may be a wall as `wall_weight` cells. Collective."""
    if comm.size > 1 and wall_weight and plex.getDimension() == 3:
        _weigh(plex, wall_weight)
    reseed_scotch()
    # Interior-facet integrals on a boundary part, and patch smoothers, need every cell around a vertex.
    overlap = (fd.DistributedMeshOverlapType.VERTEX, 1)
    return fd.Mesh(plex, comm=comm, distribution_parameters={"overlap_type": overlap})


def _weigh(plex: PETSc.DMPlex, wall_weight: int) -> None:
    """PETSc weighs each cell by the unknowns in its closure. Any facet on the boundary or in a group may be wall."""
    plex.markBoundaryFaces(SURFACE, 1)
    is_heavy = stratum(plex, SURFACE, 1)
    plex.removeLabel(SURFACE)
    for group in plex.getLabelIdIS("Face Sets").indices if plex.hasLabel("Face Sets") else ():
        is_heavy |= stratum(plex, "Face Sets", group)
    section, (first, end) = PETSc.Section().create(comm=plex.comm), plex.getHeightStratum(1)
    section.setChart(*plex.getChart())
    for cell in range(*plex.getHeightStratum(0)):
        section.setDof(cell, 1)
    for facet in first + np.flatnonzero(is_heavy[first:end]):
        section.setDof(facet, wall_weight)
    section.setUp()
    plex.setLocalSection(section)


def migrated(mesh: fd.MeshGeometry, values: np.ndarray) -> np.ndarray:
    """Rows for the points of the DMPlex as it was given, moved to the mesh's own points, halo included."""
    if mesh.comm.size == 1:
        return values
    migration, columns = migration_sf(mesh), np.zeros((values.shape[1], point_count(mesh)))
    for source, target in zip(np.ascontiguousarray(values.T), columns, strict=True):
        migration.bcastBegin(MPI.DOUBLE, source, target, MPI.REPLACE)
        migration.bcastEnd(MPI.DOUBLE, source, target, MPI.REPLACE)
    return columns.T


def curved(flat: fd.MeshGeometry, midpoints: np.ndarray) -> fd.MeshGeometry:
    """The mesh with quadratic coordinates. `midpoints` has a row for each point, but only the edges' are used."""
    coordinates = quadratic_coordinates(flat, cell_values(flat.coordinates), midpoints[cell_entities(flat, 1)])
    return fd.Mesh(coordinates, name=flat.name)
