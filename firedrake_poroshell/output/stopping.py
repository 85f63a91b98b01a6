"""How a job stops on all its ranks, when a signal or the user's own code stops one of them."""

import pickle
import signal
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

from mpi4py import MPI

from ..parallel import anywhere

STOPPED = 75
"""The exit status after a signal: EX_TEMPFAIL, "try again later"."""
PATIENCE = 30.0
"""The seconds for which a rank whose callback has failed waits for the others to come out of theirs."""

_listeners: "weakref.WeakSet[Signals]" = weakref.WeakSet()


def _signal_numbers() -> tuple[signal.Signals, ...]:
    """The signals to handle. There are none outside the main thread, which alone may set handlers."""
    return (signal.SIGTERM, signal.SIGUSR1) if threading.current_thread() is threading.main_thread() else ()


class Signals:
    """The batch system's signals. While this exists, they end the program with the status `STOPPED`.

    They do so at once, unless they are `deferred` or the script has handlers of its own.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self._is_caught = comm, False
        _listeners.add(self)
        weakref.finalize(self, _stop_listening).atexit = False
        for number in _signal_numbers():
            if signal.getsignal(number) is signal.SIG_DFL:
                signal.signal(number, _exit_at_once)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Within the block, signals are only recorded. It should end by asking `have_come`."""
        earlier = {number: signal.signal(number, self._note) for number in _signal_numbers()}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._is_caught and self._note not in earlier.values():
            self._is_caught = False
            _exit(self.comm.size)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._is_caught = True

    def have_come(self) -> bool:
        """Whether any rank has had one that is not yet answered. Collective."""
        return anywhere(self.comm, self._is_caught)

    def answer(self) -> None:
        """Act on a recorded signal, by exiting with the status `STOPPED`. Collective."""
        self._is_caught = False
        raise SystemExit(STOPPED)


def _stop_listening() -> None:
    for number in () if list(_listeners) else _signal_numbers():
        if signal.getsignal(number) is _exit_at_once:
            signal.signal(number, signal.SIG_DFL)


def _exit_at_once(number: int, frame: FrameType | None) -> None:
    if sizes := [listener.comm.size for listener in _listeners]:
        _exit(max(sizes))
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _exit(ranks: int) -> None:
    """On several ranks, abort: the others may have had no signal, or be waiting for this one inside MPI."""
    if ranks > 1:
        _abort(STOPPED)
    raise SystemExit(STOPPED)


def _abort(status: int) -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):
            stream.flush()
    MPI.COMM_WORLD.Abort(status)


@contextmanager
def users_code(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what any rank raised in the block, even `SystemExit`. The block may communicate.

    If the others are left waiting inside the block for a rank that has left it, that rank aborts them all.
    """
    if comm.size == 1:
        yield
        return
    private, failure = comm.Dup(), None
    try:
        yield
    except BaseException as error:
        failure = error
    arrival, deadline = private.Ibarrier(), time.monotonic() + PATIENCE
    while failure is not None and not arrival.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(failure)
            print(f"Rank {comm.rank} stopped while others still waited for it, so all are aborted.", file=sys.stderr)
            _abort(1)
        time.sleep(0.01)
    arrival.Wait()
    first = private.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    shared = private.bcast(_portable(failure), root=first) if first < comm.size else None
    private.Free()
    if shared is not None:
        raise shared if failure is None else failure


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        copy: BaseException | None = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank raised {type(error).__name__}: {error}")
    return copy
