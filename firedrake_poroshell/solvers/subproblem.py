"""A linear solve for some or all of a model's fields."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from firedrake.exceptions import ConvergenceError

from ..algebra.blocks import BlockMatrix, Vector, weighted_sum
from ..algebra.constraints import FieldConstraints
from ..algebra.krylov.accuracy import FieldAccuracy, checked_solve
from ..algebra.krylov.ageing import Ageing
from ..algebra.krylov.guesses import EarlierSolutions
from ..algebra.krylov.options import SolverOptions
from ..algebra.matrices import is_symmetric, refill
from ..algebra.residual import Residual
from ..algebra.scaling import ScaledSystem
from ..algebra.singularity import undetermined_field
from ..memory import release_memory
from ..models.core.residual import Label
from ..parallel import anywhere
from ..warning_classes import WarnOnce
from .null_space import NullSpace
from .presets.preset import Preset
from .presets.recipe import HARMLESS, Preconditioning
from .presets.selection import preconditioning_for

NEARLY_EXACT = 1e-8
"""The relative error that a field may keep when the direct preset reuses earlier factors."""


class Solved(NamedTuple):
    """A scaled load and solution, and the values of the constrained unknowns, which both leave out."""

    load: np.ndarray
    solution: np.ndarray
    prescribed: Vector


class Subproblem:
    """Solves `operator(step) @ w = load` for some fields. The default operator is the residual's Jacobian.

    Scaling, null modes and preconditioner are made anew when the data, the step or Newton's iterate change the matrix.
    If only the lagged terms or the domain have, they are reused until the iteration count grows.

    Attributes:
        last: The last solve, while its matrix stands.
    """

    holds_sealed = True
    _frozen_at: int
    _ageing: Ageing

    def __init__(
        self,
        residual: Residual,
        fields: Sequence[str],
        options: SolverOptions,
        operator: Callable[[float], BlockMatrix] | None = None,
        preconditioning: Preconditioning | None = None,
    ) -> None:
        self.residual, self._operator, model = residual, operator or residual.jacobian, residual.model
        self.spaces = {name: model.spaces[name] for name in fields}
        self.constraints = {name: FieldConstraints(self.spaces[name], model.constraints_on(name)) for name in fields}
        self.is_nonlinear = operator is None and residual.links(fields, fields, nonlinear_only=True)
        preconditioning = preconditioning or preconditioning_for(residual, self.spaces)
        self._moves = operator is None and bool(model.moving)
        self.preset = Preset(residual, self.spaces, options, preconditioning, self._moves)
        self.krylov, self._motions, self._warn = self.preset.krylov, model.rigid_motions(), WarnOnce()
        self._earlier, self.setups, self.iterations = EarlierSolutions(options.values["ksp_type"]), 0, 0
        self._built_for: tuple | None = None
        self.last: Solved | None = None

    def expect(self, solves: int) -> None:
        """Factorise from now on, if that is the quicker way through so many solves and the user has left it open."""
        if self.preset.factors_pay(solves) and self.preset.turn_direct():
            self._built_for, self._earlier = None, EarlierSolutions("preonly")

    def prescribed(self) -> Vector:
        values = {name: item.prescribed() for name, item in self.constraints.items() if item.prescribes_values}
        self.residual.require_finite(values, "prescribed value")
        return values

    def is_set_up(self, step: float) -> bool:
        """Whether it is so for the present data, at any iterate."""
        return self._built_for is not None and self._built_for[:2] == (self.residual.version, step)

    def set_up(self, step: float = math.inf) -> None:
        residual = self.residual
        wanted = (residual.version, step, *self._iterate() * self.is_nonlinear)
        if self._built_for == wanted:
            if self._frozen_at == self._freezings():
                return
            if (self._follows or not self._ageing.is_stale) and self.krylov.options.values["ksp_type"] != "preonly":
                self._follow(step)
                return
        self._build(step)
        # A deformed shell's matrix is singular at a limit point, which is no fault of its mesh.
        self._is_probed = residual.energy is not None and self.setups > 0
        self._built_for, self.setups = wanted, self.setups + 1
        self._frozen_at, self._is_aged, self._ageing = self._freezings(), False, Ageing(self.system.matrix.size[0])

    def _matrix(self, step: float) -> BlockMatrix:
        return self._operator(step)

    def _loose(self) -> BlockMatrix | None:
        """A deformed shell's tangent resists the rigid motions of the undeformed one, but does not hold it."""
        return None if self.residual.energy is None else self.matrix.without(self.residual.matrix(Label.ALL))

    def _iterate(self) -> tuple:
        return self.residual.linearisations, self.residual.continuation, self.residual.load_factor

    def _build(self, step: float) -> None:
        residual, preset, held = self.residual, self.preset, None
        # Newton's matrices have one pattern, and so share a symbolic factorisation.
        if (
            self._built_for
            and self.is_nonlinear
            and preset.is_factorised
            and preset.mat_type == "aij"
            and not self._is_aged
        ):
            held = self.krylov.matrix
        self._built_for, self.last = None, None
        self._release(keeps_factors=held is not None)
        self.matrix = self._matrix(step)
        self.system = system = ScaledSystem(self.spaces, self.matrix, self.constraints, preset.mat_type)
        residual.require_finite({name: 1 / scale for name, scale in system.scale.items()}, "matrix")
        is_cholesky = preset.options.values.get("pc_type") == "cholesky" and preset.mat_type == "aij"
        if system.asymmetric.terms and not (is_cholesky and self.is_nonlinear and is_symmetric(system.matrix)):
            preset.expect_asymmetry()
        self.null = NullSpace(
            residual, system, self.matrix, self._flow_terms(), self._motions, self.holds_sealed, self._loose()
        )
        if held is not None and self.krylov.has_preconditioner and refill(held, system.matrix):
            system.matrix = held
        else:
            preset.supply(system, step, self._motions)
        residual.compact()
        release_memory(system.comm)

    def _release(self, keeps_factors: bool) -> None:
        """Drop the last set-up, so that it does not stand in memory beside the next."""
        if not keeps_factors:
            self.preset.release()
        self._earlier.forget_matrix()
        for name in ("system", "null"):
            vars(self).pop(name, None)
        release_memory(self.krylov.comm)

    @property
    def _follows(self) -> bool:
        return self.preset.is_own and self.preset.preconditioning.follows and not self._moves

    def _follow(self, step: float) -> None:
        """Take the matrix of a new guess, and keep the preconditioner."""
        self.matrix, self._frozen_at, self._is_aged, self.last = self._matrix(step), self._freezings(), True, None
        self.system.follow(self.matrix)
        self.null.sealed.follow(self.matrix, self._flow_terms())
        if self._moves:
            self.null.pressures.weigh()
        self._earlier.forget_matrix()
        if self.preset.is_own:
            self.preset.preconditioning.follow(self.system)
        self.krylov.keep_preconditioner_for(self.system.matrix)

    def _freezings(self) -> int:
        return self.residual.freezings

    def _flow_terms(self) -> BlockMatrix:
        return self.residual.matrix(Label.DISSIPATIVE | Label.CONTACT)

    def balanced(self, loads: Sequence[Vector], is_checked: bool = True) -> np.ndarray:
        """The scaled sum of some loads, less what is out of balance. That is an error unless the mesh explains it."""
        if is_checked:
            self.null.require_balance(loads, self._warn)
        return self.null.balanced(loads)

    def solve(
        self, loads: Sequence[Vector], prescribed: Vector, step: float = math.inf, is_checked: bool = True
    ) -> Vector:
        """The solution for the sum of some loads, with the given values where the fields are constrained."""
        self.set_up(step)
        try:
            return self._solve(loads, prescribed, is_checked)
        except ConvergenceError:
            if not self.preset.turn_direct() and (not self._is_aged or self._follows):
                raise
        self._built_for = None
        return self.solve(loads, prescribed, step, is_checked)

    def _solve(self, loads: Sequence[Vector], prescribed: Vector, is_checked: bool) -> Vector:
        loads = [*loads, weighted_sum((-1, self.matrix @ prescribed))]
        right, accuracy = self.balanced(loads, is_checked), self._accuracy()
        is_loaded = anywhere(self.system.comm, right.any())
        guess = self._earlier.guess(self.system, right) if is_loaded else None
        solution, left = checked_solve(self.krylov, right, guess, accuracy)
        self._earlier.add(self.system, solution, right - left)
        self.iterations = self.krylov.ksp.its
        self._ageing.add(self.iterations)
        solution = self.null.sealed.corrected(
            self._without_springs(solution), loads, lambda load: self.solve_scaled(load, accuracy)
        )
        if is_loaded and not self._is_probed:
            self._look_for_singularity()
        self.last = Solved(right, solution, prescribed)
        return weighted_sum((1, self.system.unknowns(self.null.removed(solution))), (1, prescribed))

    def _without_springs(self, solution: np.ndarray) -> np.ndarray:
        """Those against null modes carry nothing."""
        return solution

    def response(self, others: Vector, step: float = math.inf) -> Vector:
        """The solution under the forces of some other fields alone, such as a pressure's on a wall, to first order."""
        pushing = self.residual.matrix(Label.DISSIPATIVE)
        if self.residual.energy is not None:
            pushing += self.residual.jacobian(labels=Label.STORED | Label.NONLINEAR)
        pushes = weighted_sum((-1, pushing @ others))
        return self.solve([pushes], {}, step, is_checked=False)

    def solve_scaled(self, load: np.ndarray, accuracy: FieldAccuracy | None = None) -> np.ndarray:
        """With the KSP's matrix as it stands."""
        self.last = Solved(load, checked_solve(self.krylov, load, None, accuracy)[0], {})
        return self.last.solution

    def _look_for_singularity(self) -> None:
        multipliers, preset, self._is_probed = self.residual.model.multipliers, self.preset, True
        has_multipliers = any(name in multipliers for name in self.spaces)
        inverse = self.krylov.precondition if preset.is_own or preset.is_factorised else None
        if name := undetermined_field(self.system, inverse, has_multipliers and not preset.is_factorised):
            cause = "too few supports, or cells too small or thin beside the whole"
            if name in multipliers:
                cause = "a mesh too coarse for its conditions, with cells whose velocity or displacement is all given"
            message = (
                f"The system is singular to rounding, so {name!r} is not determined and may be wrong by any amount."
            )
            self._warn("singular", [f"{message} Look for {cause}."])

    def _accuracy(self) -> FieldAccuracy:
        preset, own = self.preset, self.preset.preconditioning
        general = NEARLY_EXACT if preset.options.preset == "direct" and self._is_aged else HARMLESS
        harmless = np.repeat(
            [own.harmless_error if preset.is_own else general, general], [len(self.spaces), len(own.fluxes)]
        )
        harmless[[i for i, name in enumerate(self.spaces) if name in self.residual.model.auxiliaries]] = np.inf
        is_tailored = own.follows or (not self.system.asymmetric.terms and Label.INERTIAL not in self.residual.labels)
        is_good = preset.is_factorised or preset.method.has_terms or (preset.is_own and is_tailored)
        return FieldAccuracy([*self.spaces, *own.fluxes], self._norms, harmless, is_good)

    def _norms(self, values: np.ndarray) -> np.ndarray:
        system, values = self.system, self.null.removed(values)
        parts = [values[part] for part in system.slices.values()]
        for row, column in self.preset.preconditioning.fluxes.values():
            field = {column: system.scale[column] * values[system.slices[column]]}
            parts.append(system.scale[row] * self.matrix.times(field, [row])[row])
        return np.sqrt(system.comm.allreduce(np.array([part @ part for part in parts])))
