"""The result of a solve."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, wraps
from itertools import compress
from typing import Any, TypeVar, cast

import firedrake as fd
import numpy as np
import ufl

from ..algebra.blocks import BlockMatrix, Vector, dot, only
from ..algebra.cached_forms import Functions
from ..algebra.residual import Residual
from ..compiler import compiling
from ..geometry.integrals.parts import pointwise
from ..geometry.integrals.regions import area_below, mean_over
from ..geometry.integrals.sections import Section, flux_through, mean_on
from ..geometry.interpolation import resampled
from ..geometry.midsurface import Midsurface
from ..geometry.motion.displaced import displaced
from ..geometry.names import Where
from ..geometry.nearest import evaluate, place_of
from ..geometry.submeshes import on_part, same_nodes
from ..internals import assembler_of
from ..models.core.data import FINITE, Expr, inputs_of, with_values
from ..models.core.descriptions import MESH_DISPLACEMENT, OUTER, OUTLETS, FluidTraction
from ..models.core.fluid_places import fluid_places
from ..models.core.model import Output
from ..models.core.residual import Label
from ..models.core.terms import Unprefixed
from ..parallel import anywhere
from ..warning_classes import ModelWarning, warn
from .transport.results import SoluteResults, solute_names, solute_of

SHEAR = "wall_shear_stress"
STRESSES = ("_stress", "von_mises", "membrane_force", "bending_moment", "shear_force")
Method = TypeVar("Method", bound=Callable[..., Any])


def _of_flow(method: Method) -> Method:
    """A frozen flow answers for itself."""

    @wraps(method)
    def ask(state: "State", *arguments: Any, **keywords: Any) -> Any:
        frozen = state.model.frozen_flow
        return method(state if frozen is None else frozen, *arguments, **keywords)

    return cast(Method, ask)


def _in_shape(method: Method) -> Method:
    """The result is that of the present shape of a moving domain."""

    @wraps(method)
    def ask(state: "State", *arguments: Any, **keywords: Any) -> Any:
        with state.in_shape():
            return method(state, *arguments, **keywords)

    return cast(Method, ask)


class State(Mapping[str, fd.Function]):
    """A model's fields at one time, as Firedrake Functions: `state["displacement"]` or `state.displacement`.

    A state is a snapshot. Later solves, and later changes to the model's Constants, leave it as it is.

    Results are in the units of the data. A method raises a TypeError if the model lacks its physics, and a ValueError
    if its `where` names no boundary. `outer` asks for a second fluid, and `species` names one of several solutes.

    Attributes:
        model: The model that was solved.
        time: The time, or None after a static solve.
        iterations: The Krylov steps of the last linear solve, or the steps of a contact solve.
        unknowns: The size of the model's mixed space.
        strain_energy: The elastic energy of the shell or solid.
        energy: The strain energy, plus that stored in compressed pore fluid, and any kinetic energy.
        is_of_a_run: Whether it is a time step, or a mean of some.
        load_factor: That on all the loads, which is 1 but on a `LoadPath`.
        has_period: Whether it is a time step of a run that has a period.
    """

    has_period, load_factor = False, 1.0

    def __init__(
        self,
        residual: Residual,
        values: Vector,
        reactions: Vector,
        iterations: int,
        time: float | None = None,
        outputs: Mapping[str, Output] | None = None,
        rates: Vector | None = None,
        content: Vector | None = None,
    ) -> None:
        self.model = model = residual.model
        self.time, self.iterations, self._content = time, iterations, content or {}
        self.is_of_a_run = residual.is_in_time
        self._mean: State | None = None
        self._mean_advected: Vector | None = None
        self._flow: Mapping[str, fd.Function] = {} if model.frozen_flow is None else model.frozen_flow
        self.unknowns = sum(space.dim() for name, space in model.spaces.items() if name not in model.kinematic)
        self._values, self._reactions = residual.reconstruct(values), reactions

        def half_work(matrix: BlockMatrix, vector: Vector) -> float:
            return dot(model.comm, vector, matrix.times(vector, vector)) / 2

        self.strain_energy = half_work(residual.elasticity(), values)
        self.strain_energy += self._stored_energy(residual, values)
        self.energy = (
            self.strain_energy
            - half_work(residual.matrix(Label.STORING), values)
            + half_work(residual.matrix(Label.INERTIAL), rates or {})
        )
        materials = [p.expression for p in model.data if p.bounds is not FINITE]
        # Loads that are Functions would be dear to copy in each step, and few results read them.
        materials += model.gathered("loads_in_results")
        materials += [c for c in inputs_of(p.expression for p in model.data) if isinstance(c, fd.Constant)]
        materials += model.preload.reference.values() if model.preload else []
        self._frozen = {item: np.array(item.dat.data_ro) for item in inputs_of(materials)}
        self._spaces = model.spaces | {name: item.space for name, item in model.reconstructions.items()}
        self._outputs = {**model.outputs, **(outputs or {})}
        self._unknowns = Functions(model, self._values)
        self._functions: dict[str, fd.Function] = {}
        walled = [prefix for prefix, traction in model.tractions.items() if traction.has_walls]
        self._on_walls: dict[str, np.ndarray | None] = dict.fromkeys(prefix + SHEAR for prefix in walled)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def _stored_energy(self, residual: Residual, values: Vector) -> float:
        return 0.0 if residual.energy is None else residual.energy.strain_energy(values)

    def __iter__(self) -> Iterator[str]:
        others = [*self._outputs, *self._on_walls, *self._functions.keys() - self._spaces.keys()]
        return iter(dict.fromkeys([*self._flow, *self.model.spaces, *others]))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return self._owns(name) or name in self._flow

    def _owns(self, name: object) -> bool:
        return any(name in fields for fields in (self._spaces, self._outputs, self._on_walls, self._functions))

    def __getitem__(self, name: str) -> fd.Function:
        if name not in self:
            raise KeyError(f"There is no field {name!r}. The fields are: {', '.join(self)}.")
        if not self._owns(name):
            return self._flow[name]
        if name not in self._functions and name in self._on_walls:
            values, prefix = self._on_walls[name], OUTER * name.startswith(OUTER)
            if values is None:
                values = self._shear(prefix) if prefix else self.vertex_shear
            self._functions[name] = self.model.tractions[prefix].on_walls(values, name)
        elif name not in self._functions:
            self._functions[name] = self._derived(name) if name in self._outputs else self._unknowns[name]
        return self._functions[name]

    def __getattr__(self, name: str) -> fd.Function:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(*error.args) from None

    def _derived(self, name: str) -> fd.Function:
        output: Output = self._outputs[name]
        if self._mean_advected is not None and self.model.energy is not None and name.endswith(STRESSES):
            message = (
                f"The {name} of a period_mean is that of the mean displacement, and a nonlinear shell's own differs."
            )
            warn(message, ModelWarning)
        elif name.endswith("von_mises") and self._mean_advected is not None:
            message = "The von_mises of a period_mean is that of the mean stress, which may be less than its own mean."
            warn(message, ModelWarning)
        with self.data_as_it_was():
            expression = output.expression(self._unknowns)
        expression = self.as_it_was(expression)
        element = output.element or fd.FiniteElement("DG", output.mesh.ufl_cell(), output.degree)
        shape = expression.ufl_shape
        if shape:
            element = (
                fd.VectorElement(element, dim=shape[0]) if len(shape) == 1 else fd.TensorElement(element, shape=shape)
            )
        return fd.Function(fd.FunctionSpace(output.mesh, element), name=name).interpolate(expression)

    def as_it_was(self, expression: Expr) -> Any:
        """An expression or form with the material constants at the values that they had in this solve."""
        has_changed = any(not np.array_equal(now.dat.data_ro, then) for now, then in self._frozen.items())
        if not anywhere(self.model.comm, has_changed):
            return expression
        return ufl.replace(expression, {item: _holding(item, values) for item, values in self._frozen.items()})

    @contextmanager
    def data_as_it_was(self) -> Iterator[None]:
        """A block in which the constants themselves have those values, for what is computed outside UFL."""
        present = {now: np.array(now.dat.data_ro) for now in self._frozen}
        changes = [not np.array_equal(present[now], then) for now, then in self._frozen.items()]
        changed = list(compress(present, self.model.comm.allreduce(np.array(changes, dtype=int))))
        for item in changed:
            item.dat.data_wo[:] = self._frozen[item]
        try:
            yield
        finally:
            for item in changed:
                item.dat.data_wo[:] = present[item]

    @contextmanager
    def in_shape(self, *walls: fd.MeshGeometry) -> Iterator[None]:
        """A block in which the meshes of a moving domain have this state's shape, and so do any of some `walls`.

        A wall's derived fields belong to its given shape, so fetch them first. Collective.
        """
        fluids = {moving.mesh: prefix + MESH_DISPLACEMENT for prefix, moving in self.model.moving.items()}
        shapes = {mesh: self._values[name] for mesh, name in fluids.items()}
        for mesh in (mesh for mesh in walls if fluids and mesh not in fluids):
            space = mesh.coordinates.function_space()
            if mesh is self.model.mesh:
                shapes[mesh] = resampled(self._unknowns["displacement"], space).dat.data_ro
            elif mesh.submesh_parent in fluids:
                whole = self._unknowns[fluids[mesh.submesh_parent]]
                nodes = same_nodes(space, whole.function_space())[: len(mesh.coordinates.dat.data_ro)]
                shapes[mesh] = whole.dat.data_ro_with_halos[nodes]
        with ExitStack() as stack:
            for mesh, displacement in shapes.items():
                stack.enter_context(displaced(mesh, displacement))
            yield

    def positions(self, mesh: fd.MeshGeometry) -> fd.Function:
        """The coordinates that the `mesh` of one of its fields has in this state. Collective."""
        with self.in_shape(mesh):
            return mesh.coordinates.copy(deepcopy=True)

    @property
    def fields(self) -> Mapping[str, fd.Function]:
        return self

    @property
    def vectors(self) -> Vector:
        """The owned values of the unknowns and of the reconstructed fields, for the solvers."""
        return self._values

    @cached_property
    def solution(self) -> fd.Function:
        """All the unknowns, in the model's mixed space."""
        solution = fd.Function(self.model.function_space)
        for name, part in zip(self.model.spaces, solution.subfunctions, strict=True):
            part.dat.data_wo[:] = self._unknowns[name].dat.data_ro
        return solution

    def probe(self, name: str, point: Sequence[float]) -> np.ndarray:
        """The value of the field `name` at the point of its domain that is nearest to `point`, on every rank."""
        function = self[name]
        mesh, shell = function.function_space().mesh(), self.model.part_with("place")
        is_on_shell = shell is not None and mesh is shell.mesh
        return evaluate(function, shell.place(point) if is_on_shell else place_of(mesh, self.model.position(point)))

    @_of_flow
    @_in_shape
    def flux(self, where: Where | Section, *, outer: bool = False) -> float:
        """The volume of fluid that leaves through `where` in unit time: free fluid if any, else pore fluid.

        With two fluids, the wall counts for the inner one. `outer` asks for the outer fluid alone.
        Through a `Section`, it is the free fluid's flux along the normal. Through an opening that moves, it is
        relative to that opening.
        """
        if isinstance(where, Section):
            return flux_through(where, self._of_fluid("velocity", outer))
        if not self.model.tractions and not outer:
            return self.seepage(where)
        places = self._places(where, outer)
        swept = sum(t.swept(self._fluid(p), at) for p, t, at in places if self.model.moving)
        return float(sum(t.flux(self._fluid(p), at) for p, t, at in places) - swept)

    def _of_fluid(self, name: str, outer: bool) -> fd.Function:
        if OUTER * outer not in self.model.tractions:
            raise TypeError(f"A {type(self.model).__name__} has no {'outer' if outer else 'free'} fluid.")
        return self._unknowns[OUTER * outer + name]

    def _places(self, where: Where, outer: bool) -> list[tuple[str, FluidTraction, Where]]:
        tractions = self.model.tractions
        if not tractions:
            raise TypeError(f"A {type(self.model).__name__} has no free fluid.")
        return [(prefix, tractions[prefix], at) for prefix, at in fluid_places(tractions, where, outer).items()]

    def _fluid(self, prefix: str) -> Unprefixed:
        return Unprefixed(self._unknowns, prefix)

    def _assemble(self, form: ufl.Form) -> Any:
        with compiling():
            return assembler_of(self.as_it_was(form)).assemble()

    @_in_shape
    def _shear(self, prefix: str) -> np.ndarray:
        forces = self._reactions[f"{prefix}velocity"]
        return self.model.tractions[prefix].shear(self._fluid(prefix), forces, self._assemble)

    @cached_property
    @_of_flow
    def vertex_shear(self) -> np.ndarray:
        """The wall shear stress at the vertices of the fluid that this rank owns."""
        return self._shear("")

    @_of_flow
    def shear_on(self, surface: Midsurface) -> fd.Function:
        """The size of the wall shear stress, as data for a shell on a `surface` of the fluid's boundary.

        After a whole period it is the TAWSS. Raises a ValueError if the surface is on another mesh.
        """
        if self._places("on_boundary", False)[0][1].mesh is not surface.volume:
            raise ValueError("The surface must be made with Midsurface.from_boundary on the fluid's own mesh.")
        mean = self._on_walls.get("tawss")
        sizes = np.linalg.norm(self.vertex_shear, axis=1) if mean is None else mean
        return on_part(surface.mesh, surface.volume, sizes)

    @_of_flow
    @_in_shape
    def force(self, where: Where, *, outer: bool = False) -> np.ndarray:
        """The total force that the free fluid, or the `outer` one, exerts on the boundary `where`."""
        places, left = self._places(where, outer), self._reactions
        return np.sum(
            [t.force(self._fluid(p), left[f"{p}velocity"], self._assemble, at) for p, t, at in places], axis=0
        )

    @_of_flow
    @_in_shape
    def mean_pressure(self, where: Where | Section, *, outer: bool = False) -> float:
        """The mean pressure of the free fluid, or of the `outer` one, on the boundary or the `Section` `where`."""
        if isinstance(where, Section):
            return float(mean_on(where, self._of_fluid("pressure", outer)))
        total, area = np.sum(
            [t.pressure_and_area(self._fluid(p), at) for p, t, at in self._places(where, outer)], axis=0
        )
        return float(total / area)

    @_of_flow
    def pressure_ratio(self, distal: Where | Section, proximal: Where | Section) -> float:
        """The `mean_pressure` at `distal` over that at `proximal`. In a run with a period, those of `period_mean`.

        Raises:
            ValueError: If no period has ended yet, or the proximal pressure is not positive.
        """
        state = self.period_mean if self.has_period else self
        if not (reference := state.mean_pressure(proximal)) > 0:
            raise ValueError(f"A pressure ratio needs a positive pressure at {proximal!r}, but it is {reference:g}.")
        return state.mean_pressure(distal) / reference

    def mean(self, name: str, where: Where | Section | None = None) -> float | np.ndarray:
        """The mean of the field `name` over its volume or its wall, as a number or an array.

        Args:
            where: Part of that domain: a predicate of position, groups of its cells, or a `Section` of a volume.
        """
        if name.endswith(OUTLETS):
            raise ValueError(f"{name!r} lives on no mesh, so it has no mean. Take mean_pressure(outlet).")
        field = pointwise(self[name])
        with self.in_shape(field.function_space().mesh()):
            mean = mean_on(where, field) if isinstance(where, Section) else mean_over(field, where)
        return mean if mean.ndim else float(mean)

    @_of_flow
    def low_shear_area(self, threshold: float, where: Where | None = None) -> float:
        """The area of wall where "tawss" is below a `threshold`. With no period, where the shear stress's size is.

        Args:
            where: Part of the wall, as for `mean`.

        Raises:
            ValueError: If the threshold is negative, or no period has ended yet.
        """
        if SHEAR not in self:
            raise TypeError(f"A {type(self.model).__name__} has no free fluid with a wall, so no shear stress.")
        if not threshold >= 0:
            raise ValueError(f"threshold must be zero or positive, but is {threshold}.")
        state = self.period_mean if self.has_period else self
        if "tawss" in state:
            sizes = state["tawss"]
        else:
            sizes = self.model.tractions[""].on_walls(np.linalg.norm(self.vertex_shear, axis=1), SHEAR)
        with state.in_shape(sizes.function_space().mesh()):
            return area_below(sizes, threshold, where)

    @property
    @_of_flow
    def transmembrane_pressure(self) -> float:
        """The mean, over a shell, of the pressure on its inner face less that on its outer one."""
        wall = self.model.part_with("transmembrane_pressure", "wall with a pressure on it")
        dx = fd.dx(domain=self.model.mesh, degree=4)
        drop = sum(self.model.gathered("unseen_pressures", self._unknowns), wall.transmembrane_pressure(self._unknowns))
        with self.in_shape(self.model.mesh):
            return float(self._assemble(drop * dx) / fd.assemble(1 * dx))

    def _solute(self, species: str | None) -> SoluteResults:
        vectors = self._reactions, self._content, self._mean_advected or {}
        return SoluteResults(solute_of(self.model, species), self, *vectors, self.as_it_was)

    @_in_shape
    def solute_flux(self, where: Where, *, outer: bool = False, species: str | None = None) -> float:
        """The amount of a `species` that leaves the free fluid, or the `outer` one, through `where` in unit time."""
        return self._solute(species).flux(where, outer)

    def solute_seepage(self, where: Where, *, species: str | None = None) -> float:
        """The amount of a `species` that leaves the wall in unit time through `where`: "inner", "outer" or an edge."""
        return self._solute(species).seepage(where)

    def solute_amount(self, region: str | None = None, *, species: str | None = None) -> float:
        """The amount of a `species` in all, or in one `region`: "inner", "wall", "outer", or a cake's field."""
        return self._solute(species).amount(region)

    @_in_shape
    def clearance(self, inlet: Where, outlet: Where, *, species: str | None = None) -> float:
        """The volume per time that is cleared of a `species`: its loss from `inlet` to `outlet`, over its feed."""
        return self._solute(species).clearance(inlet, outlet)

    @_in_shape
    def sieving_coefficient(self, inlet: Where | None = None, *, species: str | None = None) -> float:
        """The filtrate's concentration of a `species`, over that at an `inlet` or else that on the wall."""
        return self._solute(species).sieving_coefficient(inlet, self.seepage("outer"))

    def wall_profile(self, point: Sequence[float], *, species: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Distances from the midsurface near a `point`, outwards, and the concentrations of a `species` there."""
        return self._solute(species).profile(point)

    @property
    @_in_shape
    def advected(self) -> Vector:
        """For each solute that an unfrozen fluid carries, each vertex's share of its u·n c through the openings."""
        names = [name for name in solute_names(self.model) if self.model.frozen_flow is None]
        return {field: shares for name in names for field, shares in self._solute(name).advected().items()}

    def take_as_mean(self, energies: Mapping[str, float], advected: Vector) -> None:
        """Give a state of mean fields the means of the results that are not linear in them."""
        vars(self).update(energies)
        self._mean_advected = advected

    def add_period_mean(self, mean: "State") -> None:
        self._mean = mean

    @property
    def period_mean(self) -> "State":
        """The mean over the last whole period, which a `Solute` can take as its frozen flow."""
        if self._mean is None:
            raise ValueError("No whole period has passed. Make the TimeStepper with period=, and run through one.")
        return self._mean

    def add_on_walls(self, averages: Mapping[str, np.ndarray]) -> None:
        """Add fields on the walls, given at the vertices of the fluid."""
        self._on_walls |= averages

    @_of_flow
    def seepage(self, where: Where) -> float:
        """The volume of pore fluid that leaves the solid in unit time through `where`: "inner", "outer" or edges."""
        return float(self._assemble(self.model.part_with("seepage", "pore fluid").seepage(self._unknowns, where)))

    @property
    @_of_flow
    def fluid_content(self) -> float:
        """The volume of pore fluid taken up since the unloaded state."""
        with self.data_as_it_was():
            return float(
                self._assemble(self.model.part_with("fluid_content", "pore fluid").fluid_content(self._unknowns))
            )

    def reaction(self, where: Where) -> np.ndarray:
        """The total force that the supports at `where` exert."""
        return self._reaction(where)[0]

    def reaction_moment(self, where: Where, about: Sequence[float] = (0, 0, 0)) -> np.ndarray:
        """The total moment that the supports at `where` exert `about` a point."""
        if np.shape(about) not in ((2,), (3,)) or not np.isfinite(about).all():
            raise ValueError(f"about must be a point with finite coordinates, but is {about!r}.")
        force, moment = self._reaction(where)
        return moment - np.cross(about, np.pad(force, (0, 3 - len(force))))

    @_of_flow
    def _reaction(self, where: Where) -> tuple[np.ndarray, np.ndarray]:
        forces = only(self._reactions, self.model.displacements)
        shaped = {name: values.reshape(self[name].dat.data_ro.shape) for name, values in forces.items()}
        return self.model.part_with("reaction", "supports").reaction(shaped, where)


def _holding(item: fd.Constant | fd.Function, values: np.ndarray) -> fd.Constant | fd.Function:
    if isinstance(item, fd.Constant):
        return fd.Constant(values.reshape(item.ufl_shape))
    return with_values(item.function_space(), values)
