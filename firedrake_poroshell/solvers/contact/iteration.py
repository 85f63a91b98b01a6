"""The iteration that finds where a body touches, for an equilibrium or for a time step."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from ...algebra.blocks import Vector, weighted_sum
from ...internals import assembler_of
from ...memory import reusing_memory
from ...models.contact.constrained_body import Contact
from ..subproblem import Subproblem
from .complementarity import ANALYSIS, Complementarity, Iterate
from .free_motions import FreeMotions
from .methods.active_set import active_set
from .methods.interior_point import Guesser, interior_point
from .methods.patches import Patches
from .support_clearance import SupportClearance

MOST_STEPS = {
    "interior_point": 100,
    "active_set": 300,
    "uzawa": 100_000,
    "inexact_uzawa": 100_000,
    "two_step_uzawa": 100_000,
}
HISTORY = np.dtype([(name, float) for name in ("equilibrium", "penetration", "complementarity", "change")])


@dataclass
class Settings:
    """As passed to `ContactSolver`, with `advice` for its error."""

    method: str = "interior_point"
    tolerance: float = 1e-8
    max_iterations: int = MOST_STEPS["interior_point"]
    monitor: bool = False
    advice: str = ""


def site_weights(contact: Contact) -> Vector:
    """The area or the length on which each multiplier acts."""
    forms = {name: site.density * contact.test[name] * site.measure for name, site in contact.sites.items()}
    return {name: assembler_of(form).assemble().dat.data_ro for name, form in forms.items()}


class ContactIteration:
    """Solves a system whose last fields are the multipliers of contact.

    Args:
        whole: That system.
        unsupported: The same without those fields, if the body has rigid motions.

    Attributes:
        history: The residuals of each step of the last solve, even if it did not converge.
        touching: The constraints that it closed.
    """

    def __init__(self, whole: Subproblem, unsupported: Subproblem | None, settings: Settings) -> None:
        contact = whole.residual.model
        assert isinstance(contact, Contact)
        if whole.preset.is_factorised and all(s.mesh() is contact.mesh for s in whole.spaces.values()):
            whole.krylov.options.suggest(ANALYSIS)
        self.whole, self._unsupported, self.settings, self._contact = whole, unsupported, settings, contact
        self._clearances = [
            SupportClearance(contact, contact.sites[name], i)
            for i, names in enumerate(contact.fields_of)
            for name in (names[:1] if contact.obstacles[i].where is None else names)
            if contact.constraints_on(contact.displacements[0])
        ]
        self.weights, comm = site_weights(contact), contact.comm
        self._widths = dict.fromkeys(self.weights, 1.0)
        for name in (name for name, site in contact.sites.items() if site.edges is not None):
            live = self.weights[name][whole.constraints[name].is_free]
            self._widths[name] = comm.allreduce(live.sum()) / max(comm.allreduce(live.size), 1)
        self.history = np.zeros(0, HISTORY)
        self.touching: Vector = {}
        self._patches: Patches | None = None
        self._problem: tuple[int, Complementarity] | None = None

    def require_clearance(self, prescribed: Vector) -> None:
        name = self._contact.displacements[0]
        for clearance in self._clearances:
            clearance.require(self.whole.constraints[name], prescribed.get(name), self._contact.size)

    def solve(
        self,
        loads: Sequence[Vector],
        prescribed: Vector,
        step: float = math.inf,
        touching: Vector | None = None,
        method: Callable[[Complementarity], Iterator[Iterate]] | None = None,
        guess: Guesser | None = None,
    ) -> Vector:
        """In a time step, the displacements' rates are the unknowns, and the gaps are divided by the `step`.

        Args:
            touching: A guess of the closed constraints, from which the active set method starts.
            method: Takes the place of the one that the settings name.
            guess: The interior point method starts near it.
        """
        problem = self.posed(loads, prescribed, step)
        iterates = method(problem) if method else self.iterates(problem, touching, guess)
        with reusing_memory():
            point = self._converge(problem, iterates)
        return self.values(problem, point, prescribed)

    def values(self, problem: Complementarity, point: Iterate, prescribed: Vector) -> Vector:
        """The fields of an iterate. It also sets `touching`."""
        self.touching = self._closed(problem, point)
        solution = self.whole.null.removed(problem.join(point.motion, point.force))
        return weighted_sum((1, self.whole.system.unknowns(solution)), (1, prescribed))

    def posed(self, loads: Sequence[Vector], prescribed: Vector, step: float = math.inf) -> Complementarity:
        """While the matrix stays the same, so do the factors for the last set of closed constraints."""
        whole, self._patches = self.whole, None
        whole.set_up(step)
        try:
            right = whole.balanced([*loads, weighted_sum((-1, whole.matrix @ prescribed))])
        except ValueError as error:
            if not whole.null.motions.count:
                raise
            raise ValueError(f"{error} The obstacles have no friction, so they do not stop it sliding.") from None
        if self._problem is not None and self._problem[0] == self.whole.setups:
            self._problem[1].take_load(right)
            return self._problem[1]
        rigid = np.zeros((0, 0))
        if self._unsupported is not None:
            self._unsupported.set_up(step)
            rigid = self._unsupported.null.motions.basis
        per_rate = step if step < math.inf else 1.0
        self._problem = whole.setups, Complementarity(whole, right, self.weights, self._widths, rigid, per_rate)
        return self._problem[1]

    def iterates(
        self, problem: Complementarity, touching: Vector | None = None, guess: Guesser | None = None
    ) -> Iterator[Iterate]:
        free = FreeMotions(problem, self.whole.null.motions.count)
        if free.count and free.are_loaded:
            free.require_equilibrium()
        elif free.count and self._unsupported is not None:
            # If no force is needed, none could hold the body in place while a method looks for it.
            floating = problem.at(self._unsupported.solve_scaled(problem.load), problem.at_rest().force)
            floating = problem.at(self._unsupported.null.motions.removed(floating.motion), floating.force)
            yield free.cleared(floating) or floating
        closed = None if touching is None else problem.of_sites(touching) > 0
        if closed is not None and not free.are_stopped_by(closed):
            closed = None
        if self.settings.method == "active_set":
            yield from active_set(problem, free, closed)
        preset = self.whole.preset
        # The block methods factorise the body's matrix too, so a patch's factors are no new burden.
        if (preset.is_factorised or preset.method.name) and preset.mat_type == "aij":
            self._patches = Patches(problem, self._on_the_body(), f"{preset.options.prefix}patch_")
        yield from interior_point(problem, free, self._patches, self.settings.tolerance, closed, guess)

    def _on_the_body(self) -> np.ndarray:
        """Marks the rows of all fields but a free fluid's, whose pressure would be free by a constant in a patch."""
        system, mesh = self.whole.system, self._contact.mesh
        return np.concatenate([np.full(len(system.scale[name]), s.mesh() is mesh) for name, s in system.spaces.items()])

    @property
    def patch_work(self) -> float:
        """The last solve's factorisations of patches, each counted by its share of the unknowns."""
        return 0.0 if self._patches is None else self._patches.work

    def _converge(self, problem: Complementarity, iterates: Iterator[Iterate]) -> Iterate:
        settings, force, failure = self.settings, problem.at_rest().force, ""
        rows: list[tuple[float, ...]] = []
        try:
            for point in iterates:
                residuals = problem.residuals(point)
                if max(residuals) <= settings.tolerance and problem.max(-point.force):
                    # No result has an obstacle that pulls, however slightly.
                    residuals = problem.residuals(point := problem.at(point.motion, np.maximum(point.force, 0)))
                rows.append((*residuals, problem.max(np.abs(point.force - force) / problem.per_pressure)))
                force = point.force
                if settings.monitor:
                    PETSc.Sys.Print(f"{len(rows):4d} contact: {_described(rows[-1])}", comm=problem.comm)
                if all(value <= settings.tolerance for value in residuals):
                    return point
                if len(rows) == settings.max_iterations or not np.isfinite(rows[-1][-1]):
                    break
        except ConvergenceError as error:
            if not rows:
                raise
            failure = f" {error}"
        finally:
            self.history = np.array(rows, HISTORY)
        raise ConvergenceError(
            f"The contact solve did not converge in {len(rows)} steps of {settings.method}: {_described(rows[-1])}, "
            f"against a tolerance of {settings.tolerance:g}.{failure} {settings.advice}"
            "If the penetration does not fall, the obstacles and supports may leave no room for the body."
        )

    def _closed(self, problem: Complementarity, point: Iterate) -> Vector:
        """Where the pressure is nearer to its typical value than the gap is to the body's motion."""
        pressure = np.maximum(point.force, 0) / problem.per_pressure
        force = pressure * problem.per_pressure * problem.per_length
        typical = problem.sum(force * pressure) / (problem.sum(force) or 1)
        touching = (pressure > 0) & (pressure * problem.reach(point) > typical * point.gap / problem.per_length)
        marks = problem.join(0.0, touching)
        return {name: marks[problem.system.slices[name]] for name in self.weights}


def _described(row: Sequence[float]) -> str:
    return ", ".join(f"{name} {value:.2e}" for name, value in zip(HISTORY.names or (), row, strict=True))
