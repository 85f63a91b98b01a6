"""What a user's `solver_parameters` ask for: a preset, and options to lay over it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from ...algebra.krylov.default_options import (
    ANY_PRECONDITIONER,
    DIRECT,
    FACTORISATION,
    FACTORISATIONS,
    GMRES,
    REUSED_FACTORS,
    UZAWA,
)

SolverParameters: TypeAlias = str | Mapping[str, Any] | None
"""A preset's name, or PETSc options as Firedrake takes them, which may name a preset under the key "preset"."""


@dataclass
class Choice:
    """A preset's name (None if the user's options stand alone), and the user's options."""

    preset: str | None
    overrides: dict[str, Any]

    @classmethod
    def of(cls, solver_parameters: SolverParameters, default: str | None) -> "Choice":
        if isinstance(solver_parameters, str):
            solver_parameters = {"preset": solver_parameters}
        if not isinstance(solver_parameters, Mapping | None):
            raise TypeError(f"solver_parameters must be a preset's name or a dict, but is {solver_parameters!r}.")
        overrides = dict(flatten_parameters(dict(solver_parameters or {})))
        # Every solve is linear already, and scripts written for Firedrake's solvers often say so.
        if overrides.get("snes_type") == "ksponly":
            del overrides["snes_type"]
        factorises = overrides.get("pc_type") in FACTORISATIONS
        preset = overrides.pop("preset", "direct" if factorises else None if "pc_type" in overrides else default)
        if preset not in ("direct", "iterative", "uzawa", None):
            raise ValueError(f"Unknown preset {preset!r}. Choose 'direct', 'iterative' or 'uzawa'.")
        return cls(preset, overrides)

    def defaults(self, iterative: Mapping[str, Any], prefix: str, is_drifting: bool = False) -> dict[str, Any]:
        """The options to lay the user's over. Another `pc_type` among those gets what suits it."""
        own = GMRES | flatten_parameters(dict(iterative))
        direct = REUSED_FACTORS if is_drifting else DIRECT
        base = {"direct": direct, "iterative": own, "uzawa": UZAWA, None: ANY_PRECONDITIONER}[self.preset]
        pc_type = PETSc.Options().getString(f"{prefix}pc_type", "") or self.overrides.get("pc_type")
        if self.preset == "uzawa" and pc_type and pc_type != "python":
            base = {key: value for key, value in base.items() if key != "pc_python_type"}
        if pc_type in FACTORISATIONS:
            base = base | FACTORISATION
        elif pc_type and base.get("pc_type") in FACTORISATIONS:
            base = ANY_PRECONDITIONER
        return base


def suits_both_presets(solver_parameters: SolverParameters, command_line: Mapping[str, Any]) -> bool:
    """Whether the user's options only watch the solver, or set its tolerances."""
    choice = Choice.of(solver_parameters, None)
    is_general = all(key.startswith(("ksp_", "snes_")) for key in choice.overrides)
    tuning = ("pc_", "mat_", "fieldsplit_", "mg_", "sub_", "strip_", "ksp_type")
    return (
        choice.preset is None
        and is_general
        and not any(k.startswith(tuning) for k in [*choice.overrides, *command_line])
    )


def full_prefix(options_prefix: str | None) -> str:
    return f"{options_prefix.removesuffix('_')}_" if options_prefix else ""
