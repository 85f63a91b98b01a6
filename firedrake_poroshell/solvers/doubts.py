"""Warnings that a result may be wrong, each given once by a solver and on every rank."""

from ..algebra.assembly import Assembly
from .state import State
from .voice import Voice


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
