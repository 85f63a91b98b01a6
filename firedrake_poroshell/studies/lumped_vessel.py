"""A vessel and its Windkessels as a circuit, which each run of the full model corrects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

QUICKEST, USUAL, SLOWEST = 1e-3, 2.0, 10.0
"""Of R_d C, in periods. Beyond the usual one, the proximal resistances shrink too, or they would set the pulse."""


class Circuits(NamedTuple):
    """Each outlet's R_p, C and R_d."""

    proximal: np.ndarray
    capacitance: np.ndarray
    distal: np.ndarray


class LumpedVessel:
    """The wall is one capacitor, and each branch a resistance before its Windkessel. Pressures count from the distal.

    Args:
        inflow: At equal intervals over a period.
        shares: Those of the mean flow that the outlets should take.
    """

    def __init__(
        self, inflow: np.ndarray, period: float, compliance: float, shares: np.ndarray, proximal_share: float
    ) -> None:
        self._inflow, self._period, self._compliance = np.fft.rfft(inflow), period, compliance
        self._shares, self._proximal_share = shares, proximal_share
        self._grid = self._times = period * np.arange(len(inflow)) / len(inflow)
        self._flows, self._drops, self._defect = shares * inflow.mean(), np.zeros(len(shares)), np.zeros(len(inflow))

    def _circuits(self, mean: float, periods: float) -> Circuits:
        """For a mean pressure, and a time R_d C that all the outlets share."""
        totals = (mean - self._drops) / self._flows
        proximal = self._proximal_share * min(1, USUAL / periods) * totals
        return Circuits(proximal, periods * self._period / (totals - proximal), totals - proximal)

    def _pressures(self, circuits: Circuits) -> np.ndarray:
        rates = 2j * np.pi * np.arange(len(self._inflow))[:, None] / self._period
        proximal, capacitance, distal = circuits
        impedances = self._drops / self._flows + proximal + distal / (1 + rates * distal * capacitance)
        pressures = np.fft.irfft(self._inflow / (rates[:, 0] * self._compliance + (1 / impedances).sum(axis=1)))
        return np.asarray(np.interp(self._times, self._grid, pressures, period=self._period))

    def correct(
        self, circuits: Circuits, times: np.ndarray, pressures: np.ndarray, mean: float, flows: np.ndarray
    ) -> None:
        """Agree with a run: its pressures at some times, their mean, and each outlet's mean flow."""
        drops = mean - (circuits.proximal + circuits.distal) * flows
        self._inflow *= flows.sum() / self._flows.sum()
        self._times, self._flows, self._drops = times, flows, drops
        self._defect = pressures - self._pressures(circuits)
        # The drop that all the outlets have in common does not depend on how they share the flow.
        self._flows = self._shares * flows.sum()
        self._drops = drops.min() + (drops - drops.min()) * self._flows / flows

    def fit(self, systolic: float, diastolic: float) -> tuple[Circuits, float]:
        """Those that give the two pressures or else come nearest, and by how much they miss."""
        least = max(self._drops.max(), 0) + 1e-3 * diastolic

        def misses(mean: float, periods: float) -> np.ndarray:
            pressures = self._pressures(self._circuits(mean, periods)) + self._defect
            return np.array([pressures.max() - systolic, pressures.min() - diastolic])

        def mean_for(periods: float) -> float:
            return _root(lambda mean: misses(mean, periods).sum(), least, 2 * systolic)

        periods = _root(lambda periods: np.diff(misses(mean_for(periods), periods))[0], QUICKEST, SLOWEST)
        mean = mean_for(periods)
        return self._circuits(mean, periods), float(np.abs(misses(mean, periods)).max())


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    """Or the end that is nearest to one."""
    if rising(low) >= 0:
        return low
    return high if rising(high) <= 0 else float(brentq(rising, low, high, xtol=1e-9 * low, rtol=1e-9))
