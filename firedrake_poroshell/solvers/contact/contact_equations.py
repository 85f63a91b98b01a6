"""The equations of a time step, or of the equilibrium that a run starts from, with obstacles in the way."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from ...algebra.assembly import Assembly
from ...algebra.blocks import BlockMatrix, Vector, only, weighted_sum
from ...algebra.krylov.default_options import FACTORISATIONS
from ...algebra.krylov.options import command_line
from ...models.contact.constrained_body import Contact
from ..equations import Equations
from ..presets.recipe import Preconditioning
from ..presets.user_choice import Choice, SolverParameters, full_prefix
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
    """Those in which the rows of the obstacles' multipliers are inequalities on the gaps at the new time."""

    def __init__(
        self,
        assembly: Assembly,
        fields: Sequence[str],
        symmetric: Callable[[float], BlockMatrix],
        solver_parameters: SolverParameters,
        options_prefix: str | None,
        appctx: dict[str, Any] | None,
        rates: Collection[str] = (),
    ) -> None:
        contact = assembly.model
        assert isinstance(contact, Contact)
        if assembly.links(fields, fields, nonlinear_only=True):
            raise ValueError(
                "A model with obstacles can have no nonlinear terms, such as a thinning fluid's with no density."
            )
        self._contact = contact
        prefix, choice = full_prefix(options_prefix), Choice.of(solver_parameters, "direct")
        kind = (choice.overrides | command_line(prefix)).get("pc_type", "python" if choice.preset == "uzawa" else "lu")
        if choice.preset and kind in FACTORISATIONS:
            # The matrix changes with the contact zone, so no earlier factors can serve.
            solver_parameters = {"preset": choice.preset, "ksp_type": "preonly", **choice.overrides}
        options = solver_parameters, options_prefix, appctx, Preconditioning()
        super().__init__(assembly, fields, symmetric, *options, rates=rates)
        self.linear.springs_on_sealed_fluid = False
        unsupported = None
        if contact.rigid_motions():
            body = [name for name in fields if name not in contact.sites]
            options = "direct", f"{prefix}elastic_", None, Preconditioning()
            unsupported = Equations(assembly, body, symmetric, *options, rates=rates).linear
        self.iteration = ContactIteration(self.linear, unsupported, Settings())

    def closed(self, values: Vector) -> Vector:
        return closed_constraints(self._contact, self.iteration.weights, values)

    def solve(
        self,
        loads: Sequence[Vector],
        prescribed: Vector,
        known: Vector,
        step: float = 1.0,
        guess: Vector | None = None,
        is_checked: bool = True,
    ) -> Vector:
        """The `guess` has the last step's multipliers."""
        assembly, contact, iteration, sites = self.assembly, self._contact, self.iteration, self._contact.sites
        moved = only(known, self._rates)
        held = weighted_sum((step, prescribed), (1, moved))
        iteration.require_clearance(held.get("displacement") if "displacement" in prescribed else None)
        gaps = weighted_sum(
            *((1 / step, only(load, sites)) for load in loads), (-1 / step, assembly.damping.times(moved, sites))
        )
        loads = [
            *(only(load, load.keys() - sites) for load in loads),
            gaps,
            weighted_sum((-1, assembly.other_forces(known))),
        ]
        touching, steps = None if guess is None else self.closed(guess), 0
        for _ in range(1 + contact.has_seals):
            if contact.has_seals and touching is not None:
                if not contact.seal(touching) and steps:
                    break
                assembly.refresh()
            solution = iteration.solve(loads, prescribed, step, touching)
            touching, steps = self.closed(solution), steps + len(iteration.history)
        self.linear.iterations = steps
        self.linear.require_kept_fluid(solution, loads, prescribed)
        return solution
