"""The solver that suits a case, with its scheme and its step."""

import math
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..meshing.faces import area_of
from ..solvers.contact.contact_solver import ContactSolver
from ..solvers.state import State
from ..solvers.static import StaticSolver
from ..solvers.stepping.time_stepper import TimeStepper
from ..studies.tuning import tune_outlets
from .format.petsc_options import for_petsc
from .format.rules import can_project
from .format.schema import Description
from .problem import PROXIMAL_SHARE, Problem

FRAMES = 20
"""For ParaView, in a period or else in the run."""
WHOLE = ("pc_", "mat_", "fieldsplit_", "strip_", "ksp_type")
"""These options choose a solver for all the fields at once, which projection does not have."""


def scheme_of(case: Description) -> str:
    if case.time and case.time.scheme:
        return case.time.scheme
    is_tuned = case.solver.preset or any(n.startswith(WHOLE) for n in [*PETSc.Options().getAll(), *case.solver.options])
    return "projection" if can_project(case) and not is_tuned else "bdf2"


def step_of(problem: Problem) -> float:
    """By default the peak flow goes one radius in a step, as that is how fast its eddies turn.

    Their error of second order adds up along a vessel, so one of over 22 radii takes shorter steps. A pulse needs 160.
    """
    case, period, steps = problem.case, problem.data.period, 160.0
    if case.time and case.time.step:
        return problem.units(case.time.step)
    assert period is not None
    for name, fluid in case.fluids().items():
        mesh = problem.domain.fluids[name]
        for inlet in (inlet for inlet in fluid.inlets if inlet.flow and fluid.density):
            area = area_of(mesh, inlet.face)
            slice_ = area * math.sqrt(area / math.pi)
            length = fd.assemble(1 * fd.dx(domain=mesh)) / slice_
            crossings = period * np.abs(problem.data.samples(inlet.flow)).max() / slice_
            steps = max(steps, crossings * max(length / 22, 1) ** 0.5)
    return period / (FRAMES * (steps // FRAMES))


def _parameters(case: Description) -> dict[str, Any] | None:
    return for_petsc(case.solver.options) | ({"preset": case.solver.preset} if case.solver.preset else {}) or None


def stepper_of(problem: Problem) -> TimeStepper:
    return TimeStepper(
        problem.model,
        step_of(problem),
        problem.data.time,
        scheme=scheme_of(problem.case),
        initial_pressure=problem.data(problem.case.time and problem.case.time.initial_pressure),
        period=problem.data.period,
        obstacles=problem.obstacles or None,
        solver_parameters=_parameters(problem.case),
    )


def tune(problem: Problem) -> None:
    """Give the outlets their values. The problem starts with those for a rigid wall."""
    fluid, data = problem.case.fluid, problem.data
    assert fluid is not None and fluid.tuning is not None

    def values(outlets: list[Any]) -> list[list[float]]:
        return [[outlet.proximal, outlet.capacitance, outlet.distal] for outlet in outlets]

    def build(outlets: list[Any]) -> TimeStepper:
        problem.build(values(outlets))
        return stepper_of(problem)

    if fluid.tuning.method == "full":
        splits: Any = {tuple(o.face) if isinstance(o.face, list) else o.face: o.share for o in fluid.outlets}
        systolic, diastolic = data([fluid.tuning.systolic, fluid.tuning.diastolic])
        tuning = tune_outlets(build, splits, systolic, diastolic, fluid.inlets[0].face, proximal_share=PROXIMAL_SHARE)
        problem.build(values(tuning.outlets))
    elif problem.case.wall:
        problem.build(problem.circuits(stepper_of(problem).compliance))


def find_shear(problem: Problem, shear: fd.Function) -> None:
    """For the membranes that depend on it."""
    assert problem.domain.surface is not None
    shear.assign(StaticSolver(problem.mean_flow(), options_prefix="shear_").solve().shear_on(problem.domain.surface))


def solve_steady(problem: Problem) -> tuple[State, dict[str, Any]]:
    """With the solver's options."""
    parameters = _parameters(problem.case)
    solver: Any = (
        ContactSolver(problem.model, problem.obstacles, solver_parameters=parameters)
        if problem.obstacles
        else StaticSolver(problem.model, solver_parameters=parameters)
    )
    return solver.solve(), solver.options
