"""Files are read and written by the first rank, and every rank hears how that went."""

import sys
from collections.abc import Callable
from typing import TypeVar

import firedrake as fd

from ..parallel import errors_on_all_ranks

WORLD = fd.COMM_WORLD
Result = TypeVar("Result")


def on_first_rank(action: Callable[[], Result]) -> Result:
    result = None
    with errors_on_all_ranks(WORLD):
        if WORLD.rank == 0:
            result = action()
    shared: Result = WORLD.bcast(result)
    return shared


def say(line: str) -> None:
    if WORLD.rank == 0:
        encoding = sys.stdout.encoding or "utf-8"
        print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)
