"""The preconditioners' every use of PyOP2, and of what Firedrake hangs on a DM."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import firedrake
from firedrake import dmhooks
from firedrake.petsc import PETSc


def space_of(dm: PETSc.DM) -> Any:
    """The DM's function space, or None if it is not Firedrake's."""
    return dmhooks.get_function_space(dm) if dm and dm.getAttr("__fs_info__") is not None else None


def appctx_of(dm: PETSc.DM) -> Mapping[str, Any]:
    """The `appctx` of the solver that is using the DM, which is empty if there is none."""
    context = dmhooks.get_appctx(dm) if dm else None
    return {} if context is None else context.appctx


def with_context(dm: PETSc.DM, owner: object, context: object, *, save: bool = True) -> AbstractContextManager:
    """A block within which the DM, and those that PETSc derives from it, carry a solver's context."""
    hooks: AbstractContextManager = dmhooks.add_hooks(dm, owner, appctx=context, save=save)
    return hooks


def field_rows(space: firedrake.FunctionSpace) -> list[PETSc.IS]:
    return list(space.dof_dset.field_ises)
