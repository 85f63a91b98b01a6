"""How the fluid off the wall yields to a pressure within one step, if only its inertia resists.

That is Gᵀ M⁻¹ G, which is dense. Inside, the pressure's Laplacian stands in for it, and on the openings the mass's
diagonal does. The flows through the openings get the true M⁻¹, as a term of low rank, so that they balance exactly.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
import scipy.linalg
import scipy.sparse
from firedrake.petsc import PETSc

from ....algebra.blocks import Block, BlockMatrix, Vector
from ....algebra.matrices import local_matrix, product, transposed
from ....algebra.residual import Residual
from ....internals import owned_nodes
from ....models.core.descriptions import OUTLETS, PRESSURE, VELOCITY
from ....models.core.residual import Label
from .fluid import FluidNodes, VelocityBlocks

YIELDING = 2.0
"""A bound on M⁻¹ at the boundary, over its diagonal's inverse. The stand-in must yield more than the fluid does."""


class AddedMass:
    """With the velocity ρ du/dt = f − G m for a force f on the openings, and the pressures and outlets m.

    Attributes:
        matrix: The sparse part of the stand-in.
        shapes: Rows of velocities V, with which the rest of the stand-in for M⁻¹ is Vᵀ `weights`⁻¹ V.
    """

    def __init__(
        self,
        residual: Residual,
        nodes: FluidNodes,
        blocks: VelocityBlocks,
        laplacian: PETSc.Mat,
        accelerate: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._residual, self._nodes, self._comm = residual, nodes, nodes.comm
        self.fields = [name for name in (PRESSURE, OUTLETS) if name in residual.model.spaces]
        self._yielding = YIELDING * nodes.spread(nodes.is_open / blocks.masses) * nodes.off_wall.is_free
        self.matrix = BlockMatrix([Block(PRESSURE, PRESSURE, 1.0, laplacian), *self._on_openings()])
        self._flows = flows = self._independent_flows()
        self._plugs = np.reshape([accelerate(flow) for flow in flows], flows.shape)
        self._inertia = self._comm.allreduce(flows @ self._plugs.T)
        self.shapes = np.vstack([self._plugs, self._yielding * flows])
        self.weights = scipy.linalg.block_diag(self._inertia, -np.eye(len(flows)))[: len(self.shapes)]

    def _on_openings(self) -> list[Block]:
        roots = scipy.sparse.diags(np.sqrt(self._yielding), format="csr")[self._yielding > 0]
        rows = local_matrix(roots, self._comm)
        if (oblique := self._nodes.off_wall.oblique) is not None:
            rows = product(rows, oblique)
        pushes = {
            name: product(rows, self._residual.matrix(Label.DISSIPATIVE).block(VELOCITY, name)) for name in self.fields
        }
        pairs = combinations_with_replacement(self.fields, 2)
        return [Block(row, column, 1.0, product(transposed(pushes[row]), pushes[column])) for row, column in pairs]

    def _independent_flows(self) -> np.ndarray:
        """Rows that span the flow out of each piece of fluid and through each outlet."""
        model, comm = self._residual.model, self._comm
        pressures = [{PRESSURE: mode[PRESSURE]} for mode in model.constant_pressures() if PRESSURE in mode]
        if OUTLETS in self.fields:
            owned = owned_nodes(model.spaces[OUTLETS])
            numbers = sum(comm.allgather(owned)[: comm.rank]) + np.arange(owned)
            pressures += [{OUTLETS: 1.0 * (numbers == i)} for i in range(model.spaces[OUTLETS].dim())]
        flows = np.array([self._nodes.off_wall.free_part(self.push(p)) * (self._yielding > 0) for p in pressures])
        sizes = np.sqrt(comm.allreduce(flows**2 @ self._yielding))
        flows = flows[sizes > 0] / sizes[sizes > 0, None]
        strengths, combinations = np.linalg.eigh(comm.allreduce((flows * self._yielding) @ flows.T))
        return np.asarray((combinations[:, strengths > 1e-10] / np.sqrt(strengths[strengths > 1e-10])).T @ flows)

    def push(self, pressures: Vector) -> np.ndarray:
        """G m."""
        chosen = {name: pressures[name] for name in self.fields if name in pressures}
        return self._residual.matrix(Label.DISSIPATIVE).times(chosen, [VELOCITY])[VELOCITY]

    def outflow(self, velocity: np.ndarray) -> Vector:
        """Gᵀ u."""
        return self._residual.matrix(Label.DISSIPATIVE).times({VELOCITY: velocity}, self.fields)

    def acceleration(self, force: np.ndarray) -> np.ndarray:
        """The stand-in's, under a force on the openings."""
        amounts = np.linalg.solve(self.weights, self._comm.allreduce(self.shapes @ force))
        return np.asarray(self._yielding * self._nodes.off_wall.free_part(force) + amounts @ self.shapes)

    def with_exact_flows(self, velocity: np.ndarray, impulse: np.ndarray) -> np.ndarray:
        """A rough solution of M u = impulse, with the flows through the openings that the stand-in gives."""
        missing = self._comm.allreduce(self._plugs @ impulse - self._flows @ velocity)
        return np.asarray(velocity + np.linalg.solve(self._inertia, missing) @ self._plugs)
