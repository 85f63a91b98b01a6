"""Assembles a model's forms, and assembles again only what depends on data that changed."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from ..compiler import compiling
from ..models.core.data import FINITE, Watch, uniform_value
from ..models.core.model import Blocks, Model
from ..parallel import anywhere
from ..preconditioners.core.arrays import multiply
from .blocks import BlockMatrix, Vector, is_list_of_modes, only, weighted_sum, zeros
from .matrices import is_symmetric, keep_one_triangle, product, transposed, without_zeros
from .mesh_watch import MeshWatch


def is_void(form: ufl.Form | int) -> bool:
    """UFL drops a term with a literal zero factor, and its arguments with it."""
    return not isinstance(form, ufl.Form) or not form.arguments()


def assembler_of(form: ufl.Form, mat_type: str = "aij") -> Any:
    # Firedrake would expand the derivatives before it looks for the compiled kernel, which takes longer than
    # assembling a small shell. The form compiler expands them anyway.
    matrix_options = {"mat_type": mat_type} if len(form.arguments()) == 2 else {}
    return get_assembler(form, is_base_form_preprocessed=True, **matrix_options)


class CachedForm:
    """A linear or bilinear form with its assembled `value`.

    Args:
        is_final_diagonal: Whether the form couples a field to itself, and enters no product of matrices.
    """

    value: PETSc.Mat | np.ndarray

    def __init__(self, form: ufl.Form, is_final_diagonal: bool = False) -> None:
        self.form = form
        self._bilinear, space = len(form.arguments()) == 2, form.arguments()[0].function_space()
        # With one index for each pair of nodes, a vector field's block assembles sooner and takes less memory.
        self._is_pruned = self._bilinear and any(is_list_of_modes(a.function_space()) for a in form.arguments())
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
        self._watch.settle()
        return True

    def compact(self) -> None:
        if self._is_blocked and self._tensor is not None and is_symmetric(self.value):
            keep_one_triangle(self.value)
            # Firedrake cannot assemble into what is left.
            self._tensor = None


class BilinearForm:
    """Blocks of forms as a `BlockMatrix` on the unknowns, with the reconstructed fields eliminated."""

    def __init__(self, blocks: Iterable[Blocks], reconstructions: Mapping[str, Mapping[str, PETSc.Mat]]) -> None:
        self._forms = [
            (row, column, CachedForm(form, row == column and row not in reconstructions))
            for part in blocks
            for (row, column), form in part.items()
            if not is_void(form)
        ]
        self._reconstructions = reconstructions
        self._terms: list[list[tuple[str, str, float, PETSc.Mat]]] = [[] for _ in self._forms]

    @property
    def matrix(self) -> BlockMatrix:
        return BlockMatrix([term for terms in self._terms for term in terms])

    def refresh(self) -> bool:
        changed = False
        for i, (row, column, form) in enumerate(self._forms):
            if form.refresh():
                self._terms[i] = self._eliminate(row, column, form.value)
                changed = True
        return changed

    def compact(self) -> None:
        for _, _, form in self._forms:
            form.compact()

    def _eliminate(self, row: str, column: str, block: PETSc.Mat) -> list[tuple[str, str, float, PETSc.Mat]]:
        lefts = self._reconstructions.get(row, {row: None})
        terms = []
        for j, right in self._reconstructions.get(column, {column: None}).items():
            half = block if right is None else product(block, right)
            for i, left in lefts.items():
                if row == column and i > j:
                    continue
                whole = half if left is None else product(transposed(left), half)
                terms.append((i, j, 1.0, whole))
                if row != column and i == j:
                    terms.append((i, j, 1.0, transposed(whole)))
        return terms


class Load(dict[str, np.ndarray]):
    """A model's load vector. `terms()` gives it again as one vector for each integral and each nodal load."""

    def __init__(self, total: Vector, terms: Callable[[], list[Vector]]) -> None:
        super().__init__(total)
        self.terms = terms


