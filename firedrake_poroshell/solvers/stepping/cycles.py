"""What a stepper keeps about the periods of its load: averages of the wall shear stress, and how the state repeats."""

import math
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from ...algebra.blocks import Vector, norm, only, weighted_sum
from ...algebra.residual import Residual
from ...models.core.data import Watch
from ...models.core.descriptions import PRESSURE, FluidBlocks, InterfaceBlocks
from ...models.core.residual import Label
from ...warning_classes import FileWarning, warn
from ..prestress import pore_fields
from ..state import SHEAR, State

AVERAGES = ("tawss", "osi", "rrt")
ENERGIES = ("energy", "strain_energy")
SEEPAGE = "wetted seepage"
SUMS = ("values", "forces", "amounts", "advected")
"""What the mean state is made from."""
SLACK = 1e-7
"""The share of a period by which a sum of steps may miss its end."""


@dataclass(frozen=True)
class CycleRecord:
    """All of it, in the form in which a checkpoint stores it. Values at the fluid's vertices pass as its pressure.

    Attributes:
        numbers: The "period", the "start" of the present one, the "time" reached, and each watched field's "peaks" and
            the integrals of the "energies" in this period. For each finished one, the flow's "changes" over it, and
            those "by_field". For the last one, its "last_peaks" and "mean_energies", and a digest of its "data".
        vectors: The "mark" is the state at the start of the period, and the "drift" its change over the last. The
            others are the integrals so far of each component of the shear stress, of its size, and of the `SUMS`, and
            the last period's averages.
    """

    numbers: dict[str, Any]
    vectors: dict[str, Vector]


