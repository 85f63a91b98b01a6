"""The equations of a time step, or of the equilibrium that a run starts from, with obstacles in the way."""

from collections.abc import Sequence

import numpy as np

from ...algebra.blocks import Vector, only, weighted_sum
from ...algebra.krylov.default_options import FACTORISATIONS
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Point, Residual, Step
from ...models.contact.constrained_body import Contact
from ...models.core.residual import Label
from ..equations import Equations
from ..presets.recipe import Preconditioning
from ..subproblem import Subproblem
from .iteration import ContactIteration, Settings

PRESSED = 1e-4
"""A constraint counts as closed if its pressure is above this share of the typical one."""


def closed_constraints(contact: Contact, weights: Vector, values: Vector) -> Vector:
    """From the multipliers alone, so that a checkpoint need hold nothing else."""
    closed = {}
    for name, weight in weights.items():
        pressure = np.maximum(values[name], 0)
        force, moment = contact.comm.allreduce(np.array([weight @ pressure, weight @ pressure**2]))
        closed[name] = 1.0 * (pressure * force > PRESSED * moment)
    return closed


class ContactEquations(Equations):
    """Equations in which the rows of the obstacles' multipliers are inequalities on the gaps at the new time."""

    def __init__(self, residual: Residual, fields: Sequence[str], options: SolverOptions, _: object = None) -> None:
        contact = residual.model
        assert isinstance(contact, Contact)
        if residual.energy is None and residual.links(fields, fields, nonlinear_only=True):
            raise ValueError(
                "A model with obstacles can have no nonlinear terms, such as a thinning fluid's with no density."
            )
        kind = options.chosen.get("pc_type", "python" if options.preset == "uzawa" else "lu")
        if kind in FACTORISATIONS and not options.has_any("ksp_type"):
            # The matrix changes with the contact zone, so no earlier factors can serve.
            options.overrule("ksp_type", "preonly")
        super().__init__(residual, fields, options, Preconditioning())
        self._contact, self.linear.holds_sealed, unsupported = contact, False, None
        if contact.rigid_motions():
            body = [name for name in fields if name not in contact.sites]
            unsupported = Subproblem(residual, body, options.beside("elastic_", "direct"), None, Preconditioning())
        self.iteration = ContactIteration(self.linear, unsupported, Settings())

    def closed(self, values: Vector) -> Vector:
        return closed_constraints(self._contact, self.iteration.weights, values)

    def solve(
        self,
        loads: Sequence[Vector],
        prescribed: Vector,
        step: Step,
        guess: Vector | None = None,
        is_checked: bool = True,
    ) -> Vector:
        """The `guess` has the last step's multipliers."""
        residual, contact, iteration, sites = self.residual, self._contact, self.iteration, self._contact.sites
        per_rate, moved = step.per_rate, only(step.known, contact.displacements)
        iteration.require_clearance(only(weighted_sum((per_rate, prescribed), (1, moved)), prescribed))
        closing = residual.matrix(Label.CONTACT).times(moved, sites)
        gaps = weighted_sum(*((1 / per_rate, only(load, sites)) for load in loads), (-1 / per_rate, closing))
        others = weighted_sum((-1, residual(Point(step.known), Label.GENERAL)))
        loads = [*(only(load, load.keys() - sites) for load in loads), gaps, others]
        solution, self.linear.iterations = self.solve_linear(loads, prescribed, step.length, guess)
        free, held = weighted_sum((1, solution), (-1, prescribed)), weighted_sum((-1, self.linear.matrix @ prescribed))
        self.linear.null.sealed.require_kept_fluid(self.linear.system.scaled_unknowns(free), [*loads, held])
        return solution

    def solve_linear(
        self, loads: Sequence[Vector], prescribed: Vector, length: float, guess: Vector | None
    ) -> tuple[Vector, int]:
        """The solution for the present matrix, and its steps. It is repeated if it changes what is sealed."""
        contact, touching, steps = self._contact, None if guess is None else self.closed(guess), 0
        for _ in range(1 + contact.has_seals):
            if contact.has_seals and touching is not None:
                if not contact.seal(touching) and steps:
                    break
                self.residual.refresh()
            solution = self.iteration.solve(loads, prescribed, length, touching)
            touching, steps = self.closed(solution), steps + len(self.iteration.history)
        return solution, steps
