"""The state in which a prestressed shell has the shape of its mesh: at rest, under its given pressure."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import firedrake as fd
from firedrake.exceptions import ConvergenceError

from ..algebra.blocks import BlockMatrix, Vector, only, weighted_sum, zeros
from ..algebra.cached_forms import CachedForm, fill, vector_of
from ..algebra.krylov.options import SolverOptions
from ..algebra.residual import Point, Residual
from ..models.core.data import Data, Watch
from ..models.core.descriptions import OUTER, PoreBlocks, Preload
from ..models.core.model import Mode, Model
from ..models.core.residual import Label
from ..models.core.terms import Energy
from .continuation.load_steps import LoadSteps
from .presets.condensed_wall import CondensedWall
from .spectra.critical_loads import first_factor
from .spectra.stiffening import stiffening
from .stability import factorised, place_of_instability, unstable_modes
from .subproblem import Subproblem

PREFIX = "prestress_"


def edited_flow(model: Model, flow: Vector, edit: Callable[[dict[str, fd.Function]], object]) -> Vector:
    """The fields other than the displacements, after `edit` has changed them as Functions."""
    functions = {name: fd.Function(space) for name, space in model.spaces.items() if name not in model.displacements}
    fill(functions, flow)
    edit(functions)
    return {name: function.dat.data_ro.ravel() for name, function in functions.items()}


def uniform_pressure(residual: Residual, pressure: Data, flow: Vector | None = None) -> Vector:
    """Those fields at rest or with a given flow, and with every pressure at this value."""
    return edited_flow(residual.model, flow or {}, lambda functions: residual.model.set_pressure(functions, pressure))


def inner_pressure(residual: Residual, pressure: Data) -> Vector:
    """The same, but with none in a second fluid."""
    return {name: v * (not name.startswith(OUTER)) for name, v in uniform_pressure(residual, pressure).items()}


def pore_fields(model: Model) -> list[str]:
    walls = [part for part in model.walk() if isinstance(part.own_blocks(), PoreBlocks)]
    return [name for wall in walls for name in wall.spaces if name not in model.displacements]


def wall_problem(residual: Residual, fields: list[str]) -> Subproblem:
    """For some fields of a porous wall. Most of a shell's belong to one cell each, and need not be factorised."""
    pores, operator = (
        residual.model.blocks_of(PoreBlocks),
        partial(residual.jacobian, labels=Label.SYMMETRIC | Label.STORED),
    )
    if residual.energy is not None and not residual.energy.tangent.terms:
        residual.linearise(Point({}))
    condensed = CondensedWall(residual, fields) if pores is not None and not pores.fills_a_volume else None
    return Subproblem(residual, fields, SolverOptions(None, PREFIX), operator, condensed)


def with_steady_seepage(residual: Residual, flow: Vector) -> Vector:
    """The same flow, but with the pores in the steady state that its pressure and their own conditions give."""
    if not (fields := pore_fields(residual.model)):
        return flow
    pores, pushed = (
        wall_problem(residual, fields),
        residual.matrix(Label.DISSIPATIVE) @ only(flow, flow.keys() - fields),
    )
    return flow | pores.solve([residual.load(), weighted_sum((-1, pushed))], pores.prescribed())


def _require_support(bare: Subproblem, preload: Preload) -> None:
    if bare.null.motions.count and not preload.has_springs:
        raise ValueError(
            f"A prestressed shell must be held, but its supports leave {bare.null.motions.count} rigid motion(s) "
            "free. Add a support or a Foundation."
        )


class Prestrained(Model):
    """A nonlinear shell alone, whose unknowns give its prestrain. Its supports hold them at zero."""

    energy: Energy

    def __init__(self, model: Model) -> None:
        super().__init__(model.mesh)
        assert model.energy is not None
        self.energy, self.displacements = model.energy.prestraining(), model.displacements
        self.spaces = {name: model.spaces[name] for name in self.energy.values}
        self.trial, self.test, self._shell = model.trial, model.test, model.part_with("place")
        self.constraints = [replace(c, value=None) for name in self.displacements for c in model.constraints_on(name)]

    def rigid_motions(self) -> list[Mode]:
        return list(self._shell.rigid_motions())


