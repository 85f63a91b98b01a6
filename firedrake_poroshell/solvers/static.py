"""Equilibrium and steady flow."""

import math
from typing import Any

from firedrake.petsc import PETSc

from ..algebra.assembly import Assembly
from ..algebra.blocks import Vector, weighted_sum
from ..models.core.model import Model
from .balance import imbalance
from .clock import require_no_clock
from .doubts import Doubts
from .equations import Equations
from .equilibrium import elastic_equations, equilibrium, reactions
from .presets.user_choice import SolverParameters
from .prestress import Prestress
from .sealed import level_that_keeps_the_fluid
from .state import State
from .subproblem import Subproblem
from .transport.transport import Transport, without_solute_options


class StaticSolver:
    """Solves a model that does not change in time: a shell's equilibrium, or a steady flow and the wall that it loads.

    A sealed part keeps the fluid that it holds when unloaded, as it does in the limit of a long run.

    A steady flow does not feel the displacement, so it is solved first. The displacement's solver then has the
    further prefix `elastic_`, and takes only the preset from `solver_parameters`. A solute's has `solute_`.

    Args:
        model: A shell, a poroelastic model, a fluid, or a coupled model.
        solver_parameters: "direct", "iterative", "uzawa", or a dict of PETSc options, which may name a "preset".
        options_prefix: The prefix of this solver's command-line options. There is none by default.
        appctx: Data for the user's own Python preconditioners.
    """

    def __init__(
        self,
        model: Model,
        *,
        solver_parameters: SolverParameters = None,
        options_prefix: str | None = None,
        appctx: dict[str, Any] | None = None,
    ) -> None:
        self.model = model
        self._assembly = assembly = Assembly(model)
        require_no_clock(model)
        self._flow = self._elastic = None
        self._solves = 0
        self._prestress = Prestress(assembly)
        self._doubts = Doubts(assembly)
        self._transport = Transport(assembly, solver_parameters, options_prefix) if model.carried else None
        if self._transport:
            self._transport.require_supply()
            solver_parameters = without_solute_options(solver_parameters)
        if flowing := [name for name in model.balanced if name not in model.displacements]:
            if assembly.links(flowing, model.displacements):
                raise ValueError(
                    "A term of the flow depends on the displacement, but StaticSolver solves for the flow first. "
                    "Take a few long steps with a TimeStepper."
                )
            self._flow = Equations(
                assembly, flowing, lambda _: assembly.damping, solver_parameters, options_prefix, appctx
            )
            solver_parameters, options_prefix = self._flow.linear.preset, f"{self._flow.linear.krylov.prefix}elastic_"
        if model.displacements:
            self._elastic = elastic_equations(assembly, solver_parameters, options_prefix, appctx)

    @property
    def linear(self) -> Any:
        """The solver that has the `ksp`. It is not public."""
        first = self._flow or self._elastic or self._transport
        assert first is not None
        return first.linear

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc solver of the flow if it is solved for, else of the displacement or the solute."""
        return self.linear.ksp

    def solve(self) -> State:
        """Solve with the data's present values. Matrices and factors are reused unless those values alter them."""
        assembly = self._assembly
        self._prestress.refresh()
        if self._transport is None:
            values, residual = self._balance()
            state = State(assembly, values, residual, self.linear.iterations)
        else:
            values, residual, content = self._transport.solve(self._balance)
            state = State(assembly, values, residual, self.linear.iterations, content=content)
        shell = self._elastic.linear if self._elastic else None
        is_plain = shell is not None and shell.is_factorised and not assembly.links(shell.spaces, shell.spaces)
        self._doubts.judge(state, shell if is_plain else None)
        return state

    def _balance(self) -> tuple[Vector, Vector]:
        """The flow and the displacement, and the forces that they leave to their constraints."""
        assembly = self._assembly
        if not self.model.balanced:
            return {}, {}
        self._solves += 1
        # A script that has solved many times will probably go on for as long again.
        self.linear.expect(1 if self.linear.newton_options else self._solves)
        self.model.begin_step({}, math.inf)
        load = assembly.load()
        flow = self._flow.solve([load], self._flow.linear.prescribed(), {}) if self._flow else {}
        if self._flow and self._flow.linear.levels.count and self._elastic:
            flow = self._with_its_fluid(self._flow.linear, self._elastic, load, flow)
        motion = equilibrium(self._elastic, load, flow) if self._elastic else {}
        return flow | motion, reactions(assembly, load, flow | motion, {})

    def _with_its_fluid(self, flowing: Subproblem, elastic: Equations, load: Vector, flow: Vector) -> Vector:
        """A steady flow leaves the pressure of a sealed part open. It is that at which the part keeps its fluid."""
        assembly = self._assembly
        if assembly.links(assembly.model.displacements, assembly.model.spaces):
            raise ValueError(
                "StaticSolver cannot find the pressure of a sealed part whose wall has asymmetric or nonlinear terms. "
                "Take a few long steps with a TimeStepper."
            )

        def respond(pressure: Vector) -> Vector:
            return elastic.linear.solve([weighted_sum((-1, assembly.damping @ pressure))], {}, is_checked=False)

        levels = [flowing.system.unknowns(mode) for mode in flowing.levels.basis.T]
        steady = flow | equilibrium(elastic, load, flow, is_checked=False)
        # A prestressed wall holds its pore fluid in the shape that it was given.
        steady = weighted_sum((1, steady), (-1, self._prestress.flow))
        added, drift = level_that_keeps_the_fluid(assembly, levels, steady, elastic.linear.system, respond)
        if share := imbalance(assembly, drift, [assembly.content(elastic.linear.prescribed())]):
            raise ValueError(
                f"The fluid is enclosed and incompressible, but the supports change its volume ({share:.1%} of their "
                "motion does so). Open or drain a boundary, or give the pores a storage."
            )
        return weighted_sum((1, flow), (1, added))
