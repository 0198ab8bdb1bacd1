"""Z, marginals and exact draws for a field whose components have up to 2^30 states.

Split a component's sites into three groups A, B and C. Then Z is the trace of the product of three
matrices AB, BC and CA, each of which holds exp of the energy within its first group and between the
two (Williams 2005).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, inline, kernel, summing_kernel
from pymc_exchange.compiled.random import choose, uniform
from pymc_exchange.data.topology import Components, Neighbours
from pymc_exchange.types import Array

#: The base-2 log of the most states.
MOST_BITS = 30
#: Entries below this share of their matrix's largest become 0, which keeps denormal numbers out.
_NEGLIGIBLE = 1e-100
#: A scaled Z below this may have lost digits to that, and is summed again in logarithms.
_TRUSTED = 1e-72
#: A state this far below the best in log f adds less than rounding does, even 2^30 times over.
_FAR_BELOW = 60.0


class _Part(NamedTuple):
    """One component of a `Pairwise` model, with its couplings as a matrix."""

    W: Array
    table: Array
    match: Array
    scores: Array
    counts: Array  #: the labels that each site has
    cuts: Array  #: where each group starts, and the last one stops


@helper
def _group(part: _Part, g: int) -> tuple[int, int, int]:
    """Return where group g starts and stops, and its number of states. Group 3 is group 0."""
    first, last, states = part.cuts[g % 3], part.cuts[g % 3 + 1], 1
    for i in range(first, last):
        states *= part.counts[i]
    return first, last, states


@inline
def _advance(labels: Array, first: int, last: int, counts: Array) -> None:
    """Move to a group's next state, in which the first site counts fastest."""
    for i in range(first, last):
        labels[i] += 1
        if labels[i] < counts[i]:
            return
        labels[i] = 0


@kernel
def _gather(graph: Neighbours, sites: Array, rank: Array, whole: tuple[Array, ...]) -> _Part:
    coupling, table, match, scores, all_counts = whole
    counts, cuts, states, so_far = np.empty(len(sites), np.int64), np.zeros(4, np.int64), 1.0, 1.0
    for k, i in enumerate(sites):
        counts[k] = all_counts[i if len(all_counts) > 1 else 0]
        states *= counts[k]
    for k in range(len(sites)):
        so_far *= counts[k]
        for g in range(1, 4):
            cuts[g] += so_far**3 < 1.001 * states**g
    W, own = np.zeros((len(sites), len(sites))), np.empty((2, len(sites), len(match)))
    for k, i in enumerate(sites):
        for label in range(len(match)):
            own[0, k, label] = table[i, label]
            own[1, k, label] = scores[i if len(scores) > 1 else 0, label]
        for slot in range(graph.start[i], graph.start[i + 1]):
            W[k, rank[graph.site[slot]]] = coupling[graph.edge[slot]]
    return _Part(W, own[0], match, own[1], counts, cuts)


@kernel
def _matrix(part: _Part, g: int, in_logs: bool) -> tuple[Array, float]:
    """Return the matrix from group g to the next, and the log of the factor taken out of it."""
    (W, table, match, scores, counts, _), (k, q) = part, part.table.shape
    (first, last, height), (start, stop, width) = _group(part, g), _group(part, g + 1)
    matrix = np.empty((height, width))
    labels, energy, peaks = np.zeros(k, np.int64), np.empty(q), np.empty(len(matrix))
    top = -np.inf
    for state in range(len(matrix)):
        row, peak, filled = matrix[state], 0.0, 1
        for i in range(first, last):
            a = labels[i]
            peak += table[i, a]
            for j in range(first, i):
                peak += W[i, j] * match[a, labels[j]] * scores[i, a] * scores[j, labels[j]]
        # Given this state the next group's sites are independent: the row is a Kronecker product.
        row[0] = peak if in_logs else 1.0
        for j in range(start, stop):
            best = -np.inf
            for label in range(counts[j]):
                total = 0.0
                for i in range(first, last):
                    total += W[j, i] * match[label, labels[i]] * scores[i, labels[i]]
                energy[label] = total * scores[j, label]
                best = max(best, energy[label])
            peak += best
            for label in range(counts[j] - 1, -1, -1):
                shift, at = energy[label], np.uint64(label * filled)
                factor = 1.0 if in_logs or shift == best else math.exp(shift - best)
                for t in range(np.uint64(filled)):
                    row[at + t] = row[t] + shift if in_logs else row[t] * factor
            filled *= counts[j]
        peaks[state], top = peak, max(top, peak)
        _advance(labels, first, last, counts)
    if in_logs:
        return matrix, 0.0
    for state in range(len(matrix)):
        row, factor = matrix[state], math.exp(peaks[state] - top)
        for t in range(len(row)):
            value = row[t] * factor
            row[t] = value if value > _NEGLIGIBLE else 0.0
    return matrix, top


