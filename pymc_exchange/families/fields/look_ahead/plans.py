"""How to draw a network's sites in order, each with a view to those still to come.

Let log f be the sum of table_i(x_i), and of J_ij s_i s_j over pairs. The sites already drawn put a
field h on the rest, whose log normaliser is taken to be c + b.h + h'Ah / 2. Summing over one more
site k adds a convex function of one number t, which is linear in the earlier scores:

    psi(t) = logsumexp over labels of [table_k + (J_k' A J_k) s^2 / 2 + t s]

A parabola in place of psi makes the form quadratic again. A trial draws each site from the softmax
inside its psi, and its weight is the product of exp(psi(t) - parabola(t)). Whatever the parabolas,
f is exp(c) times a trial's weight times its probability. Parabolas that follow psi closely keep
the weights nearly constant, and parabolas that lie above it keep them below 1.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_exchange.compiled.interrupts import allow_interrupt
from pymc_exchange.compiled.jit import helper, kernel, summing_kernel
from pymc_exchange.types import Array

#: A trial tries no label less often than e to this power times the likeliest, and its weight makes
#: up for that. So single precision can resolve every label's share of the uniforms.
FLOOR = -10.0
#: A parabola meets psi at t's mean and this many sds either side, which is least squares for a
#: Normal t by Gauss-Hermite quadrature.
_SPREAD = 3**0.5
#: The rounds between a plan and its moments. More gain nothing on real questionnaires.
_ROUNDS = 4
#: The points at which a bound is compared with psi. They crowd near t's mean.
_GRID = 48


class Network(NamedTuple):
    """One row of parameters, rewritten so that each site's scores have the middle 0."""

    J: Array  #: (sites, sites), symmetric
    table: Array  #: (sites, labels)
    scores: Array  #: (sites, labels), increasing
    counts: Array  #: the labels that each site has


class Plan(NamedTuple):
    """What a trial needs, in single precision. Site k's t is ``shift[k] + W[k] @ scores``."""

    W: Array
    shift: Array
    table: Array
    scores: Array
    counts: Array
    parabolas: Array  #: (sites, 3): the coefficients of 1, t and t^2
    log_scale: float  #: log Z, less the log of the mean weight


@helper
def _psi(table: Array, scores: Array, count: int, t: float) -> tuple[float, float]:
    """Return psi and its slope."""
    top, total, moment = -np.inf, 0.0, 0.0
    for a in range(count):
        top = max(top, table[a] + t * scores[a])
    for a in range(count):
        weight = math.exp(table[a] + t * scores[a] - top)
        total, moment = total + weight, moment + weight * scores[a]
    return top + math.log(total), moment / total


@helper
def _through(table: Array, scores: Array, count: int, t: float, sd: float) -> tuple[float, ...]:
    """Return the value, slope and curvature at t of a parabola that follows psi."""
    step = max(_SPREAD * sd, 1e-3 / scores[count - 1])
    below, _ = _psi(table, scores, count, t - step)
    value, _ = _psi(table, scores, count, t)
    above, _ = _psi(table, scores, count, t + step)
    return value, (above - below) / (2 * step), max(above + below - 2 * value, 0.0) / step**2


@summing_kernel
def _above(
    table: Array, scores: Array, count: int, low: float, high: float, sd: float
) -> tuple[float, ...]:
    """Return the same at 0 for a parabola above psi from `low` to `high`, with a low mean."""
    sd = max(sd, 1e-3 / scores[count - 1])
    first, last = math.asinh(low / sd) - 1e-3, math.asinh(high / sd) + 1e-3
    t, psi, slope, slack = np.empty((4, _GRID))
    growth, power = math.exp((last - first) / (_GRID - 1)), math.exp(first)
    for i in range(_GRID):
        t[i], power = sd * (power - 1 / power) / 2, power * growth
        psi[i], slope[i] = _psi(table, scores, count, t[i])
    for i in range(_GRID):
        slack[i] = max(t[min(i + 1, _GRID - 1)] - t[i], t[i] - t[max(i - 1, 0)]) ** 2 / 4
    # Try the flattest parabola that touches psi at each point, and clears it at the others.
    least, m, v = np.inf, 0.0, 0.0
    for i in range(_GRID):
        if abs(t[i]) > 2 * sd and i < _GRID - 1:
            continue
        needed = 0.0
        for j in range(_GRID):
            gap = t[j] - t[i]
            rise = 2 * (psi[j] - psi[i] - slope[i] * gap)
            needed = max(needed, rise / max(gap * gap - slack[j], 4 * slack[j]))
        mean = psi[i] - slope[i] * t[i] + needed * (t[i] ** 2 + sd**2) / 2
        if mean < least:
            least, m, v = mean, slope[i] - needed * t[i], needed
    # This alone makes it a bound: psi lies below its chords, and the parabola is lifted over them.
    lift = -np.inf
    for i in range(_GRID - 1):
        chord = (psi[i + 1] - psi[i]) / (t[i + 1] - t[i])
        at = min(max((chord - m) / max(v, 1e-300), t[i]), t[i + 1])
        lift = max(lift, psi[i] + chord * (at - t[i]) - m * at - v * at * at / 2)
    reach = max(-t[0], t[-1])
    rounding = 2.0**-20 * (4 + abs(lift) + reach * (2 * scores[count - 1] + abs(m) + v * reach))
    return lift + rounding + count * math.exp(FLOOR), m, v


