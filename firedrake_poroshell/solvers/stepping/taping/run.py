"""A `TimeStepper` on the tape: one block for its start, and one for each step."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

import firedrake as fd
from pyadjoint import annotate_tape, get_working_tape, stop_annotating

from ....adjoint.block import Operation, OperationBlock
from ....adjoint.carriers import Carrier, Sums, no_gradient
from ....adjoint.inputs import Gathered
from ....adjoint.terms import inputs_in
from ....adjoint.works import Gradient
from ....algebra.blocks import Vector, only
from ....algebra.residual import Residual
from ....internals import scheduled_steps
from ....models.core.data import Watch, as_expression
from ....models.core.residual import Label, terms_of
from ....models.waveforms.waveform import Waveform
from ...state import State
from ...taping.readings import Solution
from ...taping.recorder import UNTAPED, Moment, Recorder
from ...taping.reverse import plus
from ...taping.reverse_transport import ReverseTransport
from ...taping.solute_readings import OfSolute
from ...taping.taped_state import Link, Readings, TapedState
from ..carrying import Carrying
from ..projection.scheme import Projection
from ..schemes import BDF2, BackwardEuler, Outcome, TimeLevel
from ..start import start_of
from .implicit import Posed, ReverseImplicit
from .periods import Periods, after_step
from .projection import ReverseProjection
from .start import ReverseStart


@dataclass(eq=False)
class Level(Solution):
    """A solution with the rest of its time level."""

    level: Any = None

    @classmethod
    def of(cls, residual: Residual, level: TimeLevel, reactions: Vector, notes: Any = None) -> "Level":
        w = level.unknowns(residual.model.displacements)
        return cls(level.values, reactions, w, level.content, notes, replace(level, link=None))

    @classmethod
    def after(cls, residual: Residual, time: float, outcome: Outcome, notes: Any = None) -> "Level":
        content = residual.content(outcome.values) | outcome.amounts
        level = TimeLevel(time, outcome.values, content, outcome.rates, -1, outcome.load, outcome.lagged)
        return cls.of(residual, level, outcome.reactions, notes)


def _given_start(stepper: Any) -> list[Any]:
    """The initial pressure and velocity in UFL, or None."""
    shapes = None, next((stepper.model.spaces[name].value_shape for name in stepper._residual.velocities), None)
    given = zip(("initial_pressure", "initial_velocity"), stepper._given_start, shapes, strict=True)
    return [None if value is None else as_expression(name, value, shape) for name, value, shape in given]


class Run:
    """What the blocks of one stepper share."""

    def __init__(self, stepper: Any) -> None:
        self.residual, self.scheme, model = stepper._residual, stepper._scheme, stepper.model
        clocks = [stepper.time, *[stepper.dt] * isinstance(stepper.dt, fd.Constant)]
        given = _given_start(stepper)
        self.solutes, flow = None, self.scheme
        if isinstance(self.scheme, Carrying):
            self.solutes, flow = ReverseTransport(self.scheme.transport, model), self.scheme._flow
        others = [item for item in given if item is not None]
        self.recorder = Recorder(self.residual, stepper._prestress, clocks, others, self.solutes)
        self.reverse, self.readings = self.recorder.reverse, Readings(self.recorder.reverse, OfSolute)
        self.start = stepper._prestress, stepper.time, *given, stepper._period, stepper._options
        self.flow: ReverseImplicit | ReverseProjection | None = None
        if type(flow) is Projection:
            self.flow = ReverseProjection(self.reverse, flow)
        elif type(flow) in (BackwardEuler, BDF2):
            self.flow = ReverseImplicit(self.reverse, flow, isinstance(flow, BDF2))
        elif flow is not None:
            raise no_gradient(f"the scheme {stepper._scheme_name!r}", f"Take 'bdf2' or 'backward_euler'. {UNTAPED}")
        held = [item for term in terms_of(model, Label.STORING | Label.DISSIPATIVE) for item in inputs_in(term)]
        self._holding = self.recorder.inputs.numbers_of(held)
        self._holds_in_time = any(item is stepper.time or isinstance(item, Waveform) for item in held)

    def notes(self) -> tuple[Any, Any]:
        """Of the step that has just been taken: the flow's, and the solutes'."""
        return self.flow and self.flow.notes(), self.solutes and self.solutes.choices()

    def holds_alike(self, link: Link | None, data: Gathered) -> bool:
        """Whether a level's fluid content is that of the present data, whatever the controls are."""
        if link is None or self._holds_in_time or link.readings is not self.readings:
            return False
        return isinstance(before := link.setting.carriers[0], Gathered) and before.agrees_with(data, self._holding)

    def on_level(self, gradient: Gradient, adjoint: Sums, result: Level) -> Sums:
        """The same pulls, but with those on the content and on `w` moved to what these were made from."""
        moving, w = self.residual.model.displacements, adjoint.part("w")
        content = self.reverse.of_content(gradient, result.values, adjoint.part("content"))
        values = plus(adjoint.part("values"), content, only(w, w.keys() - moving))
        kept = Sums({key: pull for key, pull in adjoint.items() if key[0] not in ("values", "w")})
        kept += Sums.of(values=values, w=only(w, moving))
        return kept


