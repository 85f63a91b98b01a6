"""The report's numbers that come from the last states, and not from the table of steps. All are collective."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import firedrake as fd
import numpy as np

from ...geometry.integrals.regions import area_below, mean_over
from ...solvers.state import State
from ...solvers.transport.results import solute_of
from ..columns import inside, largest, openings
from ..problem import Problem
from ..solving import scheme_of
from .outcome import when

Row = tuple[str, float, str]
"""A name, a value and its unit."""


def results(problem: Problem, state: State, shown: State) -> Iterator[Row]:
    case, units = problem.case, problem.units

    def row(name: str, value: float, unit: str) -> Row:
        return name, value / units.one(unit), unit

    name, words = ("tawss", "TAWSS") if "tawss" in state else ("wall_shear_stress", "wall shear stress")
    if name in state:
        shear, limit = _size(state[name]), case.output.low_shear
        yield row(f"Largest {words}", largest(shear), "Pa")
        for region in [None, *case.output.regions]:
            where, place = (inside(problem, region), f" in {region.name}") if region else (None, "")
            try:
                mean = float(mean_over(shear, where))
            except ValueError:
                continue  # The region does not reach the wall.
            yield row(f"Mean {words}{place}", mean, "Pa")
            yield row(f"Area with {words} under {limit}{place}", area_below(shear, units(limit), where), "mm²")
            if "osi" in state:
                yield f"Mean OSI{place}", float(state.mean("osi", where)), ""
                yield row(f"Mean RRT{place}", float(state.mean("rrt", where)), "1/Pa")
    if case.wall:
        yield row(f"Largest von Mises stress{when(shown.time)}", largest(shown.von_mises), "kPa")
    ends = [[face for _, face, way, outer in openings(problem) if way == sign and not outer] for sign in (-1, 1)]
    for solute in case.solutes:
        is_fed = any(feed.concentration.number and feed.face in ends[0] for feed in solute.feeds)
        if is_fed and case.wall and ends[1] and state.flux(ends[0]) < 0:
            yield row(
                f"Clearance of {solute.name}", state.clearance(*ends, species=solute.name), case.output.flow_units
            )
            if case.wall.pores and case.wall.pores.outer_pressure and state.seepage("outer") > 0:
                yield (
                    f"Sieving coefficient of {solute.name}",
                    state.sieving_coefficient(ends[0], species=solute.name),
                    "",
                )


def _size(function: fd.Function) -> fd.Function:
    if not function.ufl_shape:
        return function
    size = fd.Function(fd.FunctionSpace(function.function_space().mesh(), function.ufl_element().sub_elements[0]))
    size.dat.data_wo[:] = np.linalg.norm(function.dat.data_ro, axis=1)
    return size


def balances(problem: Problem, states: Sequence[State]) -> Iterator[tuple[str, float]]:
    """What each leaves over in the last step, as a share of its largest term."""
    case, last, wall, surface = problem.case, states[-1], problem.case.wall, problem.domain.surface
    if case.time and len(states) < (2 if scheme_of(case) == "backward_euler" else 3):
        return
    ends = [(face, outer) for _, face, _, outer in openings(problem)]
    dry = ["inner", "outer"][len(case.fluids()) :] if wall else []
    flows, held = [last.flux(face, outer=outer) for face, outer in ends], list[Callable[[State], float]]()
    if surface and case.fluid and not case.outer_fluid:
        held.append(lambda state: fd.assemble(state.model.part_with("swept_volume").swept_volume(state)))
    if wall and wall.pores:
        held.append(lambda state: state.fluid_content)
        flows += [last.seepage(face) for face in dry]
    if flows:
        yield "Volume: what enters, less what leaves or stays", _left_over(flows, held, states)
    for solute in case.solutes:
        name = solute.name
        terms = [last.solute_flux(face, outer=outer, species=name) for face, outer in ends]
        others = [feed.face for feed in solute.feeds if feed.face not in [*dry, *(face for face, _ in ends)]]
        terms += [last.solute_flux(face, species=name) for face in others]
        terms += [last.solute_seepage(face, species=name) for face in dry]
        if solute.uptake and (inside := solute_of(problem.model, name).wall):
            for own, layer in zip(inside.data, inside.shell.section.layers, strict=True):
                taken = own.uptake * layer.thickness * last[f"{layer.prefix}wall_{name}"]
                terms.append(fd.assemble(taken * inside.shell.dx))
        amount = partial(State.solute_amount, species=name)
        yield f"{name}: what enters, less what leaves, stays or is taken up", _left_over(terms, [amount], states)
    if case.obstacles and len(history := vars(last)["history"]):
        for name in ("equilibrium", "penetration", "complementarity"):
            yield f"Contact: the residual of {name}", float(history[name][-1])


def _left_over(outflows: list[float], held: Sequence[Callable[[State], float]], states: Sequence[State]) -> float:
    """What is held changes at the scheme's own rate: that of a line through two states, or a parabola through three.

    BDF2 takes the line at an impact, or to keep a solute in bounds, so the one that fits is the one that it took.
    """
    times = [(state.time or 0) - (states[-1].time or 0) for state in states]
    amounts = [[amount(state) for state in states] for amount in held] if len(states) > 1 else []
    sums = [
        [*outflows, *(np.polyfit(times[-count:], values[-count:], count - 1)[-2] for values in amounts)]
        for count in range(2, max(len(states), 2) + 1)
    ]
    return float(min(abs(sum(terms)) / (max(map(abs, terms), default=0) or 1) for terms in sums))
