"""Whether a shell's stiffness has lost its definiteness, and where the shell would then buckle."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from ..algebra import blocks
from ..algebra.blocks import BlockMatrix, Vector, only, weighted_sum, zeros
from ..algebra.krylov.options import SolverOptions
from ..algebra.residual import Residual
from ..geometry.interpolation import resampled
from ..mesh_files.contents import format_point
from ..models.core.model import Model
from ..models.core.residual import Label
from .presets.recipe import Preconditioning
from .subproblem import Subproblem

PREFIX = "stability_"
NEGATIVE_PIVOTS = 12
COUNTING = {"mat_mumps_icntl_13": 1}
"""MUMPS counts negative pivots only if it keeps the last block of its factors to itself."""


def negative_pivots(linear: Subproblem, multipliers: Collection[str]) -> int | None:
    """Those of the last factors, less one for each free multiplier. None unless they are MUMPS's, and symmetric."""
    values = linear.krylov.options.values
    if (values.get("pc_type"), values.get("pc_factor_mat_solver_type")) != ("cholesky", "mumps"):
        return None
    free = sum(int(linear.constraints[name].is_free.sum()) for name in multipliers if name in linear.spaces)
    return int(
        linear.krylov.ksp.pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS) - linear.krylov.comm.allreduce(free)
    )


class Stressed(Subproblem):
    """A system with the stiffening of some stresses, which resists rigid rotations but does not hold the shell.

    So a free shell keeps its mean position and attitude, by multipliers that vanish under a balanced load.
    """

    def _loose(self) -> BlockMatrix:
        return self.matrix.without(self.residual.matrix(Label.ALL))

    def _build(self, step: float) -> None:
        vars(self).pop("_border", None)
        super()._build(step)

    @cached_property
    def _border(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The springs and the mean motions as columns U, then A⁻¹U, and the Schur complement of A."""
        system, motions = self.system, self.null.motions
        rows = np.flatnonzero(self.null.springs > 0)
        counts = system.comm.allgather(len(rows))
        springs = np.zeros((system.local_size, sum(counts)))
        springs[rows, sum(counts[: system.comm.rank]) + np.arange(len(rows))] = 1
        columns = np.hstack(
            [springs, motions.weights / np.sqrt(system.comm.allreduce((motions.weights**2).sum(axis=0)))]
        )
        # With slivers at a pole, good factors still leave these loads a large residual, so it is no test of them.
        solve = self.krylov.precondition if self.krylov.ksp.type == "preonly" else self.solve_scaled
        responses = np.column_stack([solve(column) for column in columns.T])
        schur = np.diag(1.0 * (np.arange(columns.shape[1]) < sum(counts))) - system.comm.allreduce(
            columns.T @ responses
        )
        # A thin shell's two blocks differ by twenty orders, which would hide the smaller one's signs.
        held, scale = sum(counts), np.ones(len(schur))
        scale[held:] = np.abs(schur[held:, held:]).max(axis=1) ** -0.5
        scale[:held] = 1 / np.abs(schur[:held, held:] * scale[held:]).max(axis=1)
        return columns * scale, responses * scale, schur * np.outer(scale, scale)

    def _without_springs(self, solution: np.ndarray) -> np.ndarray:
        if not self.null.motions.count:
            return solution
        columns, responses, schur = self._border
        return np.asarray(
            solution + responses @ np.linalg.solve(schur, self.system.comm.allreduce(columns.T @ solution))
        )

    def negative_modes(self) -> int | None:
        """Those of the last factors, if these can tell."""
        if (count := negative_pivots(self, self.residual.model.multipliers)) is None:
            return None
        if self.null.motions.count:
            count += (np.linalg.eigvalsh(self._border[2]) < 0).sum() - self.null.motions.count
        return int(count)

    def inverse(self, force: Vector) -> Vector:
        """The response by the factors alone, with no checks."""
        return self.system.unknowns(self._without_springs(self.krylov.precondition(self.null.balanced([force]))))


def factorised(residual: Residual, stiffness: BlockMatrix, fields: Sequence[str] | None = None) -> Stressed:
    """The fields are by default the displacements."""
    options, fields = SolverOptions({"preset": "direct", **COUNTING}, PREFIX), fields or residual.model.displacements
    shell = Stressed(residual, fields, options, lambda _: stiffness, Preconditioning())
    shell.solve([only(zeros(residual.model.spaces), fields)], {})
    return shell


def unstable_modes(shell: Stressed) -> int:
    return max(shell.negative_modes() or 0, 0)


def ritz_pairs(
    shell: Subproblem, push: BlockMatrix, energy: BlockMatrix, metric: BlockMatrix, count: int
) -> tuple[np.ndarray, Callable[[int], Vector]]:
    """Ascending ratios of an `energy` to a `metric` among repeated responses to a `push`, and their motions."""
    system, random, dot = shell.system, np.random.default_rng(0), partial(blocks.dot, shell.system.comm)

    def response(force: Vector) -> Vector:
        return system.unknowns(shell.null.removed(shell.krylov.precondition(shell.null.balanced([force]))))

    motion = response({name: random.normal(size=len(scale)) / scale for name, scale in system.scale.items()})
    basis: list[Vector] = []
    forces: list[Vector] = []
    for _ in range(count):
        motion = response(push @ motion)
        whole = dot(motion, metric @ motion)
        for _ in range(2):
            motion = weighted_sum((1, motion), *((-dot(motion, f), b) for b, f in zip(basis, forces, strict=True)))
        if (rest := dot(motion, force := metric @ motion)) <= 1e-14 * abs(whole):
            break
        basis.append(motion := weighted_sum((rest**-0.5, motion)))
        forces.append(weighted_sum((rest**-0.5, force)))
    if not basis:
        return np.zeros(1), lambda _: motion
    ratios, amounts = scipy.linalg.eigh([[dot(a, pushed) for a in basis] for pushed in (energy @ b for b in basis)])
    return ratios, lambda i: weighted_sum(*zip(amounts[:, i], basis, strict=True))


def place_of_instability(model: Model, shell: Subproblem, elastic: BlockMatrix) -> str:
    """Where the motion of least energy, over that in the `elastic` stiffness alone, is largest."""
    return place_of_largest(model, ritz_pairs(shell, elastic, shell.matrix, elastic, 30)[1](0))


def place_of_largest(model: Model, motion: Vector) -> str:
    space = model.spaces[name := model.displacements[0]]
    sizes = np.linalg.norm(motion[name].reshape(-1, space.block_size), axis=1)
    points = resampled(space.mesh().coordinates, space).dat.data_ro
    here = (float(sizes.max()), format_point(points[sizes.argmax()])) if len(sizes) else (0.0, "")
    return str(max(model.comm.allgather(here))[1])
