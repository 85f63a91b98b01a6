"""What an iterative preset is made of. `preconditioner_choice` picks one for each kind of system."""

from collections.abc import Mapping
from typing import Any

from .presets import FACTORISATION
from .scaling import ScaledSystem

DIRECT_LIMIT = 300_000
"""Up to this many unknowns in a volume, a factorisation pays for itself in about twenty steps, and needs about 5 GB."""


class Preconditioning:
    """For a system on a surface, whose factorisation costs little more than its assembly."""

    default_preset = "direct"
    estimates_errors = False
    """Whether the preconditioner is near enough to the inverse to tell each field's error from the residual."""
    options: Mapping[str, Any] = FACTORISATION

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        """Entries for `appctx`, in the system's scaled unknowns."""
        return {}
