"""How to draw a slice's sites in order, each with a view to those still to come.

Let log f be the sum of table_k(x_k), and of W_kj s_k s_j over j < k. Summing over the last site k
leaves a convex function of one number, t = the sum of W_kj s_j:

    psi(t) = logsumexp over labels of [table_k + t s]

A parabola in place of psi leaves a network of the same form with one site fewer, and so on back to
the first. A trial draws each site from the softmax inside its psi, and its weight is the product of
exp(psi(t) - parabola(t)). Whatever the parabolas, f is the plan's scale times a trial's weight
times its probability. Parabolas that follow psi closely keep the weights nearly constant, and
parabolas that lie above it keep them below 1.

People whose log f differ only by h.s, for a field h of their own, share the plans: see `people`.

Each slice has a lane, the last axis of every array, and all are planned at once in single
precision. Scores count from the slice's own mean, so that the sums stay small. What is large is
added to the scale in double precision.
"""

from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.elementary import larger
from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, kernel
from pymc_exchange.compiled.random import Word
from pymc_exchange.compiled.vectors import LANES, load, store, zeros
from pymc_exchange.families.fields.look_ahead.parabolas import GRID, above, smaller, through
from pymc_exchange.types import Array


class Network(NamedTuple):
    """One row of parameters, rewritten so that each site's scores have the middle 0."""

    J: Array  #: (sites, sites), symmetric
    table: Array  #: (sites, labels)
    scores: Array  #: (sites, labels), increasing
    counts: Array  #: the labels that each site has
    #: (people, sites): each one's field less the mean, which is in the table. There may be none.
    fields: Array


class Cut(NamedTuple):
    """Slice g is f times exp(-(u - centres[g])^2 / 2) / cover(u), for the sum score u = a.s.

    The cover is the sum of those factors, so the slices add up to f.
    """

    #: The order in which the sites are drawn. All else here, and in moments and plans, follows it.
    order: Array
    a: Array
    centres: Array  #: evenly spaced, and no more than there are lanes
    spacing: float
    least_cover: float  #: over the range of u


class Moments(NamedTuple):
    """Of each slice's scores. They say where its parabolas should fit."""

    mean: Array  #: (sites, lanes)
    covariance: Array  #: (sites, sites, lanes), within a person
    #: (2, sites, lanes): the mean field of the slice's people, and the variance of t between them.
    people: Array


class Plans(NamedTuple):
    """What the trials of each slice need."""

    W: Array  #: (sites, sites, lanes), below the diagonal
    table: Array  #: (sites, labels, lanes)
    scores: Array  #: (sites, labels, lanes), less `origin`
    origin: Array  #: (sites, lanes)
    parabolas: Array  #: (sites, 3, lanes): the value, slope and curvature at 0
    people: Array  #: as in `Moments`. Each slice is planned for a person with its mean field.
    log_scales: Array  #: (lanes,): the log of each slice's sum, less that of its mean weight
    fields: Array
    counts: Array
    cut: Cut


