"""A time scheme for a flow, followed in each step by the transport of its solutes."""

from dataclasses import replace
from typing import Any

from ...algebra.assembly import Assembly
from ...algebra.blocks import Vector, weighted_sum
from ..presets.user_choice import SolverParameters
from ..transport.carriers import Past
from ..transport.transport import Transport, without_solute_options
from .projection.scheme import Projection
from .schemes import BDF2, BackwardEuler, Level, Outcome, bdf2_rule


class Carrying:
    """The solutes take steps of second order under "bdf2" and "projection", and else those of backward Euler."""

    def __init__(
        self,
        make_scheme: Any,
        assembly: Assembly,
        solver_parameters: SolverParameters,
        options_prefix: str | None,
        appctx: dict[str, Any] | None,
    ) -> None:
        self.transport, self._is_second_order = (
            Transport(assembly, solver_parameters, options_prefix),
            make_scheme in (BDF2, Projection),
        )
        self._flow, self.levels = None, 1 + self._is_second_order
        self.main: Any = self.transport
        if assembly.model.balanced:
            self._flow = make_scheme(assembly, without_solute_options(solver_parameters), options_prefix, appctx)
            self.levels, self.main = self._flow.levels, self._flow.main
        elif make_scheme not in (BackwardEuler, BDF2):
            raise ValueError("A frozen flow has nothing to split. Choose the scheme 'backward_euler' or 'bdf2'.")

    def error(self) -> float:
        return 0.0 if self._flow is None else float(self._flow.error())

    def advance(self, history: list[Level], step: float) -> Outcome:
        outcomes = [Outcome({}, {}, 0)]

        def flow() -> tuple[Vector, Vector]:
            if self._flow is not None:
                outcomes[0] = self._flow.advance(history, step)
            return outcomes[0].values, outcomes[0].residual

        pasts = [Past(history[-1].values, history[-1].content, step)]
        if self._is_second_order and (rule := bdf2_rule(history, step)):
            levels, shortened, _ = rule
            sums = [weighted_sum(*((w, getattr(level, part)) for w, level in levels)) for part in ("values", "content")]
            pasts.insert(0, Past(sums[0], sums[1], shortened))
        values, residual, amounts = self.transport.solve(flow, pasts)
        iterations = self.transport.linear.iterations if self._flow is None else outcomes[0].iterations
        return replace(outcomes[0], values=values, residual=residual, iterations=iterations, amounts=amounts)
