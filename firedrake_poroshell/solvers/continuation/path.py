"""What following a path returns."""

from dataclasses import dataclass, field

import numpy as np

from ..state import State


@dataclass
class LoadPath:
    """Equilibria in the order of their path, from the unloaded shell on.

    Attributes:
        states: Each has its `load_factor`.
        is_stable: For each state.
        limit_points: The numbers of the states at which the factor turns back.
        bifurcations: Those of the states at which another branch takes the stability of this one.
    """

    states: list[State] = field(default_factory=list)
    is_stable: list[bool] = field(default_factory=list)
    limit_points: list[int] = field(default_factory=list)
    bifurcations: list[int] = field(default_factory=list)

    @property
    def factors(self) -> np.ndarray:
        return np.array([state.load_factor for state in self.states])
