"""A linear solve for some or all of a model's fields."""

import logging
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from ..algebra.assembly import Assembly
from ..algebra.blocks import BlockMatrix, Vector, only, weighted_sum
from ..algebra.constraints import FieldConstraints
from ..algebra.krylov.ageing import Ageing
from ..algebra.krylov.block_methods import BlockMethod, Offer
from ..algebra.krylov.default_options import FACTORISATIONS, NEWTON
from ..algebra.krylov.guesses import EarlierSolutions
from ..algebra.krylov.options import SolverOptions, command_line
from ..algebra.krylov.solver import FieldAccuracy, KrylovSolver, Solved
from ..algebra.null_modes import NullModes, rigid_near_null_spaces, springs_against, unresisted
from ..algebra.scaling import ScaledSystem
from ..algebra.singularity import undetermined_field
from ..memory import release_memory
from ..models.core.descriptions import OUTER, VELOCITIES
from ..parallel import anywhere
from ..preconditioners.core import fields as field_keys
from ..warning_classes import ModelWarning
from .balance import ENCLOSED, UNSUPPORTED, imbalance
from .presets.costs import FIRST_STEPS, free_memory
from .presets.recipe import HARMLESS, Preconditioning
from .presets.selection import preconditioning_for
from .presets.user_choice import Choice, SolverParameters, full_prefix, suits_both_presets
from .sealed import SealedFluid

MOTIONS = ("displacement", *VELOCITIES)
PRESSURES = ("pressure", f"{OUTER}pressure", "pore_pressure", "pore_pressure_modes")
NEARLY_EXACT = 1e-8
"""The relative error that a field may keep when the direct preset reuses earlier factors."""
UNBUILT = (-1, -1, 0.0, 0.0)


