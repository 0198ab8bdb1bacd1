"""Exact Ising draws by listing every state of each of many tiny components."""

import math

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import kernel
from pymc_exchange.compiled.random import uniform
from pymc_exchange.data.topology import Components, Neighbours

#: Past this, the matrix products of `pairwise` are quicker.
MAX_SITES = 12


@kernel
def _accumulate_weights(
    graph: Neighbours,
    sites: np.ndarray,
    rank: np.ndarray,
    J: np.ndarray,
    h: np.ndarray,
    coupling: np.ndarray,
    table: np.ndarray,
) -> None:
    """Fill `table` with cumulative weights. Bit k of a state's index says that site k is +1."""
    table[0] = 0.0
    for k, i in enumerate(sites):
        # The upper half gets the gain in log f from raising site k, for each state of those before.
        lower, upper = table[: 1 << k], table[1 << k : 2 << k]
        coupling[:] = 0.0
        upper[0] = 2.0 * h[i if len(h) > 1 else 0]
        for slot in range(graph.start[i], graph.start[i + 1]):
            value = J[graph.edge[slot] if len(J) > 1 else 0]
            coupling[rank[graph.site[slot]]] = value
            upper[0] -= 2.0 * value
        for j in range(k):
            raised, gain = upper[1 << j : 2 << j], 4.0 * coupling[j]
            for state in range(1 << j):
                raised[state] = upper[state] + gain
        for state in range(1 << k):
            upper[state] += lower[state]
    top = running = 0.0
    for state in range(1 << len(sites)):
        top = max(top, table[state])
    for state in range(1 << len(sites)):
        running += math.exp(table[state] - top)
        table[state] = running


@kernel
def draw_by_enumeration(
    graph: Neighbours,
    components: Components,
    J: np.ndarray,
    h: np.ndarray,
    spins: np.ndarray,
    table: np.ndarray,
    seed: int,
) -> None:
    """Fill (replicates, sites) spins. `J` and `h` have one row, or one for each replicate."""
    replicates, n = spins.shape
    rank = np.zeros(n, np.uint32)
    coupling = np.empty(MAX_SITES)
    for c in range(len(components.start) - 1):
        sites = components.order[components.start[c] : components.start[c + 1]]
        for k, i in enumerate(sites):
            rank[i] = k
        for r in range(replicates):
            allow_interrupt(c * replicates + r, 8 << len(sites))
            if r == 0 or len(J) > 1 or len(h) > 1:
                row_J, row_h = J[r if len(J) > 1 else 0], h[r if len(h) > 1 else 0]
                _accumulate_weights(graph, sites, rank, row_J, row_h, coupling, table)
            target = uniform(seed, r * n + c) * table[(1 << len(sites)) - 1]
            state = 0
            for k in range(len(sites) - 1, -1, -1):
                up = table[np.uint64(state + (1 << k) - 1)] < target
                state += up << k
                spins[r, sites[k]] = 2 * up - 1
