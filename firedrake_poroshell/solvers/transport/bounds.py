"""The range that a concentration cannot leave, by the maximum principle."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

ALLOWANCE = 0.005
"""The share of the largest concentration by which a result may pass its range."""


@dataclass(frozen=True)
class Range:
    """It is empty if `low` is above `high`."""

    low: float = np.inf
    high: float = -np.inf

    @classmethod
    def of(cls, comm: MPI.Comm, lows: np.ndarray, highs: np.ndarray | None = None) -> "Range":
        ends = np.array([-lows.min(initial=np.inf), (lows if highs is None else highs).max(initial=-np.inf)])
        comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return cls(-ends[0], ends[1])

    def __or__(self, other: "Range") -> "Range":
        return Range(min(self.low, other.low), max(self.high, other.high))

    def within(self, limits: "Range") -> "Range":
        """An end that is missing bounds nothing, so it becomes that of the limits."""
        low, high = (self.low if self.low < np.inf else -np.inf), (self.high if self.high > -np.inf else np.inf)
        return Range(max(low, limits.low), min(high, limits.high))

    @property
    def size(self) -> float:
        return max((abs(end) for end in (self.low, self.high) if np.isfinite(end)), default=0.0)


def driven_range(comm: MPI.Comm, values: np.ndarray, gains: list[np.ndarray], noise: np.ndarray) -> Range:
    """Besides the given values, a maximum can lie only where the gains add to the solute, and a minimum likewise."""
    net, gross = np.sum(gains, axis=0), np.abs(gains).sum(axis=0)
    is_driven = gross > noise
    return Range.of(comm, values[is_driven & (net <= 1e-6 * gross)], values[is_driven & (net >= -1e-6 * gross)])


def strays(values: np.ndarray, allowed: Range, before: Range, scale: float) -> np.ndarray:
    """The last step's range has no allowance, or else that would add up from step to step."""
    low = min(allowed.low - ALLOWANCE * scale, before.low - 1e-8 * scale)
    high = max(allowed.high + ALLOWANCE * scale, before.high + 1e-8 * scale)
    return np.asarray((values < low) | (values > high))
