"""What the preconditioners for two or three blocks share: grouping fields, and a solver for each block."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain, zip_longest

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..warning_classes import SolverWarning
from .core.base import Preconditioner
from .core.blocks import Blocks
from .core.fields import APPCTX_KEY, find_fields, form_and_bcs
from .core.inner import DIRECT, InnerSolver
from .core.internals import with_context
from .core.schur_terms import summed
from .schur import STAND_INS
from .surrogate import solve_last_rows, surrogate

MAX_BLOCKS = 3
JACOBI: Mapping[str, object] = {"ksp_type": "preonly", "pc_type": "jacobi"}


class BlockPreconditioner(Preconditioner):
    """A preconditioner on groups of fields, which `-pc_<name>_<i>_fields` chooses."""

    def default_groups(self, count: int) -> list[list[int]]:
        return [[field] for field in range(count)]

    def read_groups(self, pc: PETSc.PC) -> None:
        self.fields = find_fields(pc)
        every = self.fields.labels(range(len(self.fields)))
        expected = "integers, as 0,1" + f", or names from {every}" * any(self.fields.names)
        groups = [self.options.numbers(f"{i}_fields", self.fields.number, expected) for i in range(MAX_BLOCKS)]
        while groups and not groups[-1]:
            groups.pop()
        groups = _completed(groups, self.default_groups(len(self.fields)))
        listed = sorted(field for group in groups for field in group)
        if not (2 <= len(groups) <= MAX_BLOCKS and all(groups) and listed == list(range(len(self.fields)))):
            raise ValueError(
                f"{type(self).__name__} needs each of the {len(self.fields)} fields in exactly one of two or three "
                f"blocks, but the blocks are {groups}. Group the fields {every} with "
                f"-{self.options.prefix}<block>_fields"
            )
        self.groups, self.stand_ins, self._surrogate_signs = groups, dict[int, str](), dict[int, int]()

    def read_stand_in(self, i: int, default: str, kinds: Sequence[str] = STAND_INS) -> str:
        """Read which approximation stands in for block i's Schur complement. The user's operators are the default."""
        missing = [field for field in self.groups[i] if field not in self.fields.operators]
        kind = self.options.choice(f"{i}_operator", kinds, default if missing == self.groups[i] else "user")
        if kind == "user" and missing:
            raise ValueError(
                f"Block {i} of {type(self).__name__} has no operator for field {missing[0]}. "
                f"Pass one to set_fields, or in Firedrake's appctx[{APPCTX_KEY!r}]"
            )
        if kind == "surrogate" and any(field in self.fields.coarse_spaces for field in self.groups[i]):
            raise ValueError(f"A surrogate cannot stand in for block {i}, {self.fields.labels(self.groups[i])}")
        if kind == "model" and not self.fields.terms:
            raise ValueError(f"-{self.options.prefix}{i}_operator model needs a fluid, in this package's own solvers")
        self.stand_ins[i] = kind
        return kind

    @property
    def uses_model_terms(self) -> bool:
        """Whether the model's terms stand in for the Schur complements."""
        return "model" in self.stand_ins.values()

    def create_term_solvers(self, pc: PETSc.PC) -> None:
        if set(self.stand_ins.values()) != {"model"}:
            raise ValueError(f"-{self.options.prefix}<block>_operator must be model for every block, or for none")
        self._term_solvers: list[tuple[int, InnerSolver]] = []
        for term in self.fields.terms:
            i = next((i for i, group in enumerate(self.groups) if term.field in group), len(self.groups) - 1)
            label = term.name if str(i) in self.solvers else str(i)
            self._term_solvers.append((i, self.inner_solver(pc, label, term.options, is_coarse=term.is_coarse)))

    def set_term_operators(self) -> None:
        for term, (_, solver) in zip(self.fields.terms, self._term_solvers, strict=True):
            solver.set_operators(term.matrix)

    def sum_terms(self, steps: Sequence[float], load: np.ndarray) -> np.ndarray:
        """Apply the model's Schur terms to a whole vector. `steps` weighs the terms of each block but the first."""
        pairs = zip(self.fields.terms, self._term_solvers, strict=True)
        return summed([(steps[i - 1], term, solver) for term, (i, solver) in pairs], load)

    def solve_terms(self, steps: Sequence[float]) -> None:
        """Apply `sum_terms` to the `loads` of all blocks but the first, and put the result in their `parts`."""
        rows, load = self.blocks.rows[1:], np.zeros(self.blocks.whole.local_size[0])
        for own, part in zip(rows, self.loads[1:], strict=True):
            load[own] = part.array_r
        result = self.sum_terms(steps, load)
        for own, part in zip(rows, self.parts[1:], strict=True):
            part.array_w[:] = result[own]

    def create_block_solver(self, pc: PETSc.PC, i: int, defaults: Mapping[str, object] = DIRECT) -> None:
        ksp = self.inner_solver(pc, str(i), defaults).ksp
        if self.fields.dm is not None and self.stand_ins.get(i) != "surrogate":
            # With the block's function space, Firedrake's multigrid and Python preconditioners work inside.
            ksp.setDM(self.fields.dm.createSubDM(self.groups[i])[1])
            ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
            if i and PETSc.Options(ksp.getOptionsPrefix()).getString("pc_type", "") == "mg":
                self._rediscretise(i)

    def _rediscretise(self, i: int) -> None:
        """Give geometric multigrid the user's form. It would otherwise coarsen the system's own, negative block."""
        solver, (field, *others) = self.solvers[str(i)], self.groups[i]
        form, bcs = form_and_bcs(self.fields.operators.get(field))
        if others or self.stand_ins.get(i) != "user" or not isinstance(form, ufl.Form):
            warnings.warn(
                f"The coarse levels of -{solver.prefix}pc_type mg hold the system's own block, and not what stands in "
                f"for its Schur complement. Give that as a form in appctx[{APPCTX_KEY!r}], or take pc_type gamg.",
                SolverWarning,
                stacklevel=1,
            )
            return
        context = firedrake.PCBase.new_snes_ctx(solver.ksp.pc, form, bcs, "aij", options_prefix=solver.prefix)
        solver.set_up_within = partial(with_context, solver.ksp.getDM(), context, context, save=False)

    def set_block_operators(self, i: int, matrix: PETSc.Mat, approximation: PETSc.Mat | None = None) -> None:
        solver = self.solvers[str(i)]
        first = not solver.ksp.pc.getType()
        solver.set_operators(matrix, approximation)
        if first and self.fields.dm is None and solver.ksp.pc.getType() == PETSc.PC.Type.FIELDSPLIT:
            index_sets = self.fields.within(self.groups[i], matrix).index_sets
            solver.ksp.pc.setFieldSplitIS(*((str(j), rows) for j, rows in enumerate(index_sets)))

    def set_surrogate(self, i: int, eliminated: Sequence[int], sign: int) -> None:
        """Let block i solve with `sign` times its pivot in the surrogate, after some blocks are eliminated."""
        order = [field for block in (*eliminated, i) for field in self.groups[block]]
        self.solvers[str(i)].set_operators(surrogate(self.blocks.whole, self.fields, order))
        self._surrogate_signs[i] = sign

    def solve_block(self, i: int, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if i in self._surrogate_signs:
            x.array_w[:] = self._surrogate_signs[i] * solve_last_rows(self.solvers[str(i)], b.array_r)
        else:
            self.solvers[str(i)].solve(b, x)

    def extract_blocks(self, pc: PETSc.PC) -> Blocks:
        """Split the matrix into `blocks`, each with a right side in `loads` and a solution in `parts`."""
        # set_fields may have been called again, with new operators.
        self.fields = find_fields(pc)
        self.blocks = Blocks(pc.getOperators()[1], self.fields, self.groups)
        self.loads, self.parts = self.blocks.vectors(), self.blocks.vectors()
        return self.blocks

    def read_ordering(self, pc: PETSc.PC) -> str:
        """Whether the last block is coupled to the first (arrow) or to the second (tridiagonal)."""
        ordering = self.options.choice("ordering", ("auto", "arrow", "tridiagonal"), "auto")
        if ordering == "auto":
            return "tridiagonal" if self.extract_blocks(pc).is_tridiagonal() else "arrow"
        return ordering

    def subtract_coupling(self, i: int, j: int) -> None:
        """Take block j's part of the solution out of block i's right side."""
        load = self.loads[i]
        load.scale(-1)
        self.blocks[i, j].multAdd(self.parts[j], load, load)
        load.scale(-1)

    def describe(self) -> list[str]:
        return ["Fields of each block: " + ", ".join(map(self.fields.labels, self.groups))]


def _completed(named: list[list[int]], defaults: list[list[int]]) -> list[list[int]]:
    """The blocks that are not named keep their defaults. Failing that, a single one takes the fields that are left."""
    every, given = sorted(chain(*defaults)), set(chain(*named))
    if not (rest := [field for field in every if field not in given]):
        return named
    filled = [group or default or [] for group, default in zip_longest(named, defaults)]
    if sorted(chain(*filled)) == every:
        return filled
    blocks = named + [[]] * all(named)
    return [group or rest for group in blocks] if blocks.count([]) == 1 and len(blocks) == 2 else named
