"""Z, marginals and exact draws for a field whose components have up to 2^30 states.

The model is log f = sum of coupling_e [x_i = x_j] + sum of field[i, x_i], which covers Ising and
Potts. Split a component's sites into three groups A, B and C. Then Z is the trace of the product of
three matrices AB, BC and CA, each of which holds exp of the energy within its first group and
between the two (Williams 2005).
"""

import math

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import inline, kernel, summing_kernel
from pymc_exchange.compiled.random import uniform
from pymc_exchange.data.topology import Components, Neighbours

MAX_STATES = 2**30
#: Entries below this share of their matrix's largest become 0, which keeps denormal numbers out.
_NEGLIGIBLE = 1e-100
#: A scaled Z below this may have lost digits to that, and is summed again in logarithms.
_TRUSTED = 1e-72
#: A state this far below the best in log f adds less than rounding does, even 2^30 times over.
_FAR_BELOW = 60.0


@inline
def _group(k: int, g: int) -> tuple[int, int]:
    """Return where group g starts and stops among k sites. Group 3 is group 0."""
    return g % 3 * k // 3, (g % 3 + 1) * k // 3


@inline
def _advance(labels: np.ndarray, first: int, last: int, q: int) -> None:
    """Move to a group's next state, in which the first site counts fastest."""
    for i in range(first, last):
        labels[i] += 1
        if labels[i] < q:
            return
        labels[i] = 0


