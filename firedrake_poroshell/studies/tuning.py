"""Windkessels that give a vessel its measured pressures and flow splits."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.exceptions import ConvergenceError

from ..geometry.integrals.sections import Section
from ..geometry.names import Where
from ..models.core.data import sampled_in_time
from ..models.core.flow_conditions import Windkessel
from ..solvers.state import State
from ..solvers.stepping.time_stepper import TimeStepper
from ..solvers.taping.recorder import refuse_on_tape
from .lumped_vessel import Circuits, LumpedVessel

MOST_PERIODS = 40
PROXIMAL_SHARE = 0.09
SAMPLES = 256
"""Of the inflow, over a period."""


@dataclass(frozen=True)
class Tuning:
    """The `outlets`, and the pressures and `splits` that they gave in the last of the `runs`, which left a `state`."""

    outlets: list[Windkessel]
    systolic: float
    diastolic: float
    splits: dict[Any, float]
    runs: int
    state: State


def tune_outlets(
    build: Callable[[list[Windkessel]], TimeStepper],
    splits: Mapping[Any, float],
    systolic: float,
    diastolic: float,
    at: Where | Section,
    *,
    distal_pressure: float = 0.0,
    proximal_share: float = PROXIMAL_SHARE,
    tolerance: float = 0.02,
    max_runs: int = 6,
) -> Tuning:
    """Find Windkessels for two pressures and the flow splits. A circuit guesses them, and runs correct the guess.

    Args:
        build: Takes a list of Windkessels, and returns a new `TimeStepper` with a `period`, whose fluid has them among
            its conditions and has a given inflow.
        splits: For each outlet's `where`, its share of the mean flow through these outlets. Only their ratios count.
        systolic, diastolic: The greatest and the least `mean_pressure` over a period, in the model's units.
        at: The boundary or `Section` where they are measured.
        distal_pressure: That of all the Windkessels.
        proximal_share: R_p / (R_p + R_d). It is lowered if R_d C would exceed two periods.
        tolerance: The most by which each pressure and each split may be off, as a share of itself.
        max_runs: The most periodic runs of the full model.

    Returns:
        The `outlets`, the `systolic`, `diastolic` and `splits` that they gave, the count of `runs`, and a `state`.

    Raises:
        ValueError: If an argument is out of its range, or the stepper has no period or no inflow.
        ConvergenceError: If no Windkessels reach the targets, or a run does not become periodic.
    """
    refuse_on_tape("tune_outlets")
    if not isinstance(splits, Mapping) or not splits or not all(0 < share < math.inf for share in splits.values()):
        raise ValueError(f"splits must be a dict with a positive share for each outlet, but is {splits!r}.")
    if not (-math.inf < distal_pressure < diastolic < systolic < math.inf and diastolic > 0):
        raise ValueError(
            f"It needs systolic > diastolic > distal_pressure, and a positive diastolic, but they are {systolic}, "
            f"{diastolic} and {distal_pressure}."
        )
    if not (0 < proximal_share < 1 and 0 < tolerance < 1 and max_runs >= 1):
        raise ValueError("proximal_share and tolerance must lie between 0 and 1, and max_runs must be at least 1.")
    shares = np.array([*splits.values()], float) / sum(splits.values())

    def outlets_of(circuits: Circuits) -> list[Windkessel]:
        rows = zip(splits, np.transpose(circuits).tolist(), strict=True)
        return [Windkessel(where, *values, distal_pressure=distal_pressure) for where, values in rows]

    vessel = _lumped(build(outlets_of(Circuits(*np.ones((3, len(shares)))))), at, shares, proximal_share)
    for runs in range(1, max_runs + 1):
        circuits, miss = vessel.fit(systolic - distal_pressure, diastolic - distal_pressure)
        if runs > 1 and miss > tolerance * systolic:
            break
        # Half of the tolerance is kept for what the run still lacks of its periodic state.
        state, times, pressures = _last_period(build(outlets := outlets_of(circuits)), at, tolerance / 4)
        mean = state.period_mean
        flows = np.array([mean.flux(where) for where in splits])
        reached = np.array([pressures.max(), pressures.min(), *flows / flows.sum()])
        if np.abs(reached / [systolic, diastolic, *shares] - 1).max() <= tolerance / 2:
            high, low, *parts = reached.tolist()
            return Tuning(outlets, high, low, dict(zip(splits, parts, strict=True)), runs, state)
        if flows.min() <= 0:
            break
        vessel.correct(circuits, times, pressures - distal_pressure, mean.mean_pressure(at) - distal_pressure, flows)
    pulse = (reached[0] - reached[1]) / (systolic - diastolic)
    cause = "Raise max_runs, and look at whether the vessel itself resists too much for these splits."
    if abs(pulse - 1) > tolerance:
        cause = "The wall may be too soft, or the inflow too even, for so large a pulse."
        cause = cause if pulse < 1 else "The vessel's own resistance and inertia may make a larger pulse than that."
    raise ConvergenceError(
        f"No Windkessels were found for the pressures {systolic:.4g} and {diastolic:.4g} and the splits "
        f"{shares.round(4).tolist()}. The last run gave {reached[0]:.4g}, {reached[1]:.4g} and "
        f"{reached[2:].round(4).tolist()}. {cause}"
    )


def _lumped(stepper: TimeStepper, at: Where | Section, shares: np.ndarray, proximal_share: float) -> LumpedVessel:
    """From a stepper that is never run."""
    if not isinstance(stepper, TimeStepper) or (cycles := stepper.memory.cycles) is None:
        raise ValueError("build must return a TimeStepper that was made with period=.")
    fluid, period = stepper.model.part_with("given_inflow", "free fluid"), cycles.numbers["period"]
    if len(fluid.chains) < len(shares):
        raise ValueError("build must put the Windkessels that it is given among the conditions of the inner fluid.")
    # A slip in `at` should not cost a run.
    stepper.state.mean_pressure(at)
    # The second period, since the first may ramp the inflow up.
    times = float(stepper.time) + period * (1 + np.arange(SAMPLES) / SAMPLES)
    inflow = sampled_in_time(fluid.given_inflow, stepper.time, times)
    if not inflow.mean() > 1e-6 * np.abs(inflow).max():
        raise ValueError(f"Tuning needs a FlowRate or Velocity with a positive mean, but it is {inflow.mean():.3g}.")
    return LumpedVessel(inflow, period, stepper.compliance, shares, proximal_share)


def _last_period(stepper: TimeStepper, at: Where | Section, tolerance: float) -> tuple[State, np.ndarray, np.ndarray]:
    """The periodic state, the times of its period's steps from the start of the run, and the pressures then."""
    start, rows = float(stepper.time), []
    try:
        state = stepper.run_until_periodic(
            tolerance,
            MOST_PERIODS,
            callback=lambda state: rows.append((state.time, state.mean_pressure(at))),
            flow_only=True,
        )
    finally:
        # The user's steppers may all share one time.
        stepper.time.assign(start)
    assert stepper.memory.cycles is not None
    times, pressures = np.array(rows).T
    is_last = times > times[-1] - (1 - 1e-6) * stepper.memory.cycles.numbers["period"]
    return state, times[is_last] - start, pressures[is_last]
