"""A model's residual F(x, ẋ, ẍ; data) as vectors and matrices. Every solver works from it, by the terms' labels."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl

from ..internals import global_nodes, new_vector
from ..models.core.data import FINITE, Watch, uniform_value
from ..models.core.descriptions import FluidBlocks, InterfaceBlocks, Shape
from ..models.core.model import Model, NodalLoad
from ..models.core.residual import Label, Term, terms_of, unlagged
from ..models.core.terms import is_void
from ..parallel import anywhere
from ..preconditioners.core.arrays import multiply
from .blocks import BlockMatrix, Vector, norm, only, weighted_sum, zeros
from .cached_forms import BilinearForm, CachedForm, FrozenForm, NonlinearForm, fill, vector_of
from .energy import CachedEnergy
from .mesh_watch import MeshWatch
from .placement import Placement


class Point(NamedTuple):
    """x, ẋ, and the displacements' ẍ. An `Energy`'s content over the `length` is its rate, but for a load."""

    values: Vector
    rates: Vector = {}  # noqa: RUF012
    accelerations: Vector = {}  # noqa: RUF012
    length: float = math.inf


@dataclass
class Step:
    """How a solve's unknowns w make a `Point`. In a step of finite length, a displacement's unknown is its rate.

    Attributes:
        length: Each time derivative is a difference over this. It is infinite in a steady solve.
        known: The displacements from which the step starts, or the fields that a steady solve leaves as they are.
        earlier: The w from which the step starts.
        newest: The fields at the last time.
    """

    length: float = math.inf
    known: Vector = field(default_factory=dict)
    earlier: Vector = field(default_factory=dict)
    newest: Vector = field(default_factory=dict)

    @property
    def per_rate(self) -> float:
        """The displacement that a unit of its unknown gives."""
        return self.length if self.length < math.inf else 1.0

    def unknowns(self, values: Vector) -> Vector:
        """The w that gives some values, in a step of finite length."""
        return values | weighted_sum((1 / self.length, only(values, self.known)), (-1 / self.length, self.known))

    def point(self, w: Vector) -> Point:
        if self.length == math.inf:
            return Point(self.known | w)
        changes = weighted_sum((1 / self.length, w), (-1 / self.length, only(self.earlier, w)))
        rates = only(w, self.known)
        values = w | weighted_sum((1, self.known), (self.length, rates))
        return Point(values, changes | rates, only(changes, rates), self.length)


class Load(dict[str, np.ndarray]):
    """A model's load vector. `terms()` gives it again as one vector for each integral and each nodal load."""

    def __init__(self, total: Vector, terms: Callable[[], list[Vector]]) -> None:
        super().__init__(total)
        self.terms = terms


