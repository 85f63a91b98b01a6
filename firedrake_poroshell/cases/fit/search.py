"""The least squares of a case's misfits, by SciPy's trust region method within bounds.

A case has few values and many measurements. So one run for each value gives all the slopes of Gauss and Newton's method
and of the uncertainties, where adjoints would take one for each measurement. That also serves what has no adjoint.
"""

import re
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ...warning_classes import ModelWarning, warn
from ..format.keys import in_units_of
from ..format.schema import Fit
from ..format.tables import Fault, at, nearest
from ..format.units import NUMBER, Quantity
from ..ranks import WORLD, say
from .measured import Measured, Series
from .predictions import Predictor
from .runs import Runs
from .uncertainty import Uncertainty, uncertainty_of
from .unknowns import Unknowns

DIFFERENCE = 0.02
"""In a scaled value. The error that an iterative solver leaves in a run must be small beside its effect."""
USUAL_ERROR = 0.02
"""The share of its size by which a column is weighted if it has no stated error."""
FAR = 5
"""A column whose size is off by this factor at the start may have the wrong unit."""


def size_of(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(values**2)))


def _stated_error(fit: Fit, series: Series) -> float:
    if (text := fit.errors.get(series.name)) is None:
        return np.nan
    with at("fit", "errors", series.name):
        share = re.fullmatch(rf"({NUMBER}) ?%", text.strip())
        error = (
            float(share[1]) / 100 * size_of(series.values)
            if share
            else in_units_of(Quantity(1, series.unit), series.name, text)
        )
        if not error > 0:
            raise ValueError("It must be positive.")
    return error