@kernel
def _gather(
    graph: Neighbours, sites: np.ndarray, rank: np.ndarray, coupling: np.ndarray, field: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a component's couplings as a matrix, and its fields."""
    W, own = np.zeros((len(sites), len(sites))), np.empty((len(sites), field.shape[1]))
    for k, i in enumerate(sites):
        for label in range(field.shape[1]):
            own[k, label] = field[i, label]
        for slot in range(graph.start[i], graph.start[i + 1]):
            W[k, rank[graph.site[slot]]] = coupling[graph.edge[slot]]
    return W, own


@kernel
def _matrix(W: np.ndarray, field: np.ndarray, g: int, in_logs: bool) -> tuple[np.ndarray, float]:
    """Return the matrix from group g to the next, and the log of the factor taken out of it."""
    k, q = field.shape
    (first, last), (start, stop) = _group(k, g), _group(k, g + 1)
    matrix = np.empty((q ** (last - first), q ** (stop - start)))
    labels, pull, peaks = np.zeros(k, np.int64), np.empty(q), np.empty(len(matrix))
    top = -np.inf
    for state in range(len(matrix)):
        row, peak, filled = matrix[state], 0.0, 1
        for i in range(first, last):
            peak += field[i, labels[i]]
            for j in range(first, i):
                peak += W[i, j] * (labels[i] == labels[j])
        # Given this state the next group's sites are independent: the row is a Kronecker product.
        row[0] = peak if in_logs else 1.0
        for j in range(start, stop):
            for label in range(q):
                pull[label] = 0.0
            for i in range(first, last):
                pull[labels[i]] += W[i, j]
            best = pull[0]
            for value in pull:
                best = max(best, value)
            peak += best
            for label in range(q - 1, -1, -1):
                shift, at = pull[label], np.uint64(label * filled)
                factor = 1.0 if in_logs or shift == best else math.exp(shift - best)
                for t in range(np.uint64(filled)):
                    row[at + t] = row[t] + shift if in_logs else row[t] * factor
            filled *= q
        peaks[state], top = peak, max(top, peak)
        _advance(labels, first, last, q)
    if in_logs:
        return matrix, 0.0
    for state in range(len(matrix)):
        row, factor = matrix[state], math.exp(peaks[state] - top)
        for t in range(len(row)):
            value = row[t] * factor
            row[t] = value if value > _NEGLIGIBLE else 0.0
    return matrix, top


@summing_kernel
def _close(matrix: np.ndarray, second: np.ndarray, third: np.ndarray) -> tuple[np.ndarray, float]:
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
def _weights(
    W: np.ndarray, field: np.ndarray, wanted: int
) -> tuple[list[np.ndarray], float, float]:
    """Return the weights for the first few of AB, BC and CA, their total, and log Z."""
    (ab, x), (bc, y) = _matrix(W, field, 0, False), _matrix(W, field, 1, False)
    ca, z = _matrix(W, field, 2, False)
    first, total = _close(ab, bc, ca)
    if not total < _TRUSTED:
        weights = [first]
        if wanted > 1:
            weights.append(_close(bc, ca, ab)[0])
            weights.append(_close(ca, ab, bc)[0])
        return weights, total, x + y + z + math.log(total)

    # Large couplings that pull against each other leave no state near all three matrices' peaks.
    ab, bc = _matrix(W, field, 0, True)[0], _matrix(W, field, 1, True)[0]
    ca = _matrix(W, field, 2, True)[0]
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
def _add_marginals(weights: np.ndarray, g: int, equal: np.ndarray, marginals: np.ndarray) -> None:
    """Add up the weights of group g's labels, and of its agreeing with itself and the next."""
    k, q = marginals.shape
    (first, last), (start, stop) = _group(k, g), _group(k, g + 1)
    labels, masses = np.zeros(k, np.int64), np.empty(q)
    for row in weights:
        length = len(row)
        for j in range(stop - 1, start - 1, -1):  # Fold the row, one site at a time.
            length //= q
            for label in range(q):
                at, mass = np.uint64(label * length), 0.0
                for t in range(np.uint64(length)):
                    mass += row[at + t]
                masses[label] = mass
                for t in range(np.uint64(length if label else 0)):
                    row[t] += row[at + t]
            for i in range(first, last):
                equal[i, j] += masses[labels[i]]
        for i in range(first, last):
            marginals[i, labels[i]] += row[0]
            for j in range(first, i):
                equal[i, j] += row[0] * (labels[i] == labels[j])
        _advance(labels, first, last, q)


@kernel
def _ranks(components: Components) -> np.ndarray:
    rank = np.empty(len(components.order), np.int64)
    for c in range(len(components.start) - 1):
        for at in range(components.start[c], components.start[c + 1]):
            rank[components.order[at]] = at - components.start[c]
    return rank


@kernel
def first_alike(coupling: np.ndarray, field: np.ndarray) -> np.ndarray:
    """For each row of parameters, find an earlier or the same row that has the same values."""
    slots = np.full(2 * len(field), -1)
    first = np.arange(len(field))
    for r in range(len(field) if len(field) > 1 else 0):
        key = 0.0
        for values in (coupling[r], field[r].ravel()):
            for t in range(len(values)):
                key += values[t] * uniform(0, t)
        slot = int(1e9 * abs(math.sin(1e3 * key))) % len(slots) if math.isfinite(key) else 0
        s = slots[slot]
        is_same = s >= 0
        if is_same:
            for t in range(coupling.shape[1]):
                is_same &= coupling[r, t] == coupling[s, t]
            own, other = field[r].ravel(), field[s].ravel()
            for t in range(len(own)):
                is_same &= own[t] == other[t]
        first[r] = slots[slot] = s if is_same else r
    return first


@kernel
def log_normalisers(
    graph: Neighbours,
    components: Components,
    coupling: np.ndarray,
    field: np.ndarray,
    with_gradient: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return log Z for each row of (rows, edges) couplings and (rows, sites, labels) fields.

    Its derivatives by both are the chances that an edge's ends agree and that a site has a label.
    """
    log_z, agree, shares = np.zeros(len(field)), np.zeros(coupling.shape), np.zeros(field.shape)
    rank, first, q = _ranks(components), first_alike(coupling, field), field.shape[2]
    for r in range(len(field)):
        if first[r] < r:
            log_z[r] = log_z[first[r]]
            for own, same in (
                (agree[r], agree[first[r]]),
                (shares[r].ravel(), shares[first[r]].ravel()),
            ):
                for t in range(len(own)):
                    own[t] = same[t]
            continue
        for c in range(len(components.start) - 1):
            sites = components.order[components.start[c] : components.start[c + 1]]
            allow_interrupt(r * len(components.start) + c, 3000 + q ** len(sites))
            W, own_field = _gather(graph, sites, rank, coupling[r], field[r])
            weights, total, part = _weights(W, own_field, 3 if with_gradient else 1)
            log_z[r] += part
            if not with_gradient:
                continue
            equal, marginals = np.zeros(W.shape), np.zeros(own_field.shape)
            for g in range(3):
                _add_marginals(weights[g], g, equal, marginals)
            for k, i in enumerate(sites):
                for label in range(q):
                    shares[r, i, label] = marginals[k, label] / total
                for slot in range(graph.start[i], graph.start[i + 1]):
                    agree[r, graph.edge[slot]] += equal[k, rank[graph.site[slot]]] / total
    return log_z, agree, shares


@inline
def _pick(cumulative: np.ndarray, u: float) -> int:
    low, high, target = 0, len(cumulative) - 1, u * cumulative[-1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if cumulative[middle] < target else (low, middle)
    return low


@kernel
def draw_labels(
    graph: Neighbours,
    components: Components,
    coupling: np.ndarray,
    field: np.ndarray,
    labels: np.ndarray,
    seed: int,
) -> None:
    """Fill (replicates, sites) labels, at one row of parameters: A and B first, then C."""
    rank, (replicates, n), q = _ranks(components), labels.shape, field.shape[1]
    for c in range(len(components.start) - 1):
        sites = components.order[components.start[c] : components.start[c + 1]]
        W, own = _gather(graph, sites, rank, coupling, field)
        pairs = _weights(W, own, 1)[0][0].ravel()
        bc, ca = _matrix(W, own, 1, True)[0], _matrix(W, own, 2, True)[0]
        for t in range(1, len(pairs)):
            pairs[t] += pairs[t - 1]
        third = np.empty(len(ca))
        for r in range(replicates):
            allow_interrupt(c * replicates + r, 20 * len(ca) + len(pairs) // replicates)
            a, b = divmod(_pick(pairs, uniform(seed, 2 * (r * n + c))), len(bc))
            top, running = -np.inf, 0.0
            for t in range(len(ca)):
                third[t] = bc[b, t] + ca[t, a]
                top = max(top, third[t])
            for t in range(len(ca)):
                running += math.exp(third[t] - top)
                third[t] = running
            state = a + ca.shape[1] * (
                b + len(bc) * _pick(third, uniform(seed, 2 * (r * n + c) + 1))
            )
            for i in sites:
                labels[r, i] = state % q
                state //= q
