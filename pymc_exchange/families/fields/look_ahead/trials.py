"""Vectorised trials of `Plans`. A slice, and a uniform key for each site, fix a trial.

The trials of one slice run in batches, in flat arrays with a row of `width` entries for each site.
"""

from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.elementary import exp, larger, log
from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, inline, kernel
from pymc_exchange.compiled.random import Word, bits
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
from pymc_exchange.families.fields.look_ahead.parabolas import FLOOR
from pymc_exchange.families.fields.look_ahead.people import (
    Chances,
    Dealt,
    by_person,
    deal,
    undealt,
)
from pymc_exchange.families.fields.look_ahead.plans import Cut, Network, Plans, new_lanes
from pymc_exchange.types import Array

#: The widest batch. A site waits for the one before it, so several vectors take turns.
BATCH = 7 * LANES
#: The centres on each side of the nearest that count toward the cover. The next adds under 1e-11.
_NEAR = 4
#: Adding this to a single, and taking it off again, rounds it to a whole number.
_ROUNDER = 1.5 * 2**23
_NONE = np.empty((0, 0), np.int8)


class Batch(NamedTuple):
    keys: Array
    t: Array
    scores: Array
    labels: Array
    totals: Array  #: for each site and vector of trials, the running totals of its labels' odds
    log_w: Array  #: one row
    shifts: Array  #: of t, by each trial's person's field. It is empty without fields.


