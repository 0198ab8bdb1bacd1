"""Coupling from the past (Propp and Wilson 1996), for any pair of bounding chains.

The random numbers of each time step depend on the seed and that time alone. Every start time
from which the chains meet therefore gives the same state at time 0, and the choice of start times
affects only the work.
"""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from pymc_exchange.data.topology import Neighbours
from pymc_exchange.families.base import Effort
from pymc_exchange.families.fields import random_cluster
from pymc_exchange.types import Array

#: In nominal nanoseconds: the default budget of one pass, and the longest stay in compiled code.
_BUDGET = 2e9
_SLICE = 2e7

#: Bounding chains at fixed parameters. ``run(seed, start, stop, fresh)`` goes from time -start to
#: -stop, and returns how long before time 0 the chains were first seen equal (-1 if never), and
#: the work.
Run = Callable[[int, int, int, bool], tuple[int, int]]


class FromThePast:
    """Runs one kind of bounding chains on one graph.

    Parameters
    ----------
    unit_cost, sweep_cost
        Nominal nanoseconds for a unit of work, and for a typical sweep.
    least_budget
        The sweeps that the default budget allows, however large the graph.
    max_sweeps
        The user's budget, if any.
    """

    def __init__(
        self, unit_cost: float, sweep_cost: float, least_budget: int, max_sweeps: int | None
    ) -> None:
        self.unit_cost, self.sweep_cost = unit_cost, sweep_cost
        #: How far back a draw may start.
        self.budget = max_sweeps or max(int(_BUDGET / (sweep_cost + 500.0)), least_budget)
        self._floor = max_sweeps or least_budget // 4
        #: The sweeps to run before Python, and so Ctrl-C, gets its next turn.
        self._slice = int(_SLICE / (sweep_cost + 1.0)) + 1

    def draw(self, run: Run, case: Hashable, seed: int, effort: Effort) -> bool:
        """Start ever further back until the chains meet by time 0. Return False past the budget.

        The first start time is learnt from earlier draws of the same `case`.
        """
        limit = self.budget
        if effort.budget_share < 1:
            limit = max(int(limit * effort.budget_share), self._floor)
        typical, spread = effort.memory.get(case, (0.0, 7.0))
        start, may_shorten = min(int(typical + 2.2 * spread) + 1, limit), True
        while True:
            time, met = start, -1
            while time > 0:
                # Early slices are short, in case the start turns out to be needlessly far back.
                stop = time - min(self._slice, start - time + 512, time)
                seen, work = run(seed, time, stop, time == start)
                effort.add(work, work * self.unit_cost)
                time, met = stop, seen if met < 0 else met
                if time > 8 * (start - met) and met >= 0 and may_shorten:
                    start = time = 2 * (start - met)
                    met, may_shorten = -1, False
            if met >= 0:
                effort.memory[case] = _learn(typical, spread, start - met)
                return True
            if start == limit:
                return False
            start, may_shorten = min(2 * start, limit), False

    def meets_soon(self, run: Run, rival: float) -> bool:
        """Try a fixed seed, so that the choice of a method never sees the draw itself.

        The chains get a share of a `rival` method's cost. A trial that came near the budget would
        leave some draws to fail.
        """
        most = min(rival / 4, self.budget * self.sweep_cost / 256)
        return self.cost_to_meet(run, 0, most) <= most

    def cost_to_meet(self, run: Run, seed: int, most: float) -> float:
        """Run forward until the chains meet and return the cost, or infinity past `most`."""
        origin = time = 2**40
        cost = 0.0
        while cost <= most:
            stop = time - min(self._slice, max((origin - time) // 4, 2))
            met, work = run(seed, time, stop, time == origin)
            cost += work * self.unit_cost
            if met >= 0:
                return cost
            time = stop
        return np.inf


class ClusterChains:
    """Random-cluster chains on one graph, with what runs them."""

    def __init__(self, graph: Neighbours, max_sweeps: int | None) -> None:
        self.cycle = random_cluster.lay_out(graph)
        self.past = FromThePast(12.0, 24.0 * len(self.cycle.ends), 1024, max_sweeps)

    def at(self, beta: Array, h: Array, q: int, labels: Array) -> Run:
        """Return chains that write their draw to `labels`.

        `h` favours the last label. It and `beta` have one entry, or one for each site or edge.
        """
        cycle, m = self.cycle, len(self.cycle.edge)
        p = np.empty(len(cycle.ends) if h.any() else m)
        p[:m] = -np.expm1(-(beta[cycle.edge] if len(beta) > 1 else beta))
        p[m:] = -np.expm1(-h[: len(p) - m])
        return partial(
            random_cluster.run_bounding_chains, cycle, random_cluster.workspace(cycle), p, q, labels
        )


def _learn(typical: float, spread: float, needed: int) -> tuple[float, float]:
    """Update the running mean and absolute deviation of the time to meet."""
    if not typical / 16 < needed < 8 * typical:
        return needed, 0.1 * needed
    return typical + 0.1 * (needed - typical), spread + 0.1 * (abs(needed - typical) - spread)
