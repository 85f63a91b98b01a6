"""Makes sure that data in time follow the time of the solver that uses them."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np

from ..models.core.data import inputs_of, sampled_in_time
from ..models.core.model import Model
from ..models.waveforms.waveform import Waveform

SKIPPED = 0.25
"""The share of a table's swing that lines between the steps may miss, in the mean."""


def _waveforms(model: Model) -> Iterator[tuple[str, Waveform]]:
    for parameter in model.data:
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


def _tables(model: Model) -> Iterator[tuple[str, Waveform, np.ndarray]]:
    return ((name, item, item.sample_times) for name, item in _waveforms(model) if item.sample_times is not None)


def check_period(model: Model, period: float) -> list[str]:
    repeats = {name: (np.ptp(times), period / np.ptp(times)) for name, _, times in _tables(model)}
    return [
        f"{name} follows a table that repeats every {length:g}, so it does not have the period {period:g}. The "
        "averages over that are not those of its cycle. Take period=waveform.period, and look at the table's units."
        for name, (length, count) in repeats.items()
        if abs(count - round(count)) > 1e-3 * count
    ]


def check_sampling(model: Model, step: float, period: float | None) -> list[str]:
    """Whether the steps skip much of what a table or a period holds."""
    found = []
    if period is not None and step > period / 6:
        found.append(f"A step of {step:g} cannot follow a load whose period is {period:g}. Take shorter steps.")
    for name, waveform, times in _tables(model):
        instants = np.linspace(times[0], times[-1], 257)
        ends = np.append(np.arange(times[0], times[-1], max(step, instants[1] - instants[0])), times[-1])
        true, seen = (sampled_in_time(waveform.__float__, waveform.time, at) for at in (instants, ends))
        if (
            np.abs(np.interp(instants, ends, seen) - true).mean()
            > SKIPPED * np.abs(true - true.mean()).mean() + 1e-9 * np.abs(true).max()
        ):
            found.append(f"{name} follows a table, much of which steps of {step:g} skip. Take shorter steps.")
    return found
