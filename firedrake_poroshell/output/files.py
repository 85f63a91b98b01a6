"""Writing files so that a crash or a full disk loses nothing that was there."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

from mpi4py import MPI

from ..parallel import errors_on_all_ranks

UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
"""What a file system answers if it cannot sync or lock at all, as some shared ones cannot."""


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name into the errors of writing to it, which come without one."""
    try:
        yield
    except OSError as error:
        if error.filename is not None:
            raise
        raise OSError(error.errno or errno.EIO, error.strerror or f"Cannot write ({error})", str(path)) from None


@contextmanager
def replacing(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """A scratch path beside `path`, which takes its place only once the block has ended well. Collective.

    Its name is short and plain, whatever the user's is.
    """
    is_plain = re.fullmatch(r"[\w.-]{1,64}", path.name, re.ASCII)
    scratch = path.with_name(f"{path.name if is_plain else sha256(os.fsencode(path.name)).hexdigest()}.partial")
    try:
        yield scratch
        with errors_on_all_ranks(comm):
            _flush(scratch)
        with errors_on_all_ranks(comm):
            if comm.rank == 0:
                scratch.replace(path)
                _flush(path.parent)
    finally:
        if comm.rank == 0:
            scratch.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with naming(path):
            os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    """Replace a file whole, from one rank."""
    with naming(path), replacing(path, MPI.COMM_SELF) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def refuse_to_overwrite(path: Path, comm: MPI.Comm) -> None:
    if comm.bcast(path.exists()):
        raise FileExistsError(f"{path} exists already. Pass overwrite=True to replace it.")


def reserve_space(path: Path, size: int, what: str, comm: MPI.Comm) -> None:
    """Make a file of some bytes, since parallel writers cannot back out of a full disk cleanly. Collective."""
    can_allocate = hasattr(os, "posix_fallocate")
    with errors_on_all_ranks(comm):
        try:
            if comm.rank == 0:
                with path.open("wb") as file:
                    os.posix_fallocate(file.fileno(), 0, size) if can_allocate else file.truncate(size)
        except OSError as error:
            raise OSError(error.errno, f"Cannot write {what} of {size} bytes: {error.strerror}", str(path)) from None
