"""What all the taped solves of one solver share: its data, its prestress, and the transposes of its equations."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
from pyadjoint import annotate_tape

from ...adjoint.block import Operation, OperationBlock
from ...adjoint.carriers import Sums, no_gradient
from ...adjoint.inputs import DataCarrier, Gathered, Inputs, Setting, Values
from ...adjoint.terms import inputs_in
from ...adjoint.works import Gradient, origin_of
from ...algebra.residual import Residual
from ...geometry.snapshots import SHAPERS, origins_of
from ...models.core.data import inputs_of
from ...models.core.model import Model
from ...models.core.residual import terms_of
from ...models.waveforms.waveform import Waveform
from ..prestress import Prestress, pore_fields
from .reverse import Reverse
from .starting import through_prestress

UNTAPED = "Solve it inside `with stop_annotating():` if no control affects it."


def refuse_on_tape(subject: str) -> None:
    if annotate_tape():
        raise no_gradient(subject, UNTAPED)


def require_covered(model: Model) -> None:
    if model.unilateral:
        raise no_gradient("contact", UNTAPED)
    if model.moving:
        raise no_gradient("a moving fluid domain", UNTAPED)


class Prestressed(Values):
    """The reference fields, and the flow that goes with them."""

    def __init__(self, prestress: Prestress, model: Model) -> None:
        assert model.preload is not None
        shares = [] if prestress._prestrain is None else [prestress._prestrain.shares]
        super().__init__(model.comm, [*model.preload.reference.values(), *shares])
        self._prestress, self.flow = prestress, prestress.flow

    @contextmanager
    def applied(self) -> Iterator[None]:
        live, self._prestress.flow = self._prestress.flow, self.flow
        try:
            with super().applied():
                yield
        finally:
            self._prestress.flow = live


class PrestressCarrier(DataCarrier):
    """Args: `numbers` are those of the data that the prestress depends on."""

    def __init__(self, values: Prestressed, data: Gathered, numbers: list[int]) -> None:
        super().__init__(values)
        self.data, self._references, self._causes = data, values.items, {id(data.items[i]) for i in numbers}

    def wanted(self, markings: bool) -> list[Any]:
        return [*self._references] * any(id(item) in self._causes for item in self.data.wanted(markings))

    def takes(self, key: Any) -> bool:
        return isinstance(key, tuple) or any(key is item for item in self._references)


class FindPrestress(Operation):
    def __init__(self, recorder: "Recorder") -> None:
        self._prestress, self._reverse, self._model = recorder.prestress, recorder.reverse, recorder.model

    def run(self) -> Prestressed:
        assert self._model.preload is not None
        live = Prestressed(self._prestress, self._model)
        try:
            self._prestress._find(self._model.preload)
            return Prestressed(self._prestress, self._model)
        finally:
            live.write()
            self._prestress.flow = live.flow

    def pull(self, gradient: Gradient, adjoint: Sums, result: Prestressed) -> list[Sums]:
        assert self._model.preload is not None
        pulls = {name: adjoint[item] for name, item in self._model.preload.reference.items() if item in adjoint}
        with result.applied():
            self._reverse.residual.refresh()
            through_prestress(self._reverse, gradient, self._prestress, pulls, adjoint.part("prestressed"))
        return []


class Moment(Setting):
    """The data at one time, with the residual up to date."""

    def __init__(self, recorder: "Recorder", time: float | None, *carriers: DataCarrier) -> None:
        super().__init__(*carriers)
        self._borrowed = recorder.borrowed
        self._residual, self._clock, self._borrowers, self.time = (
            recorder.residual,
            recorder.clock,
            recorder.borrowers,
            time,
        )

    @contextmanager
    def applied(self, values: Sequence[Values]) -> Iterator[None]:
        clock, now = self._clock, None if self._clock is None else float(self._clock)
        try:
            if clock is not None:
                clock.assign(self.time)
                for waveform in self._borrowers:
                    waveform.time = clock
            with super().applied(values):
                for trace in (trace for datum in self._borrowed for trace in datum.traces):
                    trace.refresh()
                self._residual.refresh()
                yield
        finally:
            if clock is not None:
                clock.assign(now)


class Recorder:
    """Args: `others` are further data, and `solutes` is the transpose of any transport."""

    def __init__(
        self,
        residual: Residual,
        prestress: Prestress,
        clocks: Sequence[fd.Constant] = (),
        others: Iterable[Any] = (),
        solutes: Any = None,
    ) -> None:
        self.residual, self.prestress, self.model = residual, prestress, (model := residual.model)
        require_covered(model)
        self.clock, self.reverse = next(iter(clocks), None), Reverse(residual)
        # A solute on a frozen flow reads that flow's fields, and its wall's thickness.
        self._frozen: dict[str, Any] = {} if solutes is None else solutes.frozen
        written = [] if solutes is None else solutes.written
        self.borrowed = [] if model.frozen_flow is None else model.frozen_flow.model.data
        found = inputs_of(
            [*(datum.expression for datum in model.data + self.borrowed), *others, *self._frozen.values()]
        )
        found += [item for term in terms_of(model) for item in inputs_in(term)]
        waveforms = [item for item in found if isinstance(item, Waveform)]
        self.borrowers = [waveform for waveform in waveforms if waveform.borrows_time]
        times = [waveform.time for waveform in waveforms if not waveform.borrows_time]
        own = [*written, *clocks, *waveforms, *(function for pair in model.iterates.values() for function in pair)]
        own += model.preload.reference.values() if model.preload else []
        items = {id(item): item for item in map(origin_of, found + times) if not any(item is other for other in own)}
        meshes = [mesh for part in model.walk() for mesh in (part.mesh, *(each.mesh for each in part.snapshots))]
        meshes += [origin.mesh for mesh in meshes for origin in origins_of(mesh)]
        data = [item for item in items.values() if not any(item.dat is mesh.coordinates.dat for mesh in meshes)]
        shapes = {id(item): item for mesh in meshes for item in (mesh, *vars(mesh).get(SHAPERS, ()))}
        fixed = {id(item): item for item in (*clocks, *times)}
        self.inputs = Inputs(model.comm, data, [*shapes.values()], [*fixed.values()])
        self._prestressed: tuple[PrestressCarrier, Prestressed] | None = None

    @cached_property
    def _prestress_watches(self) -> list[int]:
        return self.inputs.numbers_of(self.prestress.inputs)

    def moment(self, time: float | None = None) -> Moment:
        """Put the present data on the tape, unless they are there."""
        for name in self._frozen:
            self.model.frozen_flow[name]  # Reading a field puts it on the tape.
        data = self.inputs.taped()
        if self.model.preload is None:
            return Moment(self, time, data)
        carrier, values = self._prestressed or (None, None)
        is_same = carrier is not None and carrier.is_on_tape and carrier.data.agrees_with(data, self._prestress_watches)
        if not is_same or values is None or values.flow is not self.prestress.flow:
            pores = pore_fields(self.model)
            seeping = [item for term in terms_of(self.model) if term.row in pores for item in inputs_in(term)]
            values = Prestressed(self.prestress, self.model)
            carrier = PrestressCarrier(values, data, self._prestress_watches + self.inputs.numbers_of(seeping))
            OperationBlock(FindPrestress(self), Moment(self, time, data), []).gives_carrier(carrier, values)
            self._prestressed = carrier, values
        assert carrier is not None
        return Moment(self, time, data, carrier)
