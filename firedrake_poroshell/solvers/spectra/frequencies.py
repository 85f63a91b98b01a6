"""The least ω² for which K x = ω² M x, where M includes the added mass of any potential flow."""

from collections.abc import Sequence

import numpy as np

from ...algebra.blocks import BlockMatrix, Vector, only, weighted_sum
from ...algebra.null_modes import unresisted
from ...algebra.residual import Residual
from ...algebra.scaling import ScaledSystem
from ...models.core.residual import Label
from ..stability import factorised, unstable_modes
from .eigenpairs import outermost

FELT = 1e-8
"""The least share of the stiffness that the shifted mass may be, so that rounding does not hide it."""
UNSTABLE = (
    "The shell is unstable in this state, so it has no natural frequencies. buckling_modes gives its critical load."
)


def lowest_squares(
    residual: Residual,
    stiffness: BlockMatrix,
    pores: Sequence[str],
    potentials: Sequence[str],
    shift: float,
    count: int,
) -> tuple[np.ndarray, list[Vector]]:
    """The `stiffness` may tie the displacements to the `pores`' pressures. The `shift` is below the least elastic ω².

    A potential p obeys L p = ω² G x, and loads the wall by Gᵀp. The model stores −L, and dissipates −G.
    """
    model, comm, moving = residual.model, residual.model.comm, residual.model.displacements
    mass, ties = residual.matrix(Label.INERTIAL).among(moving), residual.matrix(Label.DISSIPATIVE)
    ties = ties.among([*moving, *potentials]).without(ties.among(moving))
    sums = comm.allreduce(np.array([np.sum(matrix.diagonal().get(moving[0], 0.0)) for matrix in (stiffness, mass)]))
    shift = max(shift, FELT * sums[0] / sums[1] if sums[1] else 0)
    fluid = (1 / shift) * residual.matrix(Label.STORING).among(potentials)
    shell = factorised(residual, stiffness + shift * mass + ties + fluid, [*moving, *pores, *potentials])
    closed = [
        {name: level[name].ravel()}
        for level in model.gathered("constant_potentials")
        for name in level
        if not comm.allreduce(int((level[name].ravel() * ~shell.constraints[name].is_free).sum()))
    ]

    def response(x: Vector) -> Vector:
        swept = ties.times(x, potentials)
        for name, level in (item for own in closed for item in own.items()):
            # No fluid can leave, so only motions that keep the volume remain.
            total, nodes = comm.allreduce(np.array([swept[name] @ level, level.sum()]))
            swept[name] = swept[name] - total / nodes * level
        return shell.inverse(weighted_sum((1, mass @ x), (1 / shift, swept)))

    held = residual.matrix(Label.ELASTIC).among(moving)
    bare = ScaledSystem(
        only(shell.spaces, moving), held + stiffness.among(moving), only(shell.constraints, moving), None
    )
    holding = bare.without(stiffness.without(held))
    rigid = unresisted(holding, [mode for mode in model.rigid_motions() if moving[0] in mode], holding.times).shape[1]
    # A motion that has no inertia either is no mode.
    rigid = max(rigid - shell.null.motions.count, 0)
    values, modes = outermost(shell.system, moving, response, max(count, rigid), by_size=True)
    squares = (1 / values).real - shift
    is_rigid = np.argsort(np.argsort(np.abs(squares))) < rigid
    if unstable_modes(shell) > (squares[is_rigid] < -shift).sum() or (squares[~is_rigid] < 0).any():
        raise ValueError(UNSTABLE)
    if (np.abs(values.imag) > 1e-2 * np.abs(values))[~is_rigid].any():
        raise ValueError("In this state the shell flutters, since a pressure follows its free edge.")
    order = np.argsort(squares := np.where(is_rigid, 0, squares), kind="stable")[:count]
    return squares[order], [response(modes[i]) for i in order]
