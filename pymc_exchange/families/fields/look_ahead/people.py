"""Each person's chances of the slices, where people share plans and differ by a field.

A field h adds h.s to log f. At the last site it shifts t by b = h, which changes the parabola by

    m b + v b^2 / 2 + v b t

for the slope m and the curvature v. The last term is a field on the earlier sites, so each site's
shift is b_k = h_k + the sum over later j of v_j W_jk b_j. The rest joins the slice's log scale. So
the same W and parabolas serve everyone, and each person has their own chances of the slices.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.elementary import exp
from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, kernel
from pymc_exchange.compiled.vectors import LANES, load, store, zeros
from pymc_exchange.families.fields.look_ahead.plans import Plans, new_lanes, respond
from pymc_exchange.types import Array

#: No slice is tried less often than e to this power times a person's likeliest, and its weights
#: make up for that. So double precision can resolve every slice's share of the uniforms.
_FLOOR = -20.0
#: About so many people stand for all, where plans are only being fitted or judged.
_SAMPLE = 128


class Chances(NamedTuple):
    log_totals: Array  #: (people,): of the slices' scales. It is inf where a plan has run away.
    boundaries: Array  #: (people, lanes + 1): the points between which a uniform picks each slice
    excess: Array  #: (people, lanes): what the floor adds to a trial's log weight


class Dealt(NamedTuple):
    """Trials in the order of their slices. Without any owners, there are no fields."""

    runs: Array  #: rows of a slice at the start, one at the end, and a number of trials
    places: Array  #: of each trial among the flat uniforms
    owners: Array  #: each trial's person
    excess: tuple[Array, Array]  #: at the start, and at the end


def undealt(runs: Array) -> Dealt:
    """Return trials that belong to nobody in particular."""
    return Dealt(runs, _NOBODY, _NOBODY, (_NO_EXCESS, _NO_EXCESS))


_NOBODY, _NO_EXCESS = np.empty(0, np.uint32), np.empty((0, LANES), np.float32)


def only(plans: Plans, people: Array | slice) -> Plans:
    """Return the plans for some of their people."""
    return plans._replace(fields=np.ascontiguousarray(plans.fields[people]))


def sample_of(plans: Plans, count: int = _SAMPLE) -> Plans:
    """Return the plans for up to so many of their people, evenly spaced."""
    return only(plans, slice(None, None, math.ceil(len(plans.fields) / count)))


@helper
def _shift(plans: Plans, field: Array, shifts: Array, passed: Array, rise: Array) -> None:
    """Write one person's shifts, and the rise in each slice's log scale."""
    n, total = len(plans.W), zeros(rise)
    for k in range(n - 1, -1, -1):
        h = (zeros(rise) + field[plans.cut.order[k]]) - load(plans.people[0], k * LANES)
        b = h
        for j in range(k + 1, n):
            b = b + load(plans.W, (j * n + k) * LANES) * load(passed, j * LANES)
        m, v = load(plans.parabolas[k], LANES), load(plans.parabolas[k], 2 * LANES)
        store(shifts, k * LANES, b)
        store(passed, k * LANES, v * b)
        total = total + ((v * b * 0.5 + m) * b + h * load(plans.origin, k * LANES))
    store(rise, 0, total)


@kernel
def _chances(plans: Plans, shifts: Array) -> tuple[Array, Array, Array]:
    """Return the parts of `Chances`, and fill in (people or 1, sites, lanes) shifts."""
    people, n, count = len(plans.fields), len(plans.W), len(plans.cut.centres)
    log_totals, boundaries = np.empty(people), np.ones((people, LANES + 1))
    excess, passed = np.zeros((people, LANES), np.float32), new_lanes(1, n)[0]
    odds, log_scales = np.zeros(LANES, np.float32), np.empty(count)
    for i in range(people):
        allow_interrupt(i, 4 * n * n)
        _shift(plans, plans.fields[i], shifts[min(i, len(shifts) - 1)], passed, odds)
        top, size, total = -np.inf, 0.0, 0.0
        for g in range(count):
            log_scales[g] = plans.log_scales[g] + odds[g]
            top, size = max(top, log_scales[g]), size + abs(log_scales[g])
        odds[:] = 0.0
        if size < 1e20:
            for g in range(count):
                odds[g] = max(log_scales[g] - top, _FLOOR)
                excess[i, g] = min(log_scales[g] - top - _FLOOR, 0.0)
        else:
            top = np.inf
        store(odds, 0, exp(load(odds, 0)))
        for g in range(count):
            boundaries[i, g], total = total, total + odds[g]
        for g in range(count):
            boundaries[i, g] /= total
        log_totals[i] = top + math.log(total)
    return log_totals, boundaries, excess


def chances_of(plans: Plans) -> Chances:
    return Chances(*_chances(plans, new_lanes(1, len(plans.W))))


def moments_of(plans: Plans) -> Array:
    """Return the mean field of each slice's people, and the variance of their mean t's."""
    shifts = new_lanes(len(plans.fields), len(plans.W))
    _, boundaries, _ = _chances(plans, shifts)
    weights = np.diff(boundaries) + 1e-30
    weights = (weights / weights.sum(axis=0)).astype(np.float32)
    with np.errstate(all="ignore"):  # A slice may have run away.
        t = shifts + respond(plans, shifts * plans.parabolas[:, 2])[1]
        t -= np.einsum("ikg,ig->kg", t, weights)
        variance = np.einsum("ikg,ig->kg", t * t, weights)
    mean = plans.fields[:, plans.cut.order].T @ weights
    return np.stack([mean, np.where(variance < 1e4, variance, plans.people[1])])


@helper
def _pick(boundaries: Array, i: int, u: float) -> np.uint64:
    g = np.uint64(0)
    for step in (16, 8, 4, 2, 1):  # There are 32 lanes.
        g += np.uint64(step * (u >= boundaries[np.uint64(i), g + np.uint64(step)]))
    return g


@kernel
def _sort(start: Array, end: Array, u: Array) -> tuple[Array, Array, Array]:
    """Sort trials by their pair of slices. Return each pair's count, their places and owners."""
    each, people = u.shape
    pairs, sizes = np.empty((people, each), np.uint16), np.zeros(LANES * LANES, np.int64)
    for i in range(people):
        allow_interrupt(i, 20 * each)
        for j in range(each):
            g = _pick(start, i, u[j, i])
            pairs[i, j] = g * np.uint64(LANES) + (_pick(end, i, u[j, i]) if len(end) else g)
            sizes[pairs[i, j]] += 1
    firsts, places, owners = sizes.copy(), np.empty(u.size, np.uint32), np.empty(u.size, np.uint32)
    firsts[0] = 0
    for pair in range(1, len(sizes)):
        firsts[pair] = firsts[pair - 1] + sizes[pair - 1]
    for i in range(people):
        for j in range(each):
            at = np.uint64(firsts[pairs[i, j]])
            places[at], owners[at] = j * people + i, i
            firsts[pairs[i, j]] += 1
    return sizes, places, owners


def deal(u: Array, start: Chances, end: Chances | None = None) -> Dealt:
    """Give each of (trials, people) uniforms its slice, at one end of a move or at both."""
    others = end.boundaries if end else np.empty((0, 0))
    sizes, places, owners = _sort(start.boundaries, others, u)
    pairs = np.flatnonzero(sizes)
    runs = np.column_stack([*np.divmod(pairs, LANES), sizes[pairs]])
    return Dealt(runs, places, owners, (start.excess, (end or start).excess))


def by_person(values: Array, dealt: Dealt) -> Array:
    """Put a last axis of dealt trials back in the shape of their uniforms."""
    result = np.empty_like(values)
    for row, own in zip(np.atleast_2d(result), np.atleast_2d(values), strict=True):
        row[dealt.places] = own
    return result.reshape(*values.shape[:-1], -1, len(dealt.excess[0]))


def log_mean(log_w: Array) -> Array:
    """Return the log of each person's mean weight, from (..., trials, people) log weights."""
    top = log_w.max(axis=-2, keepdims=True)
    return np.log(np.exp(log_w - top).mean(axis=-2, dtype=float)) + top[..., 0, :]
