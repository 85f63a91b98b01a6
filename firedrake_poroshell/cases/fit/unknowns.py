"""The values that a fit changes, as numbers of one size for the optimiser."""

from collections.abc import Mapping
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..format.keys import number_at, range_of
from ..format.rules import verify
from ..format.schema import Description
from ..format.tables import Key, dotted, plain
from ..format.units import Quantity

Kind = TypeVar("Kind", bound=Description)


def with_numbers(case: Kind, numbers: Mapping[Key, float]) -> Kind:
    """A checked copy of a case, with other numbers in the same units at some keys."""
    tables = plain(case, Path.cwd())
    for key, number in numbers.items():
        old = number_at(case, key)
        new = str(Quantity(number, old.unit)) if isinstance(old, Quantity) else float(number)
        reduce(getitem, key[:-1], tables)[key[-1]] = new
    changed = type(case).model_validate(tables, context={"folder": Path.cwd()})
    verify(changed)
    return changed


class Unknowns:
    """Each is the logarithm of its value if its bounds are positive, and else a share of their range. All start at 1.

    Attributes:
        lower, first, upper: The values' bounds and starts, each in its own `units`.
    """

    def __init__(self, case: Description) -> None:
        assert case.fit is not None
        self.keys, self.units, *numbers = zip(*(range_of(case, fitted) for fitted in case.fit.values), strict=True)
        self.lower, self.first, self.upper = map(np.array, numbers)
        self.names, self.is_positive = [*map(dotted, self.keys)], self.lower > 0
        self.bounds = self._scaled(self.lower), self._scaled(self.upper)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        ratios = np.divide(values, self.first, out=np.ones_like(values), where=self.is_positive)
        return 1 + np.where(self.is_positive, np.log(ratios), (values - self.first) / (self.upper - self.lower))

    def values(self, scaled: np.ndarray) -> np.ndarray:
        """To nine digits, so that a resumed fit finds its earlier runs on any machine."""
        values = np.where(
            self.is_positive, self.first * np.exp(scaled - 1), self.first + (scaled - 1) * (self.upper - self.lower)
        )
        return np.array([float(f"{value:.9g}") for value in values.clip(self.lower, self.upper)])

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Those of the values in the scaled ones."""
        return np.where(self.is_positive, values, self.upper - self.lower)
