"""Progress on the error stream: a bar on a terminal, and plain lines in a log."""

import sys
import time

from mpi4py import MPI

from ..solvers.state import State

BAR_WIDTH = 24
LOG_SECONDS = 60
"""A log gets a line for each twentieth of the run, and at least this often."""


class Progress:
    def __init__(self, comm: MPI.Comm, start: float, end: float, is_wanted: bool = True) -> None:
        self._prints, self._start, self._end = is_wanted and comm.rank == 0, start, end
        self._is_terminal = sys.stderr.isatty()
        self._began = self._last_line = time.monotonic()
        self._twentieths, self._bar_is_open = -1, False

    def say(self, line: str) -> None:
        self.close()
        if self._prints:
            print(line, file=sys.stderr, flush=True)

    def update(self, state: State, steps: int) -> None:
        assert state.time is not None
        now, done = time.monotonic(), (state.time - self._start) / (self._end - self._start)
        left = (now - self._began) * (1 - done) / done
        line = f"{done:4.0%}  step {steps}  t = {state.time:.6g}  {state.iterations} iterations  {left:.0f} s left"
        if self._is_terminal and self._prints:
            print(f"\r[{'#' * round(BAR_WIDTH * done):<{BAR_WIDTH}}] {line}\033[K", end="", file=sys.stderr, flush=True)
            self._bar_is_open = True
        elif int(20 * done + 1e-9) > self._twentieths or now - self._last_line > LOG_SECONDS:
            self._twentieths, self._last_line = int(20 * done + 1e-9), now
            self.say(line)

    def close(self) -> None:
        if self._bar_is_open:
            print(file=sys.stderr, flush=True)
            self._bar_is_open = False