class Prestress:
    """Keeps a model's `preload` up to date, if it has one.

    Attributes:
        flow: The fields other than the displacements, in that state.
    """

    def __init__(self, residual: Residual, clock: fd.Constant | None = None) -> None:
        self._residual, self._preload = residual, residual.model.preload
        self.flow: Vector = {}
        if self._preload is not None:
            model = residual.model
            walls = [part for part in model.walk() if isinstance(part.own_blocks(), PoreBlocks)]
            self._bare, elastic = None, [*self._preload.stiffness.values()]
            if model.energy is not None:
                self._bare, elastic = Residual(bare := Prestrained(model)), bare.energy.data
            self._watches = [
                Watch([self._preload.pressure, *elastic], model.comm),
                Watch([datum.expression for wall in walls for datum in wall.parameters], model.comm, clock),
            ]

    def refresh(self) -> None:
        """Refresh the residual, and the prestress with it."""
        self._residual.refresh()
        if self._preload is not None and any([watch.changed() for watch in self._watches]):
            self._find(self._preload)
            self._residual.refresh()
            self._require_stability(self._preload)
            for watch in self._watches:
                watch.settle()

    def _find(self, preload: Preload) -> None:
        residual, model = self._residual, self._residual.model
        self.flow = with_steady_seepage(residual, inner_pressure(residual, preload.pressure))
        loads = [weighted_sum((-1, residual.matrix(Label.DISSIPATIVE) @ self.flow))]
        if not residual.velocities:
            loads.append(vector_of(model.displacements[0], CachedForm(preload.load), {}))
        if self._bare is None:
            bare = self.bare_shell(preload)
            _require_support(bare, preload)
            response = bare.solve(loads, {})
        else:
            response = self._prestrain(self._bare, preload, weighted_sum(*((1, load) for load in loads)))
        fill(preload.reference, residual.reconstruct(zeros(model.spaces) | response))

    def _prestrain(self, bare: Residual, preload: Preload, load: Vector) -> Vector:
        bare.refresh()
        equations = LoadSteps(bare, bare.model.displacements, SolverOptions("direct", PREFIX))
        bare.linearise(Point({}))
        equations.linear.set_up()
        _require_support(equations.linear, preload)
        try:
            return equations.equilibrium(only(load, bare.model.displacements), only(self.flow, bare.model.spaces))
        except ConvergenceError as error:
            raise ValueError(
                "No prestrain lets the shell bear its prestress in the given shape. Look at the units of prestress and "
                f"of the moduli, or make the shell thicker. {error}"
            ) from None

    def bare_shell(self, preload: Preload) -> Subproblem:
        """It has no foundation and no stiffening."""
        stiffness, fields = self._residual.bilinear(preload.stiffness), self._residual.model.displacements
        stiffness.refresh()
        bare = Subproblem(self._residual, fields, SolverOptions("direct", PREFIX), lambda _: stiffness.matrix)
        bare.set_up()
        return bare

    def turning(self) -> BlockMatrix:
        """The stiffness that any prestress's pressure adds by following the surface."""
        name = self._residual.model.displacements[0]
        form = self._residual.bilinear({(name, name): self._preload.turning} if self._preload else {})
        form.refresh()
        return form.matrix

    def _require_stability(self, preload: Preload) -> None:
        residual, model = self._residual, self._residual.model
        if set(model.displacements) & set(model.multipliers):
            return
        stiffness = residual.matrix(Label.ELASTIC)
        if residual.energy is not None:
            residual.linearise(Point(self.flow))
            stiffness += residual.energy.tangent.among(model.displacements) + self.turning()
        if count := unstable_modes(shell := factorised(residual, stiffness)):
            elastic = self.bare_shell(preload).matrix if residual.energy is None else residual.energy.material_tangent()
            place = place_of_instability(model, shell, elastic.among(model.displacements))
            factor = ""
            if residual.energy is None:
                reference = {name: preload.reference[name].dat.data_ro.ravel() for name in model.displacements}
                added = stiffening(residual, reference | self.flow, 0.0, 1.0).symmetric_part()
                factor = first_factor(residual, stiffness + (-1) * added, added, "that pressure")
            raise ValueError(
                f"Under its prestress the shell is unstable in {count} mode(s), most of all near {place}: it would "
                f"buckle or balloon there.{factor} Look at the sign and the units of prestress, or make the shell "
                "thicker or stiffer there, or of a tissue that stiffens, or add a Foundation."
            )
