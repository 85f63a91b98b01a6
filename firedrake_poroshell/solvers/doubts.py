"""Warnings that a result may be wrong, each given once by a solver and on every rank."""

import warnings

from ..models.core.model import Model
from .state import State


class Doubts:
    """Making one voices the doubts about the model itself. Collective."""

    def __init__(self, model: Model) -> None:
        self._voiced: set[str] = set()
        self.voice("model", model.doubts())

    def has_voiced(self, topic: str) -> bool:
        return topic in self._voiced

    def voice(self, topic: str, doubts: list[str], category: type[Warning] = UserWarning) -> None:
        if doubts and topic not in self._voiced:
            self._voiced.add(topic)
            for doubt in doubts:
                warnings.warn(doubt, category, stacklevel=4)

    def judge(self, state: State) -> None:
        if "displacement" in state and "motion" not in self._voiced:
            self.voice("motion", state.model.doubts_about_motion(state["displacement"]))
