"""The state in which a prestressed shell has the shape of its mesh: at rest, under its given pressure."""

from collections.abc import Callable

import firedrake as fd

from ..algebra.assembly import Assembly
from ..algebra.blocks import BlockMatrix, Vector, weighted_sum, zeros
from ..algebra.cached_forms import CachedForm, fill, vector_of
from ..models.core.data import Data, Watch
from ..models.core.descriptions import OUTER, FluidBlocks, PoreBlocks, Preload
from ..models.core.model import Model
from .presets.condensed_wall import CondensedWall
from .stability import factorised, place_of_instability, unstable_modes
from .subproblem import Subproblem

PREFIX = "prestress_"


def edited_flow(model: Model, flow: Vector, edit: Callable[[dict[str, fd.Function]], None]) -> Vector:
    """The fields other than the displacements, after `edit` has changed them as Functions."""
    functions = {name: fd.Function(space) for name, space in model.spaces.items() if name not in model.displacements}
    fill(functions, flow)
    edit(functions)
    return {name: function.dat.data_ro.ravel() for name, function in functions.items()}


def uniform_pressure(assembly: Assembly, pressure: Data, flow: Vector | None = None) -> Vector:
    """Those fields at rest or with a given flow, and with every pressure at this value."""
    return edited_flow(assembly.model, flow or {}, lambda functions: assembly.model.set_pressure(functions, pressure))


def inner_pressure(assembly: Assembly, pressure: Data) -> Vector:
    """The same, but with none in a second fluid."""
    return {name: v * (not name.startswith(OUTER)) for name, v in uniform_pressure(assembly, pressure).items()}


def pore_fields(model: Model) -> list[str]:
    walls = [part for part in model.walk() if isinstance(part.own_blocks(), PoreBlocks)]
    return [name for wall in walls for name in wall.spaces if name not in model.displacements]


def wall_problem(assembly: Assembly, fields: list[str], operator: Callable[[float], BlockMatrix]) -> Subproblem:
    """For some fields of a porous wall. Most of a shell's belong to one cell each, and need not be factorised."""
    pores = assembly.model.blocks_of(PoreBlocks)
    is_shell = pores is not None and not pores.fills_a_volume
    return Subproblem(
        assembly, fields, operator, None, PREFIX, None, CondensedWall(assembly, fields) if is_shell else None
    )


def with_steady_seepage(assembly: Assembly, flow: Vector) -> Vector:
    """The same flow, but with the pores in the steady state that its pressure and their own conditions give."""
    if not (fields := pore_fields(assembly.model)):
        return flow
    pores = wall_problem(assembly, fields, lambda _: assembly.damping)
    pushed = assembly.damping @ {name: values for name, values in flow.items() if name not in fields}
    return flow | pores.solve([assembly.load(), weighted_sum((-1, pushed))], pores.prescribed())


class Prestress:
    """Keeps a model's `preload` up to date, if it has one.

    Attributes:
        flow: The fields other than the displacements, in that state.
    """

    def __init__(self, assembly: Assembly, clock: fd.Constant | None = None) -> None:
        self._assembly, self._preload = assembly, assembly.model.preload
        self.flow: Vector = {}
        if self._preload is not None:
            model = assembly.model
            walls = [part for part in model.walk() if isinstance(part.own_blocks(), PoreBlocks)]
            self._watches = [
                Watch([self._preload.pressure, *self._preload.stiffness.values()], model.comm),
                Watch([datum.expression for wall in walls for datum in wall.parameters], model.comm, clock),
            ]

    def refresh(self) -> None:
        """Refresh the assembly, and the prestress with it."""
        self._assembly.refresh()
        if self._preload is not None and any([watch.changed() for watch in self._watches]):
            self._find(self._preload)
            self._assembly.refresh()
            self._require_stability(self._preload)
            for watch in self._watches:
                watch.settle()

    def _find(self, preload: Preload) -> None:
        assembly, model = self._assembly, self._assembly.model
        self.flow = with_steady_seepage(assembly, inner_pressure(assembly, preload.pressure))
        loads = [weighted_sum((-1, assembly.damping @ self.flow))]
        if model.blocks_of(FluidBlocks) is None:
            loads.append(vector_of("displacement", CachedForm(preload.load), {}))
        stiffness = assembly.bilinear(preload.stiffness.items())
        stiffness.refresh()
        bare = Subproblem(assembly, model.displacements, lambda _: stiffness.matrix, "direct", PREFIX, None)
        bare.set_up(1.0)
        if bare.motions.count and not preload.has_springs:
            raise ValueError(
                f"A prestressed shell must be held, but its supports leave {bare.motions.count} rigid motion(s) free. "
                "Add a support or a Foundation."
            )
        fill(preload.reference, assembly.reconstruct(zeros(model.spaces) | bare.solve(loads, {})))

    def _require_stability(self, preload: Preload) -> None:
        assembly, model = self._assembly, self._assembly.model
        if set(model.displacements) & set(model.multipliers):
            return
        if count := unstable_modes(shell := factorised(assembly, assembly.stiffness)):
            bare = assembly.bilinear(preload.stiffness.items())
            bare.refresh()
            place = place_of_instability(model, shell, bare.matrix)
            raise ValueError(
                f"Under its prestress the shell is unstable in {count} mode(s), most of all near {place}: it would "
                "buckle or balloon there. Look at the sign and the units of prestress, or make the shell thicker or "
                "stiffer there, or add a Foundation."
            )
