"""Parabolas that follow one site's psi, or lie above it, for a vector of slices at once.

psi(t) is the logsumexp over the site's labels of ``table + t * scores``. Both are (labels, lanes).
A parabola is its value, slope and curvature at t = 0, where t has its mean.
"""

import math

from pymc_exchange.compiled.elementary import exp, larger, log
from pymc_exchange.compiled.jit import helper
from pymc_exchange.compiled.random import Word
from pymc_exchange.compiled.vectors import LANES, load, store, where, zeros
from pymc_exchange.types import Array

#: A trial tries no label less often than e to this power times the likeliest, and its weight makes
#: up for that. So single precision can resolve every label's share of the uniforms.
FLOOR = -10.0
#: A parabola meets psi at t's mean and this many sds either side, which is least squares for a
#: Normal t by Gauss-Hermite quadrature.
_SPREAD = 3**0.5
#: The least sd of t, times the scores' range. Rounding would swamp differences over less.
_NARROWEST = 0.1
#: A bound is compared with psi at so many points on each side of 0, and they crowd near it.
_SIDE = 20
GRID = 2 * _SIDE + 1


@helper
def smaller(a: Word, b: Word) -> Word:
    return where(a > b, b, a)


@helper
def _size(a: Word) -> Word:
    return larger(a, a * -1.0)


@helper
def _psi(table: Array, scores: Array, t: Word) -> tuple[Word, Word]:
    """Return psi and its slope."""
    zero = zeros(table)
    top, total, moment = zero - 1e30, zero, zero
    for at in range(0, table.size, LANES):
        top = larger(top, t * load(scores, at) + load(table, at))
    for at in range(0, table.size, LANES):
        weight = exp(larger(t * load(scores, at) + load(table, at) - top, zero - 60.0))
        total, moment = total + weight, moment + weight * load(scores, at)
    return top + log(larger(total, zero + 1.0)), moment / total


@helper
def _sd(variance: Word, scores: Array) -> Word:
    """Return the square root of t's variance, or else the least that is allowed."""
    one = zeros(scores) + 1.0
    least = one * _NARROWEST / (load(scores, scores.size - LANES) - load(scores, 0))
    return least * exp(log(larger(variance / (least * least), one)) * 0.5)


@helper
def through(table: Array, scores: Array, t: Word, variance: Word) -> tuple[Word, Word, Word]:
    """Return the parabola that follows psi around t, with its value and slope there."""
    step = _sd(variance, scores) * _SPREAD
    below, value = _psi(table, scores, t - step)[0], _psi(table, scores, t)[0]
    beyond = _psi(table, scores, t + step)[0]
    bend = larger(beyond + below - value * 2.0, zeros(table))
    return value, (beyond - below) / (step * 2.0), bend / (step * step)


@helper
def above(
    table: Array, scores: Array, low: Word, high: Word, variance: Word, grid: Array
) -> tuple[Word, Word, Word]:
    """Return a parabola that lies above psi from `low` to `high`, and has a low mean.

    `grid` is scratch space, of the shape (4, GRID, lanes).
    """
    zero, sd = zeros(table), _sd(variance, scores)
    t, psi, slope, slack = grid[0], grid[1], grid[2], grid[3]
    for sign, reach in ((-1, low * -1.0), (1, high)):
        growth = log(larger(reach, sd) / sd * 1.001 + 1.0) * (1 / _SIDE)
        for i in range(_SIDE + 1):
            store(t, (_SIDE + sign * i) * LANES, (exp(growth * i) - 1.0) * sd * sign)
    for i in range(GRID):
        at, before, after = i * LANES, max(i - 1, 0) * LANES, min(i + 1, GRID - 1) * LANES
        value, rise = _psi(table, scores, load(t, at))
        gap = larger(load(t, after) - load(t, at), load(t, at) - load(t, before))
        store(psi, at, value)
        store(slope, at, rise)
        store(slack, at, gap * gap * 0.25)

    # Try the flattest parabola that touches psi at a point, and clears it at the others.
    least, m, v = zero + 1e30, zero, zero
    for at in range(0, GRID * LANES, 2 * LANES):
        here, value, rise, needed = load(t, at), load(psi, at), load(slope, at), zero
        for other in range(0, GRID * LANES, LANES):
            gap, room = load(t, other) - here, load(slack, other)
            excess = (load(psi, other) - value - rise * gap) * 2.0
            needed = larger(needed, excess / larger(gap * gap - room, room * 4.0))
        mean = value - rise * here + needed * (here * here + sd * sd) * 0.5
        is_best = least > mean
        m, v = where(is_best, rise - needed * here, m), where(is_best, needed, v)
        least = smaller(least, mean)

    # This alone makes it a bound: psi lies below its chords, and the parabola is lifted over them.
    lift = zero - 1e30
    for at in range(0, (GRID - 1) * LANES, LANES):
        left, right = load(t, at), load(t, at + LANES)
        chord = (load(psi, at + LANES) - load(psi, at)) / (right - left)
        worst = smaller(larger((chord - m) / larger(v, zero + 1e-20), left), right)
        lift = larger(lift, load(psi, at) + chord * (worst - left) - (v * worst * 0.5 + m) * worst)
    reach = larger(load(t, 0) * -1.0, load(t, (GRID - 1) * LANES))
    span = load(scores, scores.size - LANES) - load(scores, 0)
    rounding = (_size(lift) + reach * (span * 2.0 + _size(m) + v * reach) + 4.0) * 2.0**-20
    return lift + rounding + len(table) * math.exp(FLOOR), m, v
