"""What a run hands to its report."""

from dataclasses import dataclass, field

from ...solvers.state import State


@dataclass
class Outcome:
    """How a run ended.

    Attributes:
        states: Those of the last three steps, or as many as this start has taken.
        shown: The one for the pictures.
        changes: By how much the flow changed over each whole period, as a share of its peak.
        failure: What stopped the run early.
    """

    states: list[State]
    shown: State
    changes: list[float] = field(default_factory=list)
    failure: Exception | None = None


def when(time: float | None) -> str:
    return "" if time is None else f" at {time:.4g} s"
