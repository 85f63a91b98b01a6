"""Equilibrium and steady flow."""

import math
from typing import Any

from ..algebra.blocks import Vector, weighted_sum
from ..algebra.krylov.options import SolverOptions, SolverParameters
from ..algebra.residual import Point, Residual
from ..models.core.model import Model
from .balance import imbalance
from .base import Solver
from .clock import require_no_clock
from .continuation.load_steps import equations_for
from .diagnostics import Diagnostics
from .equations import Equations
from .prestress import Prestress
from .sealed import pressure_that_keeps_the_fluid
from .state import State
from .subproblem import Subproblem
from .transport.transport import Transport


class StaticSolver(Solver):
    """Solves a model that does not change in time: a shell's equilibrium, or a steady flow and the wall that it loads.

    A sealed part keeps the fluid that it holds when unloaded, as it does in the limit of a long run.

    A steady flow does not feel the displacement, so it is solved first. The displacement's solver then has the
    further prefix `elastic_`, and takes only the preset from `solver_parameters`. A solute's has `solute_`.

    Args:
        model: A shell, a poroelastic model, a fluid, or a coupled model.
        solver_parameters: "direct", "iterative", "uzawa", or a dict of PETSc options, which may name a "preset".
        options_prefix: The prefix of this solver's command-line options. There is none by default.
        appctx: Data for the user's own Python preconditioners.

    Raises:
        ValueError: If the options are unknown, or if the flow depends on the displacement.
    """

    def __init__(
        self,
        model: Model,
        *,
        solver_parameters: SolverParameters = None,
        options_prefix: str | None = None,
        appctx: dict[str, Any] | None = None,
    ) -> None:
        self.model, self._residual = model, (residual := Residual(model))
        require_no_clock(model)
        self._options = options = SolverOptions(solver_parameters, options_prefix, appctx)
        self._prestress, self._diagnostics = Prestress(residual), Diagnostics(residual)
        self._transport = Transport(residual, options) if model.carried else None
        self._flow = self._elastic = None
        self._solves = 0
        self._last: Vector = {}
        if flowing := [name for name in model.balanced if name not in model.displacements]:
            if residual.links(flowing, model.displacements):
                raise ValueError(
                    "A term of the flow depends on the displacement, but StaticSolver solves for the flow first. "
                    "Take a few long steps with a TimeStepper."
                )
            self._flow = Equations(residual, flowing, options)
        if model.displacements:
            options = options.beside("elastic_", options.preset) if flowing else options
            self._elastic = equations_for(residual, model.displacements, options)
        main = self._flow or self._elastic or self._transport
        assert main is not None
        self._linear, self._krylov = main.linear, main.linear.krylov

    def solve(self) -> State:
        """Solve with the data's present values. Matrices and factors are reused unless those values alter them.

        Newton's method starts from the last solution, if there is one.

        Raises:
            ValueError: If a datum is out of bounds, or a load that nothing resists is out of balance.
            ConvergenceError: If a solve fails.
        """
        self._prestress.refresh()
        values, reactions, content = self._transport.solve(self._balance) if self._transport else (*self._balance(), {})
        state = State(self._residual, values, reactions, self._linear.iterations, content=content)
        shell = self._elastic.linear if self._elastic else None
        is_plain = shell and shell.preset.is_factorised and not self._residual.links(shell.spaces, shell.spaces)
        self._diagnostics.check(state, shell if is_plain else None)
        return state

    def _balance(self) -> tuple[Vector, Vector]:
        """The flow and the displacement, and the forces that they leave to their constraints."""
        if not self.model.balanced:
            return {}, {}
        self._solves += 1
        # A script that has solved many times will probably go on for as long again.
        self._linear.expect(self._solves)
        self.model.gathered("begin_step", {}, math.inf)
        load = self._residual.load()
        flow = self._flow.equilibrium(load, {}, self._last) if self._flow else {}
        if self._flow and self._flow.linear.null.pressures.count and self._elastic:
            flow = self._with_its_fluid(self._flow.linear, self._elastic, load, flow)
        self._last = flow | (self._elastic.equilibrium(load, flow, self._start) if self._elastic else {})
        return self._last, self._residual.reactions(Point(self._last), load)

    @property
    def _start(self) -> Vector:
        """The last equilibrium. A nonlinear shell's load steps begin there, or else at its prestress."""
        return self._last or (self._prestress.flow if self.model.energy else {})

    def _with_its_fluid(self, flowing: Subproblem, elastic: Equations, load: Vector, flow: Vector) -> Vector:
        """A steady flow leaves the pressure of a sealed part open. It is that at which the part keeps its fluid."""
        residual = self._residual
        if residual.energy is None and residual.links(self.model.displacements, self.model.spaces):
            raise ValueError(
                "StaticSolver cannot find the pressure of a sealed part whose wall has asymmetric or nonlinear terms. "
                "Take a few long steps with a TimeStepper."
            )
        modes, steady = [flowing.system.unknowns(mode) for mode in flowing.null.pressures.basis.T], self._start
        if residual.energy is not None:
            raise ValueError(
                "StaticSolver cannot find the pressure of a sealed part whose wall is a nonlinear shell. Drain a face, "
                "or take a few long steps with a TimeStepper."
            )
        steady = flow | elastic.equilibrium(load, flow, is_checked=False)
        # A prestressed wall holds its pore fluid in the shape that it was given.
        steady = weighted_sum((1, steady), (-1, self._prestress.flow))
        added, drift = pressure_that_keeps_the_fluid(
            residual, modes, steady, elastic.linear.system, elastic.linear.response
        )
        if share := imbalance(residual, drift, [residual.content(elastic.linear.prescribed())]):
            raise ValueError(
                f"The fluid is enclosed and incompressible, but the supports change its volume ({share:.1%} of their "
                "motion does so). Open or drain a boundary, or give the pores a storage."
            )
        return weighted_sum((1, flow), (1, added))
