"""The mean and covariance of the statistics, where each person has a field of their own.

People's mean weights differ, so weights are normalised within each person. With few trials each
that has a bias of one over their number, which adds up over the people where noise would cancel.
So a person's trials come in two independent halves, and the jackknife takes that bias out.
"""

import math

import numpy as np
import scipy.sparse

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import kernel
from pymc_exchange.compiled.random import new_seed
from pymc_exchange.compiled.vectors import LANES, load, store, where, zeros
from pymc_exchange.families.fields.look_ahead import moments, people, trials
from pymc_exchange.families.fields.look_ahead.moments import Mean, add, multiply
from pymc_exchange.families.fields.look_ahead.plans import Network, Plans, new_lanes
from pymc_exchange.families.fields.look_ahead.trials import BATCH
from pymc_exchange.types import Array, Generator

#: The fewest trials for a person, and the labels that are held at once.
LEAST_TRIALS, _CHUNK = 4, 2**19


def _parts(count: int, most: int) -> list[slice]:
    """Cut so many people into nearly equal parts, of at most about `most`."""
    step = math.ceil(count / math.ceil(count / max(most, 1)))
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def mean(rng: Generator, network: Network, plans: Plans, count: int) -> Mean:
    """Estimate the mean of T over the people, and each one's mean scores, from `count` trials."""
    (total, n), order = plans.fields.shape, plans.cut.order
    half, back = math.ceil(max(count / total, LEAST_TRIALS) / 2), np.argsort(order)
    scores = network.scores[order].astype(np.float32)
    found = [
        _sums(rng, people.only(plans, part), scores, half)
        for part in _parts(total, _CHUNK // (2 * half * n))
    ]
    products, labels, log_weight = (sum(own[k] for own in found) / total for k in range(3))
    means, weight = np.concatenate([own[3] for own in found]), math.exp(min(log_weight, 99.0))
    return Mean(products[back][:, back], labels[back], weight, 2 * half * total, means[:, back])


def _sums(
    rng: Generator, plans: Plans, scores: Array, half: int
) -> tuple[Array, Array, float, Array]:
    """Return sums over people of mean products, mean labels and log mean weights; and mean scores.

    Each half of a person's trials is spread evenly over their chances of the slices.
    """
    count, n = plans.fields.shape
    u = (rng.random((2, half, count)) + np.arange(half)[:, None]) * ((1 - 1e-15) / half)
    dealt = people.deal(u.reshape(-1, count), people.chances_of(plans))
    used, shares = dealt.runs[:, 0], np.zeros(LANES)
    shares[used] = dealt.runs[:, 2] / u.size
    kept = np.empty((2 * n + 1, u.size + LANES), np.float32)
    kept[:, u.size :] = 0.0
    _, lower, singles = moments.average(plans, shares, dealt, new_seed(rng), kept)
    for_products, for_labels = moments.control_variates(plans, shares, used, lower, singles)

    log_w = people.by_person(kept[-1, : u.size], dealt)
    w, log_means = _normalised(log_w.reshape(u.shape))
    kept[-1, : u.size] = w.ravel()[dealt.places]
    means = np.zeros((count, n))
    products, labels = _weighted(kept, scores, dealt.owners, 1 / (2 * half), means)
    labels = labels.sum(axis=-1, dtype=float)
    return products - count * for_products, labels - count * for_labels, log_means.sum(), means


def _normalised(log_w: Array) -> tuple[Array, Array]:
    """Return weights that sum to 1 in each of (2, trials, people), and each one's log mean weight.

    They give twice a person's weighted mean, less the mean of the two halves' own.
    """
    top = log_w.max(axis=(0, 1))
    w = np.exp(np.maximum(log_w - top, -40.0))
    halves = w.sum(axis=1, keepdims=True)
    whole = halves[0] + halves[1]
    return w * (2 / whole - 0.5 / halves), top + np.log(whole[0] / (2 * w.shape[1]))


@kernel
def _weighted(
    kept: Array, scores: Array, owners: Array, plain: float, means: Array
) -> tuple[Array, Array]:
    """Return the sums of w s s' and of w for each label. Add w s - `plain` L e to each owner's."""
    (n, q), weights = scores.shape, kept[len(kept) - 1]
    products, labels, product = np.zeros((n, n)), new_lanes(n, q), np.empty((n, n), np.float32)
    rows = new_lanes(2 * n + 1, BATCH // LANES).reshape(-1)
    s, ws, own, zero = rows[: n * BATCH], rows[n * BATCH :], rows[2 * n * BATCH :], zeros(rows)
    for first in range(0, len(owners), BATCH):
        allow_interrupt(first // BATCH, BATCH * n * (1 + n // 8))
        theirs = owners[first : first + BATCH]
        width = -(-len(theirs) // LANES) * LANES
        for k in range(n):
            for lane in range(0, width, LANES):
                label, w, score = load(kept[k], first + lane), load(weights, first + lane), zero
                for c in range(q):
                    is_own = (label > c - 0.5) ^ (label > c + 0.5)
                    score = where(is_own, zero + scores[k, c], score)
                    add(labels[k], c, where(is_own, w, zero))
                store(s, k * width + lane, score)
                store(ws, k * width + lane, w * score)
                store(own, lane, w * score - load(kept[n + k], first + lane) * plain)
            for i in range(np.uint64(len(theirs))):
                means[theirs[i], np.uint64(k)] += own[i]
        multiply(ws, s, width, product)
        for k in range(n):
            for j in range(n):
                products[k, j] += product[k, j]
    return products, labels


def covariance(
    rng: Generator,
    network: Network,
    plans: Plans,
    edges: tuple[Array, Array],
    changes: scipy.sparse.csc_array,
    count: int,
) -> Array:
    """Estimate the sum over people of a covariance within each, from about `count` trials.

    It is that of the changes in h.s, followed by T without each site's first label. `changes` has a
    row for each of them, and a column for each person's field at each site.
    """
    (total, n), q, d = plans.fields.shape, network.scores.shape[1], changes.shape[0]
    p, scores = len(edges[0]) + n * (q - 1), network.scores.astype(np.float32)
    each, gram = max(math.ceil(count / total) + 1, LEAST_TRIALS), np.zeros((d + p, d + p))
    for part in _parts(
        total, min(moments.CHUNK // (d + p), moments.MOST_WORK // (d + p) ** 2) // each
    ):
        own, size = people.only(plans, part), part.stop - part.start
        u = rng.random((each, size))
        labels, log_w = trials.simulate_each(own, people.chances_of(own), u, new_seed(rng))
        labels = labels.reshape(n, -1)
        s = np.take_along_axis(scores, labels, axis=1)

        entries = changes[:, part.start * n : part.stop * n].tocoo()
        moved, rows = np.unique(entries.row, return_inverse=True)
        places = rows * size + entries.col // n, entries.col
        spread = scipy.sparse.csr_array((entries.data, places), (len(moved) * size, size * n))
        rises = spread @ s.reshape(n, each, size).transpose(2, 0, 1).reshape(-1, each)
        rises = rises.reshape(-1, size, each).transpose(0, 2, 1)

        T = moments.statistics(s, labels, edges, q).reshape(p, each, size)
        T = np.concatenate([rises, T], dtype=np.float32)
        w = np.exp(np.maximum(np.nan_to_num(log_w - log_w.max(axis=0)), -8.0))
        w /= w.sum(axis=0)
        T -= np.einsum("pji,ji->pi", T, w)[:, None]
        T *= np.sqrt(w / (1 - (w * w).sum(axis=0)))
        flat, wanted = T.reshape(len(T), -1), np.append(moved, d + np.arange(p))
        gram[np.ix_(wanted, wanted)] += flat @ flat.T
    return gram
