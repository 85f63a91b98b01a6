"""Incremental pressure correction in rotational form, on the residual of BDF2. docs/time-schemes.md has the method."""

import math
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ....algebra.blocks import BlockMatrix, Vector, norm, only, weighted_sum, zeros
from ....algebra.krylov.options import SolverOptions
from ....algebra.residual import Residual
from ....models.core.descriptions import PRESSURE, VELOCITY
from ....models.core.residual import Label
from ....preconditioners.core.garbage import collect
from ....warning_classes import SchemeWarning, WarnOnce
from ..schemes import POOR_GUESS, SETTLED, WORST_MISS, Outcome, Scheme, TimeLevel, bdf2_guess, posed_step
from .components import EXACT
from .correction import Correction
from .fluid import FluidNodes, VelocityBlocks
from .prediction import Prediction
from .rotational import RotationalPressure

SPLIT = 0.05
"""A pass whose correction changed the velocity by more than this share is repeated."""
MOST_PASSES, MIXED = 30, 5
NOISE = 1e-7
"""Velocities count as nothing below this share of what the largest forces would give in a step, if unbalanced."""
Lagged = np.ndarray | float
REACTIONS = PETSc.Log.Event("ProjectionForces")


@dataclass
class Pass:
    """One prediction and correction.

    Attributes:
        w: The unknowns after it.
        felt: The velocity and pressure that its viscous and convective forces go with.
        correction: Its change to the predicted velocity, of which `off_wall` is the part that the mass matrix gave.
        start: The unknowns before it, and `is_mixed` says whether they are a mean of earlier passes.
        prediction: The solution of its first stage, and `change` that of its second.
    """

    w: Vector
    felt: Vector
    correction: np.ndarray
    off_wall: np.ndarray
    start: Vector
    prediction: np.ndarray
    change: Vector
    advecting: Any = None
    is_mixed: bool = False