@summing_kernel
def _close(matrix: Array, second: Array, third: Array) -> tuple[Array, float]:
    """Return the weight of each pair of states of a matrix's two groups, and their total."""
    weights, total = np.dot(third.T, second.T), 0.0
    for a in range(len(matrix)):
        part = 0.0
        for b in range(matrix.shape[1]):
            weights[a, b] *= matrix[a, b]
            part += weights[a, b]
        total += part
    return weights, total


@kernel
def _weights(part: _Part, wanted: int) -> tuple[list[Array], float, float]:
    """Return the weights for the first few of AB, BC and CA, their total, and log Z."""
    (ab, x), (bc, y) = _matrix(part, 0, False), _matrix(part, 1, False)
    ca, z = _matrix(part, 2, False)
    first, total = _close(ab, bc, ca)
    if not total < _TRUSTED:
        weights = [first]
        if wanted > 1:
            weights.append(_close(bc, ca, ab)[0])
            weights.append(_close(ca, ab, bc)[0])
        return weights, total, x + y + z + math.log(total)

    # Large couplings that oppose each other leave no state near all three matrices' peaks.
    ab, bc = _matrix(part, 0, True)[0], _matrix(part, 1, True)[0]
    ca = _matrix(part, 2, True)[0]
    weights, top, total = [np.zeros(ab.shape), np.zeros(bc.shape), np.zeros(ca.shape)], -np.inf, 0.0
    column = np.empty(len(ca))
    for is_summing in (False, True):
        for a in range(len(ab)):
            allow_interrupt(a, 4 * bc.size)
            for c in range(len(ca)):
                column[c] = ca[c, a]
            for b in range(len(bc)):
                for c in range(len(ca)):
                    energy = ab[a, b] + bc[b, c] + column[c]
                    if not is_summing:
                        top = max(top, energy)
                    elif energy > top - _FAR_BELOW:
                        weight = math.exp(energy - top)
                        weights[0][a, b] += weight
                        weights[1][b, c] += weight
                        weights[2][c, a] += weight
                        total += weight
    return weights, total, top + math.log(total)


@summing_kernel
def _add_marginals(part: _Part, weights: Array, g: int, pairs: Array, marginals: Array) -> None:
    """Add up the weights of group g's labels, and its pair terms with itself and the next group."""
    (k, q), match, scores, counts = marginals.shape, part.match, part.scores, part.counts
    (first, last, _), (start, stop, _) = _group(part, g), _group(part, g + 1)
    labels, masses = np.zeros(k, np.int64), np.empty(q)
    for row in weights:
        length = len(row)
        for j in range(stop - 1, start - 1, -1):  # Fold the row, one site at a time.
            length //= counts[j]
            for label in range(counts[j]):
                at, mass = np.uint64(label * length), 0.0
                for t in range(np.uint64(length)):
                    mass += row[at + t]
                masses[label] = mass * scores[j, label]
                for t in range(np.uint64(length if label else 0)):
                    row[t] += row[at + t]
            for i in range(first, last):
                for label in range(counts[j]):
                    pairs[j, i] += masses[label] * match[labels[i], label] * scores[i, labels[i]]
        for i in range(first, last):
            a = labels[i]
            marginals[i, a] += row[0]
            for j in range(first, i):
                pairs[i, j] += row[0] * match[a, labels[j]] * scores[i, a] * scores[j, labels[j]]
        _advance(labels, first, last, counts)


