"""Marches a model in time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import firedrake as fd
from pyadjoint import no_annotations

from ...algebra.blocks import Vector, only, weighted_sum
from ...algebra.krylov.options import SolverOptions, SolverParameters
from ...algebra.residual import Point, Residual
from ...memory import sweep_cycles
from ...models.core.data import Data, Watch
from ...models.core.model import Model, Output
from ...warning_classes import ResolutionWarning, SchemeWarning
from ..base import Solver
from ..clock import check_period, check_sampling, lend_clock
from ..contact.in_time import Obstructed
from ..diagnostics import Diagnostics
from ..motion.domain import MovingDomain
from ..prestress import Prestress
from ..state import State
from ..subproblem import Subproblem
from .carrying import Carrying
from .cycles import CycleRecord, Cycles
from .fixed_stress import FixedStress
from .moving import Moving
from .periodicity import period_ends
from .projection.scheme import Projection
from .schemes import BDF2, BackwardEuler, Outcome, Scheme, TimeLevel
from .splitting import Splitting
from .start import Start, start_of
from .taping.run import Recording, taped_step, with_taped_start

SCHEMES: dict[str, Callable[..., Any]] = {
    "backward_euler": BackwardEuler,
    "bdf2": BDF2,
    "projection": Projection,
    "splitting": Splitting(),
    "fixed_stress": FixedStress(),
}
SCHEME_ERROR = 0.05
"""The share of the displacement that a scheme may lose without a warning."""


@dataclass
class Memory:
    """All that a stepper carries from one step to the next."""

    history: list[TimeLevel]
    reactions: Vector
    steps: int
    iterations: int
    cycles: CycleRecord | None = None


class TimeStepper(Solver):
    """Marches a model in time. It keeps its matrices and factors until something that they depend on changes.

    Args:
        model: A poroelastic or coupled model.
        dt: The step, in the data's unit of time: a number or a Constant. Either may be changed between steps.
        time: The Constant in which the model's data depend on time. The run starts from its value and updates it.
        scheme: "backward_euler", "bdf2", "projection", "splitting" or "fixed_stress", or a `Splitting` or
            `FixedStress` of settings.
        initial_pressure: Start from the equilibrium under this pressure and the initial loads, not unloaded.
        initial_velocity: Start a fluid that has a density from this, not from rest. It should have no divergence.
        period: The period of the loads. Outlets then start near their periodic pressure, and after each whole period
            the states have its "tawss", "osi", "rrt" and `period_mean`.
        obstacles: A `Plane`, `Sphere` or `Obstacle` that the model's shell may touch, or a list of them.
            `model` is then the given one with their multipliers.
        solver_parameters: "direct", "iterative", "uzawa", or a dict of PETSc options, which may name a "preset".
        options_prefix: The prefix of this solver's command-line options. There is none by default.
        appctx: Data for the user's own Python preconditioners.

    Attributes:
        state: The newest `State`.
        steps: The number of steps taken.
        compliance: The volume that the walls gain per pressure, if the run has a period and outlets, and else 0.

    Raises:
        ValueError: If the step, the scheme or the options are not valid, or do not suit the model.
    """

    @with_taped_start
    def __init__(
        self,
        model: Model,
        dt: float | fd.Constant,
        time: fd.Constant | None = None,
        *,
        scheme: str | Splitting | FixedStress = "backward_euler",
        initial_pressure: Data = None,
        initial_velocity: Data = None,
        period: float | None = None,
        obstacles: Any = None,
        solver_parameters: SolverParameters = None,
        options_prefix: str | None = None,
        appctx: dict[str, Any] | None = None,
    ) -> None:
        if not isinstance(time, fd.Constant | None):
            raise TypeError(f"time must be a Firedrake Constant, so that it can be updated, but is {time!r}.")
        if time is not None and not math.isfinite(float(time)):
            raise ValueError(f"time must be finite, but is {float(time)}.")
        make_scheme = SCHEMES.get(scheme) if isinstance(scheme, str) else scheme
        if not callable(make_scheme):
            raise ValueError(f"Unknown scheme {scheme!r}. Choose from {', '.join(map(repr, SCHEMES))}.")
        self._obstructed = None if obstacles is None else Obstructed(model, obstacles)
        if self._obstructed is not None:
            model = self._obstructed.model
            if make_scheme not in (BackwardEuler, BDF2):
                raise ValueError("With obstacles, the scheme must be 'backward_euler' or 'bdf2'.")
        self.model, self.dt, self.time, self.steps = model, dt, fd.Constant(0.0) if time is None else time, 0
        self._period = None if period is None else float(period)
        self._step_length()
        self._scheme_name, self._residual = scheme, Residual(model, is_in_time=True)
        self._waveforms = lend_clock(model, self.time)
        self._data = Watch([datum.expression for datum in model.data], model.comm, self.time)
        self._cycles = None if period is None else Cycles(self._residual, self.time, period, self._data)
        self._options = SolverOptions(solver_parameters, options_prefix, appctx)
        self._domain = MovingDomain(self._residual, self._options) if model.moving else None
        make_scheme = make_scheme if self._domain is None else partial(Moving, make_scheme, self._domain)
        make_scheme = partial(Carrying, make_scheme) if model.carried else make_scheme
        self._scheme: Scheme = make_scheme(self._residual, self._options)
        self._linear, self._krylov = self._scheme.linear, self._scheme.krylov
        self._prestress = Prestress(self._residual, self.time)
        self._prestress.refresh()
        self._diagnostics = Diagnostics(self._residual)
        self._history: list[TimeLevel] = []
        self._outputs: dict[tuple[int, float], dict[str, Output]] = {}
        self._checked_for: tuple[int, float] | None = None
        self._given_start: tuple[Data, Data] = initial_pressure, initial_velocity
        self._is_restored, self._recording = False, Recording()
        if self._period is not None:
            self._diagnostics.warn("period", check_period(model, self._period))
        self._begin()

    def _start(self) -> Start:
        find = partial(
            start_of, self._residual, self._prestress, self.time, *self._given_start, self._period, self._options
        )
        if self._domain is None:
            return find()
        starts: list[Start] = []

        def values() -> Vector:
            starts.append(find(starts[-1].outcome.values if starts else None))
            return starts[-1].outcome.values

        with self._residual.placement.at():
            settled = self._domain.steady(values, self._prestress.flow)
        return starts[-1]._replace(outcome=replace(starts[-1].outcome, values=settled))

    def _begin(self) -> None:
        start, self._relaxation_time, self.compliance = self._start()
        self._data.settle()
        self._recording.settle(self)
        self._history = []
        if self._cycles is not None:
            self._cycles.begin(float(self.time))
        if isinstance(self._scheme, Carrying):
            with self._residual.placement.at():
                start.amounts = self._scheme.transport.amounts(start.values)
        self._accept(float(self.time), start)

    @property
    def preset(self) -> str | None:
        """The preset in use: chosen for the run unless the options name one, and None if they choose another."""
        return self._krylov.options.preset

    @property
    def setups(self) -> int:
        """How often the matrix has been built, and its factors or preconditioner with it."""
        return int(self._linear.setups)

    @property
    def settings(self) -> dict[str, Any]:
        """The scheme, the step and the solver's options, for the record."""
        return {
            "scheme": self._scheme_name,
            "dt": float(self.dt),
            "preset": self.preset,
            "solver": self._krylov.description,
            "solver_parameters": self._krylov.options.values,
        }

    @property
    def memory(self) -> Memory:
        """What a checkpoint saves."""
        cycles = None if self._cycles is None else self._cycles.record
        return Memory(self._history, self._reactions, self.steps, self.state.iterations, cycles)

    @no_annotations
    def restore(self, memory: Memory) -> None:
        """Go back to an earlier `memory`, for instance to try a step again with another length."""
        (*earlier, newest), self._is_restored = memory.history, True
        self._set_time(newest.time)
        if self._domain is not None:
            self._residual.move(self._domain.shape_of(newest.values))
        reactions = memory.reactions
        if set(self._residual.velocities[:1]) - reactions.keys():
            reactions = self._residual.reactions(Point(newest.values), self._residual.load()) | reactions
        if self._cycles is not None:
            self._cycles.restore(memory.cycles, newest.time)
        # The levels may come from another stepper, whose matrices are counted differently.
        self._history, self.steps = [replace(level, version=-1) for level in earlier], memory.steps
        amounts = only(newest.content, self.model.carried)
        outcome = Outcome(newest.values, reactions, memory.iterations, newest.rates, amounts)
        self._accept(newest.time, replace(outcome, load=newest.load, lagged=newest.lagged, anchor=newest.anchor))
        if newest.content:
            self._history[-1] = replace(newest, version=-1)
        self._recording.restored(self, newest)
        if self._scheme_name == "projection" and not self._history[-1].load:
            with self._residual.placement.at():
                self._history[-1].load = only(self._residual.load(), self._residual.velocities)

    def _step_length(self) -> float:
        step = float(self.dt)
        if not 0 < step < math.inf:
            raise ValueError(f"dt must be positive and finite, but is {step}.")
        if step < 100 * math.ulp(now := self.time.values().item()):
            raise ValueError(f"dt is {step:g}, which is lost in the rounding of the time {now:g}. Check their units.")
        if self._period is not None and 0 < 100 * self._period < step:
            raise ValueError(f"dt is {step:g}, which is over 100 periods of {self._period:g}. Check their units.")
        return step

    def _set_time(self, time: float) -> None:
        self.time.assign(time)
        for waveform in self._waveforms:
            waveform.time = self.time
        self._prestress.refresh()

    def _accept(self, time: float, outcome: Outcome) -> None:
        content = self._residual.content(outcome.values) | outcome.amounts
        level = TimeLevel(
            time,
            outcome.values,
            content,
            outcome.rates,
            self._residual.version,
            outcome.load,
            outcome.lagged,
            outcome.anchor,
        )
        self._history = [*self._history, level][-self._scheme.depth :]
        self._reactions = outcome.reactions
        if (setting := (self._residual.version, self._step_length())) not in self._outputs:
            self._outputs = {setting: dict(self.model.gathered("outputs_after", setting[1]))}
        outputs = self._outputs[setting]
        w = level.unknowns(self.model.displacements)
        make = State if self._obstructed is None else partial(self._obstructed.state, history=outcome.history)
        arguments = outcome.values, outcome.reactions, outcome.iterations, time, outputs, w, outcome.amounts
        self.state: State = make(self._residual, *arguments)
        if self._cycles is not None:
            self._cycles.add(self.state, outcome.values, outcome.reactions, outcome.amounts)
        sweep_cycles()

    def _check_step(self) -> None:
        """A last, shorter step is not checked: it only carries on what the others began."""
        if (setting := (self._residual.version, self._step_length())) != self._checked_for:
            self._diagnostics.warn("step", self.model.gathered("check_step", setting[1]), ResolutionWarning)
            if self._checked_for is None or self._checked_for[1] != setting[1]:
                self._diagnostics.warn("skip", check_sampling(self.model, setting[1], self._period), ResolutionWarning)
            self._checked_for = setting

    def _check_scheme(self, limit: float) -> None:
        if "scheme" not in self._diagnostics.warn.topics and (error := self._scheme.error()) > limit:
            message = (
                f"Up to time {self.state.time:.6g}, the splitting's stabilisation holds the displacement back by "
                f"{error:.2g} times its largest value, so the result is wrong. Take shorter steps or a smaller "
                "stabilisation, or use 'backward_euler', 'bdf2' or 'fixed_stress', which have no such error."
            )
            self._diagnostics.warn("scheme", [message], SchemeWarning)

    def _follow_data(self) -> None:
        """A start that the user gave stays. One that comes from the data follows them, until the first step."""
        if not (self.steps or self._is_restored) and self._given_start[0] is None and self._data.changed():
            self._set_time(self._history[-1].time)
            self._begin()

    @taped_step
    def _advance(self, step: float, end: float, is_early: bool = False) -> State:
        try:
            self._follow_data()
            self._set_time(end)
            self._check_step()
            with (placement := self._residual.placement).at(placement.assembled):
                outcome = self._scheme.advance(self._history, step)
        except BaseException:
            # A failed step changes nothing, so that the user can mend the cause and carry on.
            self.time.assign(self._history[-1].time)
            raise
        self.steps += 1
        self._accept(end, outcome)
        self._diagnostics.check(self.state)
        if self.steps == 3 or self.steps % 10 == 0:
            # Any scheme of first order is far off in its first few steps from rest, while the load is still small.
            self._check_scheme(math.inf if is_early else max(SCHEME_ERROR, 5 / self.steps))
        return self.state

    def step(self) -> State:
        """Take one step, and return the new state.

        Raises:
            ValueError: If a datum is out of bounds.
            ConvergenceError: If a solve fails. After either error the stepper is as it was, and can try again.
        """
        step = self._step_length()
        self.plan(self._history[-1].time)
        return self._advance(step, self._history[-1].time + step)

    def plan(self, until: float) -> None:
        """Let the default solver suit a run up to that time. Many short runs count as a long one."""
        if math.isfinite(until) and isinstance(self._linear, Subproblem):
            self._linear.expect(max(round((until - self._history[-1].time) / self._step_length()), self.steps))

    def run(self, until: float, *, callback: Callable[[State], object] | None = None) -> State:
        """Step up to a time, with a shorter last step if need be. A second call carries on from there.

        Args:
            until: The time to reach.
            callback: Called on every rank with the state after each step.

        Raises:
            ValueError: If that time has passed. It also raises what `step` does.
        """
        until, first, start = float(until), self.steps, self._history[-1].time
        if not self._history[-1].time - 1e-6 * self._step_length() <= until < math.inf:
            raise ValueError(
                f"until must be finite and not before the present time {self._history[-1].time}, but is {until}."
            )
        while True:
            step, now = self._step_length(), self._history[-1].time
            # A sum of steps misses `until` by rounding, which must cause neither a sliver nor a new factorisation.
            slack = min(1e-6 * step, max(1e-9 * abs(until), 1e-9 * (until - now)))
            if until - now <= slack:
                if self.steps > first:
                    self._check_scheme(SCHEME_ERROR)
                return self.state
            if self.steps == first:
                self.plan(until)
            self._recording.divide((until - now - slack) / step)
            if until - now <= step + slack:
                self._advance(step if until - now >= step - slack else until - now, until)
            else:
                self._advance(step, now + step, is_early=now < (start + until) / 2)
            if callback is not None:
                callback(self.state)

    def run_until_periodic(
        self,
        tolerance: float = 0.01,
        max_periods: int = 20,
        *,
        callback: Callable[[State], object] | None = None,
        flow_only: bool = False,
    ) -> State:
        """Run whole periods, until the flow, the wall, its pores and any solutes repeat.

        Args:
            tolerance: The estimated distance of each field from its periodic state, relative to its peak.
            max_periods: The most periods, counted from the start of the run.
            callback: Called on every rank with the state after each step.
            flow_only: Watch only the velocity, the pressure and the displacement.

        Raises:
            ValueError: If the stepper has no `period`.
            ConvergenceError: If the flow does not repeat in time. If only pores or solutes do not, it warns.
        """
        for end in self.period_ends(tolerance, max_periods, flow_only):
            self.run(end, callback=callback)
        return self.state

    def period_ends(self, tolerance: float, max_periods: int, flow_only: bool = False) -> Iterator[float]:
        """The times to run to, one after another, until the run is periodic."""
        if self._cycles is None:
            raise ValueError("The stepper does not know the period. Make it with TimeStepper(..., period=).")
        run = self._residual, self._cycles, self._relaxation_time, self._shift
        return period_ends(*run, tolerance, max_periods, flow_only)

    def _shift(self, change: Vector) -> None:
        self._recording.require_no_shift()
        self._history = [
            replace(
                level,
                values=weighted_sum((1, level.values), (1, change)),
                content=weighted_sum((1, level.content), (1, self._residual.uptake(level.values, change))),
                link=None,
            )
            for level in self._history
        ]
