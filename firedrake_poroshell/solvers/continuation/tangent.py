"""The linearised equations of a deformed shell, and whether they are stable."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from ...algebra.blocks import BlockMatrix, Vector, dot, only, weighted_sum
from ...algebra.krylov.guesses import EarlierSolutions
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Residual
from ...geometry.nearest import diameter
from ..presets.recipe import Preconditioning
from ..stability import COUNTING, Stressed, place_of_largest

KRYLOV_SIZE, FAINT = 30, 1e-4
FORCING = 1e-4
"""The tolerance of a Krylov solve for one of Newton's corrections, of which a step takes at least two."""


class Tangent(Stressed):
    """Those of a model that has an `Energy`.

    Attributes:
        drag: Springs that tie the shell to some place. They are in the matrix.
        size: That of the shell.
        was_neutral: Whether some solution was held in its attitude by the drag alone.
        softening: The most by which the stresses divided a mode's stiffness, in the last `unstable_mode`.
    """

    is_for_newton, was_neutral = True, False

    def __init__(
        self, residual: Residual, fields: Sequence[str], options: SolverOptions, preconditioning: Preconditioning | None
    ) -> None:
        super().__init__(residual, fields, options, preconditioning=preconditioning)
        self.moving, self.drag, self.drags = residual.model.displacements[0], BlockMatrix(), 0
        self.has_fluid = any(name in fields for name in residual.velocities)
        if self.preset.is_factorised and not self.has_fluid:
            options.suggest(COUNTING)
            options.expected -= COUNTING.keys()
        if self.is_for_newton and self.has_fluid and not options.has_any("ksp_rtol"):
            options.suggest({"ksp_rtol": FORCING})
        # Earlier corrections are no guess of the next.
        self._earlier = EarlierSolutions("preonly")
        self.size = diameter(self.spaces[self.moving].mesh())

    def _iterate(self) -> tuple:
        return () if self._keeps_preconditioner else (*super()._iterate(), self.drags)

    def _freezings(self) -> int:
        return hash((self.residual.freezings, *super()._iterate(), self.drags))

    @property
    def _keeps_preconditioner(self) -> bool:
        """A fluid's is too dear to renew for each change in its wall."""
        return self.has_fluid and self.krylov.options.values["ksp_type"] != "preonly"

    def set_drag(self, factor: float) -> None:
        if factor or self.drag.terms:
            self.drag, self.drags = factor * self.mass if factor else BlockMatrix(), self.drags + 1

    @cached_property
    def mass(self) -> BlockMatrix:
        """That of the displacement, at a unit density."""
        u, v = self.residual.model.trial[self.moving], self.residual.model.test[self.moving]
        dx = fd.dx(domain=u.function_space().mesh(), degree=2 * u.ufl_element().embedded_superdegree)
        (mass := self.residual.bilinear({(self.moving, self.moving): fd.inner(u, v) * dx})).refresh()
        return mass.matrix

    def per_mass(self, matrix: BlockMatrix, motion: Vector) -> float:
        """The size of a motion's Rayleigh quotient."""
        return abs(dot(self.krylov.comm, motion, matrix @ motion)) / dot(self.krylov.comm, motion, self.mass @ motion)

    def faint_drag(self, motion: Vector) -> float:
        """A round tube buckles into any attitude. This much holds it in one, and hardly resists the motion itself."""
        assert self.residual.energy is not None
        moving = self.residual.model.displacements
        return FAINT * self.per_mass(self.residual.energy.material_tangent(), only(motion, moving))

    def _matrix(self, step: float) -> BlockMatrix:
        return super()._matrix(step) + self.drag

    def is_stable(self, length: float) -> bool:
        """Of the last matrix. With a fluid among the unknowns, it cannot tell."""
        if self.has_fluid:
            return True
        return self.unstable_mode(length) is None if (count := self.negative_modes()) is None else count <= 0

    def place_of(self, motion: Vector) -> str:
        return place_of_largest(self.residual.model, motion)

    @cached_property
    def _seed(self) -> Vector:
        """A rough displacement that is the same on any number of ranks."""
        assert self.residual.energy is not None
        waves = np.array([[713.0, 389.0, 1021.0], [457.0, 1153.0, 601.0], [911.0, 541.0, 347.0]])
        return {self.moving: np.sin(self.residual.energy.positions @ waves / self.size + [1, 2, 3]).ravel()}

    def unstable_mode(self, length: float) -> Vector | None:
        """A motion with a real, negative stiffness, by Arnoldi's method on K⁻¹ times the material's share of K."""
        assert self.residual.energy is not None
        comm, moving = self.system.comm, self.residual.model.displacements
        material = self.residual.energy.material_tangent().among(moving)
        basis: list[Vector] = []
        forces: list[Vector] = []
        hessenberg, force = np.zeros((KRYLOV_SIZE + 2, KRYLOV_SIZE + 1)), self._seed
        for column in hessenberg.T:
            motion = self.solve([force], {}, length, is_checked=False)
            for _ in range(2):
                shares = comm.allreduce(np.array([sum(f[name] @ motion[name] for name in f) for f in forces]))
                motion = weighted_sum((1, motion), *zip(-shares, basis, strict=True))
                column[: len(basis)] += shares
            # The material's norm is blind to rigid motions, so their rounding would grow.
            motion = self.system.unknowns(self.null.removed(self.system.scaled_unknowns(motion)))
            if (square := dot(comm, motion, force := material @ motion)) <= 1e-20 * column @ column:
                break
            column[len(basis)] = size = square**0.5
            basis.append(weighted_sum((1 / size, motion)))
            forces.append(force := weighted_sum((1 / size, force)))
        count = min(len(basis), KRYLOV_SIZE)
        values, vectors = np.linalg.eig(hessenberg[:count, 1 : count + 1])
        errors = np.abs(hessenberg[count, count] * vectors[-1:]).ravel() + np.abs(values.imag)
        self.softening = float(values.real.max(initial=1))
        if not (is_unstable := values.real < -20 * errors).any():
            return None
        # Of the negative values, the least in size is that of the mode which buckled first.
        amounts = vectors[:, np.where(is_unstable, values.real, -np.inf).argmax()].real
        mode = weighted_sum(*zip(amounts, basis[:count], strict=True))
        return weighted_sum((np.sign(dot(comm, only(mode, [self.moving]), self._seed)) or 1, mode))
