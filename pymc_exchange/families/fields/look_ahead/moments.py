"""The mean and covariance of a network's statistics T, from weighted trials.

T is each edge's product of centred scores, and each site's indicators of its labels.

The mean has control variates. Within a slice let e_k be site k's score less its mean given the
earlier sites, v_k its parabola's curvature, mu the plan's means, L = (1 - diag(v) W)^-1 and
y = L^-1 (s - mu). Under the trials these have the mean 0, and follow T closely:

    for products:  L C L' + mu (L e)' + (L e) mu',  with C_kj = C_jk = e_k y_j for j < k,
                   and C_kk = e_k (2 y_k - e_k) - Var(s_k given the earlier sites)
    for label c:   1(x_k = c) - its chance given the earlier sites + p_kc (s_c - mu_k) (W L e)_k

Here p is the slice's mean of those chances. Their plain mean is taken from T's weighted mean.

A person's shifts b move mu by L (v b), so C gains e (v b)' and its transpose.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pymc_exchange.compiled.elementary import exp, larger
from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, inline, kernel
from pymc_exchange.compiled.random import bits, new_seed
from pymc_exchange.compiled.vectors import LANES, load, store, where, zeros
from pymc_exchange.families.fields.look_ahead import trials
from pymc_exchange.families.fields.look_ahead.parabolas import smaller
from pymc_exchange.families.fields.look_ahead.people import Dealt, undealt
from pymc_exchange.families.fields.look_ahead.plans import Network, Plans, new_lanes, respond
from pymc_exchange.families.fields.look_ahead.slices import chances
from pymc_exchange.families.fields.look_ahead.trials import BATCH, Batch
from pymc_exchange.types import Array, Generator

#: A slice gets no trials if its share of them would be less than this.
_NEGLIGIBLE = 0.01
#: No log weight counts for more than this. That matters only where the plans are poor, and there a
#: rough gradient is of more use than a wild one.
_HEAVIEST = 4.0
#: The entries of T that are held at once, and the multiplications between two looks for Ctrl-C.
CHUNK, MOST_WORK = 2**21, 2**33
_PLACES, _NOTHING = np.arange(BATCH, dtype=np.float32), np.empty((0, 0), np.float32)


class Mean(NamedTuple):
    products: Array  #: (sites, sites): of s s'
    labels: Array  #: (sites, labels): the chance of each
    weight: float  #: of the trials, which is near 1 if close plans are good
    trials: int  #: that were run
    scores: Array | None = None  #: (people, sites): each one's own mean, if they have fields


@helper
def add(totals: Array, column: int, values: Array) -> None:
    store(totals, column * LANES, load(totals, column * LANES) + values)


@helper
def _describe(plans: Plans, g: int, batch: Batch, count: int, singles: Array) -> None:
    """Add trials to `singles`, and overwrite their rows: e in keys, y in t, and w s in labels."""
    (n, q, _), zero, width = plans.table.shape, zeros(batch.scores), -(-count // LANES) * LANES
    for lane in range(0, width, LANES):
        log_w = smaller(larger(load(batch.log_w, lane), zero - 40.0), zero + _HEAVIEST)
        store(batch.log_w, lane, exp(log_w))
    for k in range(n):
        s, parabola, own = plans.scores[k, :, g], plans.parabolas[k, :, g], singles[k]
        for lane in range(0, width, LANES):
            at, w = k * width + lane, load(batch.log_w, lane)
            label, score = load(batch.labels, at), load(batch.scores, at)
            one = where(load(_PLACES, lane) > count - 0.5, zero, zero + 1.0)  # 0 in spare lanes
            unit = one / load(batch.totals, at * q + (plans.counts[k] - 1) * LANES)
            before = mean = square = zero
            for c in range(plans.counts[k]):
                total = load(batch.totals, at * q + c * LANES)
                p, before = (total - before) * unit, total
                mean, square = mean + p * s[c], square + p * (s[c] * s[c])
                is_own = where((label > c - 0.5) ^ (label > c + 0.5), one, zero)
                add(own, c, p)
                add(own, q + c, is_own)
                add(own, 2 * q + c, is_own * w)
            e, y = score * one - mean, score - (load(batch.t, at) * parabola[2] + parabola[1])
            add(own, 3 * q, e)
            add(own, 3 * q + 1, e * (y * 2.0 - e) - (square - mean * mean))
            store(batch.keys, at, e)
            store(batch.t, at, y)
            store(batch.scores, at, score + plans.origin[k, g])
            store(batch.labels, at, load(batch.scores, at) * w)


@helper
def _keep(rows: Array, width: int, kept: Array, first: int) -> None:
    for k in range(len(kept)):
        for lane in range(0, width, LANES):
            store(kept[k], first + lane, load(rows, k * width + lane))


@helper
def _follow(plans: Plans, g: int, batch: Batch, width: int) -> None:
    """Turn a described batch's e into L e, in its labels; and its shifts b into v b."""
    for k in range(len(plans.W)):
        v = plans.parabolas[k, 2, g]
        for lane in range(0, width, LANES):
            at, t = k * width + lane, trials.field(plans.W[k, :, g], k, batch.labels, width, lane)
            store(batch.labels, at, load(batch.keys, at) + t * v)
            store(batch.shifts, at, load(batch.shifts, at) * v)


