"""Tables of Fourier coefficients: SimVascular's, which have a header, and VaSP's, which have two columns."""

import math
import re
from dataclasses import dataclass

import numpy as np

from .tables import GROUPED, NUMBER, Row, number_of, numbers_in, pairs_in, rows_in, table_in

PERIOD = re.compile(
    rf"\bperiod[ _(\[]*(?P<before>m?s\b)?[ \t)\]=:]*(?P<value>{NUMBER.pattern})[ \t]*(?P<after>[a-zµ]*)(?![\w=])", re.I
)
"""As in "period_ms = 951" and "Period = :0.951"."""
SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3}


@dataclass
class Series:
    """offset + slope τ + Re Σ cₖ exp(2πi k τ / period), where τ is the time since the start."""

    coefficients: np.ndarray
    period: float
    start: float = 0.0
    offset: float = 0.0
    slope: float = 0.0

    def __call__(self, time: float | np.ndarray) -> np.ndarray:
        turn = np.exp(2j * np.pi * (time - self.start) / self.period)
        return np.asarray(
            self.offset + self.slope * (time - self.start) + np.polyval(self.coefficients[::-1], turn).real
        )

    @property
    def times(self) -> np.ndarray:
        """Enough over one period to show every harmonic."""
        return self.start + np.linspace(0, self.period, 8 * len(self.coefficients) + 1)


def series_in(text: str, period: float | None) -> Series | None:
    """None if the text is no Fourier table. A `period` says that it is one."""
    series = _with_header(text) or _in_two_columns(text, period)
    if series is not None and period is not None and not math.isclose(series.period, period):
        raise ValueError(f"its period is {series.period:g}, but period={period:g} was given.")
    return series


def _with_header(text: str) -> Series | None:
    """Four numbers, alone or in pairs, and then the count of the modes on a line of its own."""
    rows = rows_in(text)
    rows = rows[next((i for i, (_, words) in enumerate(rows) if all(map(NUMBER.fullmatch, words))), 0) :]
    sizes = [len(words) for _, words in rows[:5]]
    if (length := 3 if sizes[:3] == [2, 2, 1] else 5 if sizes == [1] * 5 else 0) == 0:
        return None
    (line, (count,)), modes = rows[length - 1], rows[length:]
    if not count.isdecimal() or not modes or len(modes[0][1]) == 1:
        return None
    if int(count) != len(modes):
        raise ValueError(f"line {line} counts {count} Fourier modes where {len(modes)} follow, or lacks a value.")
    header = [(line, word) for line, words in rows[: length - 1] for word in words]
    pairs: list[Row] = [(header[i][0], [header[i][1], header[i + 1][1]]) for i in (0, 2)]
    (start, period), (offset, slope), *coefficients = numbers_in(pairs + modes, text)
    if period <= 0:
        raise ValueError(f"line {header[1][0]} has the period {period:g}, which must be positive.")
    if coefficients[0][1]:
        raise ValueError(f"line {modes[0][0]} would be the mean of a Fourier series, but its second number is not 0.")
    return Series(np.array(coefficients) @ [1, 1j], period, start, offset, slope)


def _in_two_columns(text: str, period: float | None) -> Series | None:
    """The factors of the cosines and of the sines. The first row is the mean and a zero, where a table has a time."""
    rows = pairs_in(text)[1]
    if not rows or number_of(rows[0][1][1]):
        if period is None:
            return None
        raise ValueError("period= is for Fourier coefficients, whose first row is the mean and a 0.")
    mean, last, line = number_of(rows[0][1][0]), number_of(rows[-1][1][0]), rows[0][0]
    try:
        times = table_in(text)[0]
    except ValueError:
        times = np.zeros(0)
    # If the first row passes for a count of the others, it counts no Fourier modes, which is unlikely.
    is_table = len(times) == len(rows)
    if period is None:
        # Coefficients die away from their mean, whereas times rise from zero or later.
        if not abs(last) < abs(mean) or (is_table and mean > 0):
            return None
        period = _stated_period(text)
        if len(times) and (period is None or math.isclose(np.ptp(times), period, rel_tol=0.05)):
            return None
        if period is None:
            raise ValueError(
                f"the times must increase from line {line} on. If these are Fourier coefficients, give period=, or add "
                "a line such as '# period = 0.95'."
            )
        if is_table or math.isclose(mean - last, period, rel_tol=1e-6):
            raise ValueError(
                f"line {line} could start a table of times, or one of Fourier coefficients. Give period= for "
                "coefficients. For times, put them in rising order and remove the line that states a period."
            )
    elif is_table and mean >= 0:
        raise ValueError(f"from line {line} on it is a table of times, but period= is for Fourier coefficients.")
    return Series(numbers_in(rows, text) @ [1, -1j], period)


def _stated_period(text: str) -> float | None:
    period = None
    for line, words in enumerate(text.splitlines(), 1):
        if found := PERIOD.search(words[:1000]):
            unit, earlier = (found["before"] or found["after"]).lower(), period
            period = number_of(found["value"]) * SECONDS.get(unit, math.nan)
            is_grouped = "," in found["value"] and GROUPED.fullmatch(found["value"])
            if is_grouped or not 0 < period < math.inf or not math.isclose(period, earlier or period):
                raise ValueError(f"line {line} must state one positive period, in s or ms. Or else give period=.")
    return period
