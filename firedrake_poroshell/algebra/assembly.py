"""A model's terms of each kind, as matrices and vectors."""

from collections.abc import Callable, Collection
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..internals import global_nodes
from ..models.core.data import FINITE, Watch, uniform_value
from ..models.core.descriptions import VELOCITIES
from ..models.core.model import Model
from ..models.core.terms import SYMMETRIC_KINDS, is_void
from ..parallel import anywhere
from ..preconditioners.core.arrays import multiply
from .blocks import BlockMatrix, Vector, only, weighted_sum, zeros
from .cached_forms import BilinearForm, CachedForm, CachedTable, FrozenForm, NonlinearForm, Terms, fill, vector_of
from .mesh_watch import MeshWatch


class Load(dict[str, np.ndarray]):
    """A model's load vector. `terms()` gives it again as one vector for each integral and each nodal load."""

    def __init__(self, total: Vector, terms: Callable[[], list[Vector]]) -> None:
        super().__init__(total)
        self.terms = terms


class Assembly:
    """A model's matrices and load vector, kept up to date.

    Args:
        is_in_time: Whether it serves time steps, in which quasilinear terms take their coefficients from a guess.

    Attributes:
        version: Counts the times that a matrix has changed with the data.
        linearisations: Counts the times that `tangent` has changed with the solution.
        freezings: Counts the times that it has changed with the guess.
        strength: A factor on quasilinear terms that are not frozen, for continuation.
    """

    def __init__(self, model: Model, *, is_in_time: bool = False) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"A solver needs a model, such as a NaghdiShell, but got a {type(model).__name__}.")
        self.model, self.version = model, 0
        parts = list(model.walk())
        self._mesh_watch = MeshWatch(model)
        self.reconstructions = {name: item.matrices() for name, item in model.reconstructions.items()}
        _require_linear(model)
        self.kinds, self.linearisations, self.freezings, self.strength = model.kinds, 0, 0, 1.0
        self._bilinear = {}
        for kind in SYMMETRIC_KINDS:
            tables = [CachedTable(table, model.comm) for part in parts for table in part.tables if table.kind == kind]
            self._bilinear[kind] = BilinearForm(model.terms(kind), self.reconstructions, tables=tables)
        self._bilinear["asymmetric"] = BilinearForm(model.terms("asymmetric"), self.reconstructions, mirror=False)
        self._nonlinear = NonlinearForm(model.terms("nonlinear"), model.iterates, self.reconstructions)
        frozen, live = (model.terms("quasilinear"), []) if is_in_time else ([], model.quasilinear_residuals())
        self._frozen = FrozenForm(frozen, model.iterates, self.reconstructions)
        self._quasilinear = NonlinearForm(live, model.iterates, self.reconstructions)
        self.is_in_time, self.has_frozen_terms, self.has_strength = is_in_time, bool(frozen), bool(live)
        self._loads = [(name, CachedForm(form)) for name, form in model.terms("loads")]
        self._nodal_loads = [load for part in parts for load in part.nodal_loads]
        self._parameters = [parameter for part in parts for parameter in part.parameters]
        self._bounded = [(p, Watch([p.expression], model.comm)) for p in self._parameters if p.bounds is not FINITE]

    def bilinear(self, blocks: Terms) -> BilinearForm:
        return BilinearForm(blocks, self.reconstructions)

    @property
    def stiffness(self) -> BlockMatrix:
        return self._bilinear["stiffness"].matrix

    @property
    def damping(self) -> BlockMatrix:
        return self._bilinear["damping"].matrix

    @property
    def storage(self) -> BlockMatrix:
        return self._bilinear["storage"].matrix

    @property
    def inertia(self) -> BlockMatrix:
        return self._bilinear["inertia"].matrix

    @property
    def tangent(self) -> BlockMatrix:
        """The derivative of `other_forces`, where it was last linearised."""
        return self._linear_part + self._nonlinear.tangent.matrix + self.strength * self._quasilinear.tangent.matrix

    @property
    def _linear_part(self) -> BlockMatrix:
        return self._bilinear["asymmetric"].matrix + self._frozen.form.matrix

    def damping_of(self, is_wanted: Callable[[object], bool]) -> BlockMatrix:
        """Only some of its forms and tables."""
        return self._bilinear["damping"].matrix_of(is_wanted)

    def other_forces(self, values: Vector) -> Vector:
        """The asymmetric, the quasilinear and the nonlinear terms."""
        forces = self._linear_part @ values
        for weight, form in self._moved_to(values):
            forces = weighted_sum((1, forces), (weight, form.forces()))
        return forces

    def linearise(self, values: Vector) -> None:
        self.linearisations += sum(form.tangent.refresh() for _, form in self._moved_to(values))

    def _moved_to(self, values: Vector) -> list[tuple[float, NonlinearForm]]:
        forms = [(1.0, self._nonlinear)] * ("nonlinear" in self.kinds)
        forms += [(self.strength, self._quasilinear)] * self.has_strength
        for _, form in forms:
            form.move_to(self.reconstruct(zeros(self.model.spaces) | values))
        return forms

    def freeze(self, guess: Vector) -> Vector:
        """Take the quasilinear terms' coefficients from a guess of the solution. Returns the fields that they read."""
        carriers = self._frozen.carriers
        fields = self.reconstruct(guess) if carriers.keys() & self.reconstructions.keys() else guess
        fill(carriers, fields)
        self.freezings += self._frozen.form.refresh()
        return only(fields, carriers)

    def leave_out(self, form: ufl.Form) -> bool:
        """Drop some integrals from the frozen terms, for a scheme that applies them itself. False if any is missing."""
        terms, own = self.model.terms("quasilinear"), {id(integral) for integral in form.integrals()}
        rest = [(key, ufl.Form([i for i in whole.integrals() if id(i) not in own])) for key, whole in terms]
        if sum(len(whole.integrals()) for _, whole in terms) - sum(len(f.integrals()) for _, f in rest) != len(own):
            return False
        self._frozen = FrozenForm(
            [(key, f) for key, f in rest if f.integrals()], self.model.iterates, self.reconstructions
        )
        return True

    def links(self, rows: Collection[str], columns: Collection[str], *, nonlinear_only: bool = False) -> bool:
        """Whether `other_forces` on some unknowns depend on some others."""
        pairs = self._nonlinear.links + self._quasilinear.links
        if not nonlinear_only:
            pairs += [pair for kind in ("asymmetric", "quasilinear") for pair, _ in self.model.terms(kind)]

        def involves(name: str, chosen: Collection[str]) -> bool:
            return any(source in chosen for source in self.reconstructions.get(name, [name]))

        return any(involves(row, rows) and involves(column, columns) for row, column in pairs)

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
        if sum(form.refresh() for form in self._bilinear.values()):
            self.version += 1

    def compact(self) -> None:
        """Halve the largest matrices, ahead of a factorisation. They multiply as fast, but take longer to copy."""
        for form in self._bilinear.values():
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
            is_whole = len(forms) == 1 or name in VELOCITIES
            singles += [(name, whole)] if is_whole else [(name, CachedForm(f)) for f in forms if not is_void(f)]
        return singles

    def _load_terms(self, forms: list[tuple[str, CachedForm]]) -> list[Vector]:
        terms = [vector_of(name, form, self.reconstructions) for name, form in forms]
        for item in self._nodal_loads:
            nodal = fd.Cofunction(self.model.spaces[item.field].dual())
            _add_across_ranks(nodal, item.nodes, np.multiply.outer(item.weights, uniform_value(item.value)))
            terms.append({item.field: nodal.dat.data_ro.ravel()})
        return terms

    def content(self, values: Vector) -> Vector:
        """The fluid that the pressures and displacements hold, with the sign and the rows of the mass equations."""
        model = self.model
        rows = [name for name in model.multipliers if name not in (*model.displacements, *model.unilateral)]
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


def _require_linear(model: Model) -> None:
    """Anywhere else, `model.solution` would keep whatever values it last had."""
    iterates = set(model.iterates.values())
    for kind in (*SYMMETRIC_KINDS, "asymmetric", "loads"):
        if any(iterates.intersection(form.coefficients()) for _, form in model.terms(kind)):
            raise ValueError(f"A term of model.{kind} depends on model.solution. Put it in model.nonlinear.")


def _add_across_ranks(target: fd.Cofunction, nodes: np.ndarray, values: np.ndarray) -> None:
    """Add values at local nodes, some of which another rank may own."""
    space = target.function_space()
    rows = global_nodes(space)[np.asarray(nodes, dtype=int)]
    indices = (space.block_size * rows[:, None] + np.arange(space.block_size)).ravel().astype(PETSc.IntType)
    with target.dat.vec as vec:
        vec.setValues(indices, values.ravel(), addv=True)
        vec.assemble()
