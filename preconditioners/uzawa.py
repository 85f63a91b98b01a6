"""The two Uzawa splittings of S. Khenfer, Iterative methods for some variational inequalities, §4.3.1.

The matrix is [A₁ A₂ᵀ A₃ᵀ; A₂ 0 0; A₃ 0 −A₄]. Each class applies M⁻¹ of a splitting M − N, so that Richardson's
method with it is the thesis's iteration.
"""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from . import schur
from .block_base import JACOBI, BlockPreconditioner
from .core.arrays import multiply
from .core.inner import DIRECT


class Uzawa(BlockPreconditioner):
    """The first splitting (4.25): M = [A₁ 0 0; A₂ −Q₁/α 0; A₃ 0 −Q₂/β]. With two blocks it is Uzawa's own method.

    Options, after the outer solver's prefix:

    -pc_uzawa_<i>_fields 0,1    the fields of block i = 0, 1, 2 (default: field i)
    -pc_uzawa_<i>_operator      Q_i: identity, selfp, surrogate, model, penalty or user
                                (default: user if given, else identity)
    -pc_uzawa_gamma             γ of a penalty, which also augments A₁ (default: 1e4)
    -pc_uzawa_distributive      let a model's terms take block 0's residual too, and correct it (default: false)
    -pc_uzawa_steps α,β         one step for each block but the first (default: from estimated eigenvalues)
    -uzawa_0_*                  the solver for A₁ (default: LU)
    -uzawa_<i>_*                the solver for Q_i (default: LU)
    -uzawa_estimate_*           the CG run that estimates eigenvalues (default: 40 iterations at most)

    `steps` holds the steps in use.

    Raises:
        ValueError: At set-up, if an option is unknown or invalid, or the matrix is not an arrow with a positive A₁.
    """

    name = "uzawa"

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[float] = []

    def initialize(self, pc: PETSc.PC) -> None:
        self.read_groups(pc)
        self.multipliers = range(1, len(self.groups))
        self.stand_ins = {i: self.read_stand_in(i, "identity", (*schur.STAND_INS, "penalty")) for i in self.multipliers}
        self.steps = self.options.positives("steps")
        if self.steps and len(self.steps) != len(self.multipliers):
            raise ValueError(
                f"-{self.options.prefix}steps needs one step for each block but the first: "
                f"{len(self.multipliers)}, not {len(self.steps)}"
            )
        self.create_block_solver(pc, 0)
        if self.uses_model_terms:
            self.create_term_solvers(pc)
        else:
            for i, kind in self.stand_ins.items():
                self.create_block_solver(pc, i, JACOBI if kind in ("identity", "penalty") else DIRECT)
        self.is_distributive = self.uses_model_terms and self.options.flag("distributive")
        self.gamma = self.options.positive("gamma", schur.GAMMA) if "penalty" in self.stand_ins.values() else 0
        if not self.steps and (self.uses_model_terms or self.gamma):
            self.steps = [1.0] * len(self.multipliers)
        if not self.steps and set(self.stand_ins.values()) == {"surrogate"} and not self.fields.coarse_spaces:
            # Each Q is its Schur complement itself, so the steps need only sum to less than 2.
            self.steps = [1.0] if len(self.multipliers) == 1 else [0.9, 0.9]
        if not self.steps:
            self.inner_solver(pc, "estimate", schur.ESTIMATOR)

    def update(self, pc: PETSc.PC) -> None:
        blocks = self.extract_blocks(pc)
        if blocks.is_tridiagonal() and not blocks.is_negative(2):
            raise ValueError(
                "Uzawa needs every block coupled to block 0, but the matrix is tridiagonal. "
                f"Reorder or group the fields with -{self.options.prefix}<block>_fields"
            )
        self._weights: dict[int, PETSc.Vec] = {}
        if self.uses_model_terms:
            self.set_term_operators()
        for i, kind in self.stand_ins.items():
            if kind == "surrogate":
                self.set_surrogate(i, [0], -1)
            elif kind == "penalty":
                self._weights[i] = schur.penalty(blocks, i, "selfp", self.gamma)
                self.set_block_operators(i, schur.diagonal_matrix(self._weights[i]))
                self._weights[i].reciprocal()
            elif kind != "model":
                self.set_block_operators(i, schur.stand_in(kind, blocks, i, -1, 0, blocks[0, 0]))
        self.set_block_operators(0, schur.augmented(blocks, self._weights) if self._weights else blocks[0, 0])
        if "estimate" in self.solvers:
            self.steps = self._fastest_steps()

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.blocks.split(x, self.loads)
        for i, weights in self._weights.items():
            self.parts[i].pointwiseMult(weights, self.loads[i])
            self.blocks[0, i].multAdd(self.parts[i], self.loads[0], self.loads[0])
        self.solve_block(0, self.loads[0], self.parts[0])
        if self.is_distributive:
            result = np.zeros(x.local_size)
            result[self.blocks.rows[0]] = self.parts[0].array_r
            y.array_w[:] = result + self.sum_terms(self.steps, x.array_r - multiply(self.blocks.whole, result))
            return
        for i in self.multipliers:
            self.subtract_coupling(i, 0)
        if self.uses_model_terms:
            self.solve_terms(self.steps)
        else:
            for i, step in zip(self.multipliers, self.steps, strict=True):
                self.solve_block(i, self.loads[i], self.parts[i])
                self.parts[i].scale(-step)
        self.blocks.join(self.parts, y)
        self.blocks.solve_fixed(x, y)

    def describe(self) -> list[str]:
        source = "estimated" if "estimate" in self.solvers else "given"
        steps = ", ".join(f"{step:g}" for step in self.steps)
        kinds = ", ".join(self.stand_ins.values()) + ", distributive" * self.is_distributive
        return [
            *super().describe(),
            f"Operators: {kinds}" + f", gamma {self.gamma:g}" * bool(self.gamma),
            f"Steps ({source}): {steps}",
        ]

    def _fastest_steps(self) -> list[float]:
        """Scale each Schur complement to a greatest eigenvalue of 1, then take the optimal step for all together."""
        weights = [1.0]
        if len(self.multipliers) > 1:
            weights = [1 / self._spectrum([i], [1.0])[1] for i in self.multipliers]
        least, greatest = self._spectrum(self.multipliers, weights)
        return [2 * weight / (least + greatest) for weight in weights]

    def _spectrum(self, chosen: Sequence[int], weights: Sequence[float]) -> tuple[float, float]:
        """The extreme eigenvalues of diag(weight_i Q_i⁻¹) S, for the joint Schur complement S of some blocks."""
        blocks, inputs, outputs = self.blocks, self.blocks.vectors(), self.blocks.vectors()

        def complement(x: PETSc.Vec, y: PETSc.Vec) -> None:
            blocks.split(x, inputs)
            inputs[0].zeroEntries()
            for i in chosen:
                blocks[0, i].multAdd(inputs[i], inputs[0], inputs[0])
            self.solve_block(0, inputs[0], self.parts[0])
            self.parts[0].scale(-1)
            for i in chosen:
                blocks[i, 0].mult(self.parts[0], outputs[i])
                for j in chosen:
                    blocks[i, j].multAdd(inputs[j], outputs[i], outputs[i])
            blocks.join(outputs, y)
            y.scale(-1)

        def scaling(x: PETSc.Vec, y: PETSc.Vec) -> None:
            blocks.split(x, inputs)
            for i, weight in zip(chosen, weights, strict=True):
                self.solve_block(i, inputs[i], outputs[i])
                outputs[i].scale(weight)
            blocks.join(outputs, y)

        noise, start = blocks.whole.createVecs()
        noise.array_w[:] = np.random.default_rng(noise.comm.rank).standard_normal(noise.getLocalSize())
        # Starting in the range of S keeps its null space, such as a constant pressure, out of the estimate.
        scaling(noise, start)
        start.copy(noise)
        complement(noise, start)
        if start.norm() == 0:
            # Every row is fixed, so no step is ever taken.
            return 1.0, 1.0
        least, greatest = schur.extreme_eigenvalues(self.solvers["estimate"], complement, scaling, start)
        if not (least >= 0 and greatest > 0):
            raise ValueError(
                f"{type(self).__name__} cannot choose a step: the Schur complement of blocks {list(chosen)} (fields "
                f"{', '.join(self.fields.labels(self.groups[i]) for i in chosen)}), or the "
                f"operator for it, is not positive (eigenvalues {least:g} to {greatest:g}). Block 0 must be the "
                "positive one, and the others its constraints"
            )
        return least, greatest


class NestedUzawa(Uzawa):
    """The second splitting (4.29): M = [A₁ A₂ᵀ 0; A₂ 0 0; A₃ 0 −Q/α], which keeps the first constraint exact.

    Block 0 is the leading saddle point, and block 1 the last multiplier. Options, after the outer solver's prefix:

    -pc_nested_uzawa_<i>_fields 0,1   the fields of block i (default: the last field in block 1, the rest in block 0)
    -pc_nested_uzawa_1_operator       Q: as for `Uzawa`
    -pc_nested_uzawa_steps α          the step (default: 2/(s_min + s_max), from estimated eigenvalues)
    -nested_uzawa_0_*                 the solver for the leading saddle point (default: LU)
    -nested_uzawa_1_*                 the solver for Q (default: LU)
    -nested_uzawa_estimate_*          the CG run that estimates eigenvalues (default: 40 iterations at most)

    Raises:
        ValueError: At set-up, if an option is unknown or invalid, or the Schur complement is not positive.
    """

    name = "nested_uzawa"

    def default_groups(self, count: int) -> list[list[int]]:
        return [list(range(count - 1)), [count - 1]]
