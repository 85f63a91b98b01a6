"""How a part describes its blocks. The solvers choose and build a preset from these, and never ask for a class."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl

from ...geometry.names import Where
from .data import Expr
from .terms import Blocks, Fields

OUTLETS = "outlet_pressures"
"""The field that holds the pressures in the circuits behind a fluid's outlets."""
OUTER = "outer_"
"""The prefix of the fields of a second fluid, and of those that tie it to the wall."""
VELOCITY, PRESSURE = "velocity", "pressure"
"""The fields of the first fluid."""
MESH_DISPLACEMENT, MESH_VELOCITY = "mesh_displacement", "mesh_velocity"
"""Those of its mesh, if that moves."""


class Shape(NamedTuple):
    """Where a moving domain is, for one solve.

    Attributes:
        fields: The owned values of the meshes' fields, and those of the wall's `wall_shape`. None for the given shape.
        earlier: The values at the last time levels, from the newest.
        weights: A rate is the sum of these times the changes from each of those levels to the next.
    """

    fields: Mapping[str, np.ndarray]
    earlier: Sequence[Mapping[str, np.ndarray]] = ()
    weights: Sequence[float] = ()


class MeshMotion(Protocol):
    """What moves the boundary of a fluid's mesh.

    Attributes:
        given: The displacement of the facets that are not on the `wall`, nor `mirrors`, nor `loose`. None is zero.
        mirrors: The mesh slides within these, which come with their normals.
        on_wall: Takes the wall's displacement to the mesh's owned nodes.
        loose: The set of the facets of those openings whose rims move with the wall.
        joints: Where it meets another fluid's mesh. Those facets must follow their rim alone, as the other's do.
        taken: The shape that the model's data were last given.
    """

    mesh: fd.MeshGeometry
    given: Expr | None
    mirrors: list[tuple[Where, np.ndarray]]
    wall: Where | None
    on_wall: Callable[[np.ndarray], np.ndarray] | None
    loose: np.ndarray
    joints: list[Where]
    taken: Shape | None


class PeriodicStart(NamedTuple):
    """A vessel's pressure now, its mean over the period, and this rank's `OUTLETS` now."""

    pressure: float
    mean: float
    outlets: np.ndarray


class Convection(NamedTuple):
    """A quasilinear `form` in the velocity, in parts that are cheaper to assemble. Each takes the carrying velocity.

    Attributes:
        of_component: Gives the terms that act on each component alike, in a scalar trial and test function.
        penalty: Gives the weight of div u div v, which is the rest.
    """

    form: ufl.Form
    of_component: Callable[[Expr, Expr, Expr], ufl.Form]
    penalty: Callable[[Expr], Expr] | None


@dataclass
class Inertia:
    """What a split scheme needs of a fluid that has a density.

    Attributes:
        viscosity: Gives it in a flow. The dissipative terms have the `least_viscosity`.
        held: Where the fluid's own conditions give the normal velocity.
    """

    density: Expr
    viscosity: Callable[[Expr], Expr]
    least_viscosity: Expr
    held: Sequence[Where]
    convection: Convection | None


@dataclass
class FluidBlocks:
    """A viscous fluid in a volume.

    Attributes:
        pressure_mass: It stands in for the Schur complement of the pressure.
        outlets: Where `OUTLETS` acts on the velocity.
        periodic_start: Its estimate, from the time, the period, and the volume that the walls gain per pressure.
        relaxation_time: Gives that of the outlets, from the same volume.
        velocity: The name of that field, and so for the pressure.
        circuits: The `Outlets`, which give the derivatives of their initial values.
        drives: The expressions and forms that `periodic_start` reads.
    """

    mesh: fd.MeshGeometry
    pressure_mass: Blocks
    outlets: Sequence[Where]
    periodic_start: Callable[[fd.Constant, float, float], PeriodicStart]
    velocity: str = VELOCITY
    pressure: str = PRESSURE
    inertia: Inertia | None = None
    relaxation_time: Callable[[float], float] | None = None
    circuits: Any = None
    drives: Sequence[Any] = ()