class Subproblem:
    """Solves `operator @ x = load` for some fields, and keeps its set-up for as long as the matrix stays the same.

    Args:
        operator: Gives the matrix for a step length, from the assembly's present matrices.

    Attributes:
        newton_options: Those of the SNES, or None if the equations of these fields are linear in them.
        preset: "direct", "iterative" or "uzawa", or None if the user's options stand alone.
        is_factorised: Whether the preconditioner is a factorisation of the whole matrix.
        motions: After `set_up`, the rigid motions that nothing resists.
        levels: The same for the levels of pressure.
        may_switch: Whether `expect` may still change the preset.
    """

    def __init__(
        self,
        assembly: Assembly,
        fields: Sequence[str],
        operator: Callable[[float], BlockMatrix],
        solver_parameters: SolverParameters,
        options_prefix: str | None,
        appctx: dict[str, Any] | None,
        preconditioning: Preconditioning | None = None,
    ) -> None:
        self.assembly, self._operator = assembly, operator
        model, prefix = assembly.model, full_prefix(options_prefix)
        self.spaces = {name: model.spaces[name] for name in fields}
        self.constraints = {name: FieldConstraints(self.spaces[name], model.constraints_on(name)) for name in fields}
        self._preconditioning = preconditioning = preconditioning or preconditioning_for(assembly, self.spaces)
        self._user_choice = solver_parameters, prefix, appctx
        self.may_switch = bool(preconditioning.costs) and suits_both_presets(solver_parameters, command_line(prefix))
        self._motions, self._has_warned, self.setups, self.iterations = model.rigid_motions(), set[str](), 0, 0
        self._recent_steps, self.springs_on_sealed_fluid = deque[int](maxlen=5), True
        self.newton_options = self._configure(preconditioning.default_for(command_line(prefix)))

    def _configure(self, default: str | None) -> SolverOptions | None:
        """Make the linear solver, and return the options of the SNES."""
        assembly, preconditioning, fields = self.assembly, self._preconditioning, list(self.spaces)
        model, (solver_parameters, prefix, appctx) = assembly.model, self._user_choice
        choice, newton_options = Choice.of(solver_parameters, default), None
        if assembly.links(fields, fields, nonlinear_only=True):
            given = {key: choice.overrides.pop(key) for key in list(choice.overrides) if key.startswith("snes_")}
            newton_options = SolverOptions(NEWTON, given, prefix)
        is_drifting = assembly.has_frozen_terms and assembly.links(fields, fields)
        options = SolverOptions(choice.defaults(preconditioning.options, prefix, is_drifting), choice.overrides, prefix)
        self._appctx = {**(appctx or {}), field_keys.NAMES_KEY: list(fields)}
        has_operators = field_keys.APPCTX_KEY in self._appctx
        stood_in_for = set(fields) - set(preconditioning.coarsened) if preconditioning.has_surrogate else set()
        if (is_uzawa := choice.preset == "uzawa") and not preconditioning.has_surrogate:
            raise ValueError(
                "The preset 'uzawa' is for fluids, shells and contact. For a porous solid, take 'iterative'."
            )
        offer = Offer(stood_in_for, preconditioning.constraints, preconditioning.pressures, preconditioning.is_large)
        method = BlockMethod(options, model, fields, offer, has_operators, is_uzawa)
        self.preset = None if method.name and not is_uzawa else choice.preset
        self._has_multigrid = "gamg" in options.chosen.values()
        self._is_own = self.preset == "iterative" and preconditioning.is_chosen_by(options.values)
        self.is_factorised = options.values.get("pc_type") in FACTORISATIONS
        self._supplied: list[str] = []
        space = fd.MixedFunctionSpace(list(self.spaces.values()))
        self.krylov = KrylovSolver(space, options, method, self._appctx)
        if assembly.links(fields, fields):
            self.krylov.expect_asymmetry()
        logging.getLogger("firedrake_poroshell").info("Solving for %s by %s.", ", ".join(fields), self.description)
        self._earlier = EarlierSolutions(self.krylov.parameters["ksp_type"])
        self._built_for, self._frozen_at, self._is_aged, self._ageing = UNBUILT, -1, False, Ageing(0)
        self._is_probed, self._follows = False, self._is_own and preconditioning.follows
        return newton_options

    def expect(self, solves: int) -> None:
        """Take the preset that gets through so many more solves sooner. Factors that exist are kept."""
        costs = self._preconditioning.costs
        if costs is None or not self.may_switch or (self.setups and self.preset == "direct"):
            return
        recent = self._recent_steps
        # The first few solves have no earlier ones to start from, so only a poor preconditioner counts against them.
        if self.setups and len(recent) < 5 and max(recent, default=0) < 3 * FIRST_STEPS:
            return
        self._switch_to(costs.quicker(solves, min(recent, default=None), free_memory(self.assembly.model.comm)))

    def _switch_to(self, preset: str) -> None:
        if preset != self.preset:
            self._release()
            self._configure(preset)

    def _can_fall_back(self) -> bool:
        costs = self._preconditioning.costs
        is_open = self.may_switch and self.preset == "iterative"
        return is_open and costs is not None and costs.fit_in(free_memory(self.assembly.model.comm))

    @property
    def ksp(self) -> PETSc.KSP:
        """For the user, who may change it. So it is not replaced from then on."""
        self.may_switch = False
        return self.krylov.ksp

    @property
    def description(self) -> str:
        """The solver that the options really choose."""
        is_preset = self._is_own or self.preset == "uzawa" or (self.preset == "direct" and self.is_factorised)
        return f"{self.preset} solver: " * is_preset + self.krylov.method.description

    def prescribed(self) -> Vector:
        values = {name: item.prescribed() for name, item in self.constraints.items() if item.prescribes_values}
        self.assembly.require_finite(values, "prescribed value")
        return values

    def set_up(self, step: float) -> None:
        assembly = self.assembly
        if self._built_for == (wanted := (assembly.version, self._linearisations(), step, assembly.strength)):
            if self._frozen_at == self._freezings():
                return
            is_fresh = not self._ageing.is_stale or self._follows
            if is_fresh and self.krylov.parameters["ksp_type"] != "preonly":
                self._follow(step)
                return
        self._built_for = UNBUILT
        self._release()
        self.matrix, parameters = self._operator(step), self.krylov.parameters
        method = self.krylov.method
        is_formed = (
            self._preconditioning.needs_entries(parameters) if self.preset == "iterative" else method.needs_entries
        )
        is_formed |= "mat_type" in parameters
        mat_type = self.krylov.mat_type if is_formed else None
        self.system = system = ScaledSystem(self.spaces, self.matrix, self.constraints, mat_type)
        self.assembly.require_finite({name: 1 / scale for name, scale in system.scale.items()}, "matrix")
        if system.asymmetric.terms:
            self.krylov.expect_asymmetry()
        self.motions = NullModes(system, unresisted(system, self._motions), MOTIONS)
        self._sealed = SealedFluid(self.assembly, system, self.matrix, self._flow_terms())
        self.levels = NullModes(system, self._sealed.free, PRESSURES)
        weak = [self._sealed.weak] * self.springs_on_sealed_fluid
        if (held := np.hstack([self.motions.basis, self._sealed.free, *weak])).shape[1]:
            system.add_to_diagonal(springs_against(held, system))
        operators = self._preconditioning.operators(system, step) if self.preset == "iterative" else {}
        if method.is_inexact:
            leading = [list(self.spaces)[field] for field in method.groups[0]]
            operators = self._preconditioning.block_solvers(system, step, leading, method.is_distributive)
            if not method.has_terms:
                del operators[field_keys.TERMS_KEY]
        if field_keys.APPCTX_KEY in self._appctx:
            operators[field_keys.SCALES_KEY] = dict(enumerate(system.scale[name] for name in self.spaces))
        elif self.preset == "uzawa":
            operators[field_keys.OWN_KEY] = self._preconditioning.schur_operators(system)
        if self._has_multigrid:
            self.krylov.near_null_spaces = rigid_near_null_spaces(system, self._motions)
        if method.needs_surrogate:
            spaces = self._preconditioning.coarse_spaces(system)
            operators[field_keys.COARSE_KEY] = {list(self.spaces).index(name): spaces[name] for name in spaces}
        self._appctx.update(operators)
        self._supplied = list(operators)
        self.krylov.set_operator(system.matrix)
        self.assembly.compact()
        release_memory(system.comm)
        self._built_for, self._is_probed = wanted, False
        self._frozen_at, self._is_aged, self._ageing = self._freezings(), False, Ageing(system.matrix.size[0])
        self.setups += 1

    def _follow(self, step: float) -> None:
        """Take the matrix of a new guess, and keep the preconditioner."""
        self.matrix, self._frozen_at, self._is_aged = self._operator(step), self._freezings(), True
        self.system.follow(self.matrix)
        self._sealed.forget_matrix()
        self._earlier.forget_matrix()
        if self._is_own:
            self._preconditioning.follow(self.system)
        self.krylov.keep_preconditioner_for(self.system.matrix)

    def _freezings(self) -> int:
        return self.assembly.freezings

    def _flow_terms(self) -> BlockMatrix:
        return self.assembly.damping

    def _linearisations(self) -> int:
        return 0 if self.newton_options is None else self.assembly.linearisations

    def _release(self) -> None:
        """Drop the last set-up, so that it does not stand in memory beside the next."""
        self.krylov.reset()
        self._earlier.forget_matrix()
        for key in self._supplied:
            self._appctx[key] = None
        for name in ("system", "motions", "levels", "_sealed"):
            vars(self).pop(name, None)
        release_memory(self.assembly.model.comm)

    def balanced(self, loads: Sequence[Vector], is_checked: bool = True) -> np.ndarray:
        """The scaled sum of some loads, less what is out of balance. That is an error unless the mesh explains it."""
        right = self.system.scaled_load(weighted_sum(*((1, only(load, self.spaces)) for load in loads)))
        for modes, complaint in ((self.motions, UNSUPPORTED), (self.levels, ENCLOSED)):
            if modes.count and is_checked:
                drift = self.system.unknowns(modes.drift(right))
                if share := imbalance(self.assembly, drift, loads):
                    raise ValueError(complaint.format(count=modes.count, share=share))
                is_exact = modes is self.levels and self.assembly.model.has_exact_flows
                if is_exact and (share := imbalance(self.assembly, drift, loads, allowance=0)):
                    self._warn_once("flows", f"{ENCLOSED.format(share=share)} The excess is spread through the fluid.")
            right = modes.balanced(right)
        return right

    def solve(self, loads: Sequence[Vector], prescribed: Vector, step: float = 1.0, is_checked: bool = True) -> Vector:
        """The solution for the sum of some loads, with the given values where the fields are constrained."""
        self.set_up(step)
        try:
            solution = self._solve(loads, prescribed, is_checked)
        except ConvergenceError:
            if self._can_fall_back():
                self._switch_to("direct")
            elif not self._is_aged or self._follows:
                raise
            self._built_for = UNBUILT
            return self.solve(loads, prescribed, step, is_checked)
        self._ageing.add(self.iterations)
        self._recent_steps.append(self.iterations)
        return solution

    def _solve(self, loads: Sequence[Vector], prescribed: Vector, is_checked: bool) -> Vector:
        loads = [*loads, weighted_sum((-1, self.matrix @ prescribed))]
        right, accuracy = self.balanced(loads, is_checked), self._accuracy()
        guess = self._earlier.guess(self.system, right) if anywhere(self.system.comm, right.any()) else None
        solution = self.krylov.solve(right, guess, accuracy)
        self._earlier.add(self.system, solution, right - self.krylov.residual)
        self.iterations = self.krylov.ksp.getIterationNumber()
        solution = self._sealed.corrected(solution, loads, partial(self.krylov.solve, accuracy=accuracy))
        if not self._is_probed and anywhere(self.system.comm, right.any()):
            self._look_for_singularity()
        self.krylov.last = Solved(right, solution, prescribed)
        return weighted_sum((1, self.system.unknowns(self.without_null_modes(solution))), (1, prescribed))

    def require_kept_fluid(self, solution: Vector, loads: Sequence[Vector], prescribed: Vector) -> None:
        """For a solution that was found without the springs that guard a sealed part's pressure against rounding."""
        values = weighted_sum((1, solution), (-1, prescribed))
        scaled = np.concatenate([values[name] / self.system.scale[name] for name in self.spaces])
        if self._sealed.leak(scaled, [*loads, weighted_sum((-1, self.matrix @ prescribed))]) > 1e-4:
            raise ConvergenceError(
                "The time step is so long that rounding decides the pressure of a sealed part. Take shorter steps."
            )

    def _look_for_singularity(self) -> None:
        multipliers, self._is_probed = self.assembly.model.multipliers, True
        has_multipliers = any(name in multipliers for name in self.spaces)
        inverse = self.krylov.precondition if self._is_own or self.is_factorised else None
        if name := undetermined_field(self.system, inverse, has_multipliers and not self.is_factorised):
            cause = "too few supports, or cells too small or thin beside the whole"
            if name in multipliers:
                cause = "a mesh too coarse for its conditions, with cells whose velocity or displacement is all given"
            self._warn_once(
                "singular",
                f"The system is singular to rounding, so {name!r} is not determined and may be wrong by any amount. "
                f"Look for {cause}.",
            )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._has_warned:
            self._has_warned.add(topic)
            warnings.warn(message, ModelWarning, stacklevel=3)

    def _accuracy(self) -> FieldAccuracy:
        own, fluxes = self._preconditioning, self._preconditioning.fluxes
        general = NEARLY_EXACT if self.preset == "direct" and self._is_aged else HARMLESS
        harmless = np.repeat(
            [own.harmless_error if self._is_own else general, general], [len(self.spaces), len(fluxes)]
        )
        harmless[[i for i, name in enumerate(self.spaces) if name in self.assembly.model.auxiliaries]] = np.inf
        is_tailored = own.follows or (not self.system.asymmetric.terms and "inertia" not in self.assembly.kinds)
        is_good = self.is_factorised or self.krylov.method.has_terms or (self._is_own and is_tailored)
        return FieldAccuracy([*self.spaces, *fluxes], self._norms, harmless, is_good)

    def without_null_modes(self, values: np.ndarray) -> np.ndarray:
        return self.levels.removed(self.motions.removed(values))

    def _norms(self, values: np.ndarray) -> np.ndarray:
        system, values = self.system, self.without_null_modes(values)
        parts = [values[part] for part in system.slices.values()]
        for row, column in self._preconditioning.fluxes.values():
            field = {column: system.scale[column] * values[system.slices[column]]}
            parts.append(system.scale[row] * self.matrix.times(field, [row])[row])
        return np.sqrt(system.comm.allreduce(np.array([part @ part for part in parts])))
