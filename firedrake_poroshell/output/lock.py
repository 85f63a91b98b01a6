"""One live job to a folder."""

import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from uuid import uuid4

from mpi4py import MPI

from ..parallel import errors_on_all_ranks
from .files import UNSUPPORTED, naming


class FolderLock:
    """Keeps other jobs out of a folder while this one writes. All its methods are collective.

    The system lifts the lock when its process ends, however it ends. The file also names the folder's newest job, so
    an older one stops if it was between runs when that began, or if the file system has no locks.
    """

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self._path, self._comm, self._is_held = path, comm, False
        self._owner = f"process {os.getpid()} on {socket.gethostname()}, job {uuid4().hex}"

    @contextmanager
    def held(self) -> Iterator[None]:
        if self._is_held:
            yield
            return
        with ExitStack() as release:
            with errors_on_all_ranks(self._comm):
                if self._comm.rank == 0:
                    self._acquire(release)
            self._is_held = True
            try:
                yield
            finally:
                self._is_held = False

    def _acquire(self, release: ExitStack) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        file = release.enter_context(self._path.open("ab"))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise FileExistsError(
                f"Another job is running in {self._path.parent} ({self._newest() or 'it is just starting'}). "
                "Wait for it, stop it, or choose another folder."
            ) from None
        except OSError as error:
            if error.errno not in (*UNSUPPORTED, errno.ENOLCK):
                raise
        else:
            # Closing the file is not enough while a forked child has it open too.
            release.callback(fcntl.flock, file, fcntl.LOCK_UN)

    def _newest(self) -> str:
        try:
            return self._path.read_text(encoding="utf-8", errors="replace").strip()
        except FileNotFoundError:
            return ""

    def take_over(self) -> None:
        """Become the folder's newest job."""
        with errors_on_all_ranks(self._comm), naming(self._path):
            if self._comm.rank == 0:
                self._path.write_text(self._owner + "\n", encoding="utf-8")

    def require_newest(self) -> None:
        with errors_on_all_ranks(self._comm):
            if self._comm.rank == 0 and (newest := self._newest()) not in ("", self._owner):
                raise FileExistsError(
                    f"A newer job ({newest[:200]}) has taken over {self._path.parent}, so this one must not write "
                    "there. To carry on from its results, make a Job with resume=True."
                )
