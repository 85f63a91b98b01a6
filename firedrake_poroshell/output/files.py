"""Writing files so that a crash or a full disk loses nothing that was there."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

from mpi4py import MPI

from ..parallel import errors_on_all_ranks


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
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    """Replace a file whole, from one rank."""
    with replacing(path, MPI.COMM_SELF) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def refuse_to_overwrite(path: Path, comm: MPI.Comm) -> None:
    if comm.bcast(path.exists()):
        raise FileExistsError(f"{path} exists already. Pass overwrite=True to replace it.")