class Search:
    """Arrays are by cell of the table, without its gaps.

    Attributes:
        stated: Each column's error, or NaN.
        history: The runs so far, the misfit and the values, whenever the optimiser has taken a step.
    """

    def __init__(self, fit: Fit, unknowns: Unknowns, measured: Measured, predict: Predictor, runs: Runs) -> None:
        self._fit, self._unknowns, self._measured, self._predict, self._runs = fit, unknowns, measured, predict, runs
        for name in fit.errors.keys() - (names := [series.name for series in measured.series]):
            raise Fault(("fit", "errors", name), f"The measured table has no such column. {nearest(name, names)}")
        self.stated = np.array([_stated_error(fit, series) for series in measured.series])
        self.sizes = np.array([size_of(series.values) for series in measured.series])
        for name in (
            name for name, size, error in zip(names, self.sizes, self.stated, strict=True) if not (size or error > 0)
        ):
            raise Fault(("fit", "errors"), f'"{name}" is zero throughout, so it needs an error, by which to weigh it.')
        self._is_there = ~np.isnan(measured.table)
        self._columns = np.nonzero(self._is_there)[1]
        self._weights = 1 / np.where(np.isnan(self.stated), USUAL_ERROR * self.sizes, self.stated)[self._columns]
        self.history: list[tuple[int, float, np.ndarray]] = []
        self._seen: set[bytes] = set()

    def run_at(self, scaled: np.ndarray) -> dict[str, Any]:
        values = WORLD.bcast(self._unknowns.values(scaled))

        def solve() -> tuple[np.ndarray, float]:
            return self._predict(dict(zip(self._unknowns.keys, values.tolist(), strict=True))), self._predict.drift

        run, seconds = self._runs.at(values, solve)
        self._seen.add(values.tobytes())
        if seconds is not None:
            outcome = (
                f"failed, so the fit steps back. {run['error']}" if run["error"] else f"misfit {self.misfit(run):.3%}"
            )
            say(f"  Run {len(self._seen)}, {seconds:.1f} s: {outcome}")
        return run

    def misfits(self, run: dict[str, Any]) -> np.ndarray:
        """In the measured table's units."""
        return np.asarray((np.array(run["table"] or np.nan, float) - self._measured.table)[self._is_there])

    def misfit(self, run: dict[str, Any]) -> float:
        """The root mean square, as a share of the weighted measurements' own."""
        return size_of(self._weights * self.misfits(run)) / (
            size_of(self._weights * self._measured.table[self._is_there]) or 1
        )

    def _slopes(self, scaled: np.ndarray, is_central: bool) -> np.ndarray:
        (lower, upper), here, columns = self._unknowns.bounds, self.misfits(self.run_at(scaled)), []
        for number, unit in enumerate(np.eye(len(scaled))):
            length, slopes = min(DIFFERENCE, (upper - lower)[number] / 2), list[np.ndarray]()
            for step in (step for step in (length, -length) if lower[number] <= scaled[number] + step <= upper[number]):
                if (is_central or not slopes) and not (run := self.run_at(scaled + step * unit))["error"]:
                    slopes.append((self.misfits(run) - here) / step)
            if not slopes:
                raise ValueError(
                    f"The case does not run with a slightly other {self._unknowns.names[number]}. {run['error']}"
                )
            columns.append(np.mean(slopes, axis=0))
        return np.column_stack(columns)

    def _jacobian(self, scaled: np.ndarray) -> np.ndarray:
        """SciPy asks for it at each point that it accepts."""
        values, misfit = self._unknowns.values(scaled), self.misfit(self.run_at(scaled))
        self.history.append((len(self._seen), misfit, values))
        listed = zip(self._unknowns.names, values, self._unknowns.units, strict=True)
        say(
            f"Step {len(self.history) - 1}: misfit {misfit:.3%} with "
            + ", ".join(f"{n} = {v:.4g} {u}".strip() for n, v, u in listed)
        )
        return np.asarray(self._weights[:, None] * self._slopes(scaled, is_central=False))

    def check_start(self) -> None:
        run = self.run_at(np.ones(len(self._unknowns.keys)))
        for message in run["warnings"]:
            warn(message, ModelWarning)
        for series, size, own in zip(self._measured.series, self.sizes, np.transpose(run["table"]), strict=True):
            found = size_of(own[~np.isnan(series.values)])
            if size and not found / FAR < size < found * FAR:
                message = (
                    f'The measured "{series.name}" is about {size:.3g} {series.unit}, but the case as it is gives '
                    f"{found:.3g}. Check the unit in that heading."
                )
                warn(message, ModelWarning)

    def best(self) -> tuple[np.ndarray, bool]:
        """The scaled values, and whether they have settled."""
        found = least_squares(
            lambda scaled: self._weights * self.misfits(self.run_at(scaled)),
            np.ones(len(self._unknowns.keys)),
            self._jacobian,
            self._unknowns.bounds,
            ftol=self._fit.tolerance,
            xtol=self._fit.tolerance,
            gtol=1e-12,
            max_nfev=self._fit.max_steps + 1,
        )
        return found.x, found.status > 0

    def noise(self, scaled: np.ndarray) -> np.ndarray:
        """Each column's: that which its misfits show, or its stated error if that is more. NaN if neither is known."""
        misfits, spare = self.misfits(self.run_at(scaled)), len(self._columns) - len(scaled)
        shown = np.array([size_of(misfits[self._columns == column]) for column in range(len(self.sizes))])
        if spare <= 0:
            return np.where(np.isnan(self.stated), np.nan, np.fmax(shown, self.stated))
        # A few cells can be met by chance, so a short column leans on the others.
        counts, usual = (
            np.bincount(self._columns),
            np.where(np.isnan(self.stated), USUAL_ERROR * self.sizes, self.stated),
        )
        pooled = usual * size_of(self._weights * misfits)
        shown = np.sqrt((counts * shown**2 + len(scaled) * pooled**2) / (counts + len(scaled)) * len(misfits) / spare)
        return np.asarray(np.fmax(shown, self.stated))

    def uncertainty(self, scaled: np.ndarray) -> Uncertainty:
        slopes, noise = self._slopes(scaled, is_central=True), self.noise(scaled)
        return uncertainty_of(slopes, self._weights, noise[self._columns], self.sizes[self._columns])

    @property
    def count(self) -> int:
        """Of the runs."""
        return len(self._seen)
