"""Warnings that a result may be wrong, each given once by a solver and on every rank."""

from ..algebra.residual import Residual
from ..warning_classes import LinearRangeWarning, ResolutionWarning, WarnOnce
from .buckling import Buckling
from .continuation.wetted_stability import WettedStability
from .state import State
from .subproblem import Subproblem


class Diagnostics:
    """Making one checks the model itself. Collective."""

    def __init__(self, residual: Residual) -> None:
        self._residual, self._buckling, self.warn = residual, Buckling(residual), WarnOnce()
        self._is_wetted = residual.energy is not None and residual.is_in_time and bool(residual.velocities)
        self._wetted = WettedStability(residual)
        self._check_model()

    def _check_model(self) -> None:
        self._version = max(self._residual.version, 1)
        for message in self._residual.model.check_model():
            self.warn(message, [message])

    def check(self, state: State, shell: Subproblem | None = None) -> None:
        """`shell` holds the factors of the stiffness, if the solver has them."""
        model, warn = state.model, self.warn
        if self._residual.version > self._version:
            self._check_model()
        if model.displacements and "motion" not in warn.topics:
            found = model.gathered("check_motion", state[model.displacements[0]])[:1]
            warn("motion", ["".join([text, *model.gathered("motion_advice")]) for text in found], LinearRangeWarning)
        if not warn.topics & {"motion", "buckling"}:
            warn("buckling", self._buckling.check(state.vectors, shell), LinearRangeWarning)
        if model.energy is not None and "shape" not in warn.topics:
            warn("shape", model.gathered("check_shape", state[model.displacements[0]]))
        if self._is_wetted and "unstable" not in warn.topics and not model.unilateral:
            warn("unstable", self._wetted.check(state.vectors))
        if "result" not in warn.topics:
            warn("result", model.gathered("check_result", state), ResolutionWarning)
        if "flow" not in warn.topics:
            warn("flow", model.gathered("check_flow", state))
        hidden = [name for name in model.spaces if name in vars(state) or hasattr(State, name)]
        warn("name", [f"state.{name} is not the field {name!r}. Write state[{name!r}]." for name in hidden])
