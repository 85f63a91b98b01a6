"""Equilibrium and steady flow."""

from typing import Any

from firedrake.petsc import PETSc

from ..algebra.assembly import Assembly
from ..algebra.blocks import Vector, weighted_sum
from ..models.core.model import Model
from .balance import imbalance
from .doubts import Doubts
from .presets.user_choice import SolverParameters
from .sealed import level_that_keeps_the_fluid
from .state import State
from .subproblem import Subproblem


def elastic_subproblem(
    assembly: Assembly, solver_parameters: SolverParameters, options_prefix: str | None, appctx: dict[str, Any] | None
) -> Subproblem:
    """The displacements under given pressures."""
    fields = assembly.model.displacements
    return Subproblem(assembly, fields, lambda _: assembly.stiffness, solver_parameters, options_prefix, appctx)


def equilibrium(elastic: Subproblem, load: Vector, flow: Vector, is_checked: bool = True) -> Vector:
    """The displacements that balance a load and the forces of a flow."""
    loads = [load, weighted_sum((-1, elastic.assembly.damping @ flow))]
    return elastic.solve(loads, elastic.prescribed(), is_checked=is_checked)


def unbalanced(assembly: Assembly, load: Vector, motion: Vector, flow: Vector) -> Vector:
    """The forces that an equilibrium leaves to its constraints."""
    return weighted_sum((1, assembly.stiffness @ motion), (1, assembly.damping @ flow), (-1, load))


class StaticSolver:
    """Solves a model that does not change in time: a shell's equilibrium, or a steady flow and the wall that it loads.

    A sealed part keeps the fluid that it holds when unloaded, as it does in the limit of a long run.

    A steady flow does not feel the displacement, so it is solved first. The displacement's solver then has the
    further prefix `elastic_`, and takes only the preset from `solver_parameters`.

    Args:
        model: A shell, a poroelastic model, a fluid, or a coupled model.
        solver_parameters: "direct", "iterative", or a dict of PETSc options, which may hold a "preset" to start from.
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
        self._flow = self._elastic = None
        self._doubts = Doubts(model)
        if flowing := [name for name in model.spaces if name not in model.displacements]:
            self._flow = Subproblem(
                assembly, flowing, lambda _: assembly.damping, solver_parameters, options_prefix, appctx
            )
            solver_parameters, options_prefix = self._flow.preset, f"{self._flow.krylov.prefix}elastic_"
        if model.displacements:
            self._elastic = elastic_subproblem(assembly, solver_parameters, options_prefix, appctx)

    @property
    def _first(self) -> Subproblem:
        first = self._flow or self._elastic
        assert first is not None
        return first

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc solver of the flow if there is one, else of the displacement."""
        return self._first.krylov.ksp

    def solve(self) -> State:
        """Solve with the data's present values. Matrices and factors are reused unless those values alter them."""
        assembly = self._assembly
        assembly.refresh()
        load = assembly.load()
        flow = self._flow.solve([load], self._flow.prescribed()) if self._flow else {}
        if self._flow and self._flow.levels.count and self._elastic:
            flow = self._with_its_fluid(self._flow, self._elastic, load, flow)
        motion = equilibrium(self._elastic, load, flow) if self._elastic else {}
        state = State(assembly, flow | motion, unbalanced(assembly, load, motion, flow), self._first.iterations)
        self._doubts.judge(state)
        return state

    def _with_its_fluid(self, flowing: Subproblem, elastic: Subproblem, load: Vector, flow: Vector) -> Vector:
        """A steady flow leaves the pressure of a sealed part open. It is that at which the part keeps its fluid."""
        assembly = self._assembly

        def respond(pressure: Vector) -> Vector:
            return elastic.solve([weighted_sum((-1, assembly.damping @ pressure))], {}, is_checked=False)

        levels = [flowing.system.unknowns(mode) for mode in flowing.levels.basis.T]
        steady = flow | equilibrium(elastic, load, flow, is_checked=False)
        added, drift = level_that_keeps_the_fluid(assembly, levels, steady, elastic.system, respond)
        if share := imbalance(assembly, drift, [assembly.content(elastic.prescribed())]):
            raise ValueError(
                f"The fluid is enclosed and incompressible, but the supports change its volume ({share:.1%} of their "
                "motion does so). Open or drain a boundary, or give the pores a storage."
            )
        return weighted_sum((1, flow), (1, added))
