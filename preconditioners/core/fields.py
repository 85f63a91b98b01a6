"""Which rows of a matrix belong to which field, and the operators that stand in for Schur complements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc

from .formats import as_aij
from .galerkin import CoarseSpace
from .garbage import OwnedByPETSc
from .internals import appctx_of, field_rows, space_of
from .schur_terms import APPCTX_KEY as TERMS_KEY
from .schur_terms import SchurTerm

ATTRIBUTE = "firedrake_poroshell_fields"
APPCTX_KEY, NAMES_KEY, COARSE_KEY, SCALES_KEY = "schur_operators", "field_names", "coarse_spaces", "field_scales"
OWN_KEY = "model_schur_operators"
Rows: TypeAlias = PETSc.IS | Sequence[int] | np.ndarray


@dataclass
class Fields(OwnedByPETSc):
    """Index sets that partition each rank's rows, the user's operators by field, and Firedrake's DM if there is one.

    Fields may also have names, and some may have coarse spaces for a surrogate. A model may supply `terms` that stand
    in for the Schur complement of all its multipliers. If it has scaled a field, `scales` scales that field's operator.
    """

    index_sets: list[PETSc.IS]
    operators: dict[Any, Any] = field(default_factory=dict)
    dm: PETSc.DM | None = None
    names: Sequence[str | None] = ()
    coarse_spaces: dict[int, CoarseSpace] = field(default_factory=dict)
    terms: Sequence[SchurTerm] = ()
    scales: dict[int, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.operators = {self.names.index(k) if k in self.names else k: v for k, v in self.operators.items()}
        for key in self.operators:
            if key not in range(len(self.index_sets)):
                known = f"0 to {len(self) - 1}" + f": {self.labels(range(len(self)))}" * any(self.names)
                raise ValueError(f"An operator is given for field {key!r}, but the fields are {known}")

    def __len__(self) -> int:
        return len(self.index_sets)

    def number(self, word: str) -> int:
        """The index of a field, from its name or its number as text. Raises ValueError if the word is neither."""
        return list(self.names).index(word) if word in self.names else int(word)

    def labels(self, group: Sequence[int]) -> str:
        names = dict(enumerate(self.names))
        return f"[{', '.join(f'{i} {names[i]}' if names.get(i) else str(i) for i in group)}]"

    def index_set(self, group: Sequence[int]) -> PETSc.IS:
        """The rows of some fields: on each rank, one field after another."""
        first = self.index_sets[group[0]]
        if len(group) == 1:
            return first
        return PETSc.IS().createGeneral(np.concatenate([self.index_sets[i].indices for i in group]), comm=first.comm)

    def within(self, group: Sequence[int], block: PETSc.Mat) -> "Fields":
        """The fields of a group, numbered as the rows of its diagonal block."""
        start, index_sets = block.getOwnershipRange()[0], []
        for i in group:
            whole = self.index_sets[i]
            part = PETSc.IS().createStride(whole.getLocalSize(), start, 1, comm=block.comm)
            part.setBlockSize(whole.getBlockSize())
            for name in ("nullspace", "nearnullspace"):
                part.compose(name, whole.query(name))
            index_sets.append(part)
            start += whole.getLocalSize()

        def renumbered(by_field: Mapping[int, Any]) -> dict[int, Any]:
            return {new: by_field[i] for new, i in enumerate(group) if i in by_field}

        names = [self.names[i] for i in group] if self.names else ()
        operators, coarse_spaces, scales = map(renumbered, (self.operators, self.coarse_spaces, self.scales))
        return Fields(index_sets, operators, None, names, coarse_spaces, scales=scales)

    def operator(self, i: int) -> PETSc.Mat:
        """The user's operator for a field. A form is assembled anew, so that it follows its coefficients."""
        operator = self.operators[i]
        if not isinstance(operator, PETSc.Mat):
            operator = _assembled(operator, i)
        rows = self.index_sets[i]
        mismatch = operator.getLocalSize() != (rows.getLocalSize(),) * 2
        if any(rows.comm.tompi4py().allgather(mismatch)):
            raise ValueError(
                f"The operator for field {i} must be square and distributed like the field's {rows.getSize()} rows; "
                f"its size is {operator.getSize()}"
            )
        if i in self.scales:
            operator, scale = as_aij(operator).copy(), operator.createVecLeft()
            scale.array_w[:] = self.scales[i]
            operator.diagonalScale(scale, scale)
        return operator


