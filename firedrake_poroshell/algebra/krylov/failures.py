"""Why a PETSc solver failed: its reason, or a factorisation inside it."""

from collections.abc import Iterator
from typing import NamedTuple

from firedrake.petsc import PETSc

from .default_options import FACTORISATIONS

NO_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
NO_MEMORY = (-5, -7, -13, -19)
SINGULAR = (-6, -10)
"""Values of MUMPS's INFOG(1). Asking for more workspace mends the first kind, and makes the second worse."""
HIDDEN = 1
"""Stands for the value inside a telescope, which petsc4py cannot reach and PETSc does not pass on."""


class Failure(NamedTuple):
    needs_workspace: bool
    advice: str


def name_of(reason: int, names: type) -> str:
    return next((name for name, value in vars(names).items() if value == reason and name.isupper()), str(reason))


def failure_of(pc: PETSc.PC) -> Failure:
    codes = list(_mumps_codes(pc))
    if code := next((code for code in codes if code in NO_MEMORY), None):
        return Failure(
            False,
            f"MUMPS ran out of memory (its error {code}). Use solver_parameters='iterative', more nodes, "
            "or a coarser mesh.",
        )
    if code := next((code for code in codes if code in NO_WORKSPACE), None):
        return Failure(True, f"MUMPS's workspace is too small (its error {code}). Raise mat_mumps_icntl_14.")
    if code := next((code for code in codes if code < 0 and code not in SINGULAR), None):
        cause = " It could not use the folder for its out-of-core factors." * (code == -90)
        return Failure(False, f"MUMPS stopped with its error {code}, which its manual lists under INFOG(1).{cause}")
    if HIDDEN in codes:
        return Failure(
            True,
            "A factorisation on a few of the ranks may have failed, for lack of workspace or at a zero pivot. "
            "To learn which, give it pc_telescope_reduction_factor 1.",
        )
    if not codes and pc.getType() not in (*FACTORISATIONS, "python"):
        return Failure(
            False,
            "The diagonal block of a pressure or a multiplier may be zero, which this preconditioner cannot take. "
            "Try a Schur fieldsplit, or one of this package's preconditioners.",
        )
    return Failure(False, "A zero pivot means a singular system: look for a missing boundary condition.")


def _mumps_codes(pc: PETSc.PC) -> Iterator[int]:
    kind = pc.getType()
    try:
        if kind in FACTORISATIONS and pc.getFactorSolverType() == "mumps":
            # PETSc would follow a null pointer for a factorisation that never began.
            yield pc.getFactorMatrix().getMumpsInfog(1) if pc.getFailedReason() else 0
        elif kind == "telescope":
            yield HIDDEN
        elif kind == "fieldsplit":
            for ksp in pc.getFieldSplitSubKSP():
                yield from _mumps_codes(ksp.pc)
        elif kind == "python":
            for solver in getattr(pc.getPythonContext(), "solvers", {}).values():
                yield from _mumps_codes(solver.ksp.pc)
    except PETSc.Error:
        # This part was never set up.
        return
