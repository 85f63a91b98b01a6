"""Whether a shell's stiffness has lost its definiteness, and where the shell would then buckle."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from ..algebra import blocks
from ..algebra.blocks import BlockMatrix, Vector, only, weighted_sum, zeros
from ..algebra.krylov.options import SolverOptions
from ..algebra.residual import Residual
from ..geometry.interpolation import resampled
from ..mesh_files.contents import format_point
from ..models.core.model import Model
from .subproblem import Subproblem

PREFIX = "stability_"
NEGATIVE_PIVOTS = 12
COUNTING = {"mat_mumps_icntl_13": 1}
"""MUMPS counts negative pivots only if it keeps the last block of its factors to itself."""


def factorised(residual: Residual, stiffness: BlockMatrix) -> Subproblem:
    options, fields = {"preset": "direct", **COUNTING}, residual.model.displacements
    shell = Subproblem(residual, fields, SolverOptions(options, PREFIX), lambda _: stiffness)
    shell.solve([only(zeros(residual.model.spaces), fields)], {})
    return shell


def unstable_modes(shell: Subproblem) -> int:
    if shell.krylov.options.values["pc_type"] != "cholesky":
        return 0
    return int(shell.krylov.ksp.pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS))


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
