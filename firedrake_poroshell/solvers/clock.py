"""Makes sure that data in time follow the time of the solver that uses them."""

from collections.abc import Iterator

import firedrake as fd

from ..models.core.data import inputs_of
from ..models.core.model import Model
from ..models.waveforms.waveform import Waveform


def _waveforms(model: Model) -> Iterator[tuple[str, Waveform]]:
    for parameter in (parameter for part in model.walk() for parameter in part.parameters):
        yield from ((parameter.name, item) for item in inputs_of([parameter.expression]) if isinstance(item, Waveform))


def lend_clock(model: Model, time: fd.Constant) -> list[Waveform]:
    """Give a stepper's time to the model's plain functions of time, and return them."""
    for name, waveform in _waveforms(model):
        if waveform.borrows_time:
            waveform.time = time
        elif waveform.time is not time:
            raise ValueError(
                f"{name} follows a waveform whose time this stepper would never change. "
                "Give read_waveform and TimeStepper the same Constant as time."
            )
    return [waveform for _, waveform in _waveforms(model) if waveform.borrows_time]


def require_no_clock(model: Model) -> None:
    for name, waveform in _waveforms(model):
        if waveform.borrows_time:
            raise TypeError(
                f"{name} is a Python function, which only a TimeStepper can take, as a function of time. "
                "Give a number, or read_waveform(function, time=t)."
            )