class Projection(Scheme):
    """Second order. A step is a function of the history alone, so a resumed run equals an unbroken one.

    Options with no further prefix are those of the velocity's Krylov method.
    """

    order, _is_exact = 2, False

    def __init__(self, residual: Residual, options: SolverOptions) -> None:
        self.residual, self._nodes, self.depth = residual, FluidNodes(residual.model), 2 + residual.is_frozen
        if options.preset == "uzawa":
            raise ValueError("The preset 'uzawa' solves the whole system, which 'projection' never does. Use 'bdf2'.")
        if options.has_any("(pc|mat|fieldsplit|strip)_.*"):
            raise ValueError(
                "The scheme 'projection' never solves the whole system, so it takes no options for that system's "
                "preconditioner. Give them the prefix component_ or correction_, or use 'bdf2'."
            )
        options.preset, self._has_tolerance = options.preset or "iterative", options.has_any("ksp_[ra]tol")
        self._prediction = Prediction(residual, self._nodes, options)
        self._correction = Correction(residual, self._nodes, options)
        self._rotational = RotationalPressure(residual, self._nodes, options.take("rotational_"))
        self.linear, self.krylov = self._correction.linear, self._prediction.solver.krylov
        self._warn, self._version, self.passes = WarnOnce(), -1, 0

    def solve_exactly(self) -> None:
        """For a gradient. A solve that stops early is not smooth in the data. Each step then keeps a `trail`."""
        for solver in (self._prediction.solver, self._correction._mass, self._rotational._solver):
            solver.tighten()
        self._has_tolerance, self._version, self._is_exact = True, -1, True
        if self._correction.wall is not None:
            self._correction.wall.tolerances = 100 * EXACT, EXACT / 10

    def advance(self, history: list[TimeLevel], step: float) -> Outcome:
        residual, moving, now = self.residual, self.residual.model.displacements, history[-1]
        length, (levels, step, ahead) = step, bdf2_guess(history, step, residual)
        self._set_up(step, self._origin(now))
        constraints, operator = self._correction.constraints, residual.jacobian(step, Label.SYMMETRIC)
        loads, prescribed, self._rule = posed_step(residual, levels, step, constraints)
        if self._correction.wall is not None:
            self._correction.wall.begin_step(history, length, self._rule)
        self._begin(loads, operator, prescribed, ahead)

        # Extrapolated pressures would make the scheme unstable.
        w = only(zeros(residual.model.spaces) | now.unknowns(moving), constraints)
        if ahead:
            before = only(history[-2].unknowns(moving), [VELOCITY, *moving])
            w |= weighted_sum((1 + ahead, only(w, before)), (-ahead, before))
        w = weighted_sum(
            (1, {name: constraints[name].free_part(values) for name, values in w.items()}), (1, prescribed)
        )
        # The old pressure does not balance a new traction, so that waits for the correction.
        rise = loads[0][VELOCITY] - now.load[VELOCITY] if len(history) > 1 else None
        load = weighted_sum(*((1, load) for load in loads))
        last = self._passes(w, load, operator, step, rise, now.lagged.get(VELOCITY, 0.0))
        # The update off the wall drags on the wall's nodes through the mass matrix. Dropping that costs an order.
        lagged = {} if self._correction.wall is None else dict(self._correction.wall.origin)
        if self._nodes.has_wall:
            lagged[VELOCITY] = self._nodes.spread(self._nodes.is_wetted) * self._blocks.momentum(last.off_wall) / step

        with REACTIONS:
            point = self._rule.point(last.w)
            reactions = residual.reactions(point._replace(values=point.values | last.felt), loads[0])
            reactions[VELOCITY] += self._prediction.convection.forces(last.felt[VELOCITY])
        collect(self._nodes.comm)
        rates, load = only(last.w, moving), only(loads[0], [VELOCITY])
        return Outcome(point.values, reactions, self._iterations, rates, load=load, lagged=lagged)

    def _origin(self, now: TimeLevel) -> Vector:
        """The fields at which a nonlinear wall's tangent was taken."""
        return now.lagged if now.lagged.keys() & self.residual.model.displacements else now.values

    def _set_up(self, step: float, origin: Vector) -> None:
        if self._version != self.residual.version:
            self._blocks, self._version = VelocityBlocks(self.residual, self._nodes), self.residual.version
        self._correction.set_up(self._blocks, step, origin)

    def _begin(self, loads: list[Vector], operator: BlockMatrix, prescribed: Vector, ahead: float) -> None:
        self._correction.require_balance(loads, operator, prescribed)

    def _less_drift(self, load: Vector, w: Vector, rows: Collection[str] | None = None) -> Vector:
        """The load, less any forces in some unknowns that the matrices leave out. Only the `rows` need be right."""
        return load

    def _passes(
        self, w: Vector, load: Vector, operator: BlockMatrix, step: float, rise: np.ndarray | None, lagged: Lagged
    ) -> Pass:
        others, advecting, allowed_miss = operator.without(operator.among([VELOCITY])), w[VELOCITY], POOR_GUESS
        self._iterations, self._noise, errors, passes = 0, 0.0, [], deque[Pass](maxlen=MIXED)
        self._prediction.freeze(w, self._blocks, step)
        self.trail, split = list[Pass](), 0.0
        while True:
            passes.append(last := self._pass(w, load, others, step, rise, lagged))
            last.advecting, last.is_mixed = advecting, split > SPLIT
            self.trail += [last] * self._is_exact
            velocity, rise, lagged = last.w[VELOCITY], np.zeros_like(advecting), 0.0
            split = self._share(last.correction, velocity)
            miss = self._share(velocity - advecting, velocity) * self.residual.is_frozen
            excess = max(split / SPLIT, miss / allowed_miss)
            errors.append(excess * max(self._size(velocity), self._noise))
            has_stalled = len(errors) > 4 and errors[-1] > 0.9 * errors[-4]
            if excess <= 1 or has_stalled or len(errors) >= MOST_PASSES:
                break
            w = self._mixed(passes) if split > SPLIT else last.w
            if miss > allowed_miss:
                advecting, allowed_miss = w[VELOCITY], 5 * SETTLED
                self._prediction.freeze(w, self._blocks, step)
        if excess > 1 and max(2 * split, miss) > WORST_MISS:
            message = (
                f"The time step is too long for the scheme 'projection': the velocity is off by "
                f"{max(split, miss):.0%}, and repeating the step does not mend that. Take shorter steps, or "
                "use 'bdf2'."
            )
            self._warn("long", [message], SchemeWarning)
        return last

    def _mixed(self, passes: Sequence[Pass]) -> Vector:
        """Anderson's acceleration: the mean of some passes that leaves the least correction."""
        *earlier, last = passes
        corrections = self._blocks.root_masses * np.array([each.correction for each in passes])
        changes = corrections[:-1] - corrections[-1]
        gram, overlaps = (self._nodes.comm.allreduce(changes @ other) for other in (changes.T, corrections[-1]))
        shares = np.linalg.lstsq(gram, -overlaps, rcond=1e-10)[0]
        return weighted_sum((1 - shares.sum(), last.w), *zip(shares, (each.w for each in earlier), strict=True))

    def _size(self, velocity: np.ndarray) -> float:
        """In the norm of the kinetic energy, so that many small cells count no more than a large one."""
        return norm(self._nodes.comm, self._blocks.root_masses * velocity)

    def _share(self, part: np.ndarray, velocity: np.ndarray) -> float:
        return self._size(part) / (max(self._size(velocity), self._noise) or 1)

    def _pass(
        self, w: Vector, load: Vector, others: BlockMatrix, step: float, rise: np.ndarray | None, lagged: Lagged
    ) -> Pass:
        nodes, prediction, self.passes = self._nodes, self._prediction, self.passes + 1
        pushed = others.times(w, [VELOCITY])[VELOCITY]
        forces = (np.abs(load[VELOCITY]) + np.abs(pushed)) / nodes.spread(self._blocks.masses)
        self._noise = max(self._noise, NOISE * step * self._size(nodes.off_wall.free_part(forces)))
        force = self._less_drift(load, w, [VELOCITY])[VELOCITY] - pushed - prediction.forces(w[VELOCITY])
        traction = nodes.off_wall.free_part(nodes.spread(nodes.is_open) * (force if rise is None else rise))
        start, first = w, self._predict(force - traction, w[VELOCITY])
        predicted = w | {VELOCITY: w[VELOCITY] + first}

        unbalanced = weighted_sum((1, self._less_drift(load, predicted)), (-1, others @ predicted))
        if nodes.has_wall:
            unbalanced[VELOCITY] -= prediction.forces(predicted[VELOCITY]) + lagged
        change, projected = self._correction.solve(unbalanced, traction, predicted)
        felt = weighted_sum((1, predicted), (1, change))
        stress = self._rotational.solve(unbalanced[PRESSURE], change[PRESSURE], prediction.fluidity)
        rotational = self._correction.without_constant(stress)
        w = weighted_sum((1, felt), (1, rotational), (1, {VELOCITY: projected}))
        return Pass(
            w, only(felt, [VELOCITY, PRESSURE]), w[VELOCITY] - predicted[VELOCITY], projected, start, first, change
        )

    def _predict(self, force: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The guess is off by about (ω Δt)², and BDF2 by (ω Δt)³. So the solve need only gain a share of ω Δt."""
        solver = self._prediction.solver
        if not self._has_tolerance:
            share = self._share(solver.precondition(self._nodes.off_wall.free_part(force)), velocity)
            self.krylov.ksp.rtol = float(np.clip(0.3 * math.sqrt(share), 1e-4, 0.1))
            self.krylov.ksp.atol = 1e-9 * max(self._size(velocity), self._noise) / self._size(np.ones_like(velocity))
        change = self._prediction.solve(force)
        self._iterations += self.krylov.ksp.its
        return change
