"""Finds the motions and constant pressures that nothing resists, and solves around them."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..models.core.data import with_values
from ..models.core.model import Mode
from ..preconditioners.core.arrays import multiply
from .matrices import triangular_factor
from .scaling import ScaledSystem

RESISTANCE = 1e-10
"""Below this, in the scaled system, a mode meets no resistance but rounding."""
Response = Callable[[np.ndarray], np.ndarray]


def unresisted(system: ScaledSystem, modes: list[Mode], response: Response | None = None) -> np.ndarray:
    """Orthonormal columns: the combinations of the modes that obey the constraints and meet no response.

    The response is by default the system's matrix. A term that is not symmetric must spare them from both sides.
    """
    columns = np.zeros((system.matrix.local_size[0], len(modes)))
    for column, mode in zip(columns.T, modes, strict=True):
        column[:] = system.scaled_unknowns({name: values.ravel() for name, values in mode.items()})
    norms = np.sqrt(system.comm.allreduce((columns**2).sum(axis=0)))
    columns = columns[:, norms > 0] / norms[norms > 0]
    if not columns.shape[1]:
        return columns
    factor = triangular_factor(columns, system.comm)
    columns = columns @ np.linalg.inv(factor)
    # Far from the origin, a rotation is nearly a translation, and telling them apart costs digits.
    tolerance = max(RESISTANCE, 1e-14 * np.linalg.cond(factor))
    tests = [lambda mode: mode - system.free_part(mode), response or (lambda mode: multiply(system.matrix, mode))]
    if system.asymmetric.terms:
        tests.append(lambda mode: system.scaled_load(system.asymmetric @ system.unknowns(mode)))
        tests.append(lambda mode: system.scaled_load(system.asymmetric.transpose_times(system.unknowns(mode))))
    for test in tests:
        columns = parted(columns, test, tolerance, system.comm)[0]
    return columns


def parted(columns: np.ndarray, response: Response, limit: float, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of orthonormal columns whose response is below a limit, and the others."""
    if not columns.shape[1]:
        return columns, columns
    _, strength, combinations = np.linalg.svd(triangular_factor(np.column_stack([*map(response, columns.T)]), comm))
    return columns @ combinations[strength < limit].T, columns @ combinations[strength >= limit].T


def springs_against(modes: np.ndarray, system: ScaledSystem) -> np.ndarray:
    """A diagonal with as many entries as there are modes, which makes the matrix regular."""
    comm, remaining, springs = system.comm, modes.copy(), np.zeros(len(modes))
    for _ in range(modes.shape[1]):
        sizes = (remaining**2).sum(axis=1)
        _, owner = comm.allreduce((sizes.max(initial=0), comm.rank), op=MPI.MAXLOC)
        if comm.rank == owner:
            springs[sizes.argmax()] = 1
        row = comm.bcast(remaining[sizes.argmax()] if comm.rank == owner else None, root=owner)
        remaining -= np.outer(remaining @ row, row) / (row @ row)
    return np.where(system.diagonal() > 0, springs, -springs) if modes.shape[1] else springs


def near_null_space(modes: Sequence[np.ndarray], comm: MPI.Comm) -> PETSc.NullSpace:
    """For algebraic multigrid, from some modes' owned values. Those that depend on the others are left out."""
    columns = np.column_stack(modes)
    sizes = np.sqrt(comm.allreduce((columns**2).sum(axis=0)))
    columns = columns / np.where(sizes > 0, sizes, 1)
    _, strengths, combinations = np.linalg.svd(triangular_factor(columns, comm))
    is_independent = strengths > 1e-8
    basis = (combinations[is_independent] / strengths[is_independent, None]) @ columns.T
    vectors = [PETSc.Vec().createWithArray(values.copy(), (len(values), None), comm=comm) for values in basis]
    return PETSc.NullSpace().create(vectors=vectors, comm=comm)


def rigid_near_null_spaces(system: ScaledSystem, motions: list[Mode]) -> dict[int, PETSc.NullSpace]:
    """For each field that has rigid motions, by its number."""
    spaces = {}
    for field, name in enumerate(system.spaces):
        if modes := [mode[name].ravel() / system.scale[name] for mode in motions if name in mode]:
            spaces[field] = near_null_space(modes, system.comm)
    return spaces


class NullModes:
    """Modes that nothing resists. Under a balanced load, springs against them carry nothing and so alter nothing.

    Args:
        basis: The modes, as orthonormal columns in the scaled unknowns.
        gauge: The fields in whose mean square they are measured.
    """

    def __init__(self, system: ScaledSystem, basis: np.ndarray, gauge: Sequence[str]) -> None:
        self._system, self.basis, self.count = system, basis, basis.shape[1]
        self._gauge = gauge
        self.weigh()

    def weigh(self) -> None:
        """On the present shape of the meshes."""
        if self.count:
            self.weights = np.column_stack([self._weight(mode, self._gauge) for mode in self.basis.T])
            self._gram = self._system.comm.allreduce(self.basis.T @ self.weights)

    def _weight(self, mode: np.ndarray, gauge: Sequence[str]) -> np.ndarray:
        """The load that goes with a mode: its inertia."""
        weights = {}
        for name, values in self._system.unknowns(mode).items():
            if name in gauge:
                space = self._system.spaces[name]
                dx = fd.dx(domain=space.mesh(), degree=2 * space.ufl_element().embedded_superdegree + 2)
                mass = fd.assemble(fd.inner(with_values(space, values), fd.TestFunction(space)) * dx)
                weights[name] = mass.dat.data_ro.ravel() / fd.assemble(1 * dx)
        return self._system.scaled_load(weights)

    def _amounts(self, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve(self._gram, self._system.comm.allreduce(columns.T @ values), assume_a="sym")

    def drift(self, scaled_load: np.ndarray) -> np.ndarray:
        """The mode in which a load would set the system moving."""
        return self.basis @ self._amounts(self.basis, scaled_load)

    def balanced(self, scaled_load: np.ndarray) -> np.ndarray:
        """The load less the part that is out of balance, which is spread as inertia would spread it."""
        return scaled_load - self.weights @ self._amounts(self.basis, scaled_load) if self.count else scaled_load

    def removed(self, scaled_solution: np.ndarray) -> np.ndarray:
        if not self.count:
            return scaled_solution
        return scaled_solution - self.basis @ self._amounts(self.weights, scaled_solution)
