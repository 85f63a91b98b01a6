"""The classes of the package's warnings, by which a user can filter them or make them errors."""

import warnings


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


class WarnOnce:
    """Gives the warnings on each of its `topics` only once."""

    def __init__(self) -> None:
        self.topics: set[str] = set()

    def __call__(self, topic: str, messages: list[str], category: type[Warning] = ModelWarning) -> None:
        if messages and topic not in self.topics:
            self.topics.add(topic)
            for message in messages:
                warnings.warn(message, category, stacklevel=4)
