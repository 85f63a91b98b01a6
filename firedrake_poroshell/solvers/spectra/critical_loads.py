"""The factors μ at which K + μ G is singular."""

import numpy as np
from firedrake.exceptions import ConvergenceError

from ...algebra.blocks import BlockMatrix, Vector, norm, weighted_sum
from ...algebra.residual import Residual
from ..stability import Stressed, factorised, unstable_modes
from .eigenpairs import has_slepc, outermost

GROWTH, MOST_TRIES = 4.0, 10


def critical_factors(
    residual: Residual, stiffness: BlockMatrix, stiffening: BlockMatrix, count: int
) -> tuple[np.ndarray, list[Vector]]:
    """The least positive ones, and their modes.

    The search is shifted to a stable factor just below the first, which counts of negative pivots find. Otherwise the
    negative factors of a shell in tension would hide the positive ones.
    """
    moving = residual.model.displacements
    stiffening = stiffening.among(moving)
    symmetric = stiffening.symmetric_part()

    def is_stable(factor: float) -> bool:
        return not unstable_modes(factorised(residual, stiffness + factor * symmetric))

    if unstable_modes(shell := factorised(residual, stiffness)):
        raise ValueError("The shell is unstable with no load at all.")
    shift = _least_size(shell, symmetric)
    del shell
    rising = is_stable(shift)
    for _ in range(MOST_TRIES):
        shift *= GROWTH if rising else 1 / GROWTH
        if is_stable(shift) != rising:
            shift /= GROWTH if rising else 1
            break
    else:
        raise ValueError("No positive factor on these loads buckles the shell. Look at their signs.")
    shift *= 0.95 * (2 if is_stable(2 * shift) else 1)

    shell = factorised(residual, stiffness + shift * stiffening)
    values, modes = outermost(
        shell.system, moving, lambda x: shell.inverse(weighted_sum((-1, stiffening @ x))), count, by_size=False
    )
    if values[-1].real * shift < 1e-9:
        raise ValueError(f"These loads buckle the shell in only {(values.real * shift >= 1e-9).sum()} mode(s).")
    if (np.abs(values.imag) > 1e-2 * np.abs(values) * np.abs(1 + shift * values)).any():
        raise ValueError(
            "A pressure that follows a free edge is not conservative, and here it makes the shell flutter rather than "
            "buckle. Look at it with a TimeStepper."
        )
    return shift + (1 / values).real, modes


def _least_size(shell: Stressed, stiffening: BlockMatrix) -> float:
    """About that of the factor of either sign that is least in size, by the power method."""
    system, random = shell.system, np.random.default_rng(shell.system.comm.rank)
    motion, size = shell.inverse({name: random.normal(size=len(s)) / s for name, s in system.scale.items()}), 1.0
    for _ in range(8):
        motion = shell.inverse(weighted_sum((1 / size, stiffening @ motion)))
        if not (size := norm(system.comm, system.scaled_unknowns(motion))):
            raise ValueError("The loads put no membrane force in the shell, so no factor on them buckles it.")
    return 1 / size


def first_factor(residual: Residual, stiffness: BlockMatrix, stiffening: BlockMatrix, of_what: str) -> str:
    """A sentence for a message, or none if the factor cannot be found."""
    try:
        factor = critical_factors(residual, stiffness, stiffening, 1)[0][0] if has_slepc() else None
    except (ValueError, ConvergenceError):
        factor = None
    return "" if factor is None else f" It buckles at {factor:.3g} times {of_what}."
