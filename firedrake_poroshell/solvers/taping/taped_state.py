"""A state whose fields and results are on the tape, while that annotates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from pyadjoint import annotate_tape, stop_annotating

from ...adjoint.block import OperationBlock
from ...adjoint.carriers import Carrier
from ...adjoint.inputs import Setting, values_of
from ...adjoint.weights import flux_weights, mean_weights, probe_weights
from ...geometry.integrals.sections import Section
from ...geometry.names import Where, facet_nodes
from ...geometry.nearest import nearest_point
from ...models.core.descriptions import OUTER, PRESSURE, VELOCITY
from ...models.core.residual import Label
from ...models.core.terms import Fields
from ..state import SHEAR, State
from .readings import (
    Energy,
    Joined,
    OfTraction,
    OnWalls,
    OverPeriod,
    Reading,
    Refused,
    Size,
    Solution,
    Stated,
    Summed,
    Unknown,
    Weighted,
)
from .reverse import Reverse


class Readings(dict[Any, Reading]):
    """Those that one solver's states have been asked for, so that each is prepared once."""

    def __init__(self, reverse: Reverse, of_solute: Callable[..., Reading]) -> None:
        self.reverse, self.residual, self.of_solute = reverse, reverse.residual, of_solute

    def of(self, key: Any, make: Callable[[], Reading]) -> Reading:
        if (key := _key(key)) is None:
            return make()
        if key not in self:
            self[key] = make()
        return self[key]


def _key(item: Any) -> Any:
    """None if it holds a predicate, which may choose another place when it is next asked."""
    if isinstance(item, list | tuple | np.ndarray):
        return None if None in (keys := tuple(map(_key, item))) else keys
    if isinstance(item, dict):
        return _key([*item.items()])
    return None if callable(item) else (type(item), item)


@dataclass
class Link:
    """Ties a state to the tape, and keeps what it was solved with for as long as it lives."""

    readings: Readings
    carrier: Carrier
    solution: Solution
    setting: Setting
    periods: Any = None

    def __post_init__(self) -> None:
        self._data = [carrier.read() for carrier in self.setting.carriers]

    def block(self, reading: Reading) -> OperationBlock:
        return OperationBlock(reading, self.setting if reading.reads_data else None, [self.carrier], reading.reads_data)


def _result(read: Callable[..., Reading | None], name: str = "", is_of_flow: bool = False) -> Any:
    """The method of `State` that has the name of `read`, with its value on the tape. None stands for no gradient."""
    plain = getattr(State, name := name or read.__name__)
    is_property, plain = isinstance(plain, property), getattr(plain, "fget", plain)

    @wraps(plain)
    def result(state: "TapedState", *arguments: Any, **keywords: Any) -> Any:
        if not state.is_taping:
            return plain(state, *arguments, **keywords)
        if is_of_flow and (frozen := state.model.frozen_flow) is not None:
            return getattr(frozen, name) if is_property else getattr(frozen, name)(*arguments, **keywords)
        with stop_annotating():
            value = plain(state, *arguments, **keywords)

            def make() -> Reading:
                reading = read(state, *arguments, **keywords)
                is_linear = isinstance(reading, Weighted) and not reading.reads_data
                if reading is None or (is_linear and not reading.gives(state.link.solution, value)):  # type: ignore[attr-defined]
                    return Refused(
                        f"state.{name}", values_of(value).size if isinstance(value, fd.Function) else np.size(value)
                    )
                return reading

            reading = state.link.readings.of((name, arguments, keywords, *state.variant), make)
        if isinstance(value, fd.Function):
            state.link.block(reading).gives_function(value)
            return value
        numbers = state.link.block(reading).gives_numbers(value)
        return tuple(numbers) if isinstance(value, tuple) else numbers

    return property(result) if is_property else result


def _of_flow(read: Callable[..., Reading | None]) -> Any:
    return _result(read, is_of_flow=True)


def _refused(name: str) -> Any:
    return _result(lambda *_, **__: None, name)


def _row(size: int, places: np.ndarray, weights: np.ndarray) -> scipy.sparse.csr_matrix:
    return scipy.sparse.csr_matrix((weights, places, [0, len(places)]), (1, size))


