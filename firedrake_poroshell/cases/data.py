"""A case's quantities, waveforms and fields, as the data of a model."""

from copy import copy
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np
from scipy.interpolate import CubicSpline

from ..geometry.midsurface import Midsurface
from ..meshing.local_radius import local_radius
from ..models.fields.transfer import read_field
from ..models.waveforms.waveform import read_waveform
from .domain import share_of_radius
from .format.rules import within
from .format.schema import ByShear, Description, FieldFile, OfRadius, Pulse, Waveform
from .format.tables import at, listed
from .format.units import Quantity, Units

# A made-up carotid pulse, with its late peak and its notch: the mean speed in m/s, by the share of the beat.
CAROTID = {0: 0.13, 0.05: 0.15, 0.1: 0.38, 0.15: 0.56, 0.2: 0.47, 0.26: 0.33, 0.31: 0.29, 0.37: 0.17, 0.41: 0.15}
CAROTID |= {0.47: 0.22, 0.55: 0.2, 0.65: 0.16, 0.8: 0.14, 0.9: 0.13, 1: 0.13}
SAMPLES = 200


class Data:
    """Call it with what a key holds. Every file is read at once, so that a fault has its key.

    Attributes:
        period: The case's, in seconds, or None.
        shear: The wall shear stress, if any datum depends on it. A run fills it in.
    """

    def __init__(self, case: Description, surface: Midsurface | None) -> None:
        self.units, self.time, self._surface = Units(case.mesh.units), fd.Constant(0.0), surface
        self.period = self.units(case.time.period) if case.time and case.time.period else None
        self._ramp = self.units(case.time.ramp) if case.time and case.time.ramp else None
        self.shear: fd.Function | None = None
        self._made: dict[int, Any] = {}
        for key, value in within(case):
            for item in listed(value):
                if isinstance(item, Waveform | Pulse | FieldFile | OfRadius | ByShear) and key[0] != "mesh":
                    with at(*key):
                        self._made[id(item)] = self._make(item)

    def __call__(self, value: Any, default: Any = None) -> Any:
        if value is None:
            return default
        if isinstance(value, list):
            return tuple(map(self, value))
        return self.units(value) if isinstance(value, Quantity) else self._made[id(value)]

    def _make(self, value: Waveform | Pulse | FieldFile | OfRadius | ByShear) -> Any:
        if isinstance(value, Pulse):
            shares = np.linspace(0, 1, SAMPLES + 1)
            shape = CubicSpline(list(CAROTID), list(CAROTID.values()), bc_type="periodic")(shares)
            table: Any = (self.period or 0) * shares, shape / shape[1:].mean()
            return read_waveform(table, time=self.time, scale=self(value.mean))
        if isinstance(value, Waveform):
            return self._waveform(value)
        assert self._surface is not None
        if isinstance(value, ByShear):
            if self.shear is None:
                self.shear = fd.Function(fd.FunctionSpace(self._surface.mesh, "CG", 1))
            stresses, values = self(value.at_shear), self.units.one(value.units) * np.array(value.values)
            curve = fd.Constant(values[0])
            for (low, high), rise in zip(pairwise(stresses), np.diff(values), strict=True):
                share = (self.shear - fd.Constant(low)) / fd.Constant(high - low)
                curve = curve + fd.Constant(rise) * fd.min_value(fd.max_value(share, 0), 1)
            return curve
        if isinstance(value, FieldFile):
            return read_field(value.file, self._surface, value.array, self.units.one(value.units))
        length = local_radius(self._surface)
        length.dat.data[:] = share_of_radius(value, self.units, length.dat.data_ro)
        return length

    def _waveform(self, table: Waveform) -> Any:
        clock, second = fd.Constant(0.0), self.units.one(table.time_units)
        scale = table.scale * self.units.one(table.units)
        period = table.period.to(table.time_units) if table.period else None
        waveform: Any = read_waveform(table.file, time=self.time if second == 1 else clock, scale=scale, period=period)
        if second != 1:
            rows: Any = second * waveform.sample_times, _values(waveform, clock, waveform.sample_times)
            waveform = read_waveform(rows, time=self.time)
        if self.period and abs((count := self.period / waveform.period) / max(round(count), 1) - 1) > 1e-6:
            raise ValueError(f"The table repeats after {waveform.period:.9g} s, but time.period is {self.period:g} s.")
        return waveform

    def means(self, case: Description) -> "Data":
        """The same, with each waveform's mean in its place, and no ramp."""
        means, tables = copy(self), [value for _, value in within(case) if isinstance(value, Waveform | Pulse)]
        means._made, means._ramp = self._made | {id(table): float(self.samples(table).mean()) for table in tables}, None
        return means

    def ramped(self, inflow: Any) -> Any:
        if self._ramp is None:
            return inflow
        return fd.sin(fd.pi / 2 * fd.min_value(self.time / fd.Constant(self._ramp), 1)) ** 2 * _as_constant(inflow)

    def samples(self, value: Any) -> np.ndarray:
        """At equal intervals over the case's period, or else over the datum's own."""
        datum = _as_constant(self(value))
        period = self.period or getattr(datum, "period", 0.0)
        return _values(datum, self.time, np.arange(SAMPLES) * period / SAMPLES)


def _as_constant(datum: Any) -> Any:
    """A number in a formula would be compiled into its kernels."""
    return fd.Constant(datum) if isinstance(datum, float) else datum


def _values(datum: Any, clock: fd.Constant, times: np.ndarray) -> np.ndarray:
    now, values = float(clock), []
    for time in times:
        clock.assign(time)
        values.append(float(datum))
    clock.assign(now)
    return np.array(values)
