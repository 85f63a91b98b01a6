"""The sums over a period that `Cycles` keeps, on the tape."""

from typing import Any, NamedTuple

import numpy as np
from pyadjoint import stop_annotating

from ....adjoint.block import Operation, OperationBlock
from ....adjoint.carriers import Carrier, Sums
from ....adjoint.works import Gradient
from ....algebra.blocks import Vector, only, weighted_sum
from ....models.core.descriptions import PRESSURE
from ...state import SHEAR, State
from ...taping.readings import NET_SHEAR, SHEAR_SIZE, OfTraction, Size, Solution
from ...taping.taped_state import Link, Readings, TapedState
from ..cycles import SLACK, CycleRecord

PARTS = ("values", "reactions", "content")


class Periods(NamedTuple):
    """After one step: the sums of the present period, and the mean of the last, if these are on the tape."""

    sums: Link | None = None
    mean: TapedState | None = None


class AddShare(Operation):
    """Adds a share of a solution, and of its wall shear stress, to any sums."""

    def __init__(self, readings: Readings, share: float, has_shear: bool) -> None:
        self._share, self._carried = share, readings.residual.model.carried
        shear = readings.of("vertex shear", lambda: OfTraction(readings.residual, "")) if has_shear else None
        self._shears = {} if shear is None else {NET_SHEAR: shear, SHEAR_SIZE: Size(shear)}

    def _parts(self, solution: Solution, shear: np.ndarray | None) -> list[Vector]:
        shears = {} if shear is None else {NET_SHEAR: shear.ravel(), SHEAR_SIZE: np.linalg.norm(shear, axis=1)}
        return [solution.values, solution.reactions, only(solution.content, self._carried) | shears]

    def added(self, solution: Solution, shear: np.ndarray | None, *sums: Solution) -> Solution:
        values, reactions, content = (
            weighted_sum((self._share, own), *((1, getattr(each, part)) for each in sums))
            for part, own in zip(PARTS, self._parts(solution, shear), strict=True)
        )
        return Solution(values, reactions, content=content)

    def run(self, solution: Solution, *sums: Solution) -> Solution:
        return self.added(solution, self._shears[NET_SHEAR].run(solution) if self._shears else None, *sums)

    def pull(self, gradient: Gradient, adjoint: Sums, _: Solution, solution: Solution, *sums: Solution) -> list[Sums]:
        own = Sums({key: self._share * pull for key, pull in adjoint.items()})
        for name, reading in self._shears.items():
            if ("content", name) in own:
                own += reading.pull(gradient, own.pop(("content", name)), None, solution)[0]
        return [own, *(Sums(adjoint) for _ in sums)]


def _given_sums(record: CycleRecord) -> list[Carrier]:
    """Those of the steps that came before the tape."""
    vectors, period = record.vectors, record.numbers["period"]
    if "values" not in vectors:
        return []
    content = dict(vectors["amounts"])
    if "size" in vectors:
        net = np.column_stack([vectors[axis][PRESSURE] for axis in "xyz" if axis in vectors])
        content |= {SHEAR_SIZE: vectors["size"][PRESSURE] / period, NET_SHEAR: net.ravel() / period}
    return [Carrier(Solution(vectors["values"], vectors["forces"], content=content), is_given=True)]


def after_step(before: Periods, record: CycleRecord, state: State, link: Link) -> Periods:
    """Tape what `Cycles.add` has just done with a state and the `record` that it had."""
    numbers, period = record.numbers, record.numbers["period"]
    is_taped = before.sums is not None and before.sums.carrier.is_on_tape
    sums: list[Carrier] = [before.sums.carrier] if before.sums and is_taped else _given_sums(record)
    has_shear, result = SHEAR in state and bool(link.readings.residual.velocities), before
    time, end, now = numbers["time"], numbers["start"] + period, float(state.time or 0)
    while now > time + SLACK * period:
        operation = AddShare(link.readings, (min(now, end) - time) / period, has_shear)
        with stop_annotating():
            shear: Any = state.vertex_shear if has_shear else None
        carrier = Carrier(solution := operation.added(link.solution, shear, *(each.read() for each in sums)))
        OperationBlock(operation, link.setting, [link.carrier, *sums]).gives_carrier(carrier, solution)
        own, time = Link(link.readings, carrier, solution, link.setting), min(now, end)
        result, sums = Periods(own, result.mean), [carrier]
        if now >= end - SLACK * period:
            mean = None if state._mean is None else TapedState(state._mean, own, is_mean=True)
            result, sums, time, end = Periods(None, mean), [], end, end + period
    return result
