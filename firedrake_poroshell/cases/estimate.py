"""A rough cost of a run, from its number of unknowns. The constants are fitted to the manual's measured figures."""

from dataclasses import dataclass

from .problem import Problem
from .solving import scheme_of, step_of

PERIODS = 3
"""A run that goes on until it repeats is taken to need these."""


@dataclass(frozen=True)
class Estimate:
    """For one core of an AMD EPYC, with the kernels compiled. It may be off by a factor of three.

    Attributes:
        steps: Of time, or 0 for a steady case. `step` is their length in seconds.
    """

    unknowns: int
    steps: int
    step: float | None
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        work = f"{self.steps:,} steps of {1e3 * self.step:.3g} ms" if self.step else "a steady solve"
        size, unit = next(pair for pair in ((3600, "h"), (60, "min"), (1, "s")) if self.seconds > 2 * pair[0] - 2)
        time = float(f"{self.seconds / size:.2g}")
        return (
            f"{self.unknowns:,} unknowns, and {work}. Roughly {time:g} {unit} on one core and {self.gigabytes:.2g} GB, "
            "to within a factor of three. A first run also compiles for a minute or two."
        )


def cost(unknowns: int, steps: int, method: str) -> tuple[float, float]:
    """Seconds and gigabytes."""
    n = unknowns / 1e6
    if method == "projection":
        return 5 + 55 * n**1.1 + steps * 2 * n**1.15, 0.4 + 5.5 * n
    if method == "contact":
        return 5 + (1 + steps / 4) * 87 * n**1.1, 0.4 + 8 * n
    if method == "shell":
        return 5 + (1 + steps / 30) * 17 * n**1.1, 0.4 + 8 * n
    if method.startswith("direct"):
        first, later, memory = 520 * n**1.75, 3.3 * n**1.3, 0.4 + 24 * n**1.4
    else:
        first, later, memory = 57 * n**1.1, 3.5 * n, 0.4 + 3.8 * n
    if method.endswith("convection"):
        # A steady flow takes some six of Newton's steps, and a time step about four times the usual iterations.
        return 5 + (first + 4 * later * steps if steps else 6 * first), 2 * memory - 0.4
    return 5 + first + later * steps, memory


def estimate(problem: Problem, until: float | None) -> Estimate:
    case, step, steps = problem.case, None, 0
    unknowns = sum(space.dim() for space in problem.model.spaces.values())
    if case.time:
        step = step_of(problem)
        steps = max(round((until or PERIODS * (problem.data.period or 0)) / step), 1)
    if not case.fluid:
        method = "contact" if case.obstacles else "shell"
    elif case.time and scheme_of(case) == "projection":
        method = "projection"
    else:
        is_direct = case.obstacles or case.solver.preset == "direct" or (not case.solver.preset and unknowns < 40_000)
        method = ("direct" if is_direct else "iterative") + " convection" * bool(case.fluid.density)
    tuning = case.fluid.tuning if case.fluid else None
    # Full tuning takes about three runs.
    trials = (
        round(3 * PERIODS * (problem.data.period or 0) / step) if step and tuning and tuning.method == "full" else 0
    )
    return Estimate(unknowns, steps, step, *cost(unknowns, steps + trials, method))
