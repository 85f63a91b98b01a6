"""The iterative preset for each kind of system, and the operators that its preconditioner needs."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd

from .assembly import Assembly
from .presets import FACTORISATION
from .scaling import ScaledSystem


class Preconditioning:
    """For a system on a surface, whose factorisation costs little more than its assembly."""

    default_preset = "direct"
    options: Mapping[str, Any] = FACTORISATION

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        """Entries for `appctx`, in the system's scaled unknowns."""
        return {}


def preconditioning_for(assembly: Assembly, spaces: Mapping[str, fd.FunctionSpace]) -> Preconditioning:
    return Preconditioning()
