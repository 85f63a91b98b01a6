"""Equilibrium of a shell or membrane against rigid obstacles."""

from collections.abc import Iterator, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from ...algebra.assembly import Assembly
from ...algebra.blocks import Vector, weighted_sum
from ...algebra.cached_forms import assembler_of
from ...models.contact.constrained_body import Contact
from ...models.contact.obstacles import AnyObstacle
from ...models.shells.membrane import Membrane
from ...models.shells.shell import Shell
from ..clock import require_no_clock
from ..doubts import Doubts
from ..equilibrium import elastic_equations
from ..presets.user_choice import SolverParameters
from ..prestress import Prestress
from ..subproblem import Subproblem
from .active_set import active_set
from .complementarity import Complementarity, Iterate
from .contact_state import ContactState
from .free_motions import FreeMotions
from .interior_point import interior_point
from .projected_uzawa import projected_uzawa
from .support_clearance import SupportClearance

MOST_STEPS = {"interior_point": 100, "active_set": 300, "uzawa": 100_000, "two_step_uzawa": 100_000}
HISTORY = np.dtype([(name, float) for name in ("equilibrium", "penetration", "complementarity", "change")])
TANGENCY = "tangency_multiplier"


class ContactSolver:
    """Solves for a shell or membrane that may touch rigid, frictionless obstacles.

    Args:
        model: A shell or a `Membrane`.
        obstacles: A `Plane`, `Sphere` or `Obstacle`, or a list of them.
        method: "interior_point", "active_set", "uzawa" or "two_step_uzawa".
        tolerance: The bound on the relative residuals of equilibrium, penetration and complementarity.
        max_iterations: The steps after which to raise a ConvergenceError. The default depends on the method.
        step: Uzawa's α, a pressure per length, or for "two_step_uzawa" the pair (α, β). Estimated by default.
        monitor: Whether to print the residuals of each step.
        solver_parameters: For each step's linear system, as `StaticSolver` takes them. Uzawa's methods solve for the
            body's fields alone. The others solve for those followed by the multipliers of `contact`.
        options_prefix: The prefix of this solver's command-line options. There is none by default.
        appctx: Data for the user's own Python preconditioners.

    Attributes:
        contact: The body and its obstacles as one model.
        history: That of the last solve, even if it did not converge. See `ContactState`.
    """

    def __init__(
        self,
        model: Shell | Membrane,
        obstacles: AnyObstacle | Sequence[AnyObstacle],
        *,
        method: str = "interior_point",
        tolerance: float = 1e-8,
        max_iterations: int | None = None,
        step: float | Sequence[float] | None = None,
        monitor: bool = False,
        solver_parameters: SolverParameters = None,
        options_prefix: str | None = None,
        appctx: dict[str, Any] | None = None,
    ) -> None:
        if method not in MOST_STEPS:
            raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(map(repr, MOST_STEPS))}.")
        if not (_is_positive(tolerance) and tolerance < 1):
            raise ValueError(f"tolerance must be a number between 0 and 1, but is {tolerance!r}.")
        if max_iterations is not None and not _is_positive(max_iterations, Integral):
            raise ValueError(f"max_iterations must be a positive whole number, but is {max_iterations!r}.")
        self.model, self.method, self.tolerance, self.monitor = model, method, tolerance, monitor
        self.max_iterations = max_iterations or MOST_STEPS[method]
        self._steps = _checked_steps(method, step)
        self.contact = contact = Contact(model, obstacles)
        if method == "two_step_uzawa" and TANGENCY not in model.spaces:
            raise ValueError("two_step_uzawa needs the second multiplier of element='khenfer'. Use method='uzawa'.")
        if others := sorted(model.kinds & {"asymmetric", "quasilinear", "nonlinear"}):
            raise ValueError(f"ContactSolver minimises a quadratic energy, so the body can have no {others[0]} terms.")
        self.history = np.zeros(0, HISTORY)

        self._assembly = assembly = Assembly(contact)
        self._prestress = Prestress(assembly)
        require_no_clock(contact)
        options = (solver_parameters, options_prefix, appctx)
        self._leading = None
        if method.endswith("uzawa"):
            fields = [name for name in model.spaces if method == "uzawa" or name != TANGENCY]
            self._leading = Subproblem(assembly, fields, lambda _: assembly.stiffness, *options)
            options = (None, None, None)
        self._whole = Subproblem(
            assembly,
            list(contact.spaces),
            lambda _: assembly.stiffness + assembly.damping.involving(contact.sites),
            *options,
        )
        self._unsupported = None
        if model.rigid_motions():
            prefix = f"{self._whole.krylov.prefix}elastic_"
            self._unsupported = self._leading or elastic_equations(assembly, "direct", prefix, None).linear
        self._clearances = [
            SupportClearance(contact, contact.sites[name], i)
            for i, names in enumerate(contact.fields_of)
            for name in (names[:1] if contact.obstacles[i].where is None else names)
            if model.constraints_on("displacement")
        ]
        self._measure_sites()
        self._doubts = Doubts(assembly)

    def _measure_sites(self) -> None:
        contact, comm = self.contact, self.contact.comm
        self._weights, self._widths = {}, {}
        for name, site in contact.sites.items():
            weights = assembler_of(site.density * contact.test[name] * site.measure).assemble().dat.data_ro
            live = weights[self._whole.constraints[name].is_free]
            self._weights[name] = weights
            self._widths[name] = 1.0
            if site.edges is not None:
                self._widths[name] = comm.allreduce(live.sum()) / max(comm.allreduce(live.size), 1)
        corners = contact.mesh.coordinates.dat.data_ro
        boxes = np.array(comm.allgather([corners.min(axis=0, initial=np.inf), corners.max(axis=0, initial=-np.inf)]))
        self._size = float(np.linalg.norm(boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0)))

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc solver of each step."""
        return (self._leading or self._whole).krylov.ksp

    def solve(self) -> ContactState:
        """Solve with the data's present values, from the unloaded state."""
        whole = self._whole
        self._prestress.refresh()
        load, prescribed = self._assembly.load(), whole.prescribed()
        for clearance in self._clearances:
            clearance.require(whole.constraints["displacement"], prescribed.get("displacement"), self._size)
        whole.set_up(1.0)
        sliding = whole.motions
        loads = [load, weighted_sum((-1, whole.matrix @ prescribed))]
        try:
            right = whole.balanced(loads)
        except ValueError as error:
            raise ValueError(f"{error} The obstacles have no friction, so they do not stop it sliding.") from None

        rigid = np.zeros((0, 0))
        if self._unsupported is not None:
            self._unsupported.set_up(1.0)
            rigid = self._unsupported.motions.basis
        problem = Complementarity(whole, right, self._weights, self._widths, rigid)
        point = self._converge(problem, self._iterates(problem, sliding.count))
        unknowns = whole.system.unknowns(sliding.removed(problem.join(point.motion, point.force)))
        values = weighted_sum((1, unknowns), (1, prescribed))
        state = ContactState(self._assembly, values, load, self._touching(problem, point), self._weights, self.history)
        self._doubts.judge(state)
        return state

    def _iterates(self, problem: Complementarity, sliding: int) -> Iterator[Iterate]:
        if self._leading is not None:
            if problem.rigid.shape[1]:
                raise ValueError("Uzawa's method needs supports that stop every rigid motion. Use the default method.")
            self._leading.set_up(1.0)
            yield from projected_uzawa(problem, self._leading, self._steps)
        free = FreeMotions(problem, sliding)
        if free.count and free.are_loaded:
            free.require_equilibrium()
        elif free.count and self._unsupported is not None:
            # If no force is needed, none could hold the body in place while a method looks for it.
            floating = problem.at(self._unsupported.krylov.solve(problem.load), problem.at_rest().force)
            floating = problem.at(self._unsupported.motions.removed(floating.motion), floating.force)
            yield free.cleared(floating) or floating
        yield from (interior_point if self.method == "interior_point" else active_set)(problem, free)

    def _converge(self, problem: Complementarity, iterates: Iterator[Iterate]) -> Iterate:
        rows: list[tuple[float, ...]] = []
        force, failure = problem.at_rest().force, ""
        try:
            for point in iterates:
                residuals = problem.residuals(point)
                rows.append((*residuals, problem.max(np.abs(point.force - force) / problem.per_pressure)))
                force = point.force
                if self.monitor:
                    PETSc.Sys.Print(f"{len(rows):4d} contact: {_described(rows[-1])}", comm=problem.comm)
                if all(value <= self.tolerance for value in residuals):
                    return point
                if len(rows) == self.max_iterations or not np.isfinite(rows[-1][-1]):
                    break
        except ConvergenceError as error:
            if not rows:
                raise
            failure = f" {error}"
        finally:
            self.history = np.array(rows, HISTORY)
        raise ConvergenceError(
            f"The contact solve did not converge in {len(rows)} steps of {self.method}: {_described(rows[-1])}, "
            f"against a tolerance of {self.tolerance:g}.{failure} {self._advice()}"
        )

    def _advice(self) -> str:
        room = "If the penetration does not fall, the obstacles and supports may leave no room for the body."
        if self.method == "interior_point":
            return room
        return f"Raise max_iterations{', lower step' if self._steps else ''}, or use the default method. {room}"

    def _touching(self, problem: Complementarity, point: Iterate) -> Vector:
        """Where the pressure is nearer to its typical value than the gap is to the body's motion."""
        pressure = np.maximum(point.force, 0) / problem.per_pressure
        force = pressure * problem.per_pressure * problem.per_length
        typical = problem.sum(force * pressure) / (problem.sum(force) or 1)
        touching = (pressure > 0) & (pressure * problem.reach(point) > typical * point.gap / problem.per_length)
        marks = problem.join(0.0, touching)
        return {name: marks[problem.system.slices[name]] for name in self.contact.sites}


def _is_positive(value: Any, kind: type = Real) -> bool:
    return bool(0 < value < np.inf) if issubclass(type(value), kind) else False


def _checked_steps(method: str, step: float | Sequence[float] | None) -> tuple[float, ...]:
    if step is None:
        return ()
    count = {"uzawa": 1, "two_step_uzawa": 2}.get(method)
    if count is None:
        raise ValueError(f"step belongs to Uzawa's methods, not to {method!r}.")
    steps = tuple(step) if isinstance(step, Sequence) else (step,)
    if len(steps) != count or not all(map(_is_positive, steps)):
        wanted = "a positive number" if count == 1 else "a pair of positive numbers"
        raise ValueError(f"The step of {method!r} must be {wanted}, but is {step!r}.")
    return steps


def _described(row: Sequence[float]) -> str:
    return ", ".join(f"{name} {value:.2e}" for name, value in zip(HISTORY.names or (), row, strict=True))
