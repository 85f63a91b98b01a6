"""The error of a result, from how it changes on finer meshes and with shorter steps."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ..warning_classes import ResolutionWarning, warn

SAFETY, WIDE_SAFETY = 1.25, 3.0
"""Roache's factors, for results that show the expected order and for those that fall short of it."""
SETTLED = 1e-9
"""Changes below this share of a result are rounding, or the solver's."""


@dataclass(frozen=True)
class Estimate:
    """One result of a study.

    Attributes:
        values: Its value in each run, from the coarsest.
        error: An estimated bound on the error of the last, in the same units. It is infinite if the changes grow.
        trend: "monotone", "settled" if it does not change, "oscillating" or "diverging".
        order: The observed order, if the trend is monotone.
        extrapolated: Richardson's limit with that order.
    """

    values: tuple[float, ...]
    error: float
    trend: str
    order: float | None = None
    extrapolated: float | None = None

    @property
    def value(self) -> float:
        """That of the finest run."""
        return self.values[-1]

    def __str__(self) -> str:
        detail = "" if self.order is None else f", order {self.order:.2f}, towards {self.extrapolated:.6g}"
        return f"{self.value:.6g} ± {self.error:.2g} ({self.trend}{detail})"


def estimate(values: tuple[float, ...], ratio: float, order: float) -> Estimate:
    """From the last three values."""
    before, last = map(float, np.diff(values[-3:]))
    spread, noise = float(np.ptp(values[-3:])), SETTLED * max(map(abs, values[-3:]))
    if spread <= noise:
        return Estimate(values, spread, "settled")
    if abs(last) >= abs(before):
        return Estimate(values, math.inf, "diverging")
    if before * last <= 0 or abs(last) <= noise:
        return Estimate(values, WIDE_SAFETY * spread, "settled" if abs(last) <= noise else "oscillating")
    observed = math.log(before / last) / math.log(ratio)
    # A change that has shrunk faster than the method allows may be small by chance.
    gain = ratio ** min(observed, order)
    error = (SAFETY if observed > 0.9 * order else WIDE_SAFETY) * abs(before) / gain / (gain - 1)
    return Estimate(values, error, "monotone", observed, values[-1] + last / (before / last - 1))


def convergence_study(
    run: Callable[..., Mapping[str, float]],
    size: float | None = None,
    dt: float | None = None,
    *,
    ratio: float = 2.0,
    levels: int = 3,
    order: float = 2.0,
) -> dict[str, Estimate]:
    """Run a case on finer meshes and with shorter steps, and estimate the error of each of its results.

    A result that oscillates or diverges gives a `ResolutionWarning`.

    Args:
        run: Takes the keywords `size` and `dt`, or the one that is given here, and returns a dict of numbers.
        size: The coarsest mesh's size, in any unit.
        dt: The longest step.
        ratio: Each run divides both by this. It must be at least 1.1.
        levels: The number of runs, at least 3. The last three give the estimate.
        order: The order that the method should have. The estimate trusts no higher one.

    Returns:
        For each name, its `value` in the finest run, the `error` of that, and its `values`, `trend`, observed `order`
        and `extrapolated` limit.

    Raises:
        ValueError: If an argument is out of its range, or the runs do not all give the same finite results.
    """
    coarsest = {name: float(value) for name, value in {"size": size, "dt": dt}.items() if value is not None}
    if not coarsest or not all(0 < value < math.inf for value in coarsest.values()):
        raise ValueError(f"Give a positive size, dt or both, but they are {size} and {dt}.")
    if not (1.1 <= ratio < math.inf and isinstance(levels, Integral) and levels >= 3 and 0 < order < math.inf):
        raise ValueError(
            f"It needs ratio ≥ 1.1, whole levels ≥ 3 and order > 0, but got {ratio}, {levels} and {order}."
        )
    runs: list[dict[str, float]] = []
    for level in range(levels):
        setting = {name: value / ratio**level for name, value in coarsest.items()}
        runs.append(_numbers(run(**setting), setting))
        if runs[-1].keys() != runs[0].keys():
            raise ValueError(f"run gave {list(runs[0])} at first, but {list(runs[-1])} for {setting}.")
    estimates = {name: estimate(tuple(results[name] for results in runs), ratio, order) for name in runs[0]}
    for name, found in estimates.items():
        values = ", ".join(f"{value:.6g}" for value in found.values)
        if found.trend in ("oscillating", "diverging"):
            message = f"{name} does not converge monotonically: {values}. Its error is in doubt, so refine further."
            warn(message, ResolutionWarning)
    return estimates


def _numbers(results: Mapping[str, float], setting: dict[str, float]) -> dict[str, float]:
    if not isinstance(results, Mapping) or not results:
        raise TypeError(f"run must return a dict of results by name, but returned {results!r}.")
    for name, value in results.items():
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not np.isfinite(value):
            raise ValueError(f"Each result must be one finite number, but {name!r} is {value!r} for {setting}.")
    return {name: float(value) for name, value in results.items()}
