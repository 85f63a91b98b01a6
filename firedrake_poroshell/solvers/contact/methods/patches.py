"""Predicts the next contact zone, by solving the problem on a patch round the constraints that are violated.

The active set method moves the zone's edge by about a cell in each step. Such steps need not take in the whole mesh.
"""

import numpy as np
from firedrake.petsc import PETSc

from ....algebra.krylov.default_options import FACTORISATION
from ....algebra.matrices import keep_one_triangle, submatrix
from ....preconditioners.core.arrays import applied, multiply
from ....preconditioners.core.options import default_options
from ..complementarity import ANALYSIS, REGULARISATION, Complementarity, Iterate, fill

OFFENCE = 1e-10
"""A violation below this share of the largest motion may be rounding."""
LAYERS = range(2, 13)
"""How many layers of cells a patch may have."""
SMALL, LARGEST = 0.2, 0.5
"""A patch gains further layers while it has the first share of the unknowns. Beyond the second it saves nothing."""
GROWTH = 1.5
"""Of the first share, with each patch after the second: the edge of the zone has then further to go."""
RIM = 0.9
"""How firmly the closed constraints on a patch's rim are held. Exactly held, they would outnumber their unknowns."""
MOST_STEPS = 12
ENOUGH, CHEAP = 0.1, 0.4
"""Steps that have cost the second share of a whole solve end once the violations have fallen to the first. The rest of
the mesh would undo any more."""
OPTIONS = FACTORISATION | ANALYSIS | {"mat_mumps_icntl_7": 2}
"""On a narrow band, minimum fill orders as well as dissection, and sooner."""


class Patches:
    """Solves on parts of a problem, with the rest held still.

    Args:
        movable: Marks the system's rows that a patch may take in.
        prefix: That of its factorisation's options.

    Attributes:
        work: The sum, over all solves so far, of the share of the unknowns in each.
    """

    def __init__(self, problem: Complementarity, movable: np.ndarray, prefix: str) -> None:
        self._problem, self._movable, self._prefix, self.work = problem, movable, prefix, 0.0
        self._count = 0

    def predict(self, point: Iterate, active: np.ndarray) -> np.ndarray:
        """The constraints to close next, after a step that closed the `active` ones."""
        problem, plain = self._problem, point.force > point.gap
        noise = OFFENCE * problem.reach(point) * problem.per_length
        if (patch := self._round(np.minimum(point.force, point.gap) < -noise)) is None:
            return plain
        (rows, inside), self._count = patch, self._count + 1
        source = submatrix(problem.system.matrix, rows, rows)
        if is_symmetric := not problem.system.asymmetric.terms:
            keep_one_triangle(source)
        matrix, pc = source.duplicate(copy=True), PETSc.PC().create(comm=source.comm)
        for item in (matrix, pc):
            item.setOptionsPrefix(self._prefix)
        pc.setOperators(matrix)
        try:
            with default_options(self._prefix, OPTIONS | ({} if is_symmetric else {"pc_type": "lu"})):
                pc.setFromOptions()
                closed = self._settle(pc, source, rows, inside, point, active, noise)
        finally:
            for item in (pc, matrix, source):
                item.destroy()
        return plain if closed is None else closed

    def _round(self, offenders: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """A patch's rows, and those of its constraints whose unknowns it has all. The others are its rim."""
        problem, patch, small = self._problem, None, SMALL * GROWTH ** max(self._count - 1, 0)
        rows = problem.join(0.0, offenders) > 0
        # With these weights, no sum cancels.
        weights = np.random.default_rng(problem.comm.rank).uniform(1, 2, len(rows))
        for layers in range(LAYERS.stop):
            share = problem.sum(rows) / problem.system.matrix.size[0]
            if not 0 < share <= (min(small, LARGEST) if patch else LARGEST):
                break
            wider = rows | (self._movable & (multiply(problem.system.matrix, weights * rows) != 0))
            if layers in LAYERS:
                rim = problem.join(0.0, problem.split(wider)[1]) > 0
                patch = rows | rim, problem.split(rows)[1]
            rows = wider
        return patch

    def _settle(
        self,
        pc: PETSc.PC,
        source: PETSc.Mat,
        rows: np.ndarray,
        inside: np.ndarray,
        point: Iterate,
        active: np.ndarray,
        noise: np.ndarray,
    ) -> np.ndarray | None:
        """The active set method for the changes from a point. None if the patch's matrix is singular."""
        problem, matrix, change = self._problem, pc.getOperators()[0], np.zeros(len(rows))
        force, gap, share = point.force, point.gap, source.size[0] / problem.system.matrix.size[0]
        first = problem.norm(np.minimum(np.minimum(force, gap), 0))
        for step in range(1, MOST_STEPS + 1):
            active = np.where(inside, force > gap, active)
            held, dropped = np.where(inside, active, RIM * active), point.force * (inside & ~active)
            root = np.sqrt(held)
            scale, diagonal = problem.join(1.0, root, fill=1.0), problem.join(0.0, held - 1 - REGULARISATION)
            fill(matrix, source, scale[rows], diagonal[rows])
            right = multiply(source, problem.join(0.0, dropped)[rows]) + problem.join(0.0, root * point.gap)[rows]
            pc.setUp()
            if pc.getFailedReason():
                return None
            change[rows] = applied(pc.apply, matrix, right)
            self.work += share
            motion, more_force = problem.split(change)
            force = point.force - dropped + root * more_force
            change[rows] = multiply(source, problem.join(motion, 0.0)[rows])
            gap = point.gap - problem.split(change)[1]
            left = problem.norm(np.minimum(np.minimum(force, gap) + noise, 0) * inside)
            if left <= ENOUGH * first * (step * share > CHEAP):
                break
        return np.where(inside, force > gap, active)
