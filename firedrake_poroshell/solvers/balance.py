"""Whether a load that nothing resists is out of balance, or only seems so by the error of the mesh."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from ..algebra.blocks import Vector, only, weighted_sum
from ..algebra.residual import Load, Residual
from ..models.core.residual import Label

IMBALANCE = 2e-3
"""The share of a load that may be out of balance. A balanced load is so only up to the error of the mesh."""
ROUNDING = 1e-9
UNIFORM_ERROR = 1e-5
"""Two forms of one uniform pressure may differ in their resultants by this share."""
UNSUPPORTED = (
    "There are too few supports for this load: they leave {count} rigid motion(s) free, and the load is unbalanced "
    "({share:.1%} of it is a net force or moment). Add a support, or balance the load."
)
ENCLOSED = (
    "The fluid is enclosed and incompressible, but its inflow and outflow are unbalanced (by {share:.1%}). "
    "Open or drain a boundary, or balance the flow."
)


def imbalance(residual: Residual, drift: Vector, loads: Sequence[Vector], allowance: float = IMBALANCE) -> float:
    """The share of some loads that does work in a drift, or 0 if the mesh's error explains that work.

    Each part of the load explains only its own work. So a large part that is balanced, as a prescribed displacement or
    a high uniform pressure is, cannot hide a small one that is not.
    """
    comm = residual.model.comm
    reaches = {name: comm.allreduce(np.abs(values).max(initial=0), op=MPI.MAX) for name, values in drift.items()}

    def work_and_most(part: Vector) -> np.ndarray:
        pairs = [(drift[name] @ part[name], reaches[name] * np.abs(part[name]).sum()) for name in drift if name in part]
        return np.asarray(comm.allreduce(np.reshape(pairs, (-1, 2)).sum(axis=0)))

    work, most = sum(map(work_and_most, loads), np.zeros(2))
    if abs(work) <= ROUNDING * most:
        return 0.0
    explained, at_work = ROUNDING * most, 0.0
    for part, floor in _parts(residual, loads, [name for name in drift if reaches[name]]):
        own, size = np.abs(work_and_most(part))
        explained += min(max(own, floor * size), allowance * size)
        at_work += size * (own > allowance * size)
    return 0.0 if abs(work) <= explained else float(abs(work) / (at_work or most))


def _parts(residual: Residual, loads: Sequence[Vector], fields: list[str]) -> Iterator[tuple[Vector, float]]:
    """Each term of the loads, parted into a uniform pressure and the rest, with the imbalance that it may explain."""
    model = residual.model
    moving = [name for name in fields if name not in model.multipliers]
    modes = model.constant_pressures() if moving else []
    pushes = [
        residual.matrix(Label.DISSIPATIVE) @ {name: values.ravel() for name, values in mode.items()} for mode in modes
    ]
    for load in loads:
        terms = load.terms() if isinstance(load, Load) else [load]
        # The pressures on a fluid's ends have one uniform part between them.
        ends = weighted_sum(*((1, only(term, residual.velocities)) for term in terms))
        for term in [
            ends,
            *({name: v for name, v in term.items() if name not in residual.velocities} for term in terms),
        ]:
            uniform = {}
            for name in (name for name in moving if name in term and any(name in forces for forces in pushes)):
                columns = np.column_stack([forces[name] for forces in pushes if name in forces])
                sizes = np.sqrt(model.comm.allreduce((columns**2).sum(axis=0)))
                # A uniform pressure of the fluid itself leaves only rounding on a wall.
                is_felt = sizes > 1e-12 * sizes.max()
                columns = columns[:, is_felt] / sizes[is_felt]
                gram, moments = (model.comm.allreduce(columns.T @ other) for other in (columns, term[name]))
                uniform[name] = columns @ np.linalg.lstsq(gram, moments, rcond=1e-12)[0]
            yield uniform, UNIFORM_ERROR
            yield weighted_sum((1, term), (-1, uniform)), 0.0