@kernel
def new_lanes(rows: int, columns: int) -> Array:
    """Return (rows, columns, lanes) zeros, in which no vector straddles a cache line."""
    size = rows * columns * LANES
    flat = np.zeros(size + 16, np.float32)
    first = -(flat.ctypes.data // 4) % 16
    return flat[first : first + size].reshape(rows, columns, LANES)


@helper
def _dot(a: Array, b: Array, count: int) -> Word:
    total = zeros(a)
    for at in range(0, count * LANES, LANES):
        total = total + load(a, at) * load(b, at)
    return total


@helper
def _set_out(network: Network, plans: Plans) -> None:
    """Write each slice as a network of its own, in scores that count from its origin."""
    (J, table, scores, _, _), (order, a, centres, _, least_cover) = network, plans.cut
    n, counts, zero = len(J), plans.counts, zeros(plans.W)
    for k in range(n):
        for j in range(k):
            store(plans.W[k], j * LANES, zero + (J[order[k], order[j]] - a[k] * a[j]))
    for g in range(len(centres)):
        allow_interrupt(g, n * n)
        offset = -centres[g]
        for k in range(n):
            offset += a[k] * plans.origin[k, g]
        log_scale = -offset * offset / 2 - np.log(least_cover)
        for k in range(n):
            origin, field, top = np.float64(plans.origin[k, g]), 0.0, -np.inf
            for j in range(n):
                field += J[order[k], order[j]] * plans.origin[j, g]
            h = np.float64(plans.people[0, k, g])
            slope, bend = field + h - offset * a[k], a[k] * a[k] / 2
            for c in range(counts[k]):
                s = scores[order[k], c] - origin
                top = max(top, table[order[k], c] + (slope - bend * s) * s)
            for c in range(counts[k]):
                s = scores[order[k], c] - origin
                entry = table[order[k], c] + (slope - bend * s) * s
                plans.table[k, c, g] = max(entry - top, -1e30)
            log_scale += top + (field / 2 + h) * origin
        plans.log_scales[g] = log_scale
    for k in range(n):
        for c in range(scores.shape[1]):
            store(
                plans.scores[k],
                c * LANES,
                (zero + scores[order[k], c]) - load(plans.origin, k * LANES),
            )


@helper
def _field_range(plans: Plans, ends: Array) -> None:
    """Write each site's lowest and highest field, counted from each slice's mean."""
    for k in range(len(plans.W)):
        allow_interrupt(k, len(plans.fields))
        site, mean = plans.cut.order[k], load(plans.people[0], k * LANES)
        low = high = plans.fields[0, site]
        for i in range(len(plans.fields)):
            low, high = min(low, plans.fields[i, site]), max(high, plans.fields[i, site])
        store(ends[0], k * LANES, (zeros(ends) + low) - mean)
        store(ends[1], k * LANES, (zeros(ends) + high) - mean)


@helper
def _shift_range(plans: Plans, k: int, ends: Array, parts: Array) -> tuple[Word, Word]:
    """Return limits on how far anyone's field shifts site k's t, once the later sites are planned.

    It fills row k of `parts`, which holds the part that each site's field has in that shift.
    """
    n, own, low = len(parts), parts[k], zeros(parts)
    store(own, k * LANES, low + 1.0)
    for j in range(k + 1, n):
        passed = load(plans.parabolas[j], 2 * LANES) * load(plans.W[j], k * LANES)
        for at in range(j * LANES, n * LANES, LANES):
            store(own, at, load(own, at) + passed * load(parts[j], at))
    high = low
    for at in range(k * LANES, n * LANES, LANES):
        first, last = load(own, at) * load(ends[0], at), load(own, at) * load(ends[1], at)
        low, high = low + smaller(first, last), high + larger(first, last)
    return low, high


@kernel
def look_back(network: Network, cut: Cut, moments: Moments, is_bound: bool) -> Plans:
    """Plan every slice, by summing out its sites from the last to the first."""
    (n, q), counts = network.table.shape, network.counts[cut.order]
    W, table, scores, parabolas = new_lanes(n, n), new_lanes(n, q), new_lanes(n, q), new_lanes(n, 3)
    origin, fields = moments.mean, network.fields
    people = moments.people if len(fields) else new_lanes(2, n)  # The moments may be borrowed.
    plans = Plans(W, table, scores, origin, parabolas, people, np.zeros(LANES), fields, counts, cut)
    _set_out(network, plans)
    shifted = n if is_bound and len(fields) else 0  # A bound must hold for everyone.
    ends, parts = new_lanes(2, shifted), new_lanes(shifted, shifted)
    if shifted:
        _field_range(plans, ends)
    # What the later sites leave on each site: the coefficients of s, and of s^2 / 2.
    left, grid, tops, zero = new_lanes(2, n), new_lanes(4, GRID), new_lanes(1, n), zeros(W)
    for k in range(n - 1, -1, -1):
        allow_interrupt(k, 4 * n * n)
        row, own, s = W[k], table[k, : counts[k]], scores[k, : counts[k]]
        linear, square, top = load(left[0], k * LANES), load(left[1], k * LANES), zero - 1e30
        for at in range(0, own.size, LANES):
            store(own, at, load(own, at) + (square * load(s, at) * 0.5 + linear) * load(s, at))
            top = larger(top, load(own, at))
        for at in range(0, own.size, LANES):
            store(own, at, load(own, at) - top)
        store(tops, k * LANES, top)

        low, high = _shift_range(plans, k, ends, parts) if shifted else (zero, zero)
        variance = load(people[1], k * LANES)
        for j in range(k):
            w, others = load(row, j * LANES), moments.covariance[j]
            first, last = w * load(scores[j], 0), w * load(scores[j], (counts[j] - 1) * LANES)
            low, high = low + smaller(first, last), high + larger(first, last)
            variance = variance + w * (_dot(others, row, j) * 2.0 + w * load(others, j * LANES))
        if is_bound:
            value, m, v = above(own, s, low, high, variance, grid)
        else:
            value, m, v = through(own, s, zero, variance)
        store(parabolas[k], 0, value)
        store(parabolas[k], LANES, m)
        store(parabolas[k], 2 * LANES, v)

        for j in range(k):
            w, earlier = load(row, j * LANES), W[j]
            store(left[0], j * LANES, load(left[0], j * LANES) + m * w)
            store(left[1], j * LANES, load(left[1], j * LANES) + v * w * w)
            for at in range(0, j * LANES, LANES):
                store(earlier, at, load(earlier, at) + v * w * load(row, at))
    for g in range(LANES):
        for k in range(n):
            plans.log_scales[g] += np.float64(tops[0, k, g]) + parabolas[k, 0, g]
        if g >= len(cut.centres):
            plans.log_scales[g] = -np.inf
        elif not abs(plans.log_scales[g]) < 1e20:  # It ran away, and must never look negligible.
            plans.log_scales[g] = np.inf
    return plans


@kernel
def look_forward(plans: Plans, is_gaussian: bool) -> Moments:
    """Return the moments of a trial's scores, as if each t were Normal.

    In the plan's own Gaussian, a score's mean and variance are its parabola's slope and curvature.
    """
    n, zero = len(plans.W), zeros(plans.W)
    mean, covariance = new_lanes(1, n)[0], new_lanes(n, n)
    for k in range(n):
        allow_interrupt(k, 4 * n * n)
        row, own, count = plans.W[k], covariance[k], plans.counts[k]
        for j in range(k):
            store(own, j * LANES, _dot(covariance[j], row, k))
        t, variance = _dot(row, mean, k), larger(_dot(own, row, k), zero)
        if is_gaussian:
            v = load(plans.parabolas[k], 2 * LANES)
            m = load(plans.parabolas[k], LANES) + v * t
        else:
            whole = variance + load(plans.people[1], k * LANES)
            _, m, v = through(plans.table[k, :count], plans.scores[k, :count], t, whole)
        low, high = load(plans.scores[k], 0), load(plans.scores[k], (count - 1) * LANES)
        m, spread = smaller(larger(m, low), high), v + v * v * variance
        if not is_gaussian:
            spread = smaller(spread, (high - m) * (m - low))
        for j in range(k):
            store(own, j * LANES, v * load(own, j * LANES))
            store(covariance[j], k * LANES, load(own, j * LANES))
        store(own, k * LANES, spread)
        store(mean, k * LANES, m)
    for at in range(0, n * LANES, LANES):
        store(mean, at, load(mean, at) + load(plans.origin, at))
    return Moments(mean, covariance, plans.people)


@kernel
def respond(plans: Plans, surprises: Array) -> Array:
    """Multiply each of (rows, sites, lanes) by L = (1 - diag(v) W)^-1, and return W times that too.

    L says how each score follows a surprise in an earlier one.
    """
    rows, n, _ = surprises.shape
    results = new_lanes(2 * rows, n)
    for k in range(n):
        allow_interrupt(k, rows * n)
        v = load(plans.parabolas[k], 2 * LANES)
        for r in range(rows):
            t = _dot(plans.W[k], results[r], k)
            store(results[r], k * LANES, load(surprises[r], k * LANES) + v * t)
            store(results[rows + r], k * LANES, t)
    return results.reshape(2, rows, n, LANES)
