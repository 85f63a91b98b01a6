"""The table of steps, and what it says of a run. Only the first rank uses this."""

import csv
from pathlib import Path

import numpy as np

from ...output.job import TABLE
from ..columns import Column
from ..problem import Problem

MISS = 0.05
"""The share by which a tuned pressure or flow may be off without a warning."""


class Steps:
    """The table of steps, which has those of earlier starts too.

    Attributes:
        periods: The start and the end of each whole period.
        window: The last of them, or None.
    """

    def __init__(self, path: Path, period: float | None) -> None:
        with path.open(encoding="utf-8", newline="") as file:
            headings, *rows = csv.reader(file)
        self._columns = dict(zip(headings, np.array([[x or "nan" for x in row] for row in rows], float).T, strict=True))
        count = int(self["time"][-1] / period + 1e-6) if period else 0
        self.periods = [(k * (period or 0), (k + 1) * (period or 0)) for k in range(count)]
        self.window = self.periods[-1] if count else None

    def __getitem__(self, heading: str) -> np.ndarray:
        return np.asarray(self._columns[heading])

    def over(self, heading: str, window: tuple[float, float]) -> tuple[float, float, float]:
        """The least, the mean and the greatest."""
        times = self["time"]
        within = np.r_[window[0], times[(times > window[0]) & (times < window[1])], window[1]]
        values = np.interp(within, times, self[heading])
        return values.min(), (values[1:] + values[:-1]) @ np.diff(within) / (2 * np.ptp(within)), values.max()

    def typical(self, heading: str) -> float:
        """The mean over the last whole period, or else the last value."""
        return self.over(heading, self.window)[1] if self.window else float(self[heading][-1])


def doubts(problem: Problem, columns: list[Column], folder: Path) -> list[str]:
    """A warning if the last period missed the targets of the tuning."""
    fluid, steps = problem.case.fluid, Steps(folder / TABLE, problem.data.period)
    if not (fluid and fluid.tuning and steps.window and len(steps.periods) > 1):
        return []
    pressure = next(column for column in columns if column.group == "Pressure")
    least, _, greatest = steps.over(pressure.heading, steps.window)
    outflows = [column for column in columns if column.group == "Flow"][len(fluid.inlets) :][: len(fluid.outlets)]
    flows, shares = np.array([[steps.typical(c.heading) for c in outflows], [outlet.share for outlet in fluid.outlets]])
    targets = [
        fluid.tuning.systolic.to(pressure.unit),
        fluid.tuning.diastolic.to(pressure.unit),
        *shares / shares.sum(),
    ]
    reached = np.r_[greatest, least, flows / flows.sum()]
    if np.abs(reached / targets - 1).max() <= MISS:
        return []
    cure = 'Tune with method = "full".' if fluid.tuning.method == "circuit" else "Run more periods."
    return [
        f"The last period gave {greatest:.4g} / {least:.4g} {pressure.unit} and the shares "
        f"{reached[2:].round(3).tolist()}, which miss the targets of the tuning by over {MISS:.0%}. {cure}"
    ]
