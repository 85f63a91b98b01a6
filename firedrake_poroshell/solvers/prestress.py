"""The state in which a prestressed shell has the shape of its mesh: at rest, under its given pressure."""

from collections.abc import Callable
from functools import partial

import firedrake as fd

from ..algebra.blocks import BlockMatrix, Vector, only, weighted_sum, zeros
from ..algebra.cached_forms import CachedForm, fill, vector_of
from ..algebra.krylov.options import SolverOptions
from ..algebra.placement import GIVEN
from ..algebra.residual import Point, Residual
from ..models.core.data import Data, Watch
from ..models.core.descriptions import OUTER, PoreBlocks, Preload
from ..models.core.model import Model
from ..models.core.residual import Label
from .continuation.prestrain import Prestrain
from .presets.condensed_wall import CondensedWall
from .spectra.critical_loads import first_factor
from .spectra.stiffening import stiffening
from .stability import Stressed, factorised, place_of_instability, unstable_modes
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
            self._prestrain = None if model.energy is None else Prestrain(model, PREFIX)
            elastic = self._preload.stiffness.values() if self._prestrain is None else self._prestrain.data
            self._watches = [
                Watch([self._preload.pressure, *elastic], model.comm),
                Watch([datum.expression for wall in walls for datum in wall.parameters], model.comm, clock),
            ]

    def refresh(self) -> None:
        """Refresh the residual, and the prestress with it."""
        self._residual.refresh()
        if self._preload is not None and any([watch.changed() for watch in self._watches]):
            self._residual.move(GIVEN)
            self._find(self._preload)
            for watch in self._watches:
                watch.settle()

    @property
    def inputs(self) -> list[fd.Constant | fd.Function]:
        """The data at whose change it is found again."""
        return [item for watch in self._watches for item in watch.inputs]

    def _find(self, preload: Preload) -> None:
        residual, model = self._residual, self._residual.model
        self.flow = with_steady_seepage(residual, inner_pressure(residual, preload.pressure))
        loads = [weighted_sum((-1, residual.matrix(Label.DISSIPATIVE) @ self.flow))]
        if not residual.velocities:
            loads.append(vector_of(model.displacements[0], CachedForm(preload.load), {}))
        if self._prestrain is None:
            _require_support(bare := self.bare_shell(preload), preload)
            fill(preload.reference, residual.reconstruct(zeros(model.spaces) | bare.solve(loads, {})))
            shell = self._unstable_shell()
        else:
            _require_support(self._prestrain.unloaded(), preload)
            for _ in self._prestrain.candidates(weighted_sum(*((1, load) for load in loads)), self.flow, preload):
                if (shell := self._unstable_shell()) is None:
                    break
        if shell is not None:
            self._refuse(shell, preload)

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

    def _unstable_shell(self) -> Stressed | None:
        residual, model = self._residual, self._residual.model
        residual.refresh()
        if set(model.displacements) & set(model.multipliers):
            return None
        stiffness = residual.matrix(Label.ELASTIC)
        if residual.energy is not None:
            residual.linearise(Point(self.flow))
            stiffness += residual.energy.tangent.among(model.displacements) + self.turning()
        return shell if unstable_modes(shell := factorised(residual, stiffness)) else None

    def _refuse(self, shell: Stressed, preload: Preload) -> None:
        residual, model, factor = self._residual, self._residual.model, ""
        elastic = self.bare_shell(preload).matrix if residual.energy is None else residual.energy.material_tangent()
        place = place_of_instability(model, shell, elastic.among(model.displacements))
        if residual.energy is None:
            reference = {name: preload.reference[name].dat.data_ro.ravel() for name in model.displacements}
            added = stiffening(residual, reference | self.flow, 0.0, 1.0).symmetric_part()
            factor = first_factor(residual, shell.matrix + (-1) * added, added, "that pressure")
        raise ValueError(
            f"Under its prestress the shell is unstable in {unstable_modes(shell)} mode(s), most of all near {place}: "
            f"it would buckle or balloon there.{factor} Look at the sign and the units of prestress, or make the shell "
            "thicker or stiffer there, or of a tissue that stiffens, or add a Foundation."
        )
