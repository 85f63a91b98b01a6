"""Block-diagonal and block-triangular preconditioners, from the pivots of a block LDU factorisation.

With S₀ the leading block, the pivots are S₀, −S₁ and ∓S₂, where every S is positive definite:

    arrow        [A B₁ᵀ B₂ᵀ; B₁ −C₁ 0; B₂ 0 −C₂]    S₁ = C₁ + B₁A⁻¹B₁ᵀ    S₂ = C₂ + B₂A⁻¹B₂ᵀ     −S₂
    tridiagonal  [A B₁ᵀ 0; B₁ −C₁ B₂ᵀ; 0 B₂ C₂]     S₁ = C₁ + B₁A⁻¹B₁ᵀ    S₂ = C₂ + B₂S₁⁻¹B₂ᵀ    +S₂

The arrow's pivots leave out the coupling B₂A⁻¹B₁ᵀ. To keep it, put both multipliers in one block.
"""

from functools import partial
from itertools import product

from firedrake.petsc import PETSc

from . import schur
from .block_base import JACOBI, BlockPreconditioner
from .core.inner import DIRECT

EXACT = {"ksp_type": "fgmres", "ksp_rtol": 1e-12, "ksp_gmres_restart": 100}


class BlockFactorization(BlockPreconditioner):
    """The pivots and their solvers."""

    def initialize(self, pc: PETSc.PC) -> None:
        self.read_groups(pc)
        self.ordering = self.read_ordering(pc)
        tridiagonal = self.ordering == "tridiagonal"
        self.stand_ins = {i: self.read_stand_in(i, "selfp") for i in range(1, len(self.groups))}
        self.exact = {i: self.options.flag(f"{i}_exact") for i in self.stand_ins}
        # The other stand-ins take their sign from the matrix.
        is_given = tridiagonal and self.stand_ins.get(2) in ("user", "identity") and not self.exact[2]
        self.parents = {1: 0, 2: 1 if tridiagonal else 0}
        self.signs = (1, -1, 1 if tridiagonal and not (is_given and self.extract_blocks(pc).is_negative(2)) else -1)
        if any(self.exact[i] for i, kind in self.stand_ins.items() if kind not in schur.SPARSE_STAND_INS):
            raise ValueError(f"-{self.options.prefix}<block>_exact needs a sparse stand-in, not the surrogate or model")
        self.create_block_solver(pc, 0)
        if self.uses_model_terms:
            self.create_term_solvers(pc)
            return
        for i, kind in self.stand_ins.items():
            defaults = JACOBI if kind == "identity" else DIRECT
            self.create_block_solver(pc, i, {**defaults, **EXACT} if self.exact[i] else defaults)

    def update(self, pc: PETSc.PC) -> None:
        blocks = self.extract_blocks(pc)
        pivots = [blocks[0, 0]]
        self.set_block_operators(0, pivots[0])
        if self.uses_model_terms:
            self.set_term_operators()
            return
        for i, kind in self.stand_ins.items():
            parent, sign = self.parents[i], self.signs[i]
            # A later block's selfp takes this one's diagonal from a sparse stand-in.
            is_sparse = kind != "surrogate" or (self.parents[2] == i and self.stand_ins.get(2) == "selfp")
            pivots.append(schur.stand_in(kind, blocks, i, sign, parent, pivots[parent]) if is_sparse else None)
            if kind == "surrogate":
                self.set_surrogate(i, range(parent + 1), sign)
            elif self.exact[i]:
                complement = schur.exact(blocks, i, sign, parent, partial(self.solve_block, parent))
                blocks.annotate(i, complement)
                self.set_block_operators(i, complement, pivots[i])
            else:
                self.set_block_operators(i, pivots[i])

    def describe(self) -> list[str]:
        kinds = (f"exact, preconditioned by {kind}" if self.exact[i] else kind for i, kind in self.stand_ins.items())
        return [*super().describe(), f"Ordering: {self.ordering}", f"Schur complements: {'; '.join(kinds)}"]


class BlockDiagonal(BlockFactorization):
    """diag(S₀, S₁, S₂), which is positive definite and so suits MINRES.

    Options, after the outer solver's prefix:

    -pc_diagonal_<i>_fields 0,1   the fields of block i = 0, 1, 2 (default: field i)
    -pc_diagonal_ordering         arrow, tridiagonal or auto (default: auto, from which blocks are zero)
    -pc_diagonal_<i>_operator     selfp, identity, surrogate, model or user (default: user if given, else selfp)
    -pc_diagonal_<i>_exact        solve with S_i itself, preconditioned by its stand-in (default: false)
    -diagonal_<i>_*               the solver for S_i (default: LU, inside FGMRES to 1e-12 if exact)

    Raises:
        ValueError: At set-up, if an option is unknown or invalid, or a field is not in exactly one block.
    """

    name = "diagonal"

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.blocks.split(x, self.loads)
        for i in range(1 if self.uses_model_terms else len(self.blocks)):
            self.solve_block(i, self.loads[i], self.parts[i])
        if self.uses_model_terms:
            self.solve_terms([-1, -1])
        self.blocks.join(self.parts, y)
        self.blocks.solve_fixed(x, y, definite=True)


class BlockTriangular(BlockFactorization):
    """The signed pivots with the matrix's own blocks below or above them, for GMRES.

    Options, after the outer solver's prefix:

    -pc_triangular_<i>_fields 0,1   the fields of block i = 0, 1, 2 (default: field i)
    -pc_triangular_ordering         arrow, tridiagonal or auto (default: auto, from which blocks are zero)
    -pc_triangular_part             lower or upper (default: lower)
    -pc_triangular_<i>_operator     selfp, identity, surrogate, model or user (default: user if given, else selfp)
    -pc_triangular_<i>_exact        solve with S_i itself, preconditioned by its stand-in (default: false)
    -triangular_<i>_*               the solver for S_i (default: LU, inside FGMRES to 1e-12 if exact)

    Raises:
        ValueError: At set-up, if an option is unknown or invalid, or a field is not in exactly one block.
    """

    name = "triangular"

    def initialize(self, pc: PETSc.PC) -> None:
        super().initialize(pc)
        self.part = self.options.choice("part", ("lower", "upper"), "lower")

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.blocks.split(x, self.loads)
        every, done = list(range(len(self.blocks))), list[int]()
        # A model's terms solve for all the multipliers at once.
        stages = [every[:1], every[1:]] if self.uses_model_terms else [[i] for i in every]
        for stage in sorted(stages, reverse=self.part == "upper"):
            for i, j in product(stage, done):
                self.subtract_coupling(i, j)
            if (i := stage[0]) and self.uses_model_terms:
                self.solve_terms([1, 1])
            else:
                self.solve_block(i, self.loads[i], self.parts[i])
                self.parts[i].scale(self.signs[i])
            done += stage
        self.blocks.join(self.parts, y)
        self.blocks.solve_fixed(x, y)

    def describe(self) -> list[str]:
        return [*super().describe(), f"Part: {self.part}"]
