"""The transposes of what every solve is made of. A *pull* is a result's gradient in some unknowns."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ...adjoint.carriers import no_gradient
from ...adjoint.terms import HeldWorks, TermWorks
from ...adjoint.works import Gradient
from ...algebra.blocks import BlockMatrix, Vector, only, weighted_sum
from ...algebra.constraints import FieldConstraints
from ...algebra.residual import Point, Residual
from ...models.core.residual import Label, Term
from ...parallel import anywhere
from ..continuation.tangent import Tangent
from ..subproblem import Subproblem


def plus(*vectors: Vector) -> Vector:
    return weighted_sum(*((1, vector) for vector in vectors))


def minus(vector: Vector) -> Vector:
    return weighted_sum((-1, vector))


def without(vector: Vector, fields: object) -> Vector:
    return {name: values for name, values in vector.items() if name not in fields}  # type: ignore[operator]


class _ExactTangent(Tangent):
    """No later correction mends the error of its one solve."""

    is_for_newton = False


def transposed(linear: Subproblem) -> Subproblem:
    """Itself if it is symmetric. Otherwise the same preset builds a second preconditioner, from the transpose."""
    residual, options = linear.residual, linear.krylov.options
    if not residual.links(linear.spaces, linear.spaces):
        return linear

    def operator(step: float) -> BlockMatrix:
        return residual.jacobian(step).transposed()

    own = options.beside("adjoint_", options.given | ({"preset": options.preset} if options.preset else {}))
    kind = _ExactTangent if isinstance(linear, Tangent) else Subproblem
    other = kind(residual, [*linear.spaces], own, preconditioning=None)
    other._operator = operator
    return other


class Reverse:
    def __init__(self, residual: Residual) -> None:
        self.residual, self.held = residual, HeldWorks()
        self._transposed: dict[Subproblem, Subproblem] = {}
        self._others: dict[str, TermWorks] = {}

    @cached_property
    def terms(self) -> TermWorks:
        return TermWorks(self.residual)

    def other_terms(self, name: str, terms: list[Term]) -> TermWorks:
        """Those that were first given under that name."""
        if name not in self._others:
            self._others[name] = TermWorks(self.residual, terms)
        return self._others[name]

    def is_zero(self, vector: Vector) -> bool:
        return not anywhere(self.residual.model.comm, any(np.any(values) for values in vector.values()))

    def multipliers(self, linear: Subproblem, pull: Vector, step: float = math.inf, is_kept: bool = True) -> Vector:
        """−J⁻ᵀ pull in the free values of some fields, at the last `linearise`."""
        if self.is_zero(pull := only(pull, linear.spaces)):
            return {}
        if isinstance(linear, Tangent) and linear.was_neutral:
            raise no_gradient("a shell that may buckle into any attitude", "Give its shape an imperfection.")
        other = self._transposed.get(linear) or transposed(linear)
        if is_kept:
            self._transposed[linear] = other
        return minus(other.solve([pull], {}, step, is_checked=False))

    def of_reactions(self, pull: Vector, step: float = math.inf) -> Vector:
        """The pull on the unknowns w, from one on `Residual.reactions`."""
        residual = self.residual
        friction = residual.wall_friction().transpose_times(only(pull, residual.velocities))
        friction = friction if step < math.inf else without(friction, residual.model.displacements)
        return plus(residual.jacobian(step).transpose_times(pull), minus(friction))

    def add_terms(self, gradient: Gradient, point: Point, multipliers: Vector, reactions: Vector) -> None:
        """Add the gradient of the weighted equations and reactions."""
        on_walls = plus(multipliers, without(reactions, self.residual.velocities))
        self.terms.add_to(gradient, point, plus(multipliers, reactions), on_walls=on_walls)

    def of_content(self, gradient: Gradient, values: Vector, weights: Vector, labels: Label = Label.ALL) -> Vector:
        """The transpose of `Residual.content`. It adds the gradient too."""
        residual, moving = self.residual, self.residual.model.displacements
        if not (weights := without(only(weights, residual.model.multipliers), moving)):
            return {}
        self.terms.add_to(gradient, Point({}, values), weights, Label.STORING | Label.DISSIPATIVE)
        pull = plus(residual.matrix(Label.STORING) @ weights, residual.matrix(Label.DISSIPATIVE).times(weights, moving))
        if residual.energy is None or Label.STORED not in labels or not only(weights, residual.energy.fields):
            return pull
        residual.linearise(point := Point(values, length=1.0))
        self.terms.add_to(gradient, point, weights, Label.STORED)
        return plus(pull, residual.energy.tangent.transpose_times(weights))

    def of_equilibrium(self, linear: Subproblem | None, pull: Vector, is_kept: bool = True) -> tuple[Vector, Vector]:
        """The multipliers of a steady solve, and the pull left on its prescribed values and the other fields."""
        if linear is None:
            return {}, pull
        multipliers = self.multipliers(linear, pull, is_kept=is_kept)
        return multipliers, plus(pull, self.residual.jacobian().transpose_times(multipliers))

    def add_held(self, gradient: Gradient, constraints: Mapping[str, FieldConstraints], left: Vector) -> Vector:
        return self.held.add_to(gradient, constraints, left)
