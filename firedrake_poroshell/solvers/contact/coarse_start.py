"""A guess for a contact solve, from a solution on a coarser mesh or of a lower degree."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from ...algebra.blocks import Vector
from ...geometry.entities import parents_in
from ...internals import local_cell_nodes, local_nodes, owned_nodes
from ...models.contact.constrained_body import Contact
from .complementarity import Complementarity
from .contact_state import ContactState
from .methods.long_steps import FIRST_BARRIER, LAST_BARRIER, Departure, typical_pressure

DISTRUST = 0.01
"""The barrier at which to join the path, over the depth by which the coarse body sinks in, relative to its motion."""


class Guess(NamedTuple):
    """For each multiplier, a pressure or a line force and a gap, as a coarser model has them."""

    pressures: Vector
    gaps: Vector

    def departure(self, problem: Complementarity) -> Departure | None:
        """None if nothing touches."""
        force = problem.of_sites(self.pressures) / problem.widths * problem.per_pressure
        gap, pressure = problem.of_sites(self.gaps), typical_pressure(problem, force)
        length = problem.max(np.abs(gap - problem.initial_gap / problem.per_length))
        if not pressure * length > 0:
            return None
        barrier = float(np.clip(DISTRUST * problem.max(-gap) / length, 2 * LAST_BARRIER, FIRST_BARRIER))
        return Departure(force, gap * problem.per_length, pressure, length, barrier)


def guess_from(coarse: ContactState, contact: Contact) -> Guess:
    if not isinstance(coarse, ContactState) or list(coarse.model.unilateral) != contact.unilateral:
        raise TypeError("start must be the state of a contact solve with the same kind of body and obstacles.")
    if (parents := parents_in(coarse.model.mesh, contact.mesh)) is None:
        raise ValueError("start must be a state on this solver's mesh, or on one that refine has turned into it.")

    def at_nodes(field: fd.Function, space: fd.FunctionSpace, inwards: float = 0.0) -> np.ndarray:
        """The mean of the values in the cells round each node, taken that share of the way to their middles."""
        nodes, values = local_cell_nodes(space), np.zeros(local_nodes(space))
        counts = np.bincount(nodes.ravel(), minlength=len(values))
        np.add.at(values, nodes, parents.sample(field, space, inwards)[..., 0])
        return np.asarray(values / np.maximum(counts, 1))[: owned_nodes(space)]

    pressures = {name: at_nodes(coarse[name], site.space) for name, site in contact.sites.items()}
    # A moment against a linear function is centred three quarters of the way in.
    gaps = {name: at_nodes(coarse.gap, site.space, 0.75 * (site.edges is None)) for name, site in contact.sites.items()}
    return Guess(pressures, gaps)