@kernel
def new_batch(n: int, q: int, has_fields: bool) -> Batch:
    rows, totals = new_lanes(4, n * BATCH // LANES).reshape(4, -1), new_lanes(n * q, BATCH // LANES)
    log_w, shifts = np.zeros(BATCH, np.float32), new_lanes(n * has_fields, BATCH // LANES)
    return Batch(rows[0], rows[1], rows[2], rows[3], totals.ravel(), log_w, shifts.ravel())


@helper
def fill(keys: Array, seed: Word) -> None:
    """Fill an array with uniforms."""
    streams = new_streams(seed)
    for at in range(0, len(keys), LANES):
        high, streams = next_shorts(streams)
        low, streams = next_shorts(streams)
        store(keys, at, (to_floats(low) * 2.0**-16 + to_floats(high) + 32768.5) * 2.0**-16)


@inline
def field(W: Array, seen: int, scores: Array, width: int, lane: int) -> Word:
    """Return t for one vector of trials, from the first `seen` scores."""
    t = other = zeros(scores)
    for pair in range(np.uint64(seen >> 1)):
        j = pair + pair
        t = t + load(scores, np.int64(j) * width + lane) * W[j]
        other = other + load(scores, np.int64(j) * width + width + lane) * W[j + np.uint64(1)]
    if seen & 1:
        t = t + load(scores, (seen - 1) * width + lane) * W[np.uint64(seen - 1)]
    return t + other


@helper
def shift(plans: Plans, g: int, batch: Batch, width: int, owners: Array) -> None:
    """Fill in the shifts of some people's trials, as `people` defines them. It overwrites t."""
    n = len(plans.W)
    for k in range(n - 1, -1, -1):
        own, h = batch.shifts[k * width :], plans.fields[:, plans.cut.order[k]]
        for i in range(np.uint64(len(owners))):
            own[i] = h[owners[i]]
        for i in range(len(owners), width):
            own[i] = 0.0
        W, later = plans.W[k + 1 :, k, g], batch.t[(k + 1) * width :]
        for lane in range(0, width, LANES):
            b = field(W, n - k - 1, later, width, lane) + (load(own, lane) - plans.people[0, k, g])
            store(own, lane, b)
            store(batch.t, k * width + lane, b * plans.parabolas[k, 2, g])


@inline
def _shifted(batch: Batch, t: Word, at: int) -> Word:
    return t + load(batch.shifts, at) if len(batch.shifts) else t


@inline
def _softmax(table: Array, s: Array, t: Word, totals: Array, first: int) -> tuple[Word, Word]:
    """Write the running totals of the odds. Return the log of their unit, and their total."""
    top, total = t * s[0] + table[0], zeros(totals)
    for c in range(np.uint64(1), np.uint64(len(s))):
        top = larger(top, t * s[c] + table[c])
    for c in range(np.uint64(len(s))):
        total = total + exp(larger(t * s[c] + table[c] - top, zeros(totals) + FLOOR))
        store(totals, first + np.int64(c) * LANES, total)
    return top, total


@inline
def _pick(table: Array, s: Array, target: Word, totals: Array, first: int) -> tuple[Word, ...]:
    """Return the label at which the running totals pass a target, its score and its table entry."""
    zero = zeros(totals)
    label, score, own = zero, zero + s[0], zero + table[0]
    for c in range(np.uint64(1), np.uint64(len(s))):
        is_past = target > load(totals, first + (np.int64(c) - 1) * LANES)
        label = where(is_past, label + 1.0, label)
        score, own = where(is_past, zero + s[c], score), where(is_past, zero + table[c], own)
    return label, score, own


@helper
def _log_cover(cut: Cut, u: Word, zero: Word) -> Word:
    """Return the log of the cover over its least value, for u counted from the first centre."""
    nearest, cover = (u * (1 / cut.spacing) + _ROUNDER) - _ROUNDER, zero
    for step in range(-_NEAR, _NEAR + 1):
        g = nearest + step
        gap = u - g * cut.spacing
        term = exp(larger(gap * gap * -0.5, zero - 60.0))
        cover = cover + where((g > -0.5) ^ (g > len(cut.centres) - 0.5), term, zero)
    return log(larger(cover * (1 / cut.least_cover), zero + 1.0))


@helper
def run_batch(plans: Plans, g: int, batch: Batch, width: int) -> None:
    """Turn keys of slice g into scores, labels and log weights."""
    (n, q, _), zero, cut = plans.table.shape, zeros(batch.scores), plans.cut
    for lane in range(0, width, LANES):
        store(batch.log_w, lane, zero)
    for k in range(n):
        table, s = plans.table[k, : plans.counts[k], g], plans.scores[k, : plans.counts[k], g]
        W, parabola = plans.W[k, :, g], plans.parabolas[k, :, g]
        for lane in range(0, width, LANES):
            at = k * width + lane
            t = _shifted(batch, field(W, k, batch.scores, width, lane), at)
            top, total = _softmax(table, s, t, batch.totals, at * q)
            label, score, own = _pick(table, s, load(batch.keys, at) * total, batch.totals, at * q)
            store(batch.t, at, t)
            store(batch.scores, at, score)
            store(batch.labels, at, label)
            excess = larger(top + FLOOR - (t * score + own), zero)
            gap = top + log(total) - ((t * (parabola[2] / 2) + parabola[1]) * t + parabola[0])
            store(batch.log_w, lane, load(batch.log_w, lane) + (gap - excess))
    offset = -cut.centres[0]
    for k in range(n):
        offset += cut.a[k] * plans.origin[k, g]
    for lane in range(0, width, LANES):
        u = field(cut.a, n, batch.scores, width, lane) + offset
        store(batch.log_w, lane, load(batch.log_w, lane) - _log_cover(cut, u, zero))


@helper
def _invert(plans: Plans, g: int, batch: Batch, width: int) -> None:
    """Narrow uniform keys to those that give the batch's labels."""
    zero = zeros(batch.scores)
    for k in range(len(plans.W)):
        table, s = plans.table[k, : plans.counts[k], g], plans.scores[k, : plans.counts[k], g]
        for lane in range(0, width, LANES):
            at = k * width + lane
            t = _shifted(batch, field(plans.W[k, :, g], k, batch.scores, width, lane), at)
            total = _softmax(table, s, t, batch.totals, 0)[1]
            low, high, score = zero, load(batch.totals, 0), zero + s[0]
            for c in range(1, len(s)):
                is_past = load(batch.labels, at) > c - 0.5
                low = where(is_past, high, low)
                high = where(is_past, load(batch.totals, c * LANES), high)
                score = where(is_past, zero + s[c], score)
            store(batch.scores, at, score)
            store(batch.keys, at, (low + (high - low) * load(batch.keys, at)) / total)


@kernel
def _run(
    ends: tuple[Plans, Plans], dealt: Dealt, seed: int, given: Array, labels: Array, log_w: Array
) -> None:
    """Fill `log_w` for one end or both, and `labels` if it has rows. See `weigh`."""
    n, q, _ = ends[0].table.shape
    batch, done, order = new_batch(n, q, len(dealt.owners) > 0), 0, ends[0].cut.order
    for run in dealt.runs:
        for first in range(0, run[2], BATCH):
            allow_interrupt(done // LANES, BATCH * n * (4 + n // 8))
            count = min(BATCH, run[2] - first)
            width, owners = -(-count // LANES) * LANES, dealt.owners[done : done + count]
            fill(batch.keys[: n * width], bits(seed, done))
            for end in range(len(log_w)):
                if len(owners):
                    shift(ends[end], run[end], batch, width, owners)
                if len(given) and end == 0:
                    for k in range(n):
                        for i in range(count):
                            batch.labels[k * width + i] = given[order[k], done + i]
                    _invert(ends[0], run[0], batch, width)
                run_batch(ends[end], run[end], batch, width)
                for i in range(count):
                    log_w[end, done + i] = batch.log_w[i]
                for i in range(len(owners)):
                    log_w[end, done + i] += dealt.excess[end][owners[i], run[end]]
            for k in range(len(labels)):
                found, wanted = batch.labels[k * width :], labels[order[k], done:]
                for i in range(np.uint64(count)):
                    wanted[i] = np.int8(np.int32(found[i]))
            done += count


def simulate(plans: Plans, sizes: Array, seed: int) -> tuple[Array, Array]:
    """Run ``sizes[g]`` trials of each slice in turn. Return (sites, trials) labels, log weights."""
    count, slices = int(sizes.sum()), np.arange(len(sizes))
    labels, log_w = np.empty((len(plans.W), count), np.int8), np.empty((1, count), np.float32)
    dealt = undealt(np.column_stack([slices, slices, sizes]))
    _run((plans, plans), dealt, seed, _NONE, labels, log_w)
    return labels, log_w[0]


def simulate_each(
    plans: Plans, chances: Chances, u: Array, seed: int, with_labels: bool = True
) -> tuple[Array, Array]:
    """Run a trial for each of (trials, people) uniforms, which pick the slices.

    Return labels in that shape for each site, unless none are wanted, and log weights.
    """
    dealt, log_w = deal(u, chances), np.empty((1, u.size), np.float32)
    labels = np.empty((len(plans.W) * with_labels, u.size), np.int8)
    _run((plans, plans), dealt, seed, _NONE, labels, log_w)
    return by_person(labels, dealt) if with_labels else labels, by_person(log_w[0], dealt)


def weigh(start: Plans, end: Plans, dealt: Dealt, seed: int, labels: Array = _NONE) -> Array:
    """Return the (2, trials) log weights that the same uniforms have under two sets of plans.

    With (sites, trials) labels, the uniforms are drawn from those that give them at the start.
    """
    log_w = np.empty((2, int(dealt.runs[:, 2].sum())), np.float32)
    _run((start, end), dealt, seed, np.ascontiguousarray(labels), _NONE, log_w)
    return log_w


@kernel
def gibbs_pilot(network: Network, sweeps: int) -> Array:
    """Return the (sites, chains) scores of a batch of Gibbs chains, with fixed random numbers.

    They start spread out between all the lowest scores and all the highest, to find any modes.
    """
    (J, tables, scores, counts, _), (n, q) = network, network.table.shape
    batch = new_batch(n, q, np.bool_(False))
    fill(batch.keys, bits(0, sweeps))
    for k in range(n):
        for i in range(BATCH):
            is_high = batch.keys[k * BATCH + i] * BATCH < i
            batch.scores[k * BATCH + i] = scores[k, counts[k] - 1 if is_high else 0]
    for sweep in range(sweeps):
        fill(batch.keys, bits(0, sweep))
        for k in range(n):
            table, s = tables[k, : counts[k]], scores[k, : counts[k]]
            for lane in range(0, BATCH, LANES):
                at, t = k * BATCH + lane, field(J[k], n, batch.scores, BATCH, lane)
                target = load(batch.keys, at) * _softmax(table, s, t, batch.totals, 0)[1]
                store(batch.scores, at, _pick(table, s, target, batch.totals, 0)[1])
    return batch.scores.reshape(n, BATCH)
