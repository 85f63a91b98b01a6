"""How far a run is from its periodic state, and a short cut there for a wall that drains slowly."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from firedrake.exceptions import ConvergenceError

from ...algebra.blocks import Vector, norm, weighted_sum
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Residual
from ...models.core.descriptions import PoreBlocks
from ...warning_classes import SolverWarning, warn
from ..prestress import PREFIX, pore_fields, wall_problem
from ..subproblem import Subproblem
from .cycles import SEEPAGE, Cycles

PORES = "the pores"
UNREST, SLOWEST = 0.9, 0.999
"""The ratio taken for changes that do not shrink, as in a flow that is not laminar, and the largest believed."""
FAINT = 0.01
"""A mean seepage counts as at least this share of its peak."""


def remaining(changes: list[float], least_ratio: float) -> tuple[float, float]:
    """The sum of the last change and those to come, if they go on shrinking as they have, and their ratio."""
    ratio = changes[-1] / changes[-2] if changes[-2] else 0.0
    ratio = min(max(ratio if ratio < 1 else UNREST, least_ratio), SLOWEST)
    return changes[-1] / (1 - ratio), ratio


class SlowPores:
    """The pores are linear, so in a periodic state their mean is the steady seepage under the mean pressure.

    Adding what it lacks at the end of each period shrinks every mode of their error by at least 0.3.
    """

    def __init__(self, residual: Residual, cycles: Cycles) -> None:
        self._residual, self._cycles, self._fields = residual, cycles, pore_fields(residual.model)

    @cached_property
    def _steady(self) -> Subproblem:
        return wall_problem(self._residual, self._fields)

    def lag(self) -> tuple[Vector, float]:
        """What the last period's mean lacks, and the largest share that this is of its pressure or its seepage."""
        cycles, model = self._cycles, self._residual.model
        numbers, vectors, pores = cycles.record.numbers, cycles.record.vectors, model.blocks_of(PoreBlocks)
        if pores is None:
            return {}, 0.0
        if pores.pressure not in vectors.get("drift", {}) or "mean_values" not in vectors:
            return {}, math.inf
        uptake = weighted_sum((1 / numbers["period"], self._residual.uptake(vectors["mean_values"], vectors["drift"])))
        lag, size, peaks = (
            self._steady.solve([uptake], {}, is_checked=False),
            partial(norm, model.comm),
            numbers["last_peaks"],
        )
        share = size(lag[pores.pressure]) / (peaks[pores.pressure] or 1)
        if SEEPAGE in peaks:
            lacking, mean = (cycles.seepage(values)[SEEPAGE] for values in (lag, vectors["mean_values"]))
            share = max(share, size(lacking) / (max(size(mean + lacking), FAINT * peaks[SEEPAGE]) or 1))
        return lag, share

    @cached_property
    def _elastic(self) -> Subproblem:
        return Subproblem(self._residual, self._residual.model.displacements, SolverOptions(None, PREFIX))

    def with_swelling(self, lag: Vector) -> Vector:
        return lag if self._residual.model.unilateral else lag | self._elastic.response(lag)


def period_ends(
    residual: Residual,
    cycles: Cycles,
    relaxation_time: float,
    shift: Callable[[Vector], None],
    tolerance: float,
    max_periods: int,
    flow_only: bool,
) -> Iterator[float]:
    """The times to run to, until the run is periodic.

    Args:
        relaxation_time: That of the outlets, whose slow drift a quicker start would hide.
        shift: Adds to the unknowns of the levels that the stepper remembers.
    """
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, but is {tolerance}.")
    pores, period, data = SlowPores(residual, cycles), cycles.record.numbers["period"], cycles.data.digest()
    before = cycles.record.numbers.get("data", data)
    if len(before) != len(data) or not np.allclose(
        before, data, rtol=1e-9, atol=1e-12 * np.sqrt(np.repeat(data[1::2], 2))
    ):
        cycles.amend({"changes": [], "by_field": [], "data": data}, {})
    kept = math.exp(-period / relaxation_time) if relaxation_time else 0.0
    while True:
        numbers = cycles.record.numbers
        count, is_at_end = len(numbers["changes"]), numbers["time"] == numbers["start"]
        if is_at_end and count and numbers.get("shifted") != numbers["start"]:
            lag, share = ({}, 0.0) if flow_only else pores.lag()
            distances = _distances(numbers, cycles.flow, kept, flow_only) | {PORES: (share, 0.3)}
            if _has_ended(distances, cycles.flow, count, tolerance, max_periods):
                return
            if lag and share > tolerance and count < max_periods:
                shift(change := pores.with_swelling(lag))
                cycles.amend(
                    {"shifted": numbers["start"]},
                    {"mark": weighted_sum((1, cycles.record.vectors["mark"]), (1, change))},
                )
        if count >= max_periods:
            raise ConvergenceError(
                f"The run is not periodic after {count} period(s), which changed the state by "
                f"{', '.join(f'{change:.2g}' for change in numbers['changes'][-3:])} of its peak in the end. "
                "Check the period, or raise max_periods or the tolerance. The stepper can carry on."
            )
        yield numbers["start"] + period


def _distances(numbers: dict, flow: list[str], kept: float, flow_only: bool) -> dict[str, tuple[float, float]]:
    """For each field, its share still to go and the ratio by which that shrinks. A slow solute takes three periods."""
    history = numbers.get("by_field", [])
    if len(history) < 2:
        return {
            next(iter(flow), "the state"): remaining(numbers["changes"], kept)
            if len(numbers["changes"]) > 1
            else (math.inf, 0)
        }
    names = [name for name in history[-1] if name in history[-2] and (name in flow or not flow_only)]
    least = {name: kept if name in flow else SLOWEST * (len(history) < 3) for name in names}
    return {name: remaining([period[name] for period in history[-2:]], least[name]) for name in names}


def _has_ended(
    distances: dict[str, tuple[float, float]], flow: list[str], count: int, tolerance: float, max_periods: int
) -> bool:
    """A flow that repeats ends the run, with a warning, if its pores or solutes cannot follow in the periods left."""
    far = {name: item for name, item in distances.items() if item[0] > tolerance}
    if not far:
        return True
    needed = [math.log(share / tolerance) / -math.log(max(ratio, 1e-3)) for share, ratio in far.values()]
    is_hopeless = count >= max_periods or (count >= 4 and count + min(needed) > 2 * max_periods)
    if any(name in flow for name in far) or not is_hopeless:
        return False
    shares = ", ".join(f"{name} {min(share, 1):.0%}" for name, (share, _) in far.items())
    warn(
        f"After {count} periods the flow repeats, but these are still off their periodic state: {shares}. They need "
        f"about {max(needed):.0f} periods more. Raise max_periods, or solve a slow solute on the state's period_mean.",
        SolverWarning,
    )
    return True
