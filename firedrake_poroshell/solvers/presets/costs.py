"""Which preset gets through a run sooner, by laws that are fitted to the tables in docs/solvers.md.

They count unknowns and Krylov steps, and never read a clock, so all ranks and all runs choose alike.
"""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

SMALL = 40_000
"""Up to this many unknowns in the volume, either preset takes seconds, and only the direct one is exact."""
FIRST_STEPS, LATER_STEPS = 27, 6
SHARE = 0.5
"""Of the free memory, what the factors may take. The law for their size is rough."""


@dataclass
class Costs:
    """Seconds and bytes for a fluid in three dimensions. A wall's unknowns cost both presets alike.

    Attributes:
        is_symmetric: Otherwise each solve with the factors takes a dozen substitutions, and a cycle is twice as long.
    """

    volume_unknowns: int
    is_symmetric: bool = True

    def _law(self, reference: float, power: float) -> float:
        return float(reference * (self.volume_unknowns / 128_000) ** power)

    def fit_in(self, memory: float) -> bool:
        """Whether the factors do."""
        return self.volume_unknowns <= SMALL or self._law(2.8e9, 1.27) * (2 - self.is_symmetric) < SHARE * memory

    def direct(self, solves: int) -> float:
        return self._law(42, 1.55) + solves * self._law(0.5, 1.1) * (1 if self.is_symmetric else 12)

    def iterative(self, solves: int, steps: float | None) -> float:
        """Args: `steps` is what a solve has lately taken, or None before the first."""
        cycle = self._law(0.13, 0.95) * (2 - self.is_symmetric)
        if steps is None:
            return self._law(4.5, 1) + cycle * (FIRST_STEPS + (solves - 1) * (LATER_STEPS + 1))
        return cycle * solves * (steps + 1)

    def quicker(self, solves: int, steps: float | None, memory: float) -> str:
        is_direct = self.volume_unknowns <= SMALL or self.direct(solves) < self.iterative(solves, steps)
        return "direct" if is_direct and self.fit_in(memory) else "iterative"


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
