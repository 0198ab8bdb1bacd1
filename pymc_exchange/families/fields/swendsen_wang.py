"""Cluster moves for an attractive field (Swendsen and Wang 1987).

In a cold field a single site cannot leave its neighbours' label, but a whole cluster can.
"""

import math

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, inline, kernel
from pymc_exchange.compiled.random import bits, choose, uniform
from pymc_exchange.data.graphs import Graph
from pymc_exchange.families.fields.site_by_site import at
from pymc_exchange.types import Array

#: With fewer bonds than the first at a site, clusters stay small and sweeps do as well. Their share
#: of the moves grows to 1 at the second, smoothly, so that one run length suits a whole posterior.
_BONDS = 1.4, 2.4
#: Nominal nanoseconds for each site and each edge.
COST = 5.0


def share_of_moves(graph: Graph, beta: Array) -> float:
    """Return the share of a run's moves that should be cluster moves.

    `beta` is what like neighbours gain in log f.
    """
    if not beta.size or beta.min() < 0:
        return 0.0
    bonds = 2 * len(graph.edges) / graph.n * -np.expm1(-beta).mean()
    return float(np.interp(bonds, _BONDS, (0, 1)))


@inline
def _root(parents: Array, i: np.uint32) -> np.uint32:
    while parents[i] != i:
        parents[i] = parents[parents[i]]
        i = parents[i]
    return i


@helper
def _join(edges: Array, is_open: Array, x: Array, parents: Array, bonds: Array) -> None:
    """Leave each site's cluster in `parents`, as the first site that it holds.

    Neither of the first two passes has a branch, and they leave few bonds that need a search.
    """
    count = left = np.uint64(0)
    for e in range(len(edges)):
        i, j = np.uint32(edges[e, 0]), np.uint32(edges[e, 1])
        bonds[count, 0], bonds[count, 1] = min(i, j), max(i, j)
        count += np.uint64(is_open[e] & (x[i] == x[j]))
    for site in range(len(x)):
        parents[site] = site
    for k in range(count):
        j = bonds[k, 1]
        a, b = parents[bonds[k, 0]], parents[j]
        parents[j], bonds[left, 0], bonds[left, 1] = min(a, b), a, b
        left += np.uint64((b != j) & (a != b))
    for k in range(left):
        a, b = _root(parents, bonds[k, 0]), _root(parents, bonds[k, 1])
        parents[max(a, b)] = min(a, b)
    for site in range(len(x)):
        parents[site] = parents[parents[site]]


@kernel
def run(edges: Array, beta: Array, table: Array, labels: Array, seed: int, moves: int) -> None:
    """Move (replicates, sites) labels in place. `beta` and `table` are as in `Pairwise`."""
    (replicates, n), q = labels.shape, table.shape[2]
    parents, bonds = np.empty(n, np.uint32), np.empty((len(edges) + 1, 2), np.uint32)
    is_open = np.empty(len(edges), np.bool_)
    is_even, chances = not table.any(), -np.expm1(-beta)
    sums, totals = np.empty((0 if is_even else n, q)), np.empty(q)
    for turn in range(moves * replicates):
        allow_interrupt(turn, 5 * (n + len(edges)))
        r, key = turn % replicates, bits(seed, 2 * turn)
        x, own, p = labels[r], table[at(table, 0, r)], chances[at(chances, 0, r)]
        for e in range(len(edges)):
            is_open[e] = uniform(key, e) < (p[e] if len(p) > 1 else p[0])
        _join(edges, is_open, x, parents, bonds)
        key = bits(seed, 2 * turn + 1)
        for i in range(len(sums)):
            for a in range(q):
                sums[i, a] = 0.0
                sums[parents[i], a] += own[at(own, 0, i), a]
        for i in range(n):
            if is_even:
                x[i] = int(uniform(key, parents[i]) * q)
            elif parents[i] != i:
                x[i] = x[parents[i]]
            else:
                top, running = -np.inf, 0.0
                for a in range(q):
                    top = max(top, sums[i, a])
                for a in range(q):
                    running += math.exp(sums[i, a] - top)
                    totals[a] = running
                x[i] = choose(totals, uniform(key, i))
