"""Checks a Krylov solve by its true residual, and makes each field accurate relative to itself.

The Krylov method watches one norm, in which a seepage or the flow in a stiff cavity counts for nothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from firedrake.exceptions import ConvergenceError

from ...preconditioners.core.arrays import multiply
from ...preconditioners.core.garbage import collect
from ...warning_classes import SolverWarning, warn
from ..blocks import norm
from .guesses import Guess
from .solver import KrylovSolver, Reason

DIRECT_RESIDUAL = 1e-2
"""A thin shell can lose twelve digits of its residual to rounding. A singular matrix loses all of them."""
FIELD_SLACK = 10
"""The factor by which a single field's estimated relative error may exceed `ksp_rtol`."""
CHECK_TOLERANCE, MOST_CHECKS = 1e-3, 6
"""How far a solve for the error goes, and how many such solves there may be."""
WORST_ERROR = 1e-3
"""An error that rounding leaves in a field gives a warning up to this share, and raises beyond it."""
ROUNDING = 1e-15
"""No solver leaves a smaller residual than this share of the solution, in scaled unknowns."""


class FieldAccuracy(NamedTuple):
    """What to watch beside the Krylov method's own norm.

    Attributes:
        names: Those of some parts of a vector.
        norms: Gives the size of each.
        harmless: The relative error that each may keep at any `ksp_rtol`.
        can_estimate: Whether the preconditioner alone turns a residual into a fair estimate of the error.
    """

    names: Sequence[str]
    norms: Callable[[np.ndarray], np.ndarray]
    harmless: np.ndarray
    can_estimate: bool


def checked_solve(
    krylov: KrylovSolver, load: np.ndarray, guess: Guess | None = None, accuracy: FieldAccuracy | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The solution, and the residual that it leaves."""
    ksp, comm = krylov.ksp, krylov.comm

    def locate(solution: np.ndarray) -> str:
        if accuracy is None or not np.isfinite(norm(comm, left := load - multiply(krylov.matrix, solution))):
            return ""
        return f", most of it in {accuracy.names[int(accuracy.norms(left).argmax())]!r}"

    solution = krylov.solve(load, guess, locate)
    residual = load - multiply(krylov.matrix, solution)
    # With CONVERGED_ITS, the user has asked for a fixed number of steps.
    if accuracy and ksp.type != "preonly" and ksp.getConvergedReason() != Reason.CONVERGED_ITS:
        _refine(krylov, load, solution, residual, accuracy)
    error, size = norm(comm, residual), norm(comm, load)
    if size > 0 and not error <= max(max(DIRECT_RESIDUAL, 10 * ksp.rtol) * size, ksp.atol * (ksp.type != "preonly")):
        raise ConvergenceError(
            f"The linear solve did not converge: it left a relative residual of {error / size:.3g}{locate(solution)} "
            f"({krylov.description}). Either the system is singular, or an inexact pc_type needs a ksp_type such as "
            "gmres."
        )
    collect(comm)
    return solution, residual


def _refine(
    krylov: KrylovSolver, load: np.ndarray, solution: np.ndarray, residual: np.ndarray, accuracy: FieldAccuracy
) -> None:
    """Estimate each field's error, and solve for it while it is too large. Both vectors change in place."""
    ksp, comm, last_size, worst, has_converged = krylov.ksp, krylov.comm, np.inf, np.inf, True
    allowed, first_reason = np.maximum(FIELD_SLACK * ksp.rtol, accuracy.harmless), ksp.getConvergedReason()

    def excess(settled: float = WORST_ERROR) -> np.ndarray:
        """A field as small as the others' rounding counts only if it has settled to this share of itself."""
        errors, sizes = accuracy.norms(error), accuracy.norms(solution)
        sizes = sizes if sizes.any() else errors
        is_above_rounding = (sizes > 1e-13 * sizes.max()) | (errors < settled * sizes)
        return np.where(is_above_rounding, errors / allowed / np.where(is_above_rounding, sizes, 1), 0)

    def is_rounding() -> bool:
        """A tiny flux is what its terms leave of each other, so the last digits of those limit it."""
        digits = ROUNDING * solution * np.random.default_rng(comm.rank).normal(size=len(solution))
        return bool((accuracy.norms(error) <= accuracy.norms(digits))[excess() > 1].all())

    for _ in range(MOST_CHECKS):
        if last_size / 2 < (size := norm(comm, residual)) <= ROUNDING * norm(comm, solution):
            return
        last_size, last_worst, tolerance, steps = size, worst, CHECK_TOLERANCE, ksp.its
        if accuracy.can_estimate:
            error = krylov.precondition(residual)
            if (worst := excess().max()) <= 1 or (worst <= FIELD_SLACK and is_rounding()):
                return
            if worst > max(last_worst / FIELD_SLACK, FIELD_SLACK):
                # Only rounding keeps a good preconditioner's correction from working.
                break
            tolerance = 1 / worst / 1.5
        # An absolute tolerance depends on the units, and may lie above the whole load.
        error, reason = krylov.solve_to(residual, max(tolerance, ksp.rtol), 0.0)
        # The KSP reports the first solve's reason, and the steps of all.
        ksp.its, has_converged = steps + ksp.its, reason > 0
        ksp.setConvergedReason(first_reason)
        solution += error
        residual[:] = load - multiply(krylov.matrix, solution)
        if not has_converged:
            break
        if not accuracy.can_estimate and excess().max() <= 1:
            return
    field = int((left := excess(settled=0)).argmax())
    if last_size > 100 * ROUNDING * norm(comm, solution) and not left[field] <= FIELD_SLACK:
        share = left[field] * allowed[field]
        problem = f"{accuracy.names[field]!r} may be off by {share:.2g} of itself ({krylov.description})."
        if share > WORST_ERROR or not has_converged:
            raise ConvergenceError(
                f"The linear solve did not converge in every field: {problem} Take a better preconditioner, "
                "raise ksp_max_it, or try solver_parameters='direct'."
            )
        warn(f"The linear solve could not reach its tolerance in every field: {problem}", SolverWarning)
