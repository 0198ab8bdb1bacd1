"""Kernels for any pairwise field, one site at a time. Labels are (replicates, sites), from 0."""

import math
from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, inline, kernel, lean_kernel
from pymc_exchange.compiled.random import bits, uniform
from pymc_exchange.data.graphs import Graph
from pymc_exchange.data.topology import Neighbours
from pymc_exchange.types import Array

#: Below this, a product of weights neither overflows nor revives one that has underflowed.
_SAFE_EXPONENT = 300.0


class Pairwise(NamedTuple):
    """The parts of `PairwiseField`'s log f. Axes of replicates, edges or sites may be 1."""

    coupling: Array  #: (replicates, edges)
    table: Array  #: (replicates, sites, labels)
    match: Array  #: (labels, labels)
    scores: Array  #: (sites, labels)
    is_product: bool  #: whether `match` is 1 throughout

    @property
    def rows(self) -> int:
        return max(len(self.coupling), len(self.table))

    def row(self, r: int) -> "Pairwise":
        coupling, table = (part[r % len(part)][None] for part in self[:2])
        return self._replace(coupling=coupling, table=table)


@kernel
def alike_rows(coupling: Array, tables: Array) -> Array:
    """Return, for each row of a model's parameters, the first that has the same values."""
    table = tables.reshape(len(tables), tables.shape[1] * tables.shape[2])
    first = np.arange(max(len(coupling), len(table)))
    slots, factors = (
        np.full(2 * len(first), -1),
        np.cos(np.arange(coupling.shape[1] + table.shape[1])),
    )
    for r in range(len(first)):
        J, own, key = coupling[at(coupling, 0, r)], table[at(table, 0, r)], 0.0
        for t in range(len(J)):
            key += J[t] * factors[t]
        for t in range(len(own)):
            key += max(own[t], -1e3) * factors[len(J) + t]
        if not math.isfinite(key):
            continue
        slot = int(1e9 * abs(math.sin(1e3 * key))) % len(slots)
        while slots[slot] >= 0:
            s = slots[slot]
            other = coupling[at(coupling, 0, s)], table[at(table, 0, s)]
            if _are_equal(J, other[0]) and _are_equal(own, other[1]):
                first[r] = s
                break
            slot = (slot + 1) % len(slots)
        slots[slot] = first[r]
    return first


@helper
def _are_equal(a: Array, b: Array) -> bool:
    is_same = True
    for t in range(len(a)):
        is_same &= a[t] == b[t]
    return is_same


def update_cost(graph: Graph, q: int) -> float:
    """Return nominal nanoseconds for one site of a sweep."""
    return 10.0 + q * (1.0 + len(graph.edges) / graph.n / 2)


@inline
def at(array: Array, axis: int, index: int | np.integer) -> np.uint64:
    """Return an index, or 0 along an axis of length 1."""
    return np.uint64(index) if array.shape[axis] > 1 else np.uint64(0)


@inline
def _pair(model: Pairwise, i: int | np.integer, a: int, j: int | np.integer, b: int) -> float:
    scores, x, y = model.scores, np.uint8(a), np.uint8(b)
    return model.match[x, y] * scores[at(scores, 0, i), x] * scores[at(scores, 0, j), y]


@helper
def _log_odds(
    graph: Neighbours, model: Pairwise, labels: Array, r: int, i: int, odds: Array
) -> None:
    """Fill in log p(label given the neighbours) at one site, less that of the likeliest."""
    coupling, table, scores, field = model.coupling, model.table, model.scores, 0.0
    for a in range(len(odds)):
        odds[a] = table[at(table, 0, r), at(table, 1, i), a]
    for slot in range(graph.start[i], graph.start[i + 1]):
        j, J = graph.site[slot], coupling[at(coupling, 0, r), at(coupling, 1, graph.edge[slot])]
        if model.is_product:
            field += J * scores[at(scores, 0, j), np.uint8(labels[r, j])]
        else:
            for a in range(len(odds)):
                odds[a] += J * _pair(model, j, labels[r, j], i, a)
    if model.is_product:
        for a in range(len(odds)):
            odds[a] += field * scores[at(scores, 0, i), a]
    top = -np.inf
    for value in odds:
        top = max(top, value)
    for a in range(len(odds)):
        odds[a] -= top


