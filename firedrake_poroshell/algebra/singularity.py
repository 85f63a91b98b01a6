"""Looks for a null mode that no model foresaw, such as a spurious pressure."""

from collections.abc import Callable
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from ..preconditioners.core.arrays import applied
from ..preconditioners.core.options import default_options
from .krylov.default_options import WORKSPACE
from .scaling import ScaledSystem

SINGULAR = 2e14
"""A scaled matrix whose inverse magnifies some vector by this much is singular to rounding."""
TINY = 3000
"""Up to this many unknowns, a factorisation costs next to nothing."""
Inverse = Callable[[np.ndarray], np.ndarray]


def undetermined_field(system: ScaledSystem, inverse: Inverse | None, may_factorise: bool) -> str | None:
    """The field in which such a mode mostly lies, if there is one.

    Args:
        inverse: A good preconditioner, if there is one.
        may_factorise: Whether to prefer a factorisation on a tiny mesh, where a preconditioner's own stabilisation
            can hide the mode. In a larger mesh, such modes are single values in cells whose velocity is all given.
    """
    if uncoupled := system.uncoupled_fields():
        return uncoupled[0]
    if may_factorise and system.matrix.size[0] <= TINY:
        inverse = _factorised(system.joined("aij"))
    if inverse is None:
        return None
    probe = np.random.default_rng(system.comm.rank).normal(size=system.matrix.local_size[0])
    for _ in range(2):
        probe = inverse(probe / np.sqrt(system.comm.allreduce(probe @ probe)))
    sizes = np.sqrt(system.comm.allreduce(np.array([probe[part] @ probe[part] for part in system.slices.values()])))
    return None if np.linalg.norm(sizes) < SINGULAR else list(system.spaces)[sizes.argmax()]


def _factorised(matrix: PETSc.Mat) -> Inverse:
    # An exact zero pivot would stop the factorisation.
    matrix.shift(0.01 / SINGULAR)
    pc = PETSc.PC().create(comm=matrix.comm)
    pc.setOptionsPrefix("singularity_")
    pc.setOperators(matrix)
    with default_options("singularity_", {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", WORKSPACE: 2000}):
        pc.setFromOptions()
        pc.setUp()
    return partial(applied, pc.apply, matrix)
