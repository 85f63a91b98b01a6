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
    harmless_error: float | None = None
    """The relative error that a field may keep at any `ksp_rtol`. None if the preconditioner cannot estimate errors."""
    options: Mapping[str, Any] = FACTORISATION

    def needs_entries(self, parameters: Mapping[str, Any]) -> bool:
        """Whether the preconditioner that these options choose reads the system's matrix."""
        return True

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        """Entries for `appctx`, in the system's scaled unknowns."""
        return {}
