"""The results that a case reports at each step, each in a unit that its heading names."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from ..geometry.integrals.regions import mean_over
from ..geometry.integrals.sections import Section, mean_on
from ..geometry.nearest import evaluate
from ..solvers.state import SHEAR, State
from ..solvers.stepping.cycles import AVERAGES
from ..solvers.transport.results import solute_of
from .format.schema import Probe, Region
from .format.tables import Fault, Where, at, nearest
from .problem import Problem


@dataclass(frozen=True)
class Column:
    """`measure` gives it in the model's units. The report draws the columns of one `group` together."""

    group: str
    name: str
    unit: str
    measure: Callable[[State], float]

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def label(where: Where) -> str:
    return " + ".join(map(str, where)) if isinstance(where, list) else str(where)


def largest(function: fd.Function) -> float:
    """The greatest size that a scalar or a vector has at a node."""
    space = function.function_space()
    sizes = np.linalg.norm(function.dat.data_ro.reshape(-1, space.block_size), axis=1)
    return float(max(space.mesh().comm.allgather(sizes.max(initial=0))))


def columns_of(problem: Problem) -> list[Column]:
    columns = [*_of_fluids(problem), *_of_places(problem), *_of_wall(problem), *_of_solutes(problem)]
    names = [column.name for column in columns]
    if twice := [name for name in names if names.count(name) > 1]:
        raise Fault(("output",), f'Two results would be called "{twice[0]}". Give each place a name of its own.')
    _require_fields(problem)
    return columns


def _require_fields(problem: Problem) -> None:
    """So that a misspelt one is found before the solve."""
    case, model = problem.case, problem.model
    known = [*model.spaces, *model.outputs, *model.reconstructions]
    known += [prefix + SHEAR for prefix, traction in model.tractions.items() if traction.has_walls]
    known += AVERAGES if SHEAR in known and problem.data.period else ()
    known += ["gap", "contact_zone", "contact_pressure", "contact_line_force"] if case.obstacles else []
    for name in case.output.fields or ():
        if name not in known:
            raise Fault(("output", "fields"), f'This case has no field "{name}". {nearest(name, known)}')


def for_table(problem: Problem, columns: list[Column]) -> dict[str, Callable[[State], float]]:
    def converted(column: Column, unit: float, state: State) -> float:
        return column.measure(state) / unit

    return {c.heading: partial(converted, c, problem.units.one(c.unit) if c.unit else 1.0) for c in columns}


def openings(problem: Problem) -> Iterator[tuple[str, Where, int, bool]]:
    """Each one's name and face, −1 for an inlet or 1 for an outlet, and whether it is the outer fluid's."""
    taken = set()
    for name, fluid in problem.case.fluids().items():
        for sign, faces in ((-1, [end.face for end in fluid.inlets]), (1, [end.face for end in fluid.outlets])):
            for face in faces:
                # One group of the mesh may hold an end of both fluids.
                yield label(face) + ", outside" * (label(face) in taken), face, sign, name == "outer_fluid"
                taken.add(label(face))


def _signed(sign: int, method: Callable[..., Any], *arguments: object, **keywords: object) -> Callable[[State], float]:
    return lambda state: sign * method(state, *arguments, **keywords)


def _of_fluids(problem: Problem) -> Iterator[Column]:
    output = problem.case.output
    for name, face, sign, outer in openings(problem):
        way = "inflow" if sign < 0 else "outflow"
        yield Column("Flow", f"{way} at {name}", output.flow_units, _signed(sign, State.flux, face, outer=outer))
        pressure = _signed(1, State.mean_pressure, face, outer=outer)
        yield Column("Pressure", f"pressure at {name}", output.pressure_units, pressure)


