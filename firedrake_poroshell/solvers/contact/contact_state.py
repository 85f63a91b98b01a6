"""The result of a contact solve, or of a time step against obstacles."""

from typing import Any

import firedrake as fd
import numpy as np

from ...algebra.blocks import Vector, only
from ...algebra.residual import Residual
from ...models.contact.constrained_body import Contact
from ...models.core.residual import Label
from ..state import State


class ContactState(State):
    """A `State` with the further fields "gap", "contact_zone", "contact_pressure" and "contact_line_force".

    Attributes:
        contact_force: The magnitude of the obstacles' total reaction.
        contact_reactions: The force that each obstacle exerts on the body, in rows of three components.
        contact_area: The area of the contact zone on the faces.
        history: For each step, the relative residuals "equilibrium", "penetration" and "complementarity", and the
            largest "change" in a contact pressure.
    """

    def __init__(
        self, residual: Residual, values: Vector, *others: Any, touching: Vector, weights: Vector, history: np.ndarray
    ) -> None:
        super().__init__(residual, values, *others)
        model = residual.model
        assert isinstance(model, Contact)
        self.history = history

        components = model.spaces[moved := model.displacements[0]].block_size
        self.contact_reactions = np.zeros((len(model.obstacles), 3))
        for reaction, names in zip(self.contact_reactions, model.fields_of, strict=True):
            forces = -residual.matrix(Label.CONTACT).times(only(values, names), [moved])[moved]
            reaction[-components:] = model.comm.allreduce(forces.reshape(-1, components).sum(axis=0))
        self.contact_force = float(np.linalg.norm(self.contact_reactions.sum(axis=0)))

        faces = [name for name, site in model.sites.items() if site.edges is None]
        self.contact_area = float(model.comm.allreduce(sum(weights[name] @ touching[name] for name in faces)))
        self._functions["contact_zone"] = model.zone(touching, fd.Function(model.cells, name="contact_zone"))
