"""Assembled forms as `Traced` arrays, which follow the data and some Functions that a solver fills in."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from firedrake.petsc import PETSc

from ..algebra.cached_forms import CachedForm
from ..algebra.matrices import from_rows
from ..geometry.entities import basis_at, scalar_element
from ..geometry.interpolation import node_values
from ..internals import global_nodes, owned_cell_nodes
from .inputs import set_values
from .sweeps import Traced, linear, plain, product
from .works import Gradient, Work

Filled = Mapping[Any, Any]
"""The values, which may be traced, that some Functions and Constants are to have."""


def fill_in(filled: Filled) -> None:
    for item, values in filled.items():
        set_values(item, np.ravel(plain(values)))


def with_work(value: np.ndarray, filled: Filled, work: Work, weigh: Callable[[np.ndarray], float]) -> Traced:
    """A result whose product with a pull is a work, once `weigh` has given that the pull and returned its factor."""
    traced = {str(i): item for i, (item, values) in enumerate(filled.items()) if isinstance(values, Traced)}

    def back(pull: np.ndarray, gradient: Gradient) -> list[np.ndarray | None]:
        fill_in(filled)
        with gradient.also(traced) as found:
            if any(map(gradient.wants, work.inputs)):
                work.add_to(gradient, weigh(pull))
        return [found[key].reshape(filled[item].value.shape) if key in found else None for key, item in traced.items()]

    return Traced(value, [filled[item] for item in traced.values()], back)


class TracedVector:
    """Of a linear form."""

    def __init__(self, form: ufl.Form | CachedForm) -> None:
        self._cached = form if isinstance(form, CachedForm) else CachedForm(form)
        test = self._cached.form.arguments()[0]
        self._weights = fd.Function(test.function_space())
        self._work = Work(ufl.replace(self._cached.form, {test: self._weights}))

    def __call__(self, filled: Filled | None = None) -> Traced:
        fill_in(filled := filled or {})
        self._cached.refresh()
        return with_work(self._cached.value.copy(), filled, self._work, self._weigh)

    def _weigh(self, pull: np.ndarray) -> float:
        set_values(self._weights, pull)
        return 1.0


class Pattern:
    """Maps among the entries of the matrices of linear elements in a space, in the order of one such `matrix`."""

    def __init__(self, space: fd.FunctionSpace, matrix: PETSc.Mat) -> None:
        self.space, self._sizes, self._comm = space, matrix.sizes, space.comm
        self._starts, self._columns, _ = matrix.getValuesCSR()
        self._count = matrix.local_size[0]
        self.rows = np.repeat(np.arange(self._count), np.diff(self._starts))
        self.is_diagonal = self._columns == self.rows + matrix.owner_range[0]
        size = len(self.rows)
        numbers = self._comm.scan(size) - size + np.arange(size) + 1.0
        self._numbered = PETSc.Mat().createAIJ(self._sizes, csr=(self._starts, self._columns, numbers), comm=self._comm)
        mirrored = self._numbered.transpose(PETSc.Mat()).getValuesCSR()[2] - 1
        self._mirror, self._far = self._choosing(mirrored, size), self._choosing(self._columns, self._count)

    def _choosing(self, numbers: np.ndarray, owned: int) -> PETSc.Mat:
        csr = np.ones(len(numbers)), numbers.astype(int), np.arange(len(numbers) + 1)
        return from_rows(scipy.sparse.csr_matrix(csr, (len(numbers), self._comm.allreduce(owned))), owned, self._comm)

    @cached_property
    def to_cells(self) -> PETSc.Mat:
        """Gives each owned cell its block of entries. Its transpose assembles such blocks."""
        nodes = global_nodes(self.space)[owned_cell_nodes(self.space)]
        known, places = np.unique(nodes, return_inverse=True)
        chosen, places = PETSc.IS().createGeneral(known, comm=PETSc.COMM_SELF), places.reshape(nodes.shape)
        starts, columns, numbers = self._numbered.createSubMatrices(chosen, chosen)[0].getValuesCSR()
        keys = np.repeat(np.arange(len(known)), np.diff(starts)) * len(known) + columns
        wanted = (places[:, :, None] * len(known) + places[:, None, :]).ravel()
        return self._choosing(numbers[np.searchsorted(keys, wanted)] - 1, len(self.rows))

    def mirrored(self, entries: Any) -> Traced:
        return product(self._mirror, entries)

    def row_sums(self, entries: Any) -> Traced:
        sums = scipy.sparse.csr_matrix(
            (np.ones(len(self.rows)), np.arange(len(self.rows)), self._starts), (self._count, len(self.rows))
        )
        return linear(lambda values: sums @ values, lambda pull: pull[self.rows], entries)

    def times(self, entries: Any, values: Any) -> Traced:
        """Both may have columns, each of which is a matrix and a vector of its own."""
        return self.row_sums(entries * product(self._far, values))

    def exchanged(self, conductances: Any, values: Any) -> Traced:
        """The product of `Edges.diffusion` with some values."""
        return self.row_sums(conductances) * values - self.times(conductances, values)


class TracedEntries:
    """Of a bilinear form. Weights on its entries are, cell by cell, a sum of products of discontinuous Functions."""

    def __init__(self, cached: CachedForm, pattern: Pattern) -> None:
        self._cached, self._pattern, mesh = cached, pattern, pattern.space.mesh()
        corners, scalars = mesh.topological_dimension + 1, fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
        self._basis = node_values(scalars, lambda points: basis_at(scalar_element(pattern.space), points))
        space = fd.VectorFunctionSpace(mesh, scalars.ufl_element(), dim=corners)
        self._tests, trials = fd.Function(space), fd.Function(space)
        trials.dat.data_wo[owned_cell_nodes(space)] = self._basis
        test, trial = cached.form.arguments()
        forms = [ufl.replace(cached.form, {test: self._tests[j], trial: trials[j]}) for j in range(corners)]
        self._work = Work(sum(forms[1:], forms[0]))

    def __call__(self, filled: Filled | None = None) -> Traced:
        fill_in(filled := filled or {})
        self._cached.refresh()
        matrix: Any = self._cached.value
        return with_work(matrix.getValuesCSR()[2], filled, self._work, self._weigh)

    def _weigh(self, pull: np.ndarray) -> float:
        blocks = product(self._pattern.to_cells, pull).value.reshape(-1, *self._basis.shape)
        self._tests.dat.data_wo[owned_cell_nodes(self._tests)] = self._basis @ blocks
        return 1.0