class Start(Operation):
    def __init__(self, run: Run, time: float) -> None:
        self._run, self._time = run, time

    def _without_osmosis(self) -> Any:
        return nullcontext() if self._run.solutes is None else self._run.solutes.without_osmosis().applied()

    def run(self) -> Level:
        run = self._run
        with self._without_osmosis():
            start = start_of(run.residual, *run.start).outcome
        if run.solutes is not None:
            start.amounts = run.scheme.transport.amounts(start.values)
        return Level.after(run.residual, self._time, start)

    def pull(self, gradient: Gradient, adjoint: Sums, result: Level) -> list[Sums]:
        run, pulls = self._run, self._run.on_level(gradient, adjoint, result)
        if run.solutes is not None and (amounts := only(pulls.part("content"), run.residual.model.carried)):
            pulls += Sums.of(values=run.solutes.of_amounts(run.reverse, gradient, result.values, amounts))
        with self._without_osmosis():
            start = ReverseStart(run.reverse, *run.start)
            start.pull(gradient, result.values, pulls.part("values"), pulls.part("reactions"))
        return []


class Advance(Operation):
    """Args: `are_alike` says of each level whether it `holds_alike`."""

    def __init__(self, run: Run, length: float, end: float, are_alike: tuple[bool, ...]) -> None:
        self._run, self._length, self._end, self._are_alike = run, length, end, are_alike

    def _history(self, levels: tuple[Level, ...]) -> list[TimeLevel]:
        version, pairs = self._run.residual.version, zip(levels, self._are_alike, strict=True)
        return [replace(each.level, version=version if is_alike else -1) for each, is_alike in pairs]

    def run(self, *levels: Level) -> Level:
        outcome = self._run.scheme.advance(self._history(levels), self._length)
        return Level.after(self._run.residual, self._end, outcome, self._run.notes())

    def pull(self, gradient: Gradient, adjoint: Sums, result: Level, *levels: Level) -> list[Sums]:
        run, history, (notes, choices) = self._run, self._history(levels), result.notes

        def pull_flow(gradient: Gradient, adjoint: Sums) -> list[Sums]:
            if run.flow is None:
                return [Sums() for _ in history]
            posed = Posed.of(run.reverse, history, self._length, run.flow.is_second_order)
            run.flow.pull(gradient, posed, notes, adjoint)
            return posed.pulls

        adjoint = run.on_level(gradient, adjoint, result)
        if run.solutes is None:
            return pull_flow(gradient, adjoint)
        past, weights = run.scheme.pasts(history, self._length)[0 if choices.is_first_rule else -1]
        on_past, pulls = run.solutes.pull(run.reverse, gradient, result.values, choices, past, adjoint, pull_flow)
        for weight, sums in zip(weights, reversed(pulls), strict=False):
            sums += {key: weight * pull for key, pull in on_past.items()}
        return list(pulls)


