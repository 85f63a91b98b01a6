"""Forms with their assembled values, which are assembled again only when their data change."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from ..compiler import compiling
from ..internals import assembler_of
from ..models.core.data import Watch
from ..models.core.terms import Table, is_void
from ..preconditioners.core.arrays import multiply
from .blocks import BlockMatrix, Term, Vector, is_list_of_modes, weighted_sum
from .matrices import is_symmetric, keep_one_triangle, product, transposed, without_zeros

Terms: TypeAlias = Iterable[tuple[tuple[str, str], ufl.Form]]
Reconstructions: TypeAlias = Mapping[str, Mapping[str, PETSc.Mat]]


def _is_mostly_idle(space: fd.FunctionSpace, form: ufl.Form) -> bool:
    """Whether Firedrake stores mostly zeros: between modes, or for the nodes of a volume that lie off its wall."""
    dimension = max(integral.ufl_domain().topological_dimension for integral in form.integrals())
    return is_list_of_modes(space) or bool(space.mesh().topological_dimension > dimension)


class CachedForm:
    """A linear or bilinear form with its assembled `value`.

    Args:
        is_final_diagonal: Whether the form couples a field to itself, and enters no product of matrices.
    """

    value: PETSc.Mat | np.ndarray

    def __init__(self, form: ufl.Form, is_final_diagonal: bool = False) -> None:
        self.form = form
        self._bilinear, space = len(form.arguments()) == 2, form.arguments()[0].function_space()
        self._is_pruned = self._bilinear and any(_is_mostly_idle(a.function_space(), form) for a in form.arguments())
        # With one index for each pair of nodes, a vector field's block assembles sooner and takes less memory.
        self._is_blocked = is_final_diagonal and space.block_size > 1 and not self._is_pruned
        self._assembler = assembler_of(form, "baij" if self._is_blocked else "aij")
        self._watch = Watch([form], space.comm)
        self._tensor = None

    def refresh(self) -> bool:
        if not self._watch.changed():
            return False
        with compiling():
            self._tensor = tensor = self._assembler.assemble(tensor=self._tensor)
        self.value = tensor.petscmat if self._bilinear else tensor.dat.data_ro.ravel()
        if self._is_pruned:
            self.value, self._tensor = without_zeros(self.value), None
            # The assembler would keep it alive.
            tensor.petscmat.destroy()
        self._watch.settle()
        return True

    def compact(self) -> None:
        """Keep half of a matrix that is known to be symmetric."""
        if self._is_blocked and self._tensor is not None:
            keep_one_triangle(self.value)
            # Firedrake cannot assemble into what is left.
            self._tensor = None


class CachedTable:
    """A `Table` with its `value`."""

    value: PETSc.Mat

    def __init__(self, table: Table, comm: MPI.Comm) -> None:
        self.form, self._watch = table, Watch(table.data, comm)

    def refresh(self) -> bool:
        if not self._watch.changed():
            return False
        with compiling():
            self.value = self.form.make()
        self._watch.settle()
        return True

    def compact(self) -> None:
        """It is small already."""


class BilinearForm:
    """Blocks of forms as a `BlockMatrix` on the unknowns, with the reconstructed fields eliminated.

    Args:
        mirror: Whether a block off the diagonal stands for its transpose too. One on it is examined.
    """

    def __init__(
        self, blocks: Terms, reconstructions: Reconstructions, mirror: bool = True, tables: Iterable[CachedTable] = ()
    ) -> None:
        self._forms: list[tuple[str, str, CachedForm | CachedTable]] = [
            (row, column, CachedForm(form, row == column and row not in reconstructions))
            for (row, column), form in blocks
            if not is_void(form)
        ]
        self._forms += [(*table.form.key, table) for table in tables]
        self._reconstructions, self._mirror = reconstructions, mirror
        self._terms: list[list[Term]] = [[] for _ in self._forms]

    @property
    def matrix(self) -> BlockMatrix:
        return BlockMatrix([term for terms in self._terms for term in terms])

    def matrix_of(self, is_wanted: Callable[[object], bool]) -> BlockMatrix:
        """The terms of only some of the forms and tables."""
        pairs = zip(self._forms, self._terms, strict=True)
        return BlockMatrix([term for (_, _, item), terms in pairs if is_wanted(item.form) for term in terms])

    def refresh(self) -> bool:
        changed = False
        for i, (row, column, form) in enumerate(self._forms):
            if form.refresh():
                self._terms[i] = self._eliminate(row, column, form.value)
                changed = True
        return changed

    def compact(self) -> None:
        for (_, _, form), terms in zip(self._forms, self._terms, strict=True):
            if terms and terms[0].is_symmetric:
                form.compact()

    def _eliminate(self, row: str, column: str, block: PETSc.Mat) -> list[Term]:
        mirror = self._mirror and (row != column or is_symmetric(block))
        lefts = self._reconstructions.get(row, {row: None})
        terms = []
        for j, right in self._reconstructions.get(column, {column: None}).items():
            half = block if right is None else product(block, right)
            for i, left in lefts.items():
                if mirror and row == column and i > j:
                    continue
                whole = half if left is None else product(transposed(left), half)
                terms.append(Term(i, j, 1.0, whole, mirror))
                if mirror and row != column and i == j:
                    terms.append(Term(i, j, 1.0, transposed(whole)))
        return terms


def vector_of(name: str, form: CachedForm, reconstructions: Reconstructions) -> Vector:
    """The present value of a linear form in one test field, on the unknowns."""
    form.refresh()
    if name not in reconstructions:
        return {name: form.value}
    return {source: multiply(matrix, form.value, transpose=True) for source, matrix in reconstructions[name].items()}


def fill(functions: Mapping[str, fd.Function], fields: Vector) -> None:
    for name, function in functions.items():
        values = function.dat.data_wo
        values[:] = fields[name].reshape(values.shape) if name in fields else 0


class FrozenForm:
    """Bilinear forms whose coefficients stand for the solution, with those held at a guess of it.

    Attributes:
        carriers: The Functions that hold the guess.
    """

    def __init__(self, blocks: Terms, iterates: Mapping[str, fd.Function], reconstructions: Reconstructions) -> None:
        blocks = list(blocks)
        used = {name: f for name, f in iterates.items() if any(f in form.coefficients() for _, form in blocks)}
        self.carriers = {name: fd.Function(function.function_space()) for name, function in used.items()}
        swaps = {function: self.carriers[name] for name, function in used.items()}
        self.form = BilinearForm([(key, ufl.replace(form, swaps)) for key, form in blocks], reconstructions, False)


class NonlinearForm:
    """Forms in some Functions that stand for the solution.

    Attributes:
        links: The (test field, field) of each block of the derivative.
        tangent: That derivative. Its `refresh` takes it at the values of the last `move_to`.
    """

    def __init__(
        self, forms: list[tuple[str, ufl.Form]], iterates: Mapping[str, fd.Function], reconstructions: Reconstructions
    ) -> None:
        derivatives = [
            ((row, column), expand_derivatives(fd.derivative(form, function)))
            for row, form in forms
            for column, function in iterates.items()
            if function in form.coefficients()
        ]
        self.links = [link for link, _ in derivatives]
        self.tangent = BilinearForm(derivatives, reconstructions, mirror=False)
        self._iterates = {column: iterates[column] for _, column in self.links}
        self._forms, self._reconstructions = [(name, CachedForm(form)) for name, form in forms], reconstructions

    def move_to(self, fields: Vector) -> None:
        fill(self._iterates, fields)

    def forces(self) -> Vector:
        return weighted_sum(*((1, vector_of(name, form, self._reconstructions)) for name, form in self._forms))
