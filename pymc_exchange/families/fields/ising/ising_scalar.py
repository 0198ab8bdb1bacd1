"""Site-by-site code for Ising models with any couplings, degrees and replicates.

Spins are (replicates, sites). `J` is (replicates, edges) and `h` is (replicates, sites), and any
of those four axes may have length 1.
"""

import math

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import inline, lean_kernel
from pymc_exchange.data.topology import Neighbours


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
            allow_interrupt(r * spins.shape[1] + i, 64)
            log_odds = 2.0 * spins[r, i] * _local_field(graph, J, h, spins, r, i)
            result += min(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds)))
    return result