@dataclass
class PoreBlocks:
    """Pores in a body that has a "displacement".

    Attributes:
        pressure: The name of that field.
        flux: That of the Darcy flux, if it is an unknown in a volume.
        own_storage: The fluid taken up per volume and pressure while the skeleton is held.
        swelling_storage: α²/K, the most that the skeleton's swelling can add to that.
        swelling: Gives `swelling_storage` as a term of the model's `storage`.
        drag: The default γ of the splitting.
        mass: Gives the integral of density × u·v over the body.
        in_cells: In a shell, the fields that no term couples from one cell to the next.
        along: In a shell, the flux along the surface.
    """

    mesh: fd.MeshGeometry
    pressure: str
    flux: str | None
    own_storage: Expr
    swelling_storage: Expr
    swelling: Callable[[], Blocks]
    drag: Expr
    mass: Callable[[Expr], Blocks]
    in_cells: tuple[str, ...] = ()
    along: tuple[str, ...] = ()

    @property
    def fills_a_volume(self) -> bool:
        return bool(self.mesh.topological_dimension == self.mesh.geometric_dimension)


@dataclass
class InterfaceBlocks:
    """A multiplier that ties some fields together, too tightly for a smoother.

    Attributes:
        facets: Where it acts on each of those that live in a volume.
    """

    multiplier: str
    facets: Mapping[str, Where]
    is_permeable: bool = True


@dataclass
class ConstraintBlocks:
    """A multiplier on a surface, and a positive definite block that is close to its Schur complement."""

    multiplier: str
    schur: Blocks


@dataclass
class Preload:
    """The pressure that a shell bears in the shape that its mesh has.

    Attributes:
        stiffness: That of the bare shell, with no foundation and no stiffening.
        load: The pressure's, on the "displacement".
        reference: The solvers fill these fields with the bare shell's response, whose stress is the prestress.
            For a nonlinear shell, their linear strain is the logarithm of the prestretch.
        turning: The stiffness that the pressure adds by following the surface.
    """

    pressure: Expr
    stiffness: Blocks
    load: ufl.Form
    reference: dict[str, fd.Function]
    has_springs: bool
    turning: ufl.Form


Assembler: TypeAlias = Callable[[ufl.Form], fd.Cofunction | float]


class FluidTraction(Protocol):
    """The forces of a fluid on its boundary. `forces` are those that its own terms leave on the velocity's nodes."""

    has_walls: bool
    mesh: fd.MeshGeometry
    wetted: Where | None
    joints: list[Where]

    @property
    def is_enclosed(self) -> bool:
        """Whether the flow through all of its boundary is given, or is the wall's."""

    @property
    def closed_facets(self) -> np.ndarray:
        """The set of those on walls and mirrors."""

    def settled(self, where: Where) -> Where:
        """The same object, unless it names the "rest" that one of the fluid's conditions took."""

    def flux(self, fields: Fields, where: Where) -> float: ...

    def swept(self, fields: Fields, where: Where) -> float:
        """The part of that which only keeps up with the openings of a moving mesh."""

    def shear(self, fields: Fields, forces: np.ndarray, assemble: Assembler) -> np.ndarray:
        """The wall shear stress at the fluid's owned vertices, and zero off its walls."""

    def on_walls(self, values: np.ndarray, name: str) -> fd.Function:
        """Values at those vertices, as a field on the mesh of the walls."""

    def force(self, fields: Fields, forces: np.ndarray, assemble: Assembler, where: Where) -> np.ndarray: ...

    def pressure_and_area(self, fields: Fields, where: Where) -> np.ndarray:
        """The integrals of the pressure and of 1."""

    def weights(self, space: fd.FunctionSpace, where: Where) -> tuple[np.ndarray, np.ndarray]:
        """The owned values that make the integral of a scalar, or of a vector's normal part, and their weights."""


Description: TypeAlias = FluidBlocks | PoreBlocks | InterfaceBlocks | ConstraintBlocks
D = TypeVar("D", FluidBlocks, PoreBlocks, InterfaceBlocks, ConstraintBlocks)
