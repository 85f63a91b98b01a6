"""Forms with their assembled values, which are assembled again only when their data change."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from ..compiler import compiling
from ..internals import assembler_of
from ..models.core.data import Watch, uniform_value
from ..models.core.model import Model
from ..models.core.residual import Label, Term
from ..models.core.terms import Table, is_void
from ..preconditioners.core.arrays import multiply
from .blocks import Block, BlockMatrix, Vector, is_list_of_modes, weighted_sum
from .matrices import is_symmetric, keep_one_triangle, product, transposed, without_zeros

Reconstructions: TypeAlias = Mapping[str, Mapping[str, PETSc.Mat]]


def _is_mostly_idle(space: fd.FunctionSpace, form: ufl.Form) -> bool:
    """Whether Firedrake stores mostly zeros: between modes, or for the nodes of a volume that lie off its wall."""
    dimension = max(integral.ufl_domain().topological_dimension for integral in form.integrals())
    return is_list_of_modes(space) or bool(space.mesh().topological_dimension > dimension)


class CachedForm:
    """A linear or bilinear form with its assembled `value`.

    Args:
        is_final_diagonal: Whether the form couples a field to itself, and enters no product of matrices.
        keeps_pattern: Whether to store even the zeros that it has today, because it depends on the solution.
    """

    value: PETSc.Mat | np.ndarray

    def __init__(self, form: ufl.Form, is_final_diagonal: bool = False, keeps_pattern: bool = False) -> None:
        self.form = form
        self._bilinear, space = len(form.arguments()) == 2, form.arguments()[0].function_space()
        is_idle = self._bilinear and any(_is_mostly_idle(a.function_space(), form) for a in form.arguments())
        self._is_pruned = is_idle and not keeps_pattern
        # With one index for each pair of nodes, a vector field's block assembles sooner and takes less memory.
        self._is_blocked = is_final_diagonal and space.block_size > 1 and not is_idle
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
        self.form, self._watch = table, Watch(table.factors, comm, shape=table.shape)

    def refresh(self) -> bool:
        if not self._watch.changed():
            return False
        with compiling():
            self.value = self.form.make(np.array([*map(uniform_value, self.form.factors)]))
        self._watch.settle()
        return True


class BilinearForm:
    """Terms as a `BlockMatrix` on the unknowns, with the reconstructed fields eliminated."""

    def __init__(self, terms: Iterable[Term], reconstructions: Reconstructions, comm: MPI.Comm) -> None:
        self.terms, self._reconstructions = [term for term in terms if not is_void(term.form)], reconstructions
        self._forms = [
            CachedTable(form, comm)
            if isinstance(form, Table)
            else CachedForm(form, row == column and row not in reconstructions, bool(label & Label.NONLINEAR))
            for label, row, column, form in self.terms
        ]
        self._blocks: list[list[Block]] = [[] for _ in self.terms]
        self._chosen: dict[Label, list[list[Block]]] = {}

    @property
    def matrix(self) -> BlockMatrix:
        return BlockMatrix([block for blocks in self._blocks for block in blocks])

    def matrix_of(self, labels: Label) -> BlockMatrix:
        """That of the terms that have any of some labels."""
        if labels not in self._chosen:
            self._chosen[labels] = [b for t, b in zip(self.terms, self._blocks, strict=True) if t.label & labels]
        return BlockMatrix([block for blocks in self._chosen[labels] for block in blocks])

    def matrix_at(self, number: int) -> BlockMatrix:
        """That of one term."""
        return BlockMatrix(self._blocks[number])

    def multiply_by(self, matrix: PETSc.Mat, product: Callable[[np.ndarray], np.ndarray]) -> None:
        """Give a block a quicker product, until it is assembled again."""
        for blocks in self._blocks:
            blocks[:] = [block._replace(product=product) if block.block is matrix else block for block in blocks]

    def outdated(self, skipped: Collection[int] = ()) -> list[int]:
        """The numbers of the terms that `refresh` would assemble."""
        return [i for i, form in enumerate(self._forms) if i not in skipped and form._watch.changed()]

    def refresh(self) -> bool:
        changed = False
        for i, (term, form) in enumerate(zip(self.terms, self._forms, strict=True)):
            if form.refresh():
                self._blocks[i][:], changed = self._eliminate(term, form.value), True
        return changed

    def compact(self) -> None:
        for form, blocks in zip(self._forms, self._blocks, strict=True):
            if blocks and blocks[0].is_symmetric and isinstance(form, CachedForm):
                form.compact()

    def _eliminate(self, term: Term, block: PETSc.Mat) -> list[Block]:
        label, row, column, _ = term
        # Users put terms that are not symmetric among those that are, so a diagonal block is examined.
        mirror = bool(label & Label.SYMMETRIC) and (row != column or is_symmetric(block))
        lefts = self._reconstructions.get(row, {row: None})
        terms = []
        for j, right in self._reconstructions.get(column, {column: None}).items():
            half = block if right is None else product(block, right)
            for i, left in lefts.items():
                if mirror and row == column and i > j:
                    continue
                whole = half if left is None else product(transposed(left), half)
                terms.append(Block(i, j, 1.0, whole, mirror))
                if mirror and row != column and i == j:
                    terms.append(Block(i, j, 1.0, transposed(whole)))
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


class Functions(dict[str, fd.Function]):
    """A model's fields as Functions, each made when it is first asked for. One that has no values is zero."""

    def __init__(self, model: Model, values: Vector) -> None:
        self._iterates, self._values = model.iterates, values

    def __missing__(self, name: str) -> fd.Function:
        self[name] = function = fd.Function(self._iterates[name].value.function_space(), name=name)
        fill({name: function}, self._values)
        return function


class FrozenForm(BilinearForm):
    """Lagged terms, with their coefficients held at a guess of the solution.

    Attributes:
        guess: The Functions that hold it.
    """

    def __init__(self, terms: list[Term], model: Model, reconstructions: Reconstructions) -> None:
        read = {function for term in terms for function in term.form.coefficients()}
        used = {name: iterate.value for name, iterate in model.iterates.items() if iterate.value in read}
        self.guess = {name: fd.Function(function.function_space()) for name, function in used.items()}
        swaps = {function: self.guess[name] for name, function in used.items()}
        super().__init__([t._replace(form=ufl.replace(t.form, swaps)) for t in terms], reconstructions, model.comm)


class NonlinearForm:
    """Terms in the Functions that stand for the solution and its rate.

    Attributes:
        tangents: Their derivatives in each of those two. `refresh` takes one at the last `move_to`.
    """

    def __init__(self, terms: list[Term], model: Model, reconstructions: Reconstructions) -> None:
        self.terms, self._reconstructions, self._iterates = terms, reconstructions, model.iterates
        self._forms = [(term.row, CachedForm(term.form)) for term in terms]
        self.tangents = [BilinearForm(self._derivatives(order), reconstructions, model.comm) for order in (0, 1)]

    def _derivatives(self, order: int) -> Iterator[Term]:
        for term, (name, iterate) in itertools.product(self.terms, self._iterates.items()):
            if iterate[order] in term.form.coefficients():
                derivative = expand_derivatives(fd.derivative(term.form, iterate[order]))
                yield Term(Label.NONLINEAR, term.row, name, derivative)

    def move_to(self, values: Vector, rates: Vector) -> None:
        for order, (tangent, fields) in enumerate(zip(self.tangents, (values, rates), strict=True)):
            fill({term.column: self._iterates[term.column][order] for term in tangent.terms}, fields)

    def forces(self) -> Vector:
        return weighted_sum(*((1, vector_of(name, form, self._reconstructions)) for name, form in self._forms))
