"""What every model hands to the solvers: fields, blocks of UFL forms, loads and constraints."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...compiler import avoid_avx512
from ...geometry.names import Where
from ...geometry.snapshots import Snapshot
from ...parallel import keep_world_open
from .data import FINITE, Bounds, Data, Expr, Parameter, as_expression, moved_to
from .descriptions import D, Description, FluidTraction, Preload
from .reconstruction import Reconstruction
from .terms import KINDS, Blocks, DirectedBlocks, Fields, Loads, Table, is_void

Mode: TypeAlias = dict[str, np.ndarray]
"""Values at the owned nodes of some fields."""


@dataclass(eq=False)
class Constraint:
    """Prescribed values at some nodes of a field.

    `directions` holds orthonormal rows, for all the nodes or for each, and limits the constraint to those components.
    `value` returns a Function with the present values at the nodes, and is None for zero. `is_total` says that their
    flux is exactly the one that the user gave. `normal` is that of a flat inlet.
    """

    field: str
    nodes: np.ndarray
    directions: np.ndarray | None = None
    value: Callable[[], fd.Function] | None = None
    is_total: bool = False
    normal: np.ndarray | None = None


@dataclass
class NodalLoad:
    """A load given by weights at some nodes, times a value that does not vary in space."""

    field: str
    nodes: np.ndarray
    weights: np.ndarray
    value: Expr


@dataclass
class Output:
    """A field that is computed from the solution on demand, in discontinuous polynomials of some degree.

    `element` gives those another basis than Firedrake's default. An output hides an unknown of the same name.
    """

    mesh: fd.MeshGeometry
    degree: int
    expression: Callable[[Fields], Expr]
    element: fd.FiniteElement | None = None


class Model:
    """A model, made of its own terms and those of its `parts`.

    With x the fields, and w the same but with each of the `displacements` replaced by its rate, the model is

        inertia(∂ₜw, v) + stiffness(x, v) + damping(w, v) + storage(∂ₜx, v) + asymmetric(x, v)
            + quasilinear(x; x, v) + nonlinear(x; v) = loads(v).

    The first four are symmetric. `stiffness` joins displacements, `storage` joins other fields, and `damping` holds
    the rest: viscous and Darcy resistance, mass constraints, and Biot's coupling. To add a term, add a form to one of
    them before making the solver. It is in `trial[name]` and `test[name]`, or if nonlinear in `solution[name]` and
    `test[name]`. A quasilinear one is in all three, and a time step extrapolates its `solution`.

    Attributes:
        auxiliaries: Fields that only serve a constraint, and may vanish.
        carried: Fields that have none of these terms. They are solved for after the others, which carry them.
        frozen_flow: The state that carries them instead, if any.
        unilateral: Multipliers whose rows are inequalities.
        tractions: Those of the free fluids, by the prefix of their fields.
    """

    def __init__(self, mesh: fd.MeshGeometry, *parts: "Model") -> None:
        avoid_avx512()
        if np.issubdtype(PETSc.ScalarType, np.complexfloating):
            raise RuntimeError(
                "firedrake-poroshell needs a Firedrake that is built for real numbers, not complex ones."
            )
        keep_world_open(mesh.comm)
        self.mesh, self.parts = mesh, parts
        self.spaces: dict[str, fd.FunctionSpace] = {k: v for part in parts for k, v in part.spaces.items()}
        self.displacements: list[str] = [name for part in parts for name in part.displacements]
        self.multipliers: list[str] = [name for part in parts for name in part.multipliers]
        self.reconstructions: dict[str, Reconstruction] = {k: v for p in parts for k, v in p.reconstructions.items()}
        self.outputs: dict[str, Output] = {k: v for part in parts for k, v in part.outputs.items()}
        self.trial: dict[str, Expr] = {k: v for part in parts for k, v in part.trial.items()}
        self.test: dict[str, Expr] = {k: v for part in parts for k, v in part.test.items()}
        self.solution: dict[str, Expr] = {k: v for part in parts for k, v in part.solution.items()}
        self.iterates: dict[str, fd.Function] = {k: v for part in parts for k, v in part.iterates.items()}
        self.inertia, self.stiffness, self.damping, self.storage = Blocks(), Blocks(), Blocks(), Blocks()
        self.asymmetric, self.quasilinear = DirectedBlocks(), DirectedBlocks()
        self.nonlinear, self.loads = Loads(), Loads()
        self.tables: list[Table] = []
        self.auxiliaries: list[str] = [name for part in parts for name in part.auxiliaries]
        self.carried: list[str] = [name for part in parts for name in part.carried]
        self.frozen_flow: Any = None
        self.unilateral: list[str] = []
        self.preload: Preload | None = next((part.preload for part in parts if part.preload), None)
        self.tractions: dict[str, FluidTraction] = {}
        self.nodal_loads: list[NodalLoad] = []
        self.constraints: list[Constraint] = []
        self.released: list[Constraint] = []
        self.settings: dict[str, str | bool] = {}
        self.parameters: list[Parameter] = []
        self.snapshots: list[Snapshot] = []

    @property
    def comm(self) -> MPI.Comm:
        return self.mesh.comm

    @property
    def balanced(self) -> list[str]:
        """The fields that are not `carried`."""
        return [name for name in self.spaces if name not in self.carried]

    @cached_property
    def function_space(self) -> fd.FunctionSpace:
        """The mixed space of all the unknowns, in the order of `spaces`."""
        return fd.MixedFunctionSpace(list(self.spaces.values()))

    def walk(self) -> Iterator["Model"]:
        """This model and every part of it, parts first."""
        for part in self.parts:
            yield from part.walk()
        yield self

    @property
    def data(self) -> list[Parameter]:
        """Those of all the parts."""
        return [parameter for part in self.walk() for parameter in part.parameters]

    def terms(self, kind: str) -> list[tuple[Any, ufl.Form]]:
        """The forms of all the parts for one of the `KINDS` or for "loads", each with its key."""
        return [(key, form) for part in self.walk() for key, form in part.own_terms(kind).items() if not is_void(form)]

    def own_terms(self, kind: str) -> Mapping[Any, ufl.Form]:
        return getattr(self, kind)

    def quasilinear_residuals(self) -> list[tuple[str, ufl.Form]]:
        """Those terms as nonlinear ones, with the solution in place of the trial function."""
        return [
            (row, ufl.replace(form, {form.arguments()[1]: self.iterates[column]}))
            for (row, column), form in self.terms("quasilinear")
        ]

    @property
    def kinds(self) -> set[str]:
        return {kind for kind in KINDS if self.terms(kind)}

    def own_blocks(self) -> Description | list[Description] | None:
        """What a preconditioner or a split scheme should know of this part's blocks."""
        return None

    def blocks_of(self, kind: type[D]) -> D | None:
        """The first description of some kind that one of the parts gives."""
        return next(iter(self.all_blocks_of(kind)), None)

    def all_blocks_of(self, kind: type[D]) -> list[D]:
        lists = [own if isinstance(own := part.own_blocks(), list) else [own] for part in self.walk()]
        return [blocks for listed in lists for blocks in listed if isinstance(blocks, kind)]

    def constraints_on(self, field: str) -> list[Constraint]:
        """The constraints of all the parts on a field, less those that a coupling has `released`."""
        released = [constraint for part in self.walk() for constraint in part.released]
        return [c for part in self.walk() for c in part.constraints if c.field == field and c not in released]

    @property
    def outermost_multipliers(self) -> list[str]:
        """Those that a nested method iterates on, while it holds the other constraints exactly."""
        return self.multipliers[:1]

    def add_field(
        self, name: str, space: fd.FunctionSpace, *, displacement: bool = False, multiplier: bool = False
    ) -> None:
        """A multiplier is any field whose own block is zero or negative, so a pore pressure too."""
        self.spaces[name] = space
        self.add_arguments(name, space)
        if displacement:
            self.displacements.append(name)
        if multiplier:
            self.multipliers.append(name)

    def add_arguments(self, name: str, space: fd.FunctionSpace) -> None:
        self.trial[name], self.test[name] = fd.TrialFunction(space), fd.TestFunction(space)
        self.solution[name] = self.iterates[name] = fd.Function(space, name=name)

    def datum(
        self,
        name: str,
        value: Data,
        shape: tuple[int, ...] | None = (),
        bounds: Bounds = FINITE,
        mesh: fd.MeshGeometry | None = None,
    ) -> Expr:
        """A user's datum as UFL on this model's mesh. It is checked now, and again whenever it changes."""
        mesh = self.mesh if mesh is None else mesh
        expression, traces = moved_to(mesh, name, as_expression(name, value, shape))
        parameter = Parameter(name, expression, mesh, bounds, traces)
        # A load may be singular away from where it acts, so it is examined only if its integral is not finite.
        if bounds is not FINITE:
            parameter.check()
        self.parameters.append(parameter)
        return expression

    def rely_on_shape(self, mesh: fd.MeshGeometry) -> None:
        """Say that this model keeps something that it computed from a mesh's present coordinates."""
        self.snapshots.append(Snapshot(mesh))

    @property
    def has_exact_flows(self) -> bool:
        """Whether all that enters and leaves is given as totals, so that the mesh can explain no imbalance."""
        given = [c for name in self.balanced for c in self.constraints_on(name) if c.value is not None]
        has_source = any(name in self.multipliers for part in self.walk() for name in part.own_terms("loads"))
        return not has_source and all(constraint.is_total for constraint in given)

    def doubts(self, covered: Sequence[Where] = ()) -> list[str]:
        """What looks like a slip in the finished model. A coupling has `covered` some of its boundary."""
        return [doubt for part in self.parts for doubt in part.doubts()]

    def outputs_after(self, step: float) -> dict[str, Output]:
        """Outputs that take the place of some in `outputs` when the time step has this length."""
        return {name: output for part in self.parts for name, output in part.outputs_after(step).items()}

    def doubts_about_motion(self, displacement: fd.Function) -> list[str]:
        """Why a linear model may not hold for this displacement."""
        return [doubt for part in self.parts for doubt in part.doubts_about_motion(displacement)]

    def membrane_force(self, fields: Fields) -> Expr:
        """What these fields add to a shell's membrane force, that of its pore fluid included. None if no shell."""
        return next((force for part in self.parts if (force := part.membrane_force(fields)) is not None), None)

    def doubts_about_result(self, fields: Fields) -> list[str]:
        """Why a state, whose fields these are, may be wrong."""
        return []

    def doubts_about_flow(self, fields: Fields) -> list[str]:
        """Why the model may not hold for the flow that has these fields."""
        return [doubt for part in self.parts for doubt in part.doubts_about_flow(fields)]

    def doubts_about_step(self, step: float) -> list[str]:
        """Why results may be wrong when the time step has this length."""
        return [doubt for part in self.parts for doubt in part.doubts_about_step(step)]

    def rigid_motions(self) -> list[Mode]:
        """The rigid motions of each body. The solvers find out which of them nothing resists."""
        return [mode for part in self.parts for mode in part.rigid_motions()]

    def constant_pressures(self) -> list[Mode]:
        """Each pressure field set to 1. The solvers find out whether anything fixes their level."""
        return [mode for part in self.parts for mode in part.constant_pressures()]

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        """Give every pressure field this value."""
        for part in self.parts:
            part.set_pressure(fields, pressure)

    def set_start(self, fields: Mapping[str, fd.Function]) -> None:
        """Put in the initial values that conditions name for themselves."""
        for part in self.parts:
            part.set_start(fields)

    def begin_step(self, earlier: Mapping[str, np.ndarray], step: float) -> None:
        """Each rate of change is about to be taken as (x − earlier) / step. A steady solve's step is infinite."""
        for part in self.parts:
            part.begin_step(earlier, step)

    def cover(self, side: int) -> Expr | None:
        """1 where an obstacle seals the shell's face on one side, −1 or 1, and 0 elsewhere. None if none can."""
        return None

    def position(self, point: Sequence[float]) -> np.ndarray:
        """A user's point in the coordinates of the fields' meshes."""
        return self.parts[0].position(point) if self.parts else np.asarray(point, dtype=float)

    def transmembrane_pressure(self, fields: Fields) -> Expr:
        """The pressure on a shell's inner face, less that on its outer one."""
        raise TypeError(f"A {type(self).__name__} has no wall with a pressure on it.")

    def seepage(self, fields: Fields, where: Where) -> ufl.Form:
        """The outward flux of pore fluid."""
        raise TypeError(f"A {type(self).__name__} has no pore fluid.")

    def fluid_content(self, fields: Fields) -> ufl.Form:
        """The volume of pore fluid taken up since the unloaded state."""
        raise TypeError(f"A {type(self).__name__} has no pore fluid.")

    def reaction(self, residual: Mode, where: Where) -> tuple[np.ndarray, np.ndarray]:
        """The force, and the moment about the origin, that the supports at `where` exert."""
        for part in self.parts:
            if part.displacements:
                return part.reaction(residual, where)
        raise TypeError(f"A {type(self).__name__} has no supports.")


