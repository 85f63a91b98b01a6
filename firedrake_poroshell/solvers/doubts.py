"""Warnings that a result may be wrong, each given once by a solver and on every rank."""

from ..algebra.assembly import Assembly
from ..warning_classes import LinearRangeWarning, ResolutionWarning
from .buckling import Buckling
from .state import State
from .subproblem import Subproblem
from .voice import Voice


class Doubts(Voice):
    """Making one voices the doubts about the model itself. Collective."""

    def __init__(self, assembly: Assembly) -> None:
        super().__init__()
        self._assembly, self._buckling = assembly, Buckling(assembly)
        self._judge_model()

    def _judge_model(self) -> None:
        self._version = max(self._assembly.version, 1)
        for doubt in self._assembly.model.doubts():
            self.voice(doubt, [doubt])

    def judge(self, state: State, shell: Subproblem | None = None) -> None:
        """`shell` holds the factors of the stiffness, if the solver has them."""
        if self._assembly.version > self._version:
            self._judge_model()
        if "displacement" in state and "motion" not in self._voiced:
            self.voice("motion", state.model.doubts_about_motion(state["displacement"]), LinearRangeWarning)
        if not self._voiced & {"motion", "buckling"}:
            self.voice("buckling", self._buckling.doubts(state.vectors, shell), LinearRangeWarning)
        if "result" not in self._voiced:
            self.voice("result", state.model.doubts_about_result(state), ResolutionWarning)
        if "flow" not in self._voiced:
            self.voice("flow", state.model.doubts_about_flow(state))
        if hidden := [name for name in state.model.spaces if name in vars(state) or hasattr(State, name)]:
            self.voice("name", [f"state.{name} is not the field {name!r}. Write state[{name!r}]." for name in hidden])
