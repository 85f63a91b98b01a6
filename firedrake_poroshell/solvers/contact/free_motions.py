"""The rigid motions that a body's supports leave free, and that only its obstacles can stop."""

import numpy as np
from scipy.optimize import linprog

from .complementarity import Complementarity, Iterate

NEGLIGIBLE = 1e-9
LIFTS_OFF = (
    "The load lifts or tips the body off the obstacles, and no support holds it, so it has no equilibrium. "
    "Look at the signs of the load and of the obstacle's normal, or add a support."
)


class FreeMotions:
    """Those combinations of a problem's rigid motions that change a gap.

    Args:
        sliding: How many combinations change no gap.
    """

    def __init__(self, problem: Complementarity, sliding: int) -> None:
        basis = problem.rigid
        self._problem, self.count = problem, basis.shape[1] - sliding
        if self.count:
            openings = problem.rigid_openings / problem.per_length[:, None]
            combinations = np.linalg.eigh(problem.comm.allreduce(openings.T @ openings))[1][:, sliding:]
            # Each motion is sized to change no gap by more than a unit length.
            combinations /= [problem.max(np.abs(opening)) for opening in (openings @ combinations).T]
            self._modes, self._openings = basis @ combinations, openings @ combinations
            self._work = problem.comm.allreduce(problem.load @ self._modes)

    @property
    def are_loaded(self) -> bool:
        most = self._problem.comm.allreduce(np.abs(self._problem.load) @ np.abs(self._modes))
        return bool((np.abs(self._work) > NEGLIGIBLE * most).any())

    def are_stopped_by(self, chosen: np.ndarray) -> bool:
        """Whether holding the chosen gaps fixed stops every motion, with a lever that is not too short."""
        if not self.count:
            return True
        strength = np.linalg.eigvalsh(self._problem.comm.allreduce(self._openings[chosen].T @ self._openings[chosen]))
        return bool(strength[0] > 1e-4 * strength[-1])

    def require_equilibrium(self) -> None:
        """Raise if the load does work in a motion that closes no gap."""
        work = self._work / np.abs(self._work).max()
        escape = self._least(-work, self._openings, np.zeros(len(self._openings)), (-1, 1))
        if escape is not None and work @ escape > 1e-6:
            raise ValueError(LIFTS_OFF)

    def cleared(self, point: Iterate) -> Iterate | None:
        """The point after the least rigid motion that takes it out of the obstacles, if any does."""
        problem = self._problem
        if not (depth := problem.depth(point)):
            return point
        both_ways = np.hstack([self._openings, -self._openings])
        # A hair's breadth to spare keeps rounding from leaving it inside.
        offsets = point.gap / problem.per_length / depth - 2 * NEGLIGIBLE
        parts = self._least(np.ones(2 * self.count), both_ways, offsets, (0, None))
        if parts is None:
            return None
        return problem.at(point.motion + depth * self._modes @ (parts[: self.count] - parts[self.count :]), point.force)

    def _least(
        self, cost: np.ndarray, rows: np.ndarray, offsets: np.ndarray, bounds: tuple[float, float | None]
    ) -> np.ndarray | None:
        """Minimise cost · x with rows x + offsets ≥ 0. The rows stay distributed: each round takes in the worst."""
        cuts = np.zeros((0, len(cost) + 1))
        while True:
            options = {"primal_feasibility_tolerance": NEGLIGIBLE / 10}
            x = linprog(cost, -cuts[:, :-1], cuts[:, -1], bounds=bounds, options=options).x
            if (x := self._problem.comm.bcast(x)) is None:
                return None
            values = rows @ x + offsets
            worst = np.argsort(values)[:1]
            offers = np.vstack(self._problem.comm.allgather(np.column_stack([rows, offsets, values])[worst]))
            cut = offers[offers[:, -1].argmin()]
            if cut[-1] >= -NEGLIGIBLE or (cuts == cut[:-1]).all(axis=1).any():
                return x
            cuts = np.vstack([cuts, cut[:-1]])