class Recording:
    """It acts on a stepper only while the tape annotates."""

    def __init__(self) -> None:
        self._run: Run | None = None
        self._tape_step: tuple[int, int] | None = None

    def settle(self, stepper: Any) -> None:
        """Note the initial values from which the start has just been found."""
        given = [item for item in _given_start(stepper) if item is not None]
        self._given = Watch(given, stepper.model.comm, stepper.time)
        self._given.settle()

    def restored(self, stepper: Any, level: TimeLevel) -> None:
        """A level that was on the tape stays there."""
        if level.link is not None:
            stepper._history[-1].link, stepper.state = level.link, TapedState(stepper.state, level.link)

    def require_no_shift(self) -> None:
        if annotate_tape():
            raise no_gradient("the leap that run_until_periodic gives to slow pores", "Run to a fixed time.")

    def run_of(self, stepper: Any) -> Run:
        if self._run is None:
            with stop_annotating():
                self._run = Run(stepper)
        return self._run

    def _link(
        self,
        stepper: Any,
        operation: Operation,
        moment: Moment,
        inputs: list[Carrier],
        notes: Any = None,
        before: Any = None,
    ) -> None:
        """Make the newest level and state the result of a block. `before` is for `after_step`."""
        run, level = self.run_of(stepper), stepper._history[-1]
        carrier = Carrier(solution := Level.of(run.residual, level, stepper._reactions, notes))
        OperationBlock(operation, moment, inputs).gives_carrier(carrier, solution)
        level.link = Link(run.readings, carrier, solution, moment)
        if before is not None:
            level.link.periods = after_step(before[0], before[1], stepper.state, level.link)
        stepper.state = TapedState(stepper.state, level.link)

    def start(self, stepper: Any) -> None:
        """Before the first step. A start that comes from the data follows them, even if only their history is new."""
        run, level = self.run_of(stepper), stepper._history[-1]
        is_taped, is_given = (
            level.link is not None and level.link.carrier.is_on_tape,
            stepper._given_start[0] is not None,
        )
        if is_taped and (is_given or self._given.changed()):
            return
        if not is_taped and (self._given.changed() or stepper._data.changed()):
            raise no_gradient(
                "a start whose data have changed since it was found",
                "Make the TimeStepper after continue_annotation().",
            )
        moment = run.recorder.moment(level.time)
        if not is_taped or moment.carriers != level.link.setting.carriers:
            self._link(stepper, Start(run, level.time), moment, [])

    def advance(self, stepper: Any, advance: Callable[[], State], length: float, end: float) -> State:
        run = self.run_of(stepper)
        if not (stepper.steps or stepper._is_restored):
            with stop_annotating():
                stepper._follow_data()
            self.start(stepper)
        history, record = stepper._history, stepper._cycles and stepper._cycles.record
        with stop_annotating():
            advance()
        moment = run.recorder.moment(end)
        links = [level.link if level.link and level.link.carrier.is_on_tape else None for level in history]
        # What came before the tape is given.
        inputs = [
            link.carrier if link else Carrier(Level.of(run.residual, level, {}), is_given=True)
            for link, level in zip(links, history, strict=True)
        ]
        periods = (links[-1] and links[-1].periods) or Periods()
        are_alike = tuple(run.holds_alike(link, moment.carriers[0]) for link in links)
        self._link(
            stepper, Advance(run, length, end, are_alike), moment, inputs, run.notes(), record and (periods, record)
        )
        self._tape_step = id(get_working_tape().get_blocks()), get_working_tape().latest_timestep
        return stepper.state

    def divide(self, steps: float) -> None:
        """Give the next of some steps a time step of its own on the tape, if a checkpoint schedule has room for all."""
        if not annotate_tape():
            return
        tape = get_working_tape()
        is_taken = self._tape_step == (id(tape.get_blocks()), tape.latest_timestep)
        if is_taken and scheduled_steps(tape) > tape.latest_timestep + math.ceil(steps):
            tape.end_timestep()


def with_taped_start(make: Callable[..., None]) -> Any:
    """For `TimeStepper.__init__`."""

    @wraps(make)
    def made(stepper: Any, *arguments: Any, **keywords: Any) -> None:
        with stop_annotating():
            make(stepper, *arguments, **keywords)
        if annotate_tape():
            stepper._recording.start(stepper)

    return made


def taped_step(advance: Callable[..., State]) -> Any:
    """For `TimeStepper._advance`."""

    @wraps(advance)
    def taped(stepper: Any, length: float, end: float, **keywords: Any) -> State:
        if not annotate_tape():
            return advance(stepper, length, end, **keywords)
        return stepper._recording.advance(stepper, lambda: advance(stepper, length, end, **keywords), length, end)

    return taped
