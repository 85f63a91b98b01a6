"""A model's `Energy` as vectors and matrices."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..internals import global_nodes, new_vector, owned_nodes
from ..models.core.data import Watch
from ..models.core.model import Model
from ..models.core.terms import Deformed, Energy
from ..parallel import anywhere
from ..preconditioners.core.arrays import multiply
from .blocks import Block, BlockMatrix, Vector
from .matrices import from_rows

ASSEMBLY, TANGENT = (PETSc.Log.Event(f"Energy{name}") for name in ("Forces", "Tangent"))


class CachedEnergy:
    """It keeps its last evaluation.

    Attributes:
        tangent: The second derivative, at the last `linearise`.
    """

    def __init__(self, energy: Energy, model: Model) -> None:
        self._energy, self._spaces, self._comm = energy, model.spaces, model.comm
        self._watch, self._indices, self._gathers = Watch(energy.data, model.comm), {}, {}
        for name, local in energy.values.items():
            space, size = model.spaces[name], model.spaces[name].block_size
            self._indices[name] = indices = (size * global_nodes(space)[local // size] + local % size).astype(
                PETSc.IntType
            )
            csr = np.ones(indices.size), indices.ravel(), np.arange(indices.size + 1)
            rows = scipy.sparse.csr_matrix(csr, (indices.size, space.dim()))
            self._gathers[name] = from_rows(rows, size * owned_nodes(space), model.comm)
        ends = np.cumsum([indices.shape[1] for indices in self._indices.values()])
        self._slices = {
            name: slice(end - self._indices[name].shape[1], end) for name, end in zip(self._indices, ends, strict=True)
        }
        self.fields, self.tangent, self.positions = list(self._indices), BlockMatrix(), energy.positions
        self._last: Any = None
        self._linearised: Any = None
        self._near: Deformed | None = None
        self._revision = -1
        self._gradient: tuple[Any, Vector] = None, {}

    def refresh(self) -> bool:
        has_changed = self._watch.changed()
        # A state's outputs may have set it to earlier data.
        if has_changed or self._energy.revision != self._revision:
            self._energy.refresh()
            self._revision = self._energy.revision
        if has_changed:
            self._last = self._linearised = None
            self._watch.settle()
        return has_changed

    def on_cells(self, values: Vector) -> np.ndarray:
        return np.hstack(
            [
                multiply(self._gathers[name], values[name]).reshape(at.shape) if name in values else np.zeros(at.shape)
                for name, at in self._indices.items()
            ]
        )

    def at(self, values: Vector) -> Any:
        unknowns = self.on_cells(values)
        if anywhere(self._comm, self._last is None or not np.array_equal(unknowns, self._last.unknowns)):
            self._last = None
            with ASSEMBLY:
                self._last = self._energy.at(unknowns, self._near)
        return self._last

    def gradient(self, values: Vector) -> Vector:
        if (stressed := self.at(values)) is not self._gradient[0]:
            with ASSEMBLY:
                forces = stressed.forces()
            parts = {name: forces[:, at].ravel() for name, at in self._slices.items()}
            self._gradient = (
                stressed,
                {name: multiply(self._gathers[name], parts[name], transpose=True) for name in parts},
            )
        return self._gradient[1]

    def derivatives(self, values: Vector, weights: Vector, share: float) -> Any:
        """Those of weights · gradient + share × the energy, in the data and in any prestrain."""
        return self.at(values).derivatives(self.on_cells(weights), share)

    def from_last_unknowns(self, cells: np.ndarray) -> Vector:
        """The transpose of `on_cells`, for the fields that lie within the last columns."""
        first = self._slices[self.fields[-1]].stop - cells.shape[1]
        return {
            name: multiply(self._gathers[name], cells[:, at.start - first : at.stop - first].ravel(), transpose=True)
            for name, at in self._slices.items()
            if at.start >= first
        }

    def strain_energy(self, values: Vector) -> float:
        return float(self._comm.allreduce(self.at(values).strain_energy))

    def linearise(self, values: Vector) -> bool:
        """Says whether the tangent has changed."""
        if (stressed := self.at(values)) is self._linearised:
            return False
        with TANGENT:
            self.tangent = self.assembled(stressed.tangent(), self.tangent)
        self._linearised, self._near = stressed, self._near and stressed.shape
        return True

    def material_tangent(self) -> BlockMatrix:
        """The part of the tangent that is not the stresses'."""
        return self.assembled(self._linearised.material_tangent())

    def stiffening(self, change: Vector) -> BlockMatrix:
        """What the membrane forces of a change add to the tangent."""
        return self.assembled(self._linearised.stiffening(self.on_cells(change)))

    def assembled(self, cells: np.ndarray, into: BlockMatrix | None = None) -> BlockMatrix:
        if into is None or not into.terms:
            is_symmetric = self._energy.is_symmetric
            pairs = combinations_with_replacement(self.fields, 2) if is_symmetric else product(self.fields, repeat=2)
            into = BlockMatrix([Block(i, j, 1.0, self._matrix(i, j), is_symmetric) for i, j in pairs])
        for row, column, _, matrix, *_ in into.terms:
            matrix.setValuesCOO(
                cells[:, self._slices[row], self._slices[column]].ravel(), PETSc.InsertMode.INSERT_VALUES
            )
        return into

    def _matrix(self, row: str, column: str) -> PETSc.Mat:
        matrix, spaces = PETSc.Mat().create(self._comm), (self._spaces[row], self._spaces[column])
        matrix.setSizes([(owned_nodes(space) * space.block_size, None) for space in spaces])
        matrix.setType("aij")
        rows, columns = self._indices[row], self._indices[column]
        matrix.setPreallocationCOO(np.repeat(rows, columns.shape[1]), np.tile(columns, rows.shape[1]).ravel())
        return matrix

    @contextmanager
    def iterating(self, start: Vector) -> Iterator[None]:
        """A run of Newton's method from a state. Each iterate is taken as near the last linearisation, or the start."""
        self._near, self._last = self.shape_at(start), None
        try:
            yield
        finally:
            self._near = self._last = None

    def shape_at(self, values: Vector) -> Deformed:
        return self._energy.shape_at(self.on_cells(values), self._near)

    def largest_changes(self, values: Vector, change: Vector) -> np.ndarray:
        """The strain and the rotation that a change adds to a state."""
        own = self.shape_at(values).largest_changes(self.on_cells(change)[:, self._slices[self.fields[0]]])
        self._comm.Allreduce(MPI.IN_PLACE, own, op=MPI.MAX)
        return own

    def flipped(self, values: Vector) -> Vector:
        """The fields that must change to make a state of the last iterate, if any."""
        if not anywhere(self._comm, (shape := self.at(values).shape).needs_flipping):
            return {}
        return self._rotation(shape, values, is_near=False)

    def moved(self, values: Vector, displacement: np.ndarray, *, is_near: bool) -> Vector:
        """A state with another displacement, and the rotations that go with it."""
        moved = values | {self.fields[0]: displacement}
        return moved | self._rotation(self.shape_at(values), moved, is_near)

    def _rotation(self, shape: Deformed, values: Vector, is_near: bool) -> Vector:
        moving, turning = self.fields[:2]
        vector, cells = new_vector(self._spaces[turning]), self.on_cells(values)[:, self._slices[moving]]
        vector.setValues(self._indices[turning].ravel(), shape.rotation_with(cells, is_near).ravel())
        vector.assemble()
        return {turning: vector.array_r.copy()}
