"""Applies a linear preconditioner at no cost to a combination of the vectors that it has just been applied to."""

import numpy as np
from mpi4py import MPI

MOST = 12
"""The most vectors that are kept. A longer solve gains too little from saving one application."""
UNEXPLAINED = 1e-4
"""The share of a vector that may lie outside the span of the kept ones."""


class Recall:
    """GMRES's last residual is such a combination, so the estimate of its error costs no further application."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._pairs: list[tuple[np.ndarray, np.ndarray]] | None = None

    def begin(self) -> None:
        self._pairs = []

    def add(self, source: np.ndarray, target: np.ndarray) -> None:
        if self._pairs is not None:
            self._pairs = [*self._pairs, (source.copy(), target.copy())] if len(self._pairs) < MOST else None

    def take(self, source: np.ndarray) -> np.ndarray | None:
        """The preconditioned `source`, or None if it is outside the span. It then forgets the vectors. Collective."""
        pairs, self._pairs = self._pairs, None
        if not pairs:
            return None
        sources = np.array([pair[0] for pair in pairs])
        gram, moments = self._comm.allreduce(sources @ sources.T), self._comm.allreduce(sources @ source)
        if not (np.isfinite(gram).all() and (sizes := np.sqrt(gram.diagonal())).all()):
            return None
        weights = np.linalg.lstsq(gram / np.outer(sizes, sizes), moments / sizes, rcond=1e-14)[0] / sizes
        rest = source - weights @ sources
        unexplained, whole = self._comm.allreduce(np.array([rest @ rest, source @ source]))
        if not unexplained <= UNEXPLAINED**2 * whole:
            return None
        return np.asarray(sum(weight * pair[1] for weight, pair in zip(weights, pairs, strict=True)))