class Assembly:
    """A model's matrices and load vector, kept up to date.

    Attributes:
        version: Counts the times that a matrix has changed.
    """

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"A solver needs a model, such as a NaghdiShell, but got a {type(model).__name__}.")
        self.model, self.version = model, 0
        parts = list(model.walk())
        self._mesh_watch = MeshWatch(model)
        self.reconstructions = {name: item.matrices() for name, item in model.reconstructions.items()}
        self._stiffness, self._damping, self._storage = (
            self.bilinear(getattr(part, group) for part in parts) for group in ("stiffness", "damping", "storage")
        )
        self._loads = [(name, CachedForm(f)) for part in parts for name, f in part.loads.items() if not is_void(f)]
        self._nodal_loads = [load for part in parts for load in part.nodal_loads]
        self._parameters = [parameter for part in parts for parameter in part.parameters]
        self._bounded = [(p, Watch([p.expression], model.comm)) for p in self._parameters if p.bounds is not FINITE]

    def bilinear(self, blocks: Iterable[Blocks]) -> BilinearForm:
        return BilinearForm(blocks, self.reconstructions)

    @property
    def stiffness(self) -> BlockMatrix:
        return self._stiffness.matrix

    @property
    def damping(self) -> BlockMatrix:
        return self._damping.matrix

    @property
    def storage(self) -> BlockMatrix:
        return self._storage.matrix

    def refresh(self) -> None:
        """Check the parameters and bring the matrices up to date."""
        self._mesh_watch.check()
        for parameter in self._parameters:
            for trace in parameter.traces:
                trace.refresh()
        for parameter, watch in self._bounded:
            if watch.changed():
                parameter.check()
                watch.settle()
        if sum(form.refresh() for form in (self._stiffness, self._damping, self._storage)):
            self.version += 1

    def compact(self) -> None:
        """Halve the largest matrices, ahead of a factorisation. They multiply as fast, but take longer to copy."""
        for form in (self._stiffness, self._damping, self._storage):
            form.compact()

    def load(self) -> Load:
        load = weighted_sum((1, zeros(self.model.spaces)), *((1, term) for term in self._load_terms(self._loads)))
        self.require_finite(load, "load")
        return Load(load, lambda: self._load_terms(self._single_loads))

    @cached_property
    def _single_loads(self) -> list[tuple[str, CachedForm]]:
        """These need kernels of their own, so they are made only for a load that seems out of balance."""
        singles = []
        for name, whole in self._loads:
            forms = [ufl.Form([integral]) for integral in whole.form.integrals()]
            is_whole = len(forms) == 1 or name == "velocity"
            singles += [(name, whole)] if is_whole else [(name, CachedForm(f)) for f in forms if not is_void(f)]
        return singles

    def _load_terms(self, forms: list[tuple[str, CachedForm]]) -> list[Vector]:
        terms = []
        for name, form in forms:
            form.refresh()
            if name in self.reconstructions:
                sources = self.reconstructions[name].items()
                terms.append({source: multiply(matrix, form.value, transpose=True) for source, matrix in sources})
            else:
                terms.append({name: form.value})
        for item in self._nodal_loads:
            nodal = fd.Cofunction(self.model.spaces[item.field].dual())
            _add_across_ranks(nodal, item.nodes, np.multiply.outer(item.weights, uniform_value(item.value)))
            terms.append({item.field: nodal.dat.data_ro.ravel()})
        return terms

    def content(self, values: Vector) -> Vector:
        """The fluid that the pressures and displacements hold, with the sign and the rows of the mass equations."""
        model = self.model
        rows = [name for name in model.multipliers if name not in model.displacements]
        swelling = self.damping.times(only(values, model.displacements), rows)
        return weighted_sum((1, self.storage.times(values, rows)), (1, swelling))

    def require_finite(self, vector: Vector, what: str) -> None:
        """Raise, naming the datum at fault, if a vector made from the model's data holds NaN or infinity."""
        for name, values in vector.items():
            if anywhere(self.model.comm, not np.isfinite(values).all()):
                for parameter in self._parameters:
                    parameter.check()
                raise ValueError(
                    f"The {what} on {name!r} is not finite. Look for NaN or a division by zero in its data."
                )

    def reconstruct(self, unknowns: Vector) -> Vector:
        """The unknowns, and the fields that follow from them."""
        fields = dict(unknowns)
        for name, sources in self.reconstructions.items():
            fields |= weighted_sum(*((1, {name: multiply(matrix, unknowns[j])}) for j, matrix in sources.items()))
        return fields


def _add_across_ranks(target: fd.Cofunction, nodes: np.ndarray, values: np.ndarray) -> None:
    """Add values at local nodes, some of which another rank may own."""
    space = target.function_space()
    rows = space.dof_dset.lgmap.applyBlock(np.asarray(nodes, dtype=PETSc.IntType))
    indices = (space.block_size * rows[:, None] + np.arange(space.block_size)).ravel().astype(PETSc.IntType)
    with target.dat.vec as vec:
        vec.setValues(indices, values.ravel(), addv=True)
        vec.assemble()
