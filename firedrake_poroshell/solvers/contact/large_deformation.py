"""Contact of a nonlinear shell: Newton's method, each of whose steps is a linear contact problem, in load steps."""

import math
from collections.abc import Sequence

import numpy as np
from firedrake.exceptions import ConvergenceError

from ...algebra.blocks import Vector, norm, only, weighted_sum
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Residual, Step
from ...models.core.residual import Label
from ...warning_classes import WarnOnce
from ..continuation.load_steps import MOST_STEPS, ROTATION, STRAIN
from ..continuation.ramp import Ramp, Station
from ..stability import COUNTING, negative_pivots
from .contact_equations import ContactEquations

SETTLED, ON_THE_WAY, MOST_CORRECTIONS = 1e-7, 1e-2, 30
"""The last correction, as a share of the displacement; and before the last load step, of the change in that step."""
FINEST = 1e-3


class _TooFar(ConvergenceError):
    def __init__(self, excess: float) -> None:
        super().__init__("The shell jumps.")
        self.excess = excess


class LargeContact(ContactEquations):
    """An obstacle that the start enters moves in with the load."""

    def __init__(self, residual: Residual, fields: Sequence[str], options: SolverOptions, _: object = None) -> None:
        super().__init__(residual, fields, options)
        self._warn, self._moving = WarnOnce(), residual.model.displacements[0]
        self._is_alone = set(fields) <= {*residual.model.displacements, *self._contact.sites}
        if self._is_alone and self.linear.preset.is_factorised:
            options.suggest(COUNTING)

    def solve(
        self,
        loads: Sequence[Vector],
        prescribed: Vector,
        step: Step,
        guess: Vector | None = None,
        is_checked: bool = True,
    ) -> Vector:
        """In a steady solve the `guess` is an earlier equilibrium, with its known fields."""
        start = step.unknowns(step.newest) if step.length < math.inf else guess or {}
        moved = only(step.known, self._contact.displacements)
        self._follow(step.newest or start)
        self.iteration.require_clearance(only(weighted_sum((step.per_rate, prescribed), (1, moved)), prescribed))
        ramp = Ramp(self.linear, loads, prescribed, step, start)
        ramp.begin()
        station, size, self._steps = ramp.start, 1.0, 0
        overlap = {name: np.maximum(-gap, 0) for name, gap in self._gaps(ramp.values(station)).items()}
        for _ in range(MOST_STEPS):
            factor = 1.0 if 1 - station.factor < 1.2 * size else station.factor + size
            try:
                found, corrections = self._corrected(ramp, station, factor, overlap)
            except ConvergenceError as error:
                size = (factor - station.factor) * (0.8 / error.excess if isinstance(error, _TooFar) else 0.4)
                if size > FINEST * max(station.factor, FINEST):
                    continue
                raise type(error if isinstance(error, ValueError) else ConvergenceError())(
                    f"No equilibrium against the obstacles was found beyond {station.factor:.1%} of the change in the "
                    f"load. The shell may snap there, which a TimeStepper can follow if it has a density. {error}"
                ) from None
            station, size = found, (factor - station.factor) * (2 if corrections <= 4 else 1.2)
            if factor == 1:
                self.linear.iterations = self._steps
                self._check_stability()
                return station.w
        raise ConvergenceError(f"{MOST_STEPS} load steps reached only {station.factor:.1%} of the change in the load.")

    def _follow(self, values: Vector) -> None:
        space = self.linear.constraints[self._moving].is_free
        self._contact.follow({self._moving: np.zeros(len(space))} | values)
        self.residual.refresh()

    def _gaps(self, values: Vector) -> Vector:
        sites = self._contact.sites
        closing = self.residual.matrix(Label.CONTACT).times(only(values, self._contact.displacements), sites)
        return weighted_sum((1, only(self.residual.load(), sites)), (-1, closing))

    def _corrected(self, ramp: Ramp, origin: Station, factor: float, overlap: Vector) -> tuple[Station, int]:
        energy, sites, comm, last = ramp.energy, self._contact.sites, self._contact.comm, math.inf
        station, per_rate = origin._replace(factor=factor), ramp.step.per_rate
        with energy.iterating(ramp.values(origin)):
            for count in range(1, MOST_CORRECTIONS + 1):
                self._follow(values := ramp.values(station))
                body = Station(station.w | {name: 0 * station.w[name] for name in sites}, factor)
                forces = ramp.unbalanced(body)
                gaps = weighted_sum((1 / per_rate, self._gaps(values)), ((1 - factor) / per_rate, overlap))
                moves = only(ramp.held(station).plus(-1, station).w, station.w.keys() - sites)
                ramp.linearise(body)
                guess = station.w if norm(comm, *only(station.w, sites).values()) or count > 1 else None
                with ramp.at_the_tangent():
                    change, steps = self.solve_linear([forces | gaps], moves, ramp.step.length, guess)
                strain, turn = ramp.largest_changes(station, change)
                if (excess := max(strain / STRAIN, turn / ROTATION)) > 1:
                    raise _TooFar(excess if count == 1 else 2)
                station, self._steps = body.plus(1, Station(change, 0.0)), self._steps + steps
                size, stride, whole = (
                    norm(comm, w[self._moving]) for w in (change, station.plus(-1, origin).w, ramp.values(station))
                )
                allowed = SETTLED * whole / per_rate if factor == 1 else ON_THE_WAY * stride
                if size * (min(size / last, 1) if count > 1 else 1) <= allowed + 1e-13 * self._contact.size / per_rate:
                    return Station(station.w | ramp.unknowns(energy.flipped(ramp.values(station))), factor), count
                last = size
        raise ConvergenceError(f"Newton's method did not converge in {MOST_CORRECTIONS} steps.")

    def _check_stability(self) -> None:
        """The last matrix has a negative pivot for each constraint, and any more are the shell's."""
        if self._is_alone and (count := negative_pivots(self.linear, self._contact.sites) or 0) > 0:
            message = (
                f"This equilibrium against the obstacles is unstable in {count} mode(s), so a real shell would buckle "
                "or slide out of it. Give it an imperfection, or a support."
            )
            self._warn("unstable", [message])


def contact_equations_for(
    residual: Residual, fields: Sequence[str], options: SolverOptions, _: object = None
) -> ContactEquations:
    return (ContactEquations if residual.energy is None else LargeContact)(residual, fields, options)
