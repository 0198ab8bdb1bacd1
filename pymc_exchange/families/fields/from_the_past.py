"""Coupling from the past (Propp and Wilson 1996), for any pair of bounding chains.

The random numbers of each time step depend on the seed and that time alone. Every start time
from which the chains meet therefore gives the same state at time 0, and the choice of start times
affects only the work.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from pymc_exchange.compiled.random import new_seed
from pymc_exchange.data.topology import Neighbours
from pymc_exchange.errors import ExactSamplingError
from pymc_exchange.families.fields import random_cluster
from pymc_exchange.families.sampler import Sampler
from pymc_exchange.types import Array, Generator, Params

#: In nominal nanoseconds: the default budget of one pass, and the longest stay in compiled code.
_BUDGET = 2e9
_SLICE = 2e7
#: A draw starts further back than it needs to, and sometimes again, so it costs this many pilots.
_PILOTS_IN_A_DRAW = 4
#: Times to meet have a long tail. Draws are safe if a typical one takes this share of the budget.
_SAFE_SHARE = 1 / 64

#: Bounding chains at fixed parameters. ``run(seed, start, stop, fresh)`` goes from time -start to
#: -stop, and returns how long before time 0 the chains were first seen equal (-1 if never), and
#: the work.
Run = Callable[[int, int, int, bool], tuple[int, int]]


class FromThePast:
    """Runs one kind of bounding chains for a sampler, which keeps the start times and the work.

    Parameters
    ----------
    sampler
        Its family gives the user's budget, if any, and the message for a draw that fails.
    unit_cost, sweep_cost
        Nominal nanoseconds for a unit of work, and for a typical sweep.
    least_budget
        The sweeps that the default budget allows, however large the graph.
    """

    def __init__(
        self, sampler: Sampler, unit_cost: float, sweep_cost: float, least_budget: int
    ) -> None:
        self.family, self.starts, self.effort = sampler.family, sampler.learnt, sampler.effort
        self.unit_cost, self.sweep_cost, given = unit_cost, sweep_cost, self.family.max_sweeps
        #: How far back a draw may start.
        self.budget = given or max(int(_BUDGET / (sweep_cost + 500.0)), least_budget)
        self._floor = given or least_budget // 4
        #: The sweeps to run before Python, and so Ctrl-C, gets its next turn.
        self._slice = int(_SLICE / (sweep_cost + 1.0)) + 1

    def draw(
        self, rng: Generator, run: Run, params: Params, case: Hashable, budget_share: float
    ) -> None:
        """Start ever further back until the chains meet by time 0, or raise past the budget.

        The first start time is learnt from earlier draws of the same `case`.
        """
        seed, limit = new_seed(rng), self.budget
        if budget_share < 1:
            limit = max(int(limit * budget_share), self._floor)
        typical, spread = self.starts.get(case, (0.0, 7.0))
        start, may_shorten = min(int(typical + 2.2 * spread) + 1, limit), True
        while True:
            time, met = start, -1
            while time > 0:
                # Early slices are short, in case the start turns out to be needlessly far back.
                stop = time - min(self._slice, start - time + 512, time)
                seen, work = run(seed, time, stop, time == start)
                self.effort.add(work, work * self.unit_cost)
                time, met = stop, seen if met < 0 else met
                if time > 8 * (start - met) and met >= 0 and may_shorten:
                    start = time = 2 * (start - met)
                    met, may_shorten = -1, False
            if met >= 0:
                self.starts[case] = _learn(typical, spread, start - met)
                return
            if start == limit:
                raise ExactSamplingError(self.family.out_of_reach(self.budget, params))
            start, may_shorten = min(2 * start, limit), False

    def pilot_cost(self, run: Run, limit: float, seed: int = 0) -> float:
        """Estimate a draw's cost by running the chains forward, and stop once it passes `limit`."""
        origin = time = 2**40
        cost, met = 0.0, -1
        while cost <= limit and met < 0:
            stop = time - min(self._slice, max((origin - time) // 4, 2))
            met, work = run(seed, time, stop, time == origin)
            cost, time = cost + _PILOTS_IN_A_DRAW * work * self.unit_cost, stop
        return cost

    def cost_if_safe(self, run: Run, limit: float) -> float:
        """Do as `pilot_cost`, but return infinity where some draws might pass the budget."""
        safe = _SAFE_SHARE * self.budget * self.sweep_cost
        cost = self.pilot_cost(run, min(limit, safe))
        return cost if cost <= safe else math.inf


class ClusterChains:
    """Random-cluster chains on one graph, with what runs them."""

    def __init__(self, sampler: Sampler, graph: Neighbours) -> None:
        self.cycle = random_cluster.lay_out(graph)
        self.past = FromThePast(sampler, 12.0, 24.0 * len(self.cycle.ends), 1024)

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
