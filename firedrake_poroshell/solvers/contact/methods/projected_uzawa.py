"""Uzawa's iterations for contact, from chapter 5 of Khenfer's thesis."""

from collections.abc import Callable, Iterator

import numpy as np
from firedrake.petsc import PETSc

from ...subproblem import Subproblem
from ..complementarity import Complementarity, Iterate

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_aggressive_coarsening": 0, "mg_levels_pc_type": "sor"}
POWER_STEPS = 30
SAFETY = 0.9
"""The share of the largest stable step that an estimate takes."""


def projected_uzawa(
    problem: Complementarity, leading: Subproblem, steps: tuple[float, ...], is_inexact: bool = False
) -> Iterator[Iterate]:
    """Solve for the leading fields under the present multipliers, and set λ ← max(0, λ − α gap).

    With all of the body's fields leading, this is the thesis's Algorithm 1. If the multiplier ψ of an equality is
    left out of them, it moves too, by β times its scaled residual, as in the splitting (4.25).

    Args:
        steps: α, then β if there is a ψ. With none, they are estimated.
        is_inexact: Whether one application of the preconditioner takes the place of each solve.
    """
    size, solve = leading.system.matrix.getLocalSize()[0], _one_cycle(leading) if is_inexact else leading.solve_scaled
    point = problem.at_rest()
    has_equality = problem.sum(np.ones(len(point.motion) - size)) > 0
    metric = problem.per_pressure / problem.per_length

    def response(equality: np.ndarray, force: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The Schur complement, applied to both multipliers."""
        push = problem.times(np.concatenate([np.zeros(size), equality]), force)[0]
        result = problem.times(np.concatenate([solve(push[:size]), 0 * equality]), 0.0)
        return result[0][size:], result[1]

    if not steps:
        root, none = np.sqrt(metric), point.motion[size:]
        largest = [_largest_eigenvalue(problem, lambda x: root * response(none, root * x)[1], len(root))]
        if has_equality:
            largest.append(_largest_eigenvalue(problem, lambda x: response(x, 0.0)[0], len(none)))
        # The iteration converges if the sum of step × largest eigenvalue is below 2. One that lags needs half.
        steps = tuple((1 if is_inexact else 2) * SAFETY / len(largest) / value for value in largest)

    while True:
        motion = point.motion.copy()
        motion[:size] += solve(point.unbalanced[:size])
        point = problem.at(motion, point.force)
        if has_equality:
            motion[size:] -= steps[1] * point.unbalanced[size:]
        yield (point := problem.at(motion, np.maximum(0, point.force - steps[0] * metric * point.gap)))


def _one_cycle(leading: Subproblem) -> Callable[[np.ndarray], np.ndarray]:
    """Multigrid must know the smooth displacements, which scaling has changed. One solve then sets it up."""
    system = leading.system
    smooth = system.matrix.createVecRight()
    motions = leading.residual.model.rigid_motions()
    if len(system.spaces) == 1 and motions:
        smooth.array_w[:] = sum(system.scaled_unknowns(motion) for motion in motions)
        smooth.normalize()
        system.matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=[smooth], comm=system.comm))
    leading.solve_scaled(system.free_part(np.ones(smooth.local_size)))
    return leading.krylov.precondition


def _largest_eigenvalue(problem: Complementarity, operator: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    vector = np.random.default_rng(problem.comm.rank).random(size)
    for _ in range(POWER_STEPS):
        vector = operator(vector / problem.norm(vector))
    return problem.norm(vector)