@kernel
def log_conditionals(graph: Neighbours, model: Pairwise, labels: Array, scores: Array) -> float:
    """Return the log pseudo-likelihood. Unless `scores` is empty, fill in each label's share."""
    odds, total = np.empty(len(model.match)), 0.0
    for cell in range(labels.size):
        allow_interrupt(cell, 16 * len(odds) + len(graph.site) // labels.shape[1])
        r, i = divmod(cell, labels.shape[1])
        _log_odds(graph, model, labels, r, i, odds)
        mass = 0.0
        for value in odds:
            mass += math.exp(value) if value else 1.0
        log_mass = math.log(mass)
        total += odds[labels[r, i]] - log_mass
        for a in range(len(scores)):
            scores[a, cell] = odds[a] - log_mass
    return total


@lean_kernel
def add_statistics(edges: Array, labels: Array, totals: Pairwise) -> None:
    """Add the coefficient of each coupling, and of each entry of the table, in its place."""
    pairs, counts = totals.coupling, totals.table
    for r in range(len(labels)):
        allow_interrupt(r, len(edges))
        x, row, total = labels[r], pairs[at(pairs, 0, r)], 0.0
        for e in range(len(edges)):
            i, j = np.uint32(edges[e, 0]), np.uint32(edges[e, 1])
            if len(row) == 1:
                total += _pair(totals, i, x[i], j, x[j])
            else:
                row[e] += _pair(totals, i, x[i], j, x[j])
        if len(row) == 1:
            row[0] += total
        for site in range(len(x)):
            counts[at(counts, 0, r), at(counts, 1, site), np.uint8(x[site])] += 1


@kernel
def sweep(
    graph: Neighbours, model: Pairwise, labels: Array, is_free: Array, seed: int, sweeps: int
) -> None:
    """Make Gibbs sweeps of the free cells, each in a random direction so that it is reversible."""
    q, table = len(model.match), model.table.reshape(-1, len(model.match))
    # Where all edges are alike, a site's weights are a product of tabulated factors.
    is_even = model.coupling.size == len(model.scores) == 1
    weights, factors, strongest = np.empty(table.shape), np.empty((q, q)), 0.0
    for a in range(q if is_even else 0):
        for b in range(q):
            energy = model.coupling[0, 0] * _pair(model, 0, a, 0, b)
            factors[a, b], strongest = math.exp(energy), max(strongest, abs(energy))
    for row in range(len(table) if is_even else 0):
        allow_interrupt(row, 10 * q)
        top = table[row].max()
        for a in range(q):
            weights[row, a] = math.exp(table[row, a] - top)
    most = _SAFE_EXPONENT / strongest if is_even else -1.0
    tabulated, odds = (weights.reshape(model.table.shape), factors, most), np.empty(q)
    for turn in range(sweeps):
        allow_interrupt(turn, 20 * labels.size + len(labels) * len(graph.site))
        is_backward, key = uniform(seed, 2 * turn) < 0.5, bits(seed, 2 * turn + 1)
        _sweep(graph, model, tabulated, labels, is_free, odds, key, is_backward)


@helper
def _sweep(
    graph: Neighbours,
    model: Pairwise,
    tabulated: tuple[Array, Array, float],
    labels: Array,
    is_free: Array,
    odds: Array,
    key: int,
    is_backward: bool,
) -> None:
    (replicates, n), q, (weights, factors, most_neighbours) = labels.shape, len(odds), tabulated
    for r in range(replicates):
        for k in range(n):
            allow_interrupt(r * n + k, 64)
            # The even sites go first. Few of them are neighbours, so their updates can overlap.
            place = 2 * (n - 1 - k if is_backward else k)
            i = place if place < n else place - (n - 1 | 1)
            if not is_free[at(is_free, 0, r), at(is_free, 1, i)]:
                continue
            first = np.uint64(graph.start[np.uint64(i)])
            last = np.uint64(graph.start[np.uint64(i + 1)])
            running = 0.0
            if last - first < most_neighbours:
                for a in range(q):
                    weight = weights[at(weights, 0, r), at(weights, 1, i), a]
                    for slot in range(first, last):
                        weight *= factors[a, np.uint8(labels[r, graph.site[slot]])]
                    odds[a] = running = running + weight
            else:
                _log_odds(graph, model, labels, r, i, odds)
                for a in range(q):
                    odds[a] = running = running + math.exp(odds[a])
            target, chosen = uniform(key, r * n + i) * running, 0
            for a in range(q - 1):
                chosen += odds[a] < target
            labels[r, np.uint64(i)] = chosen


@kernel
def run_bounding_chains(
    graph: Neighbours,
    model: Pairwise,
    possible: Array,
    labels: Array,
    seed: int,
    start: int,
    stop: int,
    fresh: bool,
) -> tuple[int, int]:
    """Track the labels that each site could have, from time -start to -stop, for any couplings.

    A Gibbs update picks the label with the highest log odds plus Gumbel noise. A label stays
    possible while its best case beats every label's worst case. `labels` is flat, and -1 where
    more than one is possible. Returns how long before time 0 all were known, or -1, and the site
    updates.
    """
    n, q = possible.shape
    if fresh:
        possible[:] = 1
        labels[:] = -1
    worst, best, met = np.empty(q), np.empty(q), -1
    for time in range(start, stop, -1):
        key, unknown = bits(seed, time), 0
        for i in range(n):
            allow_interrupt(i, 30 * q)
            for a in range(q):
                noise = -math.log(-math.log(uniform(key, i * q + a)))
                worst[a] = best[a] = model.table[0, at(model.table, 1, i), a] + noise
            for slot in range(graph.start[i], graph.start[i + 1]):
                j, J = graph.site[slot], model.coupling[0, at(model.coupling, 1, graph.edge[slot])]
                for a in range(q):
                    low, high = np.inf, -np.inf
                    for b in range(max(labels[j], 0), labels[j] + 1 if labels[j] >= 0 else q):
                        if possible[j, b]:
                            energy = J * _pair(model, j, b, i, a)
                            low, high = min(low, energy), max(high, energy)
                    worst[a] += low
                    best[a] += high
            leader, count = worst.argmax(), 0
            for a in range(q):
                possible[i, a] = best[a] >= worst[leader]
                count += possible[i, a]
            labels[i] = leader if count == 1 else -1
            unknown += count > 1
        if unknown == 0:
            met = max(met, time - 1)
    return met, (start - stop) * n
