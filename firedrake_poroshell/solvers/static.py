"""Equilibrium and steady flow."""

import math
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

from firedrake.exceptions import ConvergenceError
from pyadjoint import no_annotations

from ..algebra.blocks import Vector, norm, only, weighted_sum
from ..algebra.krylov.options import SolverOptions, SolverParameters
from ..algebra.residual import Point, Residual, Step
from ..models.core.model import Model
from ..parallel import anywhere
from ..warning_classes import SolverWarning, warn
from .balance import imbalance
from .base import Solver
from .clock import require_no_clock
from .continuation.arc_length import ArcLength
from .continuation.load_steps import LoadSteps, equations_for
from .continuation.path import LoadPath
from .continuation.ramp import Ramp
from .diagnostics import Diagnostics
from .equations import Equations
from .motion.domain import MovingDomain
from .prestress import Prestress
from .sealed import held_fluid, pressure_that_keeps_the_fluid
from .state import State
from .subproblem import Subproblem
from .taped_statics import taped_solve
from .taping.recorder import refuse_on_tape
from .transport.transport import Transport

MOST_PRESSURES = 30
"""Newton's steps for the pressure of a sealed part, beside a nonlinear shell."""


class StaticSolver(Solver):
    """Solves a model that does not change in time: a shell's equilibrium, or a steady flow and the wall that it loads.

    A sealed part keeps the fluid that it holds when unloaded, as it does in the limit of a long run.

    A steady flow does not feel the displacement, so it is solved first. The displacement's solver then has the
    further prefix `elastic_`, and takes only the preset from `solver_parameters`. A solute's has `solute_`.

    Args:
        model: A shell, a poroelastic model, a fluid, or a coupled model.
        solver_parameters: "direct", "iterative", "uzawa", or a dict of PETSc options, which may name a "preset".
        options_prefix: The prefix of this solver's command-line options. There is none by default.
        appctx: Data for the user's own Python preconditioners.

    Raises:
        ValueError: If the options are unknown, or if the flow depends on the displacement.
    """

    @no_annotations
    def __init__(
        self,
        model: Model,
        *,
        solver_parameters: SolverParameters = None,
        options_prefix: str | None = None,
        appctx: dict[str, Any] | None = None,
    ) -> None:
        self.model, self._residual = model, (residual := Residual(model))
        require_no_clock(model)
        self._options = options = SolverOptions(solver_parameters, options_prefix, appctx)
        self._prestress, self._diagnostics = Prestress(residual), Diagnostics(residual)
        self._domain = MovingDomain(residual, options) if model.moving else None
        self._transport = Transport(residual, options) if model.carried else None
        self._flow = self._elastic = None
        self._solves = 0
        self._last: Vector = {}
        if flowing := [name for name in model.balanced if name not in model.displacements]:
            if residual.links(flowing, model.displacements):
                raise ValueError(
                    "A term of the flow depends on the displacement, but StaticSolver solves for the flow first. "
                    "Take a few long steps with a TimeStepper."
                )
            self._flow = Equations(residual, flowing, options)
        if model.displacements:
            options = options.beside("elastic_", options.preset) if flowing else options
            self._elastic = equations_for(residual, model.displacements, options)
        main = self._flow or self._elastic or self._transport
        assert main is not None
        self._linear, self._krylov = main.linear, main.linear.krylov

    @taped_solve
    def solve(self) -> State:
        """Solve with the data's present values. Matrices and factors are reused unless those values alter them.

        Newton's method starts from the last solution, if there is one.

        Raises:
            ValueError: If a datum is out of bounds, or a load that nothing resists is out of balance.
            ConvergenceError: If a solve fails.
        """
        self._prestress.refresh()
        values, reactions, content = self._fields()
        state = State(self._residual, values, reactions, self._linear.iterations, content=content)
        shell = self._elastic.linear if self._elastic else None
        is_plain = shell and shell.preset.is_factorised and not self._residual.links(shell.spaces, shell.spaces)
        self._diagnostics.check(state, shell if is_plain and self._domain is None else None)
        return state

    def follow_path(
        self,
        until: float = 1.0,
        *,
        max_step: float | None = None,
        max_points: int = 200,
        switch_branches: bool = True,
        stop: Callable[[State], object] | None = None,
    ) -> LoadPath:
        """Trace a nonlinear shell's equilibria by arc length, as a factor on all its loads grows from zero.

        The factor applies to prescribed displacements too, and to a creeping flow. If the path is lost, or has too many
        points, there is a warning, and the part that was found is returned.

        Args:
            until: The path ends where the factor first has this value.
            max_step: The most that the factor changes between two states. The default is a tenth of `until`.
            max_points: The most states.
            switch_branches: Whether to leave a branch that a bifurcation makes unstable.
            stop: Called on every rank with each state. If it returns true, the path ends there, with no warning of it.

        Raises:
            ValueError: If the shell is linear, the model has solutes or a nonlinear flow, or a setting is not positive.
        """
        refuse_on_tape("follow_path")
        max_step = until / 10 if max_step is None else max_step
        if not (0 < until < math.inf and max_step > 0 and max_points > 0):
            raise ValueError(f"until, max_step and max_points must be positive, but are {until, max_step, max_points}.")
        if self._transport or (self._flow and self._flow.linear.is_nonlinear):
            raise ValueError("follow_path scales the flow with the load, so it takes no solutes and no nonlinear flow.")
        ramp, path, residual = self.unloaded(), LoadPath(), self._residual
        assert isinstance(self._elastic, LoadSteps)
        load, ending = residual.load(), f"It has {max_points} points. Raise max_points, or give stop."
        try:
            points = ArcLength(ramp, self._elastic.correct, float(until), max_step, switch_branches)
            for number, (station, is_stable, event) in enumerate(islice(points, max_points)):
                with ramp.at(station.factor):
                    forces = residual.reactions(
                        Point(values := ramp.values(station)), weighted_sum((station.factor, load))
                    )
                path.states.append(state := State(residual, values, forces, self._linear.iterations))
                state.load_factor = station.factor
                path.is_stable.append(is_stable)
                if event:
                    (path.limit_points if event == "limit" else path.bifurcations).append(number)
                is_stopped = anywhere(self.model.comm, stop is not None and stop(state))
                if not is_stopped:
                    self._diagnostics.check(state)
                if is_stopped or station.factor >= until:
                    return path
        except ConvergenceError as error:
            if len(path.states) < 2:
                raise
            ending = str(error)
        finally:
            self._elastic.linear.set_drag(0)
        warn(f"The path ends at the factor {path.factors[-1]:.6g}. {ending}", SolverWarning)
        return path

    def unloaded(self) -> Ramp:
        """The way from a nonlinear shell's equilibrium under no load to that under its present loads."""
        residual, elastic = self._residual, self._elastic
        if self.model.moving:
            raise ValueError("The flow in a moving domain does not grow in proportion to the load. Solve at each load.")
        if not isinstance(elastic, LoadSteps):
            raise ValueError("A linear model's path is straight. Make its shell with nonlinear=True.")
        self._prestress.refresh()
        self.model.gathered("begin_step", {}, math.inf)
        load, start = residual.load(), Vector()
        flow = self._flow.equilibrium(load, {}) if self._flow else {}
        if self._flow and self._flow.linear.null.pressures.count:
            raise ValueError("The pressure of a sealed part does not grow in proportion to the load. Drain it.")
        if self.model.preload:
            try:
                residual.load_factor = 0.0
                start = elastic.solve([], {}, Step(known=weighted_sum((0, flow))), self._prestress.flow)
            finally:
                residual.load_factor = 1.0
        return Ramp(
            elastic.linear, elastic.loads_with(load, flow), elastic.linear.prescribed(), Step(known=flow), start
        )

    def _fields(self) -> tuple[Vector, Vector, Vector]:
        """The values, the reactions, and the solutes' amounts."""
        balance = self._balance if self._domain is None else partial(self._balance_in_shape, self._domain)
        with self._residual.placement.at():
            return self._transport.solve(balance) if self._transport else (*balance(), {})

    def _balance_in_shape(self, domain: MovingDomain) -> tuple[Vector, Vector]:
        """The same on a moving domain, in turns with its shape."""
        last = self._last
        try:
            self._last = domain.steady(lambda: self._balance()[0], last)
        except BaseException:
            self._last = last
            raise
        return self._last, self._residual.reactions(Point(self._last), self._residual.load())

    def _balance(self) -> tuple[Vector, Vector]:
        """The flow and the displacement, and the forces that they leave to their constraints."""
        if not self.model.balanced:
            return {}, {}
        self._solves += 1
        # A script that has solved many times will probably go on for as long again.
        self._linear.expect(self._solves)
        self.model.gathered("begin_step", {}, math.inf)
        load = self._residual.load()
        flow = self._flow.equilibrium(load, {}, self._last) if self._flow else {}
        if self._flow and self._flow.linear.null.pressures.count and self._elastic:
            flow = self._with_its_fluid(self._flow.linear, self._elastic, load, flow)
        self._last = flow | (self._elastic.equilibrium(load, flow, self._start) if self._elastic else {})
        return self._last, self._residual.reactions(Point(self._last), load)

    @property
    def _start(self) -> Vector:
        """The last equilibrium. A nonlinear shell's load steps begin there, or else at its prestress."""
        return self._last or (self._prestress.flow if self.model.energy else {})

    def _with_its_fluid(self, flowing: Subproblem, elastic: Equations, load: Vector, flow: Vector) -> Vector:
        """A steady flow leaves the pressure of a sealed part open. It is that at which the part keeps its fluid."""
        residual = self._residual
        if self.model.moving:
            raise ValueError(
                "StaticSolver cannot find the pressure of a sealed fluid whose domain moves. Take a few long steps "
                "with a TimeStepper."
            )
        if residual.energy is None and residual.links(self.model.displacements, self.model.spaces):
            raise ValueError(
                "StaticSolver cannot find the pressure of a sealed part whose wall has asymmetric or nonlinear terms. "
                "Take a few long steps with a TimeStepper."
            )
        modes, steady = [flowing.system.unknowns(mode) for mode in flowing.null.pressures.basis.T], self._start
        linear, first, size = elastic.linear, 0.0, partial(norm, self.model.comm)
        for _ in range(MOST_PRESSURES):
            steady = flow | elastic.equilibrium(load, flow, steady if residual.energy else None, is_checked=False)
            # A prestressed wall holds its pore fluid in the shape that it was given.
            gained = held_fluid(residual, steady, self._prestress.flow)
            added, drift = pressure_that_keeps_the_fluid(
                residual, modes, steady, gained, linear.system, linear.response
            )
            if share := imbalance(residual, drift, [residual.content(linear.prescribed())]):
                raise ValueError(
                    f"The fluid is enclosed and incompressible, but the supports change its volume ({share:.1%} of "
                    "their motion does so). Open or drain a boundary, or give the pores a storage."
                )
            flow, change = weighted_sum((1, flow), (1, added)), size(*added.values())
            if residual.energy is None:
                return flow
            self._last, first = steady, first or change
            if change <= 1e-6 * max(first, size(*only(flow, added).values())):
                return flow
        raise ConvergenceError("The pressure of a sealed part was not found. Take a few long steps with a TimeStepper.")
