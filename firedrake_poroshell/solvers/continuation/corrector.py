"""Newton's method from a predicted point of a `Ramp`, at its factor or in a plane across the path."""

import math
from dataclasses import dataclass, field

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from ...algebra.blocks import Vector, norm, only, weighted_sum
from ...algebra.krylov.options import SolverOptions
from ...algebra.newton import Newton
from ...algebra.residual import Residual
from .ramp import Ramp, Station

Reason = PETSc.SNES.ConvergedReason
FULL_STEPS = {"linesearch_type": "basic", "rtol": 0.0, "max_it": 15, "divergence_tolerance": -3}
"""The residual of a thin shell says little about its error, so the corrections decide when to stop."""
STEADY, IN_TIME, ON_THE_WAY = 1e-10, 1e-8, 1e-4
"""The error that a solve may keep, as a share of the solution; and for a load step before the last, of that step."""
ROUNDING = 1e-14
"""Displacements below this share of the body's size are lost in its strains."""


@dataclass
class Corrected:
    """A solution.

    Attributes:
        steps: Newton's.
        miss: How far the prediction's displacement was from it.
        is_flipped: Whether some edges' frames have changed since the last linearisation.
    """

    station: Station
    steps: int
    miss: float
    is_flipped: bool


@dataclass
class Aim:
    """What a run of Newton's method is to find.

    Attributes:
        origin: The solution from which the prediction was made.
        leash: The miss at which to give up.
        is_final: Whether the solution is wanted for itself.
        normal: The weights of the unknowns and the factor in a sum that must keep its predicted value.
        tether: The unknowns to which the linear solver's `drag` ties the shell, if not the predicted ones.
    """

    origin: Station
    predicted: Station
    leash: float = math.inf
    is_final: bool = True
    normal: Station | None = None
    tether: Vector = field(default_factory=dict)


class Corrector:
    """Attributes: `steps` counts Newton's, in all its runs."""

    def __init__(self, residual: Residual, size: int, options: SolverOptions) -> None:
        comm, self.steps = residual.model.comm, 0
        defaults = FULL_STEPS | {"stol": IN_TIME if residual.is_in_time else STEADY}
        self._newton = Newton(size + (comm.rank == 0), options, comm, defaults, is_judged=True)

    def __call__(self, ramp: Ramp, aim: Aim) -> Corrected:
        """Raises a ConvergenceError, which says where if a cell broke."""
        with ramp.energy.iterating(ramp.values(aim.origin)):
            ramp.linearise(predicted := ramp.held(aim.predicted))
            problem = _Problem(ramp, aim, predicted)
            try:
                station = problem.station(self._newton.solve(problem, problem.start))
            except ConvergenceError as error:
                raise problem.failure or error from None
            finally:
                self.steps += self._newton.snes.its
            flipped = ramp.unknowns(ramp.energy.flipped(ramp.values(station)))
        miss = ramp.travel(weighted_sum((1, station.w), (-1, predicted.w)))
        return Corrected(Station(station.w | flipped, station.factor), self._newton.snes.its, miss, bool(flipped))


