"""A time scheme for a flow, followed in each step by the transport of its solutes."""

from dataclasses import replace
from typing import Any

from ...algebra.blocks import Vector, weighted_sum
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Residual
from ..transport.advection import Past
from ..transport.transport import Transport
from .schemes import BDF2, BackwardEuler, Outcome, Scheme, TimeLevel, bdf2_rule


class Carrying(Scheme):
    """The solutes take steps of second order under "bdf2" and "projection", and else those of backward Euler."""

    def __init__(self, make_scheme: Any, residual: Residual, options: SolverOptions) -> None:
        self.transport = Transport(residual, options)
        self._flow: Scheme | None = make_scheme(residual, options) if residual.model.balanced else None
        self._is_second_order = make_scheme is BDF2 if self._flow is None else self._flow.order == 2
        if self._flow is not None:
            self.depth, self.linear, self.krylov = self._flow.depth, self._flow.linear, self._flow.krylov
        elif make_scheme in (BackwardEuler, BDF2):
            self.depth, self.linear = 1 + self._is_second_order, self.transport.linear
            self.krylov = self.linear.krylov
        else:
            raise ValueError("A frozen flow has nothing to split. Choose the scheme 'backward_euler' or 'bdf2'.")

    def error(self) -> float:
        return 0.0 if self._flow is None else self._flow.error()

    def pasts(self, history: list[TimeLevel], step: float) -> list[tuple[Past, list[float]]]:
        """The rules to try for the solutes, each with the weights of its levels from the newest."""
        pasts = [(Past(history[-1].values, history[-1].content, step), [1.0])]
        if self._is_second_order and (rule := bdf2_rule(history, step)):
            levels, shortened, _ = rule
            sums = [weighted_sum(*((w, getattr(level, part)) for w, level in levels)) for part in ("values", "content")]
            pasts.insert(0, (Past(sums[0], sums[1], shortened), [weight for weight, _ in levels]))
        return pasts

    def advance(self, history: list[TimeLevel], step: float) -> Outcome:
        outcomes = [Outcome({}, {}, 0)]

        def flow() -> tuple[Vector, Vector]:
            if self._flow is not None:
                outcomes[0] = self._flow.advance(history, step)
            return outcomes[0].values, outcomes[0].reactions

        values, reactions, amounts = self.transport.solve(flow, [past for past, _ in self.pasts(history, step)])
        iterations = self.transport.linear.iterations if self._flow is None else outcomes[0].iterations
        return replace(outcomes[0], values=values, reactions=reactions, iterations=iterations, amounts=amounts)
