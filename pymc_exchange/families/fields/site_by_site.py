"""Site-by-site code for Potts models. Labels are (replicates, sites)."""

import math
from typing import Any

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import inline, kernel, lean_kernel
from pymc_exchange.compiled.random import bits, uniform
from pymc_exchange.data.topology import Neighbours

#: Below this, a product of weights neither overflows nor revives one that has underflowed.
_SAFE_EXPONENT = 300.0


@inline
def _add_neighbours(
    graph: Neighbours, beta: float, labels: np.ndarray, r: int, i: int, score: np.ndarray
) -> float:
    """Add beta to the score of each neighbour's label, and return the highest score."""
    for slot in range(graph.start[i], graph.start[i + 1]):
        score[np.uint8(labels[r, graph.site[slot]])] += beta
    top = score[0]
    for value in score:
        top = max(top, value)
    return top


@kernel
def sweep_labels(
    graph: Neighbours, beta: float, field: np.ndarray, labels: np.ndarray, seed: int, sweeps: int
) -> None:
    """Make Gibbs sweeps in place, each in a random direction so that it is reversible.

    `field` has a column for each label, and one row or one for each site of each replicate.
    """
    weights = np.empty(field.shape)
    for row in range(len(field)):
        allow_interrupt(row, 10 * field.shape[1])
        top = -np.inf
        for label in range(field.shape[1]):
            top = max(top, field[row, label])
        for label in range(field.shape[1]):
            weights[row, label] = math.exp(field[row, label] - top)
    score = np.empty(field.shape[1])
    for turn in range(sweeps):
        allow_interrupt(turn, 20 * labels.size)
        is_backward, key = uniform(seed, 2 * turn) < 0.5, bits(seed, 2 * turn + 1)
        _sweep(graph, beta, field, weights, labels, score, key, is_backward)


@lean_kernel
def _sweep(
    graph: Neighbours,
    beta: float,
    field: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    score: np.ndarray,
    key: Any,
    is_backward: bool,
) -> None:
    (replicates, n), q, boost = labels.shape, len(score), math.exp(beta)
    for r in range(replicates):
        for k in range(n):
            allow_interrupt(r * n + k, 32)
            i = np.uint64(n - 1 - k if is_backward else k)
            cell = np.uint64(r * n) + i
            row = cell if len(field) > 1 else np.uint64(0)
            first, last = np.uint64(graph.start[i]), np.uint64(graph.start[i + np.uint64(1)])
            if abs(beta) * (last - first) < _SAFE_EXPONENT:
                for label in range(q):
                    score[label] = weights[row, label]
                for slot in range(first, last):
                    score[np.uint8(labels[r, graph.site[slot]])] *= boost
            else:
                for label in range(q):
                    score[label] = field[row, label]
                top = _add_neighbours(graph, beta, labels, r, np.int64(i), score)
                for label in range(q):
                    score[label] = math.exp(score[label] - top)
            running = 0.0
            for label in range(q):
                running += score[label]
                score[label] = running
            target, chosen = uniform(key, cell) * running, 0
            for label in range(q - 1):
                chosen += score[label] < target
            labels[r, i] = chosen


@kernel
def run_bounding_chains(
    graph: Neighbours,
    beta: float,
    h: np.ndarray,
    possible: np.ndarray,
    labels: np.ndarray,
    seed: int,
    start: int,
    stop: int,
    fresh: bool,
) -> tuple[int, int]:
    """Track the labels that each site could have, from time -start to -stop, for any beta.

    A Gibbs update picks the label with the highest score plus Gumbel noise. A label stays
    possible while its best case beats every label's worst case. `labels` is flat, and -1 where
    more than one is possible. Returns how long before time 0 all were known, or -1, and the site
    updates.
    """
    n, q = possible.shape
    if fresh:
        possible[:] = 1
        labels[:] = -1
    worst, best = np.empty(q), np.empty(q)
    met = -1
    for time in range(start, stop, -1):
        key = bits(seed, time)
        unknown = 0
        for i in range(n):
            allow_interrupt(i, 30 * q)
            for label in range(q):
                noise = -math.log(-math.log(uniform(key, i * q + label)))
                worst[label] = best[label] = h[label] + noise
            for slot in range(graph.start[i], graph.start[i + 1]):
                j = graph.site[slot]
                if labels[j] >= 0:
                    worst[labels[j]] += beta
                    best[labels[j]] += beta
                else:
                    for label in range(q):
                        worst[label] += min(beta, 0.0) * possible[j, label]
                        best[label] += max(beta, 0.0) * possible[j, label]
            leader = 0
            for label in range(q):
                leader = label if worst[label] > worst[leader] else leader
            count = 0
            for label in range(q):
                possible[i, label] = best[label] >= worst[leader]
                count += possible[i, label]
            labels[i] = leader if count == 1 else -1
            unknown += count > 1
        if unknown == 0:
            met = max(met, time - 1)
    return met, (start - stop) * n


@kernel
def add_statistics(edges: np.ndarray, labels: np.ndarray, totals: np.ndarray) -> None:
    """Add each label's count to `totals`, and the edges with equal labels to its last entry."""
    equal = 0
    for r in range(labels.shape[0]):
        for e in range(len(edges)):
            equal += labels[r, np.uint32(edges[e, 0])] == labels[r, np.uint32(edges[e, 1])]
        for i in range(labels.shape[1]):
            totals[np.uint8(labels[r, i])] += 1
    totals[-1] += equal


@kernel
def log_pseudo_likelihood(
    graph: Neighbours, beta: float, h: np.ndarray, labels: np.ndarray
) -> float:
    """Return the sum over sites of log p(label given its neighbours)."""
    score = np.empty(len(h))
    result = 0.0
    for r in range(labels.shape[0]):
        for i in range(labels.shape[1]):
            allow_interrupt(r * labels.shape[1] + i, 15 * len(h))
            for label in range(len(h)):
                score[label] = h[label]
            top = _add_neighbours(graph, beta, labels, r, i, score)
            running = 0.0
            for value in score:
                running += math.exp(value - top)
            result += score[labels[r, i]] - top - math.log(running)
    return result


@kernel
def log_conditionals(
    graph: Neighbours, coupling: np.ndarray, field: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Return log p(label given the neighbours), as (labels, replicates times sites).

    `coupling` is (rows, edges) and `field` (rows, sites, labels), with one row or one a replicate.
    """
    replicates, n = labels.shape
    result, score = np.empty((field.shape[2], labels.size)), np.empty(field.shape[2])
    for r in range(replicates):
        row = r if len(field) > 1 else 0
        for i in range(n):
            allow_interrupt(r * n + i, 15 * len(score))
            for label in range(len(score)):
                score[label] = field[row, i, label]
            for slot in range(graph.start[i], graph.start[i + 1]):
                score[labels[r, graph.site[slot]]] += coupling[row, graph.edge[slot]]
            top, total = score.max(), 0.0
            for value in score:
                total += math.exp(value - top)
            for label in range(len(score)):
                result[label, r * n + i] = score[label] - top - math.log(total)
    return result
