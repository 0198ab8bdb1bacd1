"""Random-cluster bounding chains for a Potts model with a field per label, too much for a ghost.

The model is log f = beta sum of [x_i = x_j] + sum of h[x_i], with beta >= 0 and max(h) = 0.
Summing out the labels gives each open edge the weight v = exp(beta) - 1, and each cluster of m
sites the weight w(m) = sum of exp(m h).

Given the rest, an edge is open with odds v r. If its ends are joined anyway r = 1. Otherwise
r = w(a + b) / (w(a) w(b)) for their clusters' sizes, which is the chance that the two would draw
the same label. That chance grows with both sizes, so the update is monotone, and the full and
empty graphs bound all others (Propp and Wilson 1996). A search from both ends finds the sizes.

Bit 0 of `is_open` belongs to the lower chain and bit 1 to the upper.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, inline, lean_kernel
from pymc_exchange.compiled.random import bits, uniform
from pymc_exchange.data.topology import Neighbours
from pymc_exchange.types import Array

_LOWER, _UPPER, _BOTH = 1, 2, 3
_OPEN, _CLOSED, _CLOSED_IN_BOTH = 0, 1, 2


class Workspace(NamedTuple):
    is_open: Array
    mark: Array  #: the latest search that reached each site
    queue: Array  #: one half for each end of the edge


def workspace(graph: Neighbours) -> Workspace:
    n = len(graph.start) - 1
    return Workspace(
        np.empty(len(graph.site) // 2, np.uint8),
        np.empty(n, np.int64),
        np.empty(2 * n + 2, np.uint32),
    )


@inline
def _weight(h: Array, mass: float) -> float:
    weight = 0.0
    for value in h:
        weight += math.exp(value * mass) if value < 0 else 1.0
    return weight


@inline
def _agreement(h: Array, a: float, b: float) -> float:
    return _weight(h, a + b) / (_weight(h, a) * _weight(h, b))


@inline
def _expand(
    graph: Neighbours, space: Workspace, chain: int, i: int, tail: int, mine: int, theirs: int
) -> tuple[int, bool, bool]:
    """Queue site i's unseen neighbours, without a branch that depends on the state.

    Returns the new tail, whether the other search was met, and whether the chains differ here.
    """
    met = differ = False
    slot, end = np.uint64(graph.start[i]), np.uint64(graph.start[np.uint64(i) + np.uint64(1)])
    while slot < end:
        j, state = graph.site[slot], space.is_open[graph.edge[slot]]
        through, mark = (state & chain) != 0, space.mark[j]
        met |= through & (mark == theirs)
        differ |= state == _UPPER
        unseen = through & (mark != mine)
        space.queue[np.uint64(tail)] = j
        space.mark[j] = mark + unseen * (mine - mark)
        tail += unseen
        slot += np.uint64(1)
    return tail, met, differ


@inline
def _decide(
    graph: Neighbours,
    space: Workspace,
    h: Array,
    chain: int,
    i: int,
    j: int,
    needed: float,
    stamp: int,
) -> tuple[int, int]:
    """Find whether r > needed, searching from both ends in turn. Also count the sites visited."""
    middle = len(space.queue) // 2
    head, tail, mine, weight, differ = 0, 1, stamp, 0.0, False
    other_head, other_tail, theirs, other_weight = middle, middle + 1, stamp + 1, 0.0
    other_differ = False
    space.queue[head], space.queue[other_head] = i, j
    space.mark[i], space.mark[j] = mine, theirs
    visited = 0
    while True:
        site = space.queue[np.uint64(head)]
        head += 1
        visited += 1
        tail, met, differs_here = _expand(graph, space, chain, site, tail, mine, theirs)
        if met:
            return _OPEN, visited
        differ |= differs_here
        weight += 1.0
        finished = head == tail and other_head == other_tail
        if finished or (visited >= 8 and visited & (visited - 1) == 0):
            if _agreement(h, weight, other_weight) > needed:
                return _OPEN, visited
            if finished:
                return (_CLOSED if differ or other_differ else _CLOSED_IN_BOTH), visited
        # However large the other cluster is, r stays below 1 / w(weight).
        if head == tail and needed * _weight(h, weight) >= 1.0:
            return (_CLOSED if differ else _CLOSED_IN_BOTH), visited
        if other_head < other_tail:
            head, other_head, tail, other_tail = other_head, head, other_tail, tail
            mine, theirs, weight, other_weight = theirs, mine, other_weight, weight
            differ, other_differ = other_differ, differ


@helper
def _label_clusters(
    graph: Neighbours, space: Workspace, h: Array, labels: Array, seed: int
) -> None:
    key = bits(seed, 0)
    space.mark[:] = 0
    for root in range(len(labels)):
        if space.mark[root]:
            continue
        space.mark[root], space.queue[0] = 1, root
        head, tail = 0, 1
        while head < tail:
            site = space.queue[head]
            head += 1
            tail, _, _ = _expand(graph, space, _LOWER, site, tail, 1, 2)
        left = uniform(key, root) * _weight(h, tail)
        label = 0
        while label < len(h) - 1:
            left -= math.exp(h[label] * tail)
            if left < 0:
                break
            label += 1
        for k in range(tail):
            labels[space.queue[k]] = label


@lean_kernel
def run_bounding_chains(
    graph: Neighbours,
    space: Workspace,
    v: float,
    h: Array,
    labels: Array,
    seed: int,
    start: int,
    stop: int,
    fresh: bool,
) -> tuple[int, int]:
    """Run from time -start to -stop, from the extreme states if `fresh`, into `labels` at time 0.

    Returns how long before time 0 the chains were first seen equal, or -1, and the number of
    edges updated and sites visited.
    """
    if fresh:
        space.is_open[:] = _UPPER
    space.mark[:] = 0
    met, work, stamp = -1, 0, 1
    for time in range(start, stop, -1):
        key = bits(seed, time)
        unknown = 0
        for i in range(len(labels)):
            allow_interrupt(i, 1024)
            for slot in range(graph.start[i], graph.start[i + 1]):
                j, edge = graph.site[slot], graph.edge[slot]
                if j < i:
                    continue
                u = uniform(key, slot)
                scale = (1.0 - u) * v
                always, sometimes = u * len(h) < scale, u < scale
                state = _BOTH * always
                space.is_open[edge] = 0
                if always != sometimes:
                    for chain in (_LOWER, _UPPER):
                        verdict, visited = _decide(graph, space, h, chain, i, j, u / scale, stamp)
                        stamp += 2
                        work += visited
                        if verdict == _OPEN:
                            state = _BOTH if chain == _LOWER else _UPPER
                        if verdict != _CLOSED:
                            break
                space.is_open[edge] = state
                unknown += state == _UPPER
        work += len(space.is_open)
        if unknown == 0:
            met = max(met, time - 1)
    if stop == 0 and met >= 0:
        _label_clusters(graph, space, h, labels, seed)
    return met, work