class _Problem:
    """Its unknowns are the scaled changes from the prediction. The first rank has that of the factor too."""

    failure: ConvergenceError | None = None

    def __init__(self, ramp: Ramp, aim: Aim, predicted: Station) -> None:
        self._ramp, self._aim, self._predicted, self._linear = ramp, aim, predicted, ramp.linear
        system, self._comm = ramp.linear.system, ramp.linear.system.comm
        self._slices, self._count = system.slices, system.local_size
        self._scale = {name: system.scale[name] for name in system.slices}
        self.start = np.zeros(self._count + (self._comm.rank == 0))
        self._stride = self._size(weighted_sum((1, predicted.w), (-1, aim.origin.w)))
        offset = weighted_sum((1 / ramp.step.length, only(ramp.step.known, self._scale)))
        self._whole = self._size(weighted_sum((1, predicted.w), (1, offset)))
        least = ROUNDING * ramp.linear.size / ramp.step.per_rate
        self._floor = least * norm(self._comm, 1 / self._scale[ramp.linear.moving])
        self._corrections, self._reached = [self._stride], predicted

    def _flat(self, vector: Vector, power: int = 1) -> np.ndarray:
        parts = [vector[name] / scale**power for name, scale in self._scale.items()]
        return np.concatenate([*parts, np.zeros(len(self.start) - self._count)])

    def _vector(self, values: np.ndarray, power: int = 1) -> Vector:
        return {name: values[part] * self._scale[name] ** power for name, part in self._slices.items()}

    def _size(self, w: Vector) -> np.ndarray:
        """That of the displacements, and that of all the fields. A flow may dwarf its wall."""
        squares = {name: np.sum((w[name] / scale) ** 2) for name, scale in self._scale.items()}
        own = sum(squares[name] for name in self._ramp.residual.model.displacements)
        return np.asarray(np.sqrt(self._comm.allreduce(np.array([own, sum(squares.values())]))))

    def station(self, values: np.ndarray) -> Station:
        change = Station(self._vector(values), self._comm.bcast(values[self._count :].sum()))
        return self._predicted.plus(1, change)

    def residual(self, values: np.ndarray) -> np.ndarray:
        """An error would leave the SNES locked, so it waits until that has returned."""
        self._reached, linear = self.station(values), self._linear
        try:
            parts = [self._ramp.unbalanced(self._reached)]
        except ConvergenceError as error:
            self.failure = error
        if self.failure is not None:
            return np.full(len(values), np.nan)
        parts.append(linear.drag @ weighted_sum((1, self._aim.tether or self._predicted.w), (-1, self._reached.w)))
        balanced, system = linear.null.balanced(parts), linear.system
        return -self._flat({name: balanced[part] / system.scale[name] for name, part in system.slices.items()}, -1)

    def linearise(self, values: np.ndarray) -> None:
        if len(self._corrections) > 1:
            self._ramp.linearise(self._reached)

    def derivative(self, direction: np.ndarray) -> np.ndarray:
        forces = self._linear.matrix @ self._vector(direction)
        return self._flat({name: self._linear.constraints[name].free_part(forces[name]) for name in self._scale}, -1)

    def correction(self, residual: np.ndarray) -> np.ndarray:
        try:
            change = Station(self._ramp.respond(self._vector(residual, -1)), 0.0)
            if (normal := self._aim.normal) is not None:
                slope = self._ramp.slope()
                change = change.plus(-self._along(normal, change) / self._along(normal, slope), slope)
        except ConvergenceError as error:
            self.failure = error
            return np.zeros_like(residual)
        values = self._flat(change.w)
        self._corrections.append(self._size(change.w))
        values[self._count :] = change.factor
        return values

    def _along(self, normal: Station, change: Station) -> float:
        own = sum(weights @ change.w[name] for name, weights in normal.w.items())
        return float(self._comm.allreduce(own) + normal.factor * change.factor)

    def judge(self, snes: PETSc.SNES, steps: int, residual: float) -> int:
        if not steps:
            self._first = residual
        if not math.isfinite(residual) or self.failure is not None:
            return int(Reason.DIVERGED_FUNCTION_DOMAIN)
        if residual <= max(snes.atol, snes.rtol * self._first):
            return int(Reason.CONVERGED_FNORM_ABS)
        if not steps:
            return int(Reason.CONVERGED_ITERATING)
        *_, before, last = self._corrections
        # The next correction would shrink at least as much as the last did.
        ksp = self._linear.krylov.ksp
        error = last * max((last / np.maximum(before, last + 1e-300)).max(), ksp.rtol * (ksp.type != "preonly"))
        stride = np.max(self._corrections, axis=0)
        allowed = snes.stol * np.maximum(self._whole, stride) if self._aim.is_final else ON_THE_WAY * stride
        if (error <= allowed + self._floor).all():
            return int(Reason.CONVERGED_SNORM_RELATIVE)
        miss = self._ramp.travel(weighted_sum((1, self._reached.w), (-1, self._predicted.w)))
        if miss > self._aim.leash or (steps > 3 and last[0] > max(size[0] for size in self._corrections[-4:-1])):
            return int(Reason.DIVERGED_DTOL)
        return int(Reason.DIVERGED_MAX_IT if steps >= snes.max_it else Reason.CONVERGED_ITERATING)
