"""Fluid that cannot leave. The constant part of its pressure is set by its volume alone.

After a long step that constant is so weakly held that rounding in the Darcy terms would decide it. So the solve holds
it by a spring, and the equation of the volume, which has no Darcy terms, then corrects it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from firedrake.exceptions import ConvergenceError

from ..algebra.blocks import BlockMatrix, Vector, only, weighted_sum
from ..algebra.null_modes import RESISTANCE, parted, unresisted
from ..algebra.residual import Point, Residual
from ..algebra.scaling import ScaledSystem
from ..models.core.residual import Label

WEAK = 1e-3
"""A constant pressure that meets less than this in the scaled system would lose six digits or more in a plain solve."""


class SealedFluid:
    """The constant pressures that drive no flow, as orthonormal columns in a system's scaled unknowns.

    Attributes:
        free: Those that nothing resists, because neither the fluid nor its container can yield.
        weak: Those that are resisted, but only weakly.
    """

    def __init__(self, residual: Residual, system: ScaledSystem, matrix: BlockMatrix, damping: BlockMatrix) -> None:
        self._system, self._damping, comm = system, damping, system.comm
        self._moving = [name for name in system.spaces if name in residual.model.displacements]
        flowing = [name for name in system.spaces if name not in self._moving]
        self._storage = matrix.without(damping)
        self._shapes: np.ndarray | None = None
        modes = residual.model.constant_pressures()
        sealed = unresisted(system, modes, lambda mode: system.scaled_load(self._pushed(mode, flowing)))

        def size(response: Callable[[np.ndarray], np.ndarray]) -> float:
            return float(comm.allreduce(sum(np.sum(response(mode) ** 2) for mode in sealed.T))) ** 0.5 or 1.0

        # The two terms shrink differently with the step, so each is judged beside itself.
        stored, pushed = size(self._stored), size(lambda mode: system.scaled_forces(self._pushed(mode, self._moving)))
        self.free, held = parted(sealed, lambda m: self._stored(m) / stored + self._moved(m) / pushed, RESISTANCE, comm)
        self.weak = parted(held, self._uptake, WEAK, comm)[0]

    def follow(self, matrix: BlockMatrix, damping: BlockMatrix) -> None:
        """Take a matrix that is close to the last one."""
        self._damping, self._storage, self._shapes = damping, matrix.without(damping), None

    def _pushed(self, mode: np.ndarray, fields: Sequence[str]) -> Vector:
        return self._damping.times(self._system.unknowns(mode), fields)

    def _stored(self, mode: np.ndarray) -> np.ndarray:
        pressures = {name: v for name, v in self._system.unknowns(mode).items() if name not in self._moving}
        return self._system.scaled_load(self._storage @ pressures)

    def _moved(self, mode: np.ndarray) -> np.ndarray:
        return self._system.scaled_load(self._pushed(mode, self._moving))

    def _uptake(self, mode: np.ndarray) -> np.ndarray:
        """The matrix's product with a mode, without the terms that vanish but for rounding."""
        return self._stored(mode) + self._moved(mode)

    def corrected(
        self, solution: np.ndarray, loads: Sequence[Vector], solve: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The true solution, from that with the springs. `solve` solves with the springs too."""
        if not self.weak.shape[1]:
            return solution
        comm, uptakes = self._system.comm, np.column_stack([self._uptake(mode) for mode in self.weak.T])
        if self._shapes is None:
            self._shapes = self.weak - np.column_stack([solve(uptake) for uptake in uptakes.T])
        supply = self._supply(uptakes, solution, loads)
        return solution + self._shapes @ np.linalg.solve(comm.allreduce(uptakes.T @ self._shapes), supply)

    def _supply(self, uptakes: np.ndarray, solution: np.ndarray, loads: Sequence[Vector]) -> np.ndarray:
        """The volume that each weak constant has yet to take up."""
        comm = self._system.comm
        supply = -comm.allreduce(uptakes.T @ solution)
        for load in map(self._system.scaled_load, loads):
            net, gross = comm.allreduce(np.array([load @ self.weak, np.abs(load) @ np.abs(self.weak)]))
            # What rounding leaves of a flow in and out would fill the body in a long step.
            supply += np.where(np.abs(net) > 1e-12 * gross, net, 0)
        return np.asarray(supply)

    def require_kept_fluid(self, solution: np.ndarray, loads: Sequence[Vector]) -> None:
        """For a solution that was found without the springs."""
        if not self.weak.shape[1]:
            return
        uptakes = np.column_stack([self._uptake(mode) for mode in self.weak.T])
        sizes = self._system.comm.allreduce(np.abs(uptakes).T @ np.abs(solution))
        if (np.abs(self._supply(uptakes, solution, loads)) > 1e-4 * np.where(sizes > 0, sizes, 1)).any():
            raise ConvergenceError(
                "The time step is so long that rounding decides the pressure of a sealed part. Take shorter steps."
            )


def held_fluid(residual: Residual, values: Vector, start: Vector) -> Vector:
    """The content that some values have gained since a start. It includes the true volume that a shell sweeps."""
    gained = residual.uptake(start, change := weighted_sum((1, values), (-1, start)))
    if residual.energy is None:
        return gained
    # That rate is quadratic along a straight way.
    shares = [(0.5, weighted_sum((1, start), (0.5 + side * 12**-0.5, change))) for side in (-1, 1)]
    return weighted_sum((1, gained), *((share, residual.sweeping(Point(at, change))) for share, at in shares))


def pressure_that_keeps_the_fluid(
    residual: Residual,
    modes: list[Vector],
    steady: Vector,
    gained: Vector,
    elastic: ScaledSystem,
    respond: Callable[[Vector], Vector],
) -> tuple[Vector, Vector]:
    """The pressure to add to a steady state, so that each sealed part holds the fluid that it held when unloaded.

    Also returns the constants that could not do so, each weighted by the volume that it gains.

    Args:
        gained: The content that the state has gained.
        respond: Gives the displacement under a pressure.
    """
    comm = residual.model.comm

    def volumes(change: Vector) -> np.ndarray:
        """To first order."""
        if residual.energy is None:
            return totals(residual.content(change))
        stored = residual.energy.tangent.times(change, residual.model.multipliers)
        parts = residual.content(change, Label.SYMMETRIC), stored, residual.sweeping(Point(steady, change))
        return totals(weighted_sum(*((1, part) for part in parts)))

    def totals(content: Vector) -> np.ndarray:
        return np.array(
            [comm.allreduce(sum(mode[k] @ v for k, v in content.items() if k in mode)) for mode in modes], float
        )

    # Beside the volume that a mode would gain with no supports at all, rounding counts as nothing.
    sizes = np.abs([volumes(mode)[i] for i, mode in enumerate(modes)])
    sizes += [
        comm.allreduce(np.sum(elastic.scaled_forces(residual.matrix(Label.DISSIPATIVE) @ mode) ** 2)) for mode in modes
    ]
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
    compliance = np.column_stack([volumes(mode | respond(mode)) for mode in modes]) * np.outer(scale, scale)
    strengths, combinations = np.linalg.eigh(compliance)
    yields = np.abs(strengths) > 1e-18 + 1e-14 * np.abs(strengths).max()
    gains = combinations.T @ (scale * totals(gained))
    amounts = -scale * (combinations[:, yields] @ (gains[yields] / strengths[yields]))
    stuck = scale * (combinations[:, ~yields] @ gains[~yields])
    added, drift = (weighted_sum(*zip(weights, modes, strict=True)) for weights in (amounts, stuck))
    return added, only(drift, residual.model.multipliers)
