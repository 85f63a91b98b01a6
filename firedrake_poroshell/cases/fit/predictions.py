"""What a case gives for each cell of a measured table."""

import math

import numpy as np

from ...solvers.state import State
from ..columns import columns_of
from ..format.schema import Description
from ..format.tables import Key
from ..format.units import Quantity
from ..problem import Problem
from ..solving import find_shear, solve_steady, step_of, stepper_of, tune
from .measured import Measured
from .unknowns import with_numbers


class Predictor:
    """Every run has the first one's mesh, step and length, or else its results would jump with the values.

    Attributes:
        periods: The number that a periodic run takes, of which the last is compared. It is 0 until it is known.
        drift: The share by which the last run's results changed over its last period.
    """

    def __init__(self, problem: Problem, measured: Measured, until: float | None) -> None:
        self._case, self._domain, self._measured = problem.case.model_copy(deep=True), problem.domain, measured
        self._period, self.periods, self.drift = None if until else problem.data.period, 0, 0.0
        if (time := self._case.time) is None:
            return
        time.step = time.step or Quantity(step_of(problem), "s")
        if until is not None:
            measured.require_times_within(until, "the run", "Delete those rows, or run for longer with --until.")
        else:
            advice = "Count the times from the start of one period, or give the run an end with --until."
            measured.require_times_within(self._period or 0, "the period", advice)

    def _problem(self, numbers: dict[Key, float]) -> Problem:
        case: Description = with_numbers(self._case, numbers)
        problem = Problem(case, self._domain.mesh, self._domain)
        if problem.data.shear is not None:
            find_shear(problem, problem.data.shear)
        if problem.tuned:
            tune(problem)
        return problem

    def count_periods(self) -> int:
        """One more than the case takes to repeat as it is, since other values may take longer."""
        if self._period is None or (time := self._case.time) is None:
            return 0
        state = stepper_of(self._problem({})).run_until_periodic(time.tolerance, time.max_periods, flow_only=True)
        return round((state.time or 0) / self._period) + 1

    def __call__(self, numbers: dict[Key, float]) -> np.ndarray:
        """The table, for some values of the case's keys."""
        measured, self.drift = self._measured, 0.0
        table = np.zeros(measured.table.shape)
        for conditions, rows in measured.experiments().items():
            table[rows] = self._run(
                self._problem(numbers | dict(zip(measured.conditions, conditions, strict=True))), rows
            )
        return table

    def _run(self, problem: Problem, rows: list[int]) -> np.ndarray:
        columns, measured = {column.name: column for column in columns_of(problem)}, self._measured
        units = [problem.units.one(series.unit) for series in measured.series]

        def results(state: State) -> np.ndarray:
            return np.array([columns[series.name].measure(state) for series in measured.series]) / units

        if measured.times is None:
            return results(solve_steady(problem)[0])
        stepper, period = stepper_of(problem), self._period or 0.0
        times, step = measured.times[rows] + max(self.periods - 1, 0) * period, float(stepper.dt)
        wanted, found = np.r_[times, times - period], dict[float, np.ndarray]()

        def take(state: State) -> None:
            if np.abs(wanted - (state.time or 0)).min() < 1.001 * step:
                found[state.time or 0] = results(state)

        take(stepper.state)
        # A shorter last step would cost a new factorisation.
        stepper.run(step * math.ceil(times.max() / step - 1e-6), callback=take)
        last, before = (
            np.column_stack([np.interp(at, [*found], own) for own in np.transpose([*found.values()])])
            for at in (times, times - period)
        )
        sizes = np.abs(last).max(axis=0)
        self.drift = max(self.drift, float((np.abs(last - before).max(axis=0) / np.where(sizes > 0, sizes, 1)).max()))
        return last