@kernel
def _ranks(components: Components) -> Array:
    rank = np.empty(len(components.order), np.int64)
    for c in range(len(components.start) - 1):
        for at in range(components.start[c], components.start[c + 1]):
            rank[components.order[at]] = at - components.start[c]
    return rank


@kernel
def log_normalisers(
    graph: Neighbours,
    components: Components,
    kinds: tuple[Array, ...],
    coupling: Array,
    table: Array,
    first: Array,
    with_gradient: bool,
) -> tuple[Array, Array, Array]:
    """Return log Z for each row of (rows, edges) couplings and (rows, sites, labels) tables.

    Its derivatives by both are the mean of an edge's pair term and the chance of a site's label.
    `kinds` is the match, the scores and the counts; and row r is the same as row ``first[r]``.
    """
    log_z, means, shares = np.zeros(len(table)), np.zeros(coupling.shape), np.zeros(table.shape)
    rank, q = _ranks(components), table.shape[2]
    for r in range(len(table)):
        if first[r] < r:
            log_z[r] = log_z[first[r]]
            for own, same in (
                (means[r], means[first[r]]),
                (shares[r].ravel(), shares[first[r]].ravel()),
            ):
                for t in range(len(own)):
                    own[t] = same[t]
            continue
        for c in range(len(components.start) - 1):
            sites = components.order[components.start[c] : components.start[c + 1]]
            part = _gather(graph, sites, rank, (coupling[r], table[r], *kinds))
            allow_interrupt(r * len(components.start) + c, 3000 + part.counts.prod())
            weights, total, log_part = _weights(part, 3 if with_gradient else 1)
            log_z[r] += log_part
            if not with_gradient:
                continue
            pairs, marginals = np.zeros(part.W.shape), np.zeros(part.table.shape)
            for g in range(3):
                _add_marginals(part, weights[g], g, pairs, marginals)
            for k, i in enumerate(sites):
                for label in range(q):
                    shares[r, i, label] = marginals[k, label] / total
                for slot in range(graph.start[i], graph.start[i + 1]):
                    means[r, graph.edge[slot]] += pairs[k, rank[graph.site[slot]]] / total
    return log_z, means, shares


@kernel
def draw_labels(
    graph: Neighbours,
    components: Components,
    kinds: tuple[Array, ...],
    coupling: Array,
    table: Array,
    rows: Array,
    order: Array,
    labels: Array,
    seed: int,
) -> None:
    """Fill (replicates, sites) labels: A and B, then C. `order` keeps equal `rows` together."""
    rank, (replicates, n), counts = _ranks(components), labels.shape, kinds[2]
    pairs = third = np.empty(0)
    bc = ca = np.empty((0, 0))
    for c in range(len(components.start) - 1):
        sites, row = components.order[components.start[c] : components.start[c + 1]], -1
        for turn, r in enumerate(order):
            if rows[r] != row:
                row = rows[r]
                part = _gather(graph, sites, rank, (coupling[row], table[row], *kinds))
                allow_interrupt(c * replicates + turn, 3000 + part.counts.prod())
                pairs = _weights(part, 1)[0][0].ravel()
                bc, ca = _matrix(part, 1, True)[0], _matrix(part, 2, True)[0]
                for t in range(1, len(pairs)):
                    pairs[t] += pairs[t - 1]
                third = np.empty(len(ca))
            allow_interrupt(c * replicates + turn, 20 * len(ca))
            a, b = divmod(choose(pairs, uniform(seed, 2 * (r * n + c))), len(bc))
            top, running = -np.inf, 0.0
            for t in range(len(ca)):
                third[t] = bc[b, t] + ca[t, a]
                top = max(top, third[t])
            for t in range(len(ca)):
                running += math.exp(third[t] - top)
                third[t] = running
            last = choose(third, uniform(seed, 2 * (r * n + c) + 1))
            state = a + ca.shape[1] * (b + len(bc) * last)
            for i in sites:
                count = counts[min(i, len(counts) - 1)]
                labels[r, i], state = state % count, state // count
