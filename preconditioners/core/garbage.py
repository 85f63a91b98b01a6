"""Frees what dropped solvers held.

In parallel, petsc4py only queues the objects that Python drops, and PETSc loses any that are queued while it empties
that queue. So whatever PETSc's objects own on the Python side is set aside as they die, and dropped afterwards.
"""

import gc

from firedrake.petsc import PETSc
from mpi4py import MPI

_set_aside: list[object] = []


def set_aside(contents: object) -> None:
    if MPI.Is_finalized() or MPI.COMM_WORLD.size > 1:
        _set_aside.append(contents)


class OwnedByPETSc:
    """A context or an attribute of a PETSc object, which holds other PETSc objects."""

    def __del__(self) -> None:
        set_aside(vars(self))


def collect(comm: PETSc.Comm | MPI.Comm) -> None:
    """Collective."""
    comm, was_collecting = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm, gc.isenabled()
    gc.disable()
    try:
        while True:
            while _set_aside:
                _set_aside.pop()
            PETSc.garbage_cleanup(comm)
            if not comm.allreduce(bool(_set_aside), op=MPI.LOR):
                return
    finally:
        if was_collecting:
            gc.enable()
