"""Dang's stabilised splitting, after Chaabane and Rivière: one solve for the flow, then one for the skeleton."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from firedrake.exceptions import ConvergenceError
from mpi4py import MPI

from ...algebra.blocks import Vector, dot, only, weighted_sum
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Residual
from ...models.core.data import NON_NEGATIVE, Data, Parameter, checked, moved_to
from ...models.core.descriptions import FluidBlocks, PoreBlocks
from ...models.core.residual import Label, terms_of
from ...warning_classes import SchemeWarning, warn
from ..subproblem import Subproblem
from .schemes import Outcome, Scheme, TimeLevel

ALTERNATIVES = "'backward_euler', 'bdf2' and 'fixed_stress' are stable for any storage."


@dataclass
class Splitting:
    """The settings of the scheme "splitting". It is of first order, and unsafe where the storage is small.

    Args:
        stabilisation: γ, a force per volume and velocity. The default is Dang's 3α²μ_f/κ.
        first_step: The length Δt_init that the first step's flow takes in place of dt. Dang's is 1e-6.

    Raises:
        ValueError: If a setting is out of range.
    """

    stabilisation: Data = None
    first_step: float | None = None

    def __post_init__(self) -> None:
        if self.stabilisation is not None:
            self.stabilisation = checked("stabilisation", self.stabilisation, NON_NEGATIVE)
        if self.first_step is not None and not 0 < self.first_step < math.inf:
            raise ValueError(f"first_step must be positive and finite, but is {self.first_step}.")

    def __call__(self, residual: Residual, options: SolverOptions) -> "SplittingScheme":
        return SplittingScheme(self, residual, options)


def require_porous(residual: Residual, scheme: str) -> PoreBlocks:
    if (pores := residual.model.blocks_of(PoreBlocks)) is None or residual.model.blocks_of(FluidBlocks):
        raise TypeError(
            f"The scheme {scheme!r} is for a Biot or a BiotShell alone, not a {type(residual.model).__name__}. "
            "Use 'backward_euler' or 'bdf2'."
        )
    return pores


class SplittingScheme(Scheme):
    """The flow's solver takes the user's options. The skeleton's takes their preset, and the prefix `elastic_`."""

    # A step needs two. The third tells the second step from later ones, and shows a blow-up.
    depth = 3

    def __init__(self, settings: Splitting, residual: Residual, options: SolverOptions) -> None:
        model, pores = residual.model, require_porous(residual, "splitting")
        if others := terms_of(model, Label.INERTIAL | Label.GENERAL):
            raise ValueError(f"The splitting has no place for the model's {others[0].kind} terms. Use another scheme.")
        self.residual, self._first_step, self._moving = residual, settings.first_step, model.displacements
        given = settings.stabilisation
        density = pores.drag if given is None else moved_to(model.mesh, "stabilisation", given)[0]
        self._density = Parameter("stabilisation", density, model.mesh, NON_NEGATIVE)
        self._mass = mass = residual.bilinear(pores.mass(density))
        self._margin = Parameter("margin", pores.own_storage - pores.swelling_storage, model.mesh, NON_NEGATIVE)
        self._is_safe, self._judged_version = True, -1
        self._restraint: Vector = {}
        self._static: Subproblem | None = None
        self._peak = self._held_back = 0.0
        self.linear = Subproblem(residual, [name for name in model.balanced if name not in self._moving], options)
        self.krylov, options = self.linear.krylov, options.beside("elastic_", options.preset)
        self._elastic = Subproblem(
            residual, self._moving, options, lambda step: residual.matrix(Label.ELASTIC) + (1 / step) * mass.matrix
        )
        residual.refresh()
        self._refresh()

    def advance(self, history: list[TimeLevel], step: float) -> Outcome:
        self._refresh()
        load, now = self.residual.load(), history[-1]
        if len(history) == 1:
            flow = self._flow(load, now, {}, self._first_step or step)
            return self._outcome(load, flow, {}, math.inf)
        last_move = self._move(history[-2].values, now.values)
        # The first move is a jump if the load is sudden. Its fluid must flow, but as momentum it would never fade.
        is_second = len(history) == 2
        rate = weighted_sum((1 / (step if is_second else now.time - history[-2].time), last_move))
        coasting = weighted_sum((1, only(now.values, self._moving)), (0 if is_second else step, rate))
        outcome = self._outcome(load, self._flow(load, now, rate, step), coasting, step)
        if not self._is_safe and not is_second:
            self._require_bounded([*(level.values for level in history), outcome.values], now.time + step)
        return outcome

    def _flow(self, load: Vector, start: TimeLevel, rate: Vector, step: float) -> Vector:
        """The flow while the skeleton moves at a given rate."""
        stored, squeezed = (
            self.residual.matrix(Label.STORING) @ start.values,
            self.residual.matrix(Label.DISSIPATIVE) @ rate,
        )
        memory = weighted_sum((1 / step, stored), (1 / step, start.surplus(self.residual)), (-1, squeezed))
        return self.linear.solve([load, memory], self.linear.prescribed(), step)

    def error(self) -> float:
        """The most that the stabilisation has held the displacement back, whenever this was asked, over its peak."""
        if self._static is None:
            options = self.krylov.options
            self._static = Subproblem(self.residual, self._moving, options.beside("elastic_", options.preset))
        now = self._largest(self._static.solve([self._restraint], {}, is_checked=False))
        self._held_back = max(self._held_back, now)
        return self._held_back / self._peak if self._peak else 0.0

    def _largest(self, motion: Vector) -> float:
        return float(self.residual.model.comm.allreduce(np.abs(motion[self._moving[0]]).max(initial=0), op=MPI.MAX))

    def _outcome(self, load: Vector, flow: Vector, coasting: Vector, step: float) -> Outcome:
        """Solve for the skeleton, which the force γ (u − coasting)/step holds back."""
        pushes = weighted_sum((-1, self.residual.matrix(Label.DISSIPATIVE).times(flow, self._moving)))
        loads = [load, pushes, weighted_sum((1 / step, self._mass.matrix @ coasting))]
        motion = self._elastic.solve(loads, self._elastic.prescribed(), step)
        reactions = weighted_sum((1, self._elastic.matrix @ motion), *((-1, part) for part in loads))
        self._restraint = weighted_sum((1 / step, self._mass.matrix @ motion), (-1, loads[-1]))
        self._peak = max(self._peak, self._largest(motion))
        return Outcome(flow | motion, reactions, self._elastic.iterations)

    def _move(self, before: Vector, after: Vector) -> Vector:
        return {name: after[name] - before[name] for name in self._moving}

    def _refresh(self) -> None:
        if self._mass.refresh():
            self._density.check()
            self.residual.version += 1
        if self._judged_version == self.residual.version:
            return
        self._judged_version, was_safe = self.residual.version, self._is_safe
        try:
            self._margin.check()
            self._is_safe = True
        except ValueError:
            self._is_safe = False
        if was_safe and not self._is_safe:
            warn(
                "The splitting is unsafe here: the storage is below α²/K, with K the drained bulk modulus. It may "
                f"blow up, or be far from accurate if its stabilisation is strong enough to stop that. {ALTERNATIVES}",
                SchemeWarning,
            )

    def _require_bounded(self, values: list[Vector], time: float) -> None:
        """An unstable mode reverses and grows in every step, until one step's move outweighs the displacement."""

        def work(a: Vector, b: Vector) -> float:
            return dot(self.residual.model.comm, a, self.residual.matrix(Label.ELASTIC) @ b)

        moves = [self._move(before, after) for before, after in pairwise(values)]
        sizes = [work(move, move) for move in moves]
        grows = sizes[0] < sizes[1] < sizes[2] > work(values[-1], values[-1])
        if grows and all(work(a, b) < 0 for a, b in pairwise(moves)):
            raise ConvergenceError(
                f"The splitting blew up at time {time:.6g}: the displacement reverses in every step and grows by a "
                f"factor of {math.sqrt(sizes[2] / sizes[1]):.3g}, because the storage is too small. {ALTERNATIVES}"
            )
