"""What every model hands to the solvers: fields, blocks of UFL forms, loads and constraints."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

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

Fields: TypeAlias = Mapping[str, Expr]
"""Trial functions, test functions or solutions, by field name."""
Linear: TypeAlias = dict[str, Expr]
"""A quantity that is linear in several fields, as each field's share of it."""
Mode: TypeAlias = dict[str, np.ndarray]
"""Values at the owned nodes of some fields."""
ReconstructionForms: TypeAlias = tuple[ufl.Form, dict[str, ufl.Form]]
"""The pairing of a `Reconstruction`, and its sources."""


def total(quantity: Linear) -> Expr:
    first, *others = quantity.values()
    return sum(others, first)


def combine(*terms: tuple[Expr, Linear]) -> Linear:
    """The sum of factor × quantity."""
    result: Linear = {}
    for factor, quantity in terms:
        for name, share in quantity.items():
            result[name] = result[name] + factor * share if name in result else factor * share
    return result


class Blocks(dict[tuple[str, str], ufl.Form]):
    """A symmetric bilinear form, as one UFL form for each (test field, trial field).

    A block off the diagonal stands for its transpose too. Missing blocks are 0, so `blocks[a, b] += form` works.
    """

    def __missing__(self, key: tuple[str, str]) -> int:
        return 0

    def add_coupling(self, form: Callable[[Expr, Expr], ufl.Form], test: Linear, trial: Linear) -> None:
        """Add form(test, trial) and its transpose, for quantities that share no field."""
        for row, left in test.items():
            for column, right in trial.items():
                self[row, column] += form(left, right)

    def add_symmetric(self, form: Callable[[Expr, Expr], ufl.Form], test: Linear, trial: Linear) -> None:
        """Add a symmetric form of one quantity."""
        for row, left in test.items():
            for column, right in trial.items():
                if row <= column:
                    self[row, column] += form(left, right)


class Loads(dict[str, ufl.Form]):
    """A linear form, as one UFL form for each test field. Missing ones are 0."""

    def __missing__(self, key: str) -> int:
        return 0

    def add(self, form: Callable[[Expr], ufl.Form], test: Linear) -> None:
        for name, share in test.items():
            self[name] += form(share)


@dataclass
class Reconstruction:
    """A discontinuous field ε that follows cell by cell from the unknowns: pairing(ε, τ) = Σ sources(unknown, τ).

    `make_forms` gives that definition. `make_cell_matrices` gives each unknown's pairing⁻¹ source on the owned cells,
    indexed by cell, then by the nodes and components of ε, then by those of the unknown.
    """

    space: fd.FunctionSpace
    source_spaces: Mapping[str, fd.FunctionSpace]
    make_forms: Callable[[], ReconstructionForms]
    make_cell_matrices: Callable[[], dict[str, np.ndarray]]

    @cached_property
    def _forms(self) -> ReconstructionForms:
        return self.make_forms()

    @property
    def pairing(self) -> ufl.Form:
        return self._forms[0]

    @property
    def sources(self) -> dict[str, ufl.Form]:
        return self._forms[1]

    def matrices(self) -> dict[str, PETSc.Mat]:
        """The matrices that take each unknown to its share of the field. They need no kernel."""
        return {
            name: _from_cell_matrices(blocks, self.space, self.source_spaces[name])
            for name, blocks in self.make_cell_matrices().items()
        }


