"""Finds the osmotic pressures whose flow gives them back.

Polarisation grows exponentially with the seepage, so plain repeats diverge. The unknowns are the pressures' logarithms,
in which the mismatch is nearly linear. A search brings each near its root, and Anderson's method does the rest.
"""

from collections.abc import Callable

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...algebra.blocks import norm
from ...algebra.krylov.failures import name_of
from ...algebra.krylov.options import SolverOptions
from ...parallel import anywhere

FIXED_POINT = {"type": "anderson", "anderson_m": 50, "max_it": 100, "rtol": 1e-6}
NEAR, SEARCHES, MOVES = 0.1, 4, 80


def _slopes(logarithms: np.ndarray) -> np.ndarray:
    """A rough guess at those of the mismatch. A stronger polarisation answers more steeply."""
    return np.asarray(1 + (logarithms - np.arcsinh(1)).clip(0) ** 2 / 4)


class OsmoticBalance:
    """The last call of `respond` is that of the solution.

    Args:
        respond: Gives the pressures that result from the flow under some pressures.
        restart: Drops the upwinding that earlier guesses called for.
        scale: A pressure below which differences, not ratios, count.
    """

    def __init__(
        self, respond: Callable[[np.ndarray], np.ndarray], restart: Callable[[], None], scale: float, comm: MPI.Comm
    ) -> None:
        self._respond, self._restart, self._scale, self._comm = respond, restart, scale, comm
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def _mismatch(self, logarithms: np.ndarray) -> np.ndarray:
        if self._latest is None or anywhere(self._comm, not np.array_equal(self._latest[0], logarithms)):
            found = self._respond(tried := self._scale * np.sinh(logarithms))
            self._miss = norm(self._comm, found - tried) / (norm(self._comm, found) or self._scale)
            self._latest = logarithms.copy(), logarithms - np.arcsinh(found / self._scale)
        return self._latest[1]

    def _search(self, logarithms: np.ndarray) -> np.ndarray:
        """Each pressure moves towards its response, by a step that is halved whenever it passes its root."""
        mismatch = self._mismatch(logarithms)
        for search in range(SEARCHES):
            reach = np.full_like(logarithms, 1 / (1 + search))
            for _ in range(MOVES):
                if self._miss < NEAR:
                    return logarithms
                logarithms, before = logarithms - np.clip(mismatch / _slopes(logarithms), -reach, reach), mismatch
                # The upwinding of a wild guess would stay in the result.
                self._restart()
                mismatch = self._mismatch(logarithms)
                reach = np.minimum(reach * np.where(mismatch * before < 0, 0.5, 1.2), 1)
        raise ConvergenceError(
            f"The osmotic pressure and the seepage did not settle: they differ by {self._miss:.2g}. Refine the mesh "
            "across the layer at the wall and where that begins, or take short time steps."
        )

    def solve(self, guess: np.ndarray, options: SolverOptions) -> None:
        logarithms = self._search(np.arcsinh(guess / self._scale))
        slopes = _slopes(logarithms)

        def residual(_: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
            f.array_w[:] = self._mismatch(x.array_r) / slopes

        def has_settled(snes: PETSc.SNES, step: int, _: object) -> int:
            reasons, (tolerance, _, _, most) = PETSc.SNES.ConvergedReason, snes.getTolerances()
            if self._miss <= tolerance:
                return int(reasons.CONVERGED_FNORM_RELATIVE)
            return int(reasons.DIVERGED_MAX_IT if step >= most else reasons.CONVERGED_ITERATING)

        x = PETSc.Vec().createWithArray(logarithms.copy(), size=(len(guess), None), comm=self._comm)
        snes = PETSc.SNES().create(self._comm)
        snes.setOptionsPrefix(options.prefix.removesuffix("snes_"))
        snes.setFunction(residual, x.duplicate())
        snes.setConvergenceTest(has_settled)
        options.suggest(FIXED_POINT)
        with options.inserted(self._comm):
            snes.setFromOptions()
            snes.solve(None, x)
        reason = snes.getConvergedReason()
        snes.destroy()
        if reason < 0:
            raise ConvergenceError(
                f"The osmotic pressure and the seepage did not settle ({name_of(reason, PETSc.SNES.ConvergedReason)}): "
                f"they differ by {self._miss:.2g}. Raise {options.prefix}max_it, or take shorter time steps."
            )
