"""What every model hands to the solvers: fields, blocks of UFL forms, loads and constraints."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, Protocol, TypeAlias

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations

from ...compiler import avoid_avx512
from ...geometry.names import Where
from ...geometry.snapshots import Snapshot
from ...parallel import keep_world_open
from .data import FINITE, Bounds, Data, Expr, Parameter, as_expression, moved_to, with_values
from .descriptions import MESH_DISPLACEMENT, MESH_VELOCITY, D, Description, FluidTraction, MeshMotion, Preload
from .reconstruction import Reconstruction
from .terms import Blocks, DirectedBlocks, Energy, Fields, Loads, Table

Mode: TypeAlias = dict[str, np.ndarray]
"""Values at the owned nodes of some fields."""


class Iterate(NamedTuple):
    """The Functions that stand for a field and for its rate in nonlinear terms."""

    value: fd.Function
    rate: fd.Function


class Prescribed(Protocol):
    """The values of a `Constraint`."""

    def __call__(self) -> fd.Function:
        """A Function with the present values at the constrained nodes."""

    def work(self, weights: np.ndarray) -> list[Any]:
        """Scalars whose sum has the same derivatives in the data as weights · values has."""


@dataclass(eq=False)
class Constraint:
    """Prescribed values at some nodes of a field.

    `directions` holds orthonormal rows, for all the nodes or for each, and limits the constraint to those components.
    A `value` of None is zero. `is_total` says that the flux is exactly the one that the user gave. `normal` is that of
    a flat inlet.
    """

    field: str
    nodes: np.ndarray
    directions: np.ndarray | None = None
    value: Prescribed | None = None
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

    Each term is a form in one of nine containers, which docs/models.md lists. It is in `trial[name]` and `test[name]`,
    or if nonlinear in `solution[name]`, `rate[name]` and `test[name]`. Add terms before making the solver.

    A part offers the results and checks of its own physics as further methods, which `part_with` and `gathered` find.

    Attributes:
        auxiliaries: Fields that only serve a constraint, and may vanish.
        energy: That of a shell at large deformation, which takes the place of its stiffness and of Biot's coupling.
        carried: Fields that have none of these terms. They are solved for after the others, which carry them.
        frozen_flow: The state that carries them instead, if any.
        unilateral: Multipliers whose rows are inequalities.
        tractions: Those of the free fluids, by the prefix of their fields.
        moving: The motions of their meshes, likewise, unless the domain is fixed.
    """

    is_fluid = False
    is_turning = False

    def __init_subclass__(cls) -> None:
        """What a model computes for itself stays off pyadjoint's tape, whose replay would compute it otherwise."""
        if "__init__" in vars(cls):
            cls.__init__ = no_annotations(cls.__init__)  # type: ignore[method-assign]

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
        self.rate: dict[str, Expr] = {k: v for part in parts for k, v in part.rate.items()}
        self.iterates: dict[str, Iterate] = {k: v for part in parts for k, v in part.iterates.items()}
        self.inertia, self.stiffness, self.damping, self.storage = Blocks(), Blocks(), Blocks(), Blocks()
        self.asymmetric, self.quasilinear = DirectedBlocks(), DirectedBlocks()
        self.nonlinear, self.loads, self.follower = Loads(), Loads(), Loads()
        self.energy: Energy | None = next((part.energy for part in parts if part.energy), None)
        self.tables: list[Table] = []
        self.auxiliaries: list[str] = [name for part in parts for name in part.auxiliaries]
        self.carried: list[str] = [name for part in parts for name in part.carried]
        self.frozen_flow: Any = None
        self.unilateral: list[str] = []
        self.preload: Preload | None = next((part.preload for part in parts if part.preload), None)
        self.tractions: dict[str, FluidTraction] = {}
        self.moving: dict[str, MeshMotion] = {k: v for part in parts for k, v in part.moving.items()}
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
        """The fields that are neither `carried` nor `kinematic`."""
        others = self.carried + self.kinematic
        return [name for name in self.spaces if name not in others]

    @property
    def kinematic(self) -> list[str]:
        """The fields of the meshes that move. They are found before the others."""
        return [prefix + name for prefix in self.moving for name in (MESH_DISPLACEMENT, MESH_VELOCITY)]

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
        """The parameters of all the parts."""
        return [parameter for part in self.walk() for parameter in part.parameters]

    def stated_by(self) -> tuple["Model", str]:
        """The model whose containers hold this part's terms, and the prefix that its field names get here."""
        return self, ""

    def part_with(self, method: str, lacking: str = "") -> Any:
        """The outermost part that has a method. If none has, None, or a TypeError that says what is `lacking`."""
        part = next((part for part in reversed([*self.walk()]) if hasattr(part, method)), None)
        if part is None and lacking:
            raise TypeError(f"A {type(self).__name__} has no {lacking}.")
        return part

    def gathered(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of each part that has it, inner parts first, and join any lists that they return."""
        parts = [part for part in self.walk() if hasattr(part, method)]
        return [item for part in parts for item in getattr(part, method)(*arguments) or ()]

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
        self.iterates[name] = Iterate(fd.Function(space, name=name), fd.Function(space, name=f"rate of {name}"))
        self.solution[name], self.rate[name] = self.iterates[name]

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

    def check_model(self, covered: Sequence[Where] = ()) -> list[str]:
        """Warnings of what looks like a slip in the finished model. A coupling has `covered` some of its boundary."""
        return [warning for part in self.parts for warning in part.check_model()]

    def rigid_motions(self) -> list[Mode]:
        """The rigid motions of each body. The solvers find out which of them nothing resists."""
        return [mode for part in self.parts for mode in part.rigid_motions()]

    def constant_pressures(self) -> list[Mode]:
        """Each pressure field set to 1. The solvers find out whether anything fixes that constant."""
        return [mode for part in self.parts for mode in part.constant_pressures()]

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        """Give every pressure field this value."""
        for part in self.parts:
            part.set_pressure(fields, pressure)

    def position(self, point: Sequence[float]) -> np.ndarray:
        """A user's point in the coordinates of the fields' meshes."""
        return self.parts[0].position(point) if self.parts else np.asarray(point, dtype=float)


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


class Interpolant:
    """`Prescribed` values that follow an expression."""

    def __init__(self, expression: Expr, space: fd.FunctionSpace) -> None:
        self.expression, self._function = expression, fd.Function(space)

    def __call__(self) -> fd.Function:
        return self._function.interpolate(self.expression)

    def work(self, weights: np.ndarray) -> list[Any]:
        return [(self.expression, with_values(self._function.function_space().dual(), weights))]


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