def set_fields(
    matrix: PETSc.Mat,
    index_sets: Sequence[Rows] | Mapping[str, Rows],
    schur_operators: Mapping[Any, PETSc.Mat] | None = None,
) -> None:
    """Tell the preconditioners which rows of a petsc4py matrix belong to each field. Collective.

    Args:
        matrix: The matrix that the preconditioner is built from.
        index_sets: For each field, the global numbers of this rank's rows. A dict gives the fields names too.
        schur_operators: By a field's number or name, a positive definite matrix that stands in for its Schur
            complement, such as its mass matrix.

    Raises:
        ValueError: If the fields do not list each of a rank's rows once, or an operator is for an unknown field.
    """
    names = list(index_sets) if isinstance(index_sets, Mapping) else []
    index_sets = list(index_sets.values()) if isinstance(index_sets, Mapping) else index_sets
    comm = matrix.comm.tompi4py()
    if len(set(comm.allgather(len(index_sets)))) > 1:
        raise ValueError("Every rank must give the same number of fields, with no rows for those it does not own")
    arrays = [rows.indices if isinstance(rows, PETSc.IS) else np.asarray(rows).ravel() for rows in index_sets]
    given = np.sort(np.concatenate([np.empty(0, int), *arrays]))
    wrong = comm.allgather(not np.array_equal(given, np.arange(*matrix.getOwnershipRange())))
    if any(wrong):
        raise ValueError(
            f"The index sets must list each of a rank's own rows exactly once; on rank {wrong.index(True)} they do not"
        )
    sets = [
        rows if isinstance(rows, PETSc.IS) else PETSc.IS().createGeneral(array.astype(PETSc.IntType), comm=matrix.comm)
        for rows, array in zip(index_sets, arrays, strict=True)
    ]
    if any(rows.comm.size != comm.size for rows in sets):
        raise ValueError("The index sets must be on the matrix's communicator")
    matrix.setAttr(ATTRIBUTE, Fields(sets, dict(schur_operators or {}), names=names))


def find_fields(pc: PETSc.PC) -> Fields:
    """The fields from `set_fields`, or else from Firedrake's function space, or else from a nest's blocks."""
    _, matrix = pc.getOperators()
    if (fields := matrix.getAttr(ATTRIBUTE)) is not None:
        return fields
    if space_of(dm := pc.getDM()) is not None:
        return fields_of(dm, appctx_of(dm))
    if matrix.getType() == PETSc.Mat.Type.NEST:
        return Fields(list(matrix.getNestISs()[0]))
    raise ValueError("The matrix has no fields: call firedrake_poroshell.preconditioners.set_fields on it")


def fields_of(dm: PETSc.DM, appctx: Mapping[str, Any]) -> Fields:
    space = space_of(dm)
    names = [part.name for part in space]
    # Inside a fieldsplit, the DM has only some of the fields that the context speaks of.
    is_whole = len(appctx.get(NAMES_KEY, names)) == len(names)
    given = appctx if is_whole else {}
    operators = dict(appctx.get(APPCTX_KEY) or given.get(OWN_KEY) or {})
    coarse_spaces = dict(given.get(COARSE_KEY) or {})
    names, terms, scales = given.get(NAMES_KEY, names), given.get(TERMS_KEY) or (), given.get(SCALES_KEY) or {}
    return Fields(field_rows(space), operators, dm, names, coarse_spaces, terms, scales)


def form_and_bcs(operator: Any) -> tuple[Any, Any]:
    return operator if isinstance(operator, tuple) and len(operator) == 2 else (operator, None)


def _assembled(operator: Any, i: int) -> PETSc.Mat:
    if isinstance(operator, firedrake.MatrixBase):
        return operator.petscmat
    form, bcs = form_and_bcs(operator)
    if not isinstance(form, ufl.BaseForm) or len(form.arguments()) != 2:
        raise TypeError(f"The operator for field {i} must be a matrix, a bilinear form, or a pair (form, bcs)")
    return firedrake.assemble(form, bcs=bcs, mat_type="aij").petscmat