class Cycles:
    """Attributes: `flow` names the fields that must repeat: the velocities, the pressures and the displacement."""

    def __init__(self, residual: Residual, clock: fd.Constant, period: float, data: Watch) -> None:
        if not 0 < float(period) < math.inf:
            raise ValueError(f"period must be positive and finite, but is {period}.")
        self._residual, self._comm, self._period = residual, residual.model.comm, float(period)
        self.data, self._pores = data, pore_fields(residual.model)
        fluids = residual.model.all_blocks_of(FluidBlocks)
        self.flow = [*residual.velocities, *(fluid.pressure for fluid in fluids), *residual.model.displacements[:1]]
        self._mean: State | None = None
        self.begin(float(clock))

    def begin(self, start: float) -> None:
        numbers = {"period": self._period, "start": start, "time": start, "peaks": {}, "changes": []}
        self.record = CycleRecord(numbers, {})

    def restore(self, record: CycleRecord | None, time: float) -> None:
        self._mean = None
        if record is not None and math.isclose(record.numbers["period"], self._period, rel_tol=SLACK):
            self.record = record
            return
        self.begin(time)
        message = f"The saved run had another period, or none. Periods now count from {time:.6g}."
        warn(message, FileWarning)

    def add(self, state: State, *summed: Vector) -> None:
        """Count the step that led to a state, and give the state the last whole period's averages."""
        assert state.time is not None
        values, summed = summed[0], (*summed, state.advected)
        watched = only(values, [*self.flow, *summed[2], *self._pores]) | self.seepage(values)
        if "mark" not in self.record.vectors:
            self.record = replace(self.record, vectors={"mark": values})
        while state.time > self.record.numbers["time"] + SLACK * self._period:
            end = self.record.numbers["start"] + self._period
            self._add_to_sums(state, summed, min(state.time, end))
            self._integrate(state, watched, min(state.time, end))
            if state.time >= end - SLACK * self._period:
                self._close(values, [*self.flow, *summed[2]], end)
        state.has_period, averages = True, self._averages()
        state.add_on_walls(averages)
        if "mean_values" in self.record.vectors:
            if self._mean is None:
                values, forces, amounts, advected = (self.record.vectors.get(f"mean_{name}", {}) for name in SUMS)
                self._mean = State(self._residual, values, forces, 0, content=amounts)
                self._mean.take_as_mean(self.record.numbers.get("mean_energies", {}), advected)
                self._mean.add_on_walls(averages)
            state.add_period_mean(self._mean)

    def _averages(self) -> dict[str, np.ndarray]:
        """The residence time follows from the others, so checkpoints need not hold it."""
        if "tawss" not in self.record.vectors:
            return {}
        tawss, osi = (self.record.vectors[name][PRESSURE] for name in ("tawss", "osi"))
        with np.errstate(divide="ignore"):
            return {"tawss": tawss, "osi": osi, "rrt": 1 / ((1 - 2 * osi) * tawss)}

    def seepage(self, values: Vector) -> Vector:
        """That through each facet of a wetted porous wall."""
        wetted = [face.multiplier for face in self._residual.model.all_blocks_of(InterfaceBlocks)]
        flows = self._residual.matrix(Label.DISSIPATIVE).times(only(values, self._pores), wetted)
        return {SEEPAGE: np.concatenate([*flows.values()])} if flows else {}

    def _add_to_sums(self, state: State, summed: tuple[Vector, ...], until: float) -> None:
        numbers, vectors = self.record.numbers, dict(self.record.vectors)
        # A run that was saved without them takes them up with its next period.
        if "values" in vectors or numbers["time"] == numbers["start"]:
            share = (until - numbers["time"]) / self._period
            for name, vector in zip(SUMS, summed, strict=True):
                vectors[name] = weighted_sum((1, vectors.get(name, {})), (share, vector))
            energies = {
                name: numbers.get("energies", {}).get(name, 0) + share * getattr(state, name) for name in ENERGIES
            }
            self.amend({"energies": energies}, vectors)

    def _integrate(self, state: State, watched: Vector, until: float) -> None:
        """Each step counts with its last value. Over a whole period, that is the trapezoidal rule."""
        numbers, vectors = self.record.numbers, dict(self.record.vectors)
        if SHEAR in state and self._residual.velocities:
            shear = state.vertex_shear
            for name, values in zip(("size", *"xyz"), (np.linalg.norm(shear, axis=1), *shear.T), strict=False):
                so_far = vectors[name][PRESSURE] if name in vectors else 0
                vectors[name] = {PRESSURE: so_far + (until - numbers["time"]) * values}
        peaks = {name: max(norm(self._comm, values), numbers["peaks"].get(name, 0)) for name, values in watched.items()}
        self.record = CycleRecord(numbers | {"time": until, "peaks": peaks}, vectors)

    def _close(self, values: Vector, watched: list[str], end: float) -> None:
        numbers, sums, self._mean = self.record.numbers, self.record.vectors, None
        drift = {name: values[name] - before for name, before in sums["mark"].items()}
        by_field = {
            name: norm(self._comm, v) / (numbers["peaks"][name] or 1) for name, v in only(drift, watched).items()
        }
        vectors = {"mark": values} | (
            {"drift": only(drift, [*self._pores, *self._residual.model.displacements])} if self._pores else {}
        )
        vectors |= {f"mean_{name}": sums[name] for name in SUMS if name in sums}
        if "size" in sums:
            size = sums["size"][PRESSURE]
            net = np.linalg.norm([sums[axis][PRESSURE] for axis in "xyz" if axis in sums], axis=0)
            osi = np.where(size > 0, 1 - np.minimum(net / np.where(size > 0, size, 1), 1), 0) / 2
            vectors |= {"tawss": {PRESSURE: size / self._period}, "osi": {PRESSURE: osi}}
        closed = {
            "changes": [*numbers["changes"], max((by_field[name] for name in self.flow), default=0.0)],
            "by_field": [*numbers.get("by_field", []), by_field],
            "last_peaks": numbers["peaks"],
            "mean_energies": numbers.get("energies", {}),
            "data": self.data.digest(),
        }
        self.record = CycleRecord(numbers | closed | {"start": end, "time": end, "peaks": {}, "energies": {}}, vectors)

    def amend(self, numbers: dict[str, Any], vectors: dict[str, Vector]) -> None:
        self.record = CycleRecord(self.record.numbers | numbers, self.record.vectors | vectors)
