"""A contact problem as algebra in scaled unknowns: its residuals, and the linear systems that its methods solve."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...algebra.blocks import Vector
from ...algebra.null_modes import springs_against
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply
from ..subproblem import Subproblem

ROUNDING = 8 * np.finfo(float).eps
"""Rounding leaves this share of the displacements in the scaled forces, where they nearly cancel."""
REGULARISATION = 1e-11
"""Keeps a step's matrix regular if constraints repeat one another. It damps the step, and leaves the solution alone."""
DRAG = 1e-14
"""Resists a spin that the gaps feel only by the mesh's error, and that would leave the matrix singular to rounding.
It damps the step and leaves the solution alone. Anything from 1e-15 to 1e-12 serves."""
ANALYSIS = {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 0, "mat_mumps_icntl_12": 1}
"""MUMPS would scale each matrix again, and order them all by the values of the first."""


@dataclass
class Iterate:
    """A trial solution.

    Attributes:
        motion: The body's unknowns.
        force: The multiplier of each constraint.
        unbalanced: The residual of the body's equations.
        gap: The value of each constraint.
    """

    motion: np.ndarray
    force: np.ndarray
    unbalanced: np.ndarray
    gap: np.ndarray


class Complementarity:
    """K u − Bᵀλ = f, with λ ≥ 0, B u + g ≥ 0 and λᵀ(B u + g) = 0.

    Args:
        linear: The system [K −Bᵀ; −B 0], set up. The multipliers are its last fields.
        load: Its scaled right-hand side (f, g).
        weights: For each field of multipliers, the area or length that each one acts on.
        widths: For each field, 1 on a face, and on an edge the width over which its line force counts as a pressure.
        rigid: The rigid motions that the supports leave free, as orthonormal columns.
        step: In a time step u is a rate, and g is divided by this.

    Attributes:
        per_pressure: The scaled force of a unit pressure.
        per_length: The scaled gap of a unit distance.
        rigid_openings: What each rigid motion adds to the gaps.
    """

    def __init__(
        self,
        linear: Subproblem,
        load: np.ndarray,
        weights: Vector,
        widths: Mapping[str, float],
        rigid: np.ndarray,
        step: float,
    ) -> None:
        self.linear, self._sites = linear, list(weights)
        self.system = system = linear.system
        self.comm = system.comm
        self._size = system.slices[next(iter(weights))].start
        self._live = np.flatnonzero(np.concatenate([system.constraints[name].is_free for name in weights]))
        self.per_pressure = self.of_sites({name: widths[name] / system.scale[name] for name in weights})
        self.per_length = self.of_sites({name: weights[name] * system.scale[name] / step for name in weights})
        self.widths = self.of_sites({name: np.full(len(weights[name]), widths[name]) for name in weights})
        self.area = self.sum(self.per_pressure * self.per_length) * step
        self.take_load(load)
        self.rigid = rigid if rigid.shape[1] else np.zeros((self._size, 0))
        self.rigid_openings = np.zeros((len(self._live), rigid.shape[1]))
        for opening, mode in zip(self.rigid_openings.T, self.rigid.T, strict=True):
            opening[:] = -self.times(mode, 0.0)[1]
        self._setting: np.ndarray | None = None
        self._springs = None
        if rigid.shape[1] and linear.preset.method.name:
            # A block method solves with the body's matrix alone, which is singular if only the obstacles hold it.
            self._springs = springs_against(np.column_stack([self.join(mode, 0.0) for mode in rigid.T]), system)

    def take_load(self, load: np.ndarray) -> None:
        self._load = load
        self.load, self.initial_gap = self.split(load)
        self.load_norm = self.norm(self.load)
        self._largest_load = self.max(np.abs(self.load))

    def of_sites(self, values: Vector) -> np.ndarray:
        """The values for each constraint, from those of the multipliers' fields."""
        return np.concatenate([values[name] for name in self._sites])[self._live]

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values[: self._size], values[self._size + self._live]

    def join(self, motion: np.ndarray | float, force: np.ndarray | float, fill: float = 0.0) -> np.ndarray:
        values = np.full(len(self._load), fill)
        values[: self._size], values[self._size + self._live] = motion, force
        return values

    def sum(self, values: np.ndarray) -> float:
        return float(self.comm.allreduce(values.sum()))

    def max(self, values: np.ndarray) -> float:
        """The largest value, or 0 if that is larger."""
        return float(self.comm.allreduce(values.max(initial=0), op=MPI.MAX))

    def norm(self, values: np.ndarray) -> float:
        return self.sum(values**2) ** 0.5

    def times(self, motion: np.ndarray | float, force: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """K u − Bᵀλ and −B u."""
        return self.split(multiply(self.system.matrix, self.join(motion, force)))

    def at(self, motion: np.ndarray, force: np.ndarray) -> Iterate:
        resistance, closing = self.times(motion, force)
        return Iterate(motion, force, self.load - resistance, self.initial_gap - closing)

    def at_rest(self) -> Iterate:
        return Iterate(np.zeros_like(self.load), np.zeros_like(self.initial_gap), self.load, self.initial_gap)

    def _travel(self, point: Iterate) -> np.ndarray:
        """How far deformation has changed each gap, plus the dent of a load that goes straight into an obstacle."""
        change = point.gap - self.initial_gap - self.rigid_openings @ self.comm.allreduce(point.motion @ self.rigid)
        return np.abs(change) + np.minimum(np.abs(point.force), self._largest_load)

    def reach(self, point: Iterate) -> float:
        """The length against which a gap is large or small."""
        return self.max(self._travel(point) / self.per_length)

    def depth(self, point: Iterate) -> float:
        """The deepest penetration."""
        return self.max(-point.gap / self.per_length)

    def residuals(self, point: Iterate) -> tuple[float, float, float]:
        """Equilibrium, penetration and complementarity, each relative to the solution's own size."""
        force, travel = np.abs(point.force), self._travel(point)
        noise = ROUNDING * (np.abs(self.initial_gap) + np.abs(point.gap - self.initial_gap))
        gap = np.where(np.abs(point.gap) > noise, point.gap, 0)
        work = force @ travel
        sums = [point.unbalanced @ point.unbalanced, point.motion @ point.motion, force @ force, force @ np.abs(gap)]
        unbalanced, motion, forces, mismatch, work = self.comm.allreduce(np.array([*sums, work]))
        # A pull counts as the penetration that it would cause.
        depth = self.max(-np.minimum(gap, point.force) / self.per_length)
        return (
            _ratio(unbalanced**0.5 - ROUNDING * motion**0.5, self.load_norm + forces**0.5),
            _ratio(depth, max(self.max(travel / self.per_length), depth)),
            _ratio(mismatch, work),
        )

    def released(self, point: Iterate) -> Iterate:
        """The equilibrium under the point's forces, whatever its gaps. Repeating this repeats no factorisation."""
        none = np.zeros_like(point.gap)
        return self.at(point.motion + self.step(none, point.unbalanced, none)[0], point.force)

    def step(self, held: np.ndarray, unbalanced: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve K δu − Bᵀδλ = unbalanced and held B δu + (1 − held) δλ = held wanted, for δu and δλ.

        `held` runs from 0, for a constraint whose force stays as it is, to 1, for one whose gap is prescribed.
        """
        root, drag = np.sqrt(held), DRAG * (self.rigid.shape[1] > self.linear.null.motions.count)
        matrix, approximation = self.linear.krylov.ksp.getOperators()
        if matrix == self.system.matrix:
            matrix = matrix.duplicate(copy=True)
            approximation = matrix if self._springs is None else matrix.duplicate(copy=True)
            self.linear.preset.set_operator(matrix, approximation)
        if self._setting is None or anywhere(self.comm, (held != self._setting).any()):
            scale, diagonal = self.join(1.0, root, fill=1.0), self.join(drag, held - 1 - REGULARISATION)
            fill(matrix, self.system.matrix, scale, diagonal)
            if self._springs is not None:
                fill(approximation, self.system.matrix, scale, diagonal + self._springs)
            self._setting = held.copy()
        motion, force = self.split(self.linear.solve_scaled(self.join(unbalanced, -root * wanted)))
        return motion, root * force


def fill(matrix: PETSc.Mat, source: PETSc.Mat, scale: np.ndarray, diagonal: np.ndarray) -> None:
    """Make it the source, scaled on both sides, plus a diagonal. In place, so that its ordering is kept."""
    source.copy(matrix, matrix.Structure.SAME_NONZERO_PATTERN)
    values = matrix.createVecLeft()
    values.array_w[:] = scale
    matrix.diagonalScale(values, values)
    values.array_w[:] = diagonal
    matrix.setDiagonal(values, addv=True)
    values.destroy()


def _ratio(error: float, size: float) -> float:
    return 0.0 if error <= 0 else float(error / size) if size > 0 else np.inf
