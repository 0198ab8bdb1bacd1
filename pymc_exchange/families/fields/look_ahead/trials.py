"""Vectorised trials of a `Plan`. A key is the uniforms, one for each site, that fix a trial.

Trials run in batches, in flat arrays with a row of `BATCH` entries for each site.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.elementary import exp, larger, log
from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, inline, kernel
from pymc_exchange.compiled.random import Word, bits, uniform
from pymc_exchange.compiled.vectors import (
    LANES,
    load,
    new_streams,
    next_shorts,
    store,
    to_floats,
    where,
    zeros,
)
from pymc_exchange.families.fields.look_ahead.plans import FLOOR, Plan
from pymc_exchange.types import Array

#: A site waits for the one before it, so several vectors take turns.
BATCH = 3 * LANES


class Batch(NamedTuple):
    keys: Array
    scores: Array
    labels: Array
    log_w: Array  #: one row
    totals: Array  #: a vector for each label, as `_softmax` leaves them


@kernel
def _new_batch(plan: Plan) -> Batch:
    n, q = plan.table.shape
    rows = np.zeros((3 * n + 1) * BATCH + (q + 1) * LANES, np.float32)
    rows = rows[-(rows.ctypes.data // 4) % 16 :]  # so that no vector straddles a cache line
    a, b, c = n * BATCH, 2 * n * BATCH, 3 * n * BATCH
    return Batch(rows[:a], rows[a:b], rows[b:c], rows[c : c + BATCH], rows[c + BATCH :])


@helper
def _fill(keys: Array, seed: Word) -> None:
    streams = new_streams(seed)
    for at in range(0, len(keys), LANES):
        high, streams = next_shorts(streams)
        low, streams = next_shorts(streams)
        store(keys, at, (to_floats(low) * 2.0**-16 + to_floats(high) + 32768.5) * 2.0**-16)


@inline
def _softmax(plan: Plan, k: int, seen: int, batch: Batch, lane: int) -> tuple[Word, Word, Word]:
    """Leave the running totals of site k's odds in the batch, given the first `seen` scores.

    Return t, the log of the factor that was taken out of the odds, and their total.
    """
    W, table, s, zero = plan.W[k], plan.table[k], plan.scores[k], zeros(batch.scores)
    t, other = zero + plan.shift[k], zero
    for pair in range(np.uint64(seen >> 1)):
        j = pair + pair
        t = t + load(batch.scores, np.int64(j) * BATCH + lane) * W[j]
        other = other + load(batch.scores, np.int64(j) * BATCH + BATCH + lane) * W[j + np.uint64(1)]
    if seen & 1:
        t = t + load(batch.scores, (seen - 1) * BATCH + lane) * W[np.uint64(seen - 1)]
    t, total, count = t + other, zero, np.uint64(plan.counts[k])
    top = t * s[0] + table[0]
    for a in range(np.uint64(1), count):
        top = larger(top, t * s[a] + table[a])
    for a in range(count):
        total = total + exp(larger(t * s[a] + table[a] - top, zero + FLOOR))
        store(batch.totals, np.int64(a) * LANES, total)
    return t, top, total


@helper
def _run(plan: Plan, batch: Batch) -> None:
    """Turn the keys into scores, labels and log weights."""
    zero = zeros(batch.scores)
    for lane in range(0, BATCH, LANES):
        store(batch.log_w, lane, zero)
    for k in range(len(plan.W)):
        table, s, parabola = plan.table[k], plan.scores[k], plan.parabolas[k]
        for lane in range(0, BATCH, LANES):
            t, top, total = _softmax(plan, k, k, batch, lane)
            target = load(batch.keys, k * BATCH + lane) * total
            label, score, own = zero, zero + s[0], zero + table[0]
            for a in range(np.uint64(1), np.uint64(plan.counts[k])):
                is_past = target > load(batch.totals, (np.int64(a) - 1) * LANES)
                label = where(is_past, label + 1.0, label)
                score, own = (
                    where(is_past, zero + s[a], score),
                    where(is_past, zero + table[a], own),
                )
            store(batch.scores, k * BATCH + lane, score)
            store(batch.labels, k * BATCH + lane, label)
            excess = larger(top + FLOOR - (t * score + own), zero)
            gap = top + log(total) - ((t * parabola[2] + parabola[1]) * t + parabola[0])
            store(batch.log_w, lane, load(batch.log_w, lane) + (gap - excess))


@helper
def _invert(plan: Plan, batch: Batch) -> None:
    """Narrow uniform keys to those that give the batch's labels."""
    zero = zeros(batch.scores)
    for k in range(len(plan.W)):
        for lane in range(0, BATCH, LANES):
            total, at = _softmax(plan, k, k, batch, lane)[2], k * BATCH + lane
            low, high, score = zero, load(batch.totals, 0), zero + plan.scores[k, 0]
            for a in range(1, plan.counts[k]):
                is_past = load(batch.labels, at) > a - 0.5
                low, high = (
                    where(is_past, high, low),
                    where(is_past, load(batch.totals, a * LANES), high),
                )
                score = where(is_past, zero + plan.scores[k, a], score)
            store(batch.scores, at, score)
            store(batch.keys, at, (low + (high - low) * load(batch.keys, at)) / total)


