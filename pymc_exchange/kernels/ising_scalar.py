"""Site-by-site code for Ising models with any couplings, degrees and replicates.

Spins are (replicates, sites). `J` is (replicates, edges) and `h` is (replicates, sites), and any
of those four axes may have length 1.
"""

import math

import numpy as np

from pymc_exchange.kernels.jit import inline, lean_kernel
from pymc_exchange.kernels.random import bits, logistic_below, uniform
from pymc_exchange.kernels.topology import Neighbours


@inline
def _at(array: np.ndarray, row: int, column: int) -> float:
    return array[
        np.uint64(row * (array.shape[0] > 1)), np.uint64(np.int64(column) * (array.shape[1] > 1))
    ]


@inline
def _local_field(
    graph: Neighbours, J: np.ndarray, h: np.ndarray, spins: np.ndarray, r: int, i: int
) -> float:
    field = _at(h, r, i)
    for slot in range(graph.start[i], graph.start[i + 1]):
        field += _at(J, r, graph.edge[slot]) * spins[r, graph.site[slot]]
    return field


@lean_kernel
def run_bounding_chains(
    graph: Neighbours,
    J: np.ndarray,
    h: np.ndarray,
    spins: np.ndarray,
    seed: int,
    start: int,
    stop: int,
    fresh: bool,
) -> tuple[int, int]:
    """Run summary states (Childs, Patterson and MacKay 2001) from time -start to -stop.

    A spin of 0 stands for "either". Where a change of signs makes the model attractive, these
    are exactly the monotone chains. Returns how long before time 0 no 0 was left, or -1, and the
    site updates.
    """
    replicates, n = spins.shape
    if fresh:
        spins[:] = 0
    met = -1
    for time in range(start, stop, -1):
        key = bits(seed, time)
        unknown = 0
        for r in range(replicates):
            for i in range(n):
                field, slack = _at(h, r, i), 0.0
                for slot in range(graph.start[i], graph.start[i + 1]):
                    coupling, spin = _at(J, r, graph.edge[slot]), spins[r, graph.site[slot]]
                    field += coupling * spin
                    slack += abs(coupling) * (1 - spin * spin)
                u = uniform(key, r * n + i)
                lower = logistic_below(u, 2.0 * (field - slack))
                upper = logistic_below(u, 2.0 * (field + slack))
                spins[r, i] = lower + upper - 1
                unknown += lower != upper
        if unknown == 0:
            met = max(met, time - 1)
    return met, (start - stop) * spins.size + max(start - max(met, stop), 0) * spins.size


@lean_kernel
def add_statistics(
    edges: np.ndarray, spins: np.ndarray, products: np.ndarray, sums: np.ndarray
) -> None:
    """Add the coefficients of `J` and `h` in log f to arrays of their shapes."""
    replicates, n = spins.shape
    for r in range(replicates):
        row = products[r if len(products) > 1 else 0]
        state = spins[r]
        if len(row) == 1:
            count = 0
            for e in range(len(edges)):
                count += state[np.uint32(edges[e, 0])] * state[np.uint32(edges[e, 1])]
            row[0] += count
        else:
            for e in range(len(edges)):
                row[e] += state[np.uint32(edges[e, 0])] * state[np.uint32(edges[e, 1])]
        row = sums[r if len(sums) > 1 else 0]
        if len(row) == 1:
            count = 0
            for i in range(n):
                count += state[i]
            row[0] += count
        else:
            for i in range(n):
                row[i] += state[i]


@lean_kernel
def log_pseudo_likelihood(
    graph: Neighbours, J: np.ndarray, h: np.ndarray, spins: np.ndarray
) -> float:
    """Return the sum over sites of log p(spin given its neighbours)."""
    result = 0.0
    for r in range(spins.shape[0]):
        for i in range(spins.shape[1]):
            log_odds = 2.0 * spins[r, i] * _local_field(graph, J, h, spins, r, i)
            result += min(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds)))
    return result
