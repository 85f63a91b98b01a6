"""The classes of the package's warnings, by which a user can filter them or make them errors."""

import inspect
import warnings

INNER = __package__, "contextlib", "functools", "pyadjoint"
"""The package, and the modules whose decorators it uses."""


class PoroshellWarning(UserWarning):
    """Any of them."""


class ModelWarning(PoroshellWarning):
    """The model or its data look like a slip, or describe what the model leaves out."""


class LinearRangeWarning(ModelWarning):
    """The displacement or the load is too large for a linear wall."""


class ResolutionWarning(PoroshellWarning):
    """The mesh or the time step is too coarse for the result."""


class SchemeWarning(ResolutionWarning, RuntimeWarning):
    """The time scheme is inaccurate or unstable with this step."""


class SolverWarning(PoroshellWarning):
    """A solver ignored an option, or stopped short of its tolerance."""


class InnerSolverWarning(SolverWarning, RuntimeWarning):
    """A solver inside a preconditioner broke down."""


class FileWarning(PoroshellWarning):
    """Part of a mesh file, a checkpoint or a job's folder was skipped, missing or changed."""


def warn(message: str, category: type[Warning]) -> None:
    """Name the user's line, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in INNER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class WarnOnce:
    """Gives the warnings on each of its `topics` only once."""

    def __init__(self) -> None:
        self.topics: set[str] = set()

    def __call__(self, topic: str, messages: list[str], category: type[Warning] = ModelWarning) -> None:
        if messages and topic not in self.topics:
            self.topics.add(topic)
            for message in messages:
                warn(message, category)
