"""Equilibrium of a shell or membrane against rigid obstacles."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
from firedrake.exceptions import ConvergenceError

from ...algebra.blocks import Vector
from ...algebra.krylov.options import SolverOptions, SolverParameters
from ...algebra.residual import Point, Residual
from ...memory import reusing_memory
from ...models.contact.constrained_body import Contact
from ...models.contact.obstacles import AnyObstacle
from ...models.core.residual import Label, terms_of
from ...models.shells.membrane import Membrane
from ...models.shells.shell import Shell
from ..base import Solver
from ..clock import require_no_clock
from ..diagnostics import Diagnostics
from ..prestress import Prestress
from ..subproblem import Subproblem
from ..taping.recorder import refuse_on_tape
from .coarse_start import guess_from
from .complementarity import Complementarity, Iterate
from .contact_state import ContactState
from .iteration import HISTORY, MOST_STEPS, ContactIteration, Settings
from .large_deformation import LargeContact
from .methods.long_steps import Departure
from .methods.projected_uzawa import MULTIGRID, projected_uzawa

LARGE = 150_000
"""With fewer unknowns, a start from elements of degree 1 saves less time than their kernels take to compile."""


class ContactSolver(Solver):
    """Solves for a shell or membrane that may touch rigid, frictionless obstacles.

    Args:
        model: A shell or a `Membrane`.
        obstacles: A `Plane`, `Sphere` or `Obstacle`, or a list of them.
        method: "interior_point", "active_set", "uzawa", "inexact_uzawa" or "two_step_uzawa".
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

    Raises:
        TypeError: If the model has pores or a fluid, which need a `TimeStepper` with `obstacles`.
        ValueError: If a setting is out of range, or the method does not suit the model.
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
        refuse_on_tape("contact")
        if method not in MOST_STEPS:
            raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(map(repr, MOST_STEPS))}.")
        if not (_is_positive(tolerance) and tolerance < 1):
            raise ValueError(f"tolerance must be a number between 0 and 1, but is {tolerance!r}.")
        if max_iterations is not None and not _is_positive(max_iterations, Integral):
            raise ValueError(f"max_iterations must be a positive whole number, but is {max_iterations!r}.")
        self.model, self.method, self.tolerance, self.monitor = model, method, tolerance, monitor
        self.max_iterations = max_iterations or MOST_STEPS[method]
        self._steps = _checked_steps(method, step)
        if not isinstance(model, Shell | Membrane):
            raise TypeError(
                f"Contact needs a NaghdiShell, KoiterShell or Membrane, but got a {type(model).__name__}. "
                "For a shell with pores or a fluid, use TimeStepper(..., obstacles=)."
            )
        self.contact = contact = Contact(model, obstacles)
        if method == "two_step_uzawa" and not model.multipliers:
            raise ValueError("two_step_uzawa needs the second multiplier of element='khenfer'. Use method='uzawa'.")
        if model.energy is not None and method.endswith("uzawa"):
            raise ValueError(f"{method!r} is for linear bodies. A nonlinear shell takes the default method.")
        if model.energy is None and (others := terms_of(model, Label.GENERAL)):
            raise ValueError(
                f"ContactSolver minimises a quadratic energy, so the body can have no {others[0].kind} terms."
            )

        self._residual = residual = Residual(contact)
        self._prestress = Prestress(residual)
        require_no_clock(contact)
        if method == "inexact_uzawa" and solver_parameters is None:
            if not isinstance(model, Membrane):
                raise ValueError("Multigrid does not suit a thin shell. For 'inexact_uzawa', give a preconditioner.")
            solver_parameters = MULTIGRID
        self._options = options = SolverOptions(solver_parameters, options_prefix, appctx)
        self._leading = unsupported = None
        if method.endswith("uzawa"):
            fields = [name for name in model.spaces if method != "two_step_uzawa" or name not in model.multipliers]
            self._leading, options = Subproblem(residual, fields, options), SolverOptions()
        self._large = None if model.energy is None else LargeContact(residual, list(contact.spaces), options)
        if self._large is not None:
            self._whole, self._iteration = self._large.linear, self._large.iteration
        else:
            self._whole = Subproblem(residual, list(contact.spaces), options)
            if model.rigid_motions():
                unsupported = self._leading or Subproblem(
                    residual, model.displacements, options.beside("elastic_", "direct")
                )
            self._iteration = ContactIteration(self._whole, unsupported, Settings())
        self._linear = self._leading or self._whole
        self._krylov, self._last = self._linear.krylov, Vector()
        self._touching: Vector | None = None
        self._diagnostics = Diagnostics(residual)

    @property
    def history(self) -> np.ndarray:
        """The relative residuals in each step of the last solve, even if it did not converge. See `ContactState`."""
        return self._iteration.history

    @property
    def patch_work(self) -> float:
        """The last solve's factorisations of patches of the mesh, each counted by its share of the unknowns."""
        return self._iteration.patch_work

    def solve(self, *, warm_start: bool = True, start: ContactState | None = None) -> ContactState:
        """Solve with the data's present values.

        Args:
            warm_start: Whether to begin with the contact zone of the last solve. Uzawa's methods never do.
            start: A state on this mesh, or that from which `refine` made it. The interior point method starts near it.
                The default for a large shell is its solution with elements of degree 1.

        Raises:
            ValueError: If the body starts inside an obstacle at a support, or has no equilibrium.
            ConvergenceError: If the residuals do not reach the tolerance.
        """
        if self._large is not None and start is not None:
            raise ValueError(
                "start is for linear bodies. A nonlinear shell begins at its last equilibrium, or unloaded."
            )
        guess = self._from_degree_one if start is None else guess_from(start, self.contact).departure
        touching = self._touching if warm_start and start is None else None
        method = None if self._leading is None else self._uzawa
        with reusing_memory():
            load, prescribed = self._prepare()
            if self._large is None:
                values = self._iteration.solve([load], prescribed, touching=touching, method=method, guess=guess)
            else:
                values = self._last = self._large.equilibrium(load, {}, self._last if warm_start else None)
        self._touching, state = self._iteration.touching, self._state(values, load, self.history)
        if self._large is not None:
            state.iterations = self._whole.iterations
        self._diagnostics.check(state)
        return state

    def iterates(self) -> Iterator[ContactState]:
        """The state after each step from cold, to study a method by. None is judged, so stop when you have enough."""
        if self._large is not None:
            raise ValueError("iterates is for linear bodies. A nonlinear shell solves many contact problems in turn.")
        (load, prescribed), iteration = self._prepare(), self._iteration
        problem = iteration.posed([load], prescribed)
        points = iteration.iterates(problem) if self._leading is None else self._uzawa(problem)
        for count, point in enumerate(points, 1):
            state = self._state(iteration.values(problem, point, prescribed), load, np.zeros(0, HISTORY))
            state.iterations = count
            yield state

    def _from_degree_one(self, problem: Complementarity) -> Departure | None:
        """On the same mesh, that has a fifth of the unknowns, and its factors take under a tenth of the time."""
        shell = self.model
        if not isinstance(shell, Shell) or shell.element.degree < 3 or problem.system.matrix.size[0] < LARGE:
            return None
        # What is wrong with the model itself, its own solve will tell.
        with warnings.catch_warnings(action="ignore"), suppress(ValueError, ConvergenceError):
            model, prefix = shell.of_degree(1), f"{self._options.prefix}coarse_"
            coarse = ContactSolver(model, self.contact.obstacles, tolerance=1e-4, options_prefix=prefix).solve()
            return guess_from(coarse, self.contact).departure(problem)
        return None

    def _prepare(self) -> tuple[Vector, Vector]:
        refuse_on_tape("contact")
        advice = f"Raise max_iterations{', lower step' if self._steps else ''}, or use the default method. "
        advice *= self.method != "interior_point"
        self._iteration.settings = Settings(self.method, self.tolerance, self.max_iterations, self.monitor, advice)
        self._prestress.refresh()
        load, prescribed = self._residual.load(), self._whole.prescribed()
        self._iteration.require_clearance(prescribed)
        return load, prescribed

    def _state(self, values: Vector, load: Vector, history: np.ndarray) -> ContactState:
        results: dict[str, Any] = {"touching": self._iteration.touching, "weights": self._iteration.weights}
        reactions = self._residual.reactions(Point(values), load)
        return ContactState(self._residual, values, reactions, len(history), history=history, **results)

    def _uzawa(self, problem: Complementarity) -> Iterator[Iterate]:
        assert self._leading is not None
        if problem.rigid.shape[1]:
            raise ValueError("Uzawa's method needs supports that stop every rigid motion. Use the default method.")
        self._leading.set_up()
        return projected_uzawa(problem, self._leading, self._steps, is_inexact=self.method == "inexact_uzawa")


def _is_positive(value: Any, kind: type = Real) -> bool:
    return bool(0 < value < np.inf) if issubclass(type(value), kind) else False


def _checked_steps(method: str, step: float | Sequence[float] | None) -> tuple[float, ...]:
    if step is None:
        return ()
    count = {"uzawa": 1, "inexact_uzawa": 1, "two_step_uzawa": 2}.get(method)
    if count is None:
        raise ValueError(f"step belongs to Uzawa's methods, not to {method!r}.")
    steps = tuple(step) if isinstance(step, Sequence) else (step,)
    if len(steps) != count or not all(map(_is_positive, steps)):
        wanted = "a positive number" if count == 1 else "a pair of positive numbers"
        raise ValueError(f"The step of {method!r} must be {wanted}, but is {step!r}.")
    return steps
