"""What a time stepper needs of contact: the model with its obstacles, and its states."""

from typing import Any

import numpy as np

from ...algebra.blocks import Vector
from ...algebra.residual import Residual
from ...models.contact.constrained_body import Contact
from ...models.core.model import Model
from .contact_equations import closed_constraints
from .contact_state import ContactState
from .iteration import HISTORY, site_weights


class Obstructed:
    """A model among obstacles."""

    def __init__(self, model: Model, obstacles: Any) -> None:
        self.model = Contact(model, obstacles)
        self._weights = site_weights(self.model)

    def state(
        self, residual: Residual, values: Vector, *others: Any, history: np.ndarray | None = None
    ) -> ContactState:
        """It takes the arguments of `State`."""
        if residual.energy is not None:
            self.model.follow(values)
            residual.refresh()
        touching = closed_constraints(self.model, self._weights, values)
        history = np.zeros(0, HISTORY) if history is None else history
        return ContactState(residual, values, *others, touching=touching, weights=self._weights, history=history)
