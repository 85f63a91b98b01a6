"""Finds the motions and pressure levels that nothing resists, and solves around them."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.linalg
from mpi4py import MPI

from ..models.model import Mode
from ..preconditioners.arrays import multiply
from .blocks import Vector
from .matrices import triangular_factor
from .scaling import ScaledSystem

RESISTANCE = 1e-10
"""Below this, in the scaled system, a mode meets no resistance but rounding."""
IMBALANCE = 2e-3
"""The share of a load that may be out of balance. A balanced load is so only up to the error of the mesh."""


@dataclass
class Candidates:
    """Modes that may be free, the fields in whose mean square they are measured, and what to say of an imbalance."""

    modes: list[Mode]
    gauge: Sequence[str]
    complaint: str


def _unresisted(system: ScaledSystem, modes: list[Mode]) -> np.ndarray:
    """Orthonormal columns: the combinations of the modes that obey the constraints and that the matrix sends to 0."""
    columns = np.column_stack([system.scaled_unknowns({k: v.ravel() for k, v in mode.items()}) for mode in modes])
    norms = np.sqrt(system.comm.allreduce((columns**2).sum(axis=0)))
    columns = columns[:, norms > 0] / norms[norms > 0]
    if not columns.shape[1]:
        return columns
    factor = triangular_factor(columns, system.comm)
    columns = columns @ np.linalg.inv(factor)
    # Far from the origin, a rotation is nearly a translation, and telling them apart costs digits.
    tolerance = max(RESISTANCE, 1e-14 * np.linalg.cond(factor))
    for resistance in (lambda mode: mode - system.free_part(mode), lambda mode: multiply(system.matrix, mode)):
        if columns.shape[1]:
            response = np.column_stack([resistance(mode) for mode in columns.T])
            _, strength, combinations = np.linalg.svd(triangular_factor(response, system.comm))
            columns = columns @ combinations[strength < tolerance].T
    return columns


class NullModes:
    """The free modes among some candidates.

    A spring on as many values as there are modes makes the matrix regular. Under a balanced load the springs carry
    nothing, so they do not alter the solution.
    """

    def __init__(self, system: ScaledSystem, candidates: Candidates) -> None:
        self._system, self._complaint = system, candidates.complaint
        self._modes = _unresisted(system, candidates.modes) if candidates.modes else np.zeros((0, 0))
        self.count = self._modes.shape[1]
        if self.count:
            self._weights = np.column_stack([self._weight(mode, candidates.gauge) for mode in self._modes.T])
            self._gram = system.comm.allreduce(self._modes.T @ self._weights)
            self._add_springs()

    @property
    def basis(self) -> np.ndarray:
        """The free modes, as orthonormal columns in the scaled unknowns."""
        return self._modes

    def _weight(self, mode: np.ndarray, gauge: Sequence[str]) -> np.ndarray:
        """The load that goes with a mode: its inertia."""
        weights = {}
        for name, values in self._system.unknowns(mode).items():
            if name in gauge:
                space = self._system.spaces[name]
                function = fd.Function(space)
                function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
                dx = fd.dx(domain=space.mesh(), degree=2 * space.ufl_element().embedded_superdegree + 2)
                mass = fd.assemble(fd.inner(function, fd.TestFunction(space)) * dx)
                weights[name] = mass.dat.data_ro.ravel() / fd.assemble(1 * dx)
        return self._system.scaled_load(weights)

    def _add_springs(self) -> None:
        comm, remaining = self._system.comm, self._modes.copy()
        springs = np.zeros(len(remaining))
        for _ in range(self.count):
            sizes = (remaining**2).sum(axis=1)
            _, owner = comm.allreduce((sizes.max(initial=0), comm.rank), op=MPI.MAXLOC)
            if comm.rank == owner:
                springs[sizes.argmax()] = 1
            row = comm.bcast(remaining[sizes.argmax()] if comm.rank == owner else None, root=owner)
            remaining -= np.outer(remaining @ row, row) / (row @ row)
        self._system.add_to_diagonal(np.where(self._system.diagonal() > 0, springs, -springs))

    def _amounts(self, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve(self._gram, self._system.comm.allreduce(columns.T @ values), assume_a="sym")

    def balanced(self, scaled_load: np.ndarray, parts: Sequence[Vector]) -> np.ndarray:
        """The load less the small part of it that is out of balance. It is the sum of `parts`, which set its size."""
        if not self.count:
            return scaled_load
        comm, amounts = self._system.comm, self._amounts(self._modes, scaled_load)
        drift = self._modes @ amounts
        work, most_work = comm.allreduce(drift @ scaled_load), 0.0
        for name, values in self._system.unknowns(drift).items():
            size = comm.allreduce(sum(np.abs(part[name]).sum() for part in parts if name in part))
            most_work += size * comm.allreduce(np.abs(values).max(initial=0), op=MPI.MAX)
        if work > IMBALANCE * most_work:
            raise ValueError(self._complaint.format(count=self.count, share=work / most_work))
        return scaled_load - self._weights @ amounts

    def removed(self, scaled_solution: np.ndarray) -> np.ndarray:
        if not self.count:
            return scaled_solution
        return scaled_solution - self._modes @ self._amounts(self._weights, scaled_solution)
