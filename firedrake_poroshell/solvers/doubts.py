"""Warnings that a result may be wrong, each given once by a solver and on every rank."""

import warnings

from ..algebra.assembly import Assembly
from .state import State


class Voice:
    """Warns of each topic once."""

    def __init__(self) -> None:
        self._voiced: set[str] = set()

    def has_voiced(self, topic: str) -> bool:
        return topic in self._voiced

    def voice(self, topic: str, doubts: list[str], category: type[Warning] = UserWarning) -> None:
        if doubts and topic not in self._voiced:
            self._voiced.add(topic)
            for doubt in doubts:
                warnings.warn(doubt, category, stacklevel=4)


class Doubts(Voice):
    """Making one voices the doubts about the model itself. Collective."""

    def __init__(self, assembly: Assembly) -> None:
        super().__init__()
        self._assembly = assembly
        self._judge_model()

    def _judge_model(self) -> None:
        self._version = max(self._assembly.version, 1)
        for doubt in self._assembly.model.doubts():
            self.voice(doubt, [doubt])

    def judge(self, state: State) -> None:
        if self._assembly.version > self._version:
            self._judge_model()
        if "displacement" in state and "motion" not in self._voiced:
            self.voice("motion", state.model.doubts_about_motion(state["displacement"]))
        if "result" not in self._voiced:
            self.voice("result", state.model.doubts_about_result(state))
