"""Bounding chains for the random-cluster representation of attractive Potts and Ising models.

For log f = sum of beta_e [x_i = x_j] with q labels, let p_e = 1 - exp(-beta_e). Given the rest, an
edge is open with probability p_e if its ends are joined anyway, and p_e / (p_e + q (1 - p_e)) if
not. That update is monotone, so the full and empty graphs bound all others (Propp and Wilson
1996). A field that favours the last label is an edge to a *ghost* site, which has that label.

Edges are updated in a fixed cycle, so an open one lasts for exactly one sweep, and the question is
whether the edges opened since a given time join two sites. A forest answers it without a search.
Each site has one link, to a site of higher rank, stamped with a time. The links since any time
join the same sites as the edges opened since then. This is Rem's union-find with time stamps, or
the triplet merge tree of Smirnov and Morozov (2020).

A link is one integer: its stamp in the high half, and the higher site in the low half.
"""

from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, lean_kernel
from pymc_exchange.compiled.random import bits, uniform
from pymc_exchange.data.topology import Neighbours
from pymc_exchange.types import Array

_HALF, _SITE = np.uint64(32), np.uint64(2**32 - 1)


class Cycle(NamedTuple):
    """The order of the updates: the graph's edges, then each site's edge to the ghost."""

    rank: Array  #: each site's. The ghost's is the highest.
    ends: Array  #: the two ranks of each edge
    edge: Array  #: the graph's number for each of its edges


class Workspace(NamedTuple):
    lower: Array  #: the links of one chain, by rank
    upper: Array
    has_met: Array  #: one flag, after which `upper` is out of date
    turns: Array  #: the edges that may open in this sweep
    labels: Array  #: by rank


def lay_out(graph: Neighbours) -> Cycle:
    """Rank the sites. The ranks decide the depth of the forest, and not what it joins."""
    n = len(graph.start) - 1
    # As in a skip list, random levels keep it shallow. Within one, neighbours stay near in memory.
    levels = np.random.default_rng(0).geometric(0.5, n)
    rank = np.empty(n, np.uint32)
    rank[np.argsort(levels, kind="stable")] = np.arange(n)
    near = np.repeat(np.arange(n, dtype=np.uint32), np.diff(graph.start))
    is_first = near < graph.site
    pairs = np.column_stack([rank[near[is_first]], rank[graph.site[is_first]]])
    to_ghost = np.column_stack([rank, np.full(n, n, np.uint32)])
    return Cycle(rank, np.concatenate([pairs, to_ghost]), graph.edge[is_first])


def workspace(cycle: Cycle) -> Workspace:
    lower, upper = np.empty((2, len(cycle.rank) + 1), np.uint64)
    turns = np.empty(len(cycle.ends) + 1, np.uint32)
    return Workspace(lower, upper, np.zeros(1, bool), turns, np.empty(len(lower), np.int8))


@helper
def _are_joined(links: Array, i: int, j: int, since: int) -> bool:
    while i != j:
        link, j = links[min(i, j)], max(i, j)
        if link >> _HALF <= since:
            return False
        i = link & _SITE
    return True


@helper
def _join(links: Array, i: int, j: int, stamp: int, since: int) -> None:
    """Add an edge. Of two links from one site the newer stays, and the older moves up."""
    while (i != j) & (stamp > since):
        i, j = min(i, j), max(i, j)
        link = links[i]
        links[i] = max(link, stamp << _HALF | j)
        i, stamp = link & _SITE, min(stamp, link >> _HALF)


@lean_kernel
def run_bounding_chains(
    cycle: Cycle,
    space: Workspace,
    p: Array,
    q: int,
    labels: Array,
    seed: int,
    start: int,
    stop: int,
    fresh: bool,
) -> tuple[int, int]:
    """Run from time -start to -stop, from the extreme states if `fresh`, into `labels` at time 0.

    `p` follows `cycle.ends`, and may leave out the ghost's edges. Returns how long before time 0
    the chains were first seen equal, or -1, and the number of edge updates.
    """
    (lower, upper, has_met, turns, by_rank), ends, m = space, cycle.ends, len(p)
    if fresh:
        has_met[0] = False
        for r in range(len(lower)):
            lower[r] = upper[r] = 0
        for e in range(m):
            allow_interrupt(e, 32)
            i, j = np.uint64(ends[e, 0]), np.uint64(ends[e, 1])
            _join(upper, i, j, np.uint64(e + 1), np.uint64(0))
    met, updates = start if has_met[0] else -1, 0
    for time in range(start, stop, -1):
        # List the edges that may open, with a last bit for those that will. This needs no branch.
        key, count = bits(seed, time), 0
        for e in range(m):
            u = uniform(key, e)
            turns[np.uint64(count)] = 2 * e + (u * (p[e] + q * (1.0 - p[e])) < p[e])
            count += u < p[e]

        # Edge e has the stamp e + 1 from the last sweep, and m + e + 1 from this one.
        differ = False
        for k in range(count):
            allow_interrupt(k, 32)
            e, is_sure = turns[k] >> 1, turns[k] & 1 == 1
            i, j = np.uint64(ends[e, 0]), np.uint64(ends[e, 1])
            since, stamp = np.uint64(e + 1), np.uint64(m + e + 1)
            is_open = is_sure or _are_joined(lower, i, j, since)
            if is_open:
                _join(lower, i, j, stamp, since)
            if met < 0 and (is_open or _are_joined(upper, i, j, since)):
                _join(upper, i, j, stamp, since)
                differ |= not is_open
        sweep = np.uint64(m) << _HALF
        for r in range(len(lower)):
            lower[r], upper[r] = max(lower[r], sweep) - sweep, max(upper[r], sweep) - sweep
        updates += m if met >= 0 else 2 * m
        if met < 0 and not differ:
            met, has_met[0] = time - 1, True

    if stop == 0 and met >= 0:  # The highest site of each cluster draws its label.
        key, by_rank[-1] = bits(seed, 0), q - 1
        for r in range(len(labels) - 1, -1, -1):
            is_linked = lower[r] >> _HALF > 0
            by_rank[r] = by_rank[lower[r] & _SITE] if is_linked else int(q * uniform(key, r))
        for site in range(len(labels)):
            labels[site] = by_rank[cycle.rank[site]]
    return met, updates