@summing_kernel
def _dot(a: Array, b: Array, first: int, last: int) -> float:
    total = 0.0
    for j in range(np.uint64(first), np.uint64(last)):
        total += a[j] * b[j]
    return total


@kernel
def look_back(network: Network, mean: Array, covariance: Array, is_bound: bool) -> Plan:
    """Work back from the last site. The scores' moments say where each parabola should fit."""
    (J, _, scores, counts), n = network, len(network.J)
    A, b, u, c = np.zeros((n, n)), np.zeros(n), np.zeros(n), 0.0
    W, shift, table, parabolas = (
        np.zeros((n, n)),
        np.empty(n),
        network.table.copy(),
        np.empty((n, 3)),
    )
    for k in range(n - 1, -1, -1):
        allow_interrupt(k, n * n)
        u[k], row, own, s, count = 1.0, W[k], table[k], scores[k], counts[k]
        for i in range(k + 1, n):
            u[i] = _dot(A[i], J[k], k + 1, n)
        reach = variance = 0.0
        for i in range(k):
            row[i] = _dot(J[i], u, k, n)
            reach += abs(row[i]) * scores[i, counts[i] - 1]
        for i in range(k):
            variance += row[i] * _dot(covariance[i], row, 0, k)
        # From here on t counts from its mean, which keeps the sums small.
        shift[k], square, top = -_dot(row, mean, 0, k), _dot(J[k], u, k + 1, n), -np.inf
        centre, sd = _dot(b, J[k], k + 1, n) - shift[k], math.sqrt(max(variance, 0.0))
        for a in range(count):
            own[a] += centre * s[a] + square * s[a] ** 2 / 2
            top = max(top, own[a])
        for a in range(count):
            own[a] = max(own[a] - top, -1e30)
        if is_bound:
            value, m, v = _above(own, s, count, shift[k] - reach, shift[k] + reach, sd)
        else:
            value, m, v = _through(own, s, count, 0.0, sd)
        parabolas[k, 0], parabolas[k, 1], parabolas[k, 2] = value, m, v / 2
        c += top + value + m * shift[k] + v * shift[k] ** 2 / 2
        for i in range(k, n):
            b[i] += (m + v * shift[k]) * u[i]
            for j in range(np.uint64(k), np.uint64(n)):
                A[i, j] += v * u[i] * u[j]
    single = in_single_precision
    return Plan(
        single(W), single(shift), single(table), single(scores), counts, single(parabolas), c
    )


@kernel
def in_single_precision(values: Array) -> Array:
    return values.astype(np.float32)


@kernel
def look_forward(plan: Plan) -> tuple[Array, Array]:
    """Return the mean and covariance of a trial's scores, as if each t were Normal."""
    n = len(plan.W)
    mean, covariance = np.zeros(n), np.zeros((n, n))
    for k in range(n):
        allow_interrupt(k, n * n)
        row, own = plan.W[k].astype(np.float64), covariance[k]
        for i in range(k):
            own[i] = _dot(covariance[i], row, 0, k)
        t, variance = plan.shift[k] + _dot(row, mean, 0, k), max(_dot(own, row, 0, k), 0.0)
        _, mean[k], v = _through(plan.table[k], plan.scores[k], plan.counts[k], t, variance**0.5)
        for i in range(k):
            own[i] = covariance[i, k] = v * own[i]
        own[k] = min(v + v * v * variance, plan.scores[k, plan.counts[k] - 1] ** 2 - mean[k] ** 2)
    return mean, covariance


@kernel
def find_moments(network: Network) -> tuple[Array, Array]:
    """Return moments of the scores that roughly agree with the plan that they lead to."""
    n = len(network.J)
    mean, covariance = np.zeros(n), np.empty((n, n))
    for i in range(n):  # A wide start keeps a second mode in view.
        for j in range(n):
            covariance[i, j] = (
                network.scores[i, 0] * network.scores[j, 0] * (0.15 + 0.35 * (i == j))
            )
    for _ in range(_ROUNDS):
        new_mean, new_covariance = look_forward(look_back(network, mean, covariance, False))
        mean, covariance = (mean + new_mean) / 2, (covariance + new_covariance) / 2
    return mean, covariance