def _from_cell_matrices(blocks: np.ndarray, target: fd.FunctionSpace, source: fd.FunctionSpace) -> PETSc.Mat:
    """A matrix into a discontinuous space, each of whose rows belongs to one cell."""
    target_map, source_map, size = target.cell_node_map(), source.cell_node_map(), source.block_size
    order, width = np.argsort(target_map.values.ravel()), source_map.arity * size
    nodes = source.dof_dset.lgmap.block_indices[source_map.values]
    columns = (size * nodes[..., None] + np.arange(size, dtype=nodes.dtype)).reshape(-1, width)
    cell_of_row = np.repeat(order // target_map.arity, target.block_size)
    starts = width * np.arange(len(cell_of_row) + 1, dtype=PETSc.IntType)
    csr = (starts, columns[cell_of_row].ravel(), blocks.reshape(-1, target.block_size * width)[order].ravel())
    sizes = [(space.dof_dset.size * space.block_size, None) for space in (target, source)]
    return PETSc.Mat().createAIJ(sizes, bsize=(1, size), csr=csr, comm=target.comm)


@dataclass(eq=False)
class Constraint:
    """Prescribed values at some nodes of a field.

    `directions` holds orthonormal rows, for all the nodes or for each, and limits the constraint to those components.
    `value` returns a Function with the present values at the nodes, and is None for zero. `is_total` says that their
    flux is exactly the one that the user gave.
    """

    field: str
    nodes: np.ndarray
    directions: np.ndarray | None = None
    value: Callable[[], fd.Function] | None = None
    is_total: bool = False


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
    """A linear model, made of its own terms and those of its `parts`.

    With x the fields, and w the same but with each of the `displacements` replaced by its rate, the model is

        stiffness(x, v) + damping(w, v) + storage(∂ₜx, v) = loads(v).

    `stiffness` joins displacements, `storage` joins other fields, and `damping` holds the rest: viscous and Darcy
    resistance, mass constraints, and Biot's coupling. All three are symmetric. To add a term, add a form in
    `trial[name]` and `test[name]` to one of them before making the solver.
    """

    def __init__(self, mesh: fd.MeshGeometry, *parts: "Model") -> None:
        avoid_avx512()
        keep_world_open(mesh.comm)
        self.mesh, self.parts = mesh, parts
        self.spaces: dict[str, fd.FunctionSpace] = {k: v for part in parts for k, v in part.spaces.items()}
        self.displacements: list[str] = [name for part in parts for name in part.displacements]
        self.multipliers: list[str] = [name for part in parts for name in part.multipliers]
        self.reconstructions: dict[str, Reconstruction] = {k: v for p in parts for k, v in p.reconstructions.items()}
        self.outputs: dict[str, Output] = {k: v for part in parts for k, v in part.outputs.items()}
        self.trial: dict[str, Expr] = {k: v for part in parts for k, v in part.trial.items()}
        self.test: dict[str, Expr] = {k: v for part in parts for k, v in part.test.items()}
        self.stiffness, self.damping, self.storage = Blocks(), Blocks(), Blocks()
        self.loads = Loads()
        self.nodal_loads: list[NodalLoad] = []
        self.constraints: list[Constraint] = []
        self.released: list[Constraint] = []
        self.settings: dict[str, str | bool] = {}
        self.parameters: list[Parameter] = []
        self.snapshots: list[Snapshot] = []

    @property
    def comm(self) -> MPI.Comm:
        return self.mesh.comm

    @cached_property
    def function_space(self) -> fd.FunctionSpace:
        """The mixed space of all the unknowns, in the order of `spaces`."""
        return fd.MixedFunctionSpace(list(self.spaces.values()))

    def walk(self) -> Iterator["Model"]:
        """This model and every part of it, parts first."""
        for part in self.parts:
            yield from part.walk()
        yield self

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
        given = [c for name in self.spaces for c in self.constraints_on(name) if c.value is not None]
        has_source = any(name in self.multipliers for part in self.walk() for name in part.loads)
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

    def position(self, point: Sequence[float]) -> np.ndarray:
        """A user's point in the coordinates of the fields' meshes."""
        return self.parts[0].position(point) if self.parts else np.asarray(point, dtype=float)

    def flux(self, fields: Fields, where: Where) -> ufl.Form:
        """The outward flux of free fluid, or of pore fluid in a model that has no other."""
        return self.seepage(fields, where)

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


def interpolant(expression: Expr, space: fd.FunctionSpace) -> Callable[[], fd.Function]:
    """A `Constraint.value` that follows an expression."""
    function = fd.Function(space)
    return lambda: function.interpolate(expression)


def as_list(conditions: object, kind: type | tuple[type, ...], owner: str) -> list:
    """Boundary conditions as a list, refusing those that the model does not take."""
    listed = list(conditions) if isinstance(conditions, list | tuple) else [] if conditions is None else [conditions]
    for condition in listed:
        if not isinstance(condition, kind):
            names = ", ".join(k.__name__ for k in (kind if isinstance(kind, tuple) else (kind,)))
            raise TypeError(f"{owner} cannot take a {type(condition).__name__}. It takes {names}.")
    return listed
