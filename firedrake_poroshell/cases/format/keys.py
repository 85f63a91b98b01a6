"""A number in a case, by its dotted key, and the bounds within which a fit may change it."""

import re
from typing import Any

from .schema import Description, Fitted
from .tables import Fault, Key, Table, at, dotted, nearest
from .units import Dimension, Quantity

SETTINGS = ("mesh", "time", "solver", "output", "fit", "version", "title")
"""These say how a case is solved, and not what it is."""


def key_of(text: str) -> Key:
    if not re.fullmatch(r"[a-z_]\w*(\.[a-z_]\w*|\[\d{1,4}\])*", text, re.ASCII):
        raise ValueError(f'"{text[:60]}" is not a key, as "wall.material.young" or "fluid.outlets[0].resistance" is.')
    return tuple(int(part) if part.isdecimal() else part for part in re.findall(r"\w+", text))


def number_at(case: Description, key: Key) -> Quantity | float:
    """Raises a ValueError unless the case has one number there."""
    if key[0] in SETTINGS and key != ("time", "initial_pressure"):
        raise ValueError(f"{dotted(key)} is a setting, and no property of the fluid or the wall.")
    value: Any = case
    for depth, part in enumerate(key):
        if isinstance(value, list) and not (isinstance(part, int) and part < len(value)):
            raise ValueError(f"{dotted(key[:depth])} is a list of {len(value)}. Choose one, from [0] on.")
        if not isinstance(value, list) and part not in (
            names := type(value).model_fields if isinstance(value, Table) else ()
        ):
            raise ValueError(
                f"There is no {dotted(key[: depth + 1])}. {nearest(str(part), names) if names else ''}".strip()
            )
        if (value := value[int(part)] if isinstance(value, list) else getattr(value, str(part))) is None:
            raise ValueError(f"The case does not give {dotted(key[: depth + 1])}, so there is no value to start from.")
    if not isinstance(value, Quantity | float):
        inner = f" Choose one of its {'entries' if isinstance(value, list) else 'keys'}." * isinstance(
            value, list | Table
        )
        raise ValueError(f"{dotted(key)} is not one number.{inner}")
    return value


def in_units_of(like: Quantity | float, name: str, given: object) -> float:
    """A number or a quantity that must have the dimension of another, in that one's unit."""
    if isinstance(like, Quantity):
        return Dimension(name, str(like)).quantity(given).to(like.unit)
    if isinstance(given, str):
        raise ValueError(f'{name} has no unit, so give a plain number, not "{given[:40]}".')
    return float(given)  # type: ignore[arg-type]


def range_of(case: Description, fitted: Fitted) -> tuple[Key, str, float, float, float]:
    """The key, and the unit of the lower bound, of the present value and of the upper bound."""
    with at("key"):
        value = number_at(case, key := key_of(fitted.key))
    bounds = []
    for name in ("lower", "upper"):
        with at(name):
            bounds.append(in_units_of(value, fitted.key, getattr(fitted, name)))
    number, unit = (value.number, value.unit) if isinstance(value, Quantity) else (value, "")
    if not bounds[0] < bounds[1]:
        raise Fault(("upper",), "It must be above the lower bound.")
    margin = 1e-5 * abs(number)
    if not bounds[0] - margin <= number <= bounds[1] + margin:
        raise Fault(
            ("lower" if number < bounds[0] else "upper",),
            f"The fit starts from the case's {value}, which is beyond it.",
        )
    return key, unit, bounds[0], min(max(number, bounds[0]), bounds[1]), bounds[1]