@kernel
def average(
    plans: Plans, shares: Array, dealt: Dealt, seed: int, kept: Array
) -> tuple[Array, Array, Array]:
    """Run trials of each slice, and return three kinds of mean.

    The first is of w s s', over all slices. The others have a lane for each slice. One is the lower
    half of C, with half its diagonal. The last holds, for each site: each label's chance, its
    indicator, and w times that; and then e.

    The weights of people's trials have yet to be normalised, so for those it leaves out the first.
    It fills the rows of `kept` instead: with each site's labels, then its L e, then log weights.
    """
    n, q, _ = plans.table.shape
    products, lower, singles = np.zeros((n, n)), new_lanes(n, n), new_lanes(n, 3 * q + 1)
    batch, done, product = trials.new_batch(n, q, len(kept) > 0), 0, np.empty((n, n), np.float32)
    for run in dealt.runs:
        g, sums, unit = run[0], new_lanes(n, 3 * q + 2), 1 / run[2]
        for first in range(0, run[2], BATCH):
            allow_interrupt(done // LANES, BATCH * n * (4 + n // 4))
            count = min(BATCH, run[2] - first)
            width, owners = -(-count // LANES) * LANES, dealt.owners[done : done + count]
            trials.fill(batch.keys[: n * width], bits(seed, done))
            if len(owners):
                trials.shift(plans, g, batch, width, owners)
            trials.run_batch(plans, g, batch, width)
            if len(owners):
                _keep(batch.labels, width, kept[:n], done)
                for i in range(count):
                    kept[2 * n, done + i] = batch.log_w[i] + dealt.excess[0][owners[i], g]
            _describe(plans, g, batch, count, sums)
            if len(owners):
                _follow(plans, g, batch, width)
                _keep(batch.labels, width, kept[n : 2 * n], done)
                multiply(batch.keys, batch.shifts, width, product)
                for k in range(n):
                    for j in range(n):
                        lower[k, j, g] += product[k, j] * unit
            else:
                multiply(batch.labels, batch.scores, width, product)
                for k in range(n):
                    for j in range(n):
                        products[k, j] += product[k, j] * (unit * shares[g])
            multiply(batch.keys, batch.t, width, product)
            for k in range(n):
                for j in range(k):
                    lower[k, j, g] += product[k, j] * unit
            done += count
        for k in range(n):
            for column in range(3 * q + 1):
                singles[k, column, g] = _total(sums[k, column]) * unit
            lower[k, k, g] += _total(sums[k, 3 * q + 1]) * unit / 2
    return products, lower, singles


@inline
def multiply(left: Array, right: Array, width: int, product: Array) -> None:
    n = len(product)
    np.dot(left[: n * width].reshape(n, width), right[: n * width].reshape(n, width).T, product)


@helper
def _total(lanes: Array) -> float:
    a = b = c = d = np.float32(0)
    for at in range(0, LANES, 4):
        a, b, c, d = a + lanes[at], b + lanes[at + 1], c + lanes[at + 2], d + lanes[at + 3]
    return np.float64(a + b + c + d)


def mean(rng: Generator, plans: Plans, count: int) -> Mean:
    """Estimate the mean of T from about `count` trials, of which each slice gets its share."""
    q, shares = plans.table.shape[1], chances(plans)
    wanted = shares * max(count, BATCH)
    sizes = np.where(wanted > _NEGLIGIBLE, LANES * np.ceil(wanted / LANES), 0).astype(int)
    used = np.flatnonzero(sizes)
    dealt = undealt(np.column_stack([used, used, sizes[used]]))
    products, lower, singles = average(plans, shares, dealt, new_seed(rng), _NOTHING)
    for_products, for_labels = control_variates(plans, shares, used, lower, singles)
    labels = singles[:, 2 * q : 3 * q, used] @ shares[used]
    weight, back = float(labels[0].sum()), np.argsort(plans.cut.order)
    products, labels = products / weight - for_products, labels / weight - for_labels
    return Mean(products[back][:, back], labels[back], weight, int(sizes.sum()))


def control_variates(
    plans: Plans, shares: Array, used: Array, lower: Array, singles: Array
) -> tuple[Array, Array]:
    """Return their mean for the products and for the labels, from the means in the used slices."""
    q = plans.table.shape[1]
    p, seen = singles[:, :q], singles[:, q : 2 * q]
    rows = np.concatenate([lower, singles[None, :, 3 * q], plans.parabolas[None, :, 1]])
    moved, fields = respond(plans, rows)
    Le, WLe, mu = moved[-2], fields[-2], plans.origin + moved[-1]
    half = respond(plans, moved[:-2].transpose(1, 0, 2).copy())[0] + mu[:, None] * Le
    centred = plans.scores - (p * plans.scores).sum(axis=1, keepdims=True)
    for_labels = seen - p + p * centred * WLe[:, None]

    # A slice without trials may have run away, and its lane may hold anything.
    half, for_labels = (x[..., used] @ shares[used] for x in (half, for_labels))
    return half + half.T, for_labels


def statistics(s: Array, labels: Array, edges: tuple[Array, Array], q: int) -> Array:
    """Return T, without each site's first label, for (sites, trials) scores and labels."""
    kinds = (labels[:, None] == np.arange(1, q)[:, None]).reshape(-1, labels.shape[1])
    return np.concatenate([s[edges[0]] * s[edges[1]], kinds], dtype=np.float32)


def covariance(
    rng: Generator, network: Network, plans: Plans, edges: tuple[Array, Array], count: int
) -> Array:
    """Estimate the covariance of T, without each site's first label, from `count` trials."""
    (i, j), (n, q) = edges, network.scores.shape
    p, scores = len(i) + n * (q - 1), network.scores.astype(np.float32)
    labels, log_w = trials.simulate(plans, rng.multinomial(count, chances(plans)), new_seed(rng))
    log_w = np.nan_to_num(log_w, nan=-np.inf)
    w = np.exp(np.clip(log_w - np.quantile(log_w, 0.97), -30, _HEAVIEST / 2))
    w /= w.sum()

    # Single precision needs T to be centred first.
    s = np.take_along_axis(scores, labels, axis=1)
    shares = np.stack([(labels == c) @ w for c in range(1, q)], axis=1)
    origin = np.append(((s * w) @ s.T)[i, j], shares).astype(np.float32)
    gram, step = np.zeros((p, p), np.float32, order="F"), min(CHUNK // p, MOST_WORK // p**2)
    for part in np.array_split(np.arange(count), math.ceil(count / max(step, BATCH))):
        T = statistics(s[:, part], labels[:, part], edges, q)
        T -= origin[:, None]
        T *= np.sqrt(w[part])
        gram = scipy.linalg.blas.ssyrk(1.0, T.T, 1.0, gram, trans=1, overwrite_c=True)
    return gram + np.triu(gram, 1).T.astype(float)
