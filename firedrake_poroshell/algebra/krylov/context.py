"""What Python preconditioners and `fieldsplit` find on a KSP's DM, as they do under Firedrake's own solvers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import firedrake as fd
from firedrake.petsc import PETSc

from ...preconditioners.core.internals import field_rows, with_context


class Context:
    """Args: `groups` are the fields of each block, by their numbers in the mixed `space`.

    Attributes:
        near_null_spaces: Those of some fields, by number, for algebraic multigrid.
    """

    transfer_manager = None

    def __init__(self, space: fd.FunctionSpace, groups: Sequence[Sequence[int]], appctx: dict[str, Any]) -> None:
        self.space, self._groups, self.appctx = space, groups, appctx
        self.near_null_spaces: dict[int, PETSc.NullSpace] = {}

    @property
    def J(self) -> NoReturn:
        raise ValueError(
            "This preconditioner assembles the problem's form again, as firedrake.MassInvPC and AssembledPC do, but "
            "the package's solvers have only matrices. Solve mixed_forms(model) with Firedrake's own solver instead."
        )

    Jp = J

    def split(self, fields: Sequence[Sequence[int]]) -> list["Context"]:
        return [self for _ in fields]

    @contextmanager
    def in_place(self, owner: object) -> Iterator[None]:
        """A block gets its near null space from its index set, which other solvers on the same spaces share.

        Firedrake notes on the `owner` which DMs have had this context.
        """
        given, marked = self.near_null_spaces, []
        for group in [range(len(self.space)), *self._groups] if given else []:
            index_sets = field_rows(fd.MixedFunctionSpace([self.space[field] for field in group]))
            marked += [(rows, given[field]) for field, rows in zip(group, index_sets, strict=True) if field in given]
        for rows, space in marked:
            rows.compose("nearnullspace", space)
        try:
            with with_context(self.space.dm, owner, self):
                yield
        finally:
            for rows, _ in marked:
                rows.compose("nearnullspace", None)
