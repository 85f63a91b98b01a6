"""Keeps the carrying velocity parallel to the thin cells under a wall.

A continuous velocity cannot be tangent to two facets that meet at an angle. So it crosses thin layers back and forth,
far faster than the wall seeps, and would stir away a solute's layer. In those cells the normal velocity is therefore
dropped, and found again from the balance of volume, column by column.
"""

from itertools import combinations

import firedrake as fd
import numpy as np
import ufl

from ...internals import owned_cell_nodes
from ..core.data import Expr

STEERED, FREE = 0.05, 0.3
"""Depths under the wall, over a cell's width. The normal velocity is dropped down to the first, and in part down to
twice that. Below the second, the balance may correct the velocity in any direction."""


class ThinCells:
    """It changes nothing until it is given a `depth`.

    Attributes:
        depth: A Function that vanishes on the walls, and near them grows in proportion to the distance.
        corners: Those of the owned cells, and `is_stretched` says which of these are ten times longer than thick.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        mesh = space.mesh()
        self.depth = fd.Function(space)
        # In the reference cell's coordinates, so that they bend with a curved one.
        self._push, self._column = (fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)) for _ in range(2))
        self._freedom = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
        self._jacobian = ufl.Jacobian(mesh)
        points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh))
        self._nodes = owned_cell_nodes(space)
        self.corners = points.dat.data_ro_with_halos[self._nodes]
        spans = np.linalg.svd(self.corners - self.corners.mean(axis=1, keepdims=True), compute_uv=False)
        self._widths = np.sqrt(2) * spans[:, -2]
        self.is_stretched = spans[:, -1] < 0.1 * spans[:, 0]
        self.has_any = bool(mesh.comm.allreduce(int((spans[:, -1] < 0.1 * spans[:, -2]).sum())))

    def steered(self, velocity: Expr) -> Expr:
        return velocity - fd.dot(velocity, fd.grad(self.depth)) * (self._jacobian * self._push)

    def correction(self, potential: Expr) -> Expr:
        """The velocity that a potential drives. Along the wall, any would swamp the slow flow there."""
        column, slope = self._jacobian * self._column, fd.grad(potential)
        return self._freedom * slope + fd.dot(slope, column) * column

    def follow_depth(self) -> None:
        depths, count = self.depth.dat.data_ro_with_halos[self._nodes], self.corners.shape[1]
        frames = (self.corners[:, 1:] - self.corners[:, :1]).transpose(0, 2, 1)
        inverses, rises = np.linalg.inv(frames), depths[:, 1:] - depths[:, :1]
        gradients = np.einsum("cji,cj->ci", inverses, rises)
        slopes = np.linalg.norm(gradients, axis=1)
        is_sloped = slopes > 0
        slopes[~is_sloped] = 1
        distances = np.where(is_sloped, depths.max(axis=1) / (slopes * self._widths), np.inf)

        vertices = np.eye(count)[:, 1:]
        edges = np.array([b - a for a, b in combinations(vertices, 2)])
        lengths = np.linalg.norm(frames @ edges.T, axis=1)
        shortest, second = np.sort(lengths, axis=1)[:, :2].T
        edge = edges[lengths.argmin(axis=1)] / shortest[:, None]
        # Splitting a thin hexahedron, or a prism that lies along the wall, can leave a sliver with no edge across.
        climb = (edge * rises).sum(axis=1) / slopes
        is_upright = (np.abs(climb) > 0.45) & (shortest < 0.7 * second)
        normal = np.einsum("cij,cj->ci", inverses, gradients) / slopes[:, None]
        across = np.where(is_upright[:, None], edge / np.where(is_upright, climb, 1)[:, None], normal)

        freedom, cells = np.minimum(distances / FREE, 1) ** 2, owned_cell_nodes(self._freedom)[:, 0]
        self._freedom.dat.data[cells] = freedom
        self._push.dat.data[cells] = across * (np.clip(2 - distances / STEERED, 0, 1) / slopes)[:, None]
        self._column.dat.data[cells] = across * (is_upright * np.sqrt(1 - freedom))[:, None]
