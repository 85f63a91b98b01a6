"""Turns a user's options into a configured KSP for some fields, and supplies what its preconditioner needs."""

import logging
from collections.abc import Mapping
from functools import partial
from types import SimpleNamespace

import firedrake as fd

from ...algebra.krylov.block_methods import BlockMethod, Offer
from ...algebra.krylov.context import Context
from ...algebra.krylov.default_options import (
    ANY_PRECONDITIONER,
    DIRECT,
    FACTORISATION,
    FACTORISATIONS,
    GMRES,
    REUSED_FACTORS,
    UZAWA,
)
from ...algebra.krylov.options import SolverOptions
from ...algebra.krylov.solver import KrylovSolver
from ...algebra.null_modes import rigid_near_null_spaces
from ...algebra.residual import Residual
from ...algebra.scaling import ScaledSystem
from ...models.core.model import Mode
from ...preconditioners import surrogate
from ...preconditioners.core import fields as keys
from .costs import UNKNOWNS_A_SOLVE, factors_fit
from .recipe import Preconditioning


class Preset:
    """Making one completes the options.

    Args:
        moves: Whether the matrix changes with a moving domain, so that factors should outlast it.

    Attributes:
        is_own: Whether the preconditioner is that of the `preconditioning`.
        mat_type: That in which to form the matrix, or None if products with it will do.
    """

    def __init__(
        self,
        residual: Residual,
        spaces: Mapping[str, fd.FunctionSpace],
        options: SolverOptions,
        preconditioning: Preconditioning,
        moves: bool = False,
    ) -> None:
        self.options, self.preconditioning, self._fields = options, preconditioning, list(spaces)
        self._is_symmetric, fields = not residual.links(spaces, spaces), self._fields
        self._may_factorise = options.preset is None and not options.has_any("(pc|mat|strip)_.*|ksp_type")
        preset, self._moves = options.preset or self._default(), moves
        is_drifting = residual.is_frozen or (residual.energy is not None and bool({*residual.velocities} & {*spaces}))
        self._suggest(preset, is_drifting=moves or (is_drifting and not self._is_symmetric))
        if preset == "uzawa" and not preconditioning.has_surrogate:
            raise ValueError(
                "The preset 'uzawa' is for fluids, shells and contact. For a porous solid, take 'iterative'."
            )
        stood_in_for = set(fields) - set(preconditioning.coarsened) if preconditioning.has_surrogate else set()
        offer = Offer(stood_in_for, preconditioning.constraints, preconditioning.pressures, preconditioning.is_large)
        has_operators = keys.APPCTX_KEY in options.appctx
        self.method = method = BlockMethod(options, residual.model, fields, offer, has_operators, preset == "uzawa")
        options.preset = preset = None if method.name and preset != "uzawa" else preset
        self.is_own = preset == "iterative" and preconditioning.is_chosen_by(options.values)
        is_formed = preconditioning.needs_entries(options.values) if preset == "iterative" else method.needs_entries
        self.mat_type = options.values.get("mat_type", "aij" if is_formed else None)
        if self.mat_type not in ("aij", "nest", None):
            raise ValueError(f"mat_type must be 'aij' or 'nest', but is {self.mat_type!r}.")

        self._context = Context(fd.MixedFunctionSpace(list(spaces.values())), method.groups, {})
        advice = "Raise ksp_max_it, or try solver_parameters='direct'."
        self.krylov = krylov = KrylovSolver(options, residual.model.comm, "The linear solve", advice)
        krylov.environment = partial(self._context.in_place, SimpleNamespace())
        krylov.ksp.setDM(self._context.space.dm)
        krylov.ksp.setDMActive(krylov.ksp.DMActive.ALL, False)
        is_newtons = self.is_factorised and not is_drifting and residual.links(spaces, spaces, nonlinear_only=True)
        if not (self._is_symmetric or (is_newtons and residual.has_symmetric_tangent)):
            self.expect_asymmetry()
        self._describe()

    def _default(self) -> str | None:
        options, chosen = self.options, self.options.chosen
        if "pc_type" not in chosen:
            is_for_factors = options.has_any("(mat_mumps|pc_factor)_.*") or chosen.get("ksp_type") == "preonly"
            return "direct" if is_for_factors and self.preconditioning.is_large else self.preconditioning.default_preset
        if chosen["pc_type"] in FACTORISATIONS:
            return "direct"
        return "iterative" if "pc_type" not in options.given and self.preconditioning.is_chosen_by(chosen) else None

    def _suggest(self, preset: str | None, is_drifting: bool) -> None:
        """A preset's options. Another `pc_type` among the user's gets what suits it."""
        direct, iterative = REUSED_FACTORS if is_drifting else DIRECT, GMRES | dict(self.preconditioning.options)
        base = {"direct": direct, "iterative": iterative, "uzawa": UZAWA, None: ANY_PRECONDITIONER}[preset]
        pc_type = self.options.chosen.get("pc_type")
        if preset == "uzawa" and pc_type and pc_type != "python":
            base = {key: value for key, value in base.items() if key != "pc_python_type"}
        if pc_type in FACTORISATIONS:
            base = base | FACTORISATION
        elif pc_type and base.get("pc_type") in FACTORISATIONS:
            base = ANY_PRECONDITIONER
        self.options.suggest(base)

    def _describe(self) -> None:
        preset = self.options.preset
        is_named = self.is_own or preset == "uzawa" or (preset == "direct" and self.is_factorised)
        self.krylov.description = description = f"{preset} solver: " * is_named + self.method.description
        logging.getLogger("firedrake_poroshell").info("Solving for %s by %s.", ", ".join(self._fields), description)

    @property
    def is_factorised(self) -> bool:
        """Whether the preconditioner is a factorisation of the whole matrix."""
        return self.options.values.get("pc_type") in FACTORISATIONS

    def expect_asymmetry(self) -> None:
        """A symmetric factorisation would read only one triangle."""
        for key in [k for k, value in self.options.values.items() if k.endswith("pc_type") and value == "cholesky"]:
            self.options.overrule(key, "lu")
            self.krylov.reset()

    def factors_pay(self, solves: int) -> bool:
        return (
            self._is_symmetric and not self._moves and solves * UNKNOWNS_A_SOLVE > self.preconditioning.volume_unknowns
        )

    def turn_direct(self) -> bool:
        """Let factors take the place of a default "iterative" in the same KSP, if they fit. Says whether they do."""
        unknowns, krylov, options = self.preconditioning.volume_unknowns, self.krylov, self.options
        if not (self._may_factorise and unknowns and factors_fit(unknowns, self._is_symmetric, krylov.comm)):
            return False
        krylov.reset()
        options.values = {
            key: value for key, value in options.values.items() if key not in self.preconditioning.options
        }
        symmetric = REUSED_FACTORS if self._moves else DIRECT
        options.suggest(symmetric if self._is_symmetric else REUSED_FACTORS | {"pc_type": "lu"})
        krylov.ksp.setType(options.values["ksp_type"])
        options.preset, self.mat_type, self.is_own, self._may_factorise = "direct", "aij", False, False
        self._describe()
        return True

    def release(self) -> None:
        """Drop the preconditioner, and all that it was given."""
        self.krylov.reset()
        self._context.appctx.clear()

    def supply(self, system: ScaledSystem, step: float, rigid_motions: list[Mode]) -> None:
        """Give the KSP a new matrix, and its preconditioner the operators that go with that."""
        method, preconditioning, fields, appctx = self.method, self.preconditioning, self._fields, self._context.appctx
        appctx |= self.options.appctx | {keys.NAMES_KEY: fields}
        if method.is_inexact:
            leading = [fields[field] for field in method.groups[0]]
            appctx |= preconditioning.block_solvers(system, step, leading, method.is_distributive)
            if not method.has_terms:
                del appctx[keys.TERMS_KEY]
        elif self.options.preset == "iterative":
            appctx |= preconditioning.operators(system, step)
        if keys.APPCTX_KEY in appctx:
            appctx[keys.SCALES_KEY] = dict(enumerate(system.scale[name] for name in fields))
        elif self.options.preset == "uzawa":
            appctx[keys.OWN_KEY] = preconditioning.schur_operators(system)
        if "gamg" in self.options.chosen.values():
            self._context.near_null_spaces = rigid_near_null_spaces(system, rigid_motions)
        if method.needs_surrogate:
            spaces = preconditioning.coarse_spaces(system)
            appctx[keys.COARSE_KEY] = {fields.index(name): space for name, space in spaces.items()}
        self.set_operator(system.matrix)

    def set_operator(self, matrix: fd.PETSc.Mat, approximation: fd.PETSc.Mat | None = None) -> None:
        self.krylov.set_operator(matrix, approximation)
        for operator in (operators := self.krylov.ksp.getOperators()):
            # This is how -ksp_view comes to name the fields.
            operator.setName(f"({self.method.fields})")
        if self.method.is_schur:
            fields = keys.fields_of(self._context.space.dm, self._context.appctx)
            self._context.appctx[surrogate.APPCTX_KEY] = operators[1], fields, self.method.groups
