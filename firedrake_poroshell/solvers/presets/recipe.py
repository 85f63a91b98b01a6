"""What an iterative preset is made of. `selection` picks one for each kind of system."""

from collections.abc import Mapping, Sequence
from typing import Any

from firedrake.petsc import PETSc

from ...algebra.krylov.default_options import FACTORISATION
from ...algebra.residual import Residual
from ...algebra.scaling import ScaledSystem
from ...models.core.descriptions import ConstraintBlocks
from ...preconditioners.core.galerkin import CoarseSpace

HARMLESS = 1e-6
KIND = ("pc_type", "pc_python_type")


class Preconditioning:
    """For a system on a surface, whose factorisation costs little more than its assembly."""

    default_preset = "direct"
    volume_unknowns = 0
    """If there are any, a default "iterative" may give way to factors of so many."""
    harmless_error = HARMLESS
    """The relative error that a field may keep at any `ksp_rtol`."""
    options: Mapping[str, Any] = FACTORISATION
    follows = False
    """Whether it is built for inertia and convection, so that `follow` keeps it as good as new."""
    has_surrogate = True
    """Whether a factorisation can stand in for Schur complements: on a surface, or with `coarse_spaces`."""
    coarsened: tuple[str, ...] = ()
    """The fields that have `coarse_spaces`."""
    pressures: tuple[str, ...] = ()
    """Those of the fluids. If there are any, `block_solvers` serves the block methods."""
    is_large = False
    """Whether a block method takes those solvers unasked."""
    constraints: tuple[str, ...] = ()
    """The multipliers that have `schur_operators`."""
    fluxes: Mapping[str, tuple[str, str]] = {}
    """Blocks of the matrix that take a field to a flux which may be tiny beside it, by that flux's name."""

    def is_chosen_by(self, parameters: Mapping[str, Any]) -> bool:
        return all(parameters.get(key) == self.options[key] for key in KIND if key in self.options)

    def needs_entries(self, parameters: Mapping[str, Any]) -> bool:
        """Whether the preconditioner that these options choose reads the system's matrix."""
        return True

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        """Entries for `appctx`, in the system's scaled unknowns."""
        return {}

    def block_solvers(
        self, system: ScaledSystem, step: float, leading: Sequence[str], is_distributive: bool
    ) -> dict[str, Any]:
        """Entries for `appctx`: levels for the block that has the `leading` fields, and for its Schur complement."""
        return {}

    def schur_operators(self, system: ScaledSystem) -> dict[str, PETSc.Mat]:
        return {}

    def follow(self, system: ScaledSystem) -> None:
        """Bring the cheap parts of the `operators` up to date, after the system has taken a nearby matrix."""

    def coarse_spaces(self, system: ScaledSystem) -> dict[str, CoarseSpace]:
        """Those of the fields that a surrogate of the system need not keep whole."""
        return {}


class ConstrainedSurface(Preconditioning):
    """The same, with a multiplier whose Schur complement the model knows."""

    def __init__(self, residual: Residual, blocks: ConstraintBlocks) -> None:
        self._residual, self._blocks, self.constraints = residual, blocks, (blocks.multiplier,)

    def schur_operators(self, system: ScaledSystem) -> dict[str, PETSc.Mat]:
        form, name = self._residual.bilinear(self._blocks.schur), self._blocks.multiplier
        form.refresh()
        return {name: system.transform(name, name, form.matrix.block(name, name))}
