"""Errors that reach every rank, and an exit that they all reach, so that none is left waiting."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc
from mpi4py import MPI

from .preconditioners.core.garbage import collect

_kept: list[PETSc.Vec] = []
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
_KEEPING = {_TRIM_THRESHOLD: -1, _MMAP_MAX: 0}
_USUAL = {_TRIM_THRESHOLD: 64 << 20, _MMAP_THRESHOLD: 32 << 20, _MMAP_MAX: 65536}
"""The thresholds are those to which glibc raises its own, once large blocks have been freed."""


@contextmanager
def errors_on_all_ranks(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what any rank raised in the block. The block itself must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(failure, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def keep_world_open(comm: MPI.Comm) -> None:
    """Hold one PETSc object on all ranks until the program ends, if `comm` is the world. Collective.

    PETSc frees its copy of a communicator with the last object on it, and ranks drop their objects at different times.
    At exit, a rank that had freed its copy would wait to make a new one while the others use the old.
    """
    if not _kept and comm.size > 1 and MPI.Comm.Compare(comm, MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT):
        _kept.append(PETSc.Vec().create(comm=PETSc.COMM_WORLD))


def release_memory(comm: MPI.Comm) -> None:
    """Give the system back the memory of the PETSc objects that Python has dropped. Collective.

    Otherwise glibc keeps the holes that they leave in its heap.
    """
    collect(comm)
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Have glibc keep what is freed in the block, unless the user has tuned it.

    MUMPS frees its workspace and takes it again in each factorisation. Fresh pages can add a third to its time.
    """
    is_tuned = "malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(key.startswith("MALLOC_") for key in os.environ)
    if is_tuned or platform.libc_ver()[0] != "glibc":
        yield
        return
    library = ctypes.CDLL(None)
    for parameter, value in _KEEPING.items():
        library.mallopt(parameter, value)
    try:
        yield
    finally:
        for parameter, value in _USUAL.items():
            library.mallopt(parameter, value)
        library.malloc_trim(0)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on at least one rank."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))
