"""Supports that turn far would crush a shell on the straight way to their new places. So it turns with them first."""

import numpy as np

from ...algebra.blocks import Vector, zeros
from .tangent import Tangent

LEAST_TURN = 0.05


def carried_by_supports(linear: Tangent, start: Vector, prescribed: Vector) -> Vector:
    """A state after the rigid motion that fits the change in its prescribed displacement best, if that is a turn."""
    name, comm, energy = linear.moving, linear.krylov.comm, linear.residual.energy
    if name not in prescribed or energy is None:
        return start
    is_held, here = ~linear.constraints[name].is_free.reshape(-1, 3), energy.positions
    if linear.constraints[name].oblique is not None or comm.allreduce(int((is_held.any(1) != is_held.all(1)).sum())):
        return start
    values, held = zeros(linear.spaces) | start, is_held.all(axis=1)
    before, after = here + values[name].reshape(-1, 3), (here + prescribed[name].reshape(-1, 3))[held]
    centres = comm.allreduce(np.array([before[held].sum(axis=0), after.sum(axis=0)])) / comm.allreduce(int(held.sum()))
    moments = comm.allreduce((after - centres[1]).T @ (before[held] - centres[0]))
    # The identity settles the turn about a straight support.
    left, _, right = np.linalg.svd(moments + 1e-9 * np.linalg.norm(moments) * np.eye(3))
    turn = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    if np.linalg.norm(turn - np.eye(3)) < LEAST_TURN:
        return start
    return energy.moved(values, ((before - centres[0]) @ turn.T + centres[1] - here).ravel(), is_near=False)
