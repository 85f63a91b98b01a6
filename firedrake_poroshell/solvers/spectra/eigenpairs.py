"""The outermost eigenvalues of an operator on some of a system's fields."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from ...algebra.blocks import Vector
from ...algebra.krylov.solver import Callbacks
from ...algebra.matrices import triangular_factor
from ...algebra.scaling import ScaledSystem

MISSING = (
    "This needs SLEPc, which your Firedrake lacks. Build PETSc with --download-slepc, and then run "
    "`pip install --no-build-isolation slepc4py`. The environment that scripts/run builds has it."
)
PREFIX, TOLERANCE, MOST_RESTARTS = "modes_", 1e-9, 300


def has_slepc() -> bool:
    return find_spec("slepc4py") is not None


def require_slepc() -> None:
    if not has_slepc():
        raise ImportError(MISSING)


def outermost(
    system: ScaledSystem, fields: Sequence[str], operator: Callable[[Vector], Vector], count: int, by_size: bool
) -> tuple[np.ndarray, list[Vector]]:
    """The largest eigenvalues, by their size or else by their real parts, with real vectors that span their modes.

    A Krylov space holds only one mode of a multiple eigenvalue, so the search is repeated without those that it found.
    """
    require_slepc()
    from slepc4py import SLEPc

    comm, scale, calls = system.comm, system.scales(fields), Callbacks()
    ends = np.cumsum([len(system.scale[name]) for name in fields])[:-1]
    if count > (free := comm.allreduce(int(system.are_free(fields).sum()))) // 6:
        raise ValueError(f"A mesh with {free} unknowns cannot resolve {count} modes. Refine it.")

    def vector(values: np.ndarray) -> Vector:
        return dict(zip(fields, np.split(scale * values, ends), strict=True))

    def times(values: np.ndarray) -> np.ndarray:
        image = operator(vector(values))
        return np.asarray(np.concatenate([image[name] for name in fields]) / scale)

    def without_found(values: np.ndarray) -> np.ndarray:
        return np.asarray(values - basis @ comm.allreduce(basis.T @ values))

    rank = np.abs if by_size else np.real
    matrix = PETSc.Mat().createPython([(len(scale), None)] * 2, calls, comm=comm).setUp()
    basis, values, random = np.zeros((len(scale), 0)), np.zeros(0), np.random.default_rng(comm.rank)
    modes = basis
    calls.times = lambda values: without_found(times(without_found(values)))
    solver = SLEPc.EPS().create(comm=comm)
    try:
        solver.setOptionsPrefix(PREFIX)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE if by_size else SLEPc.EPS.Which.LARGEST_REAL)
        solver.setTolerances(TOLERANCE, MOST_RESTARTS)
        solver.setFromOptions()
        while True:
            wanted, start = max(count - len(values), 1), matrix.createVecRight()
            start.array_w[:] = calls.times(random.normal(size=len(scale)))
            solver.setOperators(matrix)
            solver.setDimensions(wanted, min(2 * wanted + 25, free - len(values)))
            solver.setInitialSpace(start)
            solver.solve()
            if solver.getConverged() < wanted:
                raise ConvergenceError(f"SLEPc found only {len(values) + solver.getConverged()} of {count} modes.")
            if len(values) >= count and rank(solver.getEigenvalue(0)) <= rank(values[count - 1]) * (1 + 1e-6):
                return values[:count], [vector(column) for column in modes.T[:count]]
            basis = np.column_stack([basis, *(without_found(v.array_r) for v in solver.getInvariantSubspace())])
            basis = basis @ np.linalg.inv(triangular_factor(basis, comm))
            values, amounts = np.linalg.eig(comm.allreduce(basis.T @ np.column_stack([*map(times, basis.T)])))
            order = np.argsort(-rank(values), kind="stable")
            values, modes = values[order], basis @ np.where(values.imag < 0, amounts.imag, amounts.real)[:, order]
    finally:
        vars(calls).clear()
        solver.destroy()
