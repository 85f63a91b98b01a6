"""A steady solve on the tape."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

from pyadjoint import annotate_tape, stop_annotating

from ..adjoint.block import Operation, OperationBlock
from ..adjoint.carriers import Carrier, Sums, no_gradient
from ..adjoint.works import Gradient
from ..algebra.blocks import Vector, only
from ..algebra.residual import Point
from ..models.core.residual import Label
from .sealed import pressure_that_keeps_the_fluid
from .state import State
from .taping.readings import Solution
from .taping.recorder import Recorder
from .taping.reverse import minus, plus, without
from .taping.reverse_transport import ReverseTransport
from .taping.solute_readings import OfSolute
from .taping.taped_state import Link, Readings, TapedState


class Statics:
    """What the blocks of one `StaticSolver` share."""

    def __init__(self, solver: Any) -> None:
        self.solutes = solver._transport and ReverseTransport(solver._transport, solver.model)
        self.recorder = Recorder(solver._residual, solver._prestress, solutes=self.solutes)
        self.readings = Readings(self.recorder.reverse, OfSolute)

    def notes(self) -> Any:
        return self.solutes and self.solutes.choices()


class Equilibrium(Operation):
    """Args: `guess` is where Newton's method started."""

    def __init__(self, solver: Any, statics: Statics, guess: Vector) -> None:
        self._solver, self._reverse, self._guess = solver, statics.recorder.reverse, guess
        self._statics = statics

    def run(self) -> Solution:
        solver = self._solver
        live, solver._last = solver._last, self._guess
        try:
            values, reactions, content = solver._fields()
        finally:
            solver._last = live
        return Solution(values, reactions, content=content, notes=self._statics.notes())

    def pull(self, gradient: Gradient, adjoint: Sums, result: Solution) -> list[Sums]:
        def pull_flow(gradient: Gradient, adjoint: Sums) -> None:
            if self._solver.model.balanced:
                self._pull_balance(gradient, result.values, adjoint.part("values"), adjoint.part("reactions"))

        if (solutes := self._statics.solutes) is None:
            pull_flow(gradient, adjoint)
        else:
            solutes.pull(self._reverse, gradient, result.values, result.notes, None, adjoint, pull_flow)
        return []

    def _pull_balance(self, gradient: Gradient, values: Vector, pull: Vector, reactions: Vector) -> None:
        """The displacement was solved for last, so its transpose comes first."""
        reverse, residual = self._reverse, self._reverse.residual
        flow, elastic = (None if each is None else each.linear for each in (self._solver._flow, self._solver._elastic))
        residual.model.gathered("begin_step", {}, math.inf)
        residual.linearise(point := Point(values))
        pull = plus(pull, reverse.of_reactions(reactions))
        if flow is not None and elastic is not None:
            flow.set_up()
            if flow.null.pressures.count:
                pull = plus(pull, self._of_kept_fluid(gradient, values, pull))
        of_wall, pull = reverse.of_equilibrium(elastic, pull)
        of_flow, pull = reverse.of_equilibrium(flow, pull)
        reverse.add_terms(gradient, point, of_wall | of_flow, reactions)
        for linear in (linear for linear in (flow, elastic) if linear is not None):
            reverse.add_held(gradient, linear.constraints, pull)

    def _of_kept_fluid(self, gradient: Gradient, values: Vector, pull: Vector) -> Vector:
        """Each sealed part has the equation of its volume, whose multiplier leaves no pull on its constant pressure."""
        reverse, residual = self._reverse, self._reverse.residual
        flow, elastic, prestressed = (
            self._solver._flow.linear,
            self._solver._elastic.linear,
            self._solver._prestress.flow,
        )
        modes = [flow.system.unknowns(mode) for mode in flow.null.pressures.basis.T]
        if residual.energy is not None:
            raise no_gradient("the pressure of a sealed part in a nonlinear shell", "Take a few long time steps.")
        # A mode's work against this is the pull's against that mode and its response.
        pushes = residual.matrix(Label.DISSIPATIVE) @ minus(elastic.solve([pull], {}, is_checked=False))
        weights, _ = pressure_that_keeps_the_fluid(
            residual, modes, {}, plus(pull, pushes), elastic.system, elastic.response
        )
        added = reverse.of_content(gradient, plus(values, minus(prestressed)), weights)
        if prestressed:
            gradient.sums += Sums.of(prestressed=minus(without(added, residual.model.displacements)))
        return added


def taped_solve(solve: Callable[[Any], State]) -> Any:
    """For `StaticSolver.solve`."""

    @wraps(solve)
    def taped(solver: Any) -> State:
        if not annotate_tape():
            return solve(solver)
        with stop_annotating():
            if "_statics" not in vars(solver):
                solver._statics = Statics(solver)
            statics, fields = solver._statics, solver.model.balanced
            guess = solver._last if solver._residual.links(fields, fields, nonlinear_only=True) else {}
            state = solve(solver)
        solution = Solution(
            only(state.vectors, solver.model.spaces), state._reactions, content=state._content, notes=statics.notes()
        )
        moment, carrier = statics.recorder.moment(), Carrier(solution)
        OperationBlock(Equilibrium(solver, statics, guess), moment, []).gives_carrier(carrier, solution)
        return TapedState(state, Link(statics.readings, carrier, solution, moment))

    return taped
