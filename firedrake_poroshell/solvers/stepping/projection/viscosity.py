"""The viscous forces from matrices by which a step multiplies anyway.

With a uniform viscosity on flat cells, 2μ ε(u):ε(v) is μ ∇u:∇v + μ div u div v, but for terms on the boundary. The
first part joins the scalar matrix of the transport, and the second the penalty on div u.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ....algebra.blocks import Block, BlockMatrix, norm
from ....algebra.matrices import add, embedded, from_rows, product, submatrix, transposed
from ....models.core.descriptions import VELOCITY
from ....preconditioners.core.arrays import multiply
from .components import scalar_times
from .fluid import FluidNodes, VelocityBlocks


@dataclass
class SplitDamping:
    """A `share` of the blocks' `viscous` acts on each component, and the `dilatation` on the divergence."""

    rest: BlockMatrix
    share: float = 0.0
    dilatation: PETSc.Mat | None = None


def _on_each_component(scalar: PETSc.Mat, nodes: FluidNodes) -> PETSc.Mat:
    starts, columns, values = scalar.getValuesCSR()
    rows = scipy.sparse.csr_matrix((values, columns, starts), (scalar.local_size[0], scalar.size[1]))
    whole = scipy.sparse.kron(rows, scipy.sparse.identity(nodes.dimension), format="csr")
    return from_rows(whole, whole.shape[0], nodes.comm)


def split_damping(
    blocks: VelocityBlocks, nodes: FluidNodes, divergence: PETSc.Mat, dilatation: PETSc.Mat
) -> SplitDamping:
    """All of it is the rest, unless the two parts give its forces for a random velocity off the boundary."""
    # The mean over the components has some of the dilatation in it.
    share, is_outer, comm = nodes.dimension / (nodes.dimension + 1), nodes.spread(nodes.is_outer), nodes.comm
    probe = np.random.default_rng(comm.rank).normal(size=len(is_outer)) * ~is_outer
    stress = multiply(dilatation, multiply(divergence, probe))
    parts = share * scalar_times(blocks.viscous, probe, nodes.dimension) + multiply(divergence, stress, transpose=True)
    missed = ((blocks.damping @ {VELOCITY: probe})[VELOCITY] - parts) / blocks.damping.diagonal()[VELOCITY]
    if norm(comm, missed) > 1e-11 * norm(comm, probe):
        return SplitDamping(blocks.damping)

    outer = submatrix(divergence, np.ones(divergence.local_size[0], dtype=bool), is_outer)
    taken = _on_each_component(submatrix(blocks.viscous, nodes.is_outer, nodes.is_outer), nodes)
    taken.scale(share)
    add(taken, product(transposed(outer), product(dilatation, outer)))
    rest = add(embedded(taken, is_outer), blocks.outer_damping, -1)
    return SplitDamping(BlockMatrix([Block(VELOCITY, VELOCITY, -1.0, rest)]), share, dilatation)
