"""A fluid that slips freely can slide along a straight tube, or spin in a round one, against nothing."""

import firedrake as fd
import numpy as np
import scipy.linalg

from ...geometry.cell_shapes import sides, volume_of
from ...geometry.entities import cell_corners, cell_values
from ...geometry.midsurface import Midsurface
from ...geometry.orientation import pieces
from ...geometry.submeshes import parent_cells
from ...internals import local_cell_nodes, local_nodes, owned_cells
from ..core.data import Expr, largest, moved_to
from ..core.rigid import rigid_motions
from ..fluids.stokes import Stokes

FRICTIONLESS = 1e-3
"""The vessel's size over the slip length, below which the facets resist a motion more than friction does."""
GLANCING = 1e-3
"""A motion is along the wall if no more than this share of its mean square crosses it."""


def plug_flow(fluid: Stokes, wall: Midsurface, friction: Expr) -> list[str]:
    """A warning if only the error of the mesh resists some rigid motion of the fluid. Collective."""
    comm, space = fluid.comm, fluid.spaces["velocity"]
    per_length = friction / moved_to(wall.mesh, "viscosity", fluid.viscosity)[0]
    if largest(per_length, wall.mesh) * volume_of(fluid.mesh) ** (1 / 3) > FRICTIONLESS:
        return []
    owned = owned_cells(wall.mesh)
    centres, edges = cell_corners(wall.mesh)[:owned].mean(axis=1), sides(wall.mesh)[:owned]
    sizes = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    labels, count = pieces(fluid.mesh)
    piece_of_node = np.zeros(local_nodes(space))
    piece_of_node[local_cell_nodes(space)] = cell_values(labels)[:, 0]
    held = np.concatenate([np.zeros(0, dtype=int), *(c.nodes for c in fluid.constraints_on("velocity"))])
    piece_of_facet = cell_values(labels)[parent_cells(wall.mesh)[:owned], 0, 0]
    for piece in range(count):
        here = piece_of_facet == piece
        area = comm.allreduce(sizes[here].sum())
        if not area or comm.allreduce(int((piece_of_node[held] == piece).sum())):
            continue
        normal = fd.Function(fd.VectorFunctionSpace(wall.mesh, "DG", 0)).interpolate(wall.normal)
        normals = cell_values(normal)[:owned, 0]
        arms = centres[here] - comm.allreduce(sizes[here] @ centres[here]) / area
        motions = np.array([mode[""] for mode in rigid_motions("", arms)])
        crossing = np.einsum("mcx,cx->mc", motions, normals[here] * np.sqrt(sizes[here, None]))
        whole = comm.allreduce(np.einsum("mcx,ncx,c->mn", motions, motions, sizes[here]))
        if scipy.linalg.eigvalsh(comm.allreduce(crossing @ crossing.T), whole)[0] < GLANCING:
            return [
                "With so little slip friction, nothing but the error of the mesh resists the fluid's sliding along "
                "this straight wall, or its spinning inside this round one. So a steady velocity is not determined. "
                "Give "
                "slip a positive value, or give the flow with FlowRate or Velocity."
            ]
    return []
