"""When Python and the C library give freed memory back."""

import ctypes
import gc
import os
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from .preconditioners.core.garbage import collect

TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX = -1, -3, -4
KEEPING = {TRIM_THRESHOLD: -1, MMAP_MAX: 0}
USUAL = {TRIM_THRESHOLD: 64 << 20, MMAP_THRESHOLD: 32 << 20, MMAP_MAX: 65536}
"""The thresholds are those to which glibc raises its own, once large blocks have been freed."""

_is_reusing, _next_sweep = False, 0.0


def sweep_cycles() -> None:
    """Free unreachable objects, as often as that takes under 1% of the time.

    A Function that was once assembled refers to itself. Python looks for such cycles by the number of objects, not by
    their size, and so would keep the fields of hundreds of steps.
    """
    global _next_sweep
    if gc.isenabled() and (began := time.process_time()) > _next_sweep:
        gc.collect()
        _next_sweep = began + 100 * (time.process_time() - began)


def release_memory(comm: MPI.Comm) -> None:
    """Give the system back the memory of the PETSc objects that Python has dropped. Collective.

    Otherwise glibc keeps the holes that they leave in its heap.
    """
    collect(comm)
    if not _is_reusing and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Have glibc keep what is freed until the block ends, unless the user has tuned it.

    MUMPS frees its workspace and takes it again in each factorisation. Fresh pages can add a third to its time.
    """
    global _is_reusing
    is_tuned = "malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(key.startswith("MALLOC_") for key in os.environ)
    if _is_reusing or is_tuned or platform.libc_ver()[0] != "glibc":
        yield
        return
    library, _is_reusing = ctypes.CDLL(None), True
    for parameter, value in KEEPING.items():
        library.mallopt(parameter, value)
    try:
        yield
    finally:
        _is_reusing = False
        for parameter, value in USUAL.items():
            library.mallopt(parameter, value)
        library.malloc_trim(0)