class TapedState(State):
    """Each method below says how to read the result of its name from the solution."""

    def __init__(self, state: State, link: Link, is_mean: bool = False) -> None:
        vars(self).update(vars(state))
        self.link, self._is_mean, self._taped = link, is_mean, dict[str, Any]()
        if link.periods is not None and link.periods.mean is not None:
            self._mean = link.periods.mean

    def _holder_of(self, name: str) -> Any:
        """The state that answers for a field, if that is another: a frozen flow, or the last period's mean."""
        if name in self and not self._owns(name):
            return self._flow
        return self._mean if name in self._on_walls and not name.endswith(SHEAR) else None

    @property
    def is_taping(self) -> bool:
        return bool(annotate_tape()) and self.link.carrier.is_on_tape

    @property
    def variant(self) -> list[int]:
        """What else its readings depend on. The step's length chooses the polynomials of the pore pressure."""
        own = [id(output) for name, output in self._outputs.items() if output is not self.model.outputs.get(name)]
        return [self._is_mean, *own]

    def __getitem__(self, name: str) -> fd.Function:
        if not self.is_taping or name not in self:
            return super().__getitem__(name)
        if (holder := self._holder_of(name)) is not None:
            return holder[name]
        if name not in self._taped:
            with stop_annotating():
                function, reading = super().__getitem__(name), self._field(name)
            self.link.block(reading).gives_function(function)
            self._taped[name] = function
        return self._taped[name]

    def _field(self, name: str) -> Reading:
        residual, space = self.link.readings.residual, self[name].function_space()

        def make() -> Reading:
            if name in self._outputs:
                stated = Stated(residual, self._outputs[name].expression, space)
                subject = f"the field {name!r} of a nonlinear shell"
                return stated if stated.is_stated else Refused(subject, values_of(self[name]).size)
            if name in self._spaces:
                return Unknown(residual, name)
            if self._is_mean and name in self._on_walls and not name.endswith(SHEAR):
                return OnWalls(OverPeriod(name), self.model.tractions[""].mesh, space)
            if not name.endswith(SHEAR):
                return Refused(f"the field {name!r}", values_of(self[name]).size)
            prefix = name.removesuffix(SHEAR)
            return OnWalls(OfTraction(residual, prefix), self.model.tractions[prefix].mesh, space)

        return self.link.readings.of(("field", name, *self.variant), make)

    def _once(self, name: str, make: Callable[[], Reading], value: Any) -> Any:
        """An attribute, which is put on the tape when it is first read."""
        if not self.is_taping:
            return value
        if name not in self._taped and isinstance(value, fd.Function):
            self.link.block(self.link.readings.of(name, make)).gives_function(value)
            self._taped[name] = value
        elif name not in self._taped:
            reading = Refused(f"a period's mean {name}", 1) if self._is_mean else self.link.readings.of(name, make)
            self._taped[name] = self.link.block(reading).gives_numbers(value)
        return self._taped[name]

    @property
    def strain_energy(self) -> float:  # type: ignore[override]
        make = partial(Energy, self.link.readings.reverse, Label.ELASTIC)
        return self._once("strain_energy", make, vars(self)["strain_energy"])

    @property
    def energy(self) -> float:  # type: ignore[override]
        return self._once("energy", partial(Energy, self.link.readings.reverse, Label.ALL), vars(self)["energy"])

    @property
    def solution(self) -> fd.Function:
        if "solution" not in vars(self):
            vars(self)["solution"] = vars(State)["solution"].func(self)
        make = partial(Joined, {name: len(self.vectors[name]) for name in self.model.spaces})
        return self._once("solution", make, vars(self)["solution"])

    def _weighted(self, *terms: tuple[str, scipy.sparse.csr_matrix]) -> Reading:
        return Weighted(self.model.comm, *((self._field(name), weights) for name, weights in terms))

    def _on_boundary(self, name: str, where: Where, outer: bool, is_mean: bool) -> Reading:
        rows = {}
        for prefix, traction, at in self._places(where, outer):
            field = prefix + name
            rows[field] = _row(len(self.vectors[field]), *traction.weights(self.model.spaces[field], at))
        area = self.model.comm.allreduce(sum(row.sum() for row in rows.values())) if is_mean else 1
        return self._weighted(*((field, row / area) for field, row in rows.items()))

    def _stated(self, state: Callable[[Fields], Any]) -> Reading:
        stated = Stated(self.link.readings.residual, state)
        return stated if stated.is_stated else Refused("the fluid_content of a nonlinear shell", 1)

    def probe(self, name: str, point: Sequence[float]) -> np.ndarray:
        holder = self._holder_of(name)
        return self._probe(name, point) if holder is None else holder.probe(name, point)

    def _probed(self, name: str, point: Sequence[float]) -> Reading:
        space, shell = self[name].function_space(), self.model.part_with("place")
        is_on_shell = shell is not None and space.mesh() is shell.mesh
        place = shell.place(point) if is_on_shell else nearest_point(space.mesh(), self.model.position(point))
        return self._weighted((name, probe_weights(space, place)))

    def mean(self, name: str, where: Where | Section | None = None) -> float | np.ndarray:
        holder = self._holder_of(name)
        return self._mean_of(name, where) if holder is None else holder.mean(name, where)

    def _averaged(self, name: str, where: Where | Section | None) -> Reading:
        return self._weighted((name, mean_weights(self[name], where)))

    _probe, _mean_of = _result(_probed, "probe"), _result(_averaged, "mean")

    @_of_flow
    def flux(self, where: Where | Section, *, outer: bool = False) -> Reading:
        if isinstance(where, Section):
            return self._weighted((name := OUTER * outer + VELOCITY, flux_weights(self.model.spaces[name], where)))
        if not self.model.tractions:
            return self._stated(lambda fields: self.model.part_with("seepage").seepage(fields, where))
        return self._on_boundary(VELOCITY, where, outer, is_mean=False)

    @_of_flow
    def mean_pressure(self, where: Where | Section, *, outer: bool = False) -> Reading:
        if isinstance(where, Section):
            return self._averaged(OUTER * outer + PRESSURE, where)
        return self._on_boundary(PRESSURE, where, outer, is_mean=True)

    @_of_flow
    def force(self, where: Where, *, outer: bool = False) -> Reading:
        return Summed([OfTraction(self.link.readings.residual, p, at) for p, _, at in self._places(where, outer)])

    def shear_on(self, surface: Any) -> fd.Function:
        holder = self._holder_of("tawss") if "tawss" in self._on_walls else None
        return self._shear_on(surface) if holder is None else holder.shear_on(surface)

    def _sheared(self, surface: Any) -> Reading:
        size = OverPeriod("tawss") if self._is_mean else Size(OfTraction(self.link.readings.residual, ""))
        return OnWalls(size, self.model.tractions[""].mesh, fd.FunctionSpace(surface.mesh, "CG", 1))

    _shear_on = _result(_sheared, "shear_on", is_of_flow=True)

    @_of_flow
    def seepage(self, where: Where) -> Reading:
        return self._stated(lambda fields: self.model.part_with("seepage").seepage(fields, where))

    @_of_flow
    def fluid_content(self) -> Reading:
        return self._stated(self.model.part_with("fluid_content").fluid_content)

    @_of_flow
    def transmembrane_pressure(self) -> Reading:
        wall, dx = self.model.part_with("transmembrane_pressure"), fd.dx(domain=self.model.mesh, degree=4)

        def mean(fields: Fields) -> Any:
            drop = sum(self.model.gathered("unseen_pressures", fields), wall.transmembrane_pressure(fields))
            return fd.Constant(1 / fd.assemble(1 * dx)) * drop * dx

        return self._stated(mean)

    def _supported(self, where: Where, motions: Callable[[Any], list[dict[str, np.ndarray]]]) -> Reading:
        """The work of the reactions at some supports in each of some rigid motions."""
        residual, modes, terms = self.link.readings.residual, motions(self.model.part_with("reaction")), []
        for name in dict.fromkeys(name for mode in modes for name in mode):
            space, nodes = self.model.spaces[name], facet_nodes(self.model.spaces[name], where)
            is_held = np.repeat(
                np.isin(np.arange(len(self.vectors[name]) // space.block_size), nodes), space.block_size
            )
            rows = [is_held * np.ravel(mode.get(name, 0)) for mode in modes]
            terms.append((Unknown(residual, name, "reactions"), scipy.sparse.csr_matrix(np.array(rows))))
        return Weighted(self.model.comm, *terms)

    @_of_flow
    def reaction(self, where: Where) -> Reading:
        return self._supported(where, lambda body: self._motions(body)[0])

    @_of_flow
    def reaction_moment(self, where: Where, about: Sequence[float] = (0, 0, 0)) -> Reading:
        def turns(body: Any) -> list[dict[str, np.ndarray]]:
            shifts, turns = self._motions(body)
            name, arms = self.model.displacements[0], np.cross(np.eye(3), np.pad(about, (0, 3 - len(about))))
            return [
                turn | {name: turn[name] - sum(a * shift[name] for a, shift in zip(arm, shifts, strict=False))}
                for turn, arm in zip(turns, arms, strict=True)
            ]

        return self._supported(where, turns)

    def _motions(self, body: Any) -> tuple[list[dict[str, np.ndarray]], list[dict[str, np.ndarray]]]:
        """The translations of a body, and its rotations about the three axes."""
        if hasattr(body, "_whole_body_motions"):
            return body._whole_body_motions[:3], body._whole_body_motions[3:]
        space = self.model.spaces[name := self.model.displacements[0]]
        points = fd.Function(fd.VectorFunctionSpace(space.mesh(), scalar_of(space)))
        points = points.interpolate(fd.SpatialCoordinate(space.mesh())).dat.data_ro
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        # A membrane moves only across its plane.
        own = slice(2, 3) if space.block_size == 1 else slice(space.block_size)
        shifts = [{name: (0 * points + axis)[:, own]} for axis in np.eye(3)[: 2 if space.block_size == 2 else 3]]
        return shifts, [{name: np.cross(axis, points)[:, own]} for axis in np.eye(3)]

    def _of_solute(self, species: str | None, method: str, *arguments: Any) -> Reading | None:
        """In a period's mean, what a flow carries is more than the product of the means."""
        if self._is_mean and method != "amount":
            return None
        return self.link.readings.of_solute(self.model, species, lambda own: getattr(own, method)(*arguments))

    @_result
    def solute_flux(self, where: Where, *, outer: bool = False, species: str | None = None) -> Reading | None:
        return self._of_solute(species, "flux", where, outer)

    @_result
    def solute_seepage(self, where: Where, *, species: str | None = None) -> Reading | None:
        return self._of_solute(species, "seepage", where)

    @_result
    def solute_amount(self, region: str | None = None, *, species: str | None = None) -> Reading | None:
        return self._of_solute(species, "amount", region)

    @_result
    def clearance(self, inlet: Where, outlet: Where, *, species: str | None = None) -> Reading | None:
        return self._of_solute(species, "clearance", inlet, outlet)

    def sieving_coefficient(self, inlet: Where | None = None, *, species: str | None = None) -> float:
        with stop_annotating():
            value = super().sieving_coefficient(inlet, species=species)
        if not self.is_taping:
            return value
        filtration, refused = self.seepage("outer"), Refused("state.sieving_coefficient", 1)
        with stop_annotating():
            key = "filtered", inlet, filtration > 0
            reading = self.link.readings.of(
                (*key, species, *self.variant), lambda: self._of_solute(species, *key) or refused
            )
        return self.link.block(reading).gives_numbers(value * float(filtration)) / filtration

    low_shear_area, wall_profile = _refused("low_shear_area"), _refused("wall_profile")


def with_no_gradient(state: State, subject: str, function: fd.Function) -> fd.Function:
    """A function that follows from a state, and so must not pass for a constant."""
    if isinstance(state, TapedState) and state.is_taping:
        state.link.block(Refused(subject, values_of(function).size)).gives_function(function)
    return function


def scalar_of(space: fd.FunctionSpace) -> fd.FiniteElement:
    element = space.ufl_element()
    return element.sub_elements[0] if space.value_shape else element
