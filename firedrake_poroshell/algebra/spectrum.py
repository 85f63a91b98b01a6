"""The eigenvalues at both ends of an operator's spectrum, by Arnoldi's method."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from .blocks import norm

MOST_STEPS = 500
CLOSED = 1e-11
"""A new direction below this share of the operator's size is rounding: the space found so far is invariant."""


def extreme_eigenvalues(
    operator: Callable[[np.ndarray], np.ndarray], start: np.ndarray, count: int, tolerance: float, comm: MPI.Comm
) -> tuple[np.ndarray, float]:
    """Those with the least and the greatest real parts, in that order, and their largest relative residual."""
    basis, hessenberg = np.zeros((MOST_STEPS + 1, len(start))), np.zeros((MOST_STEPS + 1, MOST_STEPS))
    basis[0] = start / norm(comm, start)
    for step in range(1, MOST_STEPS + 1):
        new = operator(basis[step - 1])
        for _ in range(2):
            shares = comm.allreduce(basis[:step] @ new)
            new = new - shares @ basis[:step]
            hessenberg[:step, step - 1] += shares
        hessenberg[step, step - 1] = size = norm(comm, new)
        is_closed = size <= CLOSED * np.abs(hessenberg).max()
        if is_closed or step % 20 == 0:
            # The ranks' processors may round differently.
            values, residual = comm.bcast(_ends(hessenberg[:step, :step], size, count) if comm.rank == 0 else None)
            if is_closed or (residual <= tolerance and len(values) == count):
                break
        basis[step] = new / size
    return values, residual


def _ends(hessenberg: np.ndarray, remainder: float, count: int) -> tuple[np.ndarray, float]:
    values, vectors = np.linalg.eig(hessenberg)
    order = np.lexsort((values.imag, values.real))
    if len(order) > count:
        order = np.r_[order[: count // 2], order[len(order) - (count + 1) // 2 :]]
    sizes = np.maximum(np.abs(values[order]), 1e-6 * np.abs(values).max())
    return values[order].astype(complex), float((remainder * np.abs(vectors[-1, order]) / sizes).max())
