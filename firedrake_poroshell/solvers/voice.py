"""Keeps a solver from repeating its warnings."""

import warnings

from ..warning_classes import ModelWarning


class Voice:
    """Warns of each topic once."""

    def __init__(self) -> None:
        self._voiced: set[str] = set()

    def has_voiced(self, topic: str) -> bool:
        return topic in self._voiced

    def voice(self, topic: str, doubts: list[str], category: type[Warning] = ModelWarning) -> None:
        if doubts and topic not in self._voiced:
            self._voiced.add(topic)
            for doubt in doubts:
                warnings.warn(doubt, category, stacklevel=4)
