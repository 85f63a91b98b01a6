"""A Constant whose value is a function of another, the time."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ...internals import SharedConstant
from ...warning_classes import ModelWarning, warn
from .fourier import series_in
from .tables import checked_table, read_text, table_in

JUMP_IN_RANGE, JUMP_IN_SIZE = 0.05, 0.01
"""A table is open if its ends differ by more than these shares of its range, and of its largest magnitude."""
Curve = tuple[np.ndarray, Callable[[Any], Any]]
"""Times that span one period, and the value at any time within it."""


class Waveform(SharedConstant):
    """It takes its value whenever that is read, so it is never a step behind.

    Attributes:
        borrows_time: Whether it is a plain function, which takes the `time` of each stepper that solves with it.
        sample_times: Those of one period's rows, if it has a table.
    """

    def __init__(
        self, function: Callable[[float], Any], time: fd.Constant | None, sample_times: np.ndarray | None
    ) -> None:
        self._function, self.sample_times, self.borrows_time = function, sample_times, time is None
        self.time = fd.Constant(0.0) if time is None else time
        super().__init__(function(float(self.time)))

    @property
    def period(self) -> float | None:
        """That of its table, if it has one."""
        return None if self.sample_times is None else float(np.ptp(self.sample_times))

    @property
    def dat(self) -> Any:
        self._dat.data = self._function(float(self.time))
        return self._dat

    @dat.setter
    def dat(self, value: Any) -> None:
        self._dat = value

    def assign(self, value: object) -> None:
        raise TypeError("A waveform follows its time, so it cannot be assigned. Multiply it by a Constant instead.")


def function_of_time(name: str, function: Callable[..., Any]) -> Waveform:
    """A plain function that a user gave as a datum."""
    try:
        return Waveform(lambda now: np.asarray(function(now), dtype=float), None, None)
    except (TypeError, IndexError) as error:
        raise TypeError(
            f"{name} must be a number, Constant, Function or UFL expression, but is {function!r}. A Python function "
            f"must take the time alone and return numbers ({error}). Write one of position in UFL."
        ) from None


def read_waveform(
    path: str | os.PathLike[str] | Sequence[Sequence[float]] | Callable[[float], Any],
    *,
    time: fd.Constant,
    scale: float = 1.0,
    period: float | None = None,
) -> Waveform:
    """A datum: a table's values times `scale`, at the value of `time`, repeated with the table's period.

    If a table's last value is far from its first, a warning comes when it is first repeated.

    Args:
        path: A text file with a column of times and one of values, or with Fourier coefficients as SimVascular or VaSP
            write them. Or the pair (times, values). Or a Python function of time, which is not repeated.
        time: The Constant that the `TimeStepper` is given too.
        period: That of a file with two columns of Fourier coefficients. The default is the one that it states.

    Raises:
        ValueError: If the table is out of order, or could be read in two ways. The message names the line.
    """
    if not isinstance(time, fd.Constant) or time.ufl_shape:
        raise TypeError(f"time must be the scalar Constant that the TimeStepper updates, but is {time!r}.")
    if not np.isfinite(scale := float(scale)):
        raise ValueError(f"scale must be finite, but is {scale}.")
    is_file = isinstance(path, str | os.PathLike)
    if period is not None and not (is_file and 0 < period < np.inf):
        raise ValueError(f"period is for a file of Fourier coefficients, and must be positive, but is {period}.")
    if callable(path):
        return Waveform(lambda now: scale * np.asarray(path(now), dtype=float), time, None)
    times, curve = _from_file(Path(path), period) if isinstance(path, str | os.PathLike) else _from_arrays(path)
    values, length = curve(times), times[-1] - times[0]
    must_warn = abs(values[-1] - values[0]) > max(JUMP_IN_RANGE * np.ptp(values), JUMP_IN_SIZE * abs(values).max())

    def value(now: float) -> float:
        nonlocal must_warn
        # A period ends on the table's last value, even if a sum of steps has passed that time by rounding.
        turns = np.ceil((now - times[0]) / length - 1e-9) - 1
        if must_warn and turns >= 1:
            must_warn, name = False, f" {path}" if is_file else ""
            warn(
                f"The waveform{name} jumps from {values[-1]:g} to {values[0]:g} each time that it repeats, from "
                f"t = {times[-1]:g} on. With inertia, a jump in a flow gives a spike of pressure that grows as 1/dt. "
                "End the table on its first value, or carry it on to the end of the run.",
                ModelWarning,
            )
        return scale * float(curve(now if turns == -1 and now >= times[0] else now - turns * length))

    return Waveform(value, time, times)


def _joined(times: np.ndarray, values: np.ndarray) -> Curve:
    return times, partial(np.interp, xp=times, fp=values)


def _from_file(path: Path, period: float | None) -> Curve:
    try:
        series = series_in(text := read_text(path), period)
        return _joined(*table_in(text)) if series is None else (series.times, series)
    except ValueError as error:
        raise ValueError(f"Cannot read the waveform {path}: {error}") from None


def _from_arrays(columns: Sequence[Sequence[float]]) -> Curve:
    if len(columns) != 2 or any(np.shape(column) != (len(columns[0]),) for column in columns):
        raise ValueError("A waveform's arrays must be the pair (times, values), of one length.")
    try:
        places = [f"entry {i}" for i in range(len(columns[0]))]
        return _joined(*checked_table(np.array(columns, dtype=float).T, places))
    except ValueError as error:
        raise ValueError(f"These arrays are no waveform: {error}") from None
