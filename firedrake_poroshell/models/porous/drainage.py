"""Conditions on the pore fluid at a face or an edge."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from ...geometry.names import Where
from ..core.data import POSITIVE, Data, checked
from ..core.model import as_list


@dataclass
class Sealed:
    """No fluid passes."""


@dataclass
class Drained:
    """The pore `pressure` is given. This adds no mechanical load."""

    pressure: Data = 0.0


@dataclass
class Leaky:
    """The outward Darcy flux is `conductance` × (pore pressure − `pressure`). This adds no mechanical load.

    On a face that a fluid wets it is a membrane, and the fluid's pressure takes the place of `pressure`.
    The conductance is a speed per pressure. Unless it is positive, a ValueError is raised.
    """

    conductance: Data
    pressure: Data = 0.0

    def __post_init__(self) -> None:
        self.conductance = checked("conductance", self.conductance, POSITIVE)


@dataclass
class Flux:
    """The Darcy flux `outward`, a volume per area and time, is given."""

    outward: Data


Drainage: TypeAlias = Sealed | Drained | Leaky | Flux
DRAINAGE = (Sealed, Drained, Leaky, Flux)


def by_boundary(conditions: Drainage | Mapping[Where, Drainage] | None, owner: str) -> dict[Where, Drainage]:
    """The boundaries that are not sealed, from one condition for the whole boundary or a dict of them."""
    listed = dict(conditions) if isinstance(conditions, Mapping) else {"on_boundary": conditions or Sealed()}
    for condition in listed.values():
        as_list([condition], DRAINAGE, owner)
    return {where: condition for where, condition in listed.items() if not isinstance(condition, Sealed)}
