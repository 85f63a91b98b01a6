"""When to renew a preconditioner whose matrix drifts. It counts steps and not seconds, so that all ranks agree."""


class Ageing:
    """The mean cost of a solve, with the set-up's share in it, is least when one more solve would cost that mean."""

    def __init__(self, unknowns: int) -> None:
        # A set-up costs as much as some thirty Krylov steps, and a large factorisation more.
        self._cost = 30 * max(unknowns / 50_000, 1) ** 0.5
        self._solves, self.is_stale = 0, False

    def add(self, steps: int) -> None:
        self._cost, self._solves = self._cost + steps, self._solves + 1
        self.is_stale = steps > self._cost / self._solves
