"""Counting work, so that no choice ever rests on the clock."""

from dataclasses import dataclass


@dataclass
class Effort:
    """The work that has been done for one chain.

    Attributes
    ----------
    draws, work
        Exact draws begun, for whatever use; and site updates, or the family's nearest equivalent.
    cost
        The same work in nominal nanoseconds: counts times fixed weights. Tuning weighs exact draws
        against transitions by it.
    bridge_cost
        The part of `cost` that went on bridges, trials and gradient estimates.
    """

    draws: int = 0
    work: int = 0
    cost: float = 0.0
    bridge_cost: float = 0.0

    def add(self, work: int, cost: float) -> None:
        self.work += work
        self.cost += cost
