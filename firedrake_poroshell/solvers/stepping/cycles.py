"""What a stepper keeps about the periods of its load: averages of the wall shear stress, and how the state repeats."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from firedrake.exceptions import ConvergenceError

from ...algebra.assembly import Assembly
from ...algebra.blocks import Vector, norm, only, weighted_sum
from ..state import SHEAR, State

AVERAGES = ("tawss", "osi")
WATCHED = ("velocity", "pressure", "displacement", "outer_velocity", "outer_pressure")
SUMS = ("values", "forces", "amounts")
"""What the mean state is made from."""
SLACK = 1e-7
"""The share of a period by which a sum of steps may miss its end."""


@dataclass(frozen=True)
class CycleRecord:
    """All of it, in the form in which a checkpoint stores it. Values at the fluid's vertices pass as its "pressure".

    Attributes:
        numbers: The "period", the "start" of the present one, the "time" reached, each watched field's "peaks" in this
            period, and for each finished one the "changes" over it.
        vectors: The "mark" is the state at the start of the period. The others are the integrals so far of each
            component of the shear stress, of its size, and of the `SUMS`, and the last period's averages.
    """

    numbers: dict[str, Any]
    vectors: dict[str, Vector]


class Cycles:
    def __init__(self, assembly: Assembly, start: float, period: float) -> None:
        if not 0 < float(period) < math.inf:
            raise ValueError(f"period must be positive and finite, but is {period}.")
        self._assembly, self._comm, self._period = assembly, assembly.model.comm, float(period)
        self._begin(start)

    def _begin(self, start: float) -> None:
        numbers = {"period": self._period, "start": start, "time": start, "peaks": {}, "changes": []}
        self.record = CycleRecord(numbers, {})

    def restore(self, record: CycleRecord | None, time: float) -> None:
        if record is not None and math.isclose(record.numbers["period"], self._period, rel_tol=SLACK):
            self.record = record
            return
        self._begin(time)
        warnings.warn(f"The saved run had another period, or none. Periods now count from {time:.6g}.", stacklevel=4)

    def add(self, state: State, *summed: Vector) -> None:
        """Count the step that led to a state, and give the state the last whole period's averages."""
        assert state.time is not None
        watched = only(summed[0], WATCHED) or summed[0]
        if "mark" not in self.record.vectors:
            self.record = replace(self.record, vectors={"mark": watched})
        while state.time > self.record.numbers["time"] + SLACK * self._period:
            end = self.record.numbers["start"] + self._period
            self._add_to_sums(summed, min(state.time, end))
            self._integrate(state, watched, min(state.time, end))
            if state.time >= end - SLACK * self._period:
                self._close(watched, end)
        state.add_on_walls({name: v["pressure"] for name, v in self.record.vectors.items() if name in AVERAGES})
        if "mean_values" in self.record.vectors:
            values, forces, amounts = (self.record.vectors.get(f"mean_{name}", {}) for name in SUMS)
            state.add_period_mean(partial(State, self._assembly, values, forces, 0, content=amounts))

    def _add_to_sums(self, summed: tuple[Vector, ...], until: float) -> None:
        numbers, vectors = self.record.numbers, dict(self.record.vectors)
        # A run that was saved without them takes them up with its next period.
        if "values" in vectors or numbers["time"] == numbers["start"]:
            share = (until - numbers["time"]) / self._period
            for name, vector in zip(SUMS, summed, strict=True):
                vectors[name] = weighted_sum((1, vectors.get(name, {})), (share, vector))
            self.record = replace(self.record, vectors=vectors)

    def _integrate(self, state: State, watched: Vector, until: float) -> None:
        """Each step counts with its last value. Over a whole period, that is the trapezoidal rule."""
        numbers, vectors = self.record.numbers, dict(self.record.vectors)
        if SHEAR in state and "velocity" in watched:
            shear = state.vertex_shear
            for name, values in zip(("size", *"xyz"), (np.linalg.norm(shear, axis=1), *shear.T), strict=False):
                so_far = vectors[name]["pressure"] if name in vectors else 0
                vectors[name] = {"pressure": so_far + (until - numbers["time"]) * values}
        peaks = {name: max(norm(self._comm, values), numbers["peaks"].get(name, 0)) for name, values in watched.items()}
        self.record = CycleRecord(numbers | {"time": until, "peaks": peaks}, vectors)

    def _close(self, watched: Vector, end: float) -> None:
        numbers, sums = self.record.numbers, self.record.vectors
        change = max(
            norm(self._comm, v - sums["mark"][name]) / (numbers["peaks"][name] or 1) for name, v in watched.items()
        )
        vectors = {"mark": watched} | {f"mean_{name}": sums[name] for name in SUMS if name in sums}
        if "size" in sums:
            size = sums["size"]["pressure"]
            net = np.linalg.norm([sums[axis]["pressure"] for axis in "xyz" if axis in sums], axis=0)
            osi = np.where(size > 0, 1 - np.minimum(net / np.where(size > 0, size, 1), 1), 0) / 2
            vectors |= {"tawss": {"pressure": size / self._period}, "osi": {"pressure": osi}}
        changes = [*numbers["changes"], change]
        self.record = CycleRecord(numbers | {"start": end, "time": end, "peaks": {}, "changes": changes}, vectors)

    @property
    def distance(self) -> float:
        """How far the last period was from the periodic state, if its changes go on shrinking as they have."""
        changes = self.record.numbers["changes"]
        if len(changes) < 2:
            return math.inf
        # Changes that do not shrink are a slow drift, or the unrest of a flow that is not laminar.
        ratio = min(changes[-1] / changes[-2], 0.9) if changes[-2] else 0.0
        return float(changes[-1] / (1 - ratio))

    def ends(self, tolerance: float, max_periods: int) -> Iterator[float]:
        if not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, but is {tolerance}.")
        while self.distance > tolerance or self.record.numbers["time"] > self.record.numbers["start"]:
            if len(changes := self.record.numbers["changes"]) >= max_periods:
                raise ConvergenceError(
                    f"The run is not periodic after {len(changes)} period(s), which changed the state by "
                    f"{', '.join(f'{change:.2g}' for change in changes[-3:])} of its peak in the end. "
                    "Check the period, or raise max_periods or the tolerance. The stepper can carry on."
                )
            yield self.record.numbers["start"] + self._period