class Extension(Model):
    """A model that adds fields to another, its `base`, and leaves that one's results as they are."""

    def __init__(self, base: Model, *parts: Model) -> None:
        super().__init__(base.mesh, *parts)
        self.base, self.tractions = base, parts[0].tractions if parts else {}

    @property
    def outermost_multipliers(self) -> list[str]:
        return self.parts[0].outermost_multipliers if self.parts else []

    def position(self, point: Sequence[float]) -> np.ndarray:
        return self.base.position(point)

    def transmembrane_pressure(self, fields: Fields) -> Expr:
        return self.base.transmembrane_pressure(fields)

    def seepage(self, fields: Fields, where: Where) -> ufl.Form:
        return self.base.seepage(fields, where)

    def fluid_content(self, fields: Fields) -> ufl.Form:
        return self.base.fluid_content(fields)


class Interpolant:
    """A `Constraint.value` that follows an expression."""

    def __init__(self, expression: Expr, space: fd.FunctionSpace) -> None:
        self.expression, self._function = expression, fd.Function(space)

    def __call__(self) -> fd.Function:
        return self._function.interpolate(self.expression)


def require_degree(name: str, value: object, least: int, most: int = 10) -> None:
    """Compiling a degree far above those in use would take hours."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number of at least {least} and at most {most}, but is {value!r}.")


def as_list(conditions: object, kind: type | tuple[type, ...], owner: str) -> list:
    """Boundary conditions as a list, refusing those that the model does not take."""
    listed = list(conditions) if isinstance(conditions, list | tuple) else [] if conditions is None else [conditions]
    for condition in listed:
        if not isinstance(condition, kind):
            names = ", ".join(k.__name__ for k in (kind if isinstance(kind, tuple) else (kind,)))
            raise TypeError(f"{owner} cannot take a {type(condition).__name__}. It takes {names}.")
    return listed
