"""Coupling from the past (Propp and Wilson 1996), for any pair of bounding chains.

The random numbers of each time step depend on the seed and that time alone. Every start time
from which the chains meet therefore gives the same state at time 0, and the choice of start times
affects only the work.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_exchange.families.base import Effort
from pymc_exchange.kernels import clusters
from pymc_exchange.kernels.topology import Neighbours

#: In nominal nanoseconds: the default budget of one pass, and the longest stay in compiled code.
_BUDGET = 2e9
_SLICE = 2e7


class Chains(NamedTuple):
    """Bounding chains at fixed parameters."""

    #: What the start time is remembered under: the method, and roughly how hard the case is.
    name: Hashable
    #: ``run(seed, start, stop, fresh)`` goes from time -start to -stop, and returns how long
    #: before time 0 the chains were first seen equal (-1 if never), and the work.
    run: Callable[[int, int, int, bool], tuple[int, int]]
    unit_cost: float  #: nominal nanoseconds for a unit of work
    sweep_cost: float  #: and for a typical sweep
    least_budget: int  #: sweeps that the default budget allows, however large the graph


def cluster_chains(
    graph: Neighbours, beta: np.ndarray, mass: np.ndarray, pull: np.ndarray, labels: np.ndarray
) -> Chains:
    """Return random-cluster chains that write their draw to `labels`."""
    space = clusters.workspace(graph)
    v = np.expm1(np.minimum(beta, 700.0))
    run = partial(clusters.run_bounding_chains, graph, space, v, mass, pull, labels)
    return Chains("clusters", run, 14.0, 50.0 * len(graph.site), 1024)


def sweep_budget(chains: Chains, max_sweeps: int | None) -> int:
    """Return how far back a draw may start."""
    return max_sweeps or max(int(_BUDGET / (chains.sweep_cost + 500.0)), chains.least_budget)


def couple_from_the_past(chains: Chains, seed: int, effort: Effort, max_sweeps: int | None) -> bool:
    """Start ever further back until the chains meet by time 0. Return False past the budget."""
    limit = sweep_budget(chains, max_sweeps)
    if effort.budget_share < 1 and max_sweeps is None:
        limit = max(int(limit * effort.budget_share), chains.least_budget // 4)
    typical, spread = effort.memory.get(chains.name, (0.0, 0.0))
    start = min(int(typical + 2.2 * spread) + 1 if typical else 16, limit)
    longest, may_shorten = _longest_slice(chains), True
    while True:
        time, met = start, -1
        while time > 0:
            # Early slices are short, in case the start turns out to be needlessly far back.
            stop = max(time - min(longest, max(start - time, 512)), 0)
            seen, work = chains.run(seed, time, stop, time == start)
            effort.add(work, work * chains.unit_cost)
            time, met = stop, max(met, seen)
            if may_shorten and met >= 0 and time > 8 * (start - met):
                start = time = 2 * (start - met)
                met, may_shorten = -1, False
        if met >= 0:
            effort.memory[chains.name] = _learn(typical, spread, start - met)
            return True
        if start == limit:
            return False
        start, may_shorten = min(2 * start, limit), False


def cost_to_meet(chains: Chains, seed: int, most: float) -> float:
    """Run forward until the chains meet and return the cost, or infinity once it passes `most`."""
    origin = time = 2**40
    cost = 0.0
    while cost <= most:
        stop = time - min(_longest_slice(chains), max((origin - time) // 4, 2))
        met, work = chains.run(seed, time, stop, time == origin)
        cost += work * chains.unit_cost
        if met >= 0:
            return cost
        time = stop
    return np.inf


def _longest_slice(chains: Chains) -> int:
    """Return how many sweeps to run before Python, and so Ctrl-C, gets its next turn."""
    return int(_SLICE / (chains.sweep_cost + 1.0)) + 1


def _learn(typical: float, spread: float, needed: int) -> tuple[float, float]:
    """Update the running mean and absolute deviation of the time to meet."""
    if not typical / 16 < needed < 8 * typical:
        return needed, 0.1 * needed
    return typical + 0.1 * (needed - typical), spread + 0.1 * (abs(needed - typical) - spread)
