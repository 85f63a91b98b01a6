"""The constraints on one field, merged node by node."""

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..internals import owned_nodes
from ..models.core.model import Constraint, Prescribed
from ..parallel import anywhere
from .matrices import block_diagonal


class FieldConstraints:
    """The projection of a field onto the values that its constraints leave free, and the values that they prescribe.

    Attributes:
        is_free: For each owned value, False if it is prescribed outright.
        oblique: The projection as a matrix, if some constraint is not along an axis. Otherwise None.
    """

    def __init__(self, space: fd.FunctionSpace, constraints: Sequence[Constraint]) -> None:
        self._count, self._size = count, size = owned_nodes(space), space.block_size
        self.comm, self._items = space.comm, []
        for constraint in constraints:
            rows = np.eye(size) if constraint.directions is None else constraint.directions
            projections = np.broadcast_to(rows.swapaxes(-1, -2) @ rows, (len(constraint.nodes), size, size))
            is_owned = constraint.nodes < count
            self._items.append((constraint.nodes[is_owned], projections[is_owned], constraint.value))
        self._nodes = np.unique(np.concatenate([np.zeros(0, dtype=int), *(nodes for nodes, _, _ in self._items)]))
        held = np.zeros((len(self._nodes), size, size))
        for nodes, projection, _ in self._items:
            held[np.searchsorted(self._nodes, nodes)] += projection
        strength, directions = np.linalg.eigh(held)
        self._free = (directions * (strength < 1e-10)[:, None, :]) @ directions.transpose(0, 2, 1)
        self._free[np.abs(self._free) < 1e-14] = 0
        is_free = np.ones((count, size), dtype=bool)
        is_free[self._nodes] = self._free.any(axis=2)
        self.is_free, self._held = is_free.ravel(), np.flatnonzero(~is_free)
        self.oblique: PETSc.Mat | None = None
        if anywhere(space.comm, (self._free * (1 - np.eye(size))).any()):
            blocks = np.tile(np.eye(size), (count, 1, 1))
            blocks[self._nodes] = self._free
            self.oblique = block_diagonal(blocks, space.comm)

    @property
    def prescribes_values(self) -> bool:
        return any(value is not None for _, _, value in self._items)

    def free_part(self, values: np.ndarray) -> np.ndarray:
        if self.oblique is None:
            flat = np.array(values, dtype=float).ravel()
            flat[self._held] = 0
            return flat
        result = values.reshape(self._count, self._size).copy()
        result[self._nodes] = np.einsum("nij,nj->ni", self._free, result[self._nodes])
        return result.ravel()

    def prescribed(self) -> np.ndarray:
        """The present prescribed values, and zero elsewhere. Where constraints meet, the later one wins."""
        result = np.zeros((self._count, self._size))
        for nodes, projection, value in self._items:
            target = 0 if value is None else value().dat.data_ro.reshape(self._count, self._size)[nodes]
            result[nodes] += np.einsum("nij,nj->ni", projection, target - result[nodes])
        return result.ravel() - self.free_part(result.ravel())

    def shares(self, weights: np.ndarray) -> Iterator[tuple[Prescribed, np.ndarray]]:
        """The weights that fall to each constraint's own values."""
        left = (weights - self.free_part(weights)).reshape(self._count, self._size)
        for nodes, projection, value in reversed(self._items):
            own = np.zeros_like(left)
            own[nodes] = np.einsum("nij,nj->ni", projection, left[nodes])
            left = left - own
            if value is not None:
                yield value, own.ravel()
