"""When a volume is factorised. No clock is read, so all ranks choose alike."""

import math
import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

SMALL = 40_000
"""Up to this many unknowns in the volume, either preset takes seconds, and only the direct one is exact."""
UNKNOWNS_A_SOLVE = 1000
"""The factors of a symmetric system repay their cost after about one solve for so many unknowns in the volume."""


def factors_fit(unknowns: int, is_symmetric: bool, comm: MPI.Comm) -> bool:
    """Whether they take under half of the free memory, by a rough law that is fitted to docs/solvers.md."""
    return unknowns <= SMALL or 2.8e9 * (unknowns / 128_000) ** 1.27 * (2 - is_symmetric) < free_memory(comm) / 2


def free_memory(comm: MPI.Comm) -> float:
    """The bytes that all the ranks can still take, if each takes as many. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min(_free_on_node(), _free_in_cgroup()) / node.size
    node.Free()
    return float(comm.allreduce(share, op=MPI.MIN) * comm.size)


def _free_on_node() -> float:
    with suppress(OSError, IndexError):
        return 1024.0 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))


def _free_in_cgroup(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """A batch system or a container may allow less than the node has."""
    free, lines = math.inf, []
    with suppress(OSError):
        lines = membership.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers not in ("", "memory"):
            continue
        # In version 1, "rss" leaves out the groups below, where Slurm runs the ranks.
        names = ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
        group = Path(path.lstrip("/"))
        for folder in (root / controllers / part for part in (group, *group.parents)):
            with suppress(OSError, ValueError, KeyError):
                used = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())[names[1]]
                free = min(free, int((folder / names[0]).read_text()) - int(used))
    return free