@kernel
def accept(bound: Plan, labels: Array, seed: int, most: int) -> tuple[int, int]:
    """Fill (replicates, sites) labels with exact draws, and return their number and the trials'.

    It stops after `most` trials, or as soon as the count so far shows that they will not do.
    """
    batch, found, made, n = _new_batch(bound), 0, 0, len(bound.W)
    while found < len(labels) and made < most and made * len(labels) < 2 * (found + 12) * most:
        allow_interrupt(made // BATCH, BATCH * n * (2 + n // 16))
        _fill(batch.keys, bits(seed, made))
        _run(bound, batch)
        key = bits(seed, made + 1)
        for lane in range(min(BATCH, most - made)):
            if found < len(labels) and uniform(key, lane) < math.exp(np.float64(batch.log_w[lane])):
                for k in range(n):
                    labels[found, k] = batch.labels[k * BATCH + lane]
                found += 1
        made += BATCH
    return found, made


@kernel
def log_weights(plan: Plan, other: Plan, draws: Array, seed: int, log_w: Array) -> None:
    """Fill (plans, trials) log weights, of one plan or both, with the same keys for each.

    The first trials have keys that give `draws` under `plan`, and the rest are fresh.
    """
    batch, (plans, trials), n = _new_batch(plan), log_w.shape, len(plan.W)
    start = 0
    while start < trials:
        allow_interrupt(start // BATCH, BATCH * n * (4 + n // 8))
        _fill(batch.keys, bits(seed, start))
        stop = min(start + BATCH, len(draws) if start < len(draws) else trials)
        if start < len(draws):
            for lane in range(stop - start):
                for k in range(n):
                    batch.labels[k * BATCH + lane] = draws[start + lane, k]
            _invert(plan, batch)
        for end in range(plans):
            _run(other if end else plan, batch)
            for lane in range(np.uint64(stop - start)):
                log_w[end, np.uint64(start) + lane] = batch.log_w[lane]
        start = stop


@kernel
def waste(plan: Plan, draws: Array, fresh: int) -> float:
    """Estimate the weights' mean square over their squared mean, from trials and exact draws."""
    log_w = np.empty((1, len(draws) + fresh), np.float32)
    log_weights(plan, plan, draws, 1, log_w)
    top, exact, first, second = log_w.max(), 0.0, 0.0, 0.0
    for k in range(len(draws) + fresh):
        w = math.exp(np.float64(log_w[0, k] - top))
        if k < len(draws):
            exact += w / len(draws)
        else:
            first, second = first + w / fresh, second + w * w / fresh
    return max(exact / first, second / first**2) if first**2 > 0 else np.inf


@helper
def _describe(model: Plan, batch: Batch, flat: Array, first: int, width: int) -> None:
    (n, q), zero = model.table.shape, zeros(batch.scores)
    for k in range(n):
        for lane in range(0, BATCH, LANES):
            total, at, column = (
                _softmax(model, k, n, batch, lane)[2],
                k * BATCH + lane,
                first + lane,
            )
            label, score, unit = (
                load(batch.labels, at),
                load(batch.scores, at),
                (zero + 1.0) / total,
            )
            mean = zero + model.scores[k, 0]
            for a in range(1, model.counts[k]):
                p = (load(batch.totals, a * LANES) - load(batch.totals, (a - 1) * LANES)) * unit
                mean = mean + p * (model.scores[k, a] - model.scores[k, 0])
                is_own = (label > a - 0.5) ^ (label > a + 0.5)
                row = 2 * n + k * (q - 1) + a - 1
                store(flat, row * width + column, p)
                store(
                    flat, (row + n * (q - 1)) * width + column, where(is_own, zero + 1.0, zero) - p
                )
            store(flat, k * width + column, score)
            store(flat, (n + k) * width + column, score - mean)


@kernel
def describe(plan: Plan, model: Plan, seed: int, rows: Array, log_w: Array) -> None:
    """Fill a column of `rows` for each of some batches of trials.

    They hold each site's score; its excess over its mean given the other sites under `model`; the
    chance of each label but the first, given the same; and that label's indicator, less its chance.
    """
    batch, flat = _new_batch(plan), rows.ravel()
    for first in range(0, len(log_w), BATCH):
        _fill(batch.keys, bits(seed, first))
        _run(plan, batch)
        _describe(model, batch, flat, first, len(log_w))
        for lane in range(BATCH):
            log_w[first + lane] = batch.log_w[lane]