class Residual:
    """A linear term is assembled once, and again only when `refresh` finds that its data have changed.

    Args:
        is_in_time: Whether it serves time steps, in which lagged terms take their coefficients from a guess.
            Otherwise they are nonlinear.

    Attributes:
        labels: All those that its terms have.
        velocities: The names of the free fluids' velocities.
        version: Counts the times that a matrix has changed with the data.
        linearisations: Counts the times that the Jacobian has changed with the solution.
        freezings: Counts the times that it has changed with the guess, or with the shape of a moving domain.
        added_inertia: What the present shape has beyond the assembled one, if a scheme lets them differ.
        continuation: A factor on the lagged terms of a steady solve, which brings them in gradually.
        load_factor: The same on the follower loads.
    """

    def __init__(self, model: Model, *, is_in_time: bool = False) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"A solver needs a model, such as a NaghdiShell, but got a {type(model).__name__}.")
        self.model, self.is_in_time, self._mesh_watch = model, is_in_time, MeshWatch(model)
        self.version, self.linearisations, self.freezings, self.continuation = 0, 0, 0, 1.0
        self.reconstructions = maps = {name: item.matrices() for name, item in model.reconstructions.items()}
        self.velocities = [fluid.velocity for fluid in model.all_blocks_of(FluidBlocks)]
        self.placement, self.added_inertia = Placement(model), BlockMatrix()
        self._swept = self._swept_rows() if model.moving else []
        self.labels = Label(0)
        for term in terms_of(model):
            self.labels |= term.label
            _require_its_kind(model, term)
        lagged = terms_of(model, Label.LAGGED)
        self._linear = BilinearForm(terms_of(model, Label.SYMMETRIC | Label.ASYMMETRIC), maps, model.comm)
        self._frozen = FrozenForm(lagged * is_in_time, model, maps)
        nonlinear = terms_of(model, Label.NONLINEAR)
        if not is_in_time:
            rates = {iterate.rate: ufl.zero(iterate.rate.ufl_shape) for iterate in model.iterates.values()}
            nonlinear = [t._replace(form=form) for t in nonlinear if not is_void(form := ufl.replace(t.form, rates))]
        self._nonlinear = NonlinearForm(nonlinear, model, maps)
        self._follower, self.load_factor = NonlinearForm(terms_of(model, Label.FOLLOWER), model, maps), 1.0
        self.energy = None if model.energy is None else CachedEnergy(model.energy, model)
        self._continued = NonlinearForm([unlagged(model, term) for term in lagged if not is_in_time], model, maps)
        self.is_frozen, self.is_continued = bool(self._frozen.terms), bool(self._continued.terms)
        self._loads = [
            (row, form if isinstance(form, NodalLoad) else CachedForm(form))
            for _, row, _, form in terms_of(model, Label.LOAD)
        ]
        self._parameters = model.data
        self._bounded = [(p, Watch([p.expression], model.comm)) for p in self._parameters if p.bounds is not FINITE]

    def refresh(self) -> None:
        """Check the data, and bring the linear terms up to date."""
        self._mesh_watch.check()
        for parameter in self._parameters:
            for trace in parameter.traces:
                trace.refresh()
        for parameter, watch in self._bounded:
            if watch.changed():
                parameter.check()
                watch.settle()
        with self.placement.at(self.placement.assembled):
            self.version += any([form.refresh() for form in (self._linear, self.energy) if form is not None])

    def move(self, shape: Shape) -> None:
        """Take another shape of a moving domain."""
        self.placement.move(shape)
        self.placement.assembled, self.added_inertia = shape, BlockMatrix()
        with self.placement.at():
            self.freezings += self._linear.refresh()

    def _swept_rows(self) -> list[str]:
        """What a moving wall has swept is in the shape of the domain, so these hold no content."""
        pressures = [fluid.pressure for fluid in self.model.all_blocks_of(FluidBlocks)]
        return pressures + [face.multiplier for face in self.model.all_blocks_of(InterfaceBlocks)]

    def __call__(self, point: Point, labels: Label = Label.ALL, rows: Collection[str] | None = None) -> Vector:
        """F, or only its terms of some kinds, or only some of its rows."""
        operands = self.operands(point).items()
        parts = [(1.0, self.matrix(kinds & labels).times(operand, rows)) for kinds, operand in operands]
        if self.energy is not None and Label.STORED in labels:
            parts.append((1.0, self.stored_forces(self.energy.gradient(point.values), point.length)))
        parts += [(weight, form.forces()) for weight, form in self._moved_to(point, labels)]
        total = weighted_sum(*parts, (-1, self.load() if Label.LOAD in labels else {}))
        return total if rows is None else only(total, rows)

    def stored_forces(self, gradient: Vector, length: float) -> Vector:
        """An energy's term in a step of some length, from its gradient."""
        return {name: v if name in self.model.displacements else v / length for name, v in gradient.items()}

    def operands(self, point: Point) -> dict[Label, Vector]:
        """What each kind of linear term acts on."""
        return {
            Label.ELASTIC | Label.CONTACT | Label.ASYMMETRIC | Label.LAGGED: point.values,
            Label.DISSIPATIVE: self._w(point.values, point.rates),
            Label.STORING: point.rates,
            Label.INERTIAL: self._w(point.rates, point.accelerations),
        }

    def _w(self, values: Vector, rates: Vector) -> Vector:
        return only(values, values.keys() - self.model.displacements) | only(rates, self.model.displacements)

    def matrix(self, labels: Label) -> BlockMatrix:
        """The sum of the linear terms that have any of some labels, each as it acts on its own operand."""
        matrix = self._linear.matrix_of(labels) + self._frozen.matrix_of(labels)
        return matrix + self.added_inertia if Label.INERTIAL in labels else matrix

    @property
    def linear_terms(self) -> BilinearForm:
        return self._linear

    def elasticity(self) -> BlockMatrix:
        """The elastic terms that store energy."""
        return self.matrix(Label.ELASTIC).without(self.matrix(Label.TURNING))

    def jacobian(self, step: float = math.inf, labels: Label = Label.ALL) -> BlockMatrix:
        """∂F/∂w for a `Step` of some length, at the last `linearise`. Its `transpose_times` serves adjoints.

        In a time step the symmetric terms make a symmetric matrix, since the rows of contact are divided by the step.
        """
        moving, is_steady = self.model.displacements, step == math.inf
        elastic, dissipative, contact, fast, general = (
            self.matrix(kinds & labels)
            for kinds in (
                Label.ELASTIC,
                Label.DISSIPATIVE,
                Label.CONTACT,
                Label.STORING | Label.INERTIAL,
                Label.GENERAL,
            )
        )
        if self.energy is not None and Label.STORED in labels:
            stored = self.energy.tangent
            if stored.asymmetric_among(moving).terms:
                general += stored
            else:
                stiffness, storage = stored.among(moving), stored.among(set(self.energy.fields) - set(moving))
                elastic, fast = elastic + stiffness, fast + storage
                dissipative += stored.without(stiffness + storage)
        of_rates = BlockMatrix()
        for weight, form in self._nonlinear_forms(labels):
            general, of_rates = general + weight * form.tangents[0].matrix, of_rates + form.tangents[1].matrix
        if is_steady:
            return elastic + dissipative.without_columns(moving) + contact + general
        general += (1 / step) * of_rates
        return step * elastic + dissipative + contact + (1 / step) * fast + general.scaled_in(moving, step)

    def rate_tangent(self) -> BlockMatrix:
        """The nonlinear terms' derivative in ẋ, at the last `linearise`."""
        return self._nonlinear.tangents[1].matrix

    def linearise(self, point: Point) -> None:
        self.linearisations += self.energy is not None and self.energy.linearise(point.values)
        forms = self._moved_to(point, Label.GENERAL)
        self.linearisations += sum(tangent.refresh() for _, form in forms for tangent in form.tangents)

    def _nonlinear_forms(self, labels: Label) -> list[tuple[float, NonlinearForm]]:
        forms = {Label.NONLINEAR: (1.0, self._nonlinear), Label.LAGGED: (self.continuation, self._continued)}
        forms[Label.FOLLOWER] = -self.load_factor, self._follower
        return [pair for label, pair in forms.items() if label in labels and pair[1].terms]

    def _moved_to(self, point: Point, labels: Label) -> list[tuple[float, NonlinearForm]]:
        for _, form in (forms := self._nonlinear_forms(labels)):
            form.move_to(*(self.reconstruct(zeros(self.model.spaces) | fields) for fields in point[:2]))
        return forms

    @cached_property
    def has_symmetric_tangent(self) -> bool:
        """Whether the nonlinear terms have one at a random point. At rest, even convection's is symmetric."""
        if self.energy is not None:
            # A follower pressure's is so only within the constraints, where each solver looks for itself.
            return True
        random, comm = np.random.default_rng(self.model.comm.rank), self.model.comm
        values, rates, probe = (
            {name: 1e-3 * random.normal(size=len(v)) for name, v in zeros(self.model.spaces).items()} for _ in range(3)
        )
        self.linearise(Point(values, rates))
        tangent = self.jacobian(1.0, Label.NONLINEAR | Label.LAGGED)
        mismatch = weighted_sum((1, image := tangent @ probe), (-1, tangent.transpose_times(probe)))
        return norm(comm, *mismatch.values()) <= 1e-12 * norm(comm, *image.values())

    def freeze(self, guess: Vector) -> Vector:
        """Take the lagged terms' coefficients from a guess of the solution. Returns the fields that they read."""
        functions = self._frozen.guess
        fields = self.reconstruct(guess) if functions.keys() & self.reconstructions.keys() else guess
        fill(functions, fields)
        self.freezings += self._frozen.refresh()
        return only(fields, functions)

    @property
    def guess(self) -> Mapping[str, fd.Function]:
        """The Functions from which the lagged terms take their coefficients."""
        return self._frozen.guess

    def leave_out(self, form: ufl.Form) -> bool:
        """Drop some integrals from the lagged terms, for a scheme that applies them itself. False if any is missing."""
        terms, own = terms_of(self.model, Label.LAGGED), {id(integral) for integral in form.integrals()}
        if not own <= {id(integral) for term in terms for integral in term.form.integrals()}:
            return False
        rest = [t._replace(form=ufl.Form([i for i in t.form.integrals() if id(i) not in own])) for t in terms]
        self._frozen = FrozenForm([t for t in rest if t.form.integrals()], self.model, self.reconstructions)
        return True

    def terms_at(self, point: Point) -> list[Term]:
        """All the terms, with the lagged ones as this residual takes them and the nonlinear ones moved to a point."""
        nonlinear = [term for _, form in self._moved_to(point, Label.GENERAL) for term in form.terms]
        return [*self._linear.terms, *self._frozen.terms, *nonlinear, *terms_of(self.model, Label.LOAD | Label.STORED)]

    def links(self, rows: Collection[str], columns: Collection[str], *, nonlinear_only: bool = False) -> bool:
        """Whether a term that is not labelled symmetric makes the forces on some unknowns depend on some others."""
        terms = [t for _, form in self._nonlinear_forms(Label.ALL) for part in form.tangents for t in part.terms]
        if self.energy is not None:
            stored = self.energy.fields
            affected = [name for name in stored if self.is_in_time or name in self.model.displacements]
            terms += [Term(Label.STORED, row, column, None) for row in affected for column in stored]
        if not nonlinear_only:
            terms += terms_of(self.model, Label.ASYMMETRIC | Label.LAGGED)

        def involves(name: str, chosen: Collection[str]) -> bool:
            return any(source in chosen for source in self.reconstructions.get(name, [name]))

        return any(involves(term.row, rows) and involves(term.column, columns) for term in terms)

    def reactions(self, point: Point, load: Vector) -> Vector:
        """The forces that the displacements' equations leave to their supports, and a fluid's own to its walls."""
        moving, w, dissipative = self.model.displacements, self._w(*point[:2]), self.matrix(Label.DISSIPATIVE)
        others = self(point, ~(Label.DISSIPATIVE | Label.LOAD), rows := [*moving, *self.velocities])
        own = dissipative.without(self.wall_friction()).times(w, self.velocities)
        return weighted_sum((1, others), (1, dissipative.times(w, moving)), (1, own), (-1, only(load, rows)))

    def wall_friction(self) -> BlockMatrix:
        """The dissipative terms that are no fluid's own. On a velocity, they are the forces of its wall."""
        return self.matrix(Label.DISSIPATIVE).without(self.matrix(Label.FLUID))

    def content(self, values: Vector, labels: Label = Label.ALL) -> Vector:
        """The fluid that the pressures and displacements hold, with the sign and the rows of the mass equations."""
        model = self.model
        rows = [
            name for name in model.multipliers if name not in (*model.displacements, *model.unilateral, *self._swept)
        ]
        linear = self(Point({}, values), Label.STORING | Label.DISSIPATIVE, rows)
        if self.energy is None or Label.STORED not in labels:
            return linear
        return weighted_sum((1, linear), (1, only(self.energy.gradient(values), rows)))

    @cached_property
    def _sweeping(self) -> NonlinearForm:
        terms = [term for term in terms_of(self.model, Label.NONLINEAR) if term.row not in self.model.displacements]
        return NonlinearForm(terms, self.model, self.reconstructions)

    def sweeping(self, point: Point) -> Vector:
        """What the nonlinear terms add to the rate of the content, even if the residual is steady."""
        self._sweeping.move_to(*(self.reconstruct(zeros(self.model.spaces) | fields) for fields in point[:2]))
        return only(self._sweeping.forces(), self.model.multipliers)

    def uptake(self, values: Vector, change: Vector) -> Vector:
        """What a change in some values adds to their content."""
        if self.energy is None:
            return self.content(change)
        return weighted_sum((1, self.content(weighted_sum((1, values), (1, change)))), (-1, self.content(values)))

    def load(self) -> Load:
        load = weighted_sum((1, zeros(self.model.spaces)), *((1, self._vector(*term)) for term in self._loads))
        self.require_finite(load, "load")
        return Load(load, lambda: [self._vector(*term) for term in self._single_loads])

    @cached_property
    def _single_loads(self) -> list[tuple[str, CachedForm | NodalLoad]]:
        """These need kernels of their own, so they are made only for a load that seems out of balance."""
        singles: list[tuple[str, CachedForm | NodalLoad]] = []
        for row, whole in self._loads:
            integrals = whole.form.integrals() if isinstance(whole, CachedForm) and row not in self.velocities else ()
            forms = [ufl.Form([integral]) for integral in integrals]
            singles += [(row, CachedForm(f)) for f in forms if not is_void(f)] if len(forms) > 1 else [(row, whole)]
        return singles

    def _vector(self, row: str, load: CachedForm | NodalLoad) -> Vector:
        if isinstance(load, CachedForm):
            return vector_of(row, load, self.reconstructions)
        return {row: np.outer(nodal_weights(self.model.spaces[row], load), uniform_value(load.value)).ravel()}

    def bilinear(self, blocks: Mapping[tuple[str, str], ufl.Form]) -> BilinearForm:
        """A further symmetric form on the same unknowns, as a preconditioner may need."""
        terms = [Term(Label.ELASTIC, *key, form) for key, form in blocks.items()]
        return BilinearForm(terms, self.reconstructions, self.model.comm)

    def compact(self) -> None:
        """Halve the largest matrices, ahead of a factorisation. They multiply as fast, but take longer to copy."""
        if not self.model.moving:
            self._linear.compact()

    def require_finite(self, vector: Vector, what: str) -> None:
        """Raise, naming the datum at fault, if a vector made from the model's data holds NaN or infinity."""
        for name, values in vector.items():
            if anywhere(self.model.comm, not np.isfinite(values).all()):
                for parameter in self._parameters:
                    parameter.check()
                raise ValueError(
                    f"The {what} on {name!r} is not finite. Look for NaN or a division by zero in its data."
                )

    def reconstruct(self, unknowns: Vector, names: Collection[str] | None = None) -> Vector:
        """The unknowns, and the fields that follow from them: all, or only those with some names."""
        maps = self.reconstructions if names is None else only(self.reconstructions, names)
        pairs = [(name, source, matrix) for name in maps for source, matrix in only(maps[name], unknowns).items()]
        return unknowns | weighted_sum(*((1, {name: multiply(matrix, unknowns[j])}) for name, j, matrix in pairs))


def nodal_weights(space: fd.FunctionSpace, load: NodalLoad) -> np.ndarray:
    """At the owned nodes. Another rank may have given some."""
    (vector := new_vector(space)).zeroEntries()
    vector.setValues(space.block_size * global_nodes(space)[np.asarray(load.nodes, int)], load.weights, addv=True)
    vector.assemble()
    return np.array(vector.array_r[:: space.block_size])


def _require_its_kind(model: Model, term: Term) -> None:
    """Anywhere else, `model.solution` and `model.rate` would keep whatever values they last had."""
    read = set(term.form.coefficients()) if isinstance(term.form, ufl.Form) else set()
    for order, (name, allowed) in enumerate(
        {"solution": Label.NONLINEAR | Label.LAGGED | Label.FOLLOWER, "rate": Label.NONLINEAR}.items()
    ):
        if not term.label & allowed and read & {iterate[order] for iterate in model.iterates.values()}:
            raise ValueError(f"A term of model.{term.kind} depends on model.{name}. Put it in model.nonlinear.")
