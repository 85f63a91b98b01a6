"""The augmented-Lagrangian preconditioner."""

from firedrake.petsc import PETSc

from . import schur
from .block_base import BlockPreconditioner


class AugmentedLagrangian(BlockPreconditioner):
    """The inverse of [A Bᵀ; B −D], with the diagonal D = diag(C + W/γ), for the matrix [A Bᵀ; B −C].

    It takes one solve with A + BᵀD⁻¹B, so A may be singular. Under Richardson it is the method of multipliers.
    B holds blocks 1 and 2 of an arrow matrix. Of a tridiagonal one it holds block 1, and A holds blocks 0 and 2.

    Options, after the outer solver's prefix:

    -pc_augmented_<i>_fields 0,1   the fields of block i = 0, 1, 2 (default: field i)
    -pc_augmented_ordering         arrow, tridiagonal or auto (default: auto, from which blocks are zero)
    -pc_augmented_gamma            γ (default: 1e4)
    -pc_augmented_1_operator       W, for all of B: selfp, identity or user (default: user if given, else selfp)
    -augmented_0_*                 the solver for A + BᵀD⁻¹B (default: LU)

    Raises:
        ValueError: At set-up, if an option is unknown or invalid, or an entry of D is not positive.
    """

    name = "augmented"

    def initialize(self, pc: PETSc.PC) -> None:
        self.read_groups(pc)
        self.ordering = self.read_ordering(pc)
        if len(self.groups) == 3:
            first, second, third = self.groups
            self.groups = [first + third, second] if self.ordering == "tridiagonal" else [first, second + third]
        self.gamma = self.options.positive("gamma", schur.GAMMA)
        self.stand_in = self.read_stand_in(1, "selfp", schur.SPARSE_STAND_INS)
        self.create_block_solver(pc, 0)

    def update(self, pc: PETSc.PC) -> None:
        blocks = self.extract_blocks(pc)
        self.penalty = schur.penalty(blocks, 1, self.stand_in, self.gamma)
        if not self.penalty.min()[1] > 0:
            raise ValueError(
                f"AugmentedLagrangian needs positive weights on the constraints (fields "
                f"{self.fields.labels(self.groups[1])}), but {self.stand_in!r} gives {self.penalty.min()[1]:g}. "
                f"Check the grouping and the signs of the blocks, or choose another -{self.options.prefix}1_operator"
            )
        self.penalty.reciprocal()
        self.set_block_operators(0, schur.augmented(blocks, {1: self.penalty}))

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        loads, parts = self.loads, self.parts
        self.blocks.split(x, loads)
        parts[1].pointwiseMult(self.penalty, loads[1])
        self.blocks[0, 1].multAdd(parts[1], loads[0], loads[0])
        self.solve_block(0, loads[0], parts[0])
        self.subtract_coupling(1, 0)
        parts[1].pointwiseMult(self.penalty, loads[1])
        parts[1].scale(-1)
        self.blocks.join(parts, y)
        self.blocks.solve_fixed(x, y)

    def describe(self) -> list[str]:
        return [*super().describe(), f"Ordering: {self.ordering}", f"Weight: {self.stand_in}, gamma {self.gamma:g}"]
