"""Errors that reach every rank, and an exit that they all reach, so that none is left waiting."""

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc
from mpi4py import MPI

_kept: list[PETSc.Vec] = []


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


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on at least one rank."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))