def inside(problem: Problem, region: Region) -> Callable[..., np.ndarray]:
    (a, b, c), radius = problem.data(region.center), problem.data(region.radius)
    return lambda x, y, z: (x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < radius**2


def _of_places(problem: Problem) -> Iterator[Column]:
    """Each is tried on the mesh, so that one which misses it is found before any solve."""
    output, data = problem.case.output, problem.data
    if not (output.sections or output.regions):
        return
    trial = fd.Function(fd.FunctionSpace(problem.domain.fluids["fluid"], "CG", 1))
    for number, section in enumerate(output.sections):
        with at("output", "sections", number):
            mean_on(cut := Section(data(section.point), section.normal, data(section.radius)), trial)
        yield Column("Flow", f"flow at {section.name}", output.flow_units, _signed(1, State.flux, cut))
        yield Column(
            "Pressure", f"pressure at {section.name}", output.pressure_units, _signed(1, State.mean_pressure, cut)
        )
    for number, region in enumerate(output.regions):
        with at("output", "regions", number):
            mean_over(trial, ball := inside(problem, region))
        yield Column(
            "Pressure", f"pressure in {region.name}", output.pressure_units, _signed(1, State.mean, "pressure", ball)
        )
        for name in (solute.name for solute in problem.case.solutes):
            yield Column(
                f"Concentration of {name}", f"{name} in {region.name}", "mmol/L", _signed(1, State.mean, name, ball)
            )


def _along_normal(problem: Problem, probe: Probe) -> Callable[[State], float]:
    surface = problem.domain.surface
    assert surface is not None
    place = surface.place(problem.data(probe.point))
    normal = evaluate(fd.Function(fd.VectorFunctionSpace(surface.mesh, "DG", 2)).interpolate(surface.normal), place)
    return lambda state: float(evaluate(state.displacement, place) @ normal / np.linalg.norm(normal))


def _of_wall(problem: Problem) -> Iterator[Column]:
    case, flow = problem.case, problem.case.output.flow_units
    if not (wall := case.wall):
        return
    if case.fluid:
        yield Column("Flow at the wall", "flow into the wall", flow, _signed(1, State.flux, wall.face))
    if case.outer_fluid:
        yield Column("Flow at the wall", "flow out of the wall", flow, _signed(-1, State.flux, wall.face, outer=True))
        across = "transmembrane pressure"
        yield Column("Pressure", across, case.output.pressure_units, lambda state: state.transmembrane_pressure)
    if wall.pores:
        yield Column("Seepage", "seepage from the outer face", flow, _signed(1, State.seepage, "outer"))
    for number, probe in enumerate(case.output.probes):
        with at("output", "probes", number, "point"):
            yield Column("Displacement", f"displacement at {probe.name}", "µm", _along_normal(problem, probe))
    yield Column("Displacement", "largest displacement", "µm", lambda state: largest(state.displacement))
    if case.obstacles:
        yield Column("Contact force", "contact force", "N", lambda state: vars(state)["contact_force"])
        yield Column("Contact area", "contact area", "mm²", lambda state: vars(state)["contact_area"])


def _of_solutes(problem: Problem) -> Iterator[Column]:
    for species in (solute.name for solute in problem.case.solutes):
        group = f"Flux of {species}"
        for name, face, sign, outer in openings(problem):
            flux = _signed(sign, State.solute_flux, face, outer=outer, species=species)
            yield Column(group, f"{species} {'entering' if sign < 0 else 'leaving'} at {name}", "µmol/s", flux)
        if problem.case.wall:
            flux = _signed(1, State.solute_seepage, "outer", species=species)
            yield Column(group, f"{species} leaving the outer face", "µmol/s", flux)
        amount = _signed(1, State.solute_amount, species=species)
        yield Column(f"Amount of {species}", f"amount of {species}", "µmol", amount)
        for cake in solute_of(problem.model, species).cakes:
            amount = _signed(1, State.solute_amount, cake.name, species=species)
            yield Column(f"Amount of {species}", f"{species} in the {cake.face} cake", "µmol", amount)
